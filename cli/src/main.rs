//! The `pandora` command.
#![forbid(unsafe_code)]
#![allow(dead_code)]

mod args;
mod child;
mod completions;
mod interrupt;
mod local;
mod memory_node;
mod output;
mod process;
mod units;
mod up;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::Level;

const EXAMPLES: &str = "\
Examples:
  pandora bench smallbank       Load, run and verify a workload on a cluster of its own
  pandora up                    Run a local cluster; then, in another terminal:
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
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster of real processes until interrupted
    Up(up::Args),
    /// Run one memory node
    MemoryNode(memory_node::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Up(args) => up::run(args),
            Command::MemoryNode(args) => memory_node::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }

    /// Servers say what they do; other commands only what is wrong.
    fn log_level(&self) -> Level {
        match self {
            Command::Up(_) | Command::MemoryNode(_) => Level::INFO,
            _ => Level::WARN,
        }
    }
}

fn main() -> ExitCode {
    let Cli { secret_file, command } = Cli::parse();
    let Err(error) =
        process::prepare(secret_file, command.log_level()).and_then(|()| command.run())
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
