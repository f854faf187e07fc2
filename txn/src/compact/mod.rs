//! Moving records, chunks and tree nodes out of slabs, so that those can go to another size class.
//!
//! Every move is an ordinary transaction, which finds what it moves by its key. All else here only
//! finds candidates, and may be out of date. A root does not move, so a slab that has one stays.

mod background;
mod census;
mod contents;
mod evacuate;
mod mover;
mod pace;

use std::sync::Arc;

pub(crate) use background::compact_gently;
pub(crate) use census::Census;
pub(crate) use evacuate::evacuate;
use mover::Mover;

use crate::{Engine, Result};

/// The most slabs emptied in one go. That is more than any one transaction needs.
const MAX_SLABS: usize = 256;

/// How much has been moved.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moved {
    /// Records, or their chunks.
    pub records: u64,
    /// Tree nodes.
    pub nodes: u64,
}

/// For a commit that has found no room: empties the slabs whose objects fit in the others of their
/// class. Says whether fewer slabs are in use now.
pub(crate) async fn compact(engine: &Arc<Engine>) -> Result<bool> {
    let mut census = Census::take(engine).await?;
    // What moves to an empty slab gains nothing, but avoiding those costs a look at every slab.
    for is_frugal in [false, true] {
        let mut victims = census.dispensable(|_| true);
        victims.truncate(MAX_SLABS);
        let mut moved = Moved::default();
        let mut mover = Mover::new(engine, victims.iter().map(|slab| slab.id), &mut moved);
        mover.is_frugal = is_frugal;
        mover.empty(&victims).await?;
        if moved == Moved::default() {
            break;
        }
        let before = std::mem::replace(&mut census, Census::take(engine).await?);
        if census.slabs_in_use() < before.slabs_in_use() {
            return Ok(true);
        }
    }
    Ok(false)
}
