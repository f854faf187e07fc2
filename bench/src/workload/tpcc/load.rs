//! The initial population.
//!
//! The items come first, then each warehouse: its stock, then each district. A district's first
//! part has the district and its index of last names, and the others its customers and orders.

use fastrand::Rng;

use super::request::LAST_NAME_SHIFT_AT_LOAD;
use super::*;
use crate::workload::span;

const ITEMS_PER_PART: u64 = 200;
const CUSTOMERS_PER_PART: u64 = 40;

/// What all parts of one district must agree on. Each part makes it anew from the district's key.
struct Census {
    /// The number of each customer's last name, and the first name.
    names: Vec<(u32, Text<16>)>,
    /// The customer of each order.
    buyers: Vec<u32>,
}

fn address(rng: &mut Rng) -> Address {
    let [street_1, street_2, city] = [(); 3].map(|()| Text::letters(rng, 10));
    let zip = Text::of(&[&Text::<4>::digits(rng), b"11111"]);
    Address { street_1, street_2, city, state: Text::letters(rng, 2), zip }
}

fn site(rng: &mut Rng) -> Site {
    Site { tax: rng.u16(..=2000), name: Text::letters(rng, 6), address: address(rng) }
}

/// Text that one time in ten has "ORIGINAL" somewhere.
fn brand_data(rng: &mut Rng) -> Text<50> {
    let data = Text::letters(rng, 26);
    if rng.u8(..10) > 0 {
        return data;
    }
    let at = usize::from(rng.u8(..=data.len() as u8 - 8));
    Text::of(&[&data[..at], b"ORIGINAL", &data[at + 8..]])
}

/// The ids, which count from 1, that belong to `part`.
fn ids(part: u64, per_part: u64, count: u32) -> impl Iterator<Item = u32> {
    span(part, per_part, count.into()).map(|index| index as u32 + 1)
}

impl Tpcc {
    pub(super) fn item_parts(&self) -> u64 {
        u64::from(self.items).div_ceil(ITEMS_PER_PART)
    }

    fn district_parts(&self) -> u64 {
        1 + u64::from(self.customers).div_ceil(CUSTOMERS_PER_PART)
    }

    pub(super) fn warehouse_parts(&self) -> u64 {
        self.item_parts() + u64::from(DISTRICTS) * self.district_parts()
    }

    pub(super) fn load_part(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()> {
        let Some(part) = part.checked_sub(self.item_parts()) else {
            return self.load_items(rows, part, rng);
        };
        let (warehouse, part) = (part / self.warehouse_parts() + 1, part % self.warehouse_parts());
        let Some(part) = part.checked_sub(self.item_parts()) else {
            return self.load_stock(rows, warehouse as u16, part, rng);
        };
        let at = (warehouse as u16, (part / self.district_parts()) as u8 + 1);
        let census = self.census(at);
        let Some(part) = (part % self.district_parts()).checked_sub(1) else {
            return self.load_district(rows, at, &census, rng);
        };
        for id in ids(part, CUSTOMERS_PER_PART, self.customers) {
            self.load_customer(rows, (at.0, at.1, id), census.names[id as usize - 1], rng)?;
            self.load_order(rows, (at.0, at.1, id), census.buyers[id as usize - 1], rng)?;
        }
        Ok(())
    }

    fn census(&self, (warehouse, district): DistrictKey) -> Census {
        let rng = &mut Rng::with_seed(u64::from(warehouse) << 8 | u64::from(district)).fork();
        let name = |index| {
            let drawn = self.draw_last_name(rng, LAST_NAME_SHIFT_AT_LOAD);
            (if index < self.last_names() { index } else { drawn }, Text::letters(rng, 8))
        };
        let names = (0..self.customers).map(name).collect();
        let mut buyers: Vec<u32> = (1..=self.customers).collect();
        rng.shuffle(&mut buyers);
        Census { names, buyers }
    }

    fn load_items(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()> {
        for id in ids(part, ITEMS_PER_PART, self.items) {
            let (image, price) = (rng.u16(1..=10_000), rng.i64(100..=10_000));
            let item = Item { image, name: Text::letters(rng, 14), price, data: brand_data(rng) };
            rows.put(&self.item, &id, &item)?;
        }
        Ok(())
    }

    fn load_stock(
        &self,
        rows: &mut Loader<'_>,
        warehouse: u16,
        part: u64,
        rng: &mut Rng,
    ) -> Result<()> {
        if part == 0 {
            let ytd = FIRST_PAYMENT * i64::from(self.customers) * i64::from(DISTRICTS);
            rows.put(&self.warehouse, &warehouse, &site(rng))?;
            rows.put(&self.warehouse_ytd, &warehouse, &ytd)?;
        }
        for item in ids(part, ITEMS_PER_PART, self.items) {
            let stock = Stock { quantity: rng.u8(10..=100), ytd: 0, orders: 0, remote_orders: 0 };
            let districts = std::array::from_fn(|_| Text::letters(rng, 24));
            let info = StockInfo { districts, data: brand_data(rng) };
            rows.put(&self.stock, &(warehouse, item), &stock)?;
            rows.put(&self.stock_info, &(warehouse, item), &info)?;
        }
        Ok(())
    }

    fn load_district(
        &self,
        rows: &mut Loader<'_>,
        at: DistrictKey,
        census: &Census,
        rng: &mut Rng,
    ) -> Result<()> {
        let ytd = FIRST_PAYMENT * i64::from(self.customers);
        rows.put(&self.district, &at, &site(rng))?;
        rows.put(&self.district_ytd, &at, &ytd)?;
        rows.put(&self.next_order, &at, &(self.customers + 1))?;
        let names = census.names.iter().zip(1..);
        let mut sorted: Vec<_> = names.map(|((last, first), id)| (*last, &**first, id)).collect();
        sorted.sort_unstable();
        for namesakes in sorted.chunk_by(|a, b| a.0 == b.0) {
            let ids: Vec<u32> = namesakes.iter().map(|&(_, _, id)| id).collect();
            rows.put(&self.by_last_name, &name_key(at, &last_name(namesakes[0].0)), &ids)?;
        }
        Ok(())
    }

    fn load_customer(
        &self,
        rows: &mut Loader<'_>,
        key: LocalKey,
        (last, first): (u32, Text<16>),
        rng: &mut Rng,
    ) -> Result<()> {
        let customer = Customer {
            first,
            middle: Text::of(&[b"OE"]),
            last: last_name(last),
            address: address(rng),
            phone: Text::digits(rng),
            since: TODAY,
            bad_credit: rng.u8(..10) == 0,
            credit_limit: 5_000_000,
            discount: rng.u16(..=5000),
        };
        let amount = FIRST_PAYMENT;
        let account = Account { balance: -amount, ytd_payment: amount, payments: 1, deliveries: 0 };
        let history = History {
            customer: key,
            district: (key.0, key.1),
            date: TODAY,
            amount,
            data: Text::letters(rng, 12),
        };
        rows.put(&self.customer, &key, &customer)?;
        rows.put(&self.account, &key, &account)?;
        rows.put(&self.customer_data, &key, &*Text::<500>::letters(rng, 300))?;
        Ok(rows.put(
            &self.history,
            &(LOADER, u32::from(key.0) << 8 | u32::from(key.1), key.2.into()),
            &history,
        )?)
    }

    fn load_order(
        &self,
        rows: &mut Loader<'_>,
        key: LocalKey,
        customer: u32,
        rng: &mut Rng,
    ) -> Result<()> {
        let (warehouse, district, id) = key;
        let delivered = id <= self.delivered_at_first();
        let carrier = if delivered { rng.u8(1..=10) } else { NO_CARRIER };
        let lines = rng.u8(5..=15);
        let order = Order { customer, entry_date: TODAY, carrier, lines, all_local: true };
        rows.put(&self.order, &key, &order)?;
        rows.put(&self.by_customer, &(warehouse, district, customer, id), &())?;
        if !delivered {
            rows.put(&self.new_order, &key, &())?;
        }
        for number in 1..=lines {
            let line = OrderLine {
                item: rng.u32(1..=self.items),
                supplier: warehouse,
                delivery_date: if delivered { TODAY } else { NO_DATE },
                quantity: 5,
                amount: if delivered { 0 } else { rng.i64(1..=999_999) },
                district_info: Text::letters(rng, 24),
            };
            rows.put(&self.order_line, &(warehouse, district, id, number), &line)?;
        }
        Ok(())
    }
}
