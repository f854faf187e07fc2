//! An archive on a disk that is slow, or hangs.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pandora::internal::{Archivist, Cluster, Shape};
use pandora::{Db, Options};
use pandora_archive::Phase;
use pandora_archive::disk::{Directory, Disk, DiskFile};
use pandora_archive::folder::Folder;
use parking_lot::Mutex;

use crate::harness::{eventually, fill, rows, start};

/// Every write takes its time, one after another.
#[derive(Default)]
struct Throttle {
    ns_per_byte: AtomicU64,
    busy: Mutex<()>,
}

struct Slow<T>(T, Arc<Throttle>);

impl Disk for Slow<Directory> {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(Slow(self.0.create(name)?, self.1.clone())))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(Slow(self.0.open(name)?, self.1.clone())))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

impl DiskFile for Slow<Box<dyn DiskFile>> {
    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _turn = self.1.busy.lock();
        thread::sleep(Duration::from_nanos(self.1.ns_per_byte.load(Relaxed) * bytes.len() as u64));
        self.0.write_at(offset, bytes)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.0.set_length(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

fn archive(cluster: &Cluster, dir: &Path, timeout: Duration) -> (Archivist, Arc<Throttle>) {
    let throttle = Arc::<Throttle>::default();
    let disk = Slow(Directory::create(dir).unwrap(), throttle.clone());
    let folder = Folder::open(Box::new(disk), 1).unwrap();
    let options = Options::new().secret(cluster.secret.keys().text()).timeout(timeout);
    let archivist =
        Archivist::start(folder, vec![cluster.address.clone()], options, false).unwrap();
    eventually("it is current", || (archivist.signals().phase() == Phase::Current).then_some(()));
    (archivist, throttle)
}

/// Each of the three waits is for more than the time-out.
#[test]
fn a_slow_disk_fails_no_write_no_sync_and_no_stop() {
    let timeout = Duration::from_secs(2);
    let dir = tempfile::tempdir().unwrap();
    let cluster = start(Shape { nodes: 1, replicas: 1, ..Shape::default() });
    let (archivist, throttle) = archive(&cluster, dir.path(), timeout);
    let db = cluster.connect(Options::new().timeout(timeout)).unwrap();
    let table = db.table::<u32, [u8]>("values").unwrap();
    let write = |first| fill(&db, &table, first..first + 600, &[7; 10_000][..]).unwrap();

    throttle.ns_per_byte.store(500, Relaxed);
    for first in [0, 600, 1200] {
        write(first);
    }
    db.sync().unwrap();
    write(1800);
    archivist.finish().unwrap();

    let db = Db::open(&dir).unwrap();
    assert_eq!(rows(&db, &db.table::<u32, [u8]>("values").unwrap()).len(), 2400);
}

#[test]
fn a_stop_gives_up_on_a_disk_that_hangs_and_says_what_is_lost() {
    let dir = tempfile::tempdir().unwrap();
    let cluster = start(Shape { nodes: 1, replicas: 1, ..Shape::default() });
    let (archivist, throttle) = archive(&cluster, dir.path(), Duration::from_secs(1));
    let db = cluster.connect(Options::new()).unwrap();
    let table = db.table::<u32, u32>("values").unwrap();
    db.sync().unwrap();

    let _hang = throttle.busy.lock();
    (0..3).for_each(|key| fill(&db, &table, key..key + 1, &7).unwrap());
    let loss = archivist.finish().unwrap_err().to_string();
    assert!(loss.contains(", 3 or more: the archive has got no further for 1s"), "{loss}");
}
