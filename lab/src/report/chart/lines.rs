//! This module draws line charts: curves over the values of a setting, and stacked steps over time.

use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::legend::draw_marker;
use super::{Area, Drawn, FONT, INK, PALE, RULE, Scale, colour, width_of};
use crate::report::figure::{Figure, Kind, Series, Source};

/// Steps along the axis of columns; plotters puts ticks where it is told to only on an axis of integers.
const STEPS: i32 = 1_000_000;
const LABEL_AREAS: [u32; 2] = [48, 72];
const MARGINS: [u32; 2] = [12, 24];

/// Where each column lies, and then where the axis ends.
fn steps_of(places: &[f64], kind: Kind) -> Vec<i32> {
    // A logarithm has no place for 0, so that goes one doubling below the least.
    let below_least = places.iter().copied().filter(|place| *place > 0.0).fold(f64::MAX, f64::min) / 2.0;
    let along = |place: &f64| if kind == Kind::Logarithmic { place.max(below_least).ln() } else { *place };
    let mut places = Vec::from_iter(places.iter().map(along));
    let (first, last) = (places.first().copied().unwrap_or(0.0), places.last().copied().unwrap_or(0.0));
    places.push(if let Kind::Steps { width } = kind { last + width } else { last });
    let length = places[places.len() - 1] - first;
    places.iter().map(|place| ((place - first) / length * f64::from(STEPS)) as i32).collect()
}

/// The height of each series in each column, when each lies on those before it.
fn stacked(figure: &Figure) -> Vec<Vec<f64>> {
    let mut sums = vec![0.0; figure.columns.len()];
    let add = |series: &Series| {
        sums.iter_mut().zip(&series.values).for_each(|(sum, value)| *sum += value);
        sums.clone()
    };
    figure.series.iter().map(add).collect()
}

pub fn draw(area: &Area, figure: &Figure, places: &[f64], kind: Kind) -> Drawn {
    let (steps, is_stacked) = (steps_of(places, kind), matches!(kind, Kind::Steps { .. }));
    let heights = match is_stacked {
        true => stacked(figure),
        false => figure.series.iter().flat_map(|series| [series.edge(-1.0), series.edge(1.0)]).collect(),
    };
    let mut scale = Scale::new(figure.unit, heights.iter().flatten().copied());
    // Lines that all lie high would otherwise lie on top of each other.
    let least = heights.iter().flatten().fold(f64::MAX, |least, value| least.min(*value)) / scale.divisor;
    let is_crowded = figure.series.len() > 1 && !is_stacked && (scale.top / 2.0..scale.top).contains(&least);
    let bottom = if is_crowded { 0.9 * least } else { 0.0 };
    // Room for the peak's label.
    scale.top *= if is_stacked { 1.1 } else { 1.0 };

    let pixels = area.dim_in_pixel().0 - LABEL_AREAS[1] - MARGINS[0] - MARGINS[1];
    let widest = figure.labelled_columns().map(|column| width_of(&figure.columns[column])).max().unwrap_or(0);
    let mut ticks: Vec<i32> = figure.labelled_columns().map(|column| steps[column]).collect();
    ticks.dedup_by(|next, kept| *next - *kept < STEPS / pixels as i32 * (widest as i32 + 6));
    let slack = if is_stacked { 0 } else { STEPS / 30 };
    let mut builder = ChartBuilder::on(area);
    builder.margin(MARGINS[0]).margin_right(MARGINS[1]);
    builder.x_label_area_size(LABEL_AREAS[0]).y_label_area_size(LABEL_AREAS[1]);
    let mut chart = builder.build_cartesian_2d((-slack..STEPS + slack).with_key_points(ticks), bottom..scale.top)?;
    let column_at = |step: &i32| figure.columns.get(steps.iter().position(|other| other == step)?).cloned();
    (chart.configure_mesh().disable_x_mesh().max_light_lines(0).bold_line_style(RULE).axis_style(INK.mix(0.5)))
        .label_style(FONT.into_font().color(&INK))
        .x_desc(figure.axis)
        .x_label_formatter(&|step| column_at(step).unwrap_or_default())
        .y_desc(scale.title(figure.measure))
        .y_labels(7)
        .y_label_formatter(&|tick| scale.label(*tick))
        .draw()?;

    let (left, top) = area.get_base_pixel();
    let pixel = |step: i32, value: f64| {
        let (x, y) = chart.backend_coord(&(step, (value / scale.divisor).max(bottom)));
        (x - left, y - top)
    };
    if is_stacked {
        draw_steps(area, figure, &steps, &heights, &pixel)
    } else {
        draw_curves(area, figure, &steps, &pixel)
    }
}

fn draw_curves(area: &Area, figure: &Figure, steps: &[i32], pixel: &dyn Fn(i32, f64) -> (i32, i32)) -> Drawn {
    let points = |values: &[f64]| {
        let known = steps.iter().zip(values).filter(|(_, value)| value.is_finite());
        Vec::from_iter(known.map(|(step, value)| pixel(*step, *value)))
    };
    let band = |lowest: &[f64], highest: &[f64], series: &Series| {
        let outline = Vec::from_iter(points(lowest).into_iter().chain(points(highest).into_iter().rev()));
        area.draw(&Polygon::new(outline, colour(series).mix(PALE / 2.0)))
    };
    let of = |source: Source| figure.series.iter().filter(move |series| series.source == source);
    for [lowest, highest] in Vec::from_iter(of(Source::PaperRange)).as_chunks().0 {
        band(&lowest.values, &highest.values, lowest)?;
    }
    for series in of(Source::Ours).filter(|series| !series.margins.is_empty()) {
        band(&series.edge(-1.0), &series.edge(1.0), series)?;
    }
    for series in of(Source::Paper) {
        // Two points are no curve.
        let curve = Some(points(&series.values)).filter(|points| points.len() > 2).unwrap_or_default();
        area.draw(&DashedPathElement::new(curve, 6, 5, colour(series).stroke_width(2)))?;
        points(&series.values).into_iter().try_for_each(|point| area.draw(&Circle::new(point, 4, colour(series))))?;
    }
    for series in of(Source::Ours) {
        area.draw(&PathElement::new(points(&series.values), colour(series).stroke_width(2)))?;
        for point in points(&series.values).into_iter().filter(|_| figure.has_markers()) {
            draw_marker(area, point, series.hue, colour(series))?;
        }
    }
    Ok(())
}

fn draw_steps(
    area: &Area,
    figure: &Figure,
    steps: &[i32],
    heights: &[Vec<f64>],
    pixel: &dyn Fn(i32, f64) -> (i32, i32),
) -> Drawn {
    let (origin, end) = (pixel(0, 0.0), pixel(STEPS, 0.0));
    for (series, heights) in figure.series.iter().zip(heights).rev() {
        // Of the steps that share a pixel, the highest is drawn, so that no peak is lost.
        let mut tops = vec![origin.1; (end.0 - origin.0) as usize + 1];
        for (edges, height) in steps.windows(2).zip(heights) {
            let ((from, top), (to, _)) = (pixel(edges[0], *height), pixel(edges[1], 0.0));
            let covered = (from - origin.0) as usize..(to.max(from + 1) - origin.0) as usize;
            tops.get_mut(covered).into_iter().flatten().for_each(|highest| *highest = top.min(*highest));
        }
        let (mut outline, mut x) = (vec![origin], origin.0);
        for level in tops.chunk_by(|one, next| one == next) {
            outline.extend([(x, level[0]), (x + level.len() as i32, level[0])]);
            x += level.len() as i32;
        }
        outline.push((x, origin.1));
        area.draw(&Polygon::new(outline, colour(series)))?;
    }
    let totals = heights.last().map_or(&[][..], Vec::as_slice).iter().enumerate();
    let Some((column, peak)) = totals.rev().max_by(|one, other| one.1.total_cmp(other.1)) else { return Ok(()) };
    let ((x, y), label) =
        (pixel((steps[column] + steps[column + 1]) / 2, *peak), format!("peak {}", figure.unit.show(*peak)));
    let half = width_of(&label) as i32 / 2 + 4;
    area.draw(&PathElement::new([(x, y - 2), (x, y - 8)], INK))?;
    let style = FONT.into_font().color(&INK).pos(Pos::new(HPos::Center, VPos::Center));
    Ok(area.draw_text(&label, &style, (x.min(end.0 - half).max(origin.0 + half), y - 18))?)
}
