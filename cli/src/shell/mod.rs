//! `pandora shell`

mod command;
mod input;
mod reply;
mod session;

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use pandora::ErrorKind;

use crate::args::ClusterArgs;
use crate::output::{self, printable};
use command::Command;
use input::{Input, Line, MAX_LINE_BYTES};
use reply::Failure;
use session::Session;

const EXAMPLES: &str = r#"Examples:
  pandora shell                      (then type `help`)
  printf 'create stock\nput stock apple 3\nscan stock\n' | pandora shell
  echo 'get stock "red apple"' | pandora shell --json"#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Answer each command with one line of JSON, and print nothing else
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut session = Session::new(args.cluster.monitors.connect()?);
    let interactive = !args.json && io::stdin().is_terminal() && io::stdout().is_terminal();
    let mut input = Input::Pipe;
    if interactive {
        output::remark(format_args!("Connected to {}. Try `help`.", args.cluster.monitors));
        input = Input::terminal()?;
    }
    let (mut failures, mut exiting) = (0, false);
    while !exiting && let Some(line) = input.read(session.prompt())? {
        let Some(command) = parse(line).transpose() else { continue };
        exiting = matches!(command, Ok(Command::Exit));
        match command.and_then(|command| session.run(command)) {
            Ok(reply) if args.json => output::line(printable(&reply.json()))?,
            Err(failure) if args.json => output::line(printable(&failure.json()))?,
            Ok(_) if exiting => {}
            Ok(reply) => output::line(reply.text())?,
            Err(Failure { kind, message }) => {
                let label = format!("{}: ", kind.as_str());
                let message = message.strip_prefix(&label).unwrap_or(&message);
                output::remark(format_args!("{label}{}", printable(message)));
                failures += 1;
            }
        }
    }
    ensure!(interactive || failures == 0, "{failures} of the commands failed");
    Ok(())
}

fn parse(line: Line) -> Result<Option<Command>, Failure> {
    match line {
        Line::Text(text) => command::parse(&text).map_err(Failure::usage),
        Line::TooLong => Err(Failure {
            kind: ErrorKind::TooLarge,
            message: format!("the line is longer than {MAX_LINE_BYTES} bytes"),
        }),
    }
}
