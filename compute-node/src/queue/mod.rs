//! Queues, after DARQ (Li, Chandramouli, Burckhardt and Madden, SIGMOD 2023). Each is one table:
//!
//! ```text
//! | 0 | stamp 8 | random 8 |  ->  | failures 1 | message |     a message that waits
//! | 1 | stamp 8 | random 8 |  ->  | failures 1 | message |     one that has been set aside
//! | 2 | producer's name |     ->  | sequence 8 |               the last that a producer has pushed
//! ```
//!
//! No row counts messages or points at an end, so a push is one insert and a pop one delete. Neither
//! conflicts with another, and a pop needs no room. This is a stored format.

mod step;

use std::fmt;
use std::marker::PhantomData;
use std::ops::Bound;

use pandora_txn::{Bounds, Intent, Taken};
use smallvec::SmallVec;

use crate::dynamic::KeySpan;
use crate::internal::RawTable;
use crate::runtime::block_on;
use crate::{AsyncTx, Db, Error, Result, Tx, Value};

/// What a queue's table has in place of the type of its keys.
pub(crate) const KIND: &str = "queue";
/// A message is set aside when so many steps have failed on it.
const MAX_FAILURES: u8 = 3;

/// The first byte of a key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Section {
    Waiting = 0,
    Failed = 1,
    Producers = 2,
}

impl Section {
    pub(crate) fn span(self) -> KeySpan {
        (Bound::Included(vec![self as u8]), Bound::Excluded(vec![self as u8 + 1]))
    }

    fn bounds(self) -> Bounds {
        Bounds { low: vec![self as u8], high: Some(vec![self as u8 + 1]) }
    }
}

/// A queue of messages of type `T`, from [`Db::queue`].
///
/// Pushes and pops are part of transactions, so a message takes effect exactly once: it leaves the
/// queue if, and only if, the transaction that popped it commits.
///
/// A *producer* is a thread or task, or any series of transactions on one `Db` of which each ends
/// before the next begins. A consumer that is alone gets each producer's messages in the order of its
/// commits, and those of different producers about in the order of their clocks. With several, each gets
/// the oldest message that no other is working on. So messages are begun about in that order, but may
/// commit in any, and one whose consumer fails comes after later ones.
///
/// The handle is cheap to clone. The queue is a table, which [`Db::drop_table`] drops.
pub struct Queue<T: ?Sized> {
    rows: RawTable,
    section: Section,
    message: PhantomData<fn(&T)>,
}

impl<T: ?Sized> Queue<T> {
    pub(crate) fn new(rows: RawTable) -> Queue<T> {
        Queue { rows, section: Section::Waiting, message: PhantomData }
    }

    /// The queue's name.
    pub fn name(&self) -> &str {
        self.rows.name()
    }

    /// The messages that [`Db::step`] has set aside because it failed on them three times. They are a
    /// queue too: peek at them, pop them, or step them back into this one.
    pub fn failed(&self) -> Queue<T> {
        Queue { section: Section::Failed, ..self.clone() }
    }

    /// Whether a message has failed too often, and stays here only because the cluster is full.
    fn is_parked(&self, row: &[u8]) -> bool {
        self.section == Section::Waiting && row.first() >= Some(&MAX_FAILURES)
    }
}

impl<T: Value + ?Sized> Queue<T> {
    fn decode(&self, row: &[u8]) -> Result<T::Owned> {
        T::decode(row.get(1..).unwrap_or_default()).map_err(|why| self.misfit(&why))
    }

    fn misfit(&self, why: &str) -> Error {
        Error::Encoding(format!("queue {:?}: {why}", self.name()))
    }
}

fn producer_key(producer: &str) -> Vec<u8> {
    [&[Section::Producers as u8], producer.as_bytes()].concat()
}

impl Db {
    /// The queue called `name`, which is created if there is none. If the name is that of a table, or of
    /// a queue of another type, the error is [`Error::WrongType`].
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let mail = db.queue::<str>("mail")?;
    /// db.transact(|tx| tx.push(&mail, "hello"))?;
    /// assert_eq!(db.transact(|tx| tx.pop(&mail))?.as_deref(), Some("hello"));
    /// assert_eq!(db.transact(|tx| tx.pop(&mail))?, None);
    /// # Ok(()) }
    /// ```
    pub fn queue<T: Value + ?Sized>(&self, name: &str) -> Result<Queue<T>> {
        self.block_on(self.queue_async(name))
    }

    /// [`Db::queue`] for async code.
    pub async fn queue_async<T: Value + ?Sized>(&self, name: &str) -> Result<Queue<T>> {
        self.create(name, KIND.into(), T::type_name()).await.map(Queue::new)
    }

    /// Up to `limit` of the oldest messages, which stay in the queue.
    pub fn peek<T: Value + ?Sized>(&self, queue: &Queue<T>, limit: usize) -> Result<Vec<T::Owned>> {
        self.block_on(self.peek_async(queue, limit))
    }

    /// [`Db::peek`] for async code.
    pub async fn peek_async<T: Value + ?Sized>(
        &self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Vec<T::Owned>> {
        let section = [queue.section as u8];
        let read = async |tx: &mut AsyncTx| {
            tx.range(&queue.rows, crate::prefix(&section[..])).limit(limit).collect().await
        };
        self.transact_async(read).await?.iter().map(|(_, row)| queue.decode(row)).collect()
    }
}

impl AsyncTx {
    /// See [`Tx::push`].
    pub fn push<T: Value + ?Sized>(&mut self, queue: &Queue<T>, message: &T) -> Result<()> {
        let table = queue.rows.id.within(&self.inner)?;
        let mut key = [queue.section as u8; 17];
        key[1..9].copy_from_slice(&self.inner.engine().next_stamp().to_be_bytes());
        key[9..].copy_from_slice(&self.inner.random().to_be_bytes());
        self.inner.put(table, &key, |row| {
            row.push(0);
            message.encode(row).map_err(|why| queue.misfit(&why))
        })
    }

    /// See [`Tx::push_once`].
    pub async fn push_once<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        (producer, sequence): (&str, u64),
        message: &T,
    ) -> Result<bool> {
        let table = queue.rows.id.within(&self.inner)?;
        let key = producer_key(producer);
        let record = self.inner.want(table, &key, Intent::Update)?;
        self.inner.fetch(&[record]).await?;
        let sequence = sequence.to_be_bytes();
        if self.inner.value(record) >= Some(&sequence) {
            return Ok(false);
        }
        self.push(queue, message)?;
        // The message must never commit without its number.
        let numbered = self.put(&queue.rows, &key[..], &sequence[..]);
        numbered.map(|()| true).map_err(|error| self.inner.abort_with(error))
    }

    /// See [`Tx::forget_producer`].
    pub fn forget_producer<T: ?Sized>(&mut self, queue: &Queue<T>, producer: &str) -> Result<()> {
        self.delete(&queue.rows, &producer_key(producer)[..])
    }

    /// See [`Tx::pop`].
    pub async fn pop<T: Value + ?Sized>(&mut self, queue: &Queue<T>) -> Result<Option<T::Owned>> {
        let taken = self.take(queue, 1, &mut Vec::new()).await?;
        self.decode_taken(queue, &taken).map(|mut messages| messages.pop())
    }

    /// See [`Tx::pop_many`].
    pub async fn pop_many<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Vec<T::Owned>> {
        let taken = self.take(queue, limit, &mut Vec::new()).await?;
        self.decode_taken(queue, &taken)
    }

    /// Takes up to `limit` messages, and adds the keys of those that it finds `parked`.
    async fn take<T: ?Sized>(
        &mut self,
        queue: &Queue<T>,
        limit: usize,
        parked: &mut Vec<Vec<u8>>,
    ) -> Result<SmallVec<[Taken; 4]>> {
        let table = queue.rows.id.within(&self.inner)?;
        let bounds = queue.section.bounds();
        let mut messages = SmallVec::new();
        while messages.is_empty() && limit > 0 {
            let rows = self.inner.take(table, &bounds, limit).await?;
            if rows.is_empty() {
                break;
            }
            for row in rows {
                if queue.is_parked(self.inner.taken_value(row)) {
                    parked.push(self.inner.key(row.record).into());
                    self.inner.put_back(row)?;
                } else {
                    messages.push(row);
                }
            }
        }
        Ok(messages)
    }

    /// If one cannot be decoded, all stay in the queue.
    fn decode_taken<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        taken: &[Taken],
    ) -> Result<Vec<T::Owned>> {
        let messages: Result<_> =
            taken.iter().map(|&row| queue.decode(self.inner.taken_value(row))).collect();
        if messages.is_err() {
            taken.iter().try_for_each(|&row| self.inner.put_back(row))?;
        }
        messages
    }
}

impl Tx {
    /// Adds a message to a queue. It is buffered until the commit, and conflicts with no other push.
    pub fn push<T: Value + ?Sized>(&mut self, queue: &Queue<T>, message: &T) -> Result<()> {
        self.0.push(queue, message)
    }

    /// [`Tx::push`] for a producer that may try again after [`Error::UnknownOutcome`], or after a crash.
    ///
    /// It names each message by a name of its own and a number that rises. A message whose number is no
    /// higher than the producer's last is left out, and the result is then false. The queue keeps one
    /// row for each producer, until [`Tx::forget_producer`].
    pub fn push_once<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        name: (&str, u64),
        message: &T,
    ) -> Result<bool> {
        block_on(&self.0.inner.lane().clone(), self.0.push_once(queue, name, message))
    }

    /// Frees what [`Tx::push_once`] keeps of a producer that will push no more.
    pub fn forget_producer<T: ?Sized>(&mut self, queue: &Queue<T>, producer: &str) -> Result<()> {
        self.0.forget_producer(queue, producer)
    }

    /// Takes the oldest message that no other transaction has popped, or `None` if there is none. If this
    /// one does not commit, the message stays where it was. [`Db::step`] also waits for one.
    pub fn pop<T: Value + ?Sized>(&mut self, queue: &Queue<T>) -> Result<Option<T::Owned>> {
        block_on(&self.0.inner.lane().clone(), self.0.pop(queue))
    }

    /// [`Tx::pop`] for up to `limit` messages, in a few round trips. It may take fewer than there are,
    /// but takes none only if there is none.
    pub fn pop_many<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Vec<T::Owned>> {
        block_on(&self.0.inner.lane().clone(), self.0.pop_many(queue, limit))
    }
}

impl<T: ?Sized> Clone for Queue<T> {
    fn clone(&self) -> Queue<T> {
        Queue { rows: self.rows.clone(), ..*self }
    }
}

impl<T: ?Sized> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queue").field(&self.name()).finish()
    }
}
