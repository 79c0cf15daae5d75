//! This module draws horizontal bar charts, with the bars side by side or stacked. Each column of the figure becomes
//! one row of bars.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, Drawn, FONT, INK, LINE_HEIGHT, PALE, RULE, Scale, colour, width_of};
use crate::report::figure::{Figure, Shape, Source, wrap};

/// A longer label is broken into lines.
const LABEL_CHARS: usize = 40;
/// A line that is still wider, as a long path is, loses its middle.
const LABEL_WIDTH: u32 = 380;

fn shorten(line: String) -> String {
    let characters = Vec::from_iter(line.chars());
    let keeping = |count: usize| {
        let (head, tail) = (&characters[..count / 4], &characters[characters.len() - (count - count / 4)..]);
        String::from_iter(head.iter().chain(&['.'; 3]).chain(tail))
    };
    let shorter = (0..characters.len().min(2 * LABEL_CHARS)).rev().map(keeping);
    [line].into_iter().chain(shorter).find(|line| width_of(line) <= LABEL_WIDTH).unwrap_or_default()
}

fn labels(figure: &Figure) -> Vec<Vec<String>> {
    figure.columns.iter().map(|label| wrap(label, LABEL_CHARS).into_iter().map(shorten).collect()).collect()
}

fn bars_in_a_row(figure: &Figure) -> usize {
    if let Shape::Bars = figure.shape { figure.series.len() } else { 1 }
}

pub fn label_width(figure: &Figure) -> u32 {
    16 + labels(figure).iter().flatten().map(|line| width_of(line)).max().unwrap_or(0)
}

pub fn height(figure: &Figure) -> u32 {
    let label_lines = labels(figure).iter().map(Vec::len).max().unwrap_or(1);
    let row_height = (8 + 18 * bars_in_a_row(figure)).max(8 + LINE_HEIGHT as usize * label_lines);
    68 + (figure.columns.len() * row_height) as u32
}

/// Each bar is two steps thick, and a row has a step's gap on both sides.
pub fn draw(area: &Area, figure: &Figure) -> Drawn {
    let (is_stacked, rows) = (matches!(figure.shape, Shape::StackedBars), figure.columns.len() as i32);
    let pitch = 2 * bars_in_a_row(figure) as i32 + 2;
    let (totals, parts): (Vec<_>, Vec<_>) = figure.series.iter().partition(|series| series.source == Source::Total);
    let values = |row: usize| parts.iter().map(move |series| series.values[row].max(0.0));
    let length = |row: usize| if is_stacked { values(row).sum() } else { values(row).fold(0.0, f64::max) };
    let lengths = (0..figure.columns.len()).map(length).chain(totals.iter().flat_map(|total| total.edge(1.0)));
    let scale = Scale::new(figure.unit, lengths);
    let axis = (0..rows * pitch).with_key_points((0..rows).map(|row| row * pitch + pitch / 2).collect());
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).margin_right(32).x_label_area_size(48).y_label_area_size(label_width(figure));
    let mut chart = builder.build_cartesian_2d(0.0..scale.top, axis)?;
    (chart.configure_mesh().disable_y_mesh().max_light_lines(0).bold_line_style(RULE).axis_style(INK.mix(0.5)))
        .label_style(FONT.into_font().color(&INK))
        .x_desc(scale.title(figure.measure))
        .x_labels(6)
        .x_label_formatter(&|tick| scale.label(*tick))
        .y_label_formatter(&|_| String::new())
        .draw()?;
    let style = FONT.into_font().color(&INK).pos(Pos::new(HPos::Right, VPos::Center));
    for (row, label) in (0..rows).zip(labels(figure)) {
        let pixel = |value: f64| {
            let (x, y) = chart.backend_coord(&(value.max(0.0) / scale.divisor, (rows - row) * pitch - pitch / 2));
            (x - area.get_base_pixel().0, y - area.get_base_pixel().1)
        };
        let (left, middle) = pixel(0.0);
        let whiskers =
            Vec::from_iter(totals.iter().map(|total| [-1.0, 1.0].map(|side| pixel(total.edge(side)[row as usize]).0)));
        for (index, line) in (0..).zip(&label) {
            area.draw_text(line, &style, (left - 10, middle + LINE_HEIGHT * (2 * index + 1 - label.len() as i32) / 2))?;
        }
        let (mut start, mut top) = (0.0, (rows - row) * pitch - 1);
        for (series, value) in parts.iter().zip(values(row as usize)) {
            let (end, opacity) =
                (start + value / scale.divisor, if series.source == Source::Ours { 1.0 } else { PALE });
            let bar = Rectangle::new([(start, top), (end, top - 2)], colour(series).mix(opacity).filled());
            chart.draw_series((value > 0.0).then_some(bar))?;
            if is_stacked { start = end } else { top -= 2 }
        }
        for [low, high] in whiskers {
            let (above, below) = (middle - 5, middle + 5);
            let whisker = [(low, above), (low, below), (low, middle), (high, middle), (high, above), (high, below)];
            area.draw(&PathElement::new(whisker, INK.stroke_width(2)))?;
        }
    }
    Ok(())
}
