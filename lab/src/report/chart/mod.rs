//! This module draws a figure as an SVG chart. A chart for the HTML page has no legend, since the page adds its own. A
//! chart for a file includes one, so that it can stand alone in a paper.

mod bars;
mod legend;
mod lines;

use plotters::coord::Shift;
use plotters::prelude::*;
use spritefs_client::{Cause, Fetch};
use spritefs_common::units::{GIB, KIB, MIB};
use spritefs_common::{Error, ErrorKind, Result};

pub use self::legend::{Key, Mark, keys};
use super::figure::{Figure, Series, Shape, Unit};
use super::page::escape;

/// Okabe and Ito's, which colour-blind readers can tell apart.
pub const HUES: [RGBColor; 9] = [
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
/// Why bytes were sent, in warm colours, and then why they were fetched, in cool ones. Their hues follow those above.
const CAUSE_HUES: [RGBColor; Cause::ALL.len() + Fetch::ALL.len()] = [
    RGBColor(213, 94, 0),
    RGBColor(240, 215, 66),
    RGBColor(204, 121, 167),
    RGBColor(235, 165, 40),
    RGBColor(140, 45, 20),
    RGBColor(250, 175, 150),
    RGBColor(120, 50, 120),
    RGBColor(70, 70, 70),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(110, 190, 235),
    RGBColor(20, 50, 110),
    RGBColor(150, 215, 185),
];
const INK: RGBColor = RGBColor(50, 55, 62);
const RULE: RGBColor = RGBColor(228, 231, 235);
const PAGE_WIDTH: u32 = 860;
/// At this width, the text is about 7 points in one column of a two-column paper.
const COLUMN_WIDTH: u32 = 520;
const FONT: (&str, u32) = ("sans-serif", 17);
/// In the widest of the usual fonts, a little over the mean for digits and small letters.
const CHAR_WIDTH: u32 = 9;
const LINE_HEIGHT: i32 = 17;
/// The opacity of the paper's bars and ranges, and of confidence bands.
const PALE: f64 = 0.3;

type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn colour(series: &Series) -> RGBColor {
    HUES.into_iter().chain(CAUSE_HUES).nth(series.hue).unwrap_or(INK)
}

/// A cause looks the same in every chart. `place` counts through [`Cause::ALL`], and on through [`Fetch::ALL`].
pub fn hue_of_cause(place: usize) -> usize {
    HUES.len() + place
}

/// At least what the text takes, in pixels.
fn width_of(text: &str) -> u32 {
    let each = |character: char| match character {
        'W' | 'M' | 'm' | 'w' | '@' | '%' => CHAR_WIDTH + 5,
        'A'..='Z' | '<' | '>' | '=' | '+' | '&' | '#' | '~' | '^' => CHAR_WIDTH + 3,
        ' ' | ',' | '.' | 'i' | 'l' | '/' | '-' | 'f' | 't' | 'r' => CHAR_WIDTH - 3,
        _ if character.is_ascii() => CHAR_WIDTH,
        _ => 2 * CHAR_WIDTH,
    };
    text.chars().map(each).sum()
}

pub fn for_page(figure: &Figure) -> Result<String> {
    draw(figure, PAGE_WIDTH, 360, false)
}

/// With its legend, on white.
pub fn for_file(figure: &Figure) -> Result<String> {
    let width = if figure.is_curve() { COLUMN_WIDTH } else { COLUMN_WIDTH.max(bars::label_width(figure) + 400) };
    draw(figure, width, 300, true)
}

fn draw(figure: &Figure, width: u32, curve_height: u32, stands_alone: bool) -> Result<String> {
    let legend = legend::Layout::new(if stands_alone { legend::keys_with_run(figure) } else { Vec::new() }, width);
    let height = legend.height() + if figure.is_curve() { curve_height } else { bars::height(figure) };
    let mut svg = String::new();
    let draw = |area: Area| -> Drawn {
        if stands_alone {
            area.fill(&WHITE)?;
        }
        let (top, rest) = area.split_vertically(legend.height());
        legend.draw(&top)?;
        match &figure.shape {
            Shape::Lines { places, kind, .. } => lines::draw(&rest, figure, places, *kind)?,
            Shape::Bars | Shape::StackedBars => bars::draw(&rest, figure)?,
        }
        Ok(area.present()?)
    };
    let drawn = draw(SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area());
    drawn.map_err(|cause| Error::new(ErrorKind::Io, format!("cannot draw {}: {cause}", figure.id)))?;
    let svg = svg.replacen("<svg ", &format!("<svg role=\"img\" aria-label=\"{}\" ", escape(&figure.title)), 1);
    // XML has no way to write these two.
    Ok(svg.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
}

/// An axis of values, in a unit that gives round ticks.
struct Scale {
    divisor: f64,
    unit: String,
    top: f64,
}

impl Scale {
    fn new(unit: Unit, values: impl Iterator<Item = f64>) -> Scale {
        let most = values.filter(|value| value.is_finite()).fold(0.0, f64::max);
        let sizes = [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
        let (divisor, name) = match unit {
            Unit::Bytes | Unit::Rate => {
                sizes.into_iter().find(|(size, _)| most >= 2.0 * *size as f64).unwrap_or((1, "B"))
            }
            Unit::Count if most >= 1e7 => (1_000_000, "millions"),
            Unit::Count if most >= 1e4 => (1000, "thousands"),
            Unit::Count => (1, ""),
            Unit::Percent => (1, "%"),
            Unit::Seconds => (1, "s"),
        };
        let (divisor, unit) = (divisor as f64, format!("{name}{}", if unit == Unit::Rate { "/s" } else { "" }));
        Scale { divisor, unit, top: if most > 0.0 { 1.05 * most / divisor } else { 1.0 } }
    }

    fn title(&self, measure: &str) -> String {
        if self.unit.is_empty() { measure.into() } else { format!("{measure} ({})", self.unit) }
    }

    fn label(&self, tick: f64) -> String {
        format!("{}", (tick * 1e6).round() / 1e6 + 0.0)
    }
}
