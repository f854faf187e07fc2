//! Getting cuts to the disk, one write at a time, and knowing how far that has come.

use std::time::Duration;

use pandora_control::{Delays, Durability, Time};
use pandora_txn::Pulse;

use crate::archive::Term;
use crate::backlog::{Cuts, Mark};
use crate::folder::{Fellow, Folder, Identity, Position, Sizes};
use crate::workers::Pending;
use crate::{Error, Queue};

/// How often cuts are written while nobody waits for them.
const WRITE_EVERY: Duration = Duration::from_millis(10);
/// A buffer that has grown beyond this is not kept for the next write.
const KEPT_BYTES: usize = 16 << 20;

pub(crate) struct Scribe<'a> {
    term: Term<'a>,
    /// What the next write will have, and the latest sweep of which that is the last.
    pub(crate) cuts: Cuts,
    pub(crate) cut: Mark,
    /// The position and the identity that the folder has, once the write under way is done.
    position: Option<Position>,
    identity: Identity,
    write: Option<Write>,
    last_began: Time,
    spare: Cuts,

    /// The latest sweep of which all that it saw is on disk.
    pub(crate) durable: Mark,
    /// The count of [`Durability::changes`] that the folder has recorded, or zero.
    pub(crate) changes: u64,
    pub(crate) sizes: Sizes,
    delays: Delays,
}

struct Write {
    outcome: Pending<(Cuts, Result<Sizes, Error>)>,
    bytes: usize,
    through: Mark,
    changes: u64,
}

/// What a folder says of itself in a cluster with this `durability`. It names the fellows that are
/// attached, and those that it is still to `remember`.
pub(crate) fn identity(term: Term<'_>, durability: &Durability, remember: &[Fellow]) -> Identity {
    let others =
        durability.attached.iter().filter(|it| it.process != term.process).map(|it| &it.folder);
    let mut fellows = Vec::from_iter(others.map(|it| Fellow {
        archive: it.id.0,
        host: it.host.clone(),
        dir: it.dir.clone(),
    }));
    let is_away =
        |fellow: &&Fellow| durability.attached.iter().all(|it| it.folder.id.0 != fellow.archive);
    fellows.extend(remember.iter().filter(is_away).cloned());
    Identity {
        lineage: durability.lineage,
        ancestry: durability.ancestry.clone(),
        archive: term.archive.name.id.0,
        fellows,
    }
}

impl<'a> Scribe<'a> {
    /// For a folder that has been given `identity`. Its first write will begin with `cuts`.
    pub(crate) fn new(term: Term<'a>, identity: Identity, cuts: Cuts, start: Mark) -> Scribe<'a> {
        Scribe {
            term,
            cuts,
            cut: start,
            position: None,
            identity,
            write: None,
            last_began: start.began,
            spare: Cuts::default(),
            durable: start,
            changes: 0,
            sizes: Sizes::default(),
            delays: Delays::default(),
        }
    }

    /// Takes note of the write under way, if it is done.
    pub(crate) fn collect(&mut self) -> Result<(), Error> {
        let Some((mut cuts, outcome)) = self.write.as_ref().and_then(|it| it.outcome.try_take())
        else {
            return Ok(());
        };
        let write = self.write.take().expect("it has an outcome");
        self.sizes = outcome?;
        self.durable = write.through;
        self.changes = write.changes;
        let now = self.term.engine.now();
        cuts.arrivals.drain(..).for_each(|(at, commits)| self.delays.add(now - at, commits));
        if write.bytes <= KEPT_BYTES {
            cuts.changes.clear();
            self.spare = cuts;
        }
        Ok(())
    }

    /// Begins a write, if one is due or the sweep `awaited` could now be put on disk.
    ///
    /// A folder forgets a fellow only when its `base_counts`. Until then the fellow's may be the only
    /// one with what was synced.
    pub(crate) fn advance(
        &mut self,
        durability: &Durability,
        base_counts: bool,
        awaited: Option<u64>,
    ) {
        if self.write.is_some() {
            return;
        }
        let remember = if base_counts { &[][..] } else { &self.identity.fellows };
        let is_recorded = self.changes == durability.changes
            && (!base_counts || self.identity.fellows.len() + 1 == durability.attached.len());
        if is_recorded && self.cuts.changes.is_empty() {
            self.durable = self.cut;
            return;
        }
        let now = self.term.engine.now();
        let is_awaited =
            awaited.is_some_and(|sweep| self.durable.sweep < sweep && sweep <= self.cut.sweep);
        if is_recorded && !is_awaited && now < self.last_began + WRITE_EVERY {
            return;
        }

        self.identity = identity(self.term, durability, remember);
        let stamp = self.position.map_or(0, |last| last.stamp).max(self.cuts.highest.0);
        let position =
            Position { incarnation: durability.incarnation, changes: durability.changes, stamp };
        self.position = Some(position);
        self.last_began = now;
        let mut cuts = std::mem::replace(&mut self.cuts, std::mem::take(&mut self.spare));
        let bytes = cuts.changes.bytes();
        let identity = self.identity.clone();
        let write = move |folder: &mut Folder| {
            let written = folder
                .append(&mut cuts.changes, position)
                .and_then(|()| folder.set_identity(identity));
            (cuts, written.map(|()| folder.sizes()))
        };
        let Term { archive, engine, .. } = self.term;
        let is_small = bytes < archive.settings.in_place_bytes;
        let outcome = if is_awaited && is_small && archive.workers.is_idle(Queue::Journal) {
            Pending::ready(archive.run_in_place(write))
        } else {
            archive.submit(engine.chime().clone(), write)
        };
        self.write = Some(Write { outcome, bytes, through: self.cut, changes: position.changes });
    }

    /// How much waits for the disk.
    pub(crate) fn bytes(&self) -> usize {
        self.cuts.changes.bytes() + self.write.as_ref().map_or(0, |write| write.bytes)
    }

    /// The archive's pulse, for a sweep that has ended `now`.
    pub(crate) fn pulse(&self, now: Time) -> Pulse {
        let moved_at = if self.write.is_some() { self.last_began } else { now };
        Pulse { moved_at, durable_as_of: self.durable.began, delays: self.delays }
    }
}
