//! One process's membership, which a forked child makes anew at its first call.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use pandora::dynamic::{AnyTable, Errand, adopt_tables, is_dead, is_forked};
use pandora::{AsyncTx, Db, Error, Options};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::body::{Body, Relay, transact_function};
use crate::call::{Call, wait_alone};
use crate::convert::{none, object, seconds};
use crate::error::{Result, usage};
use crate::foreign::foreign;
use crate::reading::View;
use crate::store::{Handle, Store, schema_of};
use crate::transaction::Loan;

/// What a `Database` runs on.
#[pyclass(frozen, module = "pandora_db._native")]
pub(crate) struct Connection {
    origin: Origin,
    first: Generation,
    is_closed: AtomicBool,
    /// The latest try at joining after a fork, and the pid of the child that made it. All its calls share that.
    /// The lock is only taken under the GIL, so no fork finds it held.
    rejoining: Mutex<Option<Rejoining>>,
}

type Rejoining = (u32, Errand<pandora::Result<Db>>);

#[derive(Clone)]
struct Origin {
    options: Options,
    place: Place,
}

#[derive(Clone)]
enum Place {
    Folder(PathBuf),
    Cluster(String),
    Embedded,
}

/// The handle of one process, and that of its child if this is the child. Reading them takes no lock.
struct Generation {
    db: Db,
    child: OnceLock<Box<Generation>>,
}

/// The keywords of `open`, `connect` and `embedded`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Settings {
    path: Option<PathBuf>,
    addresses: Option<String>,
    command: Option<PathBuf>,
    timeout: Option<f64>,
    cache_bytes: Option<usize>,
    embedded_bytes: Option<u64>,
    secret: Option<Vec<u8>>,
    sync_commits: Option<bool>,
    read_only: bool,
    stall_on_dead_owner: bool,
}

/// Joins as `settings` say.
#[pyfunction]
pub(crate) fn connect(settings: Settings) -> Result<Call> {
    fn with<T>(options: Options, value: Option<T>, set: fn(Options, T) -> Options) -> Options {
        value.into_iter().fold(options, set)
    }
    let timeout = settings.timeout.map(|timeout| seconds("timeout", timeout)).transpose()?;
    let options = Options::new()
        .read_only(settings.read_only)
        .stall_on_dead_owner(settings.stall_on_dead_owner);
    let options = with(options, timeout, Options::timeout);
    let options = with(options, settings.command, Options::command);
    let options = with(options, settings.cache_bytes, Options::cache_bytes);
    let options = with(options, settings.embedded_bytes, Options::embedded_bytes);
    let options = with(options, settings.secret, Options::secret);
    let options = with(options, settings.sync_commits, Options::sync_commits);
    let place = settings.path.map(Place::Folder).or(settings.addresses.map(Place::Cluster));
    let origin = Origin { options, place: place.unwrap_or(Place::Embedded) };
    Ok(Call::new(None, async move {
        let copy = origin.clone();
        object(Connection::new(origin, Errand::start(|| copy.join()).outcome().await?))
    }))
}

impl Origin {
    fn join(self) -> pandora::Result<Db> {
        match self.place {
            Place::Folder(path) => self.options.open_shared(path),
            Place::Cluster(addresses) => self.options.connect(&addresses),
            Place::Embedded => self.options.embedded(),
        }
    }
}

impl Connection {
    fn new(origin: Origin, db: Db) -> Connection {
        Connection {
            origin,
            first: Generation { db, child: OnceLock::new() },
            is_closed: false.into(),
            rejoining: Mutex::default(),
        }
    }

    #[inline]
    fn youngest(&self) -> &Generation {
        let mut generation = &self.first;
        while let Some(child) = generation.child.get() {
            generation = child;
        }
        generation
    }

    /// The latest handle, even if it is the parent's.
    #[inline]
    pub(crate) fn last(&self) -> &Db {
        &self.youngest().db
    }

    /// This process's handle.
    #[inline]
    pub(crate) fn db(&self, py: Python<'_>) -> Result<&Db> {
        if is_forked(self.last()) {
            wait_alone(py, Box::pin(self.db_async()))?
        } else {
            Ok(self.last())
        }
    }

    fn rejoining(&self) -> MutexGuard<'_, Option<Rejoining>> {
        self.rejoining.lock().expect("nothing panics under the lock")
    }

    fn rejoin(&self) -> Errand<pandora::Result<Db>> {
        let (mut rejoining, pid, origin) =
            (self.rejoining(), std::process::id(), self.origin.clone());
        rejoining.take_if(|(by, _)| *by != pid);
        let join = || origin.join().and_then(|db| adopt_tables(&db).map(|()| db));
        rejoining.get_or_insert_with(|| (pid, Errand::start(join))).1.clone()
    }

    pub(crate) async fn db_async(&self) -> Result<&Db> {
        let youngest = self.youngest();
        if is_forked(&youngest.db) {
            if self.is_closed.load(Relaxed) {
                return Err(usage("the database has been closed"));
            }
            if let Place::Embedded = self.origin.place {
                return Err(usage(
                    "an embedded database stays in the parent of a fork; use `open` to share one",
                ));
            }
            let joined = self.rejoin().outcome().await;
            self.rejoining()
                .take_if(|(pid, errand)| *pid == std::process::id() && errand.has_ended());
            let db = joined?;
            // Another call may have been first.
            let _ = youngest.child.set(Box::new(Generation { db, child: OnceLock::new() }));
        }
        Ok(self.last())
    }
}

#[pymethods]
impl Connection {
    #[pyo3(signature = (function, args, kwargs))]
    fn transact<'py>(
        this: &Bound<'py, Self>,
        function: &Bound<'py, PyAny>,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> Result<Bound<'py, PyAny>> {
        transact_function(this, function, args, kwargs)
    }

    fn transact_async(
        this: Bound<'_, Self>,
        function: Py<PyAny>,
        args: Py<PyTuple>,
        kwargs: Option<Py<PyDict>>,
    ) -> Call {
        let relay = Arc::<Relay>::default();
        let body = Body {
            connection: this.clone().unbind(),
            function,
            kwargs,
            is_async: true,
            relay: relay.clone(),
        };
        let job = |db: Db| async move {
            let (body, args) = (&body, &args);
            body.supervise(
                db.transact_async(async move |tx: &mut AsyncTx| body.run(tx, args).await),
            )
            .await
        };
        Call::on(this.as_unbound(), job).with_relay(relay)
    }

    fn begin(this: Bound<'_, Self>, is_async: bool) -> Call {
        let connection = this.clone().unbind();
        Call::on(this.as_unbound(), move |db| async move {
            let tx = db.begin_async().await?;
            Python::attach(|py| Ok(Loan::give(tx, connection.bind(py), is_async)?.unbind()))
        })
    }

    /// Opens `name`. If there is none, and there is a `kind`, it creates one with these types.
    fn open(
        this: Py<Self>,
        name: String,
        kind: Option<&str>,
        key: &str,
        value: &str,
    ) -> Result<Call> {
        let schema = kind.map(|kind| schema_of(&name, kind, key, value)).transpose()?;
        Ok(Call::on(&this, |db| async move {
            let opened = match (AnyTable::open(&db, &name).await, schema) {
                (Err(Error::NoTable(_)), Some(schema)) => {
                    match AnyTable::create(&db, &schema).await {
                        // Another process has been first.
                        Err(Error::WrongType(_)) => AnyTable::open(&db, &name).await,
                        created => created,
                    }
                }
                (opened, _) => opened,
            };
            object(Handle(opened?))
        }))
    }

    /// Makes a table of `rows`, whose values go through `pack`.
    fn load(
        this: Py<Self>,
        name: &str,
        key: &str,
        value: &str,
        rows: Py<PyAny>,
        pack: Option<Py<PyAny>>,
    ) -> Result<Call> {
        let schema = schema_of(name, "table", key, value)?;
        Ok(Call::on(&this, |db| async move {
            let next = |py: Python<'_>| {
                py.check_signals()?;
                let row = foreign(|| rows.bind(py).try_iter()?.next().transpose())?;
                row.map(|row| Store::encode_row(&schema, pack.as_ref(), &row)).transpose()
            };
            let rows = std::iter::from_fn(|| Python::attach(next).transpose());
            object(Handle(AnyTable::load(&db, &schema, rows).await?))
        }))
    }

    fn tables(this: Py<Self>) -> Call {
        let describe = |info| {
            let schema = pandora::dynamic::Schema::of(info);
            (
                schema.info.name.clone(),
                schema.kind_name(),
                schema.key_type().to_owned(),
                schema.info.value_type,
            )
        };
        Call::on(&this, move |db| async move {
            object(Vec::from_iter(db.tables_async().await?.into_iter().map(describe)))
        })
    }

    fn drop_table(this: Py<Self>, name: String) -> Call {
        Call::on(&this, |db| async move { Ok(none(db.drop_table_async(&name).await?)) })
    }

    fn rename_table(this: Py<Self>, old: String, new: String) -> Call {
        Call::on(&this, |db| async move { Ok(none(db.rename_table_async(&old, &new).await?)) })
    }

    fn snapshot(this: Bound<'_, Self>) -> Call {
        let connection = this.clone().unbind();
        Call::on(this.as_unbound(), |db| async move {
            object(View::new(connection, db.snapshot_async().await?))
        })
    }

    fn sync(this: Py<Self>) -> Call {
        Call::on(&this, |db| async move { Ok(none(db.sync_async().await?)) })
    }

    fn resume(this: Py<Self>) -> Call {
        let origin = this.get().origin.clone();
        Call::on(
            &this,
            |db| async move { object(Connection::new(origin, db.resume_async().await?)) },
        )
    }

    fn usage(this: Py<Self>) -> Call {
        Call::on(&this, |db| async move {
            let usage = db.usage_async().await?;
            object((usage.used_bytes, usage.capacity_bytes, usage.snapshot_bytes))
        })
    }

    fn stats(&self) -> [u64; 9] {
        let it = self.last().stats();
        [
            it.commits,
            it.conflicts,
            it.steals,
            it.verbs,
            it.bytes,
            it.round_trips,
            it.cache_hits,
            it.cache_misses,
            it.rejoins,
        ]
    }

    /// A child that has made no call has nothing to close.
    fn close(&self) -> Call {
        let is_open = !self.is_closed.swap(true, Relaxed) && !is_forked(self.last());
        let db = is_open.then(|| self.last().clone());
        Call::new(None, async move {
            let Some(db) = db else { return Ok(none(())) };
            Ok(none(Errand::start(|| db.close()).outcome().await?))
        })
    }

    /// Whether it needs `resume`.
    #[getter]
    fn rolled_back(&self) -> bool {
        is_dead(self.last())
    }

    #[getter]
    fn closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }
}
