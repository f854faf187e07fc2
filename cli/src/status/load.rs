//! What the members are doing, and what the tables hold.

use std::collections::BTreeMap;

use anyhow::Result;
use pandora::Db;
use pandora::dynamic::{AnyTable, Datum, Schema};
use pandora::internal::{scan, table_info, tables_in};
use pandora_control::Status;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::json;

const MAX_HOT_KEYS: usize = 10;

#[derive(Serialize)]
pub struct Traffic {
    pub commits_per_s: f64,
    pub conflicts_per_s: f64,
    pub hot_keys: Vec<HotKey>,
}

#[derive(Serialize)]
pub struct HotKey {
    pub table: String,
    /// As the typed shell shows it.
    pub key: Box<RawValue>,
    pub waits_per_s: f64,
}

impl Traffic {
    pub fn of(status: &Status) -> Traffic {
        let (mut commits_per_s, mut conflicts_per_s) = (0.0, 0.0);
        let mut waits = BTreeMap::<_, f64>::new();
        for (_, activity) in &status.activities {
            commits_per_s += activity.per_s(activity.counts.commits);
            conflicts_per_s += activity.per_s(activity.counts.conflicts.iter().sum());
            for hot in &activity.hot_keys {
                let name = (&hot.table, &hot.key_type, &hot.key);
                *waits.entry(name).or_default() += activity.per_s(hot.waits);
            }
        }
        let mut waits = Vec::from_iter(waits);
        waits.sort_by(|a, b| b.1.total_cmp(&a.1));
        let hot_keys =
            waits.into_iter().take(MAX_HOT_KEYS).map(|((table, key_type, key), rate)| {
                let decoded =
                    Schema::of(table_info(table, key_type.clone(), String::new())).key.decode(key);
                let key =
                    json::to_string(&json::shown_key(decoded.unwrap_or(Datum::Bytes(key.into()))));
                let key = RawValue::from_string(key).expect("it is JSON");
                HotKey { table: table.clone(), key, waits_per_s: round(rate) }
            });
        Traffic {
            commits_per_s: round(commits_per_s),
            conflicts_per_s: round(conflicts_per_s),
            hot_keys: hot_keys.collect(),
        }
    }
}

fn round(rate: f64) -> f64 {
    (rate * 10.0).round() / 10.0
}

#[derive(Serialize)]
pub struct TableSize {
    pub name: String,
    pub kind: &'static str,
    pub key_type: String,
    pub value_type: String,
    pub rows: u64,
    /// Of its keys and values, as they are stored.
    pub bytes: u64,
}

/// Reads all of one snapshot.
pub fn table_sizes(db: &Db) -> Result<Vec<TableSize>> {
    let snapshot = db.snapshot()?;
    let mut sizes = Vec::new();
    for (info, table) in tables_in(&snapshot)? {
        let AnyTable { schema, rows: table } = AnyTable::new(info, &table);
        let (mut rows, mut bytes) = (0, 0);
        scan(&snapshot, &table, |key, value| {
            rows += 1;
            bytes += (key.len() + value.len()) as u64;
            anyhow::Ok(())
        })?;
        let (kind, key_type) = (schema.kind_name(), schema.key_type().to_owned());
        let (name, value_type) = (schema.info.name, schema.info.value_type);
        sizes.push(TableSize { name, kind, key_type, value_type, rows, bytes });
    }
    Ok(sizes)
}
