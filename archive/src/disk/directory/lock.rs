//! Taking an `flock`, and finding who has one.

use std::fs::{self, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::Error;

const REST: Duration = Duration::from_millis(5);
/// A process that has been killed keeps its lock until its memory is freed and its last write has ended.
const TRIES_IF_DYING: u32 = 2000;
/// One in another container, or on another host, cannot be seen, and may be dying too.
const TRIES_IF_UNSEEN: u32 = 400;

/// Locks `file`, which is the folder `dir` or in it. It waits only for a holder that may be about to go.
pub(super) fn take(file: &File, is_exclusive: bool, dir: &Path) -> Result<(), Error> {
    let (mut tries, mut unseen_tries) = (0, 0);
    loop {
        match if is_exclusive { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", dir, cause)),
            Err(TryLockError::WouldBlock) => tries += 1,
        }
        let holders = holders(file).unwrap_or_default();
        unseen_tries = if holders.is_empty() { unseen_tries + 1 } else { 0 };
        let is_alive = |pid: &u32| !is_dying(*pid);
        let stays = !holders.is_empty() && holders.iter().all(is_alive);
        if stays || tries >= TRIES_IF_DYING || unseen_tries >= TRIES_IF_UNSEEN {
            return Err(Error::InUse { dir: dir.to_owned(), pid: holders.first().copied() });
        }
        thread::sleep(REST);
    }
}

/// Looks in the kernel's list, whose lines read `1: FLOCK ADVISORY WRITE pid file 0 EOF`.
fn holders(file: &File) -> Option<Vec<u32>> {
    let (major, minor) = device(file)?;
    let wanted = format!("{major:02x}:{minor:02x}:{}", file.metadata().ok()?.ino());
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file == wanted => {
            pid.parse().ok().filter(|&it| it > 0)
        }
        _ => None,
    };
    Some(fs::read_to_string("/proc/locks").ok()?.lines().filter_map(holder).collect())
}

/// The device that locks are listed under. It is the mount's, which on btrfs and overlayfs is not the
/// one that `stat` gives.
fn device(file: &File) -> Option<(u32, u32)> {
    let about =
        fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let mount = field(&about, "mnt_id:")?;
    let mounts = fs::read("/proc/thread-self/mountinfo").ok()?;
    let mounts = String::from_utf8_lossy(&mounts);
    let (major, minor) =
        field(&mounts, &format!("{mount} "))?.split(' ').nth(1)?.split_once(':')?;
    major.parse().ok().zip(minor.parse().ok())
}

/// Whether a process has been sent SIGKILL, or has gone.
fn is_dying(pid: u32) -> bool {
    const SIGKILL_BIT: u64 = 1 << 8;
    let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { return true };
    field(&status, "ShdPnd:")
        .and_then(|mask| u64::from_str_radix(mask, 16).ok())
        .is_some_and(|mask| mask & SIGKILL_BIT != 0)
}

/// The rest of the line that begins with `name`.
fn field<'a>(lines: &'a str, name: &str) -> Option<&'a str> {
    lines.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}
