//! Queues and a log. Each message must take effect once, and in order if its queue has one consumer.

use std::time::Duration;

use pandora::{AsyncTx, Db, Error, Log, Queue, Table};

use super::{Client, Setback, ensure};

/// A producer, and the number of its message, counted from 1.
type Message = (u32, u64);

const COLOURS: [&str; 3] = ["a", "b", "c"];

pub(super) struct Streams {
    /// Only one client ever pops from the first.
    channels: [Channel; 2],
    /// Each entry is its positions in all its colours.
    log: Log<Vec<(u8, u64)>>,
    next_positions: Table<u8, u64>,
}

struct Channel {
    is_ordered: bool,
    queue: Queue<Message>,
    /// How many messages each producer has pushed.
    sent: Table<u32, u64>,
    /// How many of them have been popped, and the sum of their numbers.
    received: Table<u32, (u64, u64)>,
}

impl Channel {
    async fn open(db: &Db, name: &str, is_ordered: bool) -> Result<Channel, Error> {
        Ok(Channel {
            is_ordered,
            queue: db.queue_async(name).await?,
            sent: db.table_async(&format!("{name}.sent")).await?,
            received: db.table_async(&format!("{name}.received")).await?,
        })
    }

    async fn send(&self, tx: &mut AsyncTx, producer: u32, count: u64) -> Result<(), Error> {
        let sent = tx.get_for_update(&self.sent, &producer).await?.unwrap_or(0);
        (1..=count).try_for_each(|more| tx.push(&self.queue, &(producer, sent + more)))?;
        tx.put(&self.sent, &producer, &(sent + count))
    }

    async fn note(&self, tx: &mut AsyncTx, (producer, number): Message) -> Result<(), Setback> {
        let (count, sum) = tx.get_for_update(&self.received, &producer).await?.unwrap_or_default();
        let is_in_order = number == count + 1 || !self.is_ordered;
        ensure(is_in_order, || format!("message {number} of {producer} follows message {count}"))?;
        Ok(tx.put(&self.received, &producer, &(count + 1, sum + number))?)
    }

    async fn receive(&self, tx: &mut AsyncTx, limit: usize) -> Result<bool, Setback> {
        let messages = tx.pop_many(&self.queue, limit).await?;
        for &message in &messages {
            self.note(tx, message).await?;
        }
        Ok(!messages.is_empty())
    }

    /// Finds the queue empty only if all that was sent has been received.
    async fn balance(&self, tx: &mut AsyncTx) -> Result<(), Setback> {
        let sent = tx.range(&self.sent, ..).collect().await?;
        let received = tx.range(&self.received, ..).collect().await?;
        let due =
            sent.iter().map(|&(producer, count)| (producer, (count, count * (count + 1) / 2)));
        ensure(due.eq(received.iter().copied()), || format!("{sent:?} sent, {received:?} received"))
    }
}

impl Streams {
    pub(super) async fn open(db: &Db) -> Result<Streams, Error> {
        let ordered = Channel::open(db, "ordered", true).await?;
        Ok(Streams {
            channels: [ordered, Channel::open(db, "shared", false).await?],
            log: db.log_async("log").await?,
            next_positions: db.table_async("log.next").await?,
        })
    }

    async fn append(&self, tx: &mut AsyncTx, colours: &[u8]) -> Result<(), Setback> {
        let mut entry = Vec::new();
        for colour in colours {
            let position = tx.get(&self.next_positions, colour).await?.unwrap_or(0);
            tx.put(&self.next_positions, colour, &(position + 1))?;
            entry.push((*colour, position));
        }
        let names = colours.iter().map(|&colour| COLOURS[usize::from(colour)]);
        // Colours share only an entry that is large.
        let padding = vec![(u8::MAX, 0); if entry[0].1 % 2 == 0 { 50 } else { 0 }];
        let positions = tx.append(&self.log, names, &[&entry[..], &padding].concat()).await?;
        let is_as_due = positions.iter().eq(entry.iter().map(|(_, position)| position));
        ensure(is_as_due, || format!("{entry:?} was appended at {positions:?}"))
    }

    /// Plays a colour, and returns the position after the last entry.
    async fn play(&self, db: &Db, colour: u8) -> Result<u64, Setback> {
        let name = COLOURS[usize::from(colour)];
        let positions = db.positions_async(&self.log, name).await?;
        let mut play = db.play_async(&self.log, name, positions.start);
        let mut next = positions.start;
        loop {
            let (position, entry) = match play.next().await {
                Err(Error::Trimmed { first, .. }) if first > next => return Ok(next),
                Ok(Some(found)) => found,
                ended => break ended.map(drop)?,
            };
            let is_due = position == next && entry.contains(&(colour, position));
            ensure(is_due, || format!("{name} has {entry:?} at {position}, in place of {next}"))?;
            next += 1;
        }
        ensure(next >= positions.end, || format!("{name} ends at {next}, within {positions:?}"))?;
        Ok(next)
    }
}

pub(super) async fn operate(
    client: &mut Client,
    state: &mut Option<Streams>,
) -> Result<(), Setback> {
    let Client { handle, ledger, id, rng } = client;
    let db = &handle.db;
    let streams = match state {
        Some(streams) => &*streams,
        None => state.insert(Streams::open(db).await?),
    };
    let channel = &streams.channels[rng.usize(..2)];
    let shared = &streams.channels[1];
    let count = rng.u64(1..=6);
    let colour = rng.u8(..3);
    match rng.u8(..12) {
        0..3 => db.transact_async(async |tx| channel.send(tx, *id, count).await).await?,
        3..7 => {
            let consumer = ledger.sole_consumer.get().unwrap_or(*id);
            ledger.sole_consumer.set(Some(consumer));
            let channel = if consumer == *id { channel } else { shared };
            db.transact_async(async |tx| channel.receive(tx, 2 * count as usize).await).await?;
        }
        7..9 => {
            let note = async |tx: &mut AsyncTx, message| shared.note(tx, message).await;
            db.step_async(&shared.queue, Duration::from_micros(200), note).await?;
        }
        9..11 => {
            let colours = [colour, (colour + 1) % 3, (colour + 2) % 3];
            let colours = &colours[..rng.usize(1..=3)];
            db.transact_async(async |tx| streams.append(tx, colours).await).await?;
        }
        _ => {
            let before = rng.u64(..=streams.play(db, colour).await?);
            db.trim_async(&streams.log, COLOURS[usize::from(colour)], before).await?;
        }
    }
    Ok(())
}

pub(super) async fn audit(db: &Db) -> Result<(), Setback> {
    let streams = Streams::open(db).await?;
    for channel in &streams.channels {
        while db.transact_async(async |tx| channel.receive(tx, 16).await).await? {}
        db.transact_async(async |tx| channel.balance(tx).await).await?;
    }
    let mut colours_used = 0;
    for (colour, name) in (0..).zip(COLOURS) {
        let end = streams.play(db, colour).await?;
        let due =
            db.transact_async(async |tx| tx.get(&streams.next_positions, &colour).await).await?;
        ensure(end == due.unwrap_or(0), || format!("{name} ends at {end}, not {due:?}"))?;
        db.trim_async(&streams.log, name, end).await?;
        colours_used += usize::from(end > 0);
    }
    let rows = pandora::internal::log_rows(db, &streams.log).await?;
    ensure(rows == 2 * colours_used, || format!("a log that is all trimmed has {rows} rows"))
}
