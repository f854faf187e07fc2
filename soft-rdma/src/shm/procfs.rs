//! Seeing, through `/proc`, that a thread of another process is off its processor.
//!
//! The state in `status` does not prove it. A thread shows as stopped just before it gives up its
//! processor, and if it is continued in between, it never does, and its sequence is not restarted.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::process::{PidfdFlags, getpid, pidfd_open};

use crate::gate::ThreadId;

/// From this version of Linux on, `wchan` names a function only for a thread that is off the run queue.
const WCHAN_IS_PROOF: [u32; 2] = [5, 16];
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether `thread` was off its processor at some moment during this call: stopped by a signal or
/// a debugger, frozen with its control group, or asleep. False if that cannot be seen.
///
/// If the process or the thread has ended, its id may be another's, and the answer means nothing.
pub(super) fn is_off_processor(process: BorrowedFd<'_>, thread: ThreadId) -> bool {
    let Some(task) = find_task(process, thread) else { return false };
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    if is_at_least(&release, WCHAN_IS_PROOF) { has_wait_channel(&task) } else { is_blocked(&task) }
}

fn has_wait_channel(task: &Path) -> bool {
    fs::read_to_string(task.join("wchan")).is_ok_and(|name| !matches!(name.trim(), "" | "0"))
}

/// The kernel fills in `syscall` only once the thread has left its processor. To read it takes the
/// right to trace the thread, which many hosts give only to its ancestors.
fn is_blocked(task: &Path) -> bool {
    let call = fs::read_to_string(task.join("syscall"));
    call.is_ok_and(|call| !matches!(call.trim(), "" | "running"))
}

/// The folder of a thread. `/proc` numbers it as the pid namespace does in which it was mounted.
fn find_task(process: BorrowedFd<'_>, thread: ThreadId) -> Option<PathBuf> {
    let handle = format!("/proc/self/fdinfo/{}", process.as_raw_fd());
    let tasks = PathBuf::from(format!("/proc/{}/task", last_number(handle.as_ref(), "Pid:")?));
    let is_wanted = |task: &PathBuf| last_number(&task.join("status"), "NSpid:") == Some(thread.0);
    let same_number = Some(tasks.join(thread.0.to_string())).filter(is_wanted);
    same_number.or_else(|| fs::read_dir(tasks).ok()?.flatten().map(|e| e.path()).find(is_wanted))
}

/// The last number on the line that starts with `label`.
fn last_number(file: &Path, label: &str) -> Option<u32> {
    // A thread's name need not be UTF-8.
    let bytes = fs::read(file).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    line.split_whitespace().next_back()?.parse().ok()
}

fn is_at_least(release: &str, version: [u32; 2]) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse::<u32>().ok());
    numbers.take(2).ge(version)
}

/// Whether this host shows a thread that sleeps as being off its processor.
pub(super) fn shows_sleepers() -> io::Result<bool> {
    let process = pidfd_open(getpid(), PidfdFlags::empty())?;
    let sleeper = current_thread().ok_or(io::ErrorKind::NotFound)?;
    let deadline = Instant::now() + PROBE_TIMEOUT;
    let watch = || {
        while Instant::now() < deadline {
            if is_off_processor(process.as_fd(), sleeper) {
                return true;
            }
            thread::sleep(Duration::from_millis(1));
        }
        false
    };
    thread::scope(|threads| {
        let watcher = thread::Builder::new().spawn_scoped(threads, watch)?;
        Ok(watcher.join().unwrap_or(false))
    })
}

fn current_thread() -> Option<ThreadId> {
    last_number("/proc/thread-self/status".as_ref(), "NSpid:").map(ThreadId)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn both_files_tell_a_sleeping_thread_from_a_running_one() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let sleeper = PathBuf::from(format!("/proc/{0}/task/{0}", child.id()));
        let deadline = Instant::now() + Duration::from_secs(30);
        let mut is_seen = false;
        while !is_seen && Instant::now() < deadline {
            is_seen = has_wait_channel(&sleeper) && is_blocked(&sleeper);
        }
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(is_seen);

        let process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
        let runner = find_task(process.as_fd(), current_thread().unwrap()).unwrap();
        let watcher = thread::spawn(move || {
            (0..1000).any(|_| !has_wait_channel(&runner) && !is_blocked(&runner))
        });
        while !watcher.is_finished() {}
        assert!(watcher.join().unwrap(), "a thread that spins was taken to be off its processor");
    }

    #[test]
    fn a_thread_that_cannot_be_found_is_not_taken_to_be_stopped() {
        let process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
        assert!(!is_off_processor(process.as_fd(), ThreadId(u32::MAX - 1)));
    }

    #[test]
    fn releases_are_compared_by_number() {
        let releases = ["5.16.0", "6.1.0-13-amd64", "10.0", "5.15.0-91-generic", "5.4", "4.19", ""];
        let expected = [true, true, true, false, false, false, false];
        assert_eq!(releases.map(|release| is_at_least(release, WCHAN_IS_PROOF)), expected);
    }
}
