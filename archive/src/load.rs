//! Loading an empty cluster from a folder, in ordinary transactions.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::ProcessId;
use pandora_txn::catalog::{self, StoredTable};
use pandora_txn::{Engine, Error as ClusterError, TableId};

use crate::archive::{Setback, Term};
use crate::folder::{Contents, Cut, Rows, Table};
use crate::workers::Pending;
use crate::{Error, Phase, Signals, Workers};

/// The most that one transaction loads.
const BATCH_ROWS: usize = 2048;
const BATCH_BYTES: usize = 256 << 10;
/// Each task loads so many batches that are neighbours, so that tasks seldom meet in the index.
const STRETCH_BATCHES: usize = 16;
/// Memory nodes that were started together may still be joining, so a full cluster gets a few more tries.
const TRIES_WHEN_FULL: u32 = 10;
const REST_WHEN_FULL: Duration = Duration::from_millis(200);

/// Loads the tables of `contents` that have names into the cluster of `engine`, which has never had a
/// table, in so many `tasks` at once. It changes no file and needs no archive. `signals` are told how
/// far it has come, and can stop it.
pub async fn load(
    contents: &Contents,
    engine: &Arc<Engine>,
    workers: &dyn Workers,
    signals: &Arc<Signals>,
    tasks: usize,
) -> Result<(), Error> {
    let (process, _) = engine.membership().await.map_err(Error::Cluster)?;
    let writer = Writer { engine: engine.clone(), process, signals: signals.clone() };
    Loader::run(contents, writer, workers, tasks).await
}

/// Loads the archive's own folder. Returns a cut that drops the tables with no name, which a restore
/// was filling.
pub(crate) async fn load_for(term: Term<'_>) -> Result<Cut, Setback> {
    let Term { archive, engine, process } = term;
    archive.signals.set_phase(Phase::Loading(0, 1));
    let contents = archive.with_folder(|folder| folder.contents()).await?;
    let contents = contents.expect("only a folder with a base is offered");
    let writer = Writer { engine: engine.clone(), process, signals: archive.signals.clone() };
    match Loader::run(&contents, writer, &*archive.workers, archive.settings.loaders).await {
        Err(Error::Cluster(error)) => return Err(error.into()),
        outcome => outcome?,
    }

    let mut left_out = Cut::new();
    for table in contents.tables().iter().filter(|table| !table.is_named) {
        left_out.drop_table(table.id);
    }
    Ok(left_out)
}

/// Reads the folder, and hands its rows to tasks.
struct Loader<'a> {
    contents: &'a Contents,
    writer: Writer,
    workers: &'a dyn Workers,
    max_tasks: usize,
    /// Those that are under way, oldest first.
    tasks: VecDeque<Pending<Result<(), Error>>>,
}

impl Loader<'_> {
    async fn run(
        contents: &Contents,
        writer: Writer,
        workers: &dyn Workers,
        max_tasks: usize,
    ) -> Result<(), Error> {
        let mut loader = Loader { contents, writer, workers, max_tasks, tasks: VecDeque::new() };
        let mut outcome = loader.load_tables().await;
        // No task may outlive the load, even after a failure.
        for task in loader.tasks {
            outcome = outcome.and(task.take().await);
        }
        if let Err(Error::Cluster(ClusterError::Full)) = outcome {
            let percent = (100 * contents.done_bytes() / contents.total_bytes().max(1)).min(99);
            return Err(Error::TooSmall { dir: contents.dir().to_owned(), percent });
        }
        outcome
    }

    async fn load_tables(&mut self) -> Result<(), Error> {
        let highest_id = self.contents.highest_table_id();
        if highest_id > 0 {
            self.writer.persist(|| catalog::reserve_ids(&self.writer.engine, highest_id)).await?;
        }
        for table in self.contents.tables_by_name().into_iter().filter(|table| table.is_named) {
            self.load_table(table).await?;
        }
        Ok(())
    }

    async fn load_table(&mut self, table: &Table) -> Result<(), Error> {
        let Writer { engine, signals, .. } = &self.writer;
        let id = TableId(table.id);
        let info = catalog::describe(&table.name, table.key_type.clone(), table.value_type.clone());
        let stored = StoredTable { id, birth: table.birth, info, is_named: true };
        self.writer.persist(|| catalog::reinstate(engine, &stored)).await?;

        let mut rows = self.contents.rows(table.id);
        loop {
            let batches = std::iter::from_fn(|| Batch::read(&mut rows).transpose());
            let stretch = batches.take(STRETCH_BATCHES).collect::<Result<Vec<_>, _>>()?;
            if stretch.is_empty() {
                return Ok(());
            }
            if self.tasks.len() == self.max_tasks {
                self.tasks.pop_front().expect("there is a loader").take().await?;
            }
            let task = self.writer.clone().insert_all(id, stretch);
            self.tasks.push_back(Pending::spawn(self.workers, engine, task));
            let progress = Phase::Loading(self.contents.done_bytes(), self.contents.total_bytes());
            signals.set_phase(progress);
        }
    }
}

/// Writes to the cluster under one process id, on any thread.
#[derive(Clone)]
struct Writer {
    engine: Arc<Engine>,
    process: ProcessId,
    signals: Arc<Signals>,
}

impl Writer {
    async fn insert_all(self, table: TableId, batches: Vec<Batch>) -> Result<(), Error> {
        for batch in batches {
            self.insert(table, &batch).await?;
        }
        Ok(())
    }

    /// Inserts a batch, in smaller and smaller parts while they are too much for the log.
    async fn insert(&self, table: TableId, batch: &Batch) -> Result<(), Error> {
        let all = batch.rows();
        let mut rows = &all[..];
        let mut at_once = rows.len();
        while !rows.is_empty() {
            let (part, rest) = rows.split_at(at_once.min(rows.len()));
            match self.persist(|| catalog::fill(&self.engine, table, part)).await {
                Ok(()) => rows = rest,
                Err(Error::Cluster(ClusterError::TooLarge { .. })) if at_once > 1 => at_once /= 2,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Runs one step of the load.
    async fn persist<F>(&self, step: impl Fn() -> F) -> Result<(), Error>
    where
        F: Future<Output = pandora_txn::Result<()>>,
    {
        let tries = async {
            for _ in 0..TRIES_WHEN_FULL {
                // After an eviction the cluster is replaced, with all that this has written to it.
                if self.signals.is_stopping() || self.engine.membership().await?.0 != self.process {
                    return Err(ClusterError::Unavailable("its load was cut short".into()));
                }
                match step().await {
                    Err(ClusterError::Full) => self.engine.sleep(REST_WHEN_FULL).await?,
                    result => return result,
                }
            }
            Err(ClusterError::Full)
        };
        tries.await.map_err(Error::Cluster)
    }
}

/// Some rows of one table.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Where each key and value is.
    rows: Vec<(Range<usize>, Range<usize>)>,
}

impl Batch {
    /// Takes the next rows, if there are any.
    fn read(rows: &mut Rows<'_>) -> Result<Option<Batch>, Error> {
        let mut batch = Batch::default();
        while batch.rows.len() < BATCH_ROWS
            && batch.bytes.len() < BATCH_BYTES
            && let Some((key, value)) = rows.next_row()?
        {
            let row = (batch.add(key), batch.add(value));
            batch.rows.push(row);
        }
        Ok((!batch.rows.is_empty()).then_some(batch))
    }

    fn add(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len()
    }

    fn rows(&self) -> Vec<(&[u8], &[u8])> {
        let bytes = |range: &Range<usize>| &self.bytes[range.clone()];
        self.rows.iter().map(|(key, value)| (bytes(key), bytes(value))).collect()
    }
}
