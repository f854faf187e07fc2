//! Queues, after DARQ (Li, Chandramouli, Burckhardt and Madden, SIGMOD 2023). Each is one table.
//!
//! No row counts messages or points at an end, so a push is one insert and a pop one delete. Neither
//! conflicts with another, and a pop needs no room.

mod claim;
mod keys;
mod moves;
mod policy;
mod step;
mod take;

use std::fmt;
use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

pub use claim::Claim;
pub(crate) use keys::Section;
use keys::producer_key;
pub(crate) use moves::Move;
use pandora_txn::{Intent, Taken};
pub use policy::Retry;

use crate::expiring::after;
use crate::internal::RawTable;
use crate::runtime::block_on;
use crate::{AsyncRange, AsyncTx, Db, Error, Result, Tx, Value};

/// What a queue's table has in place of the type of its keys.
pub(crate) const KIND: &str = "queue";

/// A queue of messages of type `T`, from [`Db::queue`].
///
/// Pushes and pops are part of transactions, so a message takes effect exactly once: it leaves the
/// queue if, and only if, the transaction that popped it commits.
///
/// A consumer that is alone gets a message after every one whose push had ended before its own began, whatever the
/// clocks of their hosts say. The guide gives the one exception, which needs pushes that overlap. With several
/// consumers, each gets the oldest message that no other is working on. So messages are begun about in that order,
/// but may commit in any. One that has been delayed, retried or claimed has lost its place.
///
/// The handle is cheap to clone. The queue is a table, which [`Db::drop_table`] drops.
pub struct Queue<T: ?Sized> {
    rows: RawTable,
    section: Section,
    retry: Option<Retry>,
    shared: Arc<Shared>,
    message: PhantomData<fn(&T)>,
}

/// What a handle shares with its clones.
#[derive(Default)]
struct Shared {
    /// How many more pops there are before one takes a message that is due first.
    turns_until_due: AtomicU32,
    /// Whether the last attempt to move a message has failed, as on a full cluster.
    are_moves_failing: AtomicBool,
    /// For encoded messages: says why their consumer could not decode one.
    check: Option<Box<Check>>,
}

pub(crate) type Check =
    dyn Fn(&[u8]) -> Result<(), String> + Send + Sync + RefUnwindSafe + UnwindSafe;

impl<T: ?Sized> Queue<T> {
    pub(crate) fn new(rows: RawTable) -> Queue<T> {
        Queue {
            rows,
            section: Section::Waiting,
            retry: None,
            shared: Arc::default(),
            message: PhantomData,
        }
    }

    /// The same queue, for a consumer that can decode only the messages which pass `check`.
    pub(crate) fn checked(rows: RawTable, check: Box<Check>) -> Queue<T> {
        Queue {
            shared: Arc::new(Shared { check: Some(check), ..Shared::default() }),
            ..Queue::new(rows)
        }
    }

    fn untyped(&self) -> Queue<[u8]> {
        let Queue { rows, section, retry, shared, .. } = self.clone();
        Queue { rows, section, retry, shared, message: PhantomData }
    }

    /// The same queue, for consumers in production. The policy belongs to the handle, and is not stored.
    ///
    /// - A message that fails waits as `retry` says, while those behind it go on.
    /// - The death of a process that has popped a message counts as a failure.
    /// - A message that this consumer cannot decode is left for another, and is offered again after a second.
    #[must_use]
    pub fn retrying(&self, retry: Retry) -> Queue<T> {
        Queue { retry: Some(retry), ..self.clone() }
    }

    /// The queue's name.
    pub fn name(&self) -> &str {
        self.rows.name()
    }

    /// The messages that have been set aside because they failed three times, or as often as
    /// [`Queue::retrying`] allows. They are a queue too: peek at them, pop them, or step them back into this one.
    pub fn failed(&self) -> Queue<T> {
        Queue { section: Section::Failed, ..Queue::new(self.rows.clone()) }
    }

    /// Whether a message has failed too often, and has yet to be set aside.
    fn has_given_up_on(&self, row: &[u8]) -> bool {
        let retry = self.retry.unwrap_or(Retry::USUAL);
        self.section == Section::Waiting && retry.gives_up_after(keys::failures(row))
    }
}

impl<T: Value + ?Sized> Queue<T> {
    fn decode(&self, row: &[u8]) -> Result<T::Owned> {
        let message = keys::message(row);
        let checked = self.shared.check.as_ref().map_or(Ok(()), |check| check(message));
        checked.and_then(|()| T::decode(message)).map_err(|why| self.misfit(&why))
    }

    fn encode(&self, message: &T, row: &mut Vec<u8>) -> Result<()> {
        row.push(0);
        message.encode(row).map_err(|why| self.misfit(&why))
    }

    fn misfit(&self, why: &str) -> Error {
        Error::Encoding(format!("queue {:?}: {why}", self.name()))
    }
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

    /// Up to `limit` of the oldest messages that are ready, which stay in the queue.
    pub fn peek<T: Value + ?Sized>(&self, queue: &Queue<T>, limit: usize) -> Result<Vec<T::Owned>> {
        self.block_on(self.peek_async(queue, limit))
    }

    /// [`Db::peek`] for async code.
    pub async fn peek_async<T: Value + ?Sized>(
        &self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Vec<T::Owned>> {
        let read = async |tx: &mut AsyncTx| {
            let bounds = queue.section.ready(tx.inner.time_of_day_ns());
            AsyncRange::<[u8], [u8]>::within(&mut tx.inner, queue.rows.id, bounds)
                .limit(limit)
                .collect()
                .await
        };
        self.transact_async(read).await?.iter().map(|(_, row)| queue.decode(row)).collect()
    }

    /// How many messages the queue has, those that are delayed or claimed included. It reads the queue's index,
    /// so it takes the longer the more there are.
    pub fn len<T: ?Sized>(&self, queue: &Queue<T>) -> Result<u64> {
        self.block_on(self.len_async(queue))
    }

    /// [`Db::len`] for async code.
    pub async fn len_async<T: ?Sized>(&self, queue: &Queue<T>) -> Result<u64> {
        self.transact_async(async |tx| tx.count(&queue.rows, queue.section.span()).await).await
    }
}

impl AsyncTx {
    /// See [`Tx::push`].
    pub fn push<T: Value + ?Sized>(&mut self, queue: &Queue<T>, message: &T) -> Result<()> {
        let table = queue.rows.id.within(&self.inner)?;
        self.inner.put_last(table, queue.section as u8, |row| queue.encode(message, row))
    }

    /// See [`Tx::push_after`].
    pub fn push_after<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        message: &T,
        delay: Duration,
    ) -> Result<()> {
        if delay.is_zero() {
            return self.push(queue, message);
        }
        let key = queue.section.key_due_at(after(self.now_ns(), delay), &mut self.inner);
        let table = queue.rows.id.within(&self.inner)?;
        self.inner.put(table, &key, |row| queue.encode(message, row))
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
        let taken = self.take(queue, 1).await?;
        self.decode_taken(queue, &taken).map(|mut messages| messages.pop())
    }

    /// See [`Tx::pop_many`].
    pub async fn pop_many<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Vec<T::Owned>> {
        let taken = self.take(queue, limit).await?;
        self.decode_taken(queue, &taken)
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

    /// [`Tx::push`] of a message that no consumer gets until `delay` has passed. The time is set by this host's
    /// clock, and judged by the consumer's.
    pub fn push_after<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        message: &T,
        delay: Duration,
    ) -> Result<()> {
        self.0.push_after(queue, message, delay)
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
        Queue { rows: self.rows.clone(), shared: self.shared.clone(), ..*self }
    }
}

impl<T: ?Sized> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queue").field(&self.name()).finish()
    }
}
