//! What a reader needs in order to repeat a measurement: the command, the version and the host.

use std::fs;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    pub command: String,
    pub version: String,
    pub host: String,
}

impl Origin {
    /// That of this process.
    pub fn here() -> Origin {
        let arguments = std::env::args_os().skip(1).map(|word| quote(&word.to_string_lossy()));
        let build =
            if cfg!(debug_assertions) { "a debug build, which is slow" } else { "a release build" };
        Origin {
            command: arguments.fold(program(), |command, word| command + " " + &word),
            version: format!("{}, {build}", env!("CARGO_PKG_VERSION")),
            host: describe_host(),
        }
    }
}

/// The name of this program, which may be a harness of somebody's own.
pub fn program() -> String {
    let path = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    quote(&path.file_name().unwrap_or_default().to_string_lossy())
}

/// `word` as a shell would take it.
fn quote(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:,@=+".contains(c);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

fn describe_host() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name.trim());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let memory = rustix::system::sysinfo();
    let gib = memory.totalram as f64 * f64::from(memory.mem_unit) / f64::from(1 << 30);
    let kernel = rustix::system::uname();
    let kernel = kernel.release().to_string_lossy();
    format!(
        "{}: {cores} cores of {model}, {gib:.0} GiB, Linux {kernel}",
        pandora_control::host_name()
    )
}

#[test]
fn a_command_can_be_pasted_into_a_shell() {
    assert_eq!(
        ["compute@2s", "my data", "it's", ""].map(quote),
        ["compute@2s", "'my data'", r"'it'\''s'", "''"]
    );
}
