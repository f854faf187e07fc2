//! Comparing and copying keys, without a call for the short ones that most tables have.

use std::cmp::Ordering;

/// Byte order.
#[inline]
pub(crate) fn compare(a: &[u8], b: &[u8]) -> Ordering {
    match head(a).cmp(&head(b)) {
        Ordering::Equal if a.len().min(b.len()) <= HEAD_BYTES => a.len().cmp(&b.len()),
        Ordering::Equal => a.cmp(b),
        order => order,
    }
}

/// How much of a key its head has.
pub(crate) const HEAD_BYTES: usize = 8;

/// The start of a key, padded with zeros. Keys whose heads differ are in the order of their heads. If
/// they are the same, a key that is all head is a prefix of the other.
#[inline(always)]
pub(crate) fn head(key: &[u8]) -> u64 {
    if let Some(word) = key.first_chunk() {
        return u64::from_be_bytes(*word);
    }
    match key.first_chunk().zip(key.last_chunk()) {
        Some((first, last)) => {
            let [first, last] = [first, last].map(|half| u64::from(u32::from_be_bytes(*half)));
            first << 32 | last << (8 * (HEAD_BYTES - key.len()))
        }
        None => key.iter().rev().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56),
    }
}

/// The head of the key that is the first `len` of `bytes`, with no branch on that length.
#[inline(always)]
pub(crate) fn head_within(bytes: &[u8], len: usize) -> u64 {
    const MASKS: [u64; HEAD_BYTES + 1] = {
        let mut masks = [u64::MAX; HEAD_BYTES + 1];
        let mut len = 0;
        while len < HEAD_BYTES {
            masks[len] = !(u64::MAX >> (8 * len));
            len += 1;
        }
        masks
    };
    match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word) & MASKS[len.min(HEAD_BYTES)],
        None => head(&bytes[..len]),
    }
}

#[inline(always)]
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        8..=16 => a.last_chunk::<8>() == b.last_chunk() && a.first_chunk::<8>() == b.first_chunk(),
        4..8 => a.last_chunk::<4>() == b.last_chunk() && a.first_chunk::<4>() == b.first_chunk(),
        _ => a == b,
    }
}

/// `copy_from_slice`, with no call for a few bytes.
#[inline(always)]
pub(crate) fn copy_short(to: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        let last = from.len() - N;
        to[..N].copy_from_slice(&from[..N]);
        to[last..last + N].copy_from_slice(&from[last..]);
    }
    assert_eq!(to.len(), from.len());
    match from.len() {
        8..=16 => copy_ends::<8>(to, from),
        4..8 => copy_ends::<4>(to, from),
        2..4 => copy_ends::<2>(to, from),
        _ => to.copy_from_slice(from),
    }
}

#[test]
fn keys_compare_as_their_bytes_do() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let len = rng.usize(..20);
        let mut key = || Vec::from_iter((0..len + rng.usize(..5) / 4).map(|_| rng.u8(..12) / 11));
        let a = key();
        let b = key();
        assert_eq!((compare(&a, &b), same(&a, &b)), (a.cmp(&b), a == b));
        let len = rng.usize(..=a.len());
        assert_eq!(head_within(&a, len), head(&a[..len]));
    }
}
