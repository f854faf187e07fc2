//! Several archives of one cluster.

use super::{count_to, counted, files};
use crate::support::*;

/// Leaves the folder `behind` with 5 numbers, and `ahead` with 10. Only `behind` names the other.
fn two_folders() -> Cluster {
    let cluster = Cluster::new("tcp");
    let mut behind = cluster.archive("behind");
    let mut ahead = cluster.archive("ahead");
    let db = cluster.db();
    count_to(&db, 5);
    db.sync().unwrap();
    behind.kill();
    count_to(&db, 10);
    db.sync().unwrap();
    ahead.kill();
    cluster
}

fn path(cluster: &Cluster, name: &str) -> String {
    cluster.directory.path().join(name).display().to_string()
}

#[test]
fn a_new_cluster_waits_for_the_peers_and_takes_the_furthest() {
    let old = two_folders();
    let cluster = Cluster::new("tcp");
    let behind = cluster.spawn_archive(&path(&old, "behind"));
    cluster.await_note(&format!("waits for the archives of {}", path(&old, "ahead")));
    cluster.run("rollback").fails(1, "--force");

    let mut ahead = cluster.archive(&path(&old, "ahead"));
    behind.ready();
    let db = cluster.await_loaded();
    assert_eq!(counted(&db), 10);

    // The one that was behind has caught up, and is a whole copy.
    ahead.kill();
    db.sync().unwrap();
    drop(behind);
    assert_eq!(counted(&pandora::Db::open(path(&old, "behind")).unwrap()), 10);
}

#[test]
fn a_forced_load_never_replaces_a_folder_that_was_ahead_of_it() {
    let old = two_folders();
    let refusal = pandora::Db::open(path(&old, "behind")).unwrap_err();
    assert_has(&refusal.to_string(), "has a peer");

    let cluster = Cluster::new("tcp");
    let _behind = cluster.archive(&format!("{} --force", path(&old, "behind")));
    assert_eq!(counted(&cluster.await_loaded()), 5);
    let before = files(path(&old, "ahead").as_ref());
    cluster.spawn_archive(&path(&old, "ahead")).end().fails(1, "commits that this cluster lacks");
    assert_eq!(files(path(&old, "ahead").as_ref()), before);
}
