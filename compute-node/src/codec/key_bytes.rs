//! An encoded key. Most need no allocation, and one of fixed size compiles to a few stores.

use std::ops::Deref;

const INLINE_BYTES: usize = 48;

pub struct KeyBytes {
    len: usize,
    inline: [u8; INLINE_BYTES],
    /// Has all the bytes, once they are too many for `inline`.
    #[expect(clippy::box_collection, reason = "it keeps the usual key small")]
    spilled: Option<Box<Vec<u8>>>,
}

impl KeyBytes {
    #[inline]
    pub(crate) fn new() -> KeyBytes {
        KeyBytes { len: 0, inline: [0; INLINE_BYTES], spilled: None }
    }

    #[inline]
    pub(crate) fn push(&mut self, byte: u8) {
        self.extend_from_slice(&[byte]);
    }

    #[inline(always)]
    pub(crate) fn extend_from_slice(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        match self.inline.get_mut(self.len..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.spill(bytes),
        }
        self.len = end;
    }

    #[cold]
    fn spill(&mut self, bytes: &[u8]) {
        let so_far = || Box::new(self.inline[..self.len].to_vec());
        self.spilled.get_or_insert_with(so_far).extend_from_slice(bytes);
    }
}

impl Deref for KeyBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.inline
            .get(..self.len)
            .unwrap_or_else(|| self.spilled.as_ref().expect("it has spilled"))
    }
}

#[test]
fn it_has_all_that_was_added_however_that_is_cut() {
    let bytes = Vec::from_iter(0..200);
    for piece in 1..70 {
        let mut key = KeyBytes::new();
        for (count, part) in (1..).zip(bytes.chunks(piece)) {
            key.extend_from_slice(part);
            key.extend_from_slice(&[]);
            assert_eq!(*key, bytes[..bytes.len().min(count * piece)]);
        }
    }
}
