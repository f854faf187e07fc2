//! The twelve consistency conditions of clause 3.3.2, and that stock and the indexes agree.

use std::collections::BTreeMap;
use std::fmt::Debug;

use pandora::Db;

use super::*;
use crate::Error;
use crate::error::ensure;
use crate::workload::scan;

/// What the scans have found of one district. Customers and orders are at their id less one.
#[derive(Default)]
struct Books {
    orders: Vec<OrderBook>,
    new_orders: Vec<u32>,
    customers: Vec<CustomerBook>,
    paid: i64,
    deliveries: u32,
}

struct OrderBook {
    row: Order,
    lines: u8,
}

#[derive(Clone, Default)]
struct CustomerBook {
    delivered: i64,
    paid: i64,
}

struct Audit<'a> {
    tpcc: &'a Tpcc,
    db: &'a Db,
    districts: BTreeMap<DistrictKey, Books>,
    /// The lines ordered since loading, and the sum of their quantities.
    sold: (u64, u64),
}

fn condition<T: PartialEq + Debug>(number: u8, at: impl Debug, left: T, right: T) -> Result<()> {
    let holds = left == right;
    ensure!(holds, Violation, "condition {number} fails at {at:?}: {left:?} is not {right:?}");
    Ok(())
}

fn orphan(key: impl Debug) -> Error {
    Error::Violation(format!("a row refers to {key:?}, which does not exist"))
}

pub async fn audit(tpcc: &Tpcc, db: &Db) -> Result<Effect> {
    let keys = (1..=tpcc.warehouses).flat_map(|w| (1..=DISTRICTS).map(move |d| (w, d)));
    let customers = vec![CustomerBook::default(); tpcc.customers as usize];
    let books = |key| (key, Books { customers: customers.clone(), ..Books::default() });
    let mut audit = Audit { tpcc, db, districts: keys.map(books).collect(), sold: (0, 0) };
    audit.orders().await?;
    audit.order_lines().await?;
    audit.payments().await?;
    audit.districts().await?;
    audit.stock().await?;

    let mut effect = Effect::default();
    for books in audit.districts.values() {
        effect.0[ORDERED] += books.orders.len() as i64 - i64::from(tpcc.customers);
        effect.0[PAID] += books.paid - FIRST_PAYMENT * i64::from(tpcc.customers);
        effect.0[DELIVERED] += i64::from(books.deliveries);
    }
    Ok(effect)
}

impl Audit<'_> {
    fn district(&mut self, key: DistrictKey) -> Result<&mut Books> {
        self.districts.get_mut(&key).ok_or_else(|| orphan(key))
    }

    fn order(&mut self, key: LocalKey) -> Result<&mut OrderBook> {
        let orders = &mut self.district((key.0, key.1))?.orders;
        orders.get_mut(key.2.wrapping_sub(1) as usize).ok_or_else(|| orphan(key))
    }

    fn customer(&mut self, key: LocalKey) -> Result<&mut CustomerBook> {
        let customers = &mut self.district((key.0, key.1))?.customers;
        customers.get_mut(key.2.wrapping_sub(1) as usize).ok_or_else(|| orphan(key))
    }

    async fn orders(&mut self) -> Result<()> {
        let Audit { tpcc, db, .. } = *self;
        let orders = scan(db, &tpcc.order, |&key, row| {
            let orders = &mut self.district((key.0, key.1))?.orders;
            orders.push(OrderBook { row, lines: 0 });
            ensure!(orders.len() == key.2 as usize, Violation, "the order before {key:?} is lost");
            Ok(())
        })
        .await?;
        let indexed = scan(db, &tpcc.by_customer, |key @ &(w, d, customer, id), ()| {
            let agrees = self.order((w, d, id))?.row.customer == customer;
            ensure!(agrees, Violation, "the index entry {key:?} names the wrong customer");
            Ok(())
        })
        .await?;
        ensure!(indexed == orders, Violation, "the index has {indexed} of {orders} orders");
        scan(db, &tpcc.new_order, |&key, ()| {
            self.order(key)?;
            self.district((key.0, key.1))?.new_orders.push(key.2);
            Ok(())
        })
        .await?;
        Ok(())
    }

    async fn order_lines(&mut self) -> Result<()> {
        let Audit { tpcc, db, .. } = *self;
        scan(db, &tpcc.order_line, |key @ &(w, d, id, _), line| {
            let order = self.order((w, d, id))?;
            order.lines = order.lines.saturating_add(1);
            let Order { customer, carrier, .. } = order.row;
            condition(7, key, line.delivery_date == NO_DATE, carrier == NO_CARRIER)?;
            if line.delivery_date != NO_DATE {
                self.customer((w, d, customer))?.delivered += line.amount;
            }
            if id > tpcc.customers {
                self.sold = (self.sold.0 + 1, self.sold.1 + u64::from(line.quantity));
            }
            Ok(())
        })
        .await?;
        Ok(())
    }

    async fn payments(&mut self) -> Result<()> {
        let Audit { tpcc, db, .. } = *self;
        scan(db, &tpcc.history, |_, row| {
            self.district(row.district)?.paid += row.amount;
            self.customer(row.customer)?.paid += row.amount;
            Ok(())
        })
        .await?;
        let accounts = scan(db, &tpcc.account, |&key, account| {
            self.district((key.0, key.1))?.deliveries += account.deliveries;
            let CustomerBook { delivered, paid } = *self.customer(key)?;
            condition(10, key, account.balance, delivered - paid)?;
            condition(12, key, account.balance + account.ytd_payment, delivered)
        })
        .await?;
        let customers = self.districts.len() as u64 * u64::from(tpcc.customers);
        ensure!(accounts == customers, Violation, "{accounts} of {customers} customers are left");
        Ok(())
    }

    async fn districts(&self) -> Result<()> {
        let Audit { tpcc, db, .. } = *self;
        for warehouse in 1..=tpcc.warehouses {
            let keys: [_; DISTRICTS as usize] = std::array::from_fn(|d| (warehouse, d as u8 + 1));
            let read = async |tx: &mut AsyncTx| {
                let rows =
                    keys.each_ref().map(|at| (tpcc.district_ytd.key(at), tpcc.next_order.key(at)));
                tx.get_many((tpcc.warehouse_ytd.key(&warehouse), rows)).await
            };
            let (ytd, rows) = db.transact_async(read).await?;
            let takings = rows.iter().flat_map(|(takings, _)| takings);
            condition(1, warehouse, ytd, Some(takings.sum()))?;
            let paid = keys.iter().map(|at| self.districts[at].paid);
            condition(8, warehouse, ytd, Some(paid.sum()))?;
            for (at, (takings, next_order)) in keys.into_iter().zip(rows) {
                let books = &self.districts[&at];
                condition(9, at, takings, Some(books.paid))?;
                condition(2, at, next_order, Some(books.orders.len() as u32 + 1))?;
                self.district_orders(at, books)?;
            }
        }
        Ok(())
    }

    fn district_orders(&self, at: DistrictKey, books: &Books) -> Result<()> {
        let Books { orders, new_orders, deliveries, .. } = books;
        if let (Some(&oldest), Some(&newest)) = (new_orders.first(), new_orders.last()) {
            condition(2, at, newest as usize, orders.len())?;
            condition(3, at, (newest - oldest + 1) as usize, new_orders.len())?;
        }
        for (id, OrderBook { row, lines }) in (1..).zip(orders) {
            let is_new = new_orders.binary_search(&id).is_ok();
            condition(5, (at, id), row.carrier == NO_CARRIER, is_new)?;
            // Condition 4 is the sum of this one over the district.
            condition(6, (at, id), row.lines, *lines)?;
        }
        // As the specification states it, this holds only until the first delivery.
        let delivered = self.tpcc.delivered_at_first() + deliveries;
        condition(11, at, orders.len() - new_orders.len(), delivered as usize)
    }

    async fn stock(&self) -> Result<()> {
        let (mut taken, sold) = ((0, 0), self.sold);
        scan(self.db, &self.tpcc.stock, |_, stock| {
            taken = (taken.0 + stock.orders, taken.1 + stock.ytd);
            Ok(())
        })
        .await?;
        let agree = taken == sold;
        ensure!(agree, Violation, "stock gave {taken:?} lines and units, but orders have {sold:?}");
        Ok(())
    }
}
