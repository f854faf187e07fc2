//! Verbs, and the batches that carry them and their bytes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Every offset and length is a multiple of this many bytes.
pub const WORD: usize = 8;

/// The most that one DISCARD verb covers, so that none keeps a memory node busy for long. It is the
/// size of a huge page.
pub const MAX_DISCARD_BYTES: usize = 2 << 20;

/// What a verb is counted to carry beside its span: on `tcp`, its header and its status.
pub const VERB_BYTES: usize = 9;

/// The place of a memory node among a port's links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId(pub u8);

impl LinkId {
    /// How many links a port can have.
    pub const COUNT: usize = 64;

    /// This id as an index.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A set of links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSet(u64);

impl LinkSet {
    /// Adds `link`.
    #[inline]
    pub fn insert(&mut self, link: LinkId) {
        self.0 |= 1 << link.0;
    }

    /// Takes `link` out.
    #[inline]
    pub fn remove(&mut self, link: LinkId) {
        self.0 &= !(1 << link.0);
    }

    /// Whether `link` is in the set.
    #[inline]
    pub fn contains(self, link: LinkId) -> bool {
        self.0 & (1 << link.0) != 0
    }

    /// Whether the set has no link.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many links the set has.
    #[inline]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The links that are not also in `other`.
    #[inline]
    pub fn without(self, other: LinkSet) -> LinkSet {
        LinkSet(self.0 & !other.0)
    }

    /// The links in ascending order.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = LinkId> + Clone + use<> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| LinkId(rest.trailing_zeros() as u8))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<LinkId> for LinkSet {
    fn from_iter<I: IntoIterator<Item = LinkId>>(links: I) -> LinkSet {
        let mut set = LinkSet::default();
        links.into_iter().for_each(|link| set.insert(link));
        set
    }
}

/// What a verb does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Copies remote bytes into the span.
    Read,
    /// Copies the span into remote memory.
    Write,
    /// Compares and swaps one word. The span is three little-endian words: the value expected,
    /// the value desired, and, on completion, the value found.
    Cas,
    /// Sets remote bytes to zero as a WRITE would, and lets the node give their pages back to its
    /// host. The span is one little-endian word: how many bytes.
    Discard,
}

impl Op {
    /// Whether the verb is ordered, and may be cut off, as a WRITE is.
    #[inline]
    pub fn is_write(self) -> bool {
        matches!(self, Op::Write | Op::Discard)
    }

    /// How many remote bytes a verb covers, given the bytes of its span.
    #[inline]
    pub fn remote_len(self, bytes: &[u8]) -> usize {
        match self {
            Op::Read | Op::Write => bytes.len(),
            Op::Cas => WORD,
            Op::Discard => u64::from_le_bytes(bytes.as_chunks().0[0]) as usize,
        }
    }
}

/// Some of a batch's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// Where the bytes begin.
    pub start: u32,
    /// How many there are.
    pub len: u32,
}

impl Span {
    /// The span of `range`, which lies within 4 GiB.
    #[inline]
    pub fn of(range: Range<usize>) -> Span {
        debug_assert!(u32::try_from(range.end).is_ok());
        Span { start: range.start as u32, len: (range.end - range.start) as u32 }
    }

    /// The span as indices.
    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }
}

/// One operation on one memory node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verb {
    /// What to do.
    pub op: Op,
    /// On which node.
    pub link: LinkId,
    /// Where in the node's region.
    pub offset: u64,
    /// The local bytes.
    pub span: Span,
}

/// Verbs that complete together, and their bytes. The port owns a batch while it is in flight, so
/// no cancellation can free memory that a verb still uses.
#[derive(Debug, Default)]
pub struct Batch {
    /// For the poster to know the batch by when it returns.
    pub tag: u32,
    pub(crate) verbs: Vec<Verb>,
    /// Only grows, so that reserving room for a READ need not clear it.
    pub(crate) bytes: Vec<u8>,
    used: usize,
    pub(crate) outstanding: u32,
    pub(crate) failed: LinkSet,
    pub(crate) spent: bool,
}

impl Batch {
    /// Forgets the verbs and their bytes.
    #[inline]
    pub fn clear(&mut self) {
        self.clear_verbs();
        self.used = 0;
    }

    /// Forgets the verbs, but keeps the bytes for further WRITEs.
    #[inline]
    pub fn clear_verbs(&mut self) {
        self.verbs.clear();
        self.failed = LinkSet::default();
        self.spent = false;
    }

    /// Whether the verbs have been posted.
    #[inline]
    pub fn is_spent(&self) -> bool {
        self.spent
    }

    /// Reserves `len` bytes, of unspecified content, after those reserved so far.
    #[inline]
    pub fn reserve(&mut self, len: usize) -> Span {
        let start = self.used;
        self.used += len;
        if self.used > self.bytes.len() {
            self.grow();
        }
        Span::of(start..self.used)
    }

    #[cold]
    fn grow(&mut self) {
        assert!(u32::try_from(self.used).is_ok(), "a batch holds less than 4 GiB");
        self.bytes.resize(self.used.next_multiple_of(256), 0);
    }

    /// Adds a READ, and returns where its result will be.
    #[inline]
    pub fn read(&mut self, link: LinkId, offset: u64, len: usize) -> Span {
        let span = self.reserve(len);
        self.verbs.push(Verb { op: Op::Read, link, offset, span });
        span
    }

    /// Adds a WRITE of `bytes`.
    #[inline]
    pub fn write(&mut self, link: LinkId, offset: u64, bytes: &[u8]) {
        let span = self.reserve(bytes.len());
        self.bytes_mut(span).copy_from_slice(bytes);
        self.write_span(link, offset, span);
    }

    /// Adds a WRITE of bytes that the batch already holds. Several WRITEs can share them.
    #[inline]
    pub fn write_span(&mut self, link: LinkId, offset: u64, span: Span) {
        self.verbs.push(Verb { op: Op::Write, link, offset, span });
    }

    /// Adds a DISCARD: a WRITE of `len` zeros, after which the whole pages among them take no memory
    /// on `shm` and `tcp` until they are touched again. A long one becomes several verbs.
    ///
    /// On `shm` the node does the work, and the thread that runs the verb waits for it.
    pub fn discard(&mut self, link: LinkId, mut offset: u64, mut len: usize) {
        loop {
            let room = MAX_DISCARD_BYTES - (offset % MAX_DISCARD_BYTES as u64) as usize;
            // A misaligned range must fail before any part of it has run.
            let is_aligned = (offset as usize | len).is_multiple_of(WORD);
            let piece = if is_aligned { len.min(room) } else { len };
            let span = self.reserve(WORD);
            self.bytes_mut(span).copy_from_slice(&(piece as u64).to_le_bytes());
            self.verbs.push(Verb { op: Op::Discard, link, offset, span });
            offset = offset.saturating_add(piece as u64);
            len -= piece;
            if len == 0 {
                return;
            }
        }
    }

    /// Adds a CAS, and returns the span to give to [`Batch::found`].
    #[inline]
    pub fn cas(&mut self, link: LinkId, offset: u64, expected: u64, desired: u64) -> Span {
        let span = self.reserve(3 * WORD);
        let words = self.bytes_mut(span);
        words[..WORD].copy_from_slice(&expected.to_le_bytes());
        words[WORD..2 * WORD].copy_from_slice(&desired.to_le_bytes());
        self.verbs.push(Verb { op: Op::Cas, link, offset, span });
        span
    }

    /// The word that a completed CAS found.
    #[inline]
    pub fn found(&self, cas: Span) -> u64 {
        u64::from_le_bytes(self.bytes(cas).as_chunks().0[2])
    }

    /// Whether a completed CAS found what it expected.
    #[inline]
    pub fn swapped(&self, cas: Span) -> bool {
        let words = self.bytes(cas).as_chunks::<WORD>().0;
        words[0] == words[2]
    }

    /// The bytes of `span`.
    #[inline]
    pub fn bytes(&self, span: Span) -> &[u8] {
        &self.bytes[span.range()]
    }

    /// The bytes of `span`, to fill.
    #[inline]
    pub fn bytes_mut(&mut self, span: Span) -> &mut [u8] {
        &mut self.bytes[span.range()]
    }

    /// All bytes reserved so far.
    #[inline]
    pub fn reserved(&self) -> Span {
        Span::of(0..self.used)
    }

    /// How much memory the batch keeps for reuse.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    /// The verbs, in the order of posting.
    #[inline]
    pub fn verbs(&self) -> &[Verb] {
        &self.verbs
    }

    /// What its verbs carry, there and back.
    #[inline]
    pub fn wire_bytes(&self) -> u64 {
        self.verbs.iter().map(|verb| u64::from(verb.span.len) + VERB_BYTES as u64).sum()
    }

    /// The links on which a verb failed. Results from them mean nothing.
    #[inline]
    pub fn failed(&self) -> LinkSet {
        self.failed
    }
}
