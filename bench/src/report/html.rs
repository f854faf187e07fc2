//! Self-contained HTML pages.

use std::fmt;

use super::{Chart, Grid, columns};
use crate::origin::Origin;

const STYLE: &str = "\
body{font:15px/1.5 system-ui,sans-serif;color:#1f2933;max-width:980px;margin:2em auto;padding:0 1em}\
h2{margin-top:2em;border-bottom:1px solid #d9dee3}svg{width:100%;height:auto;margin:.5em 0}\
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:14px;margin:1em 0}\
td,th{padding:3px 8px;text-align:right;border-bottom:1px solid #e9ecef;white-space:nowrap}\
td:first-child,th:first-child{text-align:left}.wide{overflow-x:auto}\
dl{display:grid;grid-template-columns:max-content 1fr;gap:0 1em;font-size:13px;color:#52606d}\
dt{font-weight:600}dd{margin:0;overflow-wrap:anywhere}a{font-size:13px}";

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
pub struct Page {
    html: String,
    /// The columns that have been explained.
    explained: Vec<String>,
}

impl Page {
    pub(crate) fn new(title: &str) -> Page {
        let title = escape(title);
        let html = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\">\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
        );
        Page { html, explained: Vec::new() }
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.html += &format!("<h2>{}</h2>\n", escape(text));
    }

    pub(crate) fn text(&mut self, text: &str) {
        self.html += &format!("<p>{}</p>\n", escape(text));
    }

    /// Names, and what goes with each.
    pub(crate) fn facts<'a>(&mut self, facts: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let fact = |(name, text)| format!("<dt>{}</dt><dd>{}</dd>\n", escape(name), escape(text));
        self.html += &format!("<dl>\n{}</dl>\n", String::from_iter(facts.into_iter().map(fact)));
    }

    pub(crate) fn origin(&mut self, Origin { command, version, host }: &Origin) {
        self.facts([("command", &**command), ("version", version), ("host", host)]);
    }

    /// A table, and the meaning of each column that is new to the page. The first column only names the rows.
    pub(crate) fn grid(&mut self, grid: &Grid) {
        self.html += "<div class=\"wide\"><table>\n";
        for (index, row) in grid.0.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
            self.html += &format!("<tr>{}</tr>\n", String::from_iter(cells));
        }
        self.html += "</table></div>\n";
        let new =
            Vec::from_iter(grid.0[0][1..].iter().filter(|name| !self.explained.contains(name)));
        self.facts(new.iter().map(|name| {
            (name.as_str(), columns::meaning(name).expect("every column is explained"))
        }));
        self.explained.extend(new.into_iter().cloned());
    }

    /// A chart, and a link that saves its points.
    pub(crate) fn chart(&mut self, chart: &Chart) {
        let words =
            chart.title.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let file = Vec::from_iter(words).join("-").to_lowercase();
        let data = percent_encode(&chart.csv());
        self.html += &format!(
            "{chart}<a download=\"{file}.csv\" href=\"data:text/csv;charset=utf-8,{data}\">Save this chart's data as CSV</a>\n"
        );
    }
}

fn percent_encode(text: &str) -> String {
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        match byte.is_ascii_alphanumeric() || b",.-".contains(&byte) {
            true => encoded.push(byte.into()),
            false => encoded += &format!("%{byte:02X}"),
        }
    }
    encoded
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}</html>", self.html)
    }
}
