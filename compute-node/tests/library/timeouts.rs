//! Waits that come to nothing, and what is said of them.

use std::thread;
use std::time::{Duration, Instant};

use pandora::{Conflict, Error, ErrorKind, Options, Result, Tx};
use pandora_control::host_name;
use pandora_recovery::ask_status;

use crate::bystanders::Counters;
use crate::harness::{DEADLINE, TRANSPORTS, eventually, fill, join, tiny};

#[test]
fn a_call_that_waits_in_vain_ends_with_its_time_out_and_names_the_holder() {
    let timeout = Duration::from_secs(1);
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let idler = join(&cluster);
        let db = cluster.connect(Options::new().timeout(timeout)).unwrap();
        let table: Counters = idler.table("counters").unwrap();
        fill(&idler, &table, 0..2, &0).unwrap();
        let mut idle = idler.begin().unwrap();
        idle.get_for_update(&table, &0).unwrap();

        type Body = fn(&mut Tx, &Counters) -> Result<()>;
        let bodies: [Body; 4] = [
            |tx, table| tx.get(table, &0).and_then(|_| tx.put(table, &1, &1)),
            |tx, table| tx.put(table, &0, &1),
            |tx, table| tx.get_for_update(table, &1).and(tx.get_for_update(table, &0)).map(drop),
            |tx, table| {
                tx.delete(table, &7)?;
                tx.range(table, ..).try_for_each(|row| row.map(drop))
            },
        ];
        let fail = |body: Body| {
            let began = Instant::now();
            let error = db.transact(|tx| body(tx, &table)).unwrap_err();
            assert!((timeout..2 * timeout).contains(&began.elapsed()), "{:?}", began.elapsed());
            let Error::Conflict(Conflict::TimedOut(wait)) = error else { panic!("{error}") };
            assert!(wait.duration() >= timeout);
            assert_eq!(error.kind(), ErrorKind::Conflict);
            let holder = format!("pid {} on {}", std::process::id(), host_name());
            assert!(error.to_string().contains(&holder), "{error}");
        };
        thread::scope(|scope| {
            bodies.into_iter().for_each(|body| drop(scope.spawn(move || fail(body))))
        });
    }
}

#[test]
fn the_status_names_who_is_waited_for_until_the_wait_ends() {
    let cluster = tiny(TRANSPORTS[0]);
    let [idler, db] = [(); 2].map(|()| join(&cluster));
    let table: Counters = idler.table("counters").unwrap();
    fill(&idler, &table, 0..1, &0).unwrap();
    let monitors = std::slice::from_ref(&cluster.address);
    let status = || ask_status(monitors, Some(&cluster.secret), DEADLINE).unwrap();
    let note = || status().notes.into_iter().find(|note| note.contains("for a latch"));
    thread::scope(|scope| {
        let mut idle = idler.begin().unwrap();
        idle.get_for_update(&table, &0).unwrap();
        scope.spawn(|| fill(&db, &table, 0..1, &1).unwrap());
        let note = eventually("the wait is noted", note);
        let holder = format!("(pid {} on {}) holds", std::process::id(), host_name());
        assert!(note.contains(" s for a latch") && note.ends_with(&holder), "{note}");
    });
    eventually("the note goes", || note().is_none().then_some(()));
}
