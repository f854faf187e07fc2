//! The fail-over experiments of the thesis that Pandora comes from, drawn in one report.

use std::time::Duration;

use pandora_control::Transport;
use serde::Serialize;

use crate::error::ensure;
use crate::histogram::{median, range};
use crate::origin::Origin;
use crate::report::{self, Axis, Chart, Grid, Line, Page, Style, amount, time};
use crate::run::{
    self, Action, Cluster, Data, Fault, Launcher, Needs, Plan, Scope, Target, Work, say,
};
use crate::{Name, Result, Spec, Summary, summary};

/// The thesis's log recovery in µs, least and most over its workloads, by coordinators.
const THESIS_REPLAY_US: [(u32, f64, f64); 3] =
    [(1, 8.0, 10.0), (64, 120.0, 230.0), (512, 2e3, 5.3e3)];

/// One run of an experiment.
#[derive(Serialize)]
pub struct Trial {
    label: String,
    #[serde(flatten)]
    summary: Summary,
}

/// Runs experiments, and writes them up as it goes.
pub struct Lab<'a> {
    launcher: &'a dyn Launcher,
    transport: Transport,
    /// Small data, fewer points, and a tenth of every time.
    quick: bool,
    /// The report so far.
    pub page: Page,
    /// Every run so far.
    pub trials: Vec<Trial>,
}

fn kill(target: Target, at: Duration) -> Vec<Fault> {
    vec![Fault { action: Action::Kill, target, at }]
}

/// The median over a run's faults of one of their times.
fn typical(summary: &Summary, us: impl Fn(&summary::Fault) -> Option<u64>) -> f64 {
    median(summary.faults.iter().filter_map(us).map(|us| us as f64))
}

/// The median of `values` as `show` writes it, and their range.
fn spread(values: impl Iterator<Item = f64> + Clone, show: impl Fn(f64) -> String) -> String {
    let (least, most) = range(values.clone());
    format!("{} ({} to {})", show(median(values)), show(least), show(most))
}

/// The same over a run's faults, for one of their figures.
fn over_faults(
    summary: &Summary,
    figure: fn(&summary::Fault) -> Option<u64>,
    show: fn(f64) -> String,
) -> String {
    spread(summary.faults.iter().filter_map(figure).map(|figure| figure as f64), show)
}

impl<'a> Lab<'a> {
    /// Runs every experiment. That on ZooKeeper needs a launcher that has an ensemble.
    pub fn run(launcher: &'a dyn Launcher, zookeeper: bool, quick: bool) -> Result<Lab<'a>> {
        let transport = launcher.transport();
        let mut page = Page::new("Pandora: fail-over experiments");
        page.origin(&Origin::here());
        let mut lab = Lab { launcher, transport, quick, page, trials: Vec::new() };
        lab.page.text(&format!(
            "Every process ran on that one host, on the {transport} transport unless another is named, and \
             every run verified. The thesis (Dananjaya, TANDEM, University of Edinburgh, 2023) used \
             several hosts with 100 Gb ConnectX-6 NICs. Our TPC-C is derived from the specification \
             and not audited; unlike the thesis's, it has the full population, look-ups by last \
             name, rollbacks and range scans."
        ));
        if quick {
            lab.page
                .text("This is the quick mode, with small data and short runs. Do not quote it.");
        }
        lab.recovery_latency()?;
        lab.fail_over()?;
        lab.frequent_failures()?;
        lab.stalling()?;
        lab.monitors(zookeeper)?;
        Ok(lab)
    }

    fn ms(&self, ms: u64) -> Duration {
        Duration::from_millis(ms) / if self.quick { 10 } else { 1 }
    }

    fn plan(&self, name: Name, duration_ms: u64) -> Plan {
        let mut spec = Spec::new(name);
        if self.quick {
            spec.scale = if name == Name::Tpcc { 2 } else { 2000 };
            spec.shrink = 50;
        }
        let plan = Plan::new(Work::Workload(spec), self.transport);
        Plan { warm_up: self.ms(1000), duration: self.ms(duration_ms), ..plan }
    }

    /// A cluster with one monitor, unless `needs` says otherwise, and the plan's tables.
    fn prepare(&self, plan: &Plan, adjust: impl FnOnce(&mut Needs)) -> Result<Box<dyn Cluster>> {
        let mut needs = Needs { lone_monitor: true, ..plan.needs() };
        adjust(&mut needs);
        let cluster = self.launcher.launch(needs)?;
        if let Work::Workload(spec) = &plan.work {
            Data::connect(&*cluster)?.load(spec)?;
        }
        Ok(cluster)
    }

    fn measure(&mut self, label: &str, cluster: &mut dyn Cluster, plan: &Plan) -> Result<Summary> {
        say(format_args!("== {label}"));
        // Runs share tables, and one that repeated another's requests would find its inserts made.
        let plan = Plan { seed: plan.seed + self.trials.len() as u64, ..plan.clone() };
        let summary = run::run(cluster, &plan, Scope::Loaded)?;
        let violation = summary.violation.as_deref().unwrap_or_default();
        ensure!(violation.is_empty(), Violation, "{label}: {violation}");
        self.trials.push(Trial { label: label.into(), summary: summary.clone() });
        Ok(summary)
    }

    fn recovery_latency(&mut self) -> Result<()> {
        let counts: &[u32] = if self.quick { &[1, 64] } else { &[1, 8, 64, 128, 256, 512] };
        let (x, y) = (Axis::Log("coordinators in the killed process"), Axis::Log("microseconds"));
        let (mut chart, mut rows) = (Chart::new("Log replay", x, y), Vec::new());
        // On shm a thread runs one transaction to its end before the next, however many coordinators it has.
        let transport =
            if self.transport == Transport::Shm { Transport::Tcp } else { self.transport };
        for name in Name::OF_THE_THESIS {
            let plan = Plan { mttf: Some(self.ms(500)), ..self.plan(name, 2500) };
            let mut cluster = self.prepare(&plan, |needs| {
                needs.growth_bytes *= counts.len() as u64;
                needs.transport = Some(transport);
            })?;
            let mut points = Vec::new();
            for &coordinators in counts {
                let label = format!("{} with {coordinators} coordinators", name.as_str());
                let summary =
                    self.measure(&label, &mut *cluster, &Plan { coordinators, ..plan.clone() })?;
                let replay_us = typical(&summary, |fault| fault.replay_us);
                let thesis = THESIS_REPLAY_US.iter().find(|figure| figure.0 == coordinators);
                points.push((coordinators.into(), replay_us));
                rows.push(vec![
                    name.as_str().into(),
                    coordinators.to_string(),
                    over_faults(&summary, |fault| fault.log_entries.map(u64::from), amount),
                    over_faults(&summary, |fault| fault.replay_us, time),
                    thesis.map_or("".into(), |&(_, a, b)| format!("{} to {}", time(a), time(b))),
                    over_faults(&summary, |fault| fault.total_us, time),
                ]);
            }
            chart.lines.push(Line::new(name.as_str(), Style::Dotted, points));
        }
        let least = THESIS_REPLAY_US.map(|(count, us, _)| (count.into(), us));
        let most = THESIS_REPLAY_US.map(|(count, _, us)| (count.into(), us));
        chart.lines.push(Line::new("thesis, fastest workload", Style::Quoted, least.into()));
        chart.lines.push(Line::new("thesis, slowest workload", Style::Quoted, most.into()));
        self.page.heading("Recovery latency");
        self.page.text(&format!(
            "Medians and ranges of five kills of a compute node, while another keeps working. This is on \
             {transport}, where a thread's coordinators are in flight together."
        ));
        self.page.chart(&chart);
        let heading = "workload|coordinators|log entries|replay|thesis's replay|total";
        self.page.grid(&Grid::new(heading, rows));
        Ok(())
    }

    fn fail_over(&mut self) -> Result<()> {
        self.page.heading("Throughput through a failure");
        for (label, target, restart) in [
            ("A compute node is killed", Target::Compute, false),
            ("A compute node is killed and restarted", Target::Compute, true),
            ("A memory node is killed", Target::Memory, false),
        ] {
            let faults = kill(target, self.ms(2000));
            let plan = Plan { faults, restart, ..self.plan(Name::SmallBank, 5000) };
            let summary = self.measure(label, &mut *self.prepare(&plan, |_| ())?, &plan)?;
            self.page.chart(&report::throughput(&summary, &format!("SmallBank: {label}")));
            self.page.chart(&report::close_up(&summary, &summary.faults[0]));
            self.page.grid(&summary.fault_grid());
        }
        Ok(())
    }

    fn frequent_failures(&mut self) -> Result<()> {
        let plan = Plan { ledger: true, ..self.plan(Name::SmallBank, 10_000) };
        let mut cluster = self.prepare(&plan, |_| ())?;
        let mttfs = [None, Some(10_000), Some(2000), Some(1000)].map(|ms| Some(self.ms(ms?)));
        let labels = mttfs.map(|mttf| {
            mttf.map_or("no failures".into(), |mttf| format!("a failure every {mttf:?}"))
        });
        let mut chart = timeline("SmallBank, in the first round");
        let mut rounds = Vec::new();
        for _ in 0..if self.quick { 1 } else { 3 } {
            let run = |(label, mttf): (&String, _)| {
                self.measure(label, &mut *cluster, &Plan { mttf, ..plan.clone() })
            };
            rounds.push(labels.iter().zip(mttfs).map(run).collect::<Result<Vec<_>>>()?);
        }
        let mut rows = Vec::new();
        for (index, label) in labels.into_iter().enumerate() {
            let rates = rounds.iter().map(|runs| runs[index].total.committed_per_s);
            let shares =
                rates.clone().zip(&rounds).map(|(rate, runs)| rate / runs[0].total.committed_per_s);
            let percent = |share| format!("{:.1}%", 100.0 * share);
            let first = &rounds[0][index];
            chart.lines.push(Line::new(&label, Style::Solid, self.rates(first)));
            rows.push(vec![
                label,
                first.faults.len().to_string(),
                spread(rates, amount),
                spread(shares, percent),
            ]);
        }
        self.page.heading("Frequent failures");
        self.page.text(&format!(
            "Each failure kills and restarts a compute node. All runs keep the ledger. They take turns, and the table \
             has medians and ranges over {} rounds.",
            rounds.len()
        ));
        self.page.chart(&chart);
        self.page.grid(&Grid::new("run|failures|commits/s|of no failures", rows));
        Ok(())
    }

    fn stalling(&mut self) -> Result<()> {
        self.page.heading("Stalling on a dead process's latches");
        self.page.text(
            "The microbenchmark with only writes. A transaction that meets a dead process's latch \
             waits for recovery, so with few hot keys a slow recovery soon stalls every coordinator.",
        );
        let (at, slow) = (self.ms(1500), self.ms(2000));
        for hot_keys in [1000, 100_000] {
            let spec = Spec { scale: hot_keys, write_share: 1.0, ..Spec::new(Name::Micro) };
            let plan = Plan {
                work: Work::Workload(spec),
                coordinators: 64,
                faults: kill(Target::Compute, at),
                stall_on_dead_owner: true,
                ..self.plan(Name::Micro, 5000)
            };
            let title = format!("{} hot keys", amount(hot_keys as f64));
            let mut chart = timeline(&title);
            chart.marks.push((at.as_secs_f64(), "kill compute".into()));
            for (speed, delay) in
                [("fast".into(), Duration::ZERO), (format!("{slow:?} slower"), slow)]
            {
                let mut cluster = self.prepare(&plan, |needs| needs.replay_delay = delay)?;
                let summary = self.measure(&format!("{title}, {speed}"), &mut *cluster, &plan)?;
                chart.lines.push(Line::new(
                    &format!("recovery {speed}"),
                    Style::Solid,
                    self.rates(&summary),
                ));
            }
            self.page.chart(&chart);
        }
        Ok(())
    }

    fn monitors(&mut self, zookeeper: bool) -> Result<()> {
        let plan = Plan { mttf: Some(self.ms(500)), ..self.plan(Name::SmallBank, 5500) };
        let setups = ["one monitor", "three monitors on ZooKeeper"];
        let mut rows = Vec::new();
        for (index, label) in setups.into_iter().enumerate().take(1 + usize::from(zookeeper)) {
            let mut cluster = self.prepare(&plan, |needs| needs.lone_monitor = index == 0)?;
            let summary = self.measure(label, &mut *cluster, &plan)?;
            // Medians of the phases would not add up to that of the total.
            let mut kills =
                Vec::from_iter(summary.faults.iter().filter(|kill| kill.total_us.is_some()));
            kills.sort_by_key(|kill| kill.total_us);
            let Some(middle) = kills.get(kills.len() / 2) else { continue };
            let phases = [middle.detect_us, middle.fence_us, middle.replay_us, middle.notify_us];
            let mut row = vec![label.to_owned()];
            row.extend(phases.map(|us| time(us.unwrap_or(0) as f64)));
            row.push(over_faults(&summary, |fault| fault.total_us, time));
            rows.push(row);
        }
        self.page.heading("One monitor against ZooKeeper");
        self.page.text(
            "The phases of the median of eleven kills, and the range of their totals. The thesis reports under \
             20 ms with ZooKeeper.",
        );
        self.page.grid(&Grid::new("monitors|detect|fence|replay|notify|total", rows));
        if !zookeeper {
            self.page.text("ZooKeeper was not measured: name an ensemble with --zookeeper.");
        }
        Ok(())
    }

    fn rates(&self, summary: &Summary) -> Vec<(f64, f64)> {
        report::rates(summary, self.ms(50).as_millis() as usize)
    }
}

fn timeline(title: &str) -> Chart {
    Chart::new(title, Axis::Linear("seconds"), Axis::Linear("commits a second"))
}
