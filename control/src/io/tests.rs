use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use pandora_rdma::Bell;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::handshake::{Handshake, Side};
use super::*;
use crate::{Actor, ClusterId, Event, Message, Network, Time, View};

const PATIENCE: Duration = Duration::from_secs(30);

/// Sends its messages to an address, and reports every event. With no address, it echoes.
struct Probe {
    address: Option<String>,
    messages: Vec<Message>,
    events: Sender<Event>,
}

impl Actor for Probe {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        if let (Event::Message(peer, message), None) = (&event, &self.address) {
            net.send(*peer, message);
        }
        let _ = self.events.send(event);
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        if let (Some(address), false) = (&self.address, self.messages.is_empty()) {
            let peer = net.dial(address);
            self.messages.drain(..).for_each(|message| net.send(peer, &message));
        }
        Time::NEVER
    }
}

struct Running {
    events: Receiver<Event>,
    _runner: Runner,
}

impl Running {
    fn new(
        listener: Option<TcpListener>,
        secret: Option<&str>,
        address: Option<String>,
        messages: Vec<Message>,
    ) -> Running {
        let (sender, events) = channel();
        let probe = Probe { address, messages, events: sender };
        let bell = Bell::new().unwrap();
        let runner = Runner::spawn("probe", probe, listener, secret.map(Secret::new), bell);
        Running { events, _runner: runner.unwrap() }
    }

    fn next(&self) -> Result<Message, String> {
        match self.events.recv_timeout(PATIENCE).unwrap() {
            Event::Message(_, message) => Ok(message),
            Event::Closed(_, why) => Err(why),
        }
    }
}

fn listener() -> (TcpListener, String) {
    let listener = listen("127.0.0.1:0", None).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

fn echo(secret: Option<&str>) -> (Running, String) {
    let (listener, address) = listener();
    (Running::new(Some(listener), secret, None, Vec::new()), address)
}

fn ask(address: &str, secret: Option<&str>) -> Result<Message, String> {
    Running::new(None, secret, Some(address.into()), vec![Message::AskStatus]).next()
}

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn member(address: &str) -> TcpStream {
    let mut stream = connect(address);
    greet(&mut stream, Service::Monitor, None).unwrap();
    stream
}

fn assert_served(stream: &mut TcpStream) {
    write_frame(stream, &Message::AskStatus).unwrap();
    assert_eq!(read_frame::<Message>(stream).unwrap(), Message::AskStatus);
}

fn assert_hung_up(mut stream: TcpStream) {
    let end = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert!(matches!(end, Ok(_) | Err(io::ErrorKind::ConnectionReset)), "{end:?}");
}

#[test]
fn messages_of_any_size_arrive_in_order_and_then_the_end() {
    let (server, address) = echo(Some("s\n"));
    let messages = [0, 1 << 20, 1, 70_000].map(|size| Message::Refused("x".repeat(size))).to_vec();
    let by_name = address.replace("127.0.0.1", "localhost");
    let client = Running::new(None, Some("s"), Some(by_name), messages.clone());
    for message in messages {
        assert!(client.next() == Ok(message));
    }
    drop(server);
    assert!(client.next().is_err());
    assert!(ask(&address, None).unwrap_err().contains("refused"));
}

#[test]
fn a_mismatch_of_secrets_is_named_and_nothing_is_delivered() {
    for (ours, theirs, expected) in [
        (None, Some("a"), "this process has none"),
        (Some("a"), None, "the peer has none"),
        (Some("a"), Some("b"), "a different cluster secret"),
    ] {
        let (server, address) = echo(theirs);
        let why = ask(&address, ours).unwrap_err();
        assert!(why.contains(expected), "{why}");
        assert!(server.events.try_recv().is_err());
    }
}

#[test]
fn another_service_version_or_protocol_is_named() {
    let (listener, address) = listener();
    let server = thread::spawn(move || {
        assert!(admit(&mut listener.accept().unwrap().0, Service::MemoryNode, None).is_err());
        for greeting in [&b"PANDORA\0\x09\0"[..], b"SSH-2.0-OpenSSH\r\n"] {
            let mut stream = listener.accept().unwrap().0;
            stream.write_all(greeting).unwrap();
            assert_hung_up(stream);
        }
    });
    for expected in ["a memory node, not a monitor", "protocol version 9", "does not speak"] {
        let why = ask(&address, None).unwrap_err();
        assert!(why.contains(expected), "{why}");
    }
    server.join().unwrap();
}

#[test]
fn listening_needs_a_free_port_and_beyond_loopback_a_secret() {
    let (_held, address) = listener();
    assert!(listen(&address, None).unwrap_err().to_string().contains("the port is in use"));
    assert!(listen("0.0.0.0:0", None).unwrap_err().to_string().contains("needs a secret"));
}

#[test]
fn silent_strangers_are_dropped_and_keep_no_member_out() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let (_server, address) = echo(None);
    let mut strangers = Vec::from_iter((0..600).map(|_| connect(&address)));
    strangers.push(member(&address));
    let join = |_| {
        let mut stream = member(&address);
        assert_served(&mut stream);
        stream
    };
    let mut members = Vec::from_iter((0..1024).map(join));
    strangers.into_iter().for_each(assert_hung_up);
    members.iter_mut().for_each(assert_served);
}

#[test]
fn a_silent_server_is_given_up_on() {
    let (_listener, address) = listener();
    let mut stream = connect(&address);
    let blocking = thread::spawn(move || greet(&mut stream, Service::Monitor, None));
    assert!(ask(&address, None).unwrap_err().contains("no answer"));
    assert_eq!(blocking.join().unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
}

#[test]
fn a_peer_that_never_reads_or_announces_a_huge_frame_is_cut_off() {
    let (_server, address) = echo(None);
    let mut deaf = member(&address);
    let message = Message::Refused("x".repeat(10_000));
    assert!((0..10_000).any(|_| write_frame(&mut deaf, &message).is_err()));
    let mut boaster = member(&address);
    assert_served(&mut boaster);
    boaster.write_all(&u32::MAX.to_le_bytes()).unwrap();
    assert_hung_up(boaster);
    assert_served(&mut member(&address));
}

fn damage(rng: &mut fastrand::Rng, bytes: &mut [u8]) {
    bytes[rng.usize(..bytes.len())] ^= rng.u8(1..);
}

#[test]
fn a_handshake_with_any_byte_changed_does_not_succeed() {
    let mut rng = fastrand::Rng::with_seed(1);
    let secret = Secret::random();
    for round in 0..5_000 {
        let mut wires = [Vec::new(), Vec::new()];
        let mut sides = [Side::Dialler, Side::Acceptor].map(|side| {
            Handshake::new(side, Service::Monitor, Some(&secret), &mut wires[side as usize])
        });
        // Each side takes three steps. Rounds whose victim is the seventh go undamaged.
        let victim = round % 7;
        let outcome = [1, 0, 1, 0, 1, 0].into_iter().enumerate().try_for_each(|(step, side)| {
            let mut bytes = Vec::from_iter(wires[1 - side].drain(..sides[side].wants()));
            if step == victim {
                damage(&mut rng, &mut bytes);
            }
            sides[side].step(&bytes, &mut wires[side])
        });
        assert_eq!(outcome.is_ok(), victim == 6, "round {round}");
    }
}

#[test]
fn damaged_frames_neither_stop_a_server_nor_disturb_its_members() {
    let (_server, address) = echo(None);
    let mut rng = fastrand::Rng::with_seed(2);
    let mut bystander = member(&address);
    let mut whole = Vec::new();
    let view = Message::View(View::new(ClusterId(u64::MAX), 2).into(), Default::default());
    frame::encode(&view, usize::MAX, &mut whole).unwrap();
    for round in 0..50_000 {
        let mut bytes = whole.clone();
        (0..rng.usize(1..6)).for_each(|_| damage(&mut rng, &mut bytes));
        bytes.extend((0..rng.usize(..40)).map(|_| rng.u8(..)));
        let _ = frame::decode::<Message>(&bytes[frame::HEADER_BYTES..]);
        if round % 100 == 0 {
            let mut stream = if rng.bool() { member(&address) } else { connect(&address) };
            stream.write_all(&bytes).unwrap();
            assert_served(&mut bystander);
        }
    }
}
