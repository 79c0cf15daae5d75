//! This module implements `--figures`. It writes each chart of a report as an SVG file, with the chart's numbers in a
//! CSV file beside it.

use std::path::{Path, PathBuf};

use spritefs_common::{Error, Result};

use super::figure::{Figure, Section, Shape};
use super::records::csv_text;
use super::{ResultFile, chart};

pub struct FiguresFolder {
    path: PathBuf,
    inputs: Vec<PathBuf>,
}

impl FiguresFolder {
    /// Fails before the work if nothing can be written there.
    pub fn claim(path: &Path, inputs: &[PathBuf]) -> Result<FiguresFolder> {
        std::fs::create_dir_all(path).and_then(|()| tempfile::tempfile_in(path)).map_err(|cause| {
            let (path, why) = (path.display(), cause.kind());
            Error::invalid(format!("cannot write into {path}: {why}; give a directory, such as --figures charts"))
        })?;
        Ok(FiguresFolder { path: path.into(), inputs: inputs.into() })
    }

    /// Returns how many other SVG files the folder has, which might be taken for this report's.
    pub fn write(&self, section: &Section) -> Result<usize> {
        for figure in &section.figures {
            for (suffix, text) in [("svg", chart::for_file(figure)?), ("csv", numbers(figure))] {
                ResultFile::claim(self.path.join(format!("{}.{suffix}", figure.id)), &self.inputs)?.write(&text)?;
            }
        }
        let entries = std::fs::read_dir(&self.path).into_iter().flatten().flatten();
        let charts = entries.filter(|entry| entry.path().extension().is_some_and(|suffix| suffix == "svg")).count();
        Ok(charts.saturating_sub(section.figures.len()))
    }
}

/// One row for each point or bar.
fn numbers(figure: &Figure) -> String {
    let number = |value: Option<f64>| value.map(|value| value.to_string()).unwrap_or_default();
    let places = if let Shape::Lines { places, .. } = &figure.shape { &places[..] } else { &[] };
    let mut text = "series,label,x,value,low,high,unit,run\n".to_owned();
    let run = csv_text(figure.run.as_deref().unwrap_or_default());
    for series in &figure.series {
        for (column, value) in series.values.iter().enumerate().filter(|(_, value)| value.is_finite()) {
            let edge = |side: f64| number(series.margins.get(column).map(|margin| value + side * margin));
            let [name, label] = [&series.name, &figure.columns[column]].map(|text| csv_text(text));
            let (x, low, high, unit) = (number(places.get(column).copied()), edge(-1.0), edge(1.0), figure.unit.name());
            text += &format!("{name},{label},{x},{value},{low},{high},{unit},{run}\n");
        }
    }
    text
}
