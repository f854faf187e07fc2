//! Several writers at once, in threads or in processes. LMDB's take turns, and redb has no second process.

use std::cell::Cell;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pandora::Options;
use pandora::internal::{Cluster, Shape};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::stores::{BYTES_PER_ROW, Durability, Lmdb, Pandora, SPARE_BYTES, Store};
use crate::{Result, tasks};

/// Set for a child, to what it is to do.
pub const JOB: &str = "PANDORA_RIVALS_JOB";

#[derive(Serialize, Deserialize)]
enum Job {
    Pandora { address: String, secret: Vec<u8>, rows: u64 },
    Lmdb { path: PathBuf, rows: u64 },
}

/// Pandora and LMDB, loaded, and open to other processes.
pub struct Shared {
    stores: [Box<dyn Store>; 2],
    jobs: [Job; 2],
    updates: [Cell<u64>; 2],
    rows: u64,
    _cluster: Cluster,
    _folder: TempDir,
}

impl Shared {
    pub fn load(parent: &Path, rows: u64) -> Result<Shared> {
        let folder = tempfile::tempdir_in(parent)?;
        let node_bytes = SPARE_BYTES + rows * BYTES_PER_ROW;
        let cluster =
            Cluster::start(&Shape { nodes: 1, replicas: 1, node_bytes, ..Shape::default() })?;
        let mut stores: [Box<dyn Store>; 2] = [
            Box::new(Pandora::within(cluster.connect(Options::new())?)?),
            Box::new(Lmdb::open(folder.path(), rows, Durability::None)?),
        ];
        for store in &mut stores {
            tasks::load(&mut **store, rows)?;
            tasks::verify(&**store, rows, 0)?;
        }
        let address = cluster.address.clone();
        let jobs = [
            Job::Pandora { address, secret: cluster.secret.keys().text().into(), rows },
            Job::Lmdb { path: folder.path().into(), rows },
        ];
        let updates = Default::default();
        Ok(Shared { stores, jobs, updates, rows, _cluster: cluster, _folder: folder })
    }

    pub fn update_in_threads(&self, threads: usize) -> Result<Vec<f64>> {
        let rows = self.rows;
        self.rates(|at| {
            let store = &*self.stores[at];
            let turn = move || update_for_a_turn(store, rows).map_err(|error| error.to_string());
            std::thread::scope(|scope| {
                let threads = Vec::from_iter((0..threads).map(|_| scope.spawn(turn)));
                threads.into_iter().map(|it| Ok(it.join().expect("a writer panicked")?)).collect()
            })
        })
    }

    pub fn update_in_processes(&self, processes: usize) -> Result<Vec<f64>> {
        self.rates(|at| {
            let mut children = Vec::new();
            for _ in 0..processes {
                let mut child = Command::new(std::env::current_exe()?)
                    .env(JOB, serde_json::to_string(&self.jobs[at])?)
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    .spawn()?;
                let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
                lines.next().ok_or("a writer did not start")??;
                children.push((child, lines));
            }
            // The end of its input tells each to begin.
            children.iter_mut().for_each(|(child, _)| drop(child.stdin.take()));
            let mut turns = Vec::new();
            for (mut child, mut lines) in children {
                turns.push(serde_json::from_str(&lines.next().ok_or("a writer failed")??)?);
                child.wait()?;
            }
            Ok(turns)
        })
    }

    /// The rate of each store, given how its writers' turns went.
    fn rates(&self, turns: impl Fn(usize) -> Result<Vec<(u64, f64)>>) -> Result<Vec<f64>> {
        let rate = |at: usize| {
            let turns = turns(at)?;
            let updates: u64 = turns.iter().map(|&(updates, _)| updates).sum();
            self.updates[at].update(|earlier| earlier + updates);
            Ok(updates as f64 / turns.iter().map(|&(_, seconds)| seconds).fold(0.0, f64::max))
        };
        (0..self.stores.len()).map(rate).collect()
    }

    pub fn verify(&self) -> Result<()> {
        let mut stores = self.stores.iter().zip(&self.updates);
        stores.try_for_each(|(store, updates)| tasks::verify(&**store, self.rows, updates.get()))
    }
}

fn update_for_a_turn(store: &dyn Store, rows: u64) -> Result<(u64, f64)> {
    let mut rng = fastrand::Rng::new();
    tasks::take_turn(|| tasks::update(store, rows, &mut rng))
}

/// The whole life of a child.
pub fn work(job: &str) -> Result<()> {
    let (store, rows): (Box<dyn Store>, u64) = match serde_json::from_str(job)? {
        Job::Pandora { address, secret, rows } => {
            (Box::new(Pandora::within(Options::new().secret(secret).connect(&address)?)?), rows)
        }
        Job::Lmdb { path, rows } => (Box::new(Lmdb::open(&path, rows, Durability::None)?), rows),
    };
    (0..rows).try_for_each(|row| store.get(2 * row).map(drop))?;
    println!("ready");
    std::io::stdin().lines().count();
    let turn = update_for_a_turn(&*store, rows)?;
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&turn)?)?)
}
