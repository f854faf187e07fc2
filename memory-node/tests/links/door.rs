//! Starting a node, and those who come to it with the wrong things or with nothing.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use pandora_control::io::{Secret, Service, greet, listen, read_frame, write_frame};
use pandora_control::{Drain, NodeId, NodeOffer, Standing, Token};
use pandora_memory_node::{Config, Connector, Outcome, Server, Wait};

use crate::harness::*;

fn refusal(rig: &Sockets, connector: &Connector, change: impl FnOnce(&mut NodeOffer)) -> String {
    let mut offer = rig.offer();
    change(&mut offer);
    let mut port = dial(connector, offer, process(1));
    assert_eq!(rig.load(&mut port, 0), None);
    port.error(LINK).unwrap().to_string()
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    assert!(error.to_string().contains(words), "{}", error.to_string());
}

#[test]
fn a_link_needs_the_secret_and_the_token() {
    for transport in [Transport::Shm, Transport::Tcp] {
        let rig = Sockets::start_with(transport, |config| config.secret = Some(Secret::random()));
        for secret in [None, Some(Secret::random())] {
            assert_says(
                refusal(&rig, &Connector::new(secret, Default::default()), |_| {}),
                "secret",
            );
        }
        assert_says(refusal(&rig, &rig.connector, |offer| offer.token = Token(0)), "is gone");
        rig.link(process(1));
    }
}

#[test]
fn the_wrong_transport_is_named() {
    let rig = Sockets::start(Transport::Shm);
    let error = refusal(&rig, &rig.connector, |offer| offer.transport = Transport::Tcp);
    assert_says(error, "its transport is shm, not tcp");
    // A node on another host has no socket on this one.
    let error = refusal(&rig, &rig.connector, |offer| offer.address += "0");
    assert_says(error, "on another host");
}

#[test]
fn a_node_that_cannot_start_says_why() {
    let taken = listen("127.0.0.1:0", None).unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let config = |transport, bytes| Config::new(vec![address.clone()], transport, bytes);
    let fitting = config(Transport::Tcp, REGION_BYTES);
    let cases = [
        (config(Transport::Shm, 1 << 50), "lower --memory"),
        (config(Transport::Tcp, 1 << 50), "lower --memory"),
        (config(Transport::Shm, 4096), "too small"),
        (Config { listen: address.clone(), ..fitting.clone() }, "in use"),
        (Config { listen: "0.0.0.0:0".into(), ..fitting.clone() }, "needs a secret"),
        (Config { cluster: Vec::new(), ..fitting.clone() }, "--cluster"),
    ];
    for (config, words) in cases {
        assert_says(Server::start(config).err().unwrap(), words);
    }
    let unanswered = Server::start(fitting).unwrap();
    assert_says(unanswered.wait_joined(Duration::from_millis(10)).unwrap_err(), "has not joined");
}

#[test]
fn a_drained_server_stops_and_cuts_its_links() {
    let rig = Sockets::start(Transport::Shm);
    let mut port = rig.link(process(1));
    rig.server.drain();
    rig.await_report(|report| report.draining);
    let moved = Drain { left: 0, last: 0, is_stuck: false };
    rig.order(|orders| orders.standing = Standing::Draining(NodeId(1), moved));
    eventually("the node to hear it", || {
        rig.server.drain_wait().filter(|wait| *wait == Wait::Replicas(moved))
    });
    assert!(rig.server.outcome().is_none());
    rig.order(|orders| orders.standing = Standing::Removed);
    assert_eq!(eventually("the end", || rig.server.outcome()).unwrap(), Outcome::Drained);
    assert_eq!(rig.load(&mut port, 0), None);
}

#[test]
fn silent_peers_do_not_keep_others_out() {
    let rig = Sockets::start(Transport::Tcp);
    let silent = [(); 280].map(|()| TcpStream::connect(rig.server.address()).unwrap());
    rig.link(process(1));
    silent[0].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    (&silent[0]).read_to_end(&mut Vec::new()).expect("the node hangs up on the oldest");
}

/// Noise in place of the greeting, of the request, and of the verbs.
#[test]
fn fuzzed_handshakes_do_not_stop_the_node() {
    for transport in [Transport::Shm, Transport::Tcp] {
        let rig = Sockets::start(transport);
        let (mut bystander, token) = (rig.link(process(1)), rig.offer().token);
        for seed in 0..400 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut noise: Vec<u8> =
                (0..rng.usize(..40)).map(|_| rng.u8(..) >> rng.u8(..8)).collect();
            let mut stream = TcpStream::connect(rig.server.address()).unwrap();
            stream.set_nodelay(true).unwrap();
            if seed % 4 > 0 {
                greet(&mut stream, Service::MemoryNode, None).unwrap();
            }
            if seed % 4 == 2 {
                noise.splice(..0, (noise.len() as u32).to_le_bytes());
            } else if seed % 4 == 3 {
                let no_scratch_region = None::<()>;
                write_frame(
                    &mut stream,
                    &(CLUSTER, token, transport, process(2), no_scratch_region),
                )
                .unwrap();
                let reply: Result<(), String> = read_frame(&mut stream).unwrap();
                assert_eq!(reply.is_ok(), transport == Transport::Tcp, "{reply:?}");
            }
            // The node may hang up at any point, but must in the end.
            let _ = stream.write_all(&noise).and_then(|()| stream.shutdown(Shutdown::Write));
            stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            let end = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
            assert_ne!(end, Err(std::io::ErrorKind::WouldBlock), "seed {seed}");
        }
        assert!(rig.load(&mut bystander, 0).is_some());
        rig.link(process(3));
    }
}
