//! Reading objects as they were, by following the chains of their saved images.

use pandora_marks::mark;
use pandora_rdma::Span;

use super::Snapshot;
use crate::arena::Arena;
use crate::coordinator::{Backoff, Coordinator, SystemTx};
use crate::object::{Earlier, Lineage, Saved, Version};
use crate::{Address, Error, Result, Stats};

/// The most that one round reads. It bounds what a writer's verbs wait behind.
const ROUND_BYTES: usize = 1 << 20;

const LOST: &str = "a writer had no room to save an old value that it needs";
const CLOSED: &str = "a writer needed the memory that it kept";
const EVICTED: &str = "this process was evicted, and the cluster closed it";

/// Reads one snapshot. It holds nothing between calls, so barriers and fail-overs pass it by.
pub(crate) struct Reader {
    snapshot: Snapshot,
    /// Set if a transaction counts its round trips and verbs. Otherwise the lane does.
    pub(crate) cost: Option<Stats>,
}

/// The payloads of some objects, in the order in which they were asked for.
#[derive(Default)]
pub(crate) struct Payloads {
    bytes: Arena,
    /// `None` for an image that was lost.
    spans: Vec<Option<Span>>,
}

impl Payloads {
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub(crate) fn get(&self, at: usize) -> Option<&[u8]> {
        self.spans[at].map(|span| &self.bytes[span])
    }
}

impl std::ops::Index<usize> for Payloads {
    type Output = [u8];

    #[inline]
    fn index(&self, at: usize) -> &[u8] {
        self.get(at).expect("a snapshot that needs a lost image has expired")
    }
}

/// One object on its way to being read.
#[derive(Clone, Copy)]
struct Chase {
    /// Its place among the payloads.
    at: usize,
    object: Address,
    /// The object itself, or one of its saved images.
    next: Address,
    read: Span,
    /// The object's version when it was last read.
    version: Version,
    missing: Option<Missing>,
}

/// A saved image that a chain has led to, and that was not there.
#[derive(Clone, Copy)]
struct Missing {
    address: Address,
    /// Whether the commit that saved it has since been seen to be over.
    is_overdue: bool,
}

impl Chase {
    /// Takes note of the object's header, if that is what has been read.
    fn note_header(&mut self, coordinator: &Coordinator) {
        if self.next == self.object {
            let (latch, version) = coordinator.preamble(self.read);
            self.version = version;
            // A later version shows nothing, since the latch may have passed.
            if let Some(missing) = &mut self.missing {
                missing.is_overdue |= !coordinator.blocks(latch);
            }
        }
    }

    /// Begins again after a READ that was of no use. Fails if no commit can explain that.
    fn start_again(&mut self, coordinator: &mut Coordinator, backoff: &Backoff) -> Result<()> {
        let address = std::mem::replace(&mut self.next, self.object);
        if address == self.object {
            return coordinator.note_torn(address, self.read);
        }
        mark!("reader-ahead-of-saved-image");
        // A commit that ends without a removed node saves no image there, and this process may have yet to
        // hear of the removal.
        let would_have_heard = backoff.waited() >= coordinator.timeout() / 2;
        if would_have_heard && self.missing.is_some_and(|it| it.address == address && it.is_overdue)
        {
            let object = self.object;
            return Err(Error::Corrupt(format!("{address:?} is not a saved image of {object:?}")));
        }
        self.missing = Some(Missing { address, is_overdue: false });
        Ok(())
    }
}

/// What one READ has shown.
enum Step<'a> {
    Found(Option<&'a [u8]>),
    Follow(Address),
    /// A commit is being applied.
    Again,
}

/// What to do about an object that is damaged, or whose image is lost.
#[derive(Clone, Copy, PartialEq)]
enum Strictness {
    Fail,
    /// Take a damaged one for free.
    Tolerate,
}

impl Reader {
    pub(crate) fn new(snapshot: &Snapshot) -> Reader {
        Reader { snapshot: snapshot.clone(), cost: None }
    }

    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The payloads that objects had. Each must have been reached from a root, within the snapshot.
    pub(super) async fn objects(&mut self, addresses: &[Address]) -> Result<Payloads> {
        let payloads = self.read(addresses, Strictness::Fail).await?;
        if payloads.spans.contains(&None) {
            return Err(self.snapshot.expire(LOST));
        }
        Ok(payloads)
    }

    /// The same for a check. A damaged object seems free, and a lost image does not end the snapshot.
    pub(crate) async fn inspect(&mut self, addresses: &[Address]) -> Result<Payloads> {
        self.read(addresses, Strictness::Tolerate).await
    }

    /// The error for a lost image that [`Reader::inspect`] has met, and that cannot be done without.
    pub(crate) fn give_up(&self) -> Error {
        self.snapshot.expire(LOST)
    }

    async fn read(&mut self, addresses: &[Address], strictness: Strictness) -> Result<Payloads> {
        let chase = |(at, &object)| Chase {
            at,
            object,
            next: object,
            read: Span::default(),
            version: Version(0),
            missing: None,
        };
        let mut chases: Vec<Chase> = addresses.iter().enumerate().map(chase).collect();
        let mut payloads = Payloads { bytes: Arena::default(), spans: vec![None; addresses.len()] };
        payloads.bytes.as_vec().reserve(addresses.iter().map(|it| it.class().room()).sum());
        let mut backoff = Backoff::default();
        let engine = self.snapshot.engine().clone();
        while !chases.is_empty() {
            self.snapshot.check_expiry()?;
            engine.lane()?.yield_if_due().await;
            let mut tx = SystemTx::begin_nested(&engine).await?;
            let result = self.chase(&mut tx, &mut chases, &mut payloads, strictness).await;
            if let Some(cost) = &mut self.cost {
                *cost += std::mem::take(&mut tx.stats);
            }
            match result {
                // What has been found stays true in the next epoch.
                Err(Error::Conflict(_)) if backoff.waited() < tx.timeout() => {
                    tx.abort();
                    tx.pause(&mut backoff).await?;
                }
                Err(Error::Conflict(conflict)) => {
                    return Err(Error::Unavailable(
                        engine.shared.explain(None, &conflict.to_string()),
                    ));
                }
                result => result?,
            }
        }
        self.snapshot.check_expiry()?;
        Ok(payloads)
    }

    /// Runs rounds until no chase is left, or the epoch ends.
    async fn chase(
        &self,
        coordinator: &mut Coordinator,
        chases: &mut Vec<Chase>,
        payloads: &mut Payloads,
        strictness: Strictness,
    ) -> Result<()> {
        self.check_open(coordinator)?;
        let mut backoff = Backoff::default();
        while !chases.is_empty() {
            let count = post(coordinator, chases)?;
            coordinator.round().await?;
            self.snapshot.check_expiry()?;
            let mut unfinished = Vec::new();
            let mut stuck_at = None;
            let mut newest = Version(0);
            for chase in &mut chases[..count] {
                chase.note_header(coordinator);
                match self.step(coordinator, chase) {
                    Step::Found(payload) => {
                        newest = newest.max(chase.version);
                        payloads.spans[chase.at] = payload.map(|it| payloads.bytes.push(it));
                    }
                    Step::Follow(next) => unfinished.push(Chase { next, ..*chase }),
                    Step::Again => match chase.start_again(coordinator, &backoff) {
                        Ok(()) => {
                            stuck_at = Some(*chase);
                            unfinished.push(*chase);
                        }
                        Err(_) if strictness == Strictness::Tolerate => {
                            payloads.spans[chase.at] = Some(Span::default());
                        }
                        Err(error) => return Err(error),
                    },
                }
            }
            chases.splice(..count, unfinished);
            if coordinator.is_archived() {
                // What this process commits next may depend on what it has read.
                coordinator.lane().shared.stamp(newest);
            }
            match stuck_at {
                Some(chase) => await_commit(coordinator, chase, &mut backoff).await?,
                None if chases.iter().all(|chase| chase.missing.is_none()) => {
                    backoff = Backoff::default()
                }
                None => {}
            }
        }
        Ok(())
    }

    /// Fails unless the cluster keeps the snapshot throughout the coordinator's epoch. Within an epoch,
    /// only this process can close it.
    fn check_open(&self, coordinator: &Coordinator) -> Result<()> {
        let open = self.snapshot.0.open;
        if coordinator.session().author.process != open.process {
            return Err(self.snapshot.expire(EVICTED));
        }
        // A lane that has yet to hear of the snapshot's epoch has passed the barrier, and begins nothing.
        assert!(coordinator.epoch() >= open.epoch, "a snapshot is read after its barrier");
        if !coordinator.membership().view.snapshots.open.contains(&open) {
            return Err(self.snapshot.expire(CLOSED));
        }
        Ok(())
    }

    #[inline]
    fn step<'c>(&self, coordinator: &'c Coordinator, chase: &Chase) -> Step<'c> {
        let epoch = self.snapshot.epoch();
        let Some(mut payload) = coordinator.payload(chase.read) else { return Step::Again };
        if chase.next != chase.object {
            // Applies are unordered, so the image may not have arrived yet.
            match Saved::parse(payload) {
                Some(saved) if saved.of == chase.object && saved.until >= epoch => {
                    payload = saved.payload;
                }
                _ => return Step::Again,
            }
        }
        let lineage = Lineage::of(coordinator.bytes(chase.read));
        match lineage.earlier() {
            _ if lineage.epoch < epoch => Step::Found(Some(payload)),
            Earlier::At(saved) => Step::Follow(saved),
            Earlier::Free => Step::Found(Some(&[])),
            Earlier::Lost => Step::Found(None),
        }
    }
}

/// Adds READs for the first of `chases` to the next round, and returns for how many. Objects that lie
/// one after another share a READ.
fn post(coordinator: &mut Coordinator, chases: &mut [Chase]) -> Result<usize> {
    let mut total_bytes = 0;
    let fits = |chase: &&Chase| {
        total_bytes += chase.next.class().bytes();
        total_bytes <= ROUND_BYTES
    };
    let count = chases.iter().take_while(fits).count();
    for run in chases[..count].chunk_by_mut(|a, b| a.next.precedes(b.next)) {
        let first = run[0].next;
        if !coordinator.session().placement.contains(first) {
            return Err(Error::Corrupt(format!(
                "a snapshot leads to {first:?}, which has no memory"
            )));
        }
        let bytes = first.class().bytes();
        let start = coordinator.read_bytes(first, run.len() * bytes).range().start;
        for (chase, at) in run.iter_mut().zip((start..).step_by(bytes)) {
            chase.read = Span::of(at..at + bytes);
        }
    }
    Ok(count)
}

/// Pauses for a commit that is being applied, which only its process's death or freeze can hold up.
async fn await_commit(
    coordinator: &mut Coordinator,
    chase: Chase,
    backoff: &mut Backoff,
) -> Result<()> {
    let timeout = coordinator.timeout();
    if backoff.waited() > timeout {
        let waited =
            format!("waited {timeout:?} for a commit to finish writing {:?}", chase.object);
        return Err(Error::Unavailable(coordinator.lane().shared.explain(None, &waited)));
    }
    coordinator.pause(backoff).await
}
