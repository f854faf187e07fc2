//! Reading a value that is one MessagePack integer, at a fraction of what `serde` takes for it.

/// The integer that is all of `bytes`, if there is one.
#[inline(always)]
pub(super) fn read(bytes: &[u8]) -> Option<i128> {
    Some(match *bytes {
        [small @ (0x00..=0x7f | 0xe0..=0xff)] => small.cast_signed().into(),
        [0xcc, byte] => byte.into(),
        [0xd0, byte] => byte.cast_signed().into(),
        [0xcd, a, b] => u16::from_be_bytes([a, b]).into(),
        [0xd1, a, b] => i16::from_be_bytes([a, b]).into(),
        [0xce, a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
        [0xd2, a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
        [0xcf, ref rest @ ..] => u64::from_be_bytes(rest.try_into().ok()?).into(),
        [0xd3, ref rest @ ..] => i64::from_be_bytes(rest.try_into().ok()?).into(),
        _ => return None,
    })
}

#[test]
fn it_reads_what_serde_writes() {
    let edges = (0..64).flat_map(|shift| [-1, 0, 1].map(|step| (1i128 << shift) + step));
    for number in edges.flat_map(|edge| [edge, -edge]) {
        if let Ok(signed) = i64::try_from(number) {
            assert_eq!(read(&rmp_serde::to_vec(&signed).unwrap()), Some(number));
        }
        if let Ok(unsigned) = u64::try_from(number) {
            assert_eq!(read(&rmp_serde::to_vec(&unsigned).unwrap()), Some(number));
        }
    }
    assert_eq!([&[][..], &[0xc0], &[0xcd, 1], &[1, 1]].map(read), [None; 4]);
}
