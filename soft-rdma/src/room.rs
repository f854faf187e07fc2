//! Whether this host has room for a region. Pages are committed as they are touched, so a region
//! that is too large would otherwise fail much later, in whichever process touched it.

use std::io;
use std::path::Path;

/// Reads a file, if it is there.
type Files<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// Fails if `bytes` are more than the host or this process's control groups can give.
pub(crate) fn check(bytes: u64) -> io::Result<()> {
    check_with(bytes, &|path| std::fs::read_to_string(path).ok())
}

/// Whether the kernel refuses pages beyond its commit limit, which a mapping of shared memory
/// reports by SIGBUS.
pub(crate) fn is_strict() -> bool {
    std::fs::read_to_string("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.trim() == "2")
}

/// The size for a region that is to hold as much as this host can. It leaves a margin, since the
/// room changes all the time. Where all its pages would be committed at once, it leaves much more.
pub fn largest_region() -> Option<u64> {
    let (room, ..) = least_room(&|path| std::fs::read_to_string(path).ok())?;
    Some(if is_strict() { room / 8 } else { room / 4 * 3 })
}

/// How much room there is, who sets that limit, and what would raise it.
fn least_room(files: Files<'_>) -> Option<(u64, &'static str, &'static str)> {
    let host = files(Path::new("/proc/meminfo"))
        .and_then(|text| field(&text, "MemAvailable:"))
        .map(|kib| (kib << 10, "this host has", "free some memory"));
    let group = group_room(files)
        .map(|room| (room, "the container's memory limit leaves", "raise the limit"));
    host.into_iter().chain(group).min()
}

fn check_with(bytes: u64, files: Files<'_>) -> io::Result<()> {
    match least_room(files) {
        Some((room, who, fix)) if room < bytes => {
            let (needed_mib, room_mib) = (bytes.div_ceil(1 << 20), room >> 20);
            let message = format!(
                "cannot make a region of {needed_mib} MiB: {who} {room_mib} MiB available; \
                 {fix}, or lower --memory"
            );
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
            (&[host], 1024, "this host has 1024 MiB"),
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
