//! A workload whatever its type, so that the runner and the simulator need no list of them.

use std::pin::Pin;

use pandora::Db;

use super::{Acknowledged, Bench, ClientId, Kind, Spec, Workload};
use crate::Result;
use crate::run::{Job, Sheet, coordinate};

type Boxed<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

/// What a [`Workload`] says of itself, and the way to open it.
pub struct Definition {
    pub(crate) name: &'static str,
    /// One line for `--help`.
    pub about: &'static str,
    pub(crate) scale: u64,
    pub(crate) simulated_scale: u64,
    pub(crate) grows: bool,
    pub(crate) kinds: &'static [Kind],
    pub(crate) loaded_bytes: fn(&Spec) -> u64,
    open: for<'a> fn(&'a Db, &'a Spec) -> Boxed<'a, Box<dyn AnyBench>>,
}

impl Definition {
    /// That of `W`.
    pub const fn of<W: Workload>() -> Definition {
        assert!(!W::KINDS.is_empty(), "a workload has a kind of transaction");
        assert!(W::EFFECTS.len() <= 3, "a workload has three effects at most");
        Definition {
            name: W::NAME,
            about: W::ABOUT,
            scale: W::SCALE,
            simulated_scale: W::SIMULATED_SCALE,
            grows: W::GROWS,
            kinds: W::KINDS,
            loaded_bytes: W::loaded_bytes,
            open: |db, spec| {
                Box::pin(async {
                    Ok(Box::new(Bench::<W>::open(db, spec).await?) as Box<dyn AnyBench>)
                })
            },
        }
    }
}

impl Spec {
    /// [`Bench::open`] for the workload that it names.
    pub(crate) async fn open(&self, db: &Db) -> Result<Box<dyn AnyBench>> {
        (self.name.definition().open)(db, self).await
    }
}

/// The calls of a [`Bench`]. None is made for each transaction of a measured run.
pub(crate) trait AnyBench: Sync {
    fn parts(&self) -> u64;
    fn load<'a>(&'a self, parts: &'a mut dyn Iterator<Item = u64>) -> Boxed<'a, ()>;
    fn coordinate(&self, job: &Job, thread: u32, sheet: Sheet<'_>) -> Result<()>;
    fn visit<'a>(
        &'a self,
        id: ClientId,
        seed: u64,
        steps: u32,
        note: &'a dyn Fn(Acknowledged),
    ) -> Boxed<'a, ()>;
    fn verify<'a>(&'a self, clients: &'a [(ClientId, Acknowledged)]) -> Boxed<'a, ()>;
    fn check_misses(&self, kind: usize, committed: u64, misses: u64) -> Result<()>;
}

impl<W: Workload> AnyBench for Bench<W> {
    fn parts(&self) -> u64 {
        self.workload.parts()
    }

    fn load<'a>(&'a self, parts: &'a mut dyn Iterator<Item = u64>) -> Boxed<'a, ()> {
        Box::pin(Bench::load(self, parts))
    }

    fn coordinate(&self, job: &Job, thread: u32, sheet: Sheet<'_>) -> Result<()> {
        coordinate(&self.db, self, job, thread, sheet)
    }

    fn visit<'a>(
        &'a self,
        id: ClientId,
        seed: u64,
        steps: u32,
        note: &'a dyn Fn(Acknowledged),
    ) -> Boxed<'a, ()> {
        Box::pin(async move {
            let mut client = self.client(id, seed, true);
            for _ in 0..steps {
                let known = client.acknowledged();
                note(Acknowledged { doubtful: known.doubtful + 1, ..known });
                let done = client.step().await;
                note(client.acknowledged());
                done?;
            }
            Ok(())
        })
    }

    fn verify<'a>(&'a self, clients: &'a [(ClientId, Acknowledged)]) -> Boxed<'a, ()> {
        Box::pin(Bench::verify(self, clients))
    }

    fn check_misses(&self, kind: usize, committed: u64, misses: u64) -> Result<()> {
        self.workload.check_misses(kind, committed, misses)
    }
}

/// Any workload's tables, as the simulator uses them.
pub struct Simulated(Box<dyn AnyBench>);

impl Simulated {
    /// Opens them, and creates those that are missing.
    pub async fn open(db: &Db, spec: &Spec) -> Result<Simulated> {
        spec.open(db).await.map(Simulated)
    }

    /// Loads all their parts.
    pub async fn load(&self) -> Result<()> {
        self.0.load(&mut (0..self.0.parts())).await
    }

    /// Runs so many `steps` as a mortal client. `note` hears what to verify if it dies before the next.
    pub async fn visit(
        &self,
        id: ClientId,
        seed: u64,
        steps: u32,
        note: &dyn Fn(Acknowledged),
    ) -> Result<()> {
        self.0.visit(id, seed, steps, note).await
    }

    /// See [`Bench::verify`].
    pub async fn verify(&self, clients: &[(ClientId, Acknowledged)]) -> Result<()> {
        self.0.verify(clients).await
    }
}
