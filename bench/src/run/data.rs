//! Loads a workload's tables into a real cluster, and verifies them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pandora::{Db, ErrorKind, Options};

use super::{Cluster, Progress, say};
use crate::error::ensure;
use crate::report::size;
use crate::{Acknowledged, ClientId, Error, Name, Result, Spec, Summary};

const MAX_LOADERS: u64 = 8;
/// The table, and its one key, that says what a workload was loaded with.
const MARK: &str = "mark";
const SPEC_KEY: &str = "spec";

/// A handle on a cluster's benchmark tables, whose names all begin with `bench.`.
pub struct Data {
    db: Db,
    nodes: u64,
    replicas: u64,
    is_archived: bool,
}

/// The memory that each of `nodes` needs to hold `replicas` copies of `data_bytes`. Logs take up
/// to a quarter of a node, and slabs are never quite full.
pub fn memory_needed(data_bytes: u64, nodes: u64, replicas: u64) -> u64 {
    const STEP: u64 = 64 << 20;
    (data_bytes / nodes.max(replicas) * replicas * 3 / 2).next_multiple_of(STEP) + STEP
}

impl Data {
    /// Joins the cluster.
    pub fn connect(cluster: &dyn Cluster) -> Result<Data> {
        let (db, view) = (cluster.connect(Options::new())?, cluster.status()?.view);
        let is_archived = !view.durability.attached.is_empty();
        Ok(Data {
            db,
            nodes: view.live_nodes().count() as u64,
            replicas: view.replicas.into(),
            is_archived,
        })
    }

    /// Drops the workload's tables, loads them afresh, and returns how long the loading took.
    pub fn load(&self, spec: &Spec) -> Result<Duration> {
        spec.validate()?;
        // The mark goes first and comes last, so that half a load is never taken for a whole one.
        let mark = self.db.table::<str, Spec>(&spec.table(MARK))?;
        self.db.transact(|tx| tx.delete(&mark, SPEC_KEY))?;
        for table in self.db.tables()? {
            if table.name.starts_with(&spec.table("")) && table.name != mark.name() {
                self.db.drop_table(&table.name)?;
            }
        }
        let began = Instant::now();
        self.fill(spec)?;
        self.db.transact(|tx| tx.put(&mark, SPEC_KEY, spec))?;
        let took = began.elapsed();
        say(format_args!("loaded {} in {took:.1?}", spec.name.as_str()));
        if self.is_archived {
            self.db.sync()?;
        }
        Ok(took)
    }

    /// What the workload's tables were loaded with.
    pub fn loaded(&self, name: Name) -> Result<Spec> {
        let spec = match self.db.open_table::<str, Spec>(&Spec::new(name).table(MARK)) {
            Err(error) if error.kind() == ErrorKind::NoTable => None,
            mark => mark.and_then(|mark| self.db.transact(|tx| tx.get(&mark, SPEC_KEY)))?,
        };
        let name = name.as_str();
        spec.ok_or_else(|| Error::Failed(format!("{name} is not loaded; use --phase load first")))
    }

    fn fill(&self, spec: &Spec) -> Result<()> {
        let (usage, needed) = (self.db.usage()?, (spec.name.definition().loaded_bytes)(spec));
        let Data { nodes, replicas, .. } = *self;
        let advice = format!(
            "{} at scale {} needs about {} for each of {replicas} replicas; give each of the \
             {nodes} memory nodes --memory {}, or lower --scale",
            spec.name.as_str(),
            spec.scale,
            size(needed),
            size(memory_needed(needed + usage.used_bytes, nodes, replicas)),
        );
        let free = usage.capacity_bytes.saturating_sub(usage.used_bytes);
        ensure!(needed <= free, Failed, "the cluster has room for {}, but {advice}", size(free));

        let bench = self.db.block_on(spec.open(&self.db))?;
        let parts = bench.parts();
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
        // Rows go in bulk only if they come in order, and only if no archive is to see them.
        let loaders = if self.is_archived { cores.min(MAX_LOADERS) } else { 1 };
        let progress = Progress::bar("loading", parts);
        let failed = AtomicBool::new(false);
        // Each loader has a stretch of its own, so that they seldom meet in a leaf.
        let load = |loader: u64| {
            let stretch = parts * loader / loaders..parts * (loader + 1) / loaders;
            let mut parts =
                stretch.take_while(|_| !failed.load(Relaxed)).inspect(|_| progress.advance());
            self.db.block_on(bench.load(&mut parts)).inspect_err(|_| failed.store(true, Relaxed))
        };
        let loaded = std::thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..loaders).map(|loader| scope.spawn(move || load(loader))));
            threads.into_iter().try_for_each(|thread| thread.join().expect("a loader panicked"))
        });
        let full = matches!(loaded, Err(Error::Db(pandora::Error::Full)));
        ensure!(!full, Failed, "loading has filled the cluster: {advice}");
        loaded
    }

    /// Checks tables that nobody is writing.
    pub fn verify(&self, spec: &Spec) -> Result<()> {
        self.check(spec, &[], None)
    }

    /// Checks the tables and a run's success rates, and notes the verdict in its summary.
    pub fn judge(
        &self,
        spec: &Spec,
        clients: &[(ClientId, Acknowledged)],
        summary: &mut Summary,
    ) -> Result<()> {
        let verdict = self.check(spec, clients, Some(summary));
        summary.violation = match verdict {
            Ok(()) => None,
            Err(Error::Violation(violation)) => Some(violation),
            Err(error) => return Err(error),
        };
        summary.verified = Some(summary.violation.is_none());
        Ok(())
    }

    fn check(
        &self,
        spec: &Spec,
        clients: &[(ClientId, Acknowledged)],
        summary: Option<&Summary>,
    ) -> Result<()> {
        let _progress = Progress::spinner("verifying");
        let bench = self.db.block_on(spec.open(&self.db))?;
        self.db.block_on(bench.verify(clients))?;
        let counts = summary.iter().flat_map(|summary| &summary.types).map(|t| &t.figures.counts);
        (0..spec.name.definition().kinds.len()).zip(counts).try_for_each(|(kind, counts)| {
            bench.check_misses(kind, counts.committed, counts.misses)
        })
    }
}
