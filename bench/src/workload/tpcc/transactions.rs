//! The five transactions. What a terminal would display is computed, and given to `black_box`.

use std::hint::black_box;

use pandora::{AsyncTx, prefix};

use super::request::{Line, Payment, Who};
use super::*;
use crate::Error;
use crate::workload::present;

fn is_original(data: &[u8]) -> bool {
    data.array_windows().any(|window| window == b"ORIGINAL")
}

impl Stock {
    fn take(&mut self, quantity: u8, remote: bool) {
        let refill = if self.quantity >= quantity + 10 { 0 } else { 91 };
        self.quantity = self.quantity + refill - quantity;
        self.ytd += u64::from(quantity);
        self.orders += 1;
        self.remote_orders += u64::from(remote);
    }
}

impl Tpcc {
    pub(super) async fn new_order(
        &self,
        tx: &mut AsyncTx,
        buyer: LocalKey,
        lines: &[Line],
    ) -> Result<Outcome> {
        let (home, district, customer) = buyer;
        let at = (home, district);
        let per_line = lines.iter().map(|Line { stock, .. }| {
            (
                self.item.key(&stock.1),
                self.stock_info.key(stock),
                self.stock.key(stock).for_update(),
            )
        });
        let (warehouse_row, district_row, customer_row, mut rows) = tx
            .get_many((
                self.warehouse.key(&home),
                self.district.key(&at),
                self.customer.key(&buyer),
                per_line.collect::<Vec<_>>(),
            ))
            .await?;

        // Every order of the district wants this, so it is latched last. No row can have the new id, so none
        // is read first.
        let id = present(tx.get_for_update(&self.next_order, &at).await?)?;
        let order = Order {
            customer,
            entry_date: TODAY,
            carrier: NO_CARRIER,
            lines: lines.len() as u8,
            all_local: lines.iter().all(|line| line.stock.0 == home),
        };
        tx.put(&self.next_order, &at, &(id + 1))?;
        tx.put(&self.order, &(home, district, id), &order)?;
        tx.put(&self.by_customer, &(home, district, customer, id), &())?;
        tx.put(&self.new_order, &(home, district, id), &())?;

        let mut total = 0;
        for (index, &Line { stock: key, quantity }) in lines.iter().enumerate() {
            // An item that is ordered twice goes on from the row that its first line changed.
            let first = lines.iter().position(|line| line.stock == key).unwrap_or(index);
            let (item, info, stock) = &mut rows[first];
            let item = item.as_ref().ok_or(Error::RolledBack)?;
            let (info, stock) = (present(info.as_ref())?, present(stock.as_mut())?);
            stock.take(quantity, key.0 != home);
            let line = OrderLine {
                item: key.1,
                supplier: key.0,
                delivery_date: NO_DATE,
                quantity,
                amount: i64::from(quantity) * item.price,
                district_info: info.districts[usize::from(district) - 1],
            };
            tx.put(&self.stock, &key, stock)?;
            tx.put(&self.order_line, &(home, district, id, index as u8 + 1), &line)?;
            total += line.amount;
            black_box(is_original(&item.data) && is_original(&info.data));
        }
        let tax = i64::from(present(warehouse_row)?.tax + present(district_row)?.tax);
        let discount = i64::from(present(customer_row)?.discount);
        black_box(total * (10_000 - discount) * (10_000 + tax) / 100_000_000);
        Ok(Outcome::added(ORDERED, 1))
    }

    /// Of the customers with one last name, the one in the middle is meant.
    async fn find_customer(&self, tx: &mut AsyncTx, who: Who) -> Result<LocalKey> {
        match who {
            Who::Id(key) => Ok(key),
            Who::LastName(at, number) => {
                let key = name_key(at, &last_name(number));
                let ids = present(tx.get(&self.by_last_name, &key).await?)?;
                Ok((at.0, at.1, *present(ids.get(ids.len().saturating_sub(1) / 2))?))
            }
        }
    }

    pub(super) async fn payment(&self, tx: &mut AsyncTx, payment: Payment) -> Result<Outcome> {
        let Payment { at, payer, amount, receipt } = payment;
        let key = self.find_customer(tx, payer).await?;
        let (warehouse, district, customer, account) = tx
            .get_many((
                self.warehouse.key(&at.0),
                self.district.key(&at),
                self.customer.key(&key),
                self.account.key(&key).for_update(),
            ))
            .await?;
        let mut account = present(account)?;
        account.balance -= amount;
        account.ytd_payment += amount;
        account.payments += 1;
        tx.put(&self.account, &key, &account)?;
        if present(customer)?.bad_credit {
            let old = present(tx.get_for_update(&self.customer_data, &key).await?)?;
            let note = format!("{} {} {} {} {} {amount} ", key.2, key.1, key.0, at.1, at.0);
            tx.put(&self.customer_data, &key, &*Text::<500>::of(&[note.as_bytes(), &old]))?;
        }

        let data = Text::of(&[&present(warehouse)?.name, b"    ", &present(district)?.name]);
        let history = History { customer: key, district: at, date: TODAY, amount, data };
        tx.put(&self.history, &receipt, &history)?;
        tx.add(&self.warehouse_ytd, &at.0, amount)?;
        tx.add(&self.district_ytd, &at, amount)?;
        Ok(Outcome::added(PAID, amount))
    }

    pub(super) async fn order_status(&self, tx: &mut AsyncTx, who: Who) -> Result<Outcome> {
        let key @ (warehouse, district, customer) = self.find_customer(tx, who).await?;
        let [first, last] = [0, u32::MAX].map(|id| (warehouse, district, customer, id));
        let latest = tx.range(&self.by_customer, &first..=&last).rev().limit(1).next().await?;
        let ((.., id), ()) = present(latest)?;
        let order = (warehouse, district, id);
        let rows = (self.customer.key(&key), self.account.key(&key), self.order.key(&order));
        let (customer, account, order) = tx.get_many(rows).await?;
        let [first, last] = [1, present(order)?.lines].map(|line| (warehouse, district, id, line));
        let lines = tx.range(&self.order_line, &first..=&last).collect().await?;
        black_box((present(customer)?, present(account)?, lines));
        Ok(Outcome::found(true))
    }

    pub(super) async fn delivery(
        &self,
        tx: &mut AsyncTx,
        warehouse: u16,
        carrier: u8,
    ) -> Result<Outcome> {
        let first = |district| self.new_order.range(prefix((warehouse, district))).limit(1);
        let firsts = tx.ranges((1..=DISTRICTS).map(first)).await?;
        let oldest = Vec::from_iter(firsts.into_iter().flatten().map(|(key, ())| key));
        // A rival that has delivered these is found out here, before most of the work.
        let latch = |key| (self.new_order.key(key).for_update(), self.order.key(key).for_update());
        let orders = oldest.iter().map(latch);
        let orders = tx.get_many(orders.collect::<Vec<_>>()).await?;

        let (mut buyers, mut line_keys) = (Vec::new(), Vec::new());
        for (key @ &(_, district, id), (_, order)) in oldest.iter().zip(orders) {
            let order = Order { carrier, ..present(order)? };
            tx.delete(&self.new_order, key)?;
            tx.put(&self.order, key, &order)?;
            buyers.push((warehouse, district, order.customer));
            line_keys.extend((1..=order.lines).map(|line| (warehouse, district, id, line)));
        }
        let accounts: Vec<_> =
            buyers.iter().map(|key| self.account.key(key).for_update()).collect();
        let lines: Vec<_> =
            line_keys.iter().map(|key| self.order_line.key(key).for_update()).collect();
        let (accounts, lines) = tx.get_many((accounts, lines)).await?;

        let mut due = [0; DISTRICTS as usize + 1];
        for (key, line) in line_keys.iter().zip(lines) {
            let line = OrderLine { delivery_date: TODAY, ..present(line)? };
            due[usize::from(key.1)] += line.amount;
            tx.put(&self.order_line, key, &line)?;
        }
        for (key, account) in buyers.iter().zip(accounts) {
            let mut account = present(account)?;
            account.balance += due[usize::from(key.1)];
            account.deliveries += 1;
            tx.put(&self.account, key, &account)?;
        }
        let hit = oldest.len() == usize::from(DISTRICTS);
        Ok(Outcome { hit, ..Outcome::added(DELIVERED, oldest.len() as i64) })
    }

    pub(super) async fn stock_level(
        &self,
        tx: &mut AsyncTx,
        at: DistrictKey,
        threshold: u8,
    ) -> Result<Outcome> {
        let next = present(tx.get(&self.next_order, &at).await?)?;
        let [first, end] = [next.saturating_sub(20), next].map(|id| (at.0, at.1, id, 0));
        let lines = tx.range(&self.order_line, &first..&end).collect().await?;
        let mut keys: Vec<_> = lines.iter().map(|(_, line)| (at.0, line.item)).collect();
        keys.sort_unstable();
        keys.dedup();
        let mut low = 0;
        for stock in
            tx.get_many(keys.iter().map(|key| self.stock.key(key)).collect::<Vec<_>>()).await?
        {
            low += u32::from(present(stock)?.quantity < threshold);
        }
        black_box(low);
        Ok(Outcome::found(true))
    }
}
