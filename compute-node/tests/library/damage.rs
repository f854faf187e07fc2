//! Memory that is not as a commit left it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use pandora::internal::{self, Cluster};
use pandora::{Db, Error, Table};
use pandora_control::{Frame, Transport};
use pandora_rdma::{LinkId, Op};

use crate::harness::{TINY, check, fill, join, options, rows, tiny};
use crate::tap::Tap;

const KEY: &str = "the-key";
/// From the start of a record to its key, and from that of a leaf with one entry to that entry's.
const RECORD_KEY_AT: u64 = 40 + 8;
const LEAF_KEY_AT: u64 = 40 + 12;

/// A table with one key, and a way to change its bytes.
struct Scene {
    db: Db,
    table: Table<str, [u8]>,
    tap: Tap,
    _cluster: Cluster,
}

/// A position on one node.
type Place = (LinkId, u64);

impl Scene {
    fn new(value: &[u8]) -> Scene {
        let cluster = tiny(Transport::Shm);
        let db = join(&cluster);
        let tap = Tap::join(&cluster);
        let table = db.table("table").unwrap();
        tap.db.transact(|tx| tx.put(&table, KEY, value)).unwrap();
        check(&db);
        Scene { db, table, tap, _cluster: cluster }
    }

    /// Where `bytes` are, on the primary and on the backup.
    fn find(&self, bytes: &[u8]) -> [Place; 2] {
        let start = TINY.frame(Frame(0)).start;
        let on_node = |link| {
            let memory = self.tap.read(link, start, ((16 << 20) - start) as usize);
            let at = memory.windows(bytes.len()).position(|w| w[0] == bytes[0] && w == bytes)?;
            Some((link, start + at as u64))
        };
        let mut places: Vec<Place> = (0..3).map(LinkId).filter_map(on_node).collect();
        let seen = Arc::new(AtomicU32::new(0));
        let all = places.clone();
        let note = seen.clone();
        self.tap.after_each_verb(move |verb, _| {
            let span = verb.offset..verb.offset + u64::from(verb.span.len);
            if all.iter().any(|(link, at)| *link == verb.link && span.contains(at)) {
                note.store(verb.link.0.into(), Relaxed);
            }
        });
        rows(&self.tap.db, &self.table);
        places.sort_by_key(|(link, _)| u32::from(link.0) != seen.load(Relaxed));
        places.try_into().unwrap()
    }

    fn records(&self) -> [Place; 2] {
        self.find(b"the-keyvalue").map(|(link, at)| (link, at - RECORD_KEY_AT))
    }

    /// The entry of a leaf follows the offset of its end.
    fn leaves(&self) -> [Place; 2] {
        self.find(b"\xff\xffthe-key").map(|(link, at)| (link, at + 2 - LEAF_KEY_AT))
    }

    fn flip(&self, (link, at): Place) {
        let mut word = self.tap.read(link, at / 8 * 8, 8);
        word[at as usize % 8] ^= 1;
        self.tap.write(link, at / 8 * 8, &word);
    }

    /// Runs `change`, and puts the objects at `places` back as they were.
    fn undo(&self, places: &[Place], change: impl FnOnce()) {
        let old: Vec<_> = places.iter().map(|&(link, at)| self.tap.read(link, at, 64)).collect();
        change();
        check(&self.db);
        places.iter().zip(old).for_each(|(&(link, at), old)| self.tap.write(link, at, &old));
    }

    #[track_caller]
    fn assert_reported(&self, words: &str) {
        let problems = internal::check(&self.db).unwrap().problems;
        assert!(problems.iter().any(|problem| problem.contains(words)), "{problems:?}");
    }

    #[track_caller]
    fn assert_unreadable(&self) {
        let Scene { db, table, .. } = self;
        let results = [
            db.transact(|tx| tx.get(table, KEY).map(drop)),
            db.transact(|tx| tx.get_for_update(table, KEY).map(drop)),
            db.transact(|tx| tx.range(table, ..).next().unwrap().map(drop)),
            db.snapshot().unwrap().get(table, KEY).map(drop),
            db.snapshot().unwrap().range(table, ..).next().unwrap().map(drop),
        ];
        assert!(
            results.iter().all(|result| matches!(result, Err(Error::Corrupt(_)))),
            "{results:?}"
        );
        assert_eq!(internal::check(db).unwrap().held_latches, 0);
    }
}

#[test]
fn a_damaged_record_is_an_error() {
    let scene = Scene::new(b"value");
    scene.flip(scene.find(b"value")[0]);
    scene.assert_unreadable();
    scene.assert_reported("fails its checksum on memory node");
}

#[test]
fn a_zeroed_record_is_an_error() {
    let scene = Scene::new(b"value");
    scene.records().into_iter().for_each(|(link, at)| scene.tap.write(link, at, &[0; 64]));
    scene.assert_unreadable();
    scene.assert_reported("is not the record that its leaf points to");
}

#[test]
fn a_zeroed_leaf_is_an_error_once_no_commit_can_explain_it() {
    let cluster = tiny(Transport::Shm);
    let tap = Tap::join(&cluster);
    let table = tap.db.table("table").unwrap();
    fill(&tap.db, &table, 0..100, &0).unwrap();
    // The last node that a search for an absent key reads is its leaf.
    let (sender, reads) = std::sync::mpsc::channel();
    tap.after_each_verb(move |verb, _| {
        if u64::from(verb.span.len) == TINY.tree_node_bytes {
            sender.send(*verb).unwrap();
        }
    });
    tap.db.transact(|tx| tx.get(&table, &100)).unwrap();
    let leaf = reads.try_iter().last().unwrap();
    tap.write(leaf.link, leaf.offset, &vec![0; leaf.span.len as usize]);

    let db = cluster.connect(options().timeout(Duration::from_millis(100))).unwrap();
    let results = [
        db.transact(|tx| tx.get(&table, &100).map(drop)),
        db.transact(|tx| tx.range(&table, 99..).next().unwrap().map(drop)),
    ];
    assert!(results.iter().all(|result| matches!(result, Err(Error::Corrupt(_)))), "{results:?}");
}

#[test]
fn a_damaged_chunk_is_an_error() {
    let scene = Scene::new(&[&[0; 3000][..], b"the tail"].concat());
    scene.flip(scene.find(b"the tail")[0]);
    scene.assert_unreadable();
    scene.assert_reported("has a value that fails its checksum");
}

#[test]
fn a_damaged_leaf_is_an_error() {
    let scene = Scene::new(b"value");
    let (link, at) = scene.leaves()[0];
    scene.flip((link, at + LEAF_KEY_AT));
    scene.assert_unreadable();
    let put = scene.db.transact(|tx| tx.put(&scene.table, "another", b""));
    assert!(matches!(put, Err(Error::Corrupt(_))));
    scene.assert_reported("is not the tree node that its parent points to");
}

#[test]
fn a_damaged_backup_harms_no_read_and_is_reported() {
    let scene = Scene::new(b"value");
    scene.flip(scene.find(b"value")[1]);
    assert_eq!(rows(&scene.db, &scene.table), [(KEY.into(), b"value".to_vec())]);
    scene.assert_reported("fails its checksum on memory node");
}

#[test]
fn a_backup_that_missed_a_write_is_reported() {
    let scene = Scene::new(b"value");
    let update = || scene.db.transact(|tx| tx.put(&scene.table, KEY, b"newer")).unwrap();
    scene.undo(&scene.records()[1..], update);
    scene.assert_reported("differs from its primary");
}

#[test]
fn a_leak_is_reported() {
    let scene = Scene::new(b"value");
    let insert = || scene.db.transact(|tx| tx.put(&scene.table, "z", b"")).unwrap();
    scene.undo(&scene.leaves(), insert);
    scene.assert_reported("is allocated, but no tree leads to it");
}

#[test]
fn a_torn_read_is_read_again_however_many_keys_wait_for_it() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let tap = Tap::join(&cluster);
    let table = db.table::<u32, u64>("table").unwrap();
    fill(&db, &table, 0..50, &7).unwrap();
    check(&db);
    // Each object looks torn the first two times that it is read.
    let mut reads = std::collections::BTreeMap::new();
    tap.after_each_verb(move |verb, bytes| {
        if verb.op == Op::Read && bytes.len() >= 64 {
            let times = reads.entry((verb.link, verb.offset)).or_insert(0);
            *times += 1;
            bytes[30] ^= u8::from(*times <= 2);
        }
    });
    let keys = || (0..50).map(|key| table.key(&key)).collect::<Vec<_>>();
    assert_eq!(tap.db.transact(|tx| tx.get_many(keys())), Ok(vec![Some(7); 50]));
}

/// So it looks to a reader that has yet to hear that the chunk's node is removed.
#[test]
fn an_old_chunk_under_a_latch_is_a_conflict_and_not_damage() {
    const KIND_AT: usize = 40;
    const CHUNK: u8 = 2;
    let cluster = tiny(Transport::Shm);
    let tap = Tap::join(&cluster);
    let table: Table<u32, [u8]> = tap.db.table("table").unwrap();
    fill(&tap.db, &table, 0..1, &[7; 3000][..]).unwrap();
    let mut has_struck = false;
    tap.after_each_verb(move |verb, bytes| {
        if verb.op == Op::Read && bytes.get(KIND_AT) == Some(&CHUNK) && !has_struck {
            has_struck = true;
            bytes[..8].copy_from_slice(&(1u64 << 40).to_le_bytes());
            bytes[KIND_AT + 1] ^= 1;
        }
    });
    assert_eq!(tap.db.transact(|tx| tx.get(&table, &0)), Ok(Some(vec![7; 3000])));
    assert_eq!(tap.db.stats().conflicts, 1);
}
