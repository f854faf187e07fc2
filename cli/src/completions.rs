//! `pandora completions`

use anyhow::Result;
use clap::{Command, CommandFactory};

use crate::output;

const EXAMPLES: &str = "\
Examples:
  source <(pandora completions bash)
  pandora completions fish > ~/.config/fish/completions/pandora.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Result<()> {
    // The generator would offer the hidden commands too.
    let all = crate::Cli::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set());
    let mut command = Command::new("pandora")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments())
        .subcommands(shown);
    // The generator panics if a write fails, so it is not given a pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "pandora", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}
