//! Getting cuts to the disk, one piece at a time, and knowing how far that has come.

use std::time::Duration;

use pandora_control::{Delays, Durability, Time};
use pandora_marks::planted;
use pandora_txn::Pulse;

use crate::archive::Term;
use crate::backlog::{Cuts, Mark};
use crate::folder::{Folder, Identity, PeerFolder, Position, Sizes};
use crate::signals::Lag;
use crate::workers::Pending;
use crate::{Error, Queue, Settings};

/// How often cuts are written while nobody waits for them.
const WRITE_EVERY: Duration = Duration::from_millis(10);
/// How often a failing disk is tried while nobody asks for that.
const RETRY_EVERY: Duration = Duration::from_millis(250);
/// A buffer that has grown beyond this is not kept for the next write.
const KEPT_BYTES: usize = 16 << 20;

pub(crate) struct JournalWriter<'a> {
    term: Term<'a>,
    /// What the next write will have, and the latest sweep of which that is the last.
    pub(crate) cuts: Cuts,
    pub(crate) cut: Mark,
    /// The position and the identity that the folder has, once the write under way is done.
    position: Option<Position>,
    identity: Identity,
    write: Option<Write>,
    /// When the last piece was handed to the disk.
    last_began: Time,
    spare: Cuts,
    /// Whether a write that fails is tried again. Otherwise it ends the archive.
    outlasts_failure: bool,
    failure: Option<Failure>,

    /// The latest sweep of which all that it saw is on disk.
    pub(crate) durable: Mark,
    /// The count of [`Durability::changes`] that the folder has recorded, or zero.
    pub(crate) changes: u64,
    pub(crate) sizes: Sizes,
    delays: Delays,
}

/// One cut on its way to the disk.
struct Write {
    /// `None` between two pieces.
    piece: Option<Piece>,
    /// `None` while a piece has them.
    cuts: Option<Cuts>,
    commits: u64,
    left_bytes: usize,
    through: Mark,
    position: Position,
}

/// The cuts that a piece gives back, with how many of their bytes are left and the folder's sizes.
type Outcome = (Cuts, Result<(usize, Sizes), Error>);

struct Piece {
    outcome: Pending<Outcome>,
    /// The latest of the program's requests for another try, and whether the stop had been asked for.
    request: u64,
    is_after_stop: bool,
}

struct Failure {
    error: Error,
    /// How many tries have failed in a row. The first may have found only that a base had filled the disk.
    tries: u32,
    is_after_stop: bool,
}

/// What a folder says of itself in a cluster with this `durability`. It names the peers that are
/// attached, and those that it is still to `remember`.
pub(crate) fn identity(
    term: Term<'_>,
    durability: &Durability,
    remember: &[PeerFolder],
) -> Identity {
    let others =
        durability.attached.iter().filter(|it| it.process != term.process).map(|it| &it.folder);
    let mut peers = Vec::from_iter(others.map(|it| PeerFolder {
        archive: it.id.0,
        host: it.host.clone(),
        dir: it.dir.clone(),
    }));
    let is_away =
        |peer: &&PeerFolder| durability.attached.iter().all(|it| it.folder.id.0 != peer.archive);
    peers.extend(remember.iter().filter(is_away).cloned());
    Identity {
        lineage: durability.lineage,
        ancestry: durability.ancestry.clone(),
        archive: term.archive.name.id.0,
        peers,
    }
}

impl<'a> JournalWriter<'a> {
    /// For a folder that has been given `identity`. Its first write will begin with `cuts`.
    pub(crate) fn new(
        term: Term<'a>,
        identity: Identity,
        cuts: Cuts,
        start: Mark,
    ) -> JournalWriter<'a> {
        JournalWriter {
            term,
            cuts,
            cut: start,
            position: None,
            identity,
            write: None,
            last_began: start.began,
            spare: Cuts::default(),
            outlasts_failure: false,
            failure: None,
            durable: start,
            changes: 0,
            sizes: Sizes::default(),
            delays: Delays::default(),
        }
    }

    /// Takes note of the piece under way, if it is done.
    pub(crate) fn collect(&mut self) -> Result<(), Error> {
        let Some(write) = &mut self.write else { return Ok(()) };
        let Some((cuts, outcome)) = write.piece.as_ref().and_then(|it| it.outcome.try_take())
        else {
            return Ok(());
        };
        let Piece { request, is_after_stop, .. } = write.piece.take().expect("it has an outcome");
        write.cuts = Some(cuts);
        let health = &self.term.archive.signals.disk;
        match outcome {
            Ok((left_bytes @ 1.., _)) => write.left_bytes = left_bytes,
            Ok((0, sizes)) => {
                self.sizes = sizes;
                self.finish_write();
                if self.failure.take().is_some_and(|failure| failure.is_lasting()) {
                    tracing::info!("the folder can be written again");
                    health.report(request, None);
                }
                return Ok(());
            }
            Err(error) if !self.outlasts_failure => return Err(error),
            Err(error) => {
                let tries =
                    self.failure.take().map_or(1, |failure| failure.tries.saturating_add(1));
                let failure = self.failure.insert(Failure { error, tries, is_after_stop });
                if failure.is_lasting() {
                    if health.cause().is_none() {
                        tracing::error!("writes fail until this is mended: {}", failure.error);
                    }
                    health.report(request, Some(failure.error.to_string()));
                }
                return Ok(());
            }
        }
        self.begin_piece(false);
        Ok(())
    }

    fn finish_write(&mut self) {
        let write = self.write.take().expect("a write is under way");
        let mut cuts = write.cuts.expect("its last piece is done");
        self.durable = write.through;
        self.changes = write.position.changes;
        let now = self.term.engine.now();
        cuts.arrivals.drain(..).for_each(|(at, commits)| self.delays.add(now - at, commits));
        if cuts.changes.bytes() <= KEPT_BYTES {
            cuts.changes.clear();
            self.spare = cuts;
        }
    }

    /// Begins a write, if one is due or the sweep `awaited` could now be put on disk.
    ///
    /// A folder forgets a peer only when its `base_counts`. Until then the peer's may be the only
    /// one with what was synced.
    pub(crate) fn advance(
        &mut self,
        durability: &Durability,
        base_counts: bool,
        awaited: Option<u64>,
    ) {
        self.outlasts_failure = base_counts && self.term.archive.settings.is_private;
        if let Some(write) = &self.write {
            if write.piece.is_none() && self.is_retry_due() {
                self.begin_piece(false);
            }
            return;
        }
        let remember = if base_counts { &[][..] } else { &self.identity.peers };
        let is_recorded = self.changes == durability.changes
            && (!base_counts || self.identity.peers.len() + 1 == durability.attached.len());
        if is_recorded && self.cuts.changes.is_empty() {
            self.durable = self.cut;
            return;
        }
        let is_awaited =
            awaited.is_some_and(|sweep| self.durable.sweep < sweep && sweep <= self.cut.sweep);
        if is_recorded && !is_awaited && self.term.engine.now() < self.last_began + WRITE_EVERY {
            return;
        }

        self.identity = identity(self.term, durability, remember);
        let stamp = self.position.map_or(0, |last| last.stamp).max(self.cuts.highest.0);
        let position =
            Position { incarnation: durability.incarnation, changes: durability.changes, stamp };
        self.position = Some(position);
        if planted!("report-before-sync") {
            self.durable = self.cut;
        }
        let Settings { in_place_bytes, time_of_day_ns, .. } = self.term.archive.settings;
        let mut cuts = std::mem::replace(&mut self.cuts, std::mem::take(&mut self.spare));
        cuts.changes.set_time(time_of_day_ns(self.term.engine.now()));
        let (commits, left_bytes) = (cuts.commits(), cuts.changes.bytes());
        let cuts = Some(cuts);
        self.write =
            Some(Write { piece: None, cuts, commits, left_bytes, through: self.cut, position });
        let most_in_place = in_place_bytes.min(self.term.archive.pace.piece_bytes());
        self.begin_piece(is_awaited && left_bytes < most_in_place);
    }

    fn is_retry_due(&self) -> bool {
        let failure = self.failure.as_ref().expect("only a failure comes between two pieces");
        let signals = &self.term.archive.signals;
        !failure.is_lasting()
            || signals.disk.latest_request().1
            || (signals.is_stopping() && !failure.is_after_stop)
            || self.term.engine.now() >= self.last_began + RETRY_EVERY
    }

    fn begin_piece(&mut self, may_run_in_place: bool) {
        let Term { archive, engine, .. } = self.term;
        let write = self.write.as_mut().expect("a write is under way");
        let mut cuts = write.cuts.take().expect("no piece is under way");
        let (request, _) = archive.signals.disk.latest_request();
        let is_after_stop = archive.signals.is_stopping();
        self.last_began = engine.now();

        let (position, identity) = (write.position, self.identity.clone());
        let may_recover = self.outlasts_failure;
        let max_bytes =
            if planted!("writes-are-unbounded") { usize::MAX } else { archive.pace.piece_bytes() };
        let work = move |folder: &mut Folder| {
            let append = || {
                if may_recover {
                    folder.recover()?;
                }
                let left_bytes = folder.append_piece(&mut cuts.changes, position, max_bytes)?;
                if left_bytes == 0 {
                    folder.set_identity(identity)?;
                }
                Ok((left_bytes, folder.sizes()))
            };
            let outcome = append();
            (cuts, outcome)
        };
        let bytes = write.left_bytes.min(max_bytes);
        let note_write = self.term.time_write();
        let conclude = move |done: Outcome| {
            if done.1.is_ok() {
                note_write(bytes);
            }
            done
        };
        let outcome = if may_run_in_place && archive.workers.is_idle(Queue::Journal) {
            Pending::ready(conclude(archive.run_in_place(work)))
        } else {
            archive.submit(engine.notifier().clone(), work, conclude)
        };
        write.piece = Some(Piece { outcome, request, is_after_stop });
    }

    /// Whether the program has been told that the disk is failing.
    pub(crate) fn is_failing(&self) -> bool {
        self.failure.as_ref().is_some_and(Failure::is_lasting)
    }

    /// Whether a try that began after the stop was asked for has failed.
    pub(crate) fn has_failed_since_stop(&self) -> bool {
        self.failure.as_ref().is_some_and(|it| it.is_lasting() && it.is_after_stop)
    }

    /// Why it has.
    pub(crate) fn into_failure(self) -> Error {
        self.failure.expect("it has failed").error
    }

    /// Whether nothing waits for the disk.
    pub(crate) fn is_idle(&self) -> bool {
        self.write.is_none() && self.cuts.changes.is_empty()
    }

    /// How much waits for the disk.
    pub(crate) fn bytes(&self) -> usize {
        self.cuts.changes.bytes() + self.write.as_ref().map_or(0, |write| write.left_bytes)
    }

    pub(crate) fn lag(&self) -> Lag {
        let commits = self.cuts.commits() + self.write.as_ref().map_or(0, |write| write.commits);
        Lag { durable_as_of: self.durable.began, commits }
    }

    /// The archive's pulse, for a sweep that has ended `now`.
    pub(crate) fn pulse(&self, now: Time) -> Pulse {
        let moved_at = match self.write {
            Some(_) => self.last_began.max(self.term.archive.pace.moved_at()),
            None => now,
        };
        Pulse { moved_at, durable_as_of: self.durable.began, delays: self.delays }
    }
}

impl Failure {
    fn is_lasting(&self) -> bool {
        self.tries > 1
    }
}
