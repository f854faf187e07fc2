//! Logs, after FuzzyLog (Lockerman and others, OSDI 2018). Each is one table:
//!
//! ```text
//! | 0 | colour |               ->  | next position 8 |      its tail, which appends latch
//! | 1 | colour |               ->  | first position 8 |     its head, which trims latch
//! | 2 | colour | position 8 |  ->  | 0 | entry |            an entry, or this colour's copy of a small one
//!                              or  | 1 | length 4 | id |    one that several share
//! | 3 | id |                   ->  | entry |
//! | 4 | id |                   ->  | count 4 |              how many colours have yet to trim it
//!
//! colour   | length 1 | name |
//! id       | colour | position 8 |, in the first of its colours
//! ```
//!
//! A colour has a row for each position from its head up to its tail, and no other. Integers are
//! big-endian. This is a stored format.

mod play;

use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;

pub use play::{AsyncPlay, Play};

use crate::internal::RawTable;
use crate::runtime::block_on;
use crate::{AsyncTx, Db, Error, MAX_VALUE_BYTES, Result, Tx, Value};

/// What a log's table has in place of the type of its keys.
pub(crate) const KIND: &str = "log";
/// The longest name of a colour.
pub const MAX_COLOUR_BYTES: usize = 255;
/// The most that one transaction trims, in entries and in their bytes.
const TRIM_ENTRIES: usize = 256;
const TRIM_BYTES: usize = 4 << 20;

/// Each colour gets its own copy of an entry, if the copies beyond the first take no more than this. Sharing it
/// would take as much, and two more rows.
const MOST_COPIED_BYTES: usize = 160;

const TAIL: u8 = 0;
const HEAD: u8 = 1;
const POSITION: u8 = 2;
const ENTRY: u8 = 3;
const COUNT: u8 = 4;

/// A log of entries of type `T`, from [`Db::log`].
///
/// Each entry has one or more *colours*, which are names, and a position in each. A colour's positions
/// count from 0, with no gaps. Two entries that share colours are in the same order in all of them.
///
/// The handle is cheap to clone. The log is a table, which [`Db::drop_table`] drops.
pub struct Log<T: ?Sized> {
    pub(crate) rows: RawTable,
    entry: PhantomData<fn(&T)>,
}

impl<T: ?Sized> Log<T> {
    pub(crate) fn new(rows: RawTable) -> Log<T> {
        Log { rows, entry: PhantomData }
    }

    /// The log's name.
    pub fn name(&self) -> &str {
        self.rows.name()
    }
}

/// A colour as it stands in keys.
#[derive(Clone, PartialEq)]
struct Colour(Vec<u8>);

impl Colour {
    fn new(name: &str) -> Result<Colour> {
        Error::check_size("colour's name", name.len(), MAX_COLOUR_BYTES)?;
        Ok(Colour([&[name.len() as u8], name.as_bytes()].concat()))
    }

    fn key(&self, section: u8) -> Vec<u8> {
        [&[section], &self.0[..]].concat()
    }

    fn key_at(&self, position: u64) -> Vec<u8> {
        [&[POSITION], &self.0[..], &position.to_be_bytes()].concat()
    }
}

/// The row of one position.
enum Slot<'a> {
    Own(&'a [u8]),
    Shared { bytes: usize, id: &'a [u8] },
}

impl Slot<'_> {
    fn parse(row: &[u8]) -> Result<Slot<'_>> {
        match row {
            [0, entry @ ..] => Ok(Slot::Own(entry)),
            &[1, a, b, c, d, ref id @ ..] => {
                Ok(Slot::Shared { bytes: u32::from_be_bytes([a, b, c, d]) as usize, id })
            }
            _ => Err(damaged()),
        }
    }

    fn bytes(&self) -> usize {
        match *self {
            Slot::Own(entry) => entry.len(),
            Slot::Shared { bytes, .. } => bytes,
        }
    }
}

fn shared_key(section: u8, id: &[u8]) -> Vec<u8> {
    [&[section], id].concat()
}

/// The position in a head's or a tail's row, or at the end of a key.
fn position_in(bytes: Option<&[u8]>) -> Result<u64> {
    let Some(bytes) = bytes else { return Ok(0) };
    Ok(u64::from_be_bytes(*bytes.last_chunk().ok_or_else(damaged)?))
}

fn damaged() -> Error {
    Error::Corrupt("a row of the log is missing, or is not as the library wrote it".into())
}

impl AsyncTx {
    /// See [`Tx::append`].
    pub async fn append<T: Value + ?Sized>(
        &mut self,
        log: &Log<T>,
        colours: impl IntoIterator<Item = impl AsRef<str>>,
        entry: &T,
    ) -> Result<Vec<u64>> {
        let names = colours.into_iter().map(|name| Colour::new(name.as_ref()));
        let colours = names.collect::<Result<Vec<_>>>()?;
        let mut row = vec![0];
        entry
            .encode(&mut row)
            .map_err(|why| Error::Encoding(format!("log {:?}: {why}", log.name())))?;
        Error::check_size("entry", row.len() - 1, MAX_VALUE_BYTES - 1)?;
        self.append_row(&log.rows, &colours, row).await
    }

    async fn append_row(
        &mut self,
        rows: &RawTable,
        colours: &[Colour],
        mut row: Vec<u8>,
    ) -> Result<Vec<u64>> {
        let Some(first) = colours.first() else {
            return Err(Error::Usage("an entry needs a colour".into()));
        };
        let tail = |colour: &Colour| rows.key(&colour.key(TAIL)).for_update();
        let tails = self.get_many(Vec::from_iter(colours.iter().map(tail))).await?;
        let positions = tails.iter().map(|tail| position_in(tail.as_deref()));
        let positions = positions.collect::<Result<Vec<u64>>>()?;

        // Half an append must never commit, and a write can fail for the transaction's size.
        let mut write = || {
            let mut distinct = Vec::from_iter(colours.iter().map(|colour| &colour.0));
            distinct.sort_unstable();
            distinct.dedup();
            if (distinct.len() - 1) * (row.len() - 1) > MOST_COPIED_BYTES {
                let id = &first.key_at(positions[0])[1..];
                let entry = &row[1..];
                self.put(rows, &shared_key(ENTRY, id), entry)?;
                self.put(rows, &shared_key(COUNT, id), &(distinct.len() as u32).to_be_bytes())?;
                row = [&[1], &(entry.len() as u32).to_be_bytes()[..], id].concat();
            }
            for (colour, &position) in colours.iter().zip(&positions) {
                self.put(rows, &colour.key_at(position), &row)?;
                self.put(rows, &colour.key(TAIL), &(position + 1).to_be_bytes())?;
                if position == 0 {
                    // So that a trim needs no room.
                    self.put(rows, &colour.key(HEAD), &0u64.to_be_bytes())?;
                }
            }
            Ok(())
        };
        write().map(|()| positions.clone()).map_err(|error| self.inner.abort_with(error))
    }

    /// Trims some of the entries below `before`. Returns whether that was all.
    async fn trim_some(&mut self, rows: &RawTable, colour: &Colour, before: u64) -> Result<bool> {
        let head = self.get_for_update(rows, &colour.key(HEAD)).await?;
        let first = position_in(head.as_deref())?;
        let mut slots = Vec::new();
        let mut bytes = 0;
        let mut scan = self.range(rows, colour.key_at(first)..colour.key_at(before));
        scan = scan.limit(TRIM_ENTRIES.min(before.saturating_sub(first) as usize));
        while bytes < TRIM_BYTES
            && let Some((key, row)) = scan.next().await?
        {
            let slot = Slot::parse(&row)?;
            bytes += slot.bytes();
            let id = if let Slot::Shared { id, .. } = slot { Some(id.to_vec()) } else { None };
            slots.push((key, id));
        }
        if slots.is_empty() {
            return if first >= before { Ok(true) } else { Err(damaged()) };
        }

        let ids = Vec::from_iter(slots.iter().filter_map(|(_, id)| id.as_deref()));
        let count = |id: &&[u8]| rows.key(&shared_key(COUNT, id)).for_update();
        let counts = self.get_many(Vec::from_iter(ids.iter().map(count))).await?;
        for (id, count) in ids.into_iter().zip(counts) {
            let count = count.and_then(|count| count.try_into().ok()).ok_or_else(damaged)?;
            match u32::from_be_bytes(count) {
                0 | 1 => {
                    self.delete(rows, &shared_key(COUNT, id))?;
                    self.delete(rows, &shared_key(ENTRY, id))?;
                }
                count => self.put(rows, &shared_key(COUNT, id), &(count - 1).to_be_bytes())?,
            }
        }
        slots.iter().try_for_each(|(key, _)| self.delete(rows, key))?;
        let first = first + slots.len() as u64;
        self.put(rows, &colour.key(HEAD), &first.to_be_bytes())?;
        Ok(first == before)
    }
}

impl Tx {
    /// Adds an entry to each of `colours`, and returns its position in each. Its bytes are stored once,
    /// unless they are so few that copies take less room.
    ///
    /// This latches the tails of those colours until the transaction ends, so appends that share a colour
    /// take turns, and others do not meet.
    pub fn append<T: Value + ?Sized>(
        &mut self,
        log: &Log<T>,
        colours: impl IntoIterator<Item = impl AsRef<str>>,
        entry: &T,
    ) -> Result<Vec<u64>> {
        block_on(&self.0.inner.lane().clone(), self.0.append(log, colours, entry))
    }
}

impl Db {
    /// The log called `name`, which is created if there is none. If the name is that of a table, or of a
    /// log of another type, the error is [`Error::WrongType`].
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let events = db.log::<str>("events")?;
    /// db.transact(|tx| tx.append(&events, ["eu"], "opened"))?;
    /// db.transact(|tx| tx.append(&events, ["eu", "billing"], "paid"))?;
    ///
    /// let billing = db.play(&events, "billing", 0).collect::<pandora::Result<Vec<_>>>()?;
    /// assert_eq!(billing, [(0, "paid".into())]);
    /// db.trim(&events, "eu", 1)?;
    /// assert_eq!(db.positions(&events, "eu")?, 1..2);
    /// # Ok(()) }
    /// ```
    pub fn log<T: Value + ?Sized>(&self, name: &str) -> Result<Log<T>> {
        self.block_on(self.log_async(name))
    }

    /// [`Db::log`] for async code.
    pub async fn log_async<T: Value + ?Sized>(&self, name: &str) -> Result<Log<T>> {
        self.create(name, KIND.into(), T::type_name()).await.map(Log::new)
    }

    /// The positions that a colour has: from the first that has not been trimmed, up to that of the next
    /// append.
    pub fn positions<T: ?Sized>(&self, log: &Log<T>, colour: &str) -> Result<Range<u64>> {
        self.block_on(self.positions_async(log, colour))
    }

    /// [`Db::positions`] for async code.
    pub async fn positions_async<T: ?Sized>(
        &self,
        log: &Log<T>,
        colour: &str,
    ) -> Result<Range<u64>> {
        self.positions_of(&log.rows, &Colour::new(colour)?).await
    }

    /// The tail's row is latched for as long as an appending transaction likes, so this goes by the last
    /// position's.
    async fn positions_of(&self, rows: &RawTable, colour: &Colour) -> Result<Range<u64>> {
        self.transact_async(async |tx| {
            tx.inner.relax();
            let all = colour.key_at(0)..colour.key_at(u64::MAX);
            let last = tx.range(rows, all).rev().limit(1).next().await?;
            let end = last.map(|(key, _)| position_in(Some(&key))).transpose()?;
            let first = position_in(tx.get(rows, &colour.key(HEAD)).await?.as_deref())?;
            Ok(first..end.map_or(first, |last| first.max(last + 1)))
        })
        .await
    }

    /// Removes the entries of a colour whose positions are below `before`. An entry's memory is freed when
    /// the last of its colours has been trimmed. It needs no room.
    ///
    /// A long trim is several transactions, from the oldest entries on, so a failure may leave it half done.
    pub fn trim<T: ?Sized>(&self, log: &Log<T>, colour: &str, before: u64) -> Result<()> {
        self.block_on(self.trim_async(log, colour, before))
    }

    /// [`Db::trim`] for async code.
    pub async fn trim_async<T: ?Sized>(
        &self,
        log: &Log<T>,
        colour: &str,
        before: u64,
    ) -> Result<()> {
        let colour = Colour::new(colour)?;
        let before = before.min(self.positions_of(&log.rows, &colour).await?.end);
        let trim_some = async |tx: &mut AsyncTx| tx.trim_some(&log.rows, &colour, before).await;
        while !self.transact_async(trim_some).await? {}
        Ok(())
    }
}

impl<T: ?Sized> Clone for Log<T> {
    fn clone(&self) -> Log<T> {
        Log::new(self.rows.clone())
    }
}

impl<T: ?Sized> fmt::Debug for Log<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Log").field(&self.name()).finish()
    }
}
