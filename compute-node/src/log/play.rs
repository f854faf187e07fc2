//! Playing a colour. An entry never changes, so nothing that is read here needs to be validated.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use super::{Colour, ENTRY, Log, Slot, damaged, position_in, shared_key};
use crate::internal::RawTable;
use crate::patience::Patience;
use crate::{AsyncTx, Db, Error, Result, Value};

/// The most that is read ahead, in entries and in their bytes.
const PAGE_ENTRIES: u64 = 256;
const PAGE_BYTES: usize = 1 << 20;

impl Db {
    /// The entries of a colour and their positions, from the position `from` up to its tail as it is when the
    /// first is asked for. It conflicts with nothing, and holds up no append.
    ///
    /// If the next entry has been trimmed, the error is [`Error::Trimmed`].
    pub fn play<T: Value + ?Sized>(&self, log: &Log<T>, colour: &str, from: u64) -> Play<T> {
        Play { play: self.play_async(log, colour, from), wait: Duration::ZERO, failed: false }
    }

    /// [`Db::play`] for async code.
    pub fn play_async<T: Value + ?Sized>(
        &self,
        log: &Log<T>,
        colour: &str,
        from: u64,
    ) -> AsyncPlay<T> {
        AsyncPlay {
            db: self.clone(),
            log: log.clone(),
            colour: Colour::new(colour),
            next: from,
            end: None,
            wait: None,
            page: VecDeque::new(),
        }
    }
}

/// The entries of a colour, from [`Db::play`]. It ends after an error.
#[must_use = "nothing is read until it is advanced"]
pub struct Play<T: ?Sized> {
    /// It never waits itself.
    play: AsyncPlay<T>,
    wait: Duration,
    failed: bool,
}

impl<T: Value + ?Sized> Play<T> {
    /// Goes on past the tail, and ends only when no entry has come for `wait`. It notices one within 10 ms.
    /// It can be advanced again after it has ended so.
    pub fn wait(self, wait: Duration) -> Self {
        Play { play: self.play.wait(Duration::ZERO), wait, ..self }
    }

    fn await_entry(&mut self) -> Result<Option<(u64, T::Owned)>> {
        let db = self.play.db.clone();
        let mut patience = Patience::new(self.wait);
        loop {
            let entry = db.block_on(self.play.next())?;
            if entry.is_some() || !patience.rest_blocking(&db) {
                return Ok(entry);
            }
        }
    }
}

impl<T: Value + ?Sized> Iterator for Play<T> {
    type Item = Result<(u64, T::Owned)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed {
            return None;
        }
        let entry = match self.play.page.is_empty() {
            true => self.await_entry(),
            false => self.play.take(),
        };
        self.failed = entry.is_err();
        entry.transpose()
    }
}

/// [`Play`] for async code, from [`Db::play_async`]. A call that is cancelled loses no entry.
#[must_use = "nothing is read until it is advanced"]
pub struct AsyncPlay<T: ?Sized> {
    db: Db,
    log: Log<T>,
    colour: Result<Colour>,
    /// The position of the first entry of `page`.
    next: u64,
    /// The tail, as it was last seen.
    end: Option<u64>,
    wait: Option<Duration>,
    page: VecDeque<Vec<u8>>,
}

impl<T: Value + ?Sized> AsyncPlay<T> {
    /// See [`Play::wait`].
    pub fn wait(self, wait: Duration) -> Self {
        AsyncPlay { wait: Some(wait), ..self }
    }

    /// The next entry and its position, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(u64, T::Owned)>> {
        if self.page.is_empty() {
            self.read_page().await?;
        }
        self.take()
    }

    fn take(&mut self) -> Result<Option<(u64, T::Owned)>> {
        let Some(bytes) = self.page.pop_front() else { return Ok(None) };
        self.next += 1;
        let position = self.next - 1;
        let misfit = |why| format!("log {:?}, position {position}: {why}", self.log.name());
        Ok(Some((position, T::decode(&bytes).map_err(misfit).map_err(Error::Encoding)?)))
    }

    async fn read_page(&mut self) -> Result<()> {
        let AsyncPlay { db, log, next, .. } = &*self;
        let colour = self.colour.as_ref().map_err(Error::clone)?;
        let mut end = self.end;
        let mut patience = Patience::new(self.wait.unwrap_or_default());
        while end.is_none_or(|end| *next >= end && self.wait.is_some()) {
            let positions = db.positions_of(&log.rows, colour).await?;
            if *next < positions.start {
                return Err(Error::trimmed(*next, positions.start));
            }
            end = Some(positions.end);
            if *next >= positions.end && !patience.rest(db).await {
                break;
            }
        }
        let count = end.unwrap_or(0).saturating_sub(*next).min(PAGE_ENTRIES);
        if count > 0 {
            let read =
                async |tx: &mut AsyncTx| tx.read_entries(&log.rows, colour, *next, count).await;
            let page = db.transact_async(read).await?;
            if page.is_empty() {
                let first = db.positions_of(&log.rows, colour).await?.start;
                return Err(if *next < first { Error::trimmed(*next, first) } else { damaged() });
            }
            self.page = page;
        }
        self.end = end;
        Ok(())
    }
}

impl AsyncTx {
    /// Up to `count` entries from `first` on, as far as they are there.
    async fn read_entries(
        &mut self,
        rows: &RawTable,
        colour: &Colour,
        first: u64,
        count: u64,
    ) -> Result<VecDeque<Vec<u8>>> {
        self.inner.relax();
        let mut slots = Vec::new();
        let mut bytes = 0;
        let mut scan = self.range(rows, colour.key_at(first)..colour.key_at(first + count));
        while bytes < PAGE_BYTES
            && let Some((key, row)) = scan.next().await?
            && position_in(Some(&key))? == first + slots.len() as u64
        {
            bytes += Slot::parse(&row)?.bytes();
            slots.push(row);
        }

        let slots = slots.iter().map(|row| Slot::parse(row)).collect::<Result<Vec<_>>>()?;
        let read_shared = |slot: &Slot<'_>| match slot {
            Slot::Own(_) => None,
            Slot::Shared { id, .. } => Some(rows.key(&shared_key(ENTRY, id))),
        };
        let shared = self.get_many(Vec::from_iter(slots.iter().map(read_shared))).await?;
        let entry = |(slot, shared): (Slot<'_>, Option<Option<Vec<u8>>>)| match slot {
            Slot::Own(entry) => Some(entry.to_vec()),
            Slot::Shared { .. } => shared.flatten(),
        };
        Ok(slots.into_iter().zip(shared).map_while(entry).collect())
    }
}

impl<T: ?Sized> fmt::Debug for Play<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.play.fmt(f)
    }
}

impl<T: ?Sized> fmt::Debug for AsyncPlay<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Play").field("log", &self.log).field("next", &self.next).finish()
    }
}
