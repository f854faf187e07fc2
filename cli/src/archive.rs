//! `pandora archive`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use pandora::internal::{Archivist, Door, Host, open_folder};
use pandora_archive::Phase;

use crate::args::{ClusterArgs, Monitors};
use crate::{interrupt, output, process, units};

/// Long enough for monitors that were started at the same moment to listen.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const WATCH_EVERY: Duration = Duration::from_millis(100);
/// A shorter wait is not worth a word.
const QUIET_WAIT: Duration = Duration::from_secs(2);

const CUT_SHORT: &str = "stopped at once, on a second signal. The folder has all that was synced";

const EXAMPLES: &str = "\
Examples:
  pandora archive --dir /var/lib/pandora/archive
  pandora archive --cluster 10.0.0.1:7400 --dir /srv/pandora --secret-file /etc/pandora/secret

A cluster that has never had a table is first loaded from the folder. SIGTERM or Ctrl-C puts all
that has been acknowledged on disk, for as long as that takes, and then stops. If it cannot, the
command fails and says what the folder lacks.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// The folder, which is created if there is none
    #[arg(long)]
    dir: PathBuf,
    /// Keep what `dump --at` needs to go back this far. The folder remembers it [default: as last time, or 0]
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    keep: Option<Duration>,
    /// Load an empty cluster without the peer archives that have not come, whose later commits are then lost
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut folder = open_folder(&args.dir)?;
    args.keep.into_iter().for_each(|keep| folder.set_keep(keep));
    let dir = folder.path().to_owned();
    let monitors = args.cluster.monitors;
    await_monitor(&monitors)?;
    interrupt::postpone_with_warning(CUT_SHORT)?;
    let archivist = Archivist::start(folder, monitors.0.clone(), process::options(), args.force)?;

    let mut phase = Phase::Starting;
    let mut is_ready = false;
    let mut door = None;
    let mut commentary =
        Commentary { monitors, bar: None, waiting_since: None, said: String::new() };
    while !interrupt::wait(Duration::ZERO) && !matches!(phase, Phase::Ended(_)) {
        phase = archivist.signals().next_phase(&phase, WATCH_EVERY);
        commentary.follow(&phase);
        if phase == Phase::Current && !std::mem::replace(&mut is_ready, true) {
            door = Door::naming(
                &dir,
                Host::Archive(commentary.monitors.0.clone(), archivist.folder_id()),
            );
            output::line(format_args!("ready {}", args.dir.display()))?;
        }
    }
    drop(door);
    Ok(archivist.finish()?)
}

/// Fails if no monitor can be reached, or it has another secret. One that does not lead yet will do.
fn await_monitor(monitors: &Monitors) -> Result<()> {
    let deadline = Instant::now() + JOIN_TIMEOUT;
    loop {
        match pandora_recovery::ask_status(&monitors.0, process::secret(), JOIN_TIMEOUT) {
            Err(error) if error.kind() == std::io::ErrorKind::NotConnected => {
                if Instant::now() > deadline {
                    bail!(error);
                }
                std::thread::sleep(WATCH_EVERY);
            }
            _ => return Ok(()),
        }
    }
}

/// Tells the operator what the archive is doing.
struct Commentary {
    monitors: Monitors,
    bar: Option<(ProgressBar, Instant)>,
    /// When the wait began, or was last looked into.
    waiting_since: Option<Instant>,
    said: String,
}

impl Commentary {
    fn follow(&mut self, phase: &Phase) {
        if let Phase::Loading(done, total) = *phase {
            let start = || {
                (
                    output::progress(ProgressBar::new(total), "loading: {percent}%, {eta} left"),
                    Instant::now(),
                )
            };
            let (bar, _) = self.bar.get_or_insert_with(start);
            bar.set_length(total);
            bar.set_position(done);
        } else if let Some((bar, began)) = self.bar.take() {
            bar.finish_and_clear();
            if matches!(phase, Phase::Copying | Phase::Current) {
                tracing::info!("loaded the cluster in {:.1?}", began.elapsed());
            }
        }
        let Phase::Waiting(why) = phase else {
            self.said.clear();
            return self.waiting_since = None;
        };
        if self.waiting_since.get_or_insert_with(Instant::now).elapsed() > QUIET_WAIT {
            let status =
                pandora_recovery::ask_status(&self.monitors.0, process::secret(), QUIET_WAIT);
            let notes =
                status.map(|status| status.notes.join("; ")).ok().filter(|notes| !notes.is_empty());
            let why = notes.unwrap_or_else(|| why.clone());
            if why != self.said {
                tracing::warn!("this archive is not attached: {}", output::printable(&why));
            }
            self.said = why;
            self.waiting_since = None;
        }
    }
}
