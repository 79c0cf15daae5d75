//! This module chooses the entries of a chart's legend, and lays them out. It also draws the markers that tell lines
//! apart without colour.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, CHAR_WIDTH, Drawn, FONT, INK, LINE_HEIGHT, PALE, colour, width_of};
use crate::report::figure::{Figure, Kind, Series, Shape, Source, wrap};

const MARGIN: u32 = 12;
const SAMPLE_WIDTH: u32 = 26;
/// After a sample, and after its name.
const GAPS: [u32; 2] = [6, 14];

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Block,
    /// With the number of its marker, if it has one.
    Line(Option<usize>),
    Dashes,
    /// Only text.
    None,
}

pub struct Key {
    pub name: String,
    pub mark: Mark,
    pub colour: RGBColor,
    pub opacity: f64,
}

pub fn keys(figure: &Figure) -> Vec<Key> {
    let has_lines = matches!(figure.shape, Shape::Lines { kind: Kind::Linear | Kind::Logarithmic, .. });
    let key = |series: &Series| {
        let (name, mark, opacity) = match (series.source, has_lines) {
            (Source::PaperRange, _) => (series.name.strip_suffix(", lowest")?, Mark::Block, PALE / 2.0),
            (Source::Total, _) => (&series.name[..], Mark::Line(None), 1.0),
            (Source::Ours, true) => (&series.name[..], Mark::Line(figure.has_markers().then_some(series.hue)), 1.0),
            (Source::Paper, true) => (&series.name[..], Mark::Dashes, 1.0),
            (Source::Ours, false) => (&series.name[..], Mark::Block, 1.0),
            (Source::Paper, false) => (&series.name[..], Mark::Block, PALE),
        };
        Some(Key { name: name.into(), mark, colour: colour(series), opacity })
    };
    figure.series.iter().filter_map(key).collect()
}

/// A file has no caption to say which run it shows.
pub fn keys_with_run(figure: &Figure) -> Vec<Key> {
    let run = figure.run.clone().map(|name| Key { name, mark: Mark::None, colour: INK, opacity: 1.0 });
    keys(figure).into_iter().chain(run).collect()
}

/// They are hollow, so that one does not hide another.
pub fn draw_marker(area: &Area, (x, y): (i32, i32), number: usize, colour: RGBColor) -> Drawn {
    let outlines: [&[(i32, i32)]; 8] = [
        &[(-4, -4), (4, -4), (4, 4), (-4, 4), (-4, -4), (4, -4)],
        &[(0, -6), (5, 4), (-5, 4), (0, -6), (5, 4)],
        &[(0, -6), (6, 0), (0, 6), (-6, 0), (0, -6), (6, 0)],
        &[(0, 6), (5, -4), (-5, -4), (0, 6), (5, -4)],
        &[(-5, -5), (5, 5), (0, 0), (5, -5), (-5, 5)],
        &[(0, -6), (0, 6), (0, 0), (-6, 0), (6, 0)],
        &[(-6, 0), (4, -5), (4, 5), (-6, 0), (4, -5)],
        &[(6, 0), (-4, -5), (-4, 5), (6, 0), (-4, -5)],
    ];
    let style = colour.stroke_width(2);
    match (number % (outlines.len() + 1)).checked_sub(1).map(|shape| outlines[shape]) {
        Some(outline) => {
            area.draw(&PathElement::new(Vec::from_iter(outline.iter().map(|(dx, dy)| (x + dx, y + dy))), style))?
        }
        None => area.draw(&Circle::new((x, y), 4, style))?,
    }
    Ok(())
}

/// Keys set in rows, as words are. Each has its lines of text, its left edge and its first row.
pub struct Layout {
    keys: Vec<(Key, Vec<String>, u32, u32)>,
    rows: u32,
}

impl Layout {
    pub fn new(keys: Vec<Key>, width: u32) -> Layout {
        let (mut layout, mut left) = (Layout { keys: Vec::new(), rows: 0 }, u32::MAX);
        for key in keys {
            let lines = wrap(&key.name, ((width - 2 * MARGIN - SAMPLE_WIDTH - GAPS[0]) / CHAR_WIDTH) as usize);
            let taken = SAMPLE_WIDTH + GAPS[0] + lines.iter().map(|line| width_of(line)).max().unwrap_or(0);
            if left.saturating_add(taken) > width - MARGIN || lines.len() > 1 {
                (left, layout.rows) = (MARGIN, layout.rows + 1);
            }
            let more_rows = lines.len() as u32 - 1;
            layout.keys.push((key, lines, left, layout.rows - 1));
            (left, layout.rows) = (if more_rows > 0 { width } else { left + taken + GAPS[1] }, layout.rows + more_rows);
        }
        layout
    }

    pub fn height(&self) -> u32 {
        if self.rows == 0 { 0 } else { MARGIN / 2 + self.rows * (LINE_HEIGHT as u32 + 2) }
    }

    pub fn draw(&self, area: &Area) -> Drawn {
        let style = FONT.into_font().color(&INK).pos(Pos::new(HPos::Left, VPos::Center));
        for (Key { mark, colour, opacity, .. }, lines, left, row) in &self.keys {
            let middle = |row: u32| MARGIN as i32 / 2 + (2 * row as i32 + 1) * (LINE_HEIGHT + 2) / 2;
            let (left, right, y) = (*left as i32, (left + SAMPLE_WIDTH) as i32, middle(*row));
            let line = |from: i32, to: i32| area.draw(&PathElement::new([(from, y), (to, y)], colour.stroke_width(2)));
            match mark {
                Mark::Block => {
                    area.draw(&Rectangle::new([(left, y - 6), (right, y + 6)], colour.mix(*opacity).filled()))?
                }
                Mark::None => {}
                Mark::Line(_) => line(left, right)?,
                Mark::Dashes => (left..right).step_by(10).try_for_each(|from| line(from, from + 6))?,
            }
            if let Mark::Line(Some(marker)) = mark {
                draw_marker(area, ((left + right) / 2, y), *marker, *colour)?;
            }
            for (text, row) in lines.iter().zip(*row..) {
                let start = if *mark == Mark::None { left } else { right + GAPS[0] as i32 };
                area.draw_text(text, &style, (start, middle(row)))?;
            }
        }
        Ok(())
    }
}
