//! A figure's chart, as SVG. Its legend is the page's business.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use spritefs_common::units::{GIB, KIB, MIB};
use spritefs_common::{Error, ErrorKind, Result};

use super::figure::{Figure, Series, Shape, Source, Unit, wrap};

/// Okabe and Ito's, which colour-blind readers can tell apart.
const HUES: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
    RGBColor(200, 185, 40),
    RGBColor(170, 170, 170),
];
const INK: RGBColor = RGBColor(70, 76, 84);
const RULE: RGBColor = RGBColor(228, 231, 235);
const WIDTH: u32 = 860;
const FONT: (&str, u32) = ("sans-serif", 17);
/// A longer label of a bar is broken into lines.
const LABEL_CHARS: usize = 40;
/// In the widest of the usual fonts, a little over the mean for digits and small letters.
const CHAR_WIDTH: u32 = 9;
const LINE_HEIGHT: i32 = 17;
/// Steps along the axis of columns; plotters puts ticks where it is told to only on an axis of integers.
const STEPS: i32 = 10_000;
/// Of the paper's bars and ranges.
pub const PALE: f64 = 0.3;

type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn colour(series: &Series) -> RGBColor {
    HUES[series.hue % HUES.len()]
}

pub fn svg(figure: &Figure) -> Result<String> {
    let bars = if let Shape::Bars = figure.shape { figure.series.len() } else { 1 };
    let label_lines = figure.columns.iter().map(|label| wrap(label, LABEL_CHARS).len()).max().unwrap_or(1);
    let row_height = (14 + 18 * bars).max(8 + LINE_HEIGHT as usize * label_lines);
    let height = match figure.shape {
        Shape::Lines { .. } => 360,
        Shape::Bars | Shape::StackedBars => 50 + (figure.columns.len() * row_height) as u32,
    };
    let mut svg = String::new();
    let draw = |area: Area| -> Drawn {
        match &figure.shape {
            Shape::Lines { places, .. } => draw_lines(&area, figure, places)?,
            Shape::Bars | Shape::StackedBars => draw_bars(&area, figure, bars as i32)?,
        }
        Ok(area.present()?)
    };
    let drawn = draw(SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area());
    drawn.map(|()| svg).map_err(|cause| Error::new(ErrorKind::Io, format!("cannot draw {}: {cause}", figure.id)))
}

/// An axis of values, in a unit that gives round ticks.
struct Scale {
    divisor: f64,
    suffix: &'static str,
    top: f64,
}

impl Scale {
    fn new(unit: Unit, values: impl Iterator<Item = f64>) -> Scale {
        let most = values.filter(|value| value.is_finite()).fold(0.0, f64::max);
        let sizes = [(GIB, " GiB"), (MIB, " MiB"), (KIB, " KiB")];
        let (divisor, suffix) = match unit {
            Unit::Bytes => sizes.into_iter().find(|(size, _)| most >= 2.0 * *size as f64).unwrap_or((1, " B")),
            Unit::Count if most >= 10_000.0 => (1000, "k"),
            Unit::Count => (1, ""),
            Unit::Percent => (1, "%"),
            Unit::Seconds => (1, " s"),
        };
        Scale { divisor: divisor as f64, suffix, top: if most > 0.0 { 1.05 * most / divisor as f64 } else { 1.0 } }
    }

    fn label(&self, tick: f64) -> String {
        format!("{}{}", (tick * 1e6).round() / 1e6, self.suffix)
    }
}

fn draw_lines(area: &Area, figure: &Figure, places: &[f64]) -> Drawn {
    let scale = Scale::new(figure.unit, figure.series.iter().flat_map(|series| series.values.iter().copied()));
    let (first, last) = (places.first().copied().unwrap_or(0.0), places.last().copied().unwrap_or(0.0));
    let steps: Vec<i32> =
        places.iter().map(|place| ((place - first) / (last - first) * f64::from(STEPS)) as i32).collect();
    // A label takes about a fourteenth of the axis.
    let mut ticks: Vec<i32> = figure.labelled_columns().map(|column| steps[column]).collect();
    ticks.dedup_by(|next, kept| *next - *kept < STEPS / 16);
    let axis = (-STEPS / 40..STEPS + STEPS / 40).with_key_points(ticks);
    let mut builder = ChartBuilder::on(area);
    builder.margin(12).margin_right(24).x_label_area_size(48).y_label_area_size(66);
    // Lines that all lie high would otherwise lie on top of each other.
    let least = figure.series.iter().flat_map(|series| &series.values).fold(f64::MAX, |least, value| least.min(*value))
        / scale.divisor;
    let bottom = if (scale.top / 2.0..scale.top).contains(&least) { 0.9 * least } else { 0.0 };
    let mut chart = builder.build_cartesian_2d(axis, bottom..scale.top)?;
    let column_at =
        |step: &i32| steps.iter().position(|other| other == step).map(|column| figure.columns[column].clone());
    (chart.configure_mesh().disable_x_mesh().max_light_lines(0).bold_line_style(RULE).axis_style(INK.mix(0.5)))
        .label_style(FONT.into_font().color(&INK))
        .x_desc(figure.axis)
        .x_label_formatter(&|step| column_at(step).unwrap_or_default())
        .y_labels(7)
        .y_label_formatter(&|tick| scale.label(*tick))
        .draw()?;

    let points = |series: &Series| -> Vec<(i32, f64)> {
        let all = steps.iter().zip(&series.values).map(|(step, value)| (*step, value / scale.divisor));
        all.filter(|(_, value)| value.is_finite()).collect()
    };
    let edges: Vec<&Series> = figure.series.iter().filter(|series| series.source == Source::PaperRange).collect();
    for [lowest, highest] in edges.as_chunks().0 {
        let outline: Vec<_> = points(lowest).into_iter().chain(points(highest).into_iter().rev()).collect();
        chart.draw_series([Polygon::new(outline, colour(lowest).mix(PALE / 2.0))])?;
    }
    for series in figure.series.iter().filter(|series| series.source == Source::Paper) {
        // Two points are no curve.
        let curve = Some(points(series)).filter(|points| points.len() > 2).unwrap_or_default();
        chart.draw_series(DashedLineSeries::new(curve, 6, 5, colour(series).stroke_width(2)))?;
        chart.draw_series(points(series).into_iter().map(|point| Circle::new(point, 4, colour(series))))?;
    }
    let marker = if figure.labelled_columns().count() == steps.len() { 4 } else { 0 };
    for series in figure.series.iter().filter(|series| series.source == Source::Ours) {
        chart
            .draw_series(LineSeries::new(points(series), colour(series).filled().stroke_width(2)).point_size(marker))?;
    }
    Ok(())
}

/// Each column is a row of `bars` bars, each two steps thick, with a step's gap on both sides.
fn draw_bars(area: &Area, figure: &Figure, bars: i32) -> Drawn {
    let (is_stacked, rows, pitch) =
        (matches!(figure.shape, Shape::StackedBars), figure.columns.len() as i32, 2 * bars + 2);
    let values = |row: usize| figure.series.iter().map(move |series| series.values[row].max(0.0));
    let length = |row: usize| if is_stacked { values(row).sum() } else { values(row).fold(0.0, f64::max) };
    let scale = Scale::new(figure.unit, (0..figure.columns.len()).map(length));
    let axis = (0..rows * pitch).with_key_points((0..rows).map(|row| row * pitch + pitch / 2).collect());
    let labels: Vec<Vec<String>> = figure.columns.iter().map(|label| wrap(label, LABEL_CHARS)).collect();
    let longest_line = labels.iter().flatten().map(|line| line.chars().count() as u32).max().unwrap_or(0);
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).margin_right(32).x_label_area_size(30).y_label_area_size(16 + CHAR_WIDTH * longest_line);
    let mut chart = builder.build_cartesian_2d(0.0..scale.top, axis)?;
    (chart.configure_mesh().disable_y_mesh().max_light_lines(0).bold_line_style(RULE).axis_style(INK.mix(0.5)))
        .label_style(FONT.into_font().color(&INK))
        .x_labels(if longest_line > 30 { 5 } else { 7 })
        .x_label_formatter(&|tick| scale.label(*tick))
        .y_label_formatter(&|_| String::new())
        .draw()?;
    let style = FONT.into_font().color(&INK).pos(Pos::new(HPos::Right, VPos::Center));
    for (row, label) in (0..rows).zip(&labels) {
        let (left, middle) = chart.backend_coord(&(0.0, (rows - row) * pitch - pitch / 2));
        for (index, line) in (0..).zip(label) {
            area.draw_text(line, &style, (left - 10, middle + LINE_HEIGHT * (2 * index + 1 - label.len() as i32) / 2))?;
        }
        let (mut start, mut top) = (0.0, (rows - row) * pitch - 1);
        for (series, value) in figure.series.iter().zip(values(row as usize)) {
            let (end, opacity) =
                (start + value / scale.divisor, if series.source == Source::Ours { 1.0 } else { PALE });
            let bar = Rectangle::new([(start, top), (end, top - 2)], colour(series).mix(opacity).filled());
            chart.draw_series((value > 0.0).then_some(bar))?;
            if is_stacked { start = end } else { top -= 2 }
        }
    }
    Ok(())
}
