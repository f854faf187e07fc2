//! The handle to a cluster.

use std::fmt;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;

use pandora_txn::catalog::{self, StoredTable};
use pandora_txn::{Engine, Footprint};
use parking_lot::Mutex;

use crate::codec::check_types;
use crate::errand::Errand;
use crate::internal::RawTable;
use crate::retry::{Ending, Retries};
use crate::runtime::{self, Runtime};
use crate::shared::{Succession, on_live};
use crate::table::Handle;
use crate::watch::Watches;
use crate::{
    AsyncTx, Cost, Error, Key, Options, Result, Stats, Table, TableInfo, Tx, Usage, Value,
};

/// This process's membership of a cluster.
///
/// Clones share it, and any number of threads and tasks can use it at once. If the cluster evicts the
/// process, rightly or not, it rejoins behind the same handle. Dropping the last clone leaves the
/// cluster and ends the library's threads. In a forked child every call fails.
///
/// No call waits for longer than [`Options::timeout`] on any one thing.
#[derive(Clone)]
pub struct Db(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    engine: Arc<Engine>,
    /// `None` once it is closed, and in the simulator, which drives the engine itself.
    pub(crate) runtime: Mutex<Option<Runtime>>,
    pub(crate) is_closed: AtomicBool,
    pub(crate) watches: Watches,
    /// Set if it only stands for other handles.
    pub(crate) succession: Option<Box<Succession>>,
}

impl Db {
    /// Joins the cluster whose monitors are at `addresses`, such as `"127.0.0.1:7400"`. Separate
    /// several with commas. [`Options`] has the settings.
    pub fn connect(addresses: &str) -> Result<Db> {
        Options::new().connect(addresses)
    }

    /// Opens the database in the folder at `path`, which is created if there is none. It runs inside this
    /// process, with all its data in memory, and needs no other.
    ///
    /// A commit returns when it is on disk, unless [`Options::sync_commits`] says otherwise.
    /// [`Db::close`] puts the rest there. One handle and its clones can have a folder at a time;
    /// for several processes there is [`Db::open_shared`].
    ///
    /// While the folder cannot be written, as on a full disk, writes fail with the cause and reads go on.
    /// Writes work again as soon as the cause has gone.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("shop.pandora");
    /// let db = pandora::Db::open(&path)?;
    /// let stock = db.table::<str, u64>("stock")?;
    /// db.transact(|tx| tx.put(&stock, "apple", &10))?;
    /// db.close()?;
    ///
    /// let db = pandora::Db::open(&path)?;
    /// let stock = db.table::<str, u64>("stock")?;
    /// assert_eq!(db.transact(|tx| tx.get(&stock, "apple"))?, Some(10));
    /// # Ok(()) }
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        Options::new().open(path)
    }

    /// Starts a cluster inside this process, and joins it. Its data is gone with the last handle.
    pub fn embedded() -> Result<Db> {
        Options::new().embedded()
    }

    pub(crate) fn new(engine: Arc<Engine>, runtime: Option<Runtime>) -> Db {
        Db::of_parts(engine, runtime, None)
    }

    pub(crate) fn of_parts(
        engine: Arc<Engine>,
        runtime: Option<Runtime>,
        succession: Option<Box<Succession>>,
    ) -> Db {
        Db(Arc::new(Inner {
            engine,
            runtime: Mutex::new(runtime),
            is_closed: AtomicBool::new(false),
            watches: Watches::default(),
            succession,
        }))
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.current().0.engine
    }

    /// Runs `body` as a transaction, and commits it if it returns `Ok`.
    ///
    /// After a conflict `body` runs again, so it should have no effects but through `tx`. The
    /// transaction takes effect once. No transaction starves, but one that still meets conflicts after
    /// [`Options::timeout`] fails with the last, which for a latch says who holds it.
    ///
    /// A `body` that keeps conflicting, or meets a latch that stays held, runs next on a
    /// [snapshot](Db::snapshot) if it has neither written nor latched. If it then does, it runs again.
    ///
    /// If `body` fails or panics, nothing is written. That is passed on only if all it read was
    /// consistent; otherwise it runs again. If that cannot be told, because an error from the cluster has
    /// ended the transaction, that error is returned instead.
    ///
    /// A `transact` inside `body` is a transaction of its own, which commits at once. It fails with
    /// [`Error::Usage`] if it needs a key that this one has latched. This one fails so if, in three
    /// runs, the inner one changes what this one has read.
    pub fn transact<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Tx) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut retry = Retries::new(self);
        loop {
            let mut tx = Tx(match retry.try_begin() {
                Some(tx) => tx,
                None => self.block_on(retry.begin())?,
            });
            let outcome = retry.run(tx.0.inner.owner(), || body(&mut tx));
            let ending = retry.finish(tx.0, matches!(outcome, Ok(Ok(_))));
            if ending.map_or(Ok(true), |ending| self.await_ending(ending))? {
                return outcome.unwrap_or_else(|panic| resume_unwind(panic));
            }
        }
    }

    /// Out of line, since no body need have a copy, and on a direct port it is seldom called.
    #[inline(never)]
    fn await_ending(&self, ending: Ending<'_, '_>) -> Result<bool> {
        self.block_on(ending.wait())
    }

    /// [`Db::transact`] for async code, under any runtime.
    ///
    /// Each attempt runs a clone of `body`, which costs nothing if it borrows what it uses.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let visits = db.table_async::<str, u64>("visits").await?;
    /// let task = tokio::spawn(async move {
    ///     db.transact_async(async |tx| {
    ///         let count = tx.get_for_update(&visits, "/").await?.unwrap_or(0);
    ///         tx.put(&visits, "/", &(count + 1))
    ///     })
    ///     .await
    /// });
    /// task.await.unwrap()
    /// # }
    /// ```
    pub async fn transact_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut AsyncTx) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_metered(&mut Cost::default(), body).await
    }

    /// [`Db::transact_async`], which also adds what the transaction cost to `cost`.
    pub async fn transact_metered<T, E: From<Error>>(
        &self,
        cost: &mut Cost,
        body: impl AsyncFnOnce(&mut AsyncTx) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let mut retry = Retries::new(self);
        loop {
            let mut tx = match retry.try_begin() {
                Some(tx) => tx,
                None => retry.begin().await?,
            };
            let owner = tx.inner.owner();
            let outcome = retry.run_future(owner, pin!(body.clone()(&mut tx))).await;
            let has_ended = match retry.finish(tx, matches!(outcome, Ok(Ok(_)))) {
                Some(ending) => ending.wait().await,
                None => Ok(true),
            };
            if !matches!(has_ended, Ok(false)) {
                *cost += retry.cost();
                has_ended?;
                return outcome.unwrap_or_else(|panic| resume_unwind(panic));
            }
        }
    }

    /// Under [`Options::sync_commits`], waits until what a call has written or read is on disk. It is
    /// boxed, so that it costs other programs nothing.
    pub(crate) fn await_disk(
        &self,
        footprint: Footprint,
    ) -> Pin<Box<dyn Future<Output = Result<()>> + Send + '_>> {
        assert!(!self.goes_on(), "a call syncs in the cluster in which it has run");
        let engine = self.engine();
        Box::pin(async move {
            if engine.syncs_commits() { engine.sync_transaction(footprint).await } else { Ok(()) }
        })
    }

    /// Waits until every commit that was acknowledged before the call, to any process, is on the disk of
    /// every archive. It fails with [`Error::Unavailable`] if no archive is current. It outlasts the
    /// time-out only for a disk that is slow, but gets further.
    pub fn sync(&self) -> Result<()> {
        self.block_on(self.sync_async())
    }

    /// [`Db::sync`] for async code.
    pub async fn sync_async(&self) -> Result<()> {
        self.engine().lane()?;
        let is_unchanging = self.0.runtime.lock().as_ref().is_some_and(Runtime::is_unchanging);
        if is_unchanging { Ok(()) } else { on_live!(self, |db| db.engine().sync().await) }
    }

    /// After [`Error::RolledBack`], joins the cluster that has taken the old one's place, and returns a
    /// new handle. This one and its clones stay dead, so that every part of the program hears of the loss.
    /// If there has been no rollback, or the handle [goes on by itself](Db::open_shared), it returns a clone.
    pub fn resume(&self) -> Result<Db> {
        self.engine().lane()?;
        let origin = self.0.runtime.lock().as_ref().map(|runtime| runtime.origin.clone());
        let Some((options, monitors)) = origin.filter(|_| self.engine().is_rolled_back()) else {
            return Ok(self.clone());
        };
        loop {
            let db = options.revisit().unwrap_or_else(|| options.join(&monitors, None))?;
            match db.block_on(catalog::inherit(db.engine())) {
                Err(Error::RolledBack) if options.visit.is_some() => {}
                inherited => return inherited.map(|()| db),
            }
        }
    }

    /// [`Db::resume`] for async code.
    pub async fn resume_async(&self) -> Result<Db> {
        self.engine().lane()?;
        let db = self.clone();
        Errand::start(move || db.resume()).outcome().await
    }

    /// Begins a transaction that the caller commits, and retries after a conflict if it wants to.
    /// Unlike one run by [`Db::transact`], it can lose every time.
    pub fn begin(&self) -> Result<Tx> {
        self.block_on(self.begin_async()).map(Tx)
    }

    /// [`Db::begin`] for async code.
    pub async fn begin_async(&self) -> Result<AsyncTx> {
        on_live!(self, |db| {
            let inner = pandora_txn::Tx::begin(db.engine()).await?;
            Ok(AsyncTx { db: Some(db.clone()), ..AsyncTx::new(inner) })
        })
    }

    /// Runs `futures` on this thread until all have finished, and returns their results in order.
    ///
    /// Whenever all of them wait, their verbs go out together, in one doorbell or system call for each
    /// memory node. Other runtimes do that too, but wait for answers through a background thread. On
    /// shared memory nothing waits, so the futures take turns of a few dozen transactions.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let squares = db.table::<u64, u64>("squares")?;
    /// let squares = &squares;
    /// let puts = (0..100).map(|n| db.transact_async(async move |tx| tx.put(squares, &n, &(n * n))));
    /// db.run_all(puts).into_iter().collect()
    /// # }
    /// ```
    pub fn run_all<F: Future>(&self, futures: impl IntoIterator<Item = F>) -> Vec<F::Output> {
        runtime::run_all(self.engine(), futures)
    }

    /// [`Db::run_all`] for one future.
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        runtime::block_on(self.engine().any_lane(), future)
    }

    /// The table called `name`, which is created if there is none. If it exists with other types,
    /// the error is [`Error::WrongType`].
    pub fn table<K: Key + ?Sized, V: Value + ?Sized>(&self, name: &str) -> Result<Table<K, V>> {
        self.block_on(self.table_async(name))
    }

    /// [`Db::table`] for async code.
    pub async fn table_async<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Table<K, V>> {
        self.create(name, K::type_name(), V::type_name()).await
    }

    /// The table called `name`, which must have these types, and is created if there is none.
    pub(crate) async fn create<K: ?Sized, V: ?Sized>(
        &self,
        name: &str,
        key_type: String,
        value_type: String,
    ) -> Result<Table<K, V>> {
        let wanted = catalog::describe(name, key_type, value_type);
        on_live!(self, |db| {
            let created = async {
                let (table, has_written) = catalog::create(db.engine(), &wanted).await?;
                db.await_disk(Footprint { has_written, ..Footprint::ANY_READ })
                    .await
                    .map(|()| table)
            };
            let table = match created.await {
                // To create it again does no harm.
                Err(Error::UnknownOutcome(_)) if self.goes_on() && db.engine().is_rolled_back() => {
                    Err(Error::RolledBack)
                }
                created => created,
            }?;
            check_types(&table.info, &wanted)?;
            db.handle(table).await
        })
    }

    /// The table called `name`, or [`Error::NoTable`].
    pub fn open_table<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Table<K, V>> {
        self.block_on(self.open_table_async(name))
    }

    /// [`Db::open_table`] for async code.
    pub async fn open_table_async<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Table<K, V>> {
        let (info, table) = self.open_any(name).await?;
        check_types(&info, &catalog::describe(name, K::type_name(), V::type_name()))?;
        Ok(table.cast(false))
    }

    /// The table called `name`, whatever its types, with keys and values as they are stored. What is
    /// written through it is not checked.
    pub fn open_raw_table(&self, name: &str) -> Result<Table<[u8], [u8]>> {
        self.block_on(self.open_any(name)).map(|(_, table)| table)
    }

    pub(crate) async fn open_any(&self, name: &str) -> Result<(TableInfo, RawTable)> {
        on_live!(self, |db| {
            let table = db.find_table(name).await?;
            Ok((table.info.clone(), db.handle(table).await?))
        })
    }

    pub(crate) async fn find_table(&self, name: &str) -> Result<StoredTable> {
        let found = catalog::open(self.engine(), name).await;
        if let Ok(_) | Err(Error::NoTable(_)) = found {
            self.await_disk(Footprint::ANY_READ).await?;
        }
        found
    }

    pub(crate) async fn handle<K: ?Sized, V: ?Sized>(
        &self,
        table: StoredTable,
    ) -> Result<Table<K, V>> {
        let cluster = self.engine().cluster().await?;
        self.engine().note_opened(table.id, &table.info);
        Ok(Table::new(
            Handle { cluster, table: table.id, birth: table.birth, expires: false },
            &table.info.name,
        ))
    }

    /// All tables, in the order of their names.
    pub fn tables(&self) -> Result<Vec<TableInfo>> {
        self.block_on(self.tables_async())
    }

    /// [`Db::tables`] for async code.
    pub async fn tables_async(&self) -> Result<Vec<TableInfo>> {
        on_live!(self, |db| {
            let tables = catalog::list(db.engine()).await?;
            db.await_disk(Footprint::ANY_READ).await?;
            Ok(tables.into_iter().map(|table| table.info).collect())
        })
    }

    /// Drops a table and frees its memory, or fails with [`Error::NoTable`].
    ///
    /// This needs a monitor. It pauses every transaction in the cluster for a moment, and makes those
    /// conflict that have used the table.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.block_on(self.drop_table_async(name))
    }

    /// [`Db::drop_table`] for async code.
    pub async fn drop_table_async(&self, name: &str) -> Result<()> {
        let db = self.live().await?;
        catalog::drop(db.engine(), name).await?;
        db.await_disk(Footprint::ANY_WRITE).await
    }

    /// How full the cluster is.
    pub fn usage(&self) -> Result<Usage> {
        self.block_on(self.usage_async())
    }

    /// [`Db::usage`] for async code.
    pub async fn usage_async(&self) -> Result<Usage> {
        on_live!(self, |db| pandora_txn::usage(db.engine()).await)
    }

    /// What this process has done since it connected.
    pub fn stats(&self) -> Stats {
        self.engine().stats()
    }
}

/// Runs a future to its end, or to a panic.
#[inline]
pub(crate) fn catch_unwind_async<F: Future>(
    mut future: Pin<&mut F>,
) -> impl Future<Output = std::thread::Result<F::Output>> {
    poll_fn(move |cx| match catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx))) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db").finish_non_exhaustive()
    }
}
