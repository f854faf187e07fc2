//! A map whose shards are replicated through a log, with renames across shards.
//!
//! Each shard is a colour, and a replica plays only its own. A rename is one entry of two colours, so no
//! replica can see half of it, or see two renames in another order.
//!
//! `cargo run --example sharded_map`

use std::collections::BTreeMap;

use pandora::{Db, Log, Result};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
enum Change {
    Set { key: String, value: u64 },
    Rename { from: String, to: String, value: u64 },
}

fn shard_of(key: &str) -> &'static str {
    if key < "n" { "a-m" } else { "n-z" }
}

struct Replica {
    db: Db,
    log: Log<Change>,
    shard: &'static str,
    map: BTreeMap<String, u64>,
    /// The position of the first change that it has not played.
    next: u64,
}

impl Replica {
    fn new(db: &Db, shard: &'static str) -> Result<Replica> {
        Ok(Replica {
            db: db.clone(),
            log: db.log("changes")?,
            shard,
            map: BTreeMap::new(),
            next: 0,
        })
    }

    fn catch_up(&mut self) -> Result<()> {
        for entry in self.db.play(&self.log, self.shard, self.next) {
            let (position, change) = entry?;
            let (key, value) = match change {
                Change::Set { key, value } => (key, value),
                Change::Rename { from, to, value } => {
                    self.map.remove(&from);
                    (to, value)
                }
            };
            if shard_of(&key) == self.shard {
                self.map.insert(key, value);
            }
            self.next = position + 1;
        }
        Ok(())
    }

    fn set(&self, key: &str, value: u64) -> Result<()> {
        let change = Change::Set { key: key.into(), value };
        self.db.transact(|tx| tx.append(&self.log, [shard_of(key)], &change).map(drop))
    }

    /// Moves a key of this shard. The entry carries its value, so it commits only at the position up to
    /// which this replica has played.
    fn rename(&mut self, from: &str, to: &str) -> Result<bool> {
        loop {
            self.catch_up()?;
            let Some(&value) = self.map.get(from) else { return Ok(false) };
            let change = Change::Rename { from: from.into(), to: to.into(), value };
            let mut tx = self.db.begin()?;
            let result = match tx.append(&self.log, [self.shard, shard_of(to)], &change) {
                Ok(positions) if positions[0] != self.next => continue,
                appended => appended.and_then(|_| tx.commit()),
            };
            if !matches!(result, Err(pandora::Error::Conflict(_))) {
                return result.map(|()| true);
            }
        }
    }
}

fn main() -> Result<()> {
    let db = Db::embedded()?;
    let mut low = Replica::new(&db, "a-m")?;
    let mut high = Replica::new(&db, "n-z")?;
    low.set("apple", 1)?;
    low.set("fig", 2)?;
    high.set("pear", 3)?;
    assert!(low.rename("apple", "quince")?);
    assert!(high.rename("pear", "cherry")?);

    for replica in [&mut low, &mut high] {
        let mut newcomer = Replica::new(&db, replica.shard)?;
        newcomer.catch_up()?;
        replica.catch_up()?;
        assert_eq!(newcomer.map, replica.map);
        println!("{}: {:?}", replica.shard, replica.map);
    }
    Ok(())
}
