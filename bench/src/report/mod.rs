//! Results for people: tables for the terminal, and self-contained HTML pages with inline SVG.

mod chart;
mod columns;
mod html;
mod tables;
mod text;

use crate::Summary;
use crate::summary::{Fault, OBSERVED};
pub use chart::Chart;
pub(crate) use chart::{Axis, Band, Line, Style};
pub use html::Page;
pub(crate) use text::Grid;
pub use text::{amount, size, time};

/// More points than this make a page slow, so a longer series is averaged down.
const MAX_POINTS: usize = 60_000;
/// More faults than this are marked but not labelled, and only so many get a chart of their own.
const MAX_CLOSE_UPS: usize = 6;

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
    summary.origins.iter().for_each(|origin| page.origin(origin));
    if !summary.rounds.is_empty() {
        page.heading("All runs");
        page.grid(&summary.round_grid());
        page.heading("The median run");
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
    if summary.offered_per_s.is_none() {
        page.text(
            "Each coordinator waits for its answer before it begins again, so a stall shows in only one latency of \
             each. To count it against all that it delays, offer a fixed --rate.",
        );
    }
    page.chart(&latency(summary));
    page.heading("Configuration");
    page.facts(summary.config.iter().map(|(name, value)| (name.as_str(), value.as_str())));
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
    let is_observed = fault.action == OBSERVED;
    let x = Axis::Linear(if is_observed {
        "milliseconds after the leader knew"
    } else {
        "milliseconds after the fault"
    });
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
    let start =
        if summary.offered_per_s.is_some() { "when each was due" } else { "the first attempt" };
    let mut chart =
        Chart::new(&format!("Latency from {start}"), Axis::Percentile, Axis::Log("microseconds"));
    for kind in summary.types.iter().filter(|kind| kind.figures.counts.committed > 0) {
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
    fn no_text_of_a_summary_becomes_markup() {
        let (mut summary, nasty) = (crate::summary::tests::steady(0, 5), "<script>&\"");
        summary.workload = nasty.into();
        summary.violation = Some(nasty.into());
        summary.config = vec![(nasty.into(), nasty.into())];
        summary.types[0].name = nasty.into();
        summary.faults[0].kind = nasty.into();
        summary.origins.push(crate::origin::Origin {
            command: nasty.into(),
            version: nasty.into(),
            host: nasty.into(),
        });
        let html = page(&summary).to_string();
        assert!(!html.contains("<script") && html.contains("&#60;script&#62;&#38;&#34;"));
        assert!(!html.contains("NaN") && html.matches("<svg").count() == 3);
    }
}
