//! Starting the server of a folder, and hearing how that went.
//!
//! Openers that race each run the command. The folder's lock lets one of those serve, and the others end at once.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pandora_archive::folder::Folder;
use pandora_control::io::VERSION;

use super::Setback;
use crate::services::archivist::{failure, lock_folder};
use crate::{Error, Options};

/// The server's log, inside its folder. It is hidden, so that no release takes it for data.
pub const SERVER_LOG: &str = ".server.log";

/// What a new server prints for its starter, before it closes its standard output.
pub enum Launch {
    /// It lets guests in.
    Ready,
    /// Another process has the folder.
    InUse(String),
    /// It has failed.
    Failed(Error),
}

impl Launch {
    /// Locks the folder for a server.
    pub fn lock(dir: &Path) -> Result<Folder, Launch> {
        lock_folder(dir).map_err(|error| match error {
            pandora_archive::Error::InUse { .. } => Launch::InUse(error.to_string()),
            error => Launch::Failed(failure(error)),
        })
    }

    /// A word, a space and a message.
    pub fn to_text(&self) -> String {
        match self {
            Launch::Ready => "ready ".into(),
            Launch::InUse(why) => format!("in-use {why}"),
            Launch::Failed(Error::Corrupt(why)) => format!("corrupt {why}"),
            Launch::Failed(Error::Usage(why)) => format!("usage {why}"),
            Launch::Failed(Error::Unavailable(why)) => format!("unavailable {why}"),
            Launch::Failed(error) => format!("unavailable {error}"),
        }
    }

    fn parse(text: &str) -> Option<Launch> {
        let (word, why) = text.split_once(' ')?;
        let why = why.trim_end().to_owned();
        Some(match word {
            "ready" => Launch::Ready,
            "in-use" => Launch::InUse(why),
            "corrupt" => Launch::Failed(Error::Corrupt(why)),
            "usage" => Launch::Failed(Error::Usage(why)),
            _ => Launch::Failed(Error::Unavailable(why)),
        })
    }
}

/// Returns when the server lets guests in.
pub(super) fn start_server(dir: &Path, options: &Options) -> Result<(), Setback> {
    let from_env =
        || std::env::var_os("PANDORA_COMMAND").filter(|it| !it.is_empty()).map(PathBuf::from);
    let program = options.command.clone().or_else(from_env).unwrap_or_else(|| "pandora".into());
    let mut command = Command::new(&program);
    command.arg("serve").arg(format!("--protocol={VERSION}")).arg("--dir").arg(dir);
    command.args(options.embedded_bytes.map(|bytes| format!("--memory={bytes}")));
    // It must outlive this process, and any Ctrl-C that is meant for this one.
    command.env_remove("PANDORA_PARENT").process_group(0);
    let refusal = |why: &str| {
        let (dir, program, release) = (dir.display(), program.display(), env!("CARGO_PKG_VERSION"));
        Setback::Lasting(Error::Unavailable(format!(
            "cannot start a server for {dir} with `{program}`: {why}. Sharing a folder needs the `pandora` \
             command of this release, {release}, on the PATH or in PANDORA_COMMAND"
        )))
    };
    // The status says nothing that the output does not, and a program that reaps all children takes it away.
    let (said, complaint) = outputs(&mut command).map_err(|error| refusal(&error.to_string()))?;
    match (Launch::parse(&said), complaint.lines().next()) {
        (Some(Launch::Ready), _) => Ok(()),
        (Some(Launch::InUse(why)), _) => Err(Setback::Passing(Error::Unavailable(format!(
            "{why}; it cannot be joined, so it only reads the folder, is on another host, or is of an older release"
        )))),
        (Some(Launch::Failed(error)), _) => Err(Setback::Lasting(error)),
        (None, Some(complaint)) => Err(refusal(complaint)),
        (None, None) => Err(Setback::Passing(server_ended(dir))),
    }
}

/// Runs a command until both its outputs have ended. The second must be short.
fn outputs(command: &mut Command) -> std::io::Result<(String, String)> {
    use std::io::read_to_string;
    use std::process::Stdio;
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let said = read_to_string(child.stdout.take().expect("it is piped"));
    let complaint = read_to_string(child.stderr.take().expect("it is piped"));
    let _ = child.wait();
    Ok((said?, complaint?))
}

pub(super) fn server_ended(dir: &Path) -> Error {
    let log = dir.join(SERVER_LOG);
    Error::Unavailable(format!(
        "the server of {} keeps ending; see {}",
        dir.display(),
        log.display()
    ))
}
