//! This module renders a report as one HTML page. The page has no script and loads nothing, so it can be shared as a
//! single file.

use plotters::style::RGBColor;
use spritefs_common::Result;
use spritefs_common::text::printable;

use super::Provenance;
use super::chart::{self, Key, Mark};
use super::figure::{Figure, Kind, Section, Shape, Table};

/// A cell longer than this may break into lines.
const LONGEST_NUMBER: usize = 16;
/// A table with more rows, or the numbers of a chart with more bars, starts folded.
const MAX_ROWS_SHOWN: usize = 12;

pub(super) fn escape(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")];
    entities.iter().fold(printable(text), |text, (sign, entity)| text.replace(sign, entity))
}

pub fn page(title: &str, provenance: Provenance, sections: &[Section]) -> Result<String> {
    let link = |section: &Section| format!("<a href=\"#{}\">{}</a>\n", section.name, escape(&section.title));
    let links: String = sections.iter().filter(|_| sections.len() > 1).map(link).collect();
    let (title, style) = (escape(title), include_str!("page.css"));
    let origin: String = provenance.sentences().iter().map(|text| format!("<p>{}</p>\n", escape(text))).collect();
    let dropped = provenance.dropped(true).map(|dropped| table(&dropped)).unwrap_or_default();
    let body = sections.iter().map(section).collect::<Result<String>>()?;
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{origin}{dropped}\
         <nav>\n{links}</nav>\n{body}</body>\n</html>\n"
    ))
}

fn section(section: &Section) -> Result<String> {
    let figures = section.figures.iter().map(figure).collect::<Result<String>>()?;
    let tables: String =
        section.tables.iter().map(|each| format!("<h3>{}</h3>\n{}", escape(&each.title), table(each))).collect();
    let (name, title, about) = (section.name, escape(&section.title), escape(&section.about));
    Ok(format!("<section id=\"{name}\">\n<h2>{title}</h2>\n<p>{about}</p>\n{figures}{tables}</section>\n"))
}

fn figure(figure: &Figure) -> Result<String> {
    let (finding, title, svg) = (escape(&figure.finding), escape(&figure.title), chart::for_page(figure)?);
    let keys: String = chart::keys(figure).iter().map(legend_key).collect();
    // A few samples of a timeline would only mislead.
    let is_timeline = matches!(figure.shape, Shape::Lines { kind: Kind::Steps { .. }, .. });
    Ok(format!(
        "<figure id=\"{}\">\n<figcaption><h3>{finding}</h3><p>{title}</p></figcaption>\n<ul class=\"legend\">{keys}</ul>\n\
         <div class=\"scrolls\">{svg}</div>\n{}</figure>\n",
        figure.id,
        if is_timeline { String::new() } else { table(&figure.numbers()) }
    ))
}

fn legend_key(Key { name, mark, colour: RGBColor(red, green, blue), opacity }: &Key) -> String {
    let class = match mark {
        Mark::Block => "block",
        Mark::Line(_) => "line",
        Mark::Dashes => "dashes",
        Mark::None => "",
    };
    format!("<li><i class=\"{class}\" style=\"color:rgba({red},{green},{blue},{opacity})\"></i>{}</li>", escape(name))
}

fn table(table: &Table) -> String {
    let Some((header, rows)) = table.rows.split_first() else { return String::new() };
    let header: String = header.iter().map(|cell| format!("<th scope=\"col\">{}</th>", escape(cell))).collect();
    let cell = |(column, text): (usize, &String)| match column {
        0 => format!("<th scope=\"row\">{}</th>", escape(text)),
        _ if text.len() > LONGEST_NUMBER => format!("<td class=\"words\">{}</td>", escape(text)),
        _ => format!("<td>{}</td>", escape(text)),
    };
    let row = |row: &Vec<String>| {
        let class = if row[0].starts_with("paper:") { " class=\"paper\"" } else { "" };
        format!("<tr{class}>{}</tr>\n", row.iter().enumerate().map(cell).collect::<String>())
    };
    let (count, rows) = (rows.len(), rows.iter().map(row).collect::<String>());
    let whole = format!(
        "<div class=\"scrolls\"><table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{rows}</tbody>\n</table></div>\n"
    );
    if count > MAX_ROWS_SHOWN {
        format!("<details><summary>Show the {count} rows</summary>\n{whole}</details>\n")
    } else {
        whole
    }
}
