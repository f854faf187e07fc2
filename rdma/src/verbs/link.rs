//! The requester's end: turns queued verbs into chains of work requests.
//!
//! Batches are ordinary memory, so bytes pass through a small registered ring. A verb too long for
//! it goes in pieces, one work request each.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::handshake::{self, Answer, FRAME_BYTES, Grant, Window};
use super::memory::Memory;
use super::queue_pair::{QueuePair, Role};
use super::route::Route;
use super::{Options, sys};
use crate::{Link, LinkId, Op, Queue, Readiness, Span, Verb, WORD};

/// Twice what a 100 Gb/s link holds in 5 µs, yet 32 links pin only 4 MiB.
const RING_BYTES: usize = 128 << 10;
const PIECE_BYTES: usize = RING_BYTES / 4;
const LINE_BYTES: usize = 64;
/// A long chain asks for a completion this often, so that its first results need not wait for
/// its last, and room is freed while the rest is in flight.
const SIGNAL_EVERY: usize = 64;
/// A few round trips of a NIC, and less than an interrupt and a wake-up take.
const POLL_BEFORE_SLEEP: Duration = Duration::from_micros(10);

/// Opens a link over `stream`, whose other end was given to [`Region::grant`](super::Region::grant).
pub fn connect(options: &Options, mut stream: TcpStream) -> io::Result<Box<dyn Link>> {
    let route = Route::choose(options, Some(stream.local_addr()?.ip()))?;
    let ring = Ring { memory: Memory::new(&route.device, RING_BYTES, 0)?, head: 0, tail: 0 };
    let pair = QueuePair::new(route, Role::Requester)?;
    let Grant { endpoint, window } = ask(&mut stream, &pair)?;
    pair.connect(&endpoint)?;
    let mut link = VerbsLink {
        chain: Chain(Vec::with_capacity(pair.depth)),
        in_flight: VecDeque::with_capacity(pair.depth),
        pair,
        ring,
        window,
        stream,
        posted: 0,
        completed: 0,
        verb_progress: 0,
        is_full: false,
    };
    // Connecting sends no packet, so only a verb can show that the two addresses reach each other.
    link.probe().map_err(|error| match link.stream.peek(&mut [0]) {
        Ok(0) => withdrawn(),
        _ => link.pair.route.unreachable(&endpoint.address, &error),
    })?;
    Ok(Box::new(link))
}

fn ask(stream: &mut TcpStream, pair: &QueuePair) -> io::Result<Grant> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(handshake::TIMEOUT))?;
    stream.write_all(&handshake::encode(&pair.endpoint)?)?;
    let mut frame = [0; FRAME_BYTES];
    stream.read_exact(&mut frame).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => {
            io::Error::new(io::ErrorKind::TimedOut, "the memory node offers no queue pair")
        }
        _ => withdrawn(),
    })?;
    stream.set_nonblocking(true)?;
    handshake::decode::<Answer>(&frame)?
        .map_err(|reason| io::Error::other(format!("on the memory node, {reason}")))
}

fn withdrawn() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "the memory node withdrew the link")
}

/// Registered bytes, taken and given back in one order. Positions count every byte ever taken.
struct Ring {
    memory: Memory,
    head: u64,
    tail: u64,
}

impl Ring {
    /// The offset of `len` unbroken bytes, if there is room.
    #[inline]
    fn take(&mut self, len: usize) -> Option<usize> {
        let len = len.next_multiple_of(LINE_BYTES);
        let wraps = self.head as usize % RING_BYTES + len > RING_BYTES;
        let start = if wraps { self.head.next_multiple_of(RING_BYTES as u64) } else { self.head };
        let end = start + len as u64;
        (end - self.tail <= RING_BYTES as u64).then(|| {
            self.head = end;
            start as usize % RING_BYTES
        })
    }
}

/// Work requests that await the doorbell, each with its one buffer.
struct Chain(Vec<(sys::SendWr, sys::Sge)>);

// SAFETY: the pointers in a chain are set and used within one call.
unsafe impl Send for Chain {}

/// A work request in flight: all or part of a verb.
struct Piece {
    /// How many bytes come back.
    result_len: usize,
    /// Where in the ring they arrive.
    staged_at: usize,
    /// Where in the verb's span they belong.
    span_offset: usize,
    /// The ring's head after this piece took its share.
    ring_head: u64,
    ends_verb: bool,
}

struct VerbsLink {
    // Dropped first, so that the NIC is done with the ring before that goes.
    pair: QueuePair,
    ring: Ring,
    window: Window,
    /// Closing it tells the memory node to free its end.
    stream: TcpStream,
    chain: Chain,
    in_flight: VecDeque<Piece>,
    /// How many pieces have been made. A piece's id is this count with itself included.
    posted: u64,
    /// The id of the latest piece known to have completed, as have all before it.
    completed: u64,
    /// How many bytes of the oldest unsent verb are in pieces already.
    verb_progress: usize,
    /// Whether the last `send` left verbs behind for lack of room.
    is_full: bool,
}

impl VerbsLink {
    /// Reads the region's first word, and waits until that succeeds or the NIC gives up.
    fn probe(&mut self) -> io::Result<()> {
        let read = Verb { op: Op::Read, link: LinkId(0), offset: 0, span: Span::of(0..WORD) };
        self.stage(&read, &[0; WORD]);
        self.ring_doorbell()?;
        let deadline = Instant::now() + handshake::TIMEOUT;
        while let Some(readiness) = self.arm()? {
            let left = deadline.checked_duration_since(Instant::now());
            crate::wait(&[readiness], Some(left.ok_or(io::ErrorKind::TimedOut)?));
        }
        self.in_flight.clear();
        Ok(())
    }

    /// The NIC would refuse a verb outside the region only after running its earlier pieces, and
    /// would not mind a misaligned READ or WRITE at all.
    #[inline]
    fn check(&self, verb: &Verb, bytes: &[u8]) -> io::Result<()> {
        let len = verb.op.remote_len(bytes) as u64;
        let fits = verb.offset.checked_add(len).is_some_and(|end| end <= self.window.bytes);
        if fits && (verb.offset | len).is_multiple_of(WORD as u64) {
            return Ok(());
        }
        let message = format!(
            "{len} bytes at offset {} are misaligned or outside the region of {} bytes",
            verb.offset, self.window.bytes
        );
        Err(io::Error::new(io::ErrorKind::InvalidInput, message))
    }

    /// Adds the next piece of `verb` to the chain. Returns whether that was its last, or `None` if
    /// there is no room.
    #[inline]
    fn stage(&mut self, verb: &Verb, bytes: &[u8]) -> Option<bool> {
        if self.in_flight.len() == self.pair.depth {
            return None;
        }
        let (done, rkey) = (self.verb_progress, self.window.key);
        let remote_addr = self.window.address + verb.offset + done as u64;
        let rest = verb.op.remote_len(bytes) - done;
        let ends_verb = rest <= PIECE_BYTES;
        // Pieces part between lines, because the words of a line are read in order.
        let len = if ends_verb { rest } else { PIECE_BYTES - remote_addr as usize % LINE_BYTES };
        let is_inline = verb.op == Op::Write && len <= self.pair.inline_bytes;
        let staged_at = if is_inline { 0 } else { self.ring.take(len)? };

        self.posted += 1;
        let mut request = sys::SendWr { wr_id: self.posted, ..Default::default() };
        let mut buffer = sys::Sge {
            addr: self.ring.memory.address() + staged_at as u64,
            length: len as u32,
            lkey: self.ring.memory.local_key,
        };
        // To some NICs, a buffer of length 0 is one of 2 GiB.
        request.num_sge = (len > 0).into();
        request.wr.rdma = sys::Rdma { remote_addr, rkey };
        let (result_len, span_offset) = match verb.op {
            Op::Read => {
                request.opcode = sys::WR_RDMA_READ;
                (len, done)
            }
            Op::Write => {
                request.opcode = sys::WR_RDMA_WRITE;
                if is_inline {
                    request.send_flags = sys::SEND_INLINE;
                    buffer.addr = bytes[done..].as_ptr() as u64;
                } else {
                    self.ring.memory.write(staged_at, &bytes[done..done + len]);
                }
                (0, 0)
            }
            Op::Discard => {
                // The region is pinned, so its pages stay.
                request.opcode = sys::WR_RDMA_WRITE;
                self.ring.memory.zero(staged_at..staged_at + len);
                (0, 0)
            }
            Op::Cas => {
                // The NIC works on words in the host's byte order, so this compares and stores
                // exactly the bytes of the span, and the word found needs no conversion either.
                let word = |index: usize| u64::from_ne_bytes(bytes.as_chunks().0[index]);
                request.opcode = sys::WR_ATOMIC_CMP_AND_SWP;
                request.wr.atomic =
                    sys::Atomic { remote_addr, compare_add: word(0), swap: word(1), rkey };
                (WORD, 2 * WORD)
            }
        };
        if !ends_verb || (self.chain.0.len() + 1).is_multiple_of(SIGNAL_EVERY) {
            request.send_flags |= sys::SEND_SIGNALED;
        }
        self.chain.0.push((request, buffer));
        let ring_head = self.ring.head;
        self.in_flight.push_back(Piece {
            result_len,
            staged_at,
            span_offset,
            ring_head,
            ends_verb,
        });
        self.verb_progress = if ends_verb { 0 } else { done + len };
        Some(ends_verb)
    }

    /// Posts the chain. Its last request is always signalled, so every piece is accounted for.
    #[inline]
    fn ring_doorbell(&mut self) -> io::Result<()> {
        let Some((last, _)) = self.chain.0.last_mut() else { return Ok(()) };
        last.send_flags |= sys::SEND_SIGNALED;
        let mut first = std::ptr::null_mut();
        for (request, buffer) in self.chain.0.iter_mut().rev() {
            (request.next, request.sg_list) = (first, buffer);
            first = request;
        }
        // SAFETY: inline data lies in batches, which the port has not touched since `stage`. Other
        // buffers are in the ring, which outlives the pair and reuses no byte before its completion.
        let posted = unsafe { self.pair.post(first) };
        self.chain.0.clear();
        posted
    }

    /// Whether some piece has completed and is yet to be retired.
    #[inline]
    fn has_results(&self) -> bool {
        self.completed > self.posted - self.in_flight.len() as u64
    }

    #[inline]
    fn poll(&mut self) -> io::Result<()> {
        while self.completed < self.posted
            && let Some(id) = self.pair.poll()?
        {
            self.completed = id;
        }
        Ok(())
    }
}

impl Link for VerbsLink {
    fn sends_by_system_call(&self) -> bool {
        self.pair.route.device.is_emulated()
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.is_full = false;
        while !self.is_full
            && let Some((verb, bytes)) = queue.next_unsent()
        {
            self.check(&verb, bytes)?;
            match self.stage(&verb, bytes) {
                Some(true) => queue.mark_sent(),
                Some(false) => {}
                None => self.is_full = true,
            }
        }
        self.ring_doorbell()
    }

    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.poll()?;
        let refill = self.is_full && self.has_results();
        while self.has_results() {
            let piece = self.in_flight.pop_front().expect("a result has its piece");
            if piece.result_len > 0 {
                let result = &mut queue.front_bytes()[piece.span_offset..][..piece.result_len];
                self.ring.memory.read(piece.staged_at, result);
            }
            self.ring.tail = piece.ring_head;
            if piece.ends_verb {
                queue.retire();
            }
        }
        if refill { self.send(queue) } else { Ok(()) }
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        if self.in_flight.is_empty() {
            return Ok(None);
        }
        let began = Instant::now();
        while began.elapsed() < POLL_BEFORE_SLEEP {
            self.poll()?;
            if self.has_results() {
                return Ok(None);
            }
        }
        let readiness = self.pair.arm()?;
        self.poll()?;
        Ok((!self.has_results()).then_some(readiness))
    }
}
