//! What a port does above any back end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use pandora_rdma::{Batch, Direct, Link, LinkId, LinkSet, Port, Queue, Readiness, Verb};

/// The far end of a link, which counts verbs and answers when the test lets it.
#[derive(Clone, Default)]
struct Node {
    is_direct: bool,
    answers: Arc<AtomicBool>,
    verbs: Arc<AtomicUsize>,
}

impl Link for Node {
    fn direct(&self) -> Option<Box<dyn Direct>> {
        self.is_direct.then(|| Box::new(self.clone()) as _)
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        while queue.next_unsent().is_some() {
            queue.mark_sent();
            self.verbs.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        while self.answers.load(Relaxed) && queue.oldest().is_some() {
            queue.retire();
        }
        Ok(())
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}

impl Direct for Node {
    fn base(&self) -> usize {
        0
    }

    fn run(&self, _: &Verb, _: &mut [u8]) -> io::Result<()> {
        self.verbs.fetch_add(1, Relaxed);
        if self.answers.load(Relaxed) {
            Ok(())
        } else {
            Err(io::ErrorKind::ConnectionAborted.into())
        }
    }
}

/// A port to a node that answers and one that does not.
fn rig(is_direct: bool) -> (Port, [Node; 2]) {
    let (mut port, nodes) =
        (Port::default(), [(); 2].map(|()| Node { is_direct, ..Node::default() }));
    (0..).zip(&nodes).for_each(|(id, node)| port.attach(LinkId(id), Box::new(node.clone())));
    nodes[0].answers.store(true, Relaxed);
    port.send();
    (port, nodes)
}

/// Sends as many one-verb batches on each link, and returns how many batches then complete.
fn exchange(port: &mut Port, batches: usize) -> usize {
    for link in (0..2 * batches).map(|index| LinkId(index as u8 % 2)) {
        let mut batch = Box::<Batch>::default();
        batch.read(link, 0, 8);
        port.post(batch);
    }
    port.send();
    port.gather(false);
    port.receive();
    std::iter::from_fn(|| port.completed()).count()
}

#[test]
fn a_small_flight_waits_for_no_other_link() {
    assert_eq!(exchange(&mut rig(false).0, 3), 3);
}

#[test]
fn a_large_flight_completes_whole_before_more_is_sent() {
    let (mut port, nodes) = rig(false);
    assert_eq!((exchange(&mut port, 50), exchange(&mut port, 1)), (0, 0));
    assert_eq!(nodes[0].verbs.load(Relaxed), 50);
    nodes[1].answers.store(true, Relaxed);
    assert_eq!((exchange(&mut port, 0), exchange(&mut port, 0)), (100, 2));
}

#[test]
fn a_silent_link_holds_up_only_one_flight_and_a_closed_one_none() {
    let (mut port, _nodes) = rig(false);
    assert_eq!(exchange(&mut port, 50), 0);
    port.stop_gathering();
    assert_eq!(exchange(&mut port, 50), 100);

    let (mut port, _nodes) = rig(false);
    assert_eq!(exchange(&mut port, 50), 0);
    port.close(LinkId(1));
    assert_eq!(exchange(&mut port, 0), 100);
}

#[test]
fn a_direct_verb_that_fails_ends_its_link_and_no_other() {
    assert!(!rig(false).0.is_direct());
    let (mut port, nodes) = rig(true);
    let mut batch = Batch::default();
    [1, 0, 1, 0].into_iter().for_each(|link| batch.write(LinkId(link), 0, &[0; 8]));
    assert!(port.is_direct());
    port.run(&mut batch);
    let failed = LinkSet::from_iter([LinkId(1)]);
    assert_eq!((batch.failed(), port.broken()), (failed, failed));
    assert_eq!(nodes.map(|node| node.verbs.load(Relaxed)), [2, 1]);
}
