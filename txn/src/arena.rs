//! Bytes that are added to, and referred to by position.

use std::ops::Index;

use pandora_rdma::Span;

#[derive(Default)]
pub(crate) struct Arena(Vec<u8>);

impl Arena {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Span {
        let start = self.0.len();
        self.0.extend_from_slice(bytes);
        self.since(start)
    }

    /// Adds the key that comes right after the one at `key`.
    pub(crate) fn push_successor(&mut self, key: Span) -> Span {
        let start = self.0.len();
        self.0.extend_from_within(key.range());
        self.0.push(0);
        self.since(start)
    }

    /// Adds a copy of `bytes`, padded with zeros to `len`.
    pub(crate) fn push_copy(&mut self, bytes: Span, len: usize) -> Span {
        let start = self.0.len();
        self.0.extend_from_within(bytes.range());
        self.0.resize(start + len, 0);
        self.since(start)
    }

    /// For an encoder, which must only append.
    #[inline]
    pub(crate) fn as_vec(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    /// All that was added since the length was `start`.
    #[inline]
    pub(crate) fn since(&self, start: usize) -> Span {
        Span::of(start..self.0.len())
    }

    /// Where `part`, which was borrowed from this arena, lies in it.
    #[inline]
    pub(crate) fn span_of(&self, part: &[u8]) -> Span {
        let start = part.as_ptr().addr() - self.0.as_ptr().addr();
        Span::of(start..start + part.len())
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

impl Index<Span> for Arena {
    type Output = [u8];

    #[inline]
    fn index(&self, span: Span) -> &[u8] {
        &self.0[span.range()]
    }
}
