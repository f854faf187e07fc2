//! What holds for the whole process, whichever command it runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::{env, io};

use anyhow::Result;
use pandora::Options;
use pandora_control::io::Secret;
use pandora_memory_node::Connector;
use pandora_rdma::verbs;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::args::Usage;
use crate::{child, interrupt};

const LOG_VARIABLE: &str = "PANDORA_LOG";
const SECRET_VARIABLE: &str = "PANDORA_SECRET";
const SECRET_FILE_VARIABLE: &str = "PANDORA_SECRET_FILE";

static SETTINGS: OnceLock<Settings> = OnceLock::new();

struct Settings {
    secret: Option<Secret>,
    log_level: Level,
}

/// Sets up signals, limits, logging and the secret. It comes before any command.
pub fn prepare(secret_file: Option<PathBuf>, default_log_level: Level) -> Result<()> {
    child::die_with_parent()?;
    interrupt::install()?;
    // The soft limit of 1,024 is there for programs that use select. Any failure shows later.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    let log_level = match env::var(LOG_VARIABLE) {
        Ok(level) if !level.is_empty() => level.parse().map_err(|_| {
            Usage(format!("{LOG_VARIABLE} is {level:?}; set it to error, warn, info or debug"))
        })?,
        _ => default_log_level,
    };
    let format =
        tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(format.with_target(false))
        .with(Targets::new().with_target("pandora", log_level))
        .init();

    let secret = match &secret_file {
        Some(path) => Some(Secret::from_file(path)?),
        None => Secret::from_env()?,
    };
    SETTINGS.get_or_init(|| Settings { secret, log_level });
    Ok(())
}

/// The cluster's secret, from `--secret-file` or the environment.
pub fn secret() -> Option<&'static Secret> {
    SETTINGS.get()?.secret.as_ref()
}

/// `options`, with this process's secret.
pub fn with_secret(options: Options) -> Options {
    pandora::internal::with_secret(options, secret().cloned())
}

/// The library's defaults, with this process's secret.
pub fn options() -> Options {
    with_secret(Options::new())
}

/// Opens links to memory nodes, with this process's secret.
pub fn connector() -> io::Result<Connector> {
    Ok(Connector::new(secret().cloned(), verbs::Options::from_env()?))
}

/// Gives a child this process's secret and log level.
pub fn bequeath(command: &mut Command) {
    let Some(settings) = SETTINGS.get() else { return };
    command.env(LOG_VARIABLE, settings.log_level.as_str());
    let Some(secret) = &settings.secret else { return };
    match secret.file() {
        Some(path) => command.env_remove(SECRET_VARIABLE).env(SECRET_FILE_VARIABLE, path),
        None => command.env(SECRET_VARIABLE, OsStr::from_bytes(secret.keys().text())),
    };
}
