//! The hash behind the checksums of objects and log entries, and behind the caches: rapidhash, version 3.

use rapidhash::v3::{
    DEFAULT_RAPID_SECRETS, RapidSecrets, rapidhash_v3_inline, rapidhash_v3_micro_inline,
};

/// Up to here, the small form of the function gives the same as the large.
const SHORT_BYTES: usize = 80;

#[inline(always)]
pub(crate) fn hash(bytes: &[u8], seed: u64) -> u64 {
    match bytes.len() <= SHORT_BYTES {
        true => rapidhash_v3_micro_inline::<true, false>(bytes, &secrets(seed)),
        false => hash_long(bytes, seed),
    }
}

#[inline(never)]
fn hash_long(bytes: &[u8], seed: u64) -> u64 {
    rapidhash_v3_inline::<true, true, false>(bytes, &secrets(seed))
}

/// A word of the input that equals its secret blots out others. All secrets depend on the seed, so that no
/// stored value does that for long.
#[inline(always)]
fn secrets(seed: u64) -> RapidSecrets {
    // The seed meets the input in an XOR, where a small one could cancel a small change.
    let seed = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let RapidSecrets { seed: usual, secrets } = DEFAULT_RAPID_SECRETS;
    RapidSecrets { seed: usual.wrapping_sub(seed), secrets: secrets.map(|secret| secret ^ seed) }
}

#[test]
fn no_two_versions_or_sparse_payloads_share_a_checksum() {
    let mut seen = std::collections::HashSet::new();
    for len in [24, 40, 81, 240] {
        for seed in 0..64 {
            for bit in 0..8 * len {
                let mut bytes = vec![0; len];
                bytes[bit / 8] = 1 << (bit % 8);
                assert!(seen.insert(hash(&bytes, seed)), "{len} bytes, seed {seed}, bit {bit}");
            }
        }
    }
}
