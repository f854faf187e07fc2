//! Many blocking threads of one process, which over TCP share a lane and take turns to send.

use std::thread;
use std::time::Duration;

use pandora::{Error, Table};
use pandora_control::Transport;

use crate::harness::{check, fill, join, ordinary, rows};

const THREADS: u32 = 80;
const EACH: u32 = 40;

/// Threads come and go, sleep on the lane's timers, and keep latches while they rest.
#[test]
fn none_is_left_waiting_and_they_share_log_entries() {
    let cluster = ordinary(Transport::Tcp);
    let db = &join(&cluster);
    let table: &Table<u32, u32> = &db.table("counters").unwrap();
    fill(db, table, 0..THREADS, &0).unwrap();
    let rest = Duration::from_micros(300);
    let work = |own: u32| {
        for turn in 0..EACH {
            let increment = |tx: &mut pandora::Tx| {
                let count = tx.get_for_update(table, &own)?.unwrap();
                if (own + turn).is_multiple_of(50) {
                    thread::sleep(rest);
                    db.block_on(pandora::internal::sleep(db, rest))?;
                }
                tx.put(table, &own, &(count + 1))?;
                Ok::<_, Error>(())
            };
            db.transact(increment).unwrap();
        }
        pandora_marks::take().contains_key("entry-shared")
    };
    let have_shared = thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|own| scope.spawn(move || work(own))));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });
    assert!(have_shared.contains(&true) || !pandora_marks::ARE_COUNTED);
    assert!(rows(db, table).into_iter().eq((0..THREADS).map(|own| (own, EACH))));
    check(db);
}
