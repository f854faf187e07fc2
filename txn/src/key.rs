//! Comparing keys, without a call for the short ones that most tables have.

use std::cmp::Ordering;

/// Byte order.
#[inline]
pub(crate) fn compare(a: &[u8], b: &[u8]) -> Ordering {
    if let (Some(x), Some(y)) = (a.first_chunk(), b.first_chunk())
        && x != y
    {
        return u64::from_be_bytes(*x).cmp(&u64::from_be_bytes(*y));
    }
    a.cmp(b)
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

#[test]
fn keys_compare_as_their_bytes_do() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let len = rng.usize(..20);
        let mut key = || Vec::from_iter((0..len + rng.usize(..5) / 4).map(|_| rng.u8(..12) / 11));
        let a = key();
        let b = key();
        assert_eq!((compare(&a, &b), same(&a, &b)), (a.cmp(&b), a == b));
    }
}
