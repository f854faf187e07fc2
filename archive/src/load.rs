//! Loading an empty cluster from a folder.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::ProcessId;
use pandora_txn::catalog::{self, Packing, StoredTable, Tally};
use pandora_txn::{Engine, Error as ClusterError, Rows, TableId};

use crate::archive::{Setback, Term};
use crate::folder::{self, Contents, Cut, Table};
use crate::workers::Pending;
use crate::{Error, Phase, Signals, Workers};

/// Memory nodes that were started together may still be joining, so a full cluster gets a few more tries.
const TRIES_WHEN_FULL: u32 = 10;
const REST_WHEN_FULL: Duration = Duration::from_millis(200);

/// Loads the tables of `contents` that have names into the cluster of `engine`, which has never had a
/// table. It changes no file and needs no archive. `signals` are told how
/// far it has come, and can stop it.
pub async fn load(
    contents: &Contents,
    engine: &Arc<Engine>,
    workers: &dyn Workers,
    signals: &Arc<Signals>,
) -> Result<(), Error> {
    let (process, _) = engine.membership().await.map_err(Error::Cluster)?;
    let writer = Writer { engine: engine.clone(), process, signals: signals.clone() };
    Loader::run(contents, writer, workers).await
}

/// Loads the archive's own folder. Returns a cut that drops the tables with no name, which a restore
/// was filling.
pub(crate) async fn load_for(term: Term<'_>) -> Result<Cut, Setback> {
    let Term { archive, engine, process } = term;
    archive.signals.set_phase(Phase::Loading(0, 1));
    let contents = archive.with_folder(|folder| folder.contents()).await?;
    let contents = contents.expect("only a folder with a base is offered");
    let writer = Writer { engine: engine.clone(), process, signals: archive.signals.clone() };
    match Loader::run(&contents, writer, &*archive.workers).await {
        Err(Error::Cluster(error)) => return Err(error.into()),
        outcome => outcome?,
    }

    let mut left_out = Cut::new();
    for table in contents.tables().iter().filter(|table| !table.is_named) {
        left_out.drop_table(table.id);
    }
    Ok(left_out)
}

/// Reads the folder, and has its rows written.
struct Loader<'a> {
    contents: &'a Contents,
    /// Those that have names, in the order of those.
    tables: Vec<&'a Table>,
    writer: Writer,
}

impl Loader<'_> {
    async fn run(contents: &Contents, writer: Writer, workers: &dyn Workers) -> Result<(), Error> {
        let mut tables = contents.tables_by_name();
        tables.retain(|table| table.is_named);
        let loader = Loader { contents, tables, writer };
        let mut outcome = loader.create_tables().await;
        let has_tables = outcome.is_ok();
        if has_tables {
            outcome = loader.fill_quickly(workers).await;
        }
        let percent = (100 * contents.done_bytes() / contents.total_bytes().max(1)).min(99);
        if has_tables && is_full(&outcome) {
            outcome = loader.fill_tightly().await;
        }
        if is_full(&outcome) {
            return Err(Error::TooSmall { dir: contents.dir().to_owned(), percent });
        }
        outcome
    }

    async fn create_tables(&self) -> Result<(), Error> {
        let Writer { engine, .. } = &self.writer;
        let highest_id = self.contents.highest_table_id();
        if highest_id > 0 {
            self.writer.persist(|| catalog::reserve_ids(engine, highest_id)).await?;
        }
        let stored = |table: &&Table| StoredTable {
            id: TableId(table.id),
            birth: table.birth,
            info: catalog::describe(&table.name, table.key_type.clone(), table.value_type.clone()),
            is_named: true,
        };
        let mut tables = Vec::from_iter(self.tables.iter().map(stored));
        for table in &tables {
            self.writer.persist(|| catalog::reinstate_name(engine, table)).await?;
        }
        tables.sort_by_key(|table| table.id);
        for table in &tables {
            self.writer.persist(|| catalog::reinstate(engine, table)).await?;
        }
        Ok(())
    }

    /// Puts the rows as any program would, in bulk. One task writes while this one reads on.
    async fn fill_quickly(&self, workers: &dyn Workers) -> Result<(), Error> {
        let mut task = None::<Pending<_>>;
        let hand_out = async {
            for table in &self.tables {
                let mut stored = self.contents.rows(table.id);
                while let Some(rows) = read_some(&mut stored)? {
                    if let Some(task) = task.take() {
                        task.take().await?;
                    }
                    let fill = self.writer.clone().fill(TableId(table.id), rows);
                    task = Some(Pending::spawn(workers, &self.writer.engine, fill));
                    self.show_progress();
                }
            }
            Ok(())
        };
        let outcome = hand_out.await;
        // No task may outlive the load, even after a failure.
        match task {
            Some(task) => outcome.and(task.take().await),
            None => outcome,
        }
    }

    /// Starts again, and leaves no room unused, as the database may have left none while it ran.
    async fn fill_tightly(&self) -> Result<(), Error> {
        let Writer { engine, .. } = &self.writer;
        let tally = self.tally().await?;
        self.writer.persist(|| tally.check_capacity(engine)).await?;
        for table in &self.tables {
            while self.writer.persist(|| catalog::unfill(engine, TableId(table.id))).await? {}
        }
        let mut packing = self.writer.persist(|| tally.packing(engine)).await?;
        self.contents.reset_progress();
        for table in &self.tables {
            let mut stored = self.contents.rows(table.id);
            while let Some(rows) = read_some(&mut stored)? {
                self.writer.pack(TableId(table.id), &rows, &mut packing).await?;
                self.show_progress();
            }
        }
        Ok(())
    }

    async fn tally(&self) -> Result<Tally, Error> {
        let mut tally = self.writer.persist(|| Tally::new(&self.writer.engine)).await?;
        for table in &self.tables {
            let mut stored = self.contents.rows(table.id);
            while let Some(rows) = read_some(&mut stored)? {
                rows.at(0..rows.len()).for_each(|row| tally.add(row));
                self.writer.check_goes_on().await.map_err(Error::Cluster)?;
            }
            tally.end_table();
        }
        Ok(tally)
    }

    fn show_progress(&self) {
        let progress = Phase::Loading(self.contents.done_bytes(), self.contents.total_bytes());
        self.writer.signals.set_phase(progress);
    }
}

/// Takes the next rows, if there are any.
fn read_some(stored: &mut folder::Rows<'_>) -> Result<Option<Rows>, Error> {
    let mut rows = Rows::default();
    while !rows.is_full()
        && let Some((key, value)) = stored.next_row()?
    {
        rows.push_bytes(key, value).map_err(Error::Cluster)?;
    }
    Ok((!rows.is_empty()).then_some(rows))
}

fn is_full<T>(outcome: &Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Cluster(ClusterError::Full)))
}

/// Writes to the cluster under one process id, on any thread.
#[derive(Clone)]
struct Writer {
    engine: Arc<Engine>,
    process: ProcessId,
    signals: Arc<Signals>,
}

impl Writer {
    async fn fill(self, table: TableId, rows: Rows) -> Result<(), Error> {
        self.step(catalog::fill(&self.engine, table, rows)).await
    }

    async fn pack(&self, table: TableId, rows: &Rows, packing: &mut Packing) -> Result<(), Error> {
        let mut left = 0..rows.len();
        while !left.is_empty() {
            let put = || packing.put_part(&self.engine, table, (rows, left.clone()));
            let part = self.persist(put).await?;
            left.start = part.end;
            packing.note_put(rows, part);
        }
        Ok(())
    }

    /// Runs one step of the load, and again a few times if the cluster is full.
    async fn persist<T, F>(&self, step: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = pandora_txn::Result<T>>,
    {
        for _ in 1..TRIES_WHEN_FULL {
            let outcome = self.step(step()).await;
            if !is_full(&outcome) {
                return outcome;
            }
            self.engine.sleep(REST_WHEN_FULL).await.map_err(Error::Cluster)?;
        }
        self.step(step()).await
    }

    async fn step<T>(
        &self,
        step: impl Future<Output = pandora_txn::Result<T>>,
    ) -> Result<T, Error> {
        self.check_goes_on().await.map_err(Error::Cluster)?;
        step.await.map_err(Error::Cluster)
    }

    /// After an eviction the cluster is replaced, with all that this has written to it.
    async fn check_goes_on(&self) -> pandora_txn::Result<()> {
        if self.signals.is_stopping() || self.engine.membership().await?.0 != self.process {
            return Err(ClusterError::Unavailable("its load was cut short".into()));
        }
        Ok(())
    }
}
