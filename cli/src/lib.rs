//! The `pandora` command. Only [`harness`] is a stable API.
#![forbid(unsafe_code)]

mod archive;
mod args;
mod bench;
mod bytes;
mod cell;
mod check;
mod child;
mod completions;
mod doctor;
mod draft;
mod dump;
mod dump_format;
mod export;
pub mod harness;
mod import;
mod interrupt;
mod json;
mod litmus;
mod local;
mod memory_node;
mod metrics;
mod monitor;
mod network;
mod output;
mod place;
mod process;
mod restore;
mod rollback;
mod scratch;
mod serve;
mod shell;
mod sim;
mod status;
mod target;
mod units;
mod up;
mod zookeeper;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use tracing::Level;

const EXAMPLES: &str = "\
Examples:
  pandora bench smallbank       Load, run and verify a workload on a cluster of its own
  pandora up --dir data         Run a local cluster that keeps its data; then, in another terminal:
  pandora shell                   read and write it
  pandora status                  see how it is
  pandora dump backup.jsonl       copy it to a file

Exit status: 0 success, 1 failure, 2 wrong usage.
Logs go to standard error; set PANDORA_LOG to error, warn, info or debug.";

/// A strictly serializable key-value store for disaggregated memory
#[derive(Parser)]
#[command(name = "pandora", version, after_help = EXAMPLES)]
struct Cli {
    /// The cluster's secret [default: $PANDORA_SECRET, then the file at $PANDORA_SECRET_FILE]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    secret_file: Option<PathBuf>,
    /// For the processes of `bench`: delay each verb by this much each way, and heed cuts
    #[arg(long, global = true, hide = true, value_name = "TIME", value_parser = units::time)]
    emulate: Option<Duration>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster of real processes until interrupted
    Up(up::Args),
    /// Hold a place for a local cluster's state, until standard input closes
    #[command(hide = true)]
    Scratch(scratch::Args),
    /// Serve a folder for the programs that share it, until the last has gone
    #[command(hide = true)]
    Serve(serve::Args),
    /// Run one monitor
    Monitor(monitor::Args),
    /// Run one memory node
    MemoryNode(memory_node::Args),
    /// Run one archive, which keeps a cluster's data on disk
    Archive(archive::Args),
    /// After a loss of data, return a cluster to its archive's last cut
    Rollback(rollback::Args),
    /// Read and write tables, from a terminal or a pipe
    Shell(shell::Args),
    /// Show the cluster at a glance
    Status(status::Args),
    /// Verify trees, checksums, replicas and free space
    Check(check::Args),
    /// Write a consistent copy of all tables, as JSON Lines
    Dump(dump::Args),
    /// Load the tables of a dump
    Restore(restore::Args),
    /// Load a CSV, TSV or JSON Lines file into a table
    Import(import::Args),
    /// Write one table as CSV, TSV or JSON Lines
    Export(export::Args),
    /// Load, run and verify a workload, with or without faults
    Bench(Box<bench::Args>),
    /// Say whether this host can run each transport, and what to change
    Doctor(doctor::Args),
    /// Test strict serializability on real processes, while killing and pausing them
    Litmus(litmus::Args),
    /// Run one compute process of a litmus test
    #[command(hide = true)]
    LitmusWorker(litmus::worker::Args),
    /// Merge the journals of litmus workers, and check the history
    #[command(hide = true)]
    LitmusCheck(litmus::judge::Args),
    /// Run the deterministic simulator
    Sim(sim::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Up(args) => up::run(args),
            Command::Scratch(args) => scratch::run(args),
            Command::Serve(args) => serve::run(args),
            Command::Monitor(args) => monitor::run(args),
            Command::MemoryNode(args) => memory_node::run(args),
            Command::Archive(args) => archive::run(args),
            Command::Rollback(args) => rollback::run(args),
            Command::Shell(args) => shell::run(args),
            Command::Status(args) => status::run(args),
            Command::Check(args) => check::run(args),
            Command::Dump(args) => dump::run(args),
            Command::Restore(args) => restore::run(args),
            Command::Import(args) => import::run(args),
            Command::Export(args) => export::run(args),
            Command::Bench(args) => bench::run(*args),
            Command::Doctor(args) => doctor::run(args),
            Command::Litmus(args) => litmus::run(args),
            Command::LitmusWorker(args) => litmus::worker::run(args),
            Command::LitmusCheck(args) => litmus::judge::run(args),
            Command::Sim(args) => sim::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }

    /// Servers say what they do; other commands only what is wrong.
    fn log_level(&self) -> Level {
        match self {
            Command::Up(_)
            | Command::Serve(_)
            | Command::Monitor(_)
            | Command::MemoryNode(_)
            | Command::Archive(_) => Level::INFO,
            // Evictions and broken links are what it sets out to cause.
            Command::Litmus(_) => Level::ERROR,
            _ => Level::WARN,
        }
    }
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    let Cli { secret_file, emulate, command } = Cli::parse();
    let Err(error) = process::prepare(secret_file, command.log_level())
        .and_then(|()| network::emulate(emulate))
        .and_then(|()| command.run())
    else {
        return ExitCode::SUCCESS;
    };
    if !error.is::<output::Closed>() {
        let message = format!("{error:#}");
        let lines = Vec::from_iter(message.lines().map(output::printable));
        output::remark(format_args!("pandora: {}", lines.join("\n")));
    }
    ExitCode::from(if error.is::<args::Usage>() { 2 } else { 1 })
}
