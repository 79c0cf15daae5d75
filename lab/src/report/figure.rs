//! These types hold the content of a report: sections, with their figures and tables. They are independent of the
//! output form, so the same content can be shown as text, as JSON or as an HTML page.

use serde_json::{Value, json};
use spritefs_common::text::printable;
use spritefs_common::units::{show_count, show_size};

use super::Provenance;
use super::estimate::Estimate;
use super::grid::Grid;

const TEXT_WIDTH: usize = 110;

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Percent,
    Bytes,
    Count,
    Seconds,
    /// Bytes a second.
    Rate,
}

impl Unit {
    pub fn name(self) -> &'static str {
        ["percent", "bytes", "count", "seconds", "bytes_per_second"][self as usize]
    }

    /// As `8.90 MiB ± 412 KiB`.
    pub fn show_estimate(self, Estimate { mean, margin }: Estimate) -> String {
        match margin.filter(|margin| *margin > 0.0 && mean.is_finite()) {
            Some(margin) => format!("{} ± {}", self.show(mean), self.show(margin)),
            None => self.show(mean),
        }
    }

    pub fn show(self, value: f64) -> String {
        match self {
            _ if !value.is_finite() => "n/a".into(),
            Unit::Percent => format!("{value:.1}%"),
            Unit::Bytes => show_size(value as u64),
            Unit::Rate => format!("{}/s", show_size(value.round() as u64)),
            Unit::Count => show_count(value.round() as u64),
            Unit::Seconds => format!("{value:.*} s", if value < 1.0 { 3 } else { 1 }),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Ours,
    Paper,
    /// One edge of the paper's range. The other is the next series, or the one before.
    PaperRange,
    /// The total of a stack of our bars. Only its interval is drawn.
    Total,
}

pub struct Series {
    pub name: String,
    pub source: Source,
    /// The paper's series has the hue of ours.
    pub hue: usize,
    /// One for each column; NaN where there is none.
    pub values: Vec<f64>,
    /// How far each value's 95% interval reaches to each side. Empty without several seeds.
    pub margins: Vec<f64>,
}

impl Series {
    pub fn ours(name: impl Into<String>, hue: usize, values: impl IntoIterator<Item = f64>) -> Series {
        Series {
            name: name.into(),
            source: Source::Ours,
            hue,
            values: values.into_iter().collect(),
            margins: Vec::new(),
        }
    }

    pub fn estimated(name: &str, hue: usize, estimates: impl Iterator<Item = Estimate>) -> Series {
        let (values, margins): (Vec<_>, Vec<_>) = estimates.map(|each| (each.mean, each.margin)).unzip();
        Series { margins: Option::from_iter(margins).unwrap_or_default(), ..Series::ours(name, hue, values) }
    }

    /// The upper edge of the intervals for a `side` of 1, and the lower for -1.
    pub fn edge(&self, side: f64) -> Vec<f64> {
        let margins = self.margins.iter().chain(std::iter::repeat(&0.0));
        self.values.iter().zip(margins).map(|(value, margin)| value + side * margin).collect()
    }

    pub fn paper(name: &str, hue: usize, values: impl IntoIterator<Item = f64>) -> Series {
        Series { source: Source::Paper, ..Series::ours(format!("paper: {name}"), hue, values) }
    }

    pub fn paper_range<const N: usize>(name: &str, hue: usize, lowest: [f64; N], highest: [f64; N]) -> [Series; 2] {
        [("lowest", lowest), ("highest", highest)].map(|(edge, values)| Series {
            source: Source::PaperRange,
            ..Series::paper(&format!("{name}, {edge}"), hue, values)
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Linear,
    Logarithmic,
    /// Each column lasts for `width`, and each series is stacked on those before it.
    Steps {
        width: f64,
    },
}

pub enum Shape {
    Lines {
        /// The position of each column along the axis.
        places: Vec<f64>,
        columns_per_label: usize,
        kind: Kind,
    },
    Bars,
    StackedBars,
}

impl Shape {
    pub fn linear(values: impl IntoIterator<Item = u64>) -> Shape {
        Shape::curve(values, Kind::Linear)
    }

    pub fn logarithmic(values: impl IntoIterator<Item = u64>) -> Shape {
        Shape::curve(values, Kind::Logarithmic)
    }

    fn curve(values: impl IntoIterator<Item = u64>, kind: Kind) -> Shape {
        Shape::Lines { places: values.into_iter().map(|value| value as f64).collect(), columns_per_label: 1, kind }
    }

    /// The same chart, with its places in a larger unit.
    pub fn in_units_of(mut self, unit: f64) -> Shape {
        if let Shape::Lines { places, .. } = &mut self {
            places.iter_mut().for_each(|place| *place /= unit);
        }
        self
    }
}

pub struct Figure {
    /// Which run it shows, as "under delayed", unless its series or columns say so.
    pub run: Option<String>,
    /// For programs, and as a file's name.
    pub id: String,
    /// What is measured.
    pub title: String,
    /// One sentence, worked out from the numbers.
    pub finding: String,
    /// What the columns are, and what the values are.
    pub axis: &'static str,
    pub measure: &'static str,
    pub columns: Vec<String>,
    pub shape: Shape,
    pub unit: Unit,
    pub series: Vec<Series>,
}

pub struct Table {
    pub title: String,
    /// The first is the header.
    pub rows: Vec<Vec<String>>,
}

pub struct Section {
    pub name: &'static str,
    pub title: String,
    /// What was run, and how far it is evidence.
    pub about: String,
    pub figures: Vec<Figure>,
    pub tables: Vec<Table>,
}

impl Table {
    pub fn new<const N: usize>(title: &str, header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Table {
        Table { title: title.into(), rows: [header.map(String::from)].into_iter().chain(rows).map(Vec::from).collect() }
    }

    pub fn text(&self) -> String {
        let mut grid = Grid::default();
        self.rows.iter().for_each(|row| grid.row(row.iter().map(printable)));
        grid.render()
    }
}

impl Figure {
    pub fn is_curve(&self) -> bool {
        matches!(self.shape, Shape::Lines { .. })
    }

    pub fn has_markers(&self) -> bool {
        matches!(self.shape, Shape::Lines { columns_per_label: 1, .. })
    }

    /// The columns that get a tick and a number.
    pub fn labelled_columns(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let step = if let Shape::Lines { columns_per_label, .. } = self.shape { columns_per_label } else { 1 };
        (0..self.columns.len()).step_by(step)
    }

    /// Laid out as the chart is: a row for each line, or for each group of bars.
    pub fn numbers(&self) -> Table {
        let header = [self.axis.to_owned()]
            .into_iter()
            .chain(self.labelled_columns().map(|column| self.columns[column].clone()));
        let row = |series: &Series| {
            let estimate =
                |column: usize| Estimate { mean: series.values[column], margin: series.margins.get(column).copied() };
            let values = self.labelled_columns().map(|column| self.unit.show_estimate(estimate(column)));
            [series.name.clone()].into_iter().chain(values).collect()
        };
        let mut rows: Vec<Vec<String>> = [header.collect()].into_iter().chain(self.series.iter().map(row)).collect();
        if !self.is_curve() {
            rows = (0..rows[0].len()).map(|column| rows.iter().map(|row| row[column].clone()).collect()).collect();
        }
        Table { title: self.title.clone(), rows }
    }
}

/// Lines of at most `width` characters, unless one word is longer.
pub(super) fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = vec![String::new()];
    for word in printable(text).split(' ') {
        match lines.last_mut() {
            Some(line) if line.is_empty() => *line += word,
            Some(line) if line.len() + word.len() < width => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}

pub fn sections_text(sections: &[Section]) -> String {
    let wrap = |text: &str| wrap(text, TEXT_WIDTH).join("\n");
    let section = |section: &Section| {
        let figures = section.figures.iter();
        let figures =
            figures.map(|figure| format!("{}\n{}\n\n{}", figure.title, wrap(&figure.finding), figure.numbers().text()));
        let tables = section.tables.iter().map(|table| format!("{}\n\n{}", table.title, table.text()));
        let heading = format!("== {}: {}\n{}\n", section.name, section.title, wrap(&section.about));
        figures.chain(tables).fold(heading, |text, part| format!("{text}\n-- {part}"))
    };
    sections.iter().map(section).collect::<Vec<_>>().join("\n")
}

/// Scripts depend on every key and id: add, never rename.
pub fn sections_json(provenance: Provenance, sections: &[Section]) -> String {
    let series = |series: &Series| {
        let source = if series.source == Source::Ours { "ours" } else { "paper" };
        json!({ "name": series.name, "source": source, "values": series.values })
    };
    let figure = |figure: &Figure| {
        json!({
            "id": figure.id,
            "title": figure.title,
            "finding": figure.finding,
            "axis": figure.axis,
            "columns": figure.columns,
            "unit": figure.unit.name(),
            "series": figure.series.iter().map(series).collect::<Value>(),
        })
    };
    let section = |section: &Section| {
        json!({
            "name": section.name,
            "title": section.title,
            "about": section.about,
            "figures": section.figures.iter().map(figure).collect::<Value>(),
            "tables": section.tables.iter().map(|table| json!({ "title": table.title, "rows": table.rows })).collect::<Value>(),
        })
    };
    provenance.json(json!({ "studies": sections.iter().map(section).collect::<Value>() }))
}
