//! Shows that the simulator can fail: plants bugs in a copy of the source, and hunts each in turn.
//!
//! `cargo run --example planted [BUG...]`
//!
//! The shipped source has no trace of them. The copy has them all, each behind a switch, so it is
//! built once.

mod bugs;

use std::error::Error;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Mutex;
use std::{env, fs, thread};

use bugs::{BUGS, Bug, Edit, Hunt};
use pandora_dart::sim;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Names the bug that a process of the copy has.
const SWITCH: &str = "PANDORA_PLANTED";
const MAX_SEEDS: u64 = 20_000;
const MAX_SWEEPS: u64 = 8;
const SWEEP_STRIDE: usize = 3;

fn main() -> Result<ExitCode> {
    if let Ok(name) = env::var(SWITCH) {
        hunt(BUGS.iter().find(|bug| bug.name == name).ok_or("no such bug")?);
        return Ok(ExitCode::SUCCESS);
    }
    let names: Vec<String> = env::args().skip(1).collect();
    if let Some(name) = names.iter().find(|name| BUGS.iter().all(|bug| bug.name != *name)) {
        return Err(format!("there is no bug named {name}").into());
    }
    let hunter = build()?;
    let bugs = Mutex::new(
        BUGS.iter().filter(|bug| names.is_empty() || names.iter().any(|name| name == bug.name)),
    );
    let next = || bugs.lock().expect("no holder panics").next();
    let work = || -> Result<usize> {
        let mut missed = 0;
        while let Some(bug) = next() {
            missed += usize::from(!is_caught(bug, &hunter)?);
        }
        Ok(missed)
    };
    let missed = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..thread::available_parallelism()?.get()).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().expect("no worker panics"))
            .sum::<Result<usize>>()
    })?;
    Ok(if missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs in the copy. Prints the first seed that fails, and how.
fn hunt(bug: &Bug) {
    let seeds = 0..if let Hunt::Sweep = bug.hunt { MAX_SWEEPS } else { MAX_SEEDS };
    let mut seeds = bug.lead.into_iter().chain(seeds);
    if let Some((seed, failure)) = seeds.find_map(|seed| Some((seed, run(bug, seed)?))) {
        println!("{seed} {:.100}", failure.problem.replace('\n', " "));
    }
}

fn run(bug: &Bug, seed: u64) -> Option<sim::Failure> {
    match bug.hunt {
        Hunt::Seeds(faults) => sim::simulate(seed, faults, false).err(),
        Hunt::Bystanders => sim::bystanders(seed, false).err(),
        Hunt::Sweep => sim::crash_sweep(seed, SWEEP_STRIDE).err(),
    }
}

/// Whether the bug is caught: a seed fails with it, and passes here, without it.
fn is_caught(bug: &Bug, hunter: &Path) -> Result<bool> {
    let output = String::from_utf8(Command::new(hunter).env(SWITCH, bug.name).output()?.stdout)?;
    let (caught, verdict) = match output.trim_end().split_once(' ') {
        None => (false, "MISSED".into()),
        Some((seed, _)) if run(bug, seed.parse()?).is_some() => {
            (false, format!("seed {seed} FAILS WITHOUT THE BUG"))
        }
        Some((seed, problem)) => (true, format!("caught by seed {seed}: {problem}")),
    };
    println!("{:28} {verdict}", bug.name);
    Ok(caught)
}

/// Builds this program again from the changed source, beside this build so that it shares the
/// dependencies, and returns its path.
fn build() -> Result<std::path::PathBuf> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).parent().ok_or("there is no workspace")?;
    let program = env::current_exe()?;
    let (profile, target) =
        program.ancestors().nth(2).zip(program.ancestors().nth(3)).ok_or("there is no target")?;
    let copy = target.join("planted");
    copy_tree(source, source, &copy, target)?;

    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args([
            "build",
            "--quiet",
            "--offline",
            "--workspace",
            "--example",
            "hunter",
            "--target-dir",
        ])
        .arg(target);
    cargo.args(profile.ends_with("release").then_some("--release")).current_dir(&copy);
    if !cargo.status()?.success() {
        return Err("the copy with the bugs does not build".into());
    }
    Ok(program.with_file_name("hunter"))
}

/// Copies the workspace with the bugs planted. Files that are already right are left alone, so that
/// they are not compiled again.
fn copy_tree(root: &Path, from: &Path, to: &Path, target: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(to)? {
        let entry = entry?;
        if !from.join(entry.file_name()).exists() {
            let remove =
                if entry.file_type()?.is_dir() { fs::remove_dir_all } else { fs::remove_file };
            remove(entry.path())?;
        }
    }
    for entry in fs::read_dir(from)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if path.is_dir() && path != target && name != "target" && name != ".git" {
            copy_tree(
                root,
                &path,
                &to.join(if name == "planted" { "hunter".into() } else { name }),
                target,
            )?;
        } else if path.is_file() {
            let bytes = plant(path.strip_prefix(root)?, fs::read(&path)?)?;
            if fs::read(to.join(&name)).ok().as_ref() != Some(&bytes) {
                fs::write(to.join(name), bytes)?;
            }
        }
    }
    Ok(())
}

fn plant(file: &Path, bytes: Vec<u8>) -> Result<Vec<u8>> {
    let Ok(mut text) = String::from_utf8(bytes.clone()) else { return Ok(bytes) };
    if file == Path::new("Cargo.toml") {
        // Under another version, the copy's crates cannot be mistaken for the real ones.
        let version = env!("CARGO_PKG_VERSION");
        text = text.replace(&format!("{version}\""), &format!("{version}-planted\""));
    } else if file == Path::new("control/src/lib.rs") {
        text += &format!(
            "#[doc(hidden)] pub fn planted(bug: &str) -> bool {{
                static BUG: std::sync::OnceLock<String> = std::sync::OnceLock::new();
                BUG.get_or_init(|| std::env::var({SWITCH:?}).unwrap_or_default()) == bug
            }}"
        );
    }
    for bug in BUGS {
        for Edit { old, new, .. } in bug.edits.iter().filter(|edit| Path::new(edit.file) == file) {
            let span = find(&text, old).ok_or(format!(
                "{}: {} must have `{old}` once",
                bug.name,
                file.display()
            ))?;
            let home = if file.starts_with("control") { "crate" } else { "pandora_control" };
            let switch = format!("{home}::planted({:?})", bug.name);
            let new = new.replace("BUG", &switch).replace("OLD", &text[span.clone()]);
            text.replace_range(span, &new);
        }
    }
    Ok(text.into_bytes())
}

/// Where `wanted` is in `text`, whatever the white space, if it is there just once.
fn find(text: &str, wanted: &str) -> Option<std::ops::Range<usize>> {
    let solid = |text: &str| -> (Vec<usize>, Vec<u8>) {
        text.bytes().enumerate().filter(|(_, b)| !b.is_ascii_whitespace()).unzip()
    };
    let ((places, text), (_, wanted)) = (solid(text), solid(wanted));
    let mut starts = text.windows(wanted.len()).enumerate().filter(|(_, window)| *window == wanted);
    let (start, _) = starts.next().filter(|_| starts.next().is_none())?;
    Some(places[start]..places[start + wanted.len() - 1] + 1)
}
