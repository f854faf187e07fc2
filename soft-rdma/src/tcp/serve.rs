//! Running a burst of requests: all that the memory node's processor does for a verb.

use pandora_rdma::Op;

use super::buffer::Buffer;
use super::wire::{DONE, Header, Kind, REJECTED, Requests};
use crate::memory::Memory;

/// How many requests ahead to prefetch: about as many cache misses as a core can overlap.
const LOOKAHEAD: usize = 16;

/// Why a burst ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    /// No whole request is left.
    Starved,
    /// The next reply has no room, or the burst has had its share of time.
    Full,
    /// A request was rejected, and nothing after it may run.
    Rejected,
}

pub(super) fn run_burst(memory: &Memory, requests: &mut Buffer, replies: &mut Buffer) -> Stop {
    let prefetch =
        |(header, _): (Header, _)| memory.prefetch(header.op(), header.offset, header.len);
    let mut rest = Requests(requests.data());
    let mut ahead = rest.clone();
    ahead.by_ref().take(LOOKAHEAD).for_each(prefetch);
    let (stop, left_bytes) = loop {
        let left_bytes = rest.0.len();
        let Some((header, payload)) = rest.next() else { break (Stop::Starved, left_bytes) };
        ahead.next().into_iter().for_each(prefetch);
        if let Err(stop) = run(memory, header, payload, replies) {
            break (stop, left_bytes);
        }
        // A buffer full of these would keep the other links, and a revocation, waiting.
        if header.kind == Kind::Discard {
            break (Stop::Full, rest.0.len());
        }
    };
    requests.consume(requests.data().len() - left_bytes);
    if stop == Stop::Rejected {
        // With no room to say why, closing the link says enough.
        replies.append(1).unwrap_or_default().fill(REJECTED);
    }
    stop
}

#[inline]
fn run(memory: &Memory, header: Header, payload: &[u8], replies: &mut Buffer) -> Result<(), Stop> {
    if !header.is_valid() {
        return Err(Stop::Rejected);
    }
    let reply = replies.append(header.reply_bytes()).ok_or(Stop::Full)?;
    if let Some(status) = reply.first_mut() {
        *status = DONE;
    }
    let result = match header.kind {
        Kind::Read => memory.read(header.offset, &mut reply[1..]),
        Kind::Write | Kind::WritePart => memory.write(header.offset, payload),
        Kind::Cas => {
            let words = payload.as_chunks().0;
            let found = memory.cas(header.offset, words[0], words[1]);
            found.map(|found| reply[1..].copy_from_slice(&found))
        }
        Kind::Discard => memory
            .discardable(header.offset, Op::Discard.remote_len(payload))
            .map(|range| memory.release(range)),
    };
    result.map_err(|_| {
        replies.retract(header.reply_bytes());
        Stop::Rejected
    })
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const REGION_BYTES: usize = 64 << 10;

    /// Mostly plausible requests, so that runs get far, with a few bytes then spoiled.
    fn noisy_requests(rng: &mut Rng) -> Vec<u8> {
        let mut bytes = Vec::new();
        for _ in 0..rng.usize(1..60) {
            let kinds = [Kind::Read, Kind::Write, Kind::WritePart, Kind::Cas, Kind::Discard];
            let kind = rng.choice(kinds).unwrap();
            let most_words = if rng.u8(..4) == 0 { 4096 } else { 8 };
            let len = if kind == Kind::Cas { 16 } else { 8 * rng.usize(..=most_words) };
            let offset = 8 * rng.u64(..(REGION_BYTES - len) as u64 / 8 + 20);
            if kind == Kind::Discard {
                bytes.extend(Header { kind, offset, len: 8 }.encode());
                bytes.extend((len as u64).to_le_bytes());
                continue;
            }
            bytes.extend(Header { kind, offset, len }.encode());
            bytes.extend((0..if kind == Kind::Read { 0 } else { len }).map(|_| rng.u8(..8) / 7));
        }
        for _ in 0..rng.usize(..3) {
            let reach = bytes.len().min(1 << rng.u8(3..20));
            bytes[rng.usize(..reach)] = rng.u8(..);
        }
        bytes
    }

    /// The format as the documentation gives it, on plain bytes. Returns the replies.
    fn model(region: &mut [u8], mut input: &[u8]) -> Vec<u8> {
        let mut replies = Vec::new();
        while let Some((header, rest)) = input.split_first_chunk() {
            let word = u64::from_le_bytes(*header) as usize;
            let (kind, len, offset) = (word & 3, (word >> 2 & 0x3fff) * 8, (word >> 16) * 8);
            if len > 32768 || (kind == 3 && len != 8 && len != 16) {
                return [replies, vec![1]].concat();
            }
            let Some((payload, rest)) = rest.split_at_checked(len * kind.min(1)) else { break };
            input = rest;
            if kind == 3 && len == 8 {
                let len = usize::from_le_bytes(payload.try_into().unwrap());
                match region.get_mut(offset..offset.saturating_add(len)) {
                    Some(target) if len % 8 == 0 => target.fill(0),
                    _ => return [replies, vec![1]].concat(),
                }
                replies.push(0);
                continue;
            }
            let Some(target) = region.get_mut(offset..offset + if kind == 3 { 8 } else { len })
            else {
                return [replies, vec![1]].concat();
            };
            replies.extend((kind != 2).then_some(0));
            match kind {
                1 | 2 => target.copy_from_slice(payload),
                _ => replies.extend(&*target),
            }
            if kind == 3 && *target == payload[..8] {
                target.copy_from_slice(&payload[8..]);
            }
        }
        replies
    }

    #[test]
    fn fuzzed_requests_in_any_fragments_match_a_model() {
        let mut rejections = 0;
        for seed in 0..1000 {
            let mut rng = Rng::with_seed(seed);
            let input = noisy_requests(&mut rng);
            let memory = Memory::private(REGION_BYTES as u64).unwrap();
            let (mut requests, mut replies) = (Buffer::new(), Buffer::new());
            let (mut unread, mut output, mut stop) = (&input[..], Vec::new(), Stop::Starved);
            while stop == Stop::Full || (stop == Stop::Starved && !unread.is_empty()) {
                if stop == Stop::Starved {
                    let fragment_bytes = 1 << rng.u8(..18);
                    requests.fill(std::io::Read::take(&mut unread, fragment_bytes)).unwrap();
                }
                stop = run_burst(&memory, &mut requests, &mut replies);
                replies.flush(&mut output).unwrap();
            }
            rejections += u32::from(stop == Stop::Rejected);

            let (mut expected, mut region) = (vec![0; REGION_BYTES], vec![0; REGION_BYTES]);
            assert!(output == model(&mut expected, &input), "seed {seed}: the replies differ");
            memory.read(0, &mut region).unwrap();
            assert!(region == expected, "seed {seed}: the region differs");
        }
        assert!((100..900).contains(&rejections), "{rejections} of the runs were rejected");
    }
}
