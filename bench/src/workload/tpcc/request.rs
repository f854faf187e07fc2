//! The mix of transactions, and their inputs.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use smallvec::SmallVec;

use super::{DISTRICTS, DistrictKey, HistoryKey, LocalKey, Tpcc};
use crate::workload::{ClientId, non_uniform, pick};

/// NURand's constants. Those for last names must differ by 65 to 119, but not by 96 or 112.
pub const LAST_NAME_SHIFT_AT_LOAD: u32 = 157;
const LAST_NAME_SHIFT: u32 = 223;
const CUSTOMER_SHIFT: u32 = 259;
const ITEM_SHIFT: u32 = 7911;

pub enum Request {
    NewOrder { customer: LocalKey, lines: SmallVec<[Line; 15]> },
    Payment(Payment),
    OrderStatus { customer: Who },
    Delivery { warehouse: u16, carrier: u8 },
    StockLevel { at: DistrictKey, threshold: u8 },
}

#[derive(Clone, Copy)]
pub struct Payment {
    pub at: DistrictKey,
    pub payer: Who,
    pub amount: i64,
    pub receipt: HistoryKey,
}

pub struct Line {
    /// The supplying warehouse and the item.
    pub stock: (u16, u32),
    pub quantity: u8,
}

#[derive(Clone, Copy)]
pub enum Who {
    Id(LocalKey),
    LastName(DistrictKey, u32),
}

impl Tpcc {
    pub(super) fn draw_request(&self, client: ClientId, rng: &mut Rng) -> (usize, Request) {
        let at @ (warehouse, district) = (rng.u16(1..=self.warehouses), rng.u8(1..=DISTRICTS));
        let kind = pick(rng, [45, 43, 4, 4, 4]);
        let request = match kind {
            0 => Request::NewOrder {
                customer: (warehouse, district, self.draw_customer(rng)),
                lines: self.draw_lines(rng, warehouse),
            },
            1 => {
                let home = match self.draw_remote(rng, warehouse, 15) {
                    Some(remote) => (remote, rng.u8(1..=DISTRICTS)),
                    None => at,
                };
                let payer = self.draw_who(rng, home);
                let receipt = (client.0, client.1, self.payments.fetch_add(1, Relaxed));
                Request::Payment(Payment { at, payer, amount: rng.i64(100..=500_000), receipt })
            }
            2 => Request::OrderStatus { customer: self.draw_who(rng, at) },
            3 => Request::Delivery { warehouse, carrier: rng.u8(1..=10) },
            _ => Request::StockLevel { at, threshold: rng.u8(10..=20) },
        };
        (kind, request)
    }

    fn draw_lines(&self, rng: &mut Rng, home: u16) -> SmallVec<[Line; 15]> {
        let count = rng.u8(5..=15);
        let ends_with_unused_item = rng.u8(..100) == 0;
        let line = |number| {
            let item = if ends_with_unused_item && number == count {
                self.items + 1
            } else {
                non_uniform(rng, 8191, ITEM_SHIFT, self.items)
            };
            let supplier = self.draw_remote(rng, home, 1).unwrap_or(home);
            Line { stock: (supplier, item), quantity: rng.u8(1..=10) }
        };
        (1..=count).map(line).collect()
    }

    /// Another warehouse, in so many cases of a hundred.
    fn draw_remote(&self, rng: &mut Rng, home: u16, percentage: u8) -> Option<u16> {
        (self.warehouses > 1 && rng.u8(..100) < percentage).then(|| {
            let other = rng.u16(1..self.warehouses);
            other + u16::from(other >= home)
        })
    }

    fn draw_who(&self, rng: &mut Rng, home: DistrictKey) -> Who {
        if rng.u8(..100) < 60 {
            Who::LastName(home, self.draw_last_name(rng, LAST_NAME_SHIFT))
        } else {
            Who::Id((home.0, home.1, self.draw_customer(rng)))
        }
    }

    fn draw_customer(&self, rng: &mut Rng) -> u32 {
        non_uniform(rng, 1023, CUSTOMER_SHIFT, self.customers)
    }

    pub(super) fn draw_last_name(&self, rng: &mut Rng, shift: u32) -> u32 {
        ((rng.u32(..=255) | rng.u32(..self.last_names())) + shift) % self.last_names()
    }
}
