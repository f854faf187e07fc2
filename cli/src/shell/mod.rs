//! `pandora shell`

mod access;
mod command;
mod dialect;
mod input;
mod reply;
mod session;
mod words;

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use pandora::ErrorKind;

use crate::output::{self, printable};
use crate::place::{Place, Purpose};
use command::Command;
use input::{Input, Line, MAX_LINE_BYTES};
use reply::Failure;
use session::Session;

const EXAMPLES: &str = r#"Examples:
  pandora shell                      (then type `help`)
  printf 'create stock\nput stock apple 3\nscan stock\n' | pandora shell
  echo 'put users 8 {"name":"Ada"}' | pandora shell --typed --dir data
  echo 'get stock "red apple"' | pandora shell --json"#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Answer each command with one line of JSON, and print nothing else
    #[arg(long)]
    json: bool,
    /// Read and write the keys and values of typed tables as JSON [default on a terminal]
    #[arg(long)]
    typed: bool,
}

pub fn run(args: Args) -> Result<()> {
    let interactive = !args.json && io::stdin().is_terminal() && io::stdout().is_terminal();
    let is_typed = args.typed || interactive;
    let mut session = Session::new(args.place.open(Purpose::Converse)?, is_typed);
    let mut input = Input::Pipe;
    if interactive {
        output::remark(format_args!("Connected to {}. Try `help`.", args.place));
        input = Input::terminal()?;
    }
    let (mut failures, mut exiting) = (0, false);
    while !exiting && let Some(line) = input.read(session.prompt())? {
        let Some(command) = parse(line, is_typed).transpose() else { continue };
        exiting = matches!(command, Ok(Command::Exit));
        match command.and_then(|command| session.run(command)) {
            Ok(reply) if args.json => output::line(printable(&reply.json()))?,
            Err(failure) if args.json => output::line(printable(&failure.json()))?,
            Ok(_) if exiting => {}
            Ok(reply) => output::line(reply.text(is_typed))?,
            Err(Failure { kind, message }) => {
                let label = format!("{}: ", kind.as_str());
                let message = message.strip_prefix(&label).unwrap_or(&message);
                output::remark(format_args!("{label}{}", printable(message)));
                failures += 1;
            }
        }
    }
    args.place.close(session.end())?;
    ensure!(interactive || failures == 0, "{failures} of the commands failed");
    Ok(())
}

fn parse(line: Line, is_typed: bool) -> Result<Option<Command>, Failure> {
    match line {
        Line::Text(text) => command::parse(&text, is_typed).map_err(Failure::usage),
        Line::TooLong => Err(Failure {
            kind: ErrorKind::TooLarge,
            message: format!("the line is longer than {MAX_LINE_BYTES} bytes"),
        }),
    }
}
