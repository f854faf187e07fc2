//! The one-sided interface, and its libibverbs back end. Internal to Pandora, with no stable API.
//!
//! A caller fills a [`Batch`] with verbs and posts it on a [`Port`], which has one [`Link`] to each
//! memory node. Every back end gives what a reliable-connected queue pair gives, and callers may
//! assume no more:
//!
//! - On one link, anything posted after a WRITE runs after it, and a READ posted after a CAS runs
//!   after it. Other pairs, and verbs on different links, are unordered until the first completes.
//! - The 64-byte lines of a READ or WRITE move in any order. Aligned words are never split, and a
//!   READ takes the words of one line in address order.
//! - A WRITE that is cut off may land in part. A verb that fails may have run.
//! - A CAS is atomic with a WRITE of the same word from another link. The specification does not
//!   promise that, and `pandora doctor` tests it.
//! - A DISCARD is a WRITE of zeros in all these respects.
//! - A link that has failed once fails for ever.

mod batch;
mod direct;
pub mod emulation;
mod export;
mod link;
mod poll;
mod port;
pub mod verbs;
mod wait;

pub use batch::{Batch, LinkId, LinkSet, MAX_DISCARD_BYTES, Op, Span, VERB_BYTES, Verb, WORD};
pub use direct::{Direct, Prefetcher, prefetch};
pub use export::{Caller, Export, ProcessId, Term, Transport};
pub use link::{Link, Queue};
pub use poll::Poller;
pub use port::Port;
pub use wait::{Bell, Readiness, wait};
