//! Waiting for a value to change.
//!
//! Passive memory cannot wake anybody. So one of a process's watches, the *looker*, reads the keys of them all in
//! one round, and wakes those whose rows have changed. That is only a hint: each then reads its key itself.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use pandora_control::Time;
use pandora_txn::{Deadline, Intent, Notifier};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::internal::RawTable;
use crate::table::{Handle, encode_key};
use crate::{AsyncTx, Db, Key, Result, Table, Value};

const LOOK_EVERY: Duration = Duration::from_millis(17);
/// A looker that is this late may be unpolled, and another takes over. The oldest watch checks for that so
/// often, the next half as often, and so on up to a bound.
const LOOKER_PATIENCE: Duration = Duration::from_millis(50);
const MOST_PATIENCES: usize = 100;

/// All the watches of one process.
#[derive(Default)]
pub(crate) struct Watches(Mutex<State>);

#[derive(Default)]
struct State {
    entries: BTreeMap<u64, Arc<Entry>>,
    /// A copy of the entries' rows, until those change. A look finds the processor's caches cold, and is much
    /// quicker if they lie side by side.
    roster: Option<Arc<Roster>>,
    next_id: u64,
    looker: Option<u64>,
    looked_at: Time,
}

type Roster = [(Row, Arc<Entry>)];

#[derive(Clone)]
struct Row {
    table: Handle,
    key: SmallVec<[u8; 32]>,
    /// Its value as it was last read, with any deadline.
    stored: Option<SmallVec<[u8; 32]>>,
}

struct Entry {
    row: Row,
    may_have_changed: AtomicBool,
    notifier: Notifier,
}

/// One entry's place among the watches.
struct Watch<'a> {
    db: &'a Db,
    id: u64,
    entry: Arc<Entry>,
}

enum Duty {
    Look,
    Rest(Duration),
}

impl Db {
    /// Waits for up to `wait` until the value of `key` is other than `seen`, and returns the value that it then
    /// has. It notices within about 20 ms. A change that is undone sooner than that may be missed.
    ///
    /// All watches of a process share their reads, so a thousand cost little more than one.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let config = db.table::<str, str>("config")?;
    /// let seen = db.transact(|tx| tx.get(&config, "mode"))?;
    /// db.transact(|tx| tx.put(&config, "mode", "night"))?; // Or any other process does.
    /// let now = db.watch(&config, "mode", &seen, std::time::Duration::from_secs(60))?;
    /// assert_eq!(now.as_deref(), Some("night"));
    /// # Ok(()) }
    /// ```
    pub fn watch<K, V>(
        &self,
        table: &Table<K, V>,
        key: &K,
        seen: &Option<V::Owned>,
        wait: Duration,
    ) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value<Owned: PartialEq> + ?Sized,
    {
        let end = self.engine().now() + wait;
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            let (value, entry) = self.block_on(self.read_to_watch(table, key))?;
            if value != *seen || self.engine().now() >= end {
                return Ok(value);
            }
            let watch = Watch::begin(self, entry);
            while let Some(duty) = watch.duty(end) {
                match duty {
                    Duty::Look => self.block_on(watch.look()),
                    // The lane stays idle meanwhile, which saves most wake-ups.
                    Duty::Rest(rest) => {
                        if pin!(watch.entry.notifier.heard())
                            .poll(&mut Context::from_waker(&waker))
                            .is_pending()
                        {
                            thread::park_timeout(rest);
                        }
                    }
                }
            }
        }
    }

    /// [`Db::watch`] for async code.
    pub async fn watch_async<K, V>(
        &self,
        table: &Table<K, V>,
        key: &K,
        seen: &Option<V::Owned>,
        wait: Duration,
    ) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value<Owned: PartialEq> + ?Sized,
    {
        let end = self.engine().now() + wait;
        loop {
            let (value, entry) = self.read_to_watch(table, key).await?;
            if value != *seen || self.engine().now() >= end {
                return Ok(value);
            }
            let watch = Watch::begin(self, entry);
            while let Some(duty) = watch.duty(end) {
                match duty {
                    Duty::Look => watch.look().await,
                    Duty::Rest(rest) => {
                        let mut sleep = pin!(self.engine().sleep(rest));
                        let mut heard = pin!(watch.entry.notifier.heard());
                        let rested = poll_fn(|cx| match heard.as_mut().poll(cx) {
                            ready if ready.is_ready() => ready.map(Ok),
                            _ => sleep.as_mut().poll(cx),
                        });
                        // The next read finds out whether the error lasts.
                        if rested.await.is_err() {
                            break;
                        }
                    }
                }
            }
        }
    }

    async fn read_to_watch<K, V>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<(Option<V::Owned>, Entry)>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let raw: RawTable = table.cast(false);
        let read =
            async |tx: &mut AsyncTx| tx.get_many((table.key(key), raw.key(&encode_key(key)))).await;
        let (value, stored) = self.transact_async(read).await?;
        let (may_have_changed, notifier) = Default::default();
        let (key, stored) = (encode_key(key)[..].into(), stored.map(|it| it[..].into()));
        let row = Row { table: table.id, key, stored };
        Ok((value, Entry { row, may_have_changed, notifier }))
    }
}

impl Watch<'_> {
    fn begin(db: &Db, entry: Entry) -> Watch<'_> {
        let entry = Arc::new(entry);
        let mut state = db.0.watches.0.lock();
        state.next_id += 1;
        let id = state.next_id;
        state.entries.insert(id, entry.clone());
        state.roster = None;
        Watch { db, id, entry }
    }

    /// What to do next, unless it is time to read the key again.
    fn duty(&self, end: Time) -> Option<Duty> {
        let now = self.db.engine().now();
        if now >= end
            || self.entry.may_have_changed.load(Ordering::Acquire)
            || self.db.engine().is_forked()
        {
            return None;
        }
        let mut state = self.db.0.watches.0.lock();
        let due = state.looked_at + LOOK_EVERY;
        if state.looker.is_some_and(|looker| looker != self.id) && now < due + LOOKER_PATIENCE {
            let older = state.entries.range(..self.id).take(MOST_PATIENCES).count() as u32;
            return Some(Duty::Rest((LOOKER_PATIENCE * older.max(1)).min(end - now)));
        }
        state.looker = Some(self.id);
        if now < due {
            return Some(Duty::Rest(due.min(end) - now));
        }
        state.looked_at = now;
        Some(Duty::Look)
    }

    async fn look(&self) {
        let roster = self.db.0.watches.0.lock().roster();
        // Each finds out for itself whether an error concerns it.
        if self.compare(&roster).await.is_err() {
            roster.iter().for_each(|(_, entry)| entry.wake());
        }
    }

    /// The transaction is never committed, so writers give it no conflict.
    async fn compare(&self, roster: &Roster) -> Result<()> {
        let tx = &mut *self.db.begin_async().await?.inner;
        let want = |(row, _): &(Row, _)| tx.want(row.table.within(tx)?, &row.key, Intent::Read);
        let records = roster.iter().map(want).collect::<Result<Vec<_>>>()?;
        tx.fetch(&records).await?;
        let now_ns = tx.time_of_day_ns();
        for ((row, entry), record) in roster.iter().zip(records) {
            let stored = tx.value(record);
            let is_expired = |stored| Deadline::split_if_live(stored, now_ns).is_none();
            if stored != row.stored.as_deref()
                || (row.table.expires && stored.is_some_and(is_expired))
            {
                entry.wake();
            }
        }
        Ok(())
    }
}

impl State {
    fn roster(&mut self) -> Arc<Roster> {
        let copy = || self.entries.values().map(|it| (it.row.clone(), it.clone())).collect();
        self.roster.get_or_insert_with(copy).clone()
    }
}

impl Entry {
    fn wake(&self) {
        self.may_have_changed.store(true, Ordering::Release);
        self.notifier.ring();
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.db.engine().is_forked() {
            return;
        }
        let mut state = self.db.0.watches.0.lock();
        state.entries.remove(&self.id);
        state.roster = None;
        state.looker.take_if(|looker| *looker == self.id);
        let heir = state.entries.values().next().filter(|_| state.looker.is_none()).cloned();
        drop(state);
        heir.into_iter().for_each(|heir| heir.notifier.ring());
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
