//! Archives, and the loss of every node.

mod disks;
mod local;
mod peers;
mod refusals;
mod rollback;
mod stops;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pandora::{Db, Tx};

use crate::support::*;

/// Commits the keys below `count` to the table `numbers`, one transaction each.
fn count_to(db: &Db, count: u64) {
    let numbers = db.table::<u64, u64>("numbers").unwrap();
    for key in counted(db)..count {
        db.transact(|tx| tx.put(&numbers, &key, &key)).unwrap();
    }
}

/// How far [`count_to`] has come. No key may be missing.
#[track_caller]
fn counted(db: &Db) -> u64 {
    let numbers = db.open_table::<u64, u64>("numbers").unwrap();
    let read = |tx: &mut Tx| tx.range(&numbers, ..).collect::<Result<Vec<_>, _>>();
    let rows = db.transact(read).unwrap();
    assert!(rows.iter().copied().eq((0..rows.len() as u64).map(|key| (key, key))), "{rows:?}");
    rows.len() as u64
}

/// The names and the contents of a folder's files.
fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.filter(|entry| entry.file_name() != ".socket").map(read).collect()
}

impl Cluster {
    /// Starts the archive of the folder `name` in the cluster's directory, with no wait for it.
    fn spawn_archive(&self, name: &str) -> Process {
        Process::spawn(&mut self.command(&format!("archive --dir {name}")))
    }

    #[track_caller]
    fn archive(&self, name: &str) -> Process {
        let archive = self.spawn_archive(name);
        archive.ready();
        archive
    }

    /// Kills every memory node at once, and returns where they were.
    fn lose_nodes(&mut self) -> Vec<String> {
        let status = self.status();
        self.nodes.iter().for_each(|node| node.signal(Signal::STOP));
        self.nodes.clear();
        let nodes = status["memory_nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["address"].as_str().unwrap().to_owned()).collect()
    }

    /// Starts memory nodes that may not get in at once.
    fn spawn_nodes_at(&mut self, addresses: &[String]) {
        for address in addresses {
            self.nodes.push(self.spawn_node(&format!("--listen {address}")));
        }
    }

    /// Joins the cluster once it has been loaded.
    fn await_loaded(&self) -> Db {
        self.await_status("the cluster is loaded", |it| {
            it["healthy"] == true && it["durable"] == true
        });
        self.db()
    }
}
