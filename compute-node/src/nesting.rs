//! Noticing a `transact` whose body runs another that defeats it.
//!
//! The inner one is a transaction of its own, and commits at once. If it changes what the outer one
//! has read, the outer one runs again. That is fine if the body then does otherwise, as when it fills
//! in a missing row. If it does the same each time, it would commit again and again and never end.

use std::cell::{Cell, RefCell};
use std::ptr;

use pandora_txn::{Engine, Owner, Written};

use crate::Error;

/// How often a transaction may be defeated by its own body.
pub(crate) const MAX_DEFEATS: u32 = 3;

thread_local! {
    /// The innermost body that this thread is running, until a transaction begins within it.
    static UNLISTED: Cell<Option<(*const Engine, Owner)>> = const { Cell::new(None) };
    /// The others, the innermost last.
    static BODIES: RefCell<Vec<Body>> = const { RefCell::new(Vec::new()) };
    /// How many bodies there are in all.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

struct Body {
    /// Only compared.
    engine: *const Engine,
    owner: Owner,
    /// What transactions nested in it have committed.
    written: Vec<Written>,
}

/// `None` while the thread is being torn down.
#[cold]
fn with_bodies<T>(work: impl FnOnce(&mut Vec<Body>) -> T) -> Option<T> {
    BODIES.try_with(|bodies| work(&mut bodies.borrow_mut())).ok()
}

#[cold]
fn list_innermost() {
    let body = |(engine, owner)| Body { engine, owner, written: Vec::new() };
    with_bodies(|bodies| bodies.extend(UNLISTED.take().map(body)));
}

/// The transactions of `engine` whose bodies this thread is running.
#[inline]
pub(crate) fn enclosing(engine: &Engine) -> Vec<Owner> {
    if DEPTH.get() == 0 {
        return Vec::new();
    }
    list_innermost();
    let owners = |bodies: &mut Vec<Body>| {
        bodies.iter().filter(|body| ptr::eq(body.engine, engine)).map(|body| body.owner).collect()
    };
    with_bodies(owners).unwrap_or_default()
}

/// Runs the body of `owner`, which must not unwind. If transactions began within it, also returns what they
/// committed.
#[inline]
pub(crate) fn enclose<T>(
    engine: &Engine,
    owner: Owner,
    body: impl FnOnce() -> T,
) -> (T, Option<Vec<Written>>) {
    // A future can be polled within another's body without having begun there.
    if DEPTH.get() > 0 {
        list_innermost();
    }
    UNLISTED.set(Some((engine, owner)));
    DEPTH.set(DEPTH.get() + 1);
    let outcome = body();
    DEPTH.set(DEPTH.get() - 1);
    if UNLISTED.take().is_some() {
        return (outcome, None);
    }
    let ended = with_bodies(Vec::pop).flatten();
    (outcome, ended.map(|body| body.written))
}

/// Tells the enclosing transactions what a nested one has committed.
pub(crate) fn report(engine: &Engine, written: &[Written]) {
    with_bodies(|bodies| {
        let ours = bodies.iter_mut().filter(|body| ptr::eq(body.engine, engine));
        ours.for_each(|body| body.written.extend_from_slice(written));
    });
}

pub(crate) fn defeated() -> Error {
    Error::Usage(format!(
        "a `transact` nested in this one changed a key that this one had read, in each of \
         {MAX_DEFEATS} runs, so this one can never commit. The nested ones have committed, and this \
         one has not; write through the outer transaction's `tx` instead"
    ))
}
