//! Self-contained HTML pages.

use std::fmt;

use super::{Chart, Grid};

const STYLE: &str = "\
body{font:15px/1.5 system-ui,sans-serif;color:#1f2933;max-width:920px;margin:2em auto;padding:0 1em}\
h2{margin-top:2em;border-bottom:1px solid #d9dee3}svg{width:100%;height:auto;margin:.5em 0}\
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:14px;margin:1em 0}\
td,th{padding:3px 9px;text-align:right;border-bottom:1px solid #e9ecef}\
td:first-child,th:first-child{text-align:left}";

/// `text`, such that none of it is markup in HTML or SVG.
pub fn escape(text: &str) -> String {
    let safe = |c: char| match c {
        '<' | '>' | '&' | '"' | '\'' => format!("&#{};", u32::from(c)),
        c if c.is_control() => char::REPLACEMENT_CHARACTER.into(),
        c => c.to_string(),
    };
    text.chars().map(safe).collect()
}

/// An HTML page that needs no other file. All text that goes in is escaped.
pub struct Page(String);

impl Page {
    pub(crate) fn new(title: &str) -> Page {
        let title = escape(title);
        Page(format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\">\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
        ))
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.0 += &format!("<h2>{}</h2>\n", escape(text));
    }

    pub(crate) fn text(&mut self, text: &str) {
        self.0 += &format!("<p>{}</p>\n", escape(text));
    }

    pub(crate) fn grid(&mut self, grid: &Grid) {
        self.0 += "<table>\n";
        for (index, row) in grid.0.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
            self.0 += &format!("<tr>{}</tr>\n", String::from_iter(cells));
        }
        self.0 += "</table>\n";
    }

    pub(crate) fn chart(&mut self, chart: &Chart) {
        self.0 += &chart.to_string();
    }
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}</html>", self.0)
    }
}
