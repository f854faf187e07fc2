//! Moving records, chunks and tree nodes out of slabs, so that those can go to another size class.
//!
//! Every move is an ordinary transaction, which finds what it moves by its key. All else here only
//! finds candidates, and may be out of date. A root does not move, so a slab that has one stays.

mod census;
mod contents;
mod mover;

use std::sync::Arc;

use census::Census;
use mover::Mover;

use crate::{Engine, Result};

/// The most slabs emptied in one go. That is more than any one transaction needs.
const MAX_SLABS: usize = 256;

/// Empties the slabs whose objects fit in the others of their class. Says whether anything moved.
pub(crate) async fn compact(engine: &Arc<Engine>) -> Result<bool> {
    let mut victims = Census::take(engine).await?.dispensable(|_| true);
    victims.truncate(MAX_SLABS);
    let mut mover = Mover::new(engine, victims.iter().map(|slab| slab.id));
    mover.empty(&victims).await?;
    Ok(mover.has_moved())
}
