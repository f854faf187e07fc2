//! `pandora litmus --total-losses`: killing every process at once, again and again, and judging what
//! comes back from the archive's folder.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use indicatif::ProgressBar;
use pandora::{Db, Error};
use pandora_control::Time;
use pandora_dart::history::{self, Lists, Outcome, Survivors, Transaction, check_survivors};

use super::crew::Crew;
use super::worker::{CALLERS, waits_for_disk};
use super::{Args, Report, judge};
use crate::local::LocalCluster;
use crate::{interrupt, output};

/// The longest that a life goes on after its first commits.
const LONGEST_LIFE: Duration = Duration::from_millis(300);

/// Runs lives of the cluster until it has lost `count` of them.
pub fn run(
    count: u64,
    cluster: &mut LocalCluster,
    mut db: Db,
    lists: &Lists,
    crew: &mut Crew<'_>,
    args: &Args,
    report: &mut Report,
) -> Result<()> {
    interrupt::postpone();
    let mut rng = Rng::with_seed(report.seed);
    let mut known = Survivors::new();
    let bar = output::progress(ProgressBar::new(count), "{pos}/{len} total losses");
    while report.total_losses < count
        && crew.totals.violations.is_empty()
        && !interrupt::wait(Duration::ZERO)
    {
        let first_journal = crew.journals.len();
        let synced_before = live(&db, crew, args, &mut rng)?;
        cluster.kill_all();
        crew.kill_all()?;
        cluster.reboot(rng.bool())?;
        db = match db.sync() {
            Err(Error::RolledBack) => db.resume().context("cannot resume")?,
            other => bail!("after a total loss, a handle from before it gave {other:?}"),
        };

        let history = judge::load(&crew.journals[first_journal..])?;
        let found = db.transact(|tx| tx.range(lists, ..).collect::<Result<Survivors, Error>>())?;
        crew.totals.violations.extend(judge_life(&history, synced_before, &known, &found).err());
        crew.totals.violations.extend(pandora::internal::check(&db)?.problems);
        report.count(&history);
        report.lost_commits += history.iter().filter(|txn| is_lost(txn, &found)).count();
        report.total_losses += 1;
        known = found;
        bar.inc(1);
    }
    Ok(())
}

/// Lets the crew work for a while, and syncs now and then. Returns when the last sync began.
fn live(db: &Db, crew: &mut Crew<'_>, args: &Args, rng: &mut Rng) -> Result<u64> {
    let commits =
        |crew: &Crew<'_>| crew.totals.tests.values().map(|tally| tally.commits).sum::<u64>();
    let before = commits(crew);
    let mut synced_before = 0;
    let mut end = None;
    while crew.totals.violations.is_empty() && end.is_none_or(|end| Instant::now() < end) {
        crew.keep(args.compute_nodes.into())?;
        if commits(crew) > before {
            end.get_or_insert(Instant::now() + LONGEST_LIFE.mul_f32(rng.f32()));
        }
        let began = Time::real().0;
        // A busy host can get the archive evicted.
        if rng.u8(..20) == 0 && db.sync().is_ok() {
            synced_before = began;
        }
    }
    Ok(synced_before)
}

/// `known` is what the life began with, and `found` what the next has.
fn judge_life(
    history: &[Transaction],
    synced_before: u64,
    known: &Survivors,
    found: &Survivors,
) -> Result<(), String> {
    if let Some((key, list)) = known.iter().find(|&(key, list)| found.get(key) != Some(list)) {
        return Err(format!("list {key} was loaded as {list:?}, and next as {:?}", found.get(key)));
    }
    history::check(history).map_err(|anomaly| anomaly.to_string())?;
    let worker = |caller: u64| caller / u64::from(CALLERS);
    let is_synced =
        |txn: &Transaction| txn.completed < synced_before || waits_for_disk(worker(txn.process));
    check_survivors(history, found, worker, is_synced)
}

fn is_lost(txn: &Transaction, found: &Survivors) -> bool {
    let is_missing = |step: &history::Step| match step {
        history::Step::Append { key, value } => {
            found.get(key).is_none_or(|list| !list.contains(value))
        }
        history::Step::Read { .. } => false,
    };
    txn.outcome == Outcome::Committed && txn.steps.iter().any(is_missing)
}
