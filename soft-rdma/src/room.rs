//! How much memory this process can still get. Pages are committed as they are touched, so a region
//! that is too large would otherwise fail much later, in whichever process touched it.

use std::path::Path;
use std::{fmt, io};

use rustix::process::{Resource, getrlimit};

/// Reads a file, if it is there.
type Files<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// What one limit leaves. It is shown with its remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    /// How much.
    pub bytes: u64,
    limit: &'static str,
    remedy: &'static str,
}

impl Room {
    /// What the tightest limit on private memory leaves, if any can be found out. Threads that are yet to
    /// start will map `stacks_bytes`, and hardly touch them.
    pub fn now(stacks_bytes: u64) -> Option<Room> {
        let strict = is_strict().then(|| commit_room(&read)).flatten();
        let mapped = [
            (Resource::As, "VmSize:", "the limit on address space", "raise it with ulimit -v"),
            (Resource::Data, "VmData:", "the limit on data size", "raise it with ulimit -d"),
        ];
        let mapped = mapped.into_iter().filter_map(|(resource, name, limit, remedy)| {
            let most = getrlimit(resource).current?;
            let used = read(Path::new("/proc/self/status")).and_then(|text| kib(&text, name));
            Some(Room {
                bytes: most.saturating_sub(used.unwrap_or(0) + stacks_bytes),
                limit,
                remedy,
            })
        });
        mapped.chain(strict).chain(resident_room(&read)).min()
    }
}

impl fmt::Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} leaves {} MiB; {}", self.limit, self.bytes >> 20, self.remedy)
    }
}

fn read(path: &Path) -> Option<String> {
    // A thread's name, in its status, need not be text.
    std::fs::read(path).ok().map(|bytes| String::from_utf8_lossy(&bytes).into())
}

/// Fails if `bytes` are more than the host or this process's control groups can give.
pub(crate) fn check(bytes: u64) -> io::Result<()> {
    check_with(bytes, &read)
}

/// Whether the kernel refuses pages beyond its commit limit, which a mapping of shared memory
/// reports by SIGBUS.
pub(crate) fn is_strict() -> bool {
    read(Path::new("/proc/sys/vm/overcommit_memory")).is_some_and(|mode| mode.trim() == "2")
}

fn commit_room(files: Files<'_>) -> Option<Room> {
    let text = files(Path::new("/proc/meminfo"))?;
    let bytes = kib(&text, "CommitLimit:")?.saturating_sub(kib(&text, "Committed_AS:")?);
    Some(Room { bytes, limit: "this host's commit limit", remedy: "raise vm.overcommit_ratio" })
}

/// The room for pages that are touched.
fn resident_room(files: Files<'_>) -> Option<Room> {
    let host = files(Path::new("/proc/meminfo"))
        .and_then(|text| kib(&text, "MemAvailable:"))
        .map(|bytes| Room { bytes, limit: "this host's memory", remedy: "free some" });
    let group = group_room(files).map(|bytes| Room {
        bytes,
        limit: "the container's memory limit",
        remedy: "raise it",
    });
    host.into_iter().chain(group).min()
}

fn check_with(bytes: u64, files: Files<'_>) -> io::Result<()> {
    match resident_room(files) {
        Some(room) if room.bytes < bytes => {
            let mib = bytes.div_ceil(1 << 20);
            let message = format!("cannot make a region of {mib} MiB: {room}, or lower --memory");
            Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
        }
        _ => Ok(()),
    }
}

/// The least room in this process's control group and those above it, of either version.
fn group_room(files: Files<'_>) -> Option<u64> {
    let groups = files(Path::new("/proc/self/cgroup"))?;
    let rooms = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, limit, held) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max", ["anon", "shmem"]),
            "memory" => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", ["total_rss", "total_shmem"])
            }
            _ => return None,
        };
        let rooms = Path::new(group).ancestors().filter_map(|group| {
            let folder = Path::new(root).join(group);
            let limit: u64 = files(&folder.join(limit))?.trim().parse().ok()?;
            // Cached files do not count, because the kernel drops them to make room.
            let stat = files(&folder.join("memory.stat")).unwrap_or_default();
            Some(limit.saturating_sub(held.iter().filter_map(|name| field(&stat, name)).sum()))
        });
        rooms.min()
    });
    rooms.min()
}

fn kib(text: &str, name: &str) -> Option<u64> {
    Some(field(text, name)? << 10)
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&first| first == name).and(words.next())?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_is_the_one_named() {
        let host = ("/proc/meminfo", "MemTotal: 9 kB\nMemAvailable:  1048576 kB\n");
        let version_2 = [
            host,
            ("/proc/self/cgroup", "0::/pod/box\n"),
            ("/sys/fs/cgroup/pod/box/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/memory.max", "104857600\n"),
            ("/sys/fs/cgroup/pod/memory.stat", "anon_thp 7\nanon 1048576\nshmem 1048576\n"),
        ];
        let version_1 = [
            host,
            ("/proc/self/cgroup", "5:cpu:/\n4:memory:/hidden/by/the/container\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "67108864\n"),
        ];
        let cases: [(&[_], u64, _); 3] = [
            (&[host], 1024, "this host's memory leaves 1024 MiB"),
            (&version_2, 98, "limit leaves 98 MiB"),
            (&version_1, 64, "limit leaves 64 MiB"),
        ];
        for (tree, room_mib, words) in cases {
            let files = |path: &Path| {
                tree.iter().find(|(name, _)| Path::new(name) == path).map(|file| file.1.to_owned())
            };
            check_with(room_mib << 20, &files).unwrap();
            let error = check_with((room_mib << 20) + 1, &files).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}
