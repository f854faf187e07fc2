//! One verb on its way, and the pieces in which it runs.

use std::ops::Range;

use fastrand::Rng;
use pandora_rdma::{Op, Verb, WORD};

const LINE: usize = 64;
/// A longer verb is torn into runs of lines, to keep the simulation fast.
const MAX_PIECES: usize = 16;

pub(super) struct Flight {
    pub(super) verb: Verb,
    bytes: Vec<u8>,
    /// What remains to be moved, once the verb has begun.
    pieces: Option<Vec<Range<usize>>>,
}

impl Flight {
    pub(super) fn new(verb: Verb, bytes: &[u8]) -> Flight {
        let bytes = match verb.op {
            Op::Discard => vec![0; verb.op.remote_len(bytes)],
            _ => bytes.to_vec(),
        };
        Flight { verb, bytes, pieces: None }
    }

    /// Puts the result, if the verb has one, in the bytes of its span.
    pub(super) fn deliver(&self, span: &mut [u8]) {
        if !self.verb.op.is_write() {
            span.copy_from_slice(&self.bytes);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.pieces.as_ref().is_some_and(Vec::is_empty)
    }

    fn pieces(&mut self) -> &mut Vec<Range<usize>> {
        let (len, skew) = (self.bytes.len(), self.verb.offset as usize % LINE);
        let size = LINE * (len / LINE / MAX_PIECES + 1);
        let piece = move |start: usize| start.saturating_sub(skew)..len.min(start + size - skew);
        self.pieces.get_or_insert_with(|| (0..skew + len).step_by(size).map(piece).collect())
    }

    /// Makes sure that part of a WRITE never lands.
    pub(super) fn lose_pieces(&mut self, rng: &mut Rng) {
        if self.verb.op.is_write() {
            self.pieces().retain(|_| rng.bool());
        }
    }

    /// Runs the rest of the verb, or with probability `tearing` a piece. Returns false if the verb is
    /// out of bounds or misaligned.
    pub(super) fn run(&mut self, memory: &mut [u8], rng: &mut Rng, tearing: f32) -> bool {
        let Verb { op, offset, .. } = self.verb;
        let len = if op == Op::Cas { WORD } else { self.bytes.len() };
        let remote = memory.get_mut(offset as usize..).and_then(|rest| rest.get_mut(..len));
        let Some(remote) = remote.filter(|_| (offset as usize | len).is_multiple_of(WORD)) else {
            return false;
        };

        let pieces = if op != Op::Cas && rng.f32() < tearing && !self.pieces().is_empty() {
            let pieces = self.pieces();
            let mut piece = pieces.swap_remove(rng.usize(..pieces.len()));
            if (2 * WORD..=LINE).contains(&piece.len()) && rng.f32() < tearing {
                // Even a line is not atomic. A READ takes its words in order; a WRITE need not.
                let cut = piece.start + WORD * rng.usize(1..piece.len() / WORD);
                let (front, back) = (piece.start..cut, cut..piece.end);
                let rest;
                (piece, rest) =
                    if op == Op::Read || rng.bool() { (front, back) } else { (back, front) };
                pieces.push(rest);
            }
            Vec::from([piece])
        } else {
            self.pieces.replace(Vec::new()).unwrap_or_else(|| std::iter::once(0..len).collect())
        };
        for piece in pieces {
            match op {
                Op::Read => self.bytes[piece.clone()].copy_from_slice(&remote[piece]),
                Op::Write | Op::Discard => {
                    remote[piece.clone()].copy_from_slice(&self.bytes[piece])
                }
                Op::Cas => {
                    self.bytes[2 * WORD..].copy_from_slice(remote);
                    if *remote == self.bytes[..WORD] {
                        remote.copy_from_slice(&self.bytes[WORD..2 * WORD]);
                    }
                }
            }
        }
        true
    }
}
