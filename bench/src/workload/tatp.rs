//! TATP: a telephone network's register of subscribers. Four in five transactions only read.

use std::collections::BTreeSet;

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};

use super::row::{Text, rows};
use super::{
    ClientId, Effect, Kind, Outcome, Spec, Workload, non_uniform, pick, present, scan, span,
};
use crate::Result;
use crate::error::ensure;

const SUBSCRIBERS_PER_PART: u64 = 50;
const START_TIMES: [u8; 3] = [0, 8, 16];

/// For each of [`Workload::KINDS`]: its share in percent, and the least and the most that it should
/// succeed in the long run.
///
/// The specification says that 23.9% of GetNewDestination succeed, but its rules give 14.8% on the
/// loaded rows, and 20.4% once InsertCallForwarding, whose end times are uniform, has replaced them.
const MIX: [(Action, u8, (f64, f64)); 7] = [
    (Action::GetSubscriberData, 35, (1.0, 1.0)),
    (Action::GetNewDestination, 10, (0.148, 0.204)),
    (Action::GetAccessData, 35, (0.625, 0.625)),
    (Action::UpdateSubscriberData, 2, (0.625, 0.625)),
    (Action::UpdateLocation, 14, (1.0, 1.0)),
    (Action::InsertCallForwarding, 2, (0.3125, 0.3125)),
    (Action::DeleteCallForwarding, 2, (0.3125, 0.3125)),
];

rows! {
    /// The ten bits and the ten hexadecimal digits are packed.
    Subscriber {
        number: Text<15>,
        bits: u16,
        hex: Text<5>,
        bytes: Text<10>,
        msc_location: u32,
        vlr_location: u32,
    }
    AccessInfo { data1: u8, data2: u8, data3: Text<3>, data4: Text<5> }
    SpecialFacility { is_active: bool, error_control: u8, data_a: u8, data_b: Text<5> }
    CallForwarding { end_time: u8, number: Text<15> }
}

/// The TATP workload.
pub struct Tatp {
    subscribers: u32,
    subscriber: Table<u32, Subscriber>,
    pub(super) by_number: Table<[u8; 15], u32>,
    access_info: Table<(u32, u8), AccessInfo>,
    pub(super) facility: Table<(u32, u8), SpecialFacility>,
    pub(super) forwarding: Table<(u32, u8, u8), CallForwarding>,
    /// How many rows of `forwarding` each part loaded.
    loaded: Table<u64, i64>,
}

#[derive(Clone, Copy)]
enum Action {
    GetSubscriberData,
    GetNewDestination,
    GetAccessData,
    UpdateSubscriberData,
    UpdateLocation,
    InsertCallForwarding,
    DeleteCallForwarding,
}

pub struct Request {
    action: Action,
    id: u32,
    /// The type of access or of facility.
    which: u8,
    start_time: u8,
    end_time: u8,
    /// The source of whatever is written.
    data: u32,
}

/// A subscriber's number is the id, with leading zeroes.
pub(super) fn number(mut id: u32) -> [u8; 15] {
    let mut digits = [b'0'; 15];
    for digit in digits.iter_mut().rev().take(10) {
        *digit += (id % 10) as u8;
        id /= 10;
    }
    digits
}

/// At least `least` of `choices`.
fn some_of<const N: usize>(rng: &mut Rng, mut choices: [u8; N], least: u8) -> Vec<u8> {
    rng.shuffle(&mut choices);
    choices[..rng.u8(least..=N as u8).into()].to_vec()
}

impl Tatp {
    /// Loads one subscriber, and counts the calls that it forwards.
    fn load_subscriber(&self, rows: &mut Loader<'_>, id: u32, rng: &mut Rng) -> Result<i64> {
        let noise = rng.u128(..).to_le_bytes();
        let subscriber = Subscriber {
            number: Text::of(&[&number(id)]),
            bits: rng.u16(..1 << 10),
            hex: Text::of(&[&noise[10..]]),
            bytes: Text::of(&[&noise]),
            msc_location: rng.u32(1..),
            vlr_location: rng.u32(1..),
        };
        rows.put(&self.subscriber, &id, &subscriber)?;
        rows.put(&self.by_number, &number(id), &id)?;
        for which in some_of(rng, [1, 2, 3, 4], 1) {
            let (data3, data4) = (Text::letters(rng, 3), Text::letters(rng, 5));
            let row = AccessInfo { data1: rng.u8(..), data2: rng.u8(..), data3, data4 };
            rows.put(&self.access_info, &(id, which), &row)?;
        }
        let mut forwarded = 0;
        for which in some_of(rng, [1, 2, 3, 4], 1) {
            let row = SpecialFacility {
                is_active: rng.u8(..100) < 85,
                error_control: rng.u8(..),
                data_a: rng.u8(..),
                data_b: Text::letters(rng, 5),
            };
            rows.put(&self.facility, &(id, which), &row)?;
            for start_time in some_of(rng, START_TIMES, 0) {
                let end_time = start_time + rng.u8(1..=8);
                let row = CallForwarding { end_time, number: Text::digits(rng) };
                rows.put(&self.forwarding, &(id, which, start_time), &row)?;
                forwarded += 1;
            }
        }
        Ok(forwarded)
    }

    async fn look_up(&self, tx: &mut AsyncTx, request: &Request) -> Result<u32> {
        present(tx.get(&self.by_number, &number(request.id)).await?)
    }

    async fn get_new_destination(&self, tx: &mut AsyncTx, request: &Request) -> Result<bool> {
        let &Request { id, which, start_time, end_time, .. } = request;
        if !tx.get(&self.facility, &(id, which)).await?.is_some_and(|row| row.is_active) {
            return Ok(false);
        }
        let (first, last) = ((id, which, 0), (id, which, start_time));
        let begun = tx.range(&self.forwarding, &first..=&last).collect().await?;
        Ok(begun.iter().any(|(_, row)| end_time < row.end_time))
    }

    async fn update_subscriber_data(&self, tx: &mut AsyncTx, request: &Request) -> Result<bool> {
        let (id, key, data) = (request.id, (request.id, request.which), request.data);
        let both = (self.subscriber.key(&id).for_update(), self.facility.key(&key).for_update());
        let (subscriber, Some(facility)) = tx.get_many(both).await? else {
            return Ok(false);
        };
        let mut subscriber = present(subscriber)?;
        subscriber.bits = subscriber.bits & !1 | (data >> 8) as u16 & 1;
        tx.put(&self.subscriber, &id, &subscriber)?;
        tx.put(&self.facility, &key, &SpecialFacility { data_a: data as u8, ..facility })?;
        Ok(true)
    }

    async fn update_location(&self, tx: &mut AsyncTx, request: &Request) -> Result<bool> {
        let id = self.look_up(tx, request).await?;
        let subscriber = present(tx.get_for_update(&self.subscriber, &id).await?)?;
        tx.put(&self.subscriber, &id, &Subscriber { vlr_location: request.data, ..subscriber })?;
        Ok(true)
    }

    async fn insert_call_forwarding(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        let id = self.look_up(tx, request).await?;
        let facilities = tx.range(&self.facility, &(id, 1)..=&(id, 4)).collect().await?;
        let key = (id, request.which, request.start_time);
        if !facilities.iter().any(|((_, which), _)| *which == request.which)
            || tx.get(&self.forwarding, &key).await?.is_some()
        {
            return Ok(Outcome::found(false));
        }
        let number = Text::of(&[&number(request.data % self.subscribers + 1)]);
        tx.put(&self.forwarding, &key, &CallForwarding { end_time: request.end_time, number })?;
        Ok(Outcome::added(0, 1))
    }

    async fn delete_call_forwarding(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        let key = (self.look_up(tx, request).await?, request.which, request.start_time);
        if tx.get_for_update(&self.forwarding, &key).await?.is_none() {
            return Ok(Outcome::found(false));
        }
        tx.delete(&self.forwarding, &key)?;
        Ok(Outcome::added(0, -1))
    }

    /// Checks that the rows of `table` belong to subscribers and that each subscriber has one.
    async fn audit_children<V>(&self, db: &Db, table: &Table<(u32, u8), V>) -> Result<Keys>
    where
        V: pandora::Value,
    {
        let mut keys = Keys::new();
        scan(db, table, |&key, _| {
            keys.insert(key);
            Ok(())
        })
        .await?;
        let owners: BTreeSet<u32> = keys.iter().map(|key| key.0).collect();
        let exact = owners.into_iter().eq(1..=self.subscribers);
        ensure!(exact, Violation, "{} has an orphan, or lacks a subscriber's rows", table.name());
        Ok(keys)
    }
}

type Keys = BTreeSet<(u32, u8)>;

impl Workload for Tatp {
    type Request = Request;
    const NAME: &str = "tatp";
    const ABOUT: &str = "A telephone register, mostly read";
    const SIMULATED_SCALE: u64 = 30;
    const KINDS: &[Kind] = &[
        Kind::reader("GetSubscriberData"),
        Kind::reader("GetNewDestination"),
        Kind::reader("GetAccessData"),
        Kind::writer("UpdateSubscriberData"),
        Kind::writer("UpdateLocation"),
        Kind::writer("InsertCallForwarding"),
        Kind::writer("DeleteCallForwarding"),
    ];
    const EFFECTS: &[&str] = &["forwarded calls"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * 1100
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        Ok(Tatp {
            subscribers: spec.scale as u32,
            subscriber: db.table_async(&spec.table("subscriber")).await?,
            by_number: db.table_async(&spec.table("subscriber_by_number")).await?,
            access_info: db.table_async(&spec.table("access_info")).await?,
            facility: db.table_async(&spec.table("special_facility")).await?,
            forwarding: db.table_async(&spec.table("call_forwarding")).await?,
            loaded: db.table_async(&spec.table("loaded")).await?,
        })
    }

    fn parts(&self) -> u64 {
        u64::from(self.subscribers).div_ceil(SUBSCRIBERS_PER_PART)
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()> {
        let forwarded = span(part, SUBSCRIBERS_PER_PART, self.subscribers.into())
            .map(|index| self.load_subscriber(rows, index as u32 + 1, rng))
            .sum::<Result<i64>>()?;
        Ok(rows.put(&self.loaded, &part, &forwarded)?)
    }

    #[inline]
    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Request) {
        let kind = pick(rng, MIX.map(|(_, share, _)| share));
        let mask = match self.subscribers {
            ..=1_000_000 => 65_535,
            1_000_001..=10_000_000 => 1_048_575,
            _ => 2_097_151,
        };
        let request = Request {
            action: MIX[kind].0,
            id: non_uniform(rng, mask, 0, self.subscribers),
            which: rng.u8(1..=4),
            start_time: START_TIMES[usize::from(rng.u8(..3))],
            end_time: rng.u8(1..=24),
            data: rng.u32(1..),
        };
        (kind, request)
    }

    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        let &Request { action, id, which, .. } = request;
        Ok(Outcome::found(match action {
            Action::GetSubscriberData => tx.get(&self.subscriber, &id).await?.is_some(),
            Action::GetNewDestination => self.get_new_destination(tx, request).await?,
            Action::GetAccessData => tx.get(&self.access_info, &(id, which)).await?.is_some(),
            Action::UpdateSubscriberData => self.update_subscriber_data(tx, request).await?,
            Action::UpdateLocation => self.update_location(tx, request).await?,
            Action::InsertCallForwarding => return self.insert_call_forwarding(tx, request).await,
            Action::DeleteCallForwarding => return self.delete_call_forwarding(tx, request).await,
        }))
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let rows = scan(db, &self.subscriber, |&id, row| {
            ensure!(*row.number == number(id), Violation, "subscriber {id} has another's number");
            Ok(())
        })
        .await?;
        let indexed = scan(db, &self.by_number, |&key, id| {
            ensure!(key == number(id), Violation, "subscriber {id} is indexed by another's number");
            Ok(())
        })
        .await?;
        let whole = rows == u64::from(self.subscribers) && indexed == rows;
        ensure!(whole, Violation, "{rows} subscribers and {indexed} numbers are left");
        self.audit_children(db, &self.access_info).await?;
        let facilities = self.audit_children(db, &self.facility).await?;
        let mut added = scan(db, &self.forwarding, |&(id, which, _), _| {
            let owned = facilities.contains(&(id, which));
            ensure!(owned, Violation, "subscriber {id} forwards calls without facility {which}");
            Ok(())
        })
        .await? as i64;
        scan(db, &self.loaded, |_, forwarded| {
            added -= forwarded;
            Ok(())
        })
        .await?;
        Ok(Effect([added, 0, 0]))
    }

    fn check_misses(&self, kind: usize, committed: u64, misses: u64) -> Result<()> {
        let (.., (least, most)) = MIX[kind];
        // Five standard deviations of two samples: the transactions, and the subscribers that the
        // skew favours, who count as about n^0.68 of them.
        let favoured = f64::from(self.subscribers).powf(0.68);
        let slack = 5.0 * (most * (1.0 - most) * (1.0 / committed as f64 + 1.0 / favoured)).sqrt();
        let (name, rate) = (Self::KINDS[kind].name, 1.0 - misses as f64 / committed as f64);
        let near = committed == 0 || (least - slack..=most + slack).contains(&rate);
        ensure!(
            near,
            Violation,
            "{name} succeeded at a rate of {rate:.3}, far from {}",
            rate.clamp(least, most)
        );
        Ok(())
    }
}
