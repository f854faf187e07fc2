//! Results for people: tables for the terminal, and self-contained HTML pages with inline SVG.

mod chart;

use std::fmt;

use crate::Summary;
use crate::summary::Fault;
pub use chart::Chart;
pub(crate) use chart::{Axis, Band, Line, Style};

/// More points than this make a page slow, so a longer series is averaged down.
const MAX_POINTS: usize = 60_000;
/// More faults than this are marked but not labelled, and only so many get a chart of their own.
const MAX_CLOSE_UPS: usize = 6;

const STYLE: &str = "\
body{font:15px/1.5 system-ui,sans-serif;color:#1f2933;max-width:920px;margin:2em auto;padding:0 1em}\
h2{margin-top:2em;border-bottom:1px solid #d9dee3}svg{width:100%;height:auto;margin:.5em 0}\
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:14px;margin:1em 0}\
td,th{padding:3px 9px;text-align:right;border-bottom:1px solid #e9ecef}\
td:first-child,th:first-child{text-align:left}";

/// A whole number with its thousands set apart.
pub(crate) fn amount(number: f64) -> String {
    let mut digits = format!("{number:.0}");
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
    digits
}

/// Microseconds in the unit that suits them, to three digits.
pub(crate) fn time(us: f64) -> String {
    let units = [(1e6, "s"), (1e3, "ms")];
    let (scale, unit) = units.into_iter().find(|&(scale, _)| us >= scale).unwrap_or((1.0, "µs"));
    let decimals = usize::from(us / scale < 10.0) + usize::from(us / scale < 100.0);
    format!("{:.decimals$} {unit}", us / scale)
}

/// A size as `--memory` takes it, rounded up.
pub fn size(bytes: u64) -> String {
    match bytes.div_ceil(1 << 20) {
        mib @ ..10_240 => format!("{mib}MiB"),
        mib => format!("{}GiB", mib.div_ceil(1024)),
    }
}

fn escape(text: &str) -> String {
    let safe = |c: char| match c {
        '<' | '>' | '&' | '"' | '\'' => format!("&#{};", u32::from(c)),
        c if c.is_control() => char::REPLACEMENT_CHARACTER.into(),
        c => c.to_string(),
    };
    text.chars().map(safe).collect()
}

/// A table of text whose first row is its heading.
pub struct Grid(Vec<Vec<String>>);

impl Grid {
    /// The columns of `heading` have bars between them.
    pub(crate) fn new(heading: &str, rows: impl IntoIterator<Item = Vec<String>>) -> Grid {
        Grid([heading.split('|').map(String::from).collect()].into_iter().chain(rows).collect())
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for row in &self.0 {
            for (column, cell) in row.iter().enumerate() {
                let cells = self.0.iter().filter_map(|row| row.get(column));
                let width = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
                if column == 0 {
                    write!(f, "{cell:width$}")?
                } else {
                    write!(f, "  {cell:>width$}")?
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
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

/// The page for one run.
pub fn page(summary: &Summary) -> Page {
    let mut page = Page::new(&format!("Pandora: {}", summary.workload));
    page.text(&summary.headline());
    if let Some(violation) = &summary.violation {
        page.text(violation);
    }
    if summary.workload == "tpcc" {
        page.text("This workload is derived from TPC-C. It is not an audited result.");
    }
    page.chart(&throughput(summary, &format!("{} throughput", summary.workload)));
    page.grid(&summary.type_grid());
    if !summary.faults.is_empty() {
        page.heading("Faults");
        page.grid(&summary.fault_grid());
        let first = summary.faults.iter().take(MAX_CLOSE_UPS);
        first.for_each(|fault| page.chart(&close_up(summary, fault)));
    }
    page.heading("Latency");
    page.chart(&latency(summary));
    page.heading("Configuration");
    let settings = summary.config.iter().map(|(name, value)| vec![name.clone(), value.clone()]);
    page.grid(&Grid::new("setting|value", settings));
    page
}

/// Commits a second, as the mean of each `width` milliseconds, against seconds.
pub(crate) fn rates(summary: &Summary, width: usize) -> Vec<(f64, f64)> {
    let rate = |(index, commits): (usize, &[u64])| {
        let middle_s = ((index * width) as f64 + commits.len() as f64 / 2.0) / 1e3;
        (middle_s, 1e3 * commits.iter().sum::<u64>() as f64 / commits.len() as f64)
    };
    summary.series_per_ms.chunks(width).enumerate().map(rate).collect()
}

/// Throughput over the whole of a run, with its faults marked.
pub fn throughput(summary: &Summary, title: &str) -> Chart {
    let length_ms = summary.series_per_ms.len().max(1);
    let (fine, coarse) = (length_ms.div_ceil(MAX_POINTS), length_ms.div_ceil(100));
    let mut chart = Chart::new(title, Axis::Linear("seconds"), Axis::Linear("commits a second"));
    chart.lines = vec![
        Line::new(&format!("each {fine} ms"), Style::Faint, rates(summary, fine)),
        Line::new(&format!("mean of {coarse} ms"), Style::Solid, rates(summary, coarse)),
    ];
    for fault in &summary.faults {
        let recovered = fault.total_us.map(|us| format!(": recovered in {}", time(us as f64)));
        let label = fault.label() + &recovered.unwrap_or_default();
        let labelled = summary.faults.len() <= MAX_CLOSE_UPS;
        chart.marks.push((fault.at_ms / 1e3, if labelled { label } else { String::new() }));
    }
    chart
}

/// Each millisecond around one fault, over the phases of its recovery.
pub(crate) fn close_up(summary: &Summary, fault: &Fault) -> Chart {
    let title = format!("Around the {} at {:.3} s", fault.label(), fault.at_ms / 1e3);
    let x = Axis::Linear("milliseconds after the signal");
    let mut chart = Chart::new(&title, x, Axis::Linear("commits a second"));
    let ms = |us: Option<u64>| us.unwrap_or(0) as f64 / 1e3;
    let span_ms = ms(fault.total_us.max(Some(fault.longest_stall_us))).max(10.0);
    let points = rates(summary, 1).into_iter().map(|(s, rate)| (s * 1e3 - fault.at_ms, rate));
    let near = points.filter(|(ms, _)| (-span_ms..3.0 * span_ms).contains(ms)).take(MAX_POINTS);
    chart.lines.push(Line::new("each 1 ms", Style::Solid, near.collect()));
    chart.marks.push((0.0, String::new()));
    let [detect, fence, replay] = [fault.detect_us, fault.fence_us, fault.replay_us].map(ms);
    let notify = ms(fault.total_us) - detect - fence - replay;
    let mut from = 0.0;
    for (phase, ms) in
        [("detect", detect), ("fence", fence), ("replay", replay), ("notify", notify)]
    {
        if ms > 0.0 {
            chart
                .bands
                .push(Band { name: format!("{phase} {}", time(ms * 1e3)), span: from..from + ms });
            from += ms;
        }
    }
    chart
}

fn latency(summary: &Summary) -> Chart {
    let title = "Latency from the first attempt";
    let mut chart = Chart::new(title, Axis::Percentile, Axis::Log("microseconds"));
    for kind in &summary.types {
        let points = kind.figures.counts.latency_histogram_ns.cumulative();
        let points = points.filter(|&(_, share)| share < 0.999_99).map(|(us, share)| (share, us));
        chart.lines.push(Line::new(&kind.name, Style::Solid, points.collect()));
    }
    chart
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_as_people_read_them() {
        assert_eq!([0.0, 999.4, 1000.0, 1234567.0].map(amount), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!([0.5, 12.34, 4567.0, 2e8].map(time), ["0.50 µs", "12.3 µs", "4.57 ms", "200 s"]);
        assert_eq!([1, 512 << 20, 11 << 30].map(size), ["1MiB", "512MiB", "11GiB"]);
    }

    #[test]
    fn no_text_of_a_summary_becomes_markup() {
        let (mut summary, nasty) = (crate::summary::tests::steady(0, 5), "<script>&\"");
        summary.workload = nasty.into();
        summary.violation = Some(nasty.into());
        summary.config = vec![(nasty.into(), nasty.into())];
        summary.types[0].name = nasty.into();
        summary.faults[0].kind = nasty.into();
        let html = page(&summary).to_string();
        assert!(!html.contains("<script") && html.contains("&#60;script&#62;&#38;&#34;"));
        assert!(!html.contains("NaN") && html.matches("<svg").count() == 3);
    }
}
