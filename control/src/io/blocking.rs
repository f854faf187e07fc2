//! Handshakes and small frames for a thread that can wait. No call reads past what it needs, and
//! each has one deadline, however slowly the bytes trickle.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handshake::{DEADLINE, Handshake, Side};
use super::{Secret, Service, frame, hung_up};
use crate::Time;

const MAX_FRAME_BYTES: usize = 16 << 10;

/// The handshake of the side that dialled.
pub fn greet(
    stream: &mut (impl Read + Write + AsFd),
    service: Service,
    secret: Option<&Secret>,
) -> io::Result<()> {
    shake(stream, Side::Dialler, service, secret)
}

/// The handshake of the side that accepted.
pub fn admit(
    stream: &mut (impl Read + Write + AsFd),
    service: Service,
    secret: Option<&Secret>,
) -> io::Result<()> {
    shake(stream, Side::Acceptor, service, secret)
}

/// Sends one small value.
pub fn write_frame(stream: &mut (impl Write + AsFd), value: &impl Serialize) -> io::Result<()> {
    let mut bytes = Vec::new();
    frame::encode(value, MAX_FRAME_BYTES, &mut bytes)?;
    write_all(stream, &bytes, Time::real() + DEADLINE)
}

/// Receives one small value.
pub fn read_frame<T: DeserializeOwned>(stream: &mut (impl Read + AsFd)) -> io::Result<T> {
    let deadline = Time::real() + DEADLINE;
    let mut header = [0; frame::HEADER_BYTES];
    read_exact(stream, &mut header, deadline)?;
    let mut body = vec![0; frame::body_bytes(header, MAX_FRAME_BYTES)?];
    read_exact(stream, &mut body, deadline)?;
    frame::decode(&body)
}

fn shake(
    stream: &mut (impl Read + Write + AsFd),
    side: Side,
    service: Service,
    secret: Option<&Secret>,
) -> io::Result<()> {
    let deadline = Time::real() + DEADLINE;
    let mut out = Vec::new();
    let mut handshake = Handshake::new(side, service, secret, &mut out);
    write_all(stream, &out, deadline)?;
    while handshake.wants() > 0 {
        let mut bytes = vec![0; handshake.wants()];
        read_exact(stream, &mut bytes, deadline)?;
        out.clear();
        let verdict = handshake.step(&bytes, &mut out);
        verdict.and(write_all(stream, &out, deadline))?;
    }
    Ok(())
}

fn read_exact(stream: &mut (impl Read + AsFd), bytes: &mut [u8], deadline: Time) -> io::Result<()> {
    transfer(stream, PollFlags::IN, bytes.len(), deadline, |s, done| s.read(&mut bytes[done..]))
}

fn write_all(stream: &mut (impl Write + AsFd), bytes: &[u8], deadline: Time) -> io::Result<()> {
    transfer(stream, PollFlags::OUT, bytes.len(), deadline, |s, done| s.write(&bytes[done..]))
}

/// Calls `step` whenever the stream is `ready`, until it has moved `length` bytes.
fn transfer<S: AsFd>(
    stream: &mut S,
    ready: PollFlags,
    length: usize,
    deadline: Time,
    mut step: impl FnMut(&mut S, usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < length {
        let left = Timespec::try_from(deadline - Time::real()).map_err(io::Error::other)?;
        let moved = match poll(&mut [PollFd::new(stream, ready)], Some(&left)) {
            Ok(0) => {
                let why = format!("the peer did not answer within {DEADLINE:?}");
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            }
            Ok(_) => step(stream, done),
            Err(errno) => Err(errno.into()),
        };
        match moved {
            Ok(0) => return Err(hung_up()),
            Ok(count) => done += count,
            Err(e) if matches!(e.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
