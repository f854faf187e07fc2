//! The caller's side.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pandora_rdma::{Link, Op, Queue, Readiness, Verb, WORD};

use super::buffer::{BUFFER_BYTES, Buffer};
use super::wire::{DONE, HEADER_BYTES, Header, Kind, OFFSET_LIMIT, PIECE_BYTES};

/// The headers of one READ must fit in the buffer together.
const MAX_VERB_BYTES: usize = BUFFER_BYTES / HEADER_BYTES * PIECE_BYTES;

struct TcpLink<S> {
    socket: Arc<S>,
    requests: Buffer,
    replies: Buffer,
    /// How much of the oldest unsent WRITE has gone into `requests`.
    written_bytes: usize,
    /// How much of the oldest READ in flight has arrived.
    read_bytes: usize,
    /// Whether verbs may be left over from a full socket, or from before the link was open.
    is_behind: bool,
}

/// Takes up the link that [`Region::grant`](super::Region::grant) gives to the other end of `stream`.
pub fn connect(stream: TcpStream) -> io::Result<Box<dyn Link>> {
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    Ok(Box::new(TcpLink::new(stream)))
}

/// The same for the link of a [`GuestLink`](super::GuestLink).
pub fn connect_unix(stream: UnixStream) -> io::Result<Box<dyn Link>> {
    stream.set_nonblocking(true)?;
    Ok(Box::new(TcpLink::new(stream)))
}

impl<S> TcpLink<S> {
    fn new(stream: S) -> TcpLink<S> {
        TcpLink {
            socket: Arc::new(stream),
            requests: Buffer::new(),
            replies: Buffer::new(),
            written_bytes: 0,
            read_bytes: 0,
            is_behind: true,
        }
    }

    /// Returns whether every unsent verb fitted.
    fn encode_all(&mut self, queue: &mut Queue<'_>) -> io::Result<bool> {
        while let Some((verb, bytes)) = queue.next_unsent() {
            let len = verb.op.remote_len(bytes);
            let aligned = (verb.offset as usize | len).is_multiple_of(WORD);
            let limit = OFFSET_LIMIT - MAX_VERB_BYTES as u64;
            if !aligned || verb.offset > limit || len > MAX_VERB_BYTES {
                return Err(invalid(&verb, bytes));
            }
            if self.encode(&verb, bytes).is_none() {
                return Ok(false);
            }
            queue.mark_sent();
        }
        Ok(true)
    }

    /// Returns `None` if the buffer filled first. No reply is due until a verb is wholly encoded,
    /// so replies can always be taken in, and the two ends never wait for each other.
    #[inline]
    fn encode(&mut self, verb: &Verb, bytes: &[u8]) -> Option<()> {
        match verb.op {
            Op::Read => {
                let pieces = bytes.len().div_ceil(PIECE_BYTES).max(1);
                let headers = self.requests.append(pieces * HEADER_BYTES)?.as_chunks_mut().0;
                for (index, header) in headers.iter_mut().enumerate() {
                    let at = index * PIECE_BYTES;
                    let (offset, len) =
                        (verb.offset + at as u64, PIECE_BYTES.min(bytes.len() - at));
                    *header = Header { kind: Kind::Read, offset, len }.encode();
                }
                Some(())
            }
            Op::Write => loop {
                let offset = verb.offset + self.written_bytes as u64;
                let rest = &bytes[self.written_bytes..];
                if rest.len() <= PIECE_BYTES {
                    self.push(Kind::Write, offset, rest)?;
                    self.written_bytes = 0;
                    return Some(());
                }
                self.push(Kind::WritePart, offset, &rest[..PIECE_BYTES])?;
                self.written_bytes += PIECE_BYTES;
            },
            Op::Cas => self.push(Kind::Cas, verb.offset, &bytes[..2 * WORD]),
            Op::Discard => self.push(Kind::Discard, verb.offset, bytes),
        }
    }

    #[inline]
    fn push(&mut self, kind: Kind, offset: u64, payload: &[u8]) -> Option<()> {
        let request = self.requests.append(HEADER_BYTES + payload.len())?;
        let (header, rest) = request.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&Header { kind, offset, len: payload.len() }.encode());
        rest.copy_from_slice(payload);
        Some(())
    }
}

impl<S: AsFd + Send + Sync + 'static> Link for TcpLink<S>
where
    for<'a> &'a S: Read + Write,
{
    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        loop {
            let finished = self.encode_all(queue)?;
            self.requests.flush(&*self.socket)?;
            self.is_behind = !self.requests.is_empty();
            if finished || self.is_behind {
                return Ok(());
            }
        }
    }

    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.replies.fill(&*self.socket)?;
        while let Some((&status, rest)) = self.replies.data().split_first() {
            let Some((verb, bytes)) = queue.oldest() else {
                let unsent = queue.next_unsent().map(|(verb, bytes)| invalid(&verb, bytes));
                return Err(unsent.unwrap_or_else(|| io::Error::other("it replied to no verb")));
            };
            if status != DONE {
                return Err(invalid(&verb, bytes));
            }
            let missing = match verb.op {
                Op::Read => &mut bytes[self.read_bytes..],
                Op::Write | Op::Discard => &mut [],
                Op::Cas => &mut bytes[2 * WORD..],
            };
            let len = missing.len().min(PIECE_BYTES);
            let Some(result) = rest.get(..len) else { break };
            missing[..len].copy_from_slice(result);
            self.replies.consume(1 + len);
            self.read_bytes += len;
            if len == missing.len() {
                self.read_bytes = 0;
                queue.retire();
            }
        }
        if self.is_behind { self.send(queue) } else { Ok(()) }
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        let writable = !self.requests.is_empty();
        Ok(Some(Readiness { fd: self.socket.clone(), writable }))
    }
}

#[cold]
fn invalid(verb: &Verb, bytes: &[u8]) -> io::Error {
    let len = verb.op.remote_len(bytes);
    let offset = verb.offset;
    let message = format!("{len} bytes at offset {offset} are not whole words of the region");
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
