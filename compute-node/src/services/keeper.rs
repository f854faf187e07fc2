//! Running a rebuilder beside a monitor of this process, for as long as that wants one.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Time;
use pandora_recovery::Signals;
use parking_lot::Mutex;

use super::Rebuilder;
use crate::Options;

/// The rest after a rebuilder could not be started.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Has no thread of its own: the monitor calls it. Dropping this stops the rebuilder, and waits for it.
pub(crate) struct Keeper(Arc<Mutex<Option<Kept>>>);

struct Kept {
    address: String,
    options: Options,
    /// The latest, which may have been told to stop.
    rebuilder: Option<Rebuilder>,
    retry_at: Time,
}

impl Keeper {
    /// Its rebuilders join the monitor at `address` with `options`.
    pub(crate) fn start(signals: &Signals, address: String, options: Options) -> Keeper {
        let kept = Arc::new(Mutex::new(Some(Kept {
            address,
            options,
            rebuilder: None,
            retry_at: Time(0),
        })));
        let keeper = Keeper(kept.clone());
        signals.set_keeper(move |is_wanted| {
            kept.lock().iter_mut().for_each(|kept| kept.follow(is_wanted));
        });
        keeper
    }
}

impl Kept {
    /// This waits for no rebuilder, since one needs the monitor in order to leave.
    fn follow(&mut self, is_wanted: bool) {
        match self.rebuilder.as_ref().filter(|rebuilder| rebuilder.is_working()) {
            Some(rebuilder) if !is_wanted => rebuilder.stop(),
            None if is_wanted && Time::real() >= self.retry_at => {
                let Kept { address, options, rebuilder, retry_at } = self;
                match Rebuilder::after(rebuilder, address.clone(), options.clone()) {
                    Ok(next) => *rebuilder = Some(next),
                    Err(error) => {
                        tracing::error!(%error, "cannot start the rebuilder");
                        *retry_at = Time::real() + RETRY_AFTER;
                    }
                }
            }
            _ => {}
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let kept = self.0.lock().take();
        // Not under the lock, which the monitor takes.
        drop(kept);
    }
}
