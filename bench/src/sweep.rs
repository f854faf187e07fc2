//! One run for each value of a flag, as a table, as CSV and as curves.

use std::fmt;

use serde::Serialize;

use crate::Summary;
use crate::histogram::range;
use crate::report::{Axis, Chart, Grid, Line, Page, Style, amount, time};
use crate::summary::{Figures, Latency};

/// An axis whose values differ by more than this factor is logarithmic.
const LOG_SPAN: f64 = 30.0;

/// The runs of a sweep. Its JSON is the output of `bench --sweep --json`.
#[derive(Serialize)]
pub struct Sweep {
    flag: String,
    points: Vec<Point>,
}

#[derive(Serialize)]
struct Point {
    /// As it was typed.
    value: String,
    /// The same in seconds, bytes or units, if it is a number.
    number: Option<f64>,
    summary: Summary,
}

impl Point {
    fn conflicts_per_txn(&self) -> f64 {
        self.summary.total.conflicts as f64 / self.summary.total.counts.finished()
    }

    /// The rates of the slowest and the fastest of its rounds.
    fn spread(&self) -> (f64, f64) {
        let rounds = self.summary.rounds.iter().map(|round| round.committed_per_s);
        range(rounds.chain([self.summary.total.committed_per_s]))
    }
}

impl Sweep {
    /// With no run yet. `flag` has no dashes in front.
    pub fn new(flag: &str) -> Sweep {
        Sweep { flag: flag.into(), points: Vec::new() }
    }

    /// Adds the run for one `value`, which stands at `number` on an axis.
    pub fn push(&mut self, value: &str, number: Option<f64>, summary: Summary) {
        self.points.push(Point { value: value.into(), number, summary });
    }

    /// A heading, and a row for each run.
    pub fn rows(&self) -> Vec<Vec<String>> {
        const COLUMNS: &str = "committed_per_s least_per_s most_per_s p50_us p99_us p999_us round_trips_per_txn \
                               verbs_per_txn bytes_per_txn conflicts_per_txn verified";
        let row = |point: &Point| {
            let Figures { committed_per_s, latency_us: Latency { p50, p99, p999, .. }, .. } =
                point.summary.total;
            let Figures { round_trips_per_txn, verbs_per_txn, bytes_per_txn, .. } =
                point.summary.total;
            let (least, most) = point.spread();
            let figures = [
                committed_per_s,
                least,
                most,
                p50,
                p99,
                p999,
                round_trips_per_txn,
                verbs_per_txn,
                bytes_per_txn,
                point.conflicts_per_txn(),
            ];
            let mut cells = vec![point.value.clone()];
            cells.extend(figures.map(|figure| ((figure * 1e3).round() / 1e3).to_string()));
            cells.push(
                point.summary.verified.map(|verified| verified.to_string()).unwrap_or_default(),
            );
            cells
        };
        let heading =
            [&*self.flag].into_iter().chain(COLUMNS.split(' ')).map(String::from).collect();
        [heading].into_iter().chain(self.points.iter().map(row)).collect()
    }

    fn grid(&self) -> Grid {
        let row = |point: &Point| {
            let Figures { committed_per_s, latency_us: Latency { p50, p99, p999, .. }, .. } =
                point.summary.total;
            let Figures { round_trips_per_txn, verbs_per_txn, .. } = point.summary.total;
            let mut cells = vec![point.value.clone(), amount(committed_per_s)];
            cells.extend([p50, p99, p999].map(time));
            cells.extend(
                [round_trips_per_txn, verbs_per_txn, point.conflicts_per_txn()]
                    .map(|it| format!("{it:.2}")),
            );
            cells
        };
        Grid::new(
            &format!("{}|commits/s|p50|p99|p99.9|trips|verbs|conflicts", self.flag),
            self.points.iter().map(row),
        )
    }

    fn verdict(&self) -> String {
        let runs = self.points.len();
        match self.points.last().map(|point| (point.summary.verified, &point.value)) {
            Some((Some(false), value)) => format!("VERIFICATION FAILED at {} {value}", self.flag),
            Some((Some(true), _)) => format!("{runs} runs, all verified"),
            _ => format!("{runs} runs, with no data to verify"),
        }
    }

    /// The points from left to right, each with its place. Values that are not numbers keep their order.
    fn placed(&self) -> Vec<(f64, &Point)> {
        let numbers: Option<Vec<f64>> = self.points.iter().map(|point| point.number).collect();
        let places =
            numbers.unwrap_or_else(|| (0..self.points.len()).map(|index| index as f64).collect());
        let mut placed = Vec::from_iter(places.into_iter().zip(&self.points));
        placed.sort_by(|a, b| a.0.total_cmp(&b.0));
        placed
    }

    /// Throughput against the swept value.
    pub fn throughput(&self) -> Chart {
        let placed = self.placed();
        let (least, most) = range(placed.iter().map(|point| point.0));
        let x =
            if least > 0.0 && most > LOG_SPAN * least { Axis::Log("") } else { Axis::Linear("") };
        let mut chart = Chart::new(
            &format!("Throughput against --{}", self.flag),
            x,
            Axis::Linear("commits a second"),
        );
        chart.label_x(
            &self.flag,
            placed.iter().map(|(x, point)| (*x, point.value.clone())).collect(),
        );
        let line = |name, style, rate: fn(&Point) -> f64| {
            Line::new(name, style, placed.iter().map(|(x, point)| (*x, rate(point))).collect())
        };
        let has_rounds = placed.iter().any(|(_, point)| !point.summary.rounds.is_empty());
        if has_rounds {
            chart.lines.push(line("slowest round", Style::Faint, |point| point.spread().0));
            chart.lines.push(line("fastest round", Style::Faint, |point| point.spread().1));
        }
        let name = if has_rounds { "median round" } else { "one run" };
        chart.lines.push(line(name, Style::Dotted, |point| point.summary.total.committed_per_s));
        chart
    }

    fn latency(&self) -> Chart {
        let mut chart = Chart::new(
            "Latency against throughput",
            Axis::Linear("commits a second"),
            Axis::Log("microseconds"),
        );
        let line = |name, latency: fn(Latency) -> f64| {
            let totals = self.placed().into_iter().map(|(_, point)| &point.summary.total);
            Line::new(
                name,
                Style::Dotted,
                totals.map(|it| (it.committed_per_s, latency(it.latency_us))).collect(),
            )
        };
        chart.lines = vec![line("p50", |it| it.p50), line("p99", |it| it.p99)];
        chart
    }

    /// Both curves, and the table.
    pub fn page(&self) -> Page {
        let first = &self.points.first().expect("a sweep has a value").summary;
        let mut page = Page::new(&format!("Pandora: {} by {}", first.workload, self.flag));
        page.text(&self.verdict());
        first.origins.iter().for_each(|origin| page.origin(origin));
        page.chart(&self.throughput());
        page.chart(&self.latency());
        page.grid(&self.grid());
        page.heading("Configuration of the first run");
        page.facts(first.config.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        page
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.grid(), self.verdict())
    }
}
