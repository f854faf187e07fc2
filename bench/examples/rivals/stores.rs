//! The three stores, each used in the fastest way that its manual shows.

use std::path::Path;

use heed::EnvFlags;
use heed::byteorder::BigEndian;
use heed::types::U64;
use redb::{ReadableDatabase, ReadableTable};

use crate::Result;

/// Generous, since only what is used takes memory.
pub const BYTES_PER_ROW: u64 = 200;
pub const SPARE_BYTES: u64 = 1 << 30;
const ROWS_PER_LOAD: usize = 500;

pub type Keys = std::iter::StepBy<std::ops::Range<u64>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// No commit waits for the disk.
    None,
    /// Every commit does, as each store has it by default.
    Synced,
}

/// Sums the keys and the values of so many rows from a key on.
pub type Scanner<'a> = Box<dyn Fn(u64, usize) -> Result<(u64, u64)> + 'a>;

/// Each call is one transaction.
pub trait Store: Sync {
    /// Fills an empty store with rows whose keys ascend. Only this is not one transaction.
    fn load(&mut self, keys: Keys, value: u64) -> Result<()> {
        let keys = Vec::from_iter(keys);
        keys.chunks(ROWS_PER_LOAD).try_for_each(|keys| self.put(keys, value))
    }

    fn put(&self, keys: &[u64], value: u64) -> Result<()>;
    fn delete(&self, key: u64) -> Result<()>;
    fn get(&self, key: u64) -> Result<Option<u64>>;
    fn increment(&self, keys: [u64; 2]) -> Result<()>;
    fn snapshot(&self) -> Result<Scanner<'_>>;

    fn scan(&self, first: u64, rows: usize) -> Result<(u64, u64)> {
        self.snapshot()?(first, rows)
    }
}

fn sum<E>(
    mut rows: impl Iterator<Item = std::result::Result<(u64, u64), E>>,
) -> std::result::Result<(u64, u64), E> {
    rows.try_fold((0, 0), |(keys, values), row| {
        row.map(|(key, value)| (keys + key, values + value))
    })
}

pub struct Pandora {
    db: pandora::Db,
    table: pandora::Table<u64, u64>,
}

impl Pandora {
    pub fn open(path: &Path, rows: u64, durability: Durability) -> Result<Pandora> {
        let in_memory = pandora::Options::new().embedded_bytes(SPARE_BYTES + rows * BYTES_PER_ROW);
        Pandora::within(match durability {
            Durability::None => in_memory.embedded()?,
            Durability::Synced => pandora::Db::open(path.join("pandora"))?,
        })
    }

    pub fn within(db: pandora::Db) -> Result<Pandora> {
        Ok(Pandora { table: db.table("rows")?, db })
    }
}

impl Store for Pandora {
    fn load(&mut self, keys: Keys, value: u64) -> Result<()> {
        self.db.drop_table("rows")?;
        self.table = self.db.load("rows", keys.map(|key| (key, value)))?;
        Ok(())
    }

    fn put(&self, keys: &[u64], value: u64) -> Result<()> {
        Ok(self
            .db
            .transact(|tx| keys.iter().try_for_each(|key| tx.put(&self.table, key, &value)))?)
    }

    fn delete(&self, key: u64) -> Result<()> {
        Ok(self.db.transact(|tx| tx.delete(&self.table, &key))?)
    }

    fn get(&self, key: u64) -> Result<Option<u64>> {
        Ok(self.db.transact(|tx| tx.get(&self.table, &key))?)
    }

    fn increment(&self, keys: [u64; 2]) -> Result<()> {
        Ok(self.db.transact(|tx| {
            let values = tx.get_many(keys.map(|key| self.table.key(&key).for_update()))?;
            let put = |(key, value): (&u64, Option<u64>)| {
                tx.put(&self.table, key, &(value.unwrap_or(0) + 1))
            };
            keys.iter().zip(values).try_for_each(put)
        })?)
    }

    fn snapshot(&self) -> Result<Scanner<'_>> {
        let snapshot = self.db.snapshot()?;
        Ok(Box::new(move |first, rows| Ok(sum(snapshot.range(&self.table, first..).limit(rows))?)))
    }

    fn scan(&self, first: u64, rows: usize) -> Result<(u64, u64)> {
        Ok(self.db.transact(|tx| sum(tx.range(&self.table, first..).limit(rows)))?)
    }
}

pub struct Lmdb {
    env: heed::Env,
    table: heed::Database<U64<BigEndian>, U64<BigEndian>>,
}

impl Lmdb {
    #[allow(unsafe_code)]
    pub fn open(path: &Path, rows: u64, durability: Durability) -> Result<Lmdb> {
        let mut options = heed::EnvOpenOptions::new();
        options.map_size((SPARE_BYTES + rows * BYTES_PER_ROW).next_multiple_of(1 << 20) as usize);
        if durability == Durability::None {
            // SAFETY: these put the files at risk in a crash, and they are thrown away.
            unsafe { options.flags(EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP) };
        }
        // SAFETY: only LMDB opens or changes the files of this folder, once in each process.
        let env = unsafe { options.open(path) }?;
        let mut tx = env.write_txn()?;
        let table = env.create_database(&mut tx, None)?;
        tx.commit()?;
        Ok(Lmdb { env, table })
    }

    fn sum(&self, tx: &heed::RoTxn<'_>, first: u64, rows: usize) -> Result<(u64, u64)> {
        Ok(sum(self.table.range(tx, &(first..))?.take(rows))?)
    }
}

impl Store for Lmdb {
    fn put(&self, keys: &[u64], value: u64) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        keys.iter().try_for_each(|key| self.table.put(&mut tx, key, &value))?;
        Ok(tx.commit()?)
    }

    fn delete(&self, key: u64) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        self.table.delete(&mut tx, &key)?;
        Ok(tx.commit()?)
    }

    fn get(&self, key: u64) -> Result<Option<u64>> {
        let tx = self.env.read_txn()?;
        Ok(self.table.get(&tx, &key)?)
    }

    fn increment(&self, keys: [u64; 2]) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for key in &keys {
            let value = self.table.get(&tx, key)?.unwrap_or(0);
            self.table.put(&mut tx, key, &(value + 1))?;
        }
        Ok(tx.commit()?)
    }

    fn snapshot(&self) -> Result<Scanner<'_>> {
        let tx = self.env.read_txn()?;
        Ok(Box::new(move |first, rows| self.sum(&tx, first, rows)))
    }

    fn scan(&self, first: u64, rows: usize) -> Result<(u64, u64)> {
        let tx = self.env.read_txn()?;
        self.sum(&tx, first, rows)
    }
}

const REDB_TABLE: redb::TableDefinition<'_, u64, u64> = redb::TableDefinition::new("rows");

pub struct Redb {
    db: redb::Database,
    durability: Durability,
}

impl Redb {
    pub fn open(path: &Path, durability: Durability) -> Result<Redb> {
        Ok(Redb { db: redb::Database::create(path.join("redb"))?, durability })
    }

    fn write(&self, body: impl FnOnce(&mut redb::Table<'_, u64, u64>) -> Result<()>) -> Result<()> {
        let mut tx = self.db.begin_write()?;
        if self.durability == Durability::None {
            tx.set_durability(redb::Durability::None)?;
        }
        body(&mut tx.open_table(REDB_TABLE)?)?;
        Ok(tx.commit()?)
    }
}

impl Store for Redb {
    fn put(&self, keys: &[u64], value: u64) -> Result<()> {
        self.write(|table| {
            Ok(keys.iter().try_for_each(|key| table.insert(key, value).map(drop))?)
        })
    }

    fn delete(&self, key: u64) -> Result<()> {
        self.write(|table| Ok(table.remove(key).map(drop)?))
    }

    fn get(&self, key: u64) -> Result<Option<u64>> {
        Ok(self.db.begin_read()?.open_table(REDB_TABLE)?.get(key)?.map(|value| value.value()))
    }

    fn increment(&self, keys: [u64; 2]) -> Result<()> {
        self.write(|table| {
            for key in keys {
                let value = table.get(key)?.map_or(0, |value| value.value());
                table.insert(key, value + 1)?;
            }
            Ok(())
        })
    }

    fn snapshot(&self) -> Result<Scanner<'_>> {
        let table = self.db.begin_read()?.open_table(REDB_TABLE)?;
        Ok(Box::new(move |first, rows| {
            let rows = table.range(first..)?.take(rows);
            Ok(sum(rows.map(|row| row.map(|(key, value)| (key.value(), value.value()))))?)
        }))
    }
}
