//! The embedded library beside LMDB and redb, on rows of `u64` to `u64`.
//!
//! `cargo run --release -p pandora-bench --features rivals --example rivals -- [--rows N] [--dir DIR] [TASK...]`
//!
//! The stores take turns at each task, so that all share the same noise, and every answer is checked.

mod sharing;
mod stores;
mod tasks;

use std::path::PathBuf;

use stores::{Durability, Store};
use tasks::Rows;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const TASKS: [&str; 11] = [
    "load",
    "insert",
    "delete",
    "absent",
    "get",
    "update",
    "scan",
    "snapshot",
    "threads",
    "processes",
    "synced",
];
const ROUNDS: usize = 7;
const LOADS: usize = 3;
/// A synced commit costs the same whatever the size of the table, and loading does not.
const SYNCED_ROWS: u64 = 10_000;

struct Args {
    rows: u64,
    /// Where the rivals' files go, and so which disk `synced` measures.
    dir: PathBuf,
    tasks: Vec<String>,
}

impl Args {
    fn parse(mut words: impl Iterator<Item = String>) -> Result<Args> {
        let mut args = Args { rows: 1_000_000, dir: std::env::temp_dir(), tasks: Vec::new() };
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(format!("{word} needs a value"));
            match word.as_str() {
                "--rows" => args.rows = value()?.parse()?,
                "--dir" => args.dir = value()?.into(),
                task if TASKS.contains(&task) => args.tasks.push(word),
                _ => return Err(format!("{word} is not one of {}", TASKS.join(", ")).into()),
            }
        }
        if args.rows < 1000 {
            return Err("--rows must be 1000 or more".into());
        }
        Ok(args)
    }

    fn wants(&self, task: &str) -> bool {
        self.tasks.is_empty() || self.tasks.iter().any(|wanted| wanted == task)
    }
}

fn main() -> Result<()> {
    if let Ok(job) = std::env::var(sharing::JOB) {
        return sharing::work(&job);
    }
    let args = Args::parse(std::env::args().skip(1))?;
    println!(
        "{:11} {:>11} {:>11} {:>11}   Pandora over LMDB, and redb",
        "a second", "Pandora", "LMDB", "redb"
    );

    let mut loads = Vec::new();
    let mut tables = Vec::new();
    for _ in 0..if args.wants("load") { LOADS } else { 1 } {
        tables.clear();
        tables = open_all(&args, args.rows, Durability::None)?;
        loads.push(tables.iter_mut().map(Rows::load).collect::<Result<_>>()?);
    }
    if args.wants("load") {
        print("load", &loads);
    }
    tables.iter_mut().try_for_each(Rows::verify)?;

    if args.wants("insert") || args.wants("delete") {
        let mut inserts = Vec::new();
        let mut deletes = Vec::new();
        for _ in 0..ROUNDS {
            inserts.push(tables.iter_mut().map(Rows::insert).collect::<Result<_>>()?);
            deletes.push(tables.iter_mut().map(Rows::delete).collect::<Result<_>>()?);
        }
        print("insert", &inserts);
        print("delete", &deletes);
    }
    let tasks: [(&str, fn(&mut Rows) -> Result<f64>); 5] = [
        ("absent", Rows::get_absent),
        ("get", Rows::get),
        ("update", Rows::update),
        ("scan", Rows::scan),
        ("snapshot", Rows::scan_snapshot),
    ];
    for (name, task) in tasks.into_iter().filter(|(name, _)| args.wants(name)) {
        race(name, || tables.iter_mut().map(task).collect())?;
    }
    tables.iter_mut().try_for_each(Rows::verify)?;
    drop(tables);

    if args.wants("threads") || args.wants("processes") {
        let shared = sharing::Shared::load(&args.dir, args.rows)?;
        if args.wants("threads") {
            race("1 thread", || shared.update_in_threads(1))?;
            race("2 threads", || shared.update_in_threads(2))?;
        }
        if args.wants("processes") {
            race("2 processes", || shared.update_in_processes(2))?;
        }
        shared.verify()?;
    }
    if args.wants("synced") {
        let mut tables = open_all(&args, SYNCED_ROWS, Durability::Synced)?;
        tables.iter_mut().try_for_each(|table| table.load().map(drop))?;
        race("synced", || tables.iter_mut().map(Rows::update).collect())?;
        tables.iter_mut().try_for_each(Rows::verify)?;
    }
    Ok(())
}

fn open_all(args: &Args, rows: u64, durability: Durability) -> Result<Vec<Rows>> {
    let openers: [fn(&std::path::Path, u64, Durability) -> Result<Box<dyn Store>>; 3] = [
        |path, rows, durability| Ok(Box::new(stores::Pandora::open(path, rows, durability)?)),
        |path, rows, durability| Ok(Box::new(stores::Lmdb::open(path, rows, durability)?)),
        |path, _, durability| Ok(Box::new(stores::Redb::open(path, durability)?)),
    ];
    let mut tables = Vec::new();
    for open in openers {
        let folder = tempfile::tempdir_in(&args.dir)?;
        tables.push(Rows::new(open(folder.path(), rows, durability)?, rows, folder));
    }
    Ok(tables)
}

/// Runs rounds, each of which gives a rate for each store.
fn race(name: &str, mut round: impl FnMut() -> Result<Vec<f64>>) -> Result<()> {
    print(name, &(0..ROUNDS).map(|_| round()).collect::<Result<Vec<_>>>()?);
    Ok(())
}

/// Prints each store's median rate, and the median and range of the ratios within a round.
fn print(name: &str, rounds: &[Vec<f64>]) {
    let sorted = |figure: &dyn Fn(&Vec<f64>) -> f64| {
        let mut figures = Vec::from_iter(rounds.iter().map(figure));
        figures.sort_by(f64::total_cmp);
        figures
    };
    let middle = rounds.len() / 2;
    let mut rates = String::new();
    let mut ratios = String::new();
    for store in 0..rounds[0].len() {
        rates += &format!(" {:11.0}", sorted(&|round| round[store])[middle]);
        if store > 0 {
            let all = sorted(&|round| round[0] / round[store]);
            ratios +=
                &format!("   {:.2} ({:.2} to {:.2})", all[middle], all[0], all[all.len() - 1]);
        }
    }
    println!("{name:11}{rates:36}{ratios}");
}
