//! Tells a flag that was typed from one that has its default.

use clap::parser::ValueSource;
use clap::{ArgMatches, Command, FromArgMatches};

/// The ids of the arguments that were typed. It adds none of its own.
pub struct Given(Vec<String>);

impl Given {
    pub fn has(&self, id: &str) -> bool {
        self.0.iter().any(|given| given == id)
    }
}

impl FromArgMatches for Given {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Given, clap::Error> {
        let typed = |id: &String| matches.value_source(id) == Some(ValueSource::CommandLine);
        Ok(Given(matches.ids().map(ToString::to_string).filter(typed).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Given::from_arg_matches(matches).map(|given| *self = given)
    }
}

impl clap::Args for Given {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}
