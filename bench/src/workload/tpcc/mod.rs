//! A workload derived from TPC-C. Money is in cents, and rates in hundredths of a percent.

mod audit;
mod load;
mod request;
mod transactions;

use std::sync::atomic::AtomicU64;

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};

use super::row::{Text, rows};
use super::{ClientId, Effect, Kind, Outcome, Spec, Workload};
use crate::Result;
use request::Request;

const DISTRICTS: u8 = 10;
/// What each customer has paid when loading ends.
const FIRST_PAYMENT: i64 = 1000;
/// Every date, as a workload has no clock.
const TODAY: u32 = 1_700_000_000;
/// The null date. It takes as many bytes as any other, so that a delivery does not grow a row.
const NO_DATE: u32 = u32::MAX;
const NO_CARRIER: u8 = 0;

/// The places of the totals in an [`Effect`].
const ORDERED: usize = 0;
const PAID: usize = 1;
const DELIVERED: usize = 2;

/// A warehouse and one of its districts.
type DistrictKey = (u16, u8);
/// A warehouse, a district, and a customer or an order in it.
type LocalKey = (u16, u8, u32);
/// The specification gives history no key. This is a client, and a number that rises with its payments.
type HistoryKey = (u64, u32, u64);
/// Stands for the process in the keys of the history that is loaded.
pub(super) const LOADER: u64 = u64::MAX;

rows! {
    Address { street_1: Text<20>, street_2: Text<20>, city: Text<20>, state: Text<2>, zip: Text<9> }
    /// The columns of a warehouse or a district that never change.
    Site { tax: u16, name: Text<10>, address: Address }
    Customer {
        first: Text<16>,
        middle: Text<2>,
        last: Text<16>,
        address: Address,
        phone: Text<16>,
        since: u32,
        bad_credit: bool,
        credit_limit: i64,
        discount: u16,
    }
    Account { balance: i64, ytd_payment: i64, payments: u32, deliveries: u32 }
    History { customer: LocalKey, district: DistrictKey, date: u32, amount: i64, data: Text<24> }
    Order { customer: u32, entry_date: u32, carrier: u8, lines: u8, all_local: bool }
    OrderLine {
        item: u32,
        supplier: u16,
        delivery_date: u32,
        quantity: u8,
        amount: i64,
        district_info: Text<24>,
    }
    Item { image: u16, name: Text<24>, price: i64, data: Text<50> }
    Stock { quantity: u8, ytd: u64, orders: u64, remote_orders: u64 }
    StockInfo { districts: [Text<24>; DISTRICTS as usize], data: Text<50> }
}

/// The TPC-C workload. Columns that change are kept apart from those that do not.
pub struct Tpcc {
    warehouses: u16,
    items: u32,
    /// Customers in a district, and so its initial orders.
    customers: u32,
    /// How many payments this process has drawn.
    payments: AtomicU64,
    warehouse: Table<u16, Site>,
    pub(super) warehouse_ytd: Table<u16, i64>,
    district: Table<DistrictKey, Site>,
    pub(super) district_ytd: Table<DistrictKey, i64>,
    pub(super) next_order: Table<DistrictKey, u32>,
    customer: Table<LocalKey, Customer>,
    pub(super) account: Table<LocalKey, Account>,
    customer_data: Table<LocalKey, [u8]>,
    /// The customers with each last name, in the order of their first names.
    by_last_name: Table<(u16, u8, [u8; 16]), Vec<u32>>,
    pub(super) history: Table<HistoryKey, History>,
    pub(super) order: Table<LocalKey, Order>,
    pub(super) by_customer: Table<(u16, u8, u32, u32), ()>,
    pub(super) new_order: Table<LocalKey, ()>,
    pub(super) order_line: Table<(u16, u8, u32, u8), OrderLine>,
    item: Table<u32, Item>,
    pub(super) stock: Table<(u16, u32), Stock>,
    stock_info: Table<(u16, u32), StockInfo>,
}

impl Tpcc {
    /// How many of a district's initial orders have been delivered.
    fn delivered_at_first(&self) -> u32 {
        self.customers * 7 / 10
    }

    /// How many last names there are.
    fn last_names(&self) -> u32 {
        self.customers / 3
    }
}

/// The last name with a number below 1000.
fn last_name(number: u32) -> Text<16> {
    let syllables =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    Text::of(&[100, 10, 1].map(|place| syllables[(number / place % 10) as usize].as_bytes()))
}

fn name_key((warehouse, district): DistrictKey, name: &Text<16>) -> (u16, u8, [u8; 16]) {
    (warehouse, district, std::array::from_fn(|index| name.get(index).copied().unwrap_or(0)))
}

impl Workload for Tpcc {
    type Request = Request;
    const NAME: &str = "tpcc";
    const ABOUT: &str = "Order processing, derived from TPC-C";
    const SCALE: u64 = 4;
    const SIMULATED_SCALE: u64 = 2;
    const GROWS: bool = true;
    const KINDS: &[Kind] = &[
        Kind::writer("NewOrder"),
        Kind::writer("Payment"),
        Kind::reader("OrderStatus"),
        Kind::writer("Delivery"),
        Kind::reader("StockLevel"),
    ];
    const EFFECTS: &[&str] = &["orders", "cents paid", "deliveries"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        ((20 + spec.scale * 135) << 20) / u64::from(spec.shrink)
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        Ok(Tpcc {
            warehouses: spec.scale as u16,
            items: 100_000 / spec.shrink,
            customers: 3000 / spec.shrink,
            payments: AtomicU64::new(0),
            warehouse: db.table_async(&spec.table("warehouse")).await?,
            warehouse_ytd: db.table_async(&spec.table("warehouse_ytd")).await?,
            district: db.table_async(&spec.table("district")).await?,
            district_ytd: db.table_async(&spec.table("district_ytd")).await?,
            next_order: db.table_async(&spec.table("district_next_order")).await?,
            customer: db.table_async(&spec.table("customer")).await?,
            account: db.table_async(&spec.table("customer_balance")).await?,
            customer_data: db.table_async(&spec.table("customer_data")).await?,
            by_last_name: db.table_async(&spec.table("customer_by_last_name")).await?,
            history: db.table_async(&spec.table("history")).await?,
            order: db.table_async(&spec.table("order")).await?,
            by_customer: db.table_async(&spec.table("order_by_customer")).await?,
            new_order: db.table_async(&spec.table("new_order")).await?,
            order_line: db.table_async(&spec.table("order_line")).await?,
            item: db.table_async(&spec.table("item")).await?,
            stock: db.table_async(&spec.table("stock")).await?,
            stock_info: db.table_async(&spec.table("stock_info")).await?,
        })
    }

    fn parts(&self) -> u64 {
        self.item_parts() + u64::from(self.warehouses) * self.warehouse_parts()
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()> {
        self.load_part(rows, part, rng)
    }

    fn draw(&self, client: ClientId, rng: &mut Rng) -> (usize, Request) {
        self.draw_request(client, rng)
    }

    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        match *request {
            Request::NewOrder { customer, ref lines } => self.new_order(tx, customer, lines).await,
            Request::Payment(payment) => self.payment(tx, payment).await,
            Request::OrderStatus { customer } => self.order_status(tx, customer).await,
            Request::Delivery { warehouse, carrier } => self.delivery(tx, warehouse, carrier).await,
            Request::StockLevel { at, threshold } => self.stock_level(tx, at, threshold).await,
        }
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        audit::audit(self, db).await
    }
}
