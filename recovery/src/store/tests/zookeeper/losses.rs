//! Znodes that vanish under running monitors.

use zookeeper_client::{Acls, CreateMode};

use super::*;

const SALVAGE: &str = "pandora monitor --salvage";

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn idle_monitors_notice_an_emptied_path_and_name_the_remedy() {
    let mut leader = open(&hosts(), "emptied", "a:1");
    assert_elected(&mut *leader, None);
    write(&mut *leader, view(1, 0));
    let mut standby = open(&hosts(), "emptied", "b:2");
    let doomed = znodes("emptied", None);
    meddle(async |client| {
        let mut transaction = client.new_multi_writer();
        doomed.iter().rev().for_each(|(path, ..)| transaction.add_delete(path, None).unwrap());
        transaction.commit().await.unwrap();
    });
    assert_failed(&mut *leader, SALVAGE);
    assert_failed(&mut *standby, SALVAGE);
    assert_elected(&mut *open(&hosts(), "emptied", "a:1"), None);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_view_that_was_removed_and_made_again_counts_as_lost() {
    let mut leader = open(&hosts(), "remade", "a:1");
    assert_elected(&mut *leader, None);
    write(&mut *leader, view(1, 0));
    meddle(async |client| {
        let options = CreateMode::Persistent.with_acls(Acls::anyone_all());
        let mut transaction = client.new_multi_writer();
        transaction.add_delete(&path("remade/view"), None).unwrap();
        transaction.add_create(&path("remade/view"), &[], &options).unwrap();
        transaction.commit().await.unwrap();
    });
    assert_failed(&mut *leader, SALVAGE);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_leader_whose_entry_is_removed_is_deposed_and_stands_again() {
    let mut leader = open(&hosts(), "entry", "a:1");
    assert_elected(&mut *leader, None);
    write(&mut *leader, view(1, 0));
    let (entry, ..) = znodes("entry", None).into_iter().find(|z| z.0.contains('@')).unwrap();
    meddle(async |client| client.delete(&entry, None).await.unwrap());
    leader.write(view(2, 0));
    assert_deposed(&mut *leader);
    assert_elected(&mut *leader, Some(view(1, 0)));
}
