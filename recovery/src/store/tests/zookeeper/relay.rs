//! A way to one server that a test can spoil.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::hosts;

const PING_REPLY_BYTES: usize = 20;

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
}

impl Relay {
    pub(super) fn start() -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State::Clear));
        let shared = state.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(hosts().split(',').next().unwrap()).unwrap();
                spawn_pump(&near, &far, false, &shared);
                spawn_pump(&far, &near, true, &shared);
            }
        });
        Relay { address, state }
    }

    pub(super) fn set(&self, state: State) {
        *self.state.lock() = state;
    }
}

fn spawn_pump(from: &TcpStream, to: &TcpStream, is_reply: bool, state: &Arc<Mutex<State>>) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    let state = state.clone();
    thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let is_answer = is_reply && count > PING_REPLY_BYTES;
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
