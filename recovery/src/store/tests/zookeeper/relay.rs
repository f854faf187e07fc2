//! A way to one server that a test can spoil.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::hosts;

const PING_REPLY_BYTES: usize = 20;
/// The number of that request in ZooKeeper's protocol.
const EXISTS: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Clear,
    /// Closes the connection instead of passing on the next reply, and is then clear.
    LoseOneReply,
    /// Closes every connection that is used.
    Cut,
}

pub(super) struct Relay {
    pub(super) address: String,
    state: Arc<Mutex<State>>,
    /// All that has gone to the server.
    requests: Arc<Mutex<Vec<u8>>>,
}

impl Relay {
    pub(super) fn start() -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State::Clear));
        let shared = state.clone();
        let requests = Arc::<Mutex<Vec<u8>>>::default();
        let record = Arc::clone(&requests);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(hosts().split(',').next().unwrap()).unwrap();
                spawn_pump(&near, &far, Some(record.clone()), &shared);
                spawn_pump(&far, &near, None, &shared);
            }
        });
        Relay { address, state, requests }
    }

    /// Whether the server has been asked if the znode at `path` exists.
    pub(super) fn has_seen_exists(&self, path: &str) -> bool {
        let request = [&EXISTS.to_be_bytes(), &(path.len() as u32).to_be_bytes(), path.as_bytes()];
        let request = request.concat();
        self.requests.lock().windows(request.len()).any(|bytes| bytes == request)
    }

    pub(super) fn set(&self, state: State) {
        *self.state.lock() = state;
    }
}

fn spawn_pump(
    from: &TcpStream,
    to: &TcpStream,
    requests: Option<Arc<Mutex<Vec<u8>>>>,
    state: &Arc<Mutex<State>>,
) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    let state = state.clone();
    thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            requests.iter().for_each(|requests| requests.lock().extend(&buffer[..count]));
            let is_answer = requests.is_none() && count > PING_REPLY_BYTES;
            if !lets_through(&mut state.lock(), is_answer)
                || to.write_all(&buffer[..count]).is_err()
            {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

fn lets_through(state: &mut State, is_answer: bool) -> bool {
    if *state == State::LoseOneReply && is_answer {
        *state = State::Clear;
        return false;
    }
    *state != State::Cut
}
