//! SIGINT and SIGTERM. They end the process at once, after removing its [`Litter`], unless a
//! command has asked to hear of the first one.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;
use std::{fs, io, thread};

use parking_lot::{Condvar, Mutex};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};

struct State {
    postponed: bool,
    requested: bool,
    /// What to warn of if a signal ends the process.
    last_words: Option<&'static str>,
    litter: Vec<PathBuf>,
}

static STATE: Mutex<State> =
    Mutex::new(State { postponed: false, requested: false, last_words: None, litter: Vec::new() });
static ON_REQUEST: Condvar = Condvar::new();
static SIGNALS: OnceLock<Handle> = OnceLock::new();

/// Starts the thread that takes signals.
pub fn install() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    SIGNALS.get_or_init(|| signals.handle());
    let watch = move || {
        for signal in &mut signals {
            let mut state = STATE.lock();
            // A terminal that closes can send several hang-ups, and means none as a second signal.
            if (state.requested && signal != SIGHUP) || !state.postponed {
                state.last_words.inspect(|words| tracing::warn!("{words}"));
                state.litter.iter().for_each(|path| remove(path));
                die_of(signal);
            }
            state.requested = true;
            ON_REQUEST.notify_all();
        }
    };
    thread::Builder::new().name("pandora-signals".into()).spawn(watch).map(drop)
}

/// To die of the signal tells a calling script that it was interrupted too. The first process of a container
/// cannot, since the kernel drops such signals, so it exits with the status that a shell would report.
fn die_of(signal: i32) -> ! {
    if std::process::id() != 1 {
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    signal_hook::low_level::exit(128 + signal)
}

/// From now on the first signal only ends [`wait`]. A second still ends the process.
pub fn postpone() {
    STATE.lock().postponed = true;
}

/// [`postpone`] for a process that has data to lose. A hang-up then counts as a first signal too,
/// and a second signal is answered with `last_words`.
pub fn postpone_with_warning(last_words: &'static str) -> io::Result<()> {
    STATE.lock().last_words = Some(last_words);
    postpone();
    match SIGNALS.get() {
        Some(signals) if !is_ignored(SIGHUP) => signals.add_signal(SIGHUP),
        _ => Ok(()),
    }
}

/// Whether this process was started with `signal` ignored, as by `nohup`.
fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Sleeps for `timeout` or until there has been a signal, and returns whether there has.
pub fn wait(timeout: Duration) -> bool {
    let mut state = STATE.lock();
    ON_REQUEST.wait_while_for(&mut state, |state| !state.requested, timeout);
    state.requested
}

/// A file or directory that is removed when this is dropped, or when a signal ends the process.
pub struct Litter(PathBuf);

impl Litter {
    /// Takes charge of what `create` makes and names, leaving no moment for a signal between.
    pub fn create<T>(create: impl FnOnce() -> io::Result<(T, PathBuf)>) -> io::Result<(T, Litter)> {
        let mut state = STATE.lock();
        let (made, path) = create()?;
        state.litter.push(path.clone());
        Ok((made, Litter(path)))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Litter {
    fn drop(&mut self) {
        remove(&self.0);
        STATE.lock().litter.retain(|path| *path != self.0);
    }
}

fn remove(path: &Path) {
    // It may have been renamed into place, which is no error.
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}
