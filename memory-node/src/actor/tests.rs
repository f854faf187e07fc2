use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Epoch, Peer, ProcessId, Roster, Serial, Transport, Wipe};
use parking_lot::Mutex;

use super::wipes::SLICE_BYTES;
use super::*;

const CLUSTER: ClusterId = ClusterId(7);
const TOKEN: Token = Token(1);
const RANDOM: u64 = 99;
const REGION_BYTES: u64 = 16 << 20;

/// What the regions of one node have been through.
#[derive(Default)]
struct Record {
    regions: usize,
    links: Vec<Caller>,
    frozen: Vec<Caller>,
    wiped: Vec<Range<u64>>,
}

struct FakeRegion(Arc<Mutex<Record>>);

impl Export for FakeRegion {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let mut record = self.0.lock();
        record.links.retain(|&caller| !doomed(caller));
        record.frozen.iter().copied().filter(|&caller| doomed(caller)).collect()
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.0.lock().wiped.push(range);
    }
}

/// A network on which time stands still, and which keeps the last report and answer.
struct FakeNetwork(Option<NodeReport>, Option<Kept>);

impl Network for FakeNetwork {
    fn now(&self) -> Time {
        Time(0)
    }
    fn random(&mut self) -> u64 {
        RANDOM
    }
    fn dial(&mut self, address: &str) -> Peer {
        Peer(u64::from(address != "monitor"))
    }
    fn send(&mut self, _: Peer, message: &Message) {
        match message {
            Message::Node(report) => self.0 = Some(report.clone()),
            Message::Kept(kept) => self.1 = Some(kept.clone()),
            _ => panic!("a node sent {message:?}"),
        }
    }
    fn close(&mut self, _: Peer) {}
}

struct Rig {
    node: MemoryNode<FakeRegion>,
    net: FakeNetwork,
    record: Arc<Mutex<Record>>,
}

impl Rig {
    /// A node with room to renew its region once.
    fn new() -> Rig {
        let record = Arc::<Mutex<Record>>::default();
        let offer = NodeOffer {
            token: TOKEN,
            pid: 1,
            address: "node".into(),
            transport: Transport::Shm,
            region_bytes: REGION_BYTES,
            zone: String::new(),
        };
        let shared = record.clone();
        let new_region = move || {
            shared.lock().regions += 1;
            let room = shared.lock().regions <= 2;
            room.then(|| FakeRegion(shared.clone())).ok_or(io::Error::other("no room"))
        };
        let node = MemoryNode::new(&["monitor".into()], offer, new_region).unwrap();
        Rig { node, net: FakeNetwork(None, None), record }
    }

    /// Returns how long the node would then sleep.
    fn act(&mut self) -> Duration {
        self.node.act(&mut self.net) - Time(0)
    }

    fn hear(&mut self, message: Message) {
        self.node.handle(&mut self.net, Event::Message(Peer(0), message));
        self.act();
    }

    /// Sends orders under which processes 1 to 3 are members, as changed by `change`.
    fn order(&mut self, term: u64, number: u64, change: impl FnOnce(&mut Orders)) {
        let mut orders = Orders {
            token: TOKEN,
            cluster: CLUSTER,
            term: Term(term),
            number,
            view_id: ViewId::default(),
            has_formed: true,
            view: Some([].into()),
            standing: Standing::Serving(NodeId(5)),
            roster: roster(4, &[1, 2, 3]),
            revoke: Vec::new(),
            wipe: Vec::new(),
        };
        change(&mut orders);
        self.hear(Message::Orders(orders));
    }

    fn report(&self) -> &NodeReport {
        self.net.0.as_ref().unwrap()
    }

    fn link(&mut self, caller: Caller) -> Result<(), Refusal> {
        self.node.admit(CLUSTER, TOKEN, caller).map(|region| region.0.lock().links.push(caller))
    }
}

fn roster(next: u64, members: &[u64]) -> Roster {
    Roster { next_process: ProcessId(next), members: ids(members) }
}

fn ids(ids: &[u64]) -> Vec<ProcessId> {
    ids.iter().copied().map(ProcessId).collect()
}

fn process(id: u64) -> Caller {
    Caller::Process(ProcessId(id))
}

fn monitor(term: u64) -> Caller {
    Caller::Monitor(Term(term))
}

#[test]
fn links_are_admitted_by_token_even_before_the_node_has_an_id() {
    let mut rig = Rig::new();
    assert_eq!(rig.link(process(1)), Ok(()));
    assert_eq!(rig.node.admit(CLUSTER, Token(2), process(1)).err(), Some(Refusal::OtherRegion));
    rig.order(1, 1, |_| {});
    assert_eq!(rig.report().identity, Some((CLUSTER, NodeId(5))));
    assert_eq!(rig.node.admit(ClusterId(8), TOKEN, process(1)).err(), Some(Refusal::OtherCluster));
    assert_eq!(rig.link(process(4)), Ok(()), "a member newer than the roster");
}

#[test]
fn stale_and_foreign_orders_are_ignored() {
    let mut rig = Rig::new();
    rig.act();
    rig.order(2, 5, |_| {});
    let before = rig.report().clone();
    let remove = |orders: &mut Orders| orders.standing = Standing::Removed;
    rig.order(2, 5, remove);
    rig.order(1, 9, remove);
    rig.order(3, 1, |o| (o.token, o.standing) = (Token(2), Standing::Removed));
    rig.order(3, 1, |o| (o.cluster, o.standing) = (ClusterId(8), Standing::Removed));
    assert_eq!(*rig.report(), before);
    rig.order(3, 1, |_| {});
    assert_eq!(rig.report().heard, (Term(3), 1));
}

#[test]
fn a_revocation_outlasts_later_orders_and_is_forgotten_once_the_roster_covers_it() {
    let mut rig = Rig::new();
    [1, 2, 3].into_iter().try_for_each(|id| rig.link(process(id))).unwrap();
    rig.order(1, 1, |o| o.revoke = ids(&[2]));
    rig.order(2, 1, |_| {});
    assert_eq!(rig.report().revoked, ids(&[2]));
    assert_eq!(rig.link(process(2)), Err(Refusal::Revoked));

    rig.order(2, 2, |o| o.roster = roster(6, &[1, 5]));
    assert_eq!(rig.report().revoked, []);
    assert_eq!(rig.record.lock().links, [process(1)]);
    rig.order(3, 1, |o| o.roster = roster(4, &[1, 2, 3]));
    let admitted = [1, 2, 3, 4, 5, 6].map(|id| rig.link(process(id)).is_ok());
    assert_eq!(admitted, [true, false, false, false, true, true]);
}

#[test]
fn a_frozen_process_is_waited_for_alone_and_polled_ever_less_often() {
    let mut rig = Rig::new();
    rig.record.lock().frozen = vec![process(2)];
    rig.order(1, 1, |o| o.revoke = ids(&[2, 3]));
    assert_eq!((&rig.report().waiting_for, &rig.report().revoked), (&ids(&[2]), &ids(&[3])));
    assert!(rig.act() < Duration::from_micros(100));
    assert_eq!((0..100).map(|_| rig.act()).last(), Some(Duration::from_millis(10)));
    rig.record.lock().frozen.clear();
    assert_eq!(rig.act(), Duration::from_millis(100), "only the heartbeat is left");
    assert_eq!((&rig.report().waiting_for, &rig.report().revoked), (&ids(&[]), &ids(&[2, 3])));
}

#[test]
fn a_term_is_fenced_and_wipes_begin_only_when_lower_terms_have_stopped() {
    let mut rig = Rig::new();
    [1, 2, 3, 4].into_iter().try_for_each(|term| rig.link(monitor(term))).unwrap();
    rig.record.lock().frozen = vec![monitor(2)];
    rig.order(3, 1, |o| o.wipe = vec![Wipe { range: 0..64, epoch: Epoch(1) }]);
    assert_eq!((rig.report().fenced_below, rig.record.lock().wiped.len()), (Term(2), 0));
    rig.record.lock().frozen.clear();
    rig.act();
    assert_eq!((rig.report().fenced_below, rig.report().wiped.len()), (Term(3), 1));
    assert_eq!(rig.record.lock().links, [monitor(3), monitor(4)]);
    assert_eq!([2, 3, 9].map(|term| rig.link(monitor(term)).is_ok()), [false, true, true]);
}

#[test]
fn wipes_run_a_slice_at_a_time_within_the_region_and_once_each() {
    let mut rig = Rig::new();
    let start = REGION_BYTES - SLICE_BYTES - 64;
    let wipe = |epoch| vec![Wipe { range: start..u64::MAX, epoch: Epoch(epoch) }];
    rig.order(1, 1, |o| o.wipe = wipe(1));
    assert_eq!(rig.report().wiped, []);
    rig.order(1, 2, |o| o.wipe = wipe(1));
    rig.order(2, 1, |o| o.wipe = wipe(1));
    assert_eq!(rig.report().wiped, wipe(1));
    assert_eq!(rig.record.lock().wiped, [start..start + 64, start + 64..REGION_BYTES]);

    rig.order(2, 2, |o| o.wipe = wipe(2));
    assert_eq!(rig.act(), Duration::ZERO);
    assert_eq!((&rig.report().wiped, rig.record.lock().wiped.len()), (&wipe(2), 4));

    rig.order(2, 3, |o| o.wipe = wipe(3));
    rig.order(2, 4, |_| {});
    assert_eq!(rig.record.lock().wiped.len(), 5, "a wipe that is withdrawn stops");
}

#[test]
fn a_removed_node_cuts_its_links_and_joins_as_a_new_one_while_it_has_room() {
    let mut rig = Rig::new();
    rig.order(1, 1, |o| o.revoke = ids(&[3]));
    rig.link(process(1)).unwrap();
    rig.order(1, 2, |o| o.standing = Standing::Removed);
    assert_eq!((rig.report().offer.token, rig.report().identity), (Token(RANDOM), None));
    assert_eq!(rig.record.lock().links, []);
    assert_eq!(rig.link(process(1)), Err(Refusal::OtherRegion));
    assert!(!rig.node.is_finished());

    rig.order(1, 1, |o| (o.token, o.standing) = (Token(RANDOM), Standing::Removed));
    let error = rig.node.outcome().unwrap().unwrap_err().to_string();
    assert!(error.contains("cannot join again: no room"), "{error}");
}

#[test]
fn a_draining_node_serves_until_it_is_told_how_the_drain_ended() {
    for (left, is_stuck, end) in
        [(0, false, Outcome::Drained), (3, true, Outcome::NoRoom(3)), (3, false, Outcome::Removed)]
    {
        let mut rig = Rig::new();
        rig.order(1, 1, |_| {});
        rig.node.drain();
        rig.act();
        assert!(rig.report().draining);
        let drain = Drain { left, last: 0, is_stuck };
        rig.order(1, 2, |o| o.standing = Standing::Draining(NodeId(5), drain));
        assert_eq!(rig.node.drain_wait(), Some(Wait::Replicas(drain)));
        rig.link(process(1)).unwrap();
        rig.order(1, 3, |o| o.standing = Standing::Removed);
        assert_eq!(rig.node.outcome().unwrap().unwrap(), end);
        let record = rig.record.lock();
        assert_eq!((record.regions, record.links.len()), (1, 0));
    }
}

#[test]
fn a_node_that_has_not_joined_drains_at_once() {
    let mut rig = Rig::new();
    rig.node.drain();
    assert_eq!(rig.node.outcome().unwrap().unwrap(), Outcome::Drained);
}

#[test]
fn a_refused_node_fails_with_the_reason() {
    let mut rig = Rig::new();
    rig.hear(Message::Refused("the cluster uses tcp".into()));
    assert!(rig.node.is_finished());
    assert!(rig.node.outcome().unwrap().unwrap_err().to_string().ends_with("the cluster uses tcp"));
}

#[test]
fn a_node_that_has_joined_ignores_a_refusal() {
    let mut rig = Rig::new();
    rig.order(1, 1, |_| {});
    rig.hear(Message::Refused("the cluster uses tcp".into()));
    assert_eq!(rig.link(process(1)), Ok(()));
}

#[test]
fn a_node_that_has_served_outlasts_a_refusal_when_it_rejoins() {
    let mut rig = Rig::new();
    rig.order(1, 1, |_| {});
    rig.order(1, 2, |o| o.standing = Standing::Removed);
    rig.hear(Message::Refused("it cannot be reached".into()));
    assert!(!rig.node.is_finished());
    assert_eq!(rig.node.deferral(), Some("it cannot be reached"));
}

fn with_view(serial: u64) -> impl FnOnce(&mut Orders) {
    move |orders| {
        orders.view_id.serial = Serial(serial);
        orders.view = Some(serial.to_le_bytes().into());
    }
}

#[test]
fn a_kept_view_is_never_replaced_by_an_older_one() {
    let mut rig = Rig::new();
    rig.order(1, 1, with_view(8));
    rig.order(2, 1, with_view(7));
    assert_eq!((rig.report().kept.serial, rig.report().heard), (Serial(8), (Term(1), 1)));
}

#[test]
fn a_question_changes_nothing_and_a_claim_shuts_out_the_old_leader() {
    let mut rig = Rig::new();
    rig.order(1, 1, with_view(8));
    rig.hear(Message::AskKept(TOKEN, None));
    rig.order(1, 2, with_view(9));
    rig.hear(Message::AskKept(TOKEN, Some(Term(50))));
    rig.order(2, 1, with_view(10));
    rig.hear(Message::AskKept(TOKEN, Some(Term(40))));
    let view = Some(9u64.to_le_bytes().into());
    assert_eq!(rig.net.1, Some(Kept { token: TOKEN, term: Term(50), view }));
    assert_eq!(rig.link(monitor(2)), Err(Refusal::Revoked));
}

#[test]
fn a_node_names_its_leader_only_while_their_connection_lasts() {
    let mut rig = Rig::new();
    rig.act();
    rig.order(1, 1, |_| {});
    assert_eq!(rig.report().leader.as_deref(), Some("monitor"));
    rig.node.handle(&mut rig.net, Event::Closed(Peer(0), "it hung up".into()));
    rig.node.drain();
    assert!(matches!(rig.node.drain_wait(), Some(Wait::Leader(Some(_)))));
}

#[test]
fn heartbeats_suit_the_strictest_monitor() {
    let mut rig = Rig::new();
    let monitors = vec!["monitor".to_owned(), "lenient".to_owned()];
    for (peer, suspect_after) in [(0, 1), (1, 60)] {
        rig.act();
        let suspect_after = Duration::from_secs(suspect_after);
        let welcome = Message::Welcome { monitors: monitors.clone(), suspect_after };
        rig.node.handle(&mut rig.net, Event::Message(Peer(peer), welcome));
    }
    assert_eq!(rig.act(), Duration::from_millis(200));
}

#[test]
fn another_cluster_can_have_a_node_only_if_it_has_neither_data_nor_leader() {
    for (has_formed, has_leader) in [(true, false), (false, true), (false, false)] {
        let mut rig = Rig::new();
        rig.act();
        rig.order(1, 1, |o| o.has_formed = has_formed);
        if !has_leader {
            rig.node.handle(&mut rig.net, Event::Closed(Peer(0), "it hung up".into()));
        }
        rig.hear(Message::Release(TOKEN));
        assert_eq!(rig.node.id().is_some(), has_formed || has_leader);
    }
}

#[test]
fn a_claim_does_not_hold_a_node_that_an_unformed_cluster_took_in() {
    for has_formed in [true, false] {
        let mut rig = Rig::new();
        rig.act();
        let monitors = vec!["salvager".into()];
        rig.hear(Message::Welcome { monitors, suspect_after: Duration::from_secs(1) });
        rig.order(1, 1, |o| o.has_formed = has_formed);
        rig.node.handle(&mut rig.net, Event::Closed(Peer(0), "it hung up".into()));
        let claim = Message::AskKept(TOKEN, Some(Term(50)));
        rig.node.handle(&mut rig.net, Event::Message(Peer(1), claim));
        rig.act();
        assert_eq!(rig.report().leader.as_deref(), has_formed.then_some("salvager"));
        rig.hear(Message::Release(TOKEN));
        assert_eq!(rig.node.id().is_some(), has_formed);
    }
}

#[test]
fn a_revocation_is_confirmed_even_if_an_earlier_leader_said_that_the_process_had_left() {
    let mut rig = Rig::new();
    rig.order(1, 1, |o| o.roster = roster(4, &[1, 3]));
    rig.order(50, 1, |o| o.revoke = ids(&[2]));
    assert_eq!(rig.report().revoked, ids(&[2]));
}
