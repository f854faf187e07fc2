//! The work of an archive that is attached: sweep, cut, write, answer, and rest.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use pandora_control::{ArchiveRequest, Role, Time};
use pandora_marks::{mark, planted};
use pandora_txn::object::Version;
use pandora_txn::{Observer, StampClock, yield_now};

use crate::archive::{Archive, Setback, Term};
use crate::backlog::{Backlog, Cuts, Mark};
use crate::enrol::Enrolment;
use crate::folder::{BaseKind, Folder, Sizes};
use crate::journal_writer::{self, JournalWriter};
use crate::sweep::{Failure, PaceHints, Sweeper, Word};
use crate::{Phase, bases};

/// The rest between two sweeps is this share of the time since the last news, up to this bound.
const REST_DIVISOR: u32 = 4;
const IDLE_REST: Duration = Duration::from_millis(25);
/// The same for news that somebody waits for: a ticket, or a spilled entry.
const PROMPT_DIVISOR: u32 = 16;
const PROMPT_REST: Duration = Duration::from_micros(150);
/// While many commits wait for the disk, sweeps without a break would cost them more than they gain.
/// So each that is found earns this much rest, up to a bound.
const REST_PER_COMMIT: Duration = Duration::from_micros(4);
const LONGEST_EARNED_REST: Duration = Duration::from_micros(1500);

/// What the sweeps and the bases know of each other. They share a task, in which the bases are polled
/// after the sweeps, so they need no waker to wait for one of these.
#[derive(Default)]
pub(crate) struct Board {
    /// The latest sweep that has begun.
    pub(crate) begun: Cell<u64>,
    /// The latest of which all that it saw is on disk, once the folder has had a cut.
    pub(crate) durable: Cell<u64>,
    /// The sweep that a base waits for.
    pub(crate) awaited: Cell<u64>,
    /// The folder's sizes after the latest write.
    pub(crate) sizes: Cell<Sizes>,
    pub(crate) base_counts: Cell<bool>,
    /// How much memory commits have freed since the live data was last measured.
    pub(crate) freed_bytes: Cell<u64>,
    /// Whether all that was acknowledged before the stop has been written.
    pub(crate) is_drained: Cell<bool>,
}

/// Returns once the archive has been asked to stop, all that was acknowledged by then is on disk, and the
/// folder is within its bound.
pub(crate) async fn serve(term: Term<'_>, enrolment: Enrolment) -> Result<(), Setback> {
    let Enrolment { loaded, peers } = enrolment;
    let board = Board::default();
    board.base_counts.set(loaded.is_some());
    // Writers wait for the first sweep, so that does not wait for the disk. The jobs run in order.
    let identity = journal_writer::identity(term, &term.view().await?.durability, &peers);
    let stored = identity.clone();
    let is_loaded = loaded.is_some();
    let is_private = term.archive.settings.is_private;
    let first_base = term.archive.with_folder(move |folder: &mut Folder| match is_loaded {
        // On a full disk the program can still read. The first write tries again, and tells it of the cause.
        true => match folder.resume(stored) {
            Err(error) if !is_private => Err(error),
            _ => Ok(None),
        },
        false => {
            folder.set_identity(stored).and_then(|()| folder.begin_base(BaseKind::Fresh)).map(Some)
        }
    });

    let start = Mark { sweep: 0, began: term.engine.now() };
    let cuts = Cuts { changes: loaded.unwrap_or_default(), ..Cuts::default() };
    let service = Service {
        term,
        board: &board,
        sweeper: Sweeper::default(),
        backlog: Backlog::default(),
        writer: JournalWriter::new(term, identity, cuts, start),
        clock: StampClock::new(start.began, Version(0)),
        latest: start,
        last_sweep: None,
        has_asked_to_be_current: false,
        is_current: false,
        told_moved_at: term.archive.pace.moved_at(),
        may_doze: false,
        news_at: start.began,
        urged_at: start.began,
    };
    let mut sweeps = pin!(service.run());
    let mut bases = pin!(async { bases::keep(term, &board, first_base.await?).await });
    poll_fn(|cx| match sweeps.as_mut().poll(cx) {
        Poll::Pending => bases.as_mut().poll(cx),
        ended => ended.map_ok(|never| match never {}),
    })
    .await
}

struct Service<'a> {
    term: Term<'a>,
    board: &'a Board,
    sweeper: Sweeper,
    backlog: Backlog,
    writer: JournalWriter<'a>,
    /// Keeps up with the highest stamp, for members whose clocks are behind.
    clock: StampClock,
    /// The latest sweep that has succeeded.
    latest: Mark,
    /// Set once it is to stop: the sweep that has to be on disk by then.
    last_sweep: Option<u64>,
    has_asked_to_be_current: bool,
    /// Whether a sync can count on the folder.
    is_current: bool,
    /// When the last write ended that the members have been told of.
    told_moved_at: Time,
    /// Whether only the program that shares the process can bring news, and nothing else is to be done.
    may_doze: bool,
    /// When a sweep last brought anything, and when anything that somebody waits for.
    news_at: Time,
    urged_at: Time,
}

impl Service<'_> {
    async fn run(mut self) -> Result<Infallible, Setback> {
        let engine = self.term.engine;
        loop {
            if self.term.archive.signals.is_stopping() {
                self.last_sweep.get_or_insert(self.latest.sweep + 1);
                mark!("stop-during-first-base" if !self.board.base_counts.get());
                if planted!("stop-abandons-first-base") && !self.board.base_counts.get() {
                    self.term.archive.signals.note_all_saved();
                    return Err(Setback::Passing(String::new()));
                }
            }
            let rest = match Observer::begin(engine).await {
                Ok(observer) => self.turn(observer).await?,
                Err(error) if engine.is_shut() => return Err(error.into()),
                // The cluster may yet come back.
                Err(_) => self.term.archive.settings.busy_rest,
            };
            if self.last_sweep.is_some_and(|last| self.writer.cut.sweep >= last) {
                let is_written = Some(self.board.durable.get()) >= self.last_sweep;
                let has_failed = self.writer.has_failed_since_stop();
                let has_lost = has_failed && self.writer.lag().commits > 0;
                if has_lost && !planted!("stop-ignores-failed-write") {
                    mark!("stop-reports-loss");
                    return Err(self.writer.into_failure().into());
                }
                self.board
                    .is_drained
                    .update(|was| was || has_failed || (is_written && self.is_current));
            }
            if rest.is_zero() {
                yield_now().await;
                continue;
            }
            if std::mem::take(&mut self.may_doze) && rest == IDLE_REST {
                engine.note_pulse(None);
                engine.notifier().activity().await;
            }
            engine.nap(rest).await?;
        }
    }

    /// One sweep, and all that follows from it. Returns how long to rest.
    async fn turn(&mut self, mut observer: Observer) -> Result<Duration, Setback> {
        self.term.confirm(observer.process())?;
        self.writer.collect()?;
        let mut outcome = self.sweep(&mut observer).await;
        if outcome.is_ok() {
            let word = self.write(&observer)?;
            match self.sweeper.answer(&mut observer, word).await {
                Ok(true) => self.term.engine.ring_neighbour(),
                Ok(false) => {}
                Err(failure) => outcome = Err(failure),
            }
        }
        let roles = observer.view().members.iter().map(|member| member.applicant.role);
        self.may_doze = self.term.archive.settings.is_private
            && roles.filter(|&role| role != Role::Archive).count() <= 1
            && self.writer.cut == self.latest
            && self.writer.is_idle()
            && self.awaited().next().is_none();
        match outcome {
            Ok(hints) => Ok(self.rest_after(&hints)),
            Err(Failure::Interrupted) => Ok(PROMPT_REST),
            Err(Failure::Hole) => {
                mark!("hole-in-log");
                tracing::warn!(
                    "a log has gone before the archive had read it, so it takes a new base"
                );
                Err(Setback::Passing("it has missed some commits".into()))
            }
        }
    }

    async fn sweep(&mut self, observer: &mut Observer) -> Result<PaceHints, Failure> {
        let mark = Mark { sweep: self.latest.sweep + 1, began: self.term.engine.now() };
        self.board.begun.set(mark.sweep);
        let mut findings = self.backlog.new_findings(self.latest);
        let mut hints = self.sweeper.sweep(observer, self.latest, &mut findings).await?;
        hints.commits = findings.commits();
        self.latest = mark;
        self.board.freed_bytes.update(|bytes| bytes + findings.freed_bytes);
        self.clock.at_least(findings.highest, self.term.engine.now());
        if findings.has_news() {
            self.news_at = mark.began;
        }
        self.writer.cut = self.backlog.cut(findings, mark, &mut self.writer.cuts);
        Ok(hints)
    }

    /// The earliest and the latest of the sweeps that somebody needs to be on disk, and that are not.
    fn awaited(&self) -> impl Iterator<Item = u64> {
        let tickets = self.sweeper.awaited().into_iter().flat_map(<[u64; 2]>::from);
        let all = tickets.chain([self.board.awaited.get()]).chain(self.last_sweep);
        all.filter(|&sweep| sweep > self.writer.durable.sweep)
    }

    /// Moves the disk on, and returns what the members are to be told.
    fn write(&mut self, observer: &Observer) -> Result<Word, Setback> {
        let Service { term, board, .. } = *self;
        let durability = &observer.view().durability;
        self.writer.advance(durability, board.base_counts.get(), self.awaited().min());
        self.writer.collect()?;
        if self.writer.changes > 0 {
            board.durable.set(self.writer.durable.sweep);
            board.sizes.set(self.writer.sizes);
        }
        let now = term.engine.now();
        term.engine.note_pulse(Some(self.writer.pulse(now)));

        if board.base_counts.get() && !std::mem::replace(&mut self.has_asked_to_be_current, true) {
            term.request(ArchiveRequest::Current);
        }
        // A rollback goes by the stored view, so no sync may count on this folder before that does.
        let counts = durability.attachment(term.process).is_some_and(|it| it.is_current);
        self.is_current = counts && self.writer.changes > 0;
        let Archive { settings, signals, pace, .. } = term.archive;
        let is_ready = self.is_current || (counts && self.writer.is_failing());
        signals.set_phase(if is_ready { Phase::Current } else { Phase::Copying });
        if board.base_counts.get() {
            signals.set_lag(self.writer.lag());
        }
        let moved_at = pace.moved_at();
        let max_backlog_bytes = settings.max_backlog_bytes.min(pace.max_backlog_bytes());
        Ok(Word {
            stamp: self.clock.at_least(Version(0), now),
            durable: self.writer.durable.sweep,
            changes: self.writer.changes,
            is_current: self.is_current,
            gives_room: self.backlog.bytes() + self.writer.bytes() <= max_backlog_bytes,
            has_disk_moved: std::mem::replace(&mut self.told_moved_at, moved_at) < moved_at,
        })
    }

    fn rest_after(&mut self, hints: &PaceHints) -> Duration {
        let now = self.term.engine.now();
        if hints.has_new_ticket || hints.has_spill {
            self.urged_at = now;
        }
        // What a sweep finds is cut by the next, so it takes one more than the one that is awaited.
        let is_urgent =
            self.awaited().any(|sweep| self.writer.cut.sweep < sweep && self.latest.sweep <= sweep);
        let earned = (REST_PER_COMMIT * hints.commits).min(LONGEST_EARNED_REST);
        if hints.is_crowded || (is_urgent && earned < PROMPT_REST) {
            return Duration::ZERO;
        } else if is_urgent {
            return earned;
        }
        let busy_rest = self.term.archive.settings.busy_rest;
        let usual = ((now - self.news_at) / REST_DIVISOR).clamp(busy_rest, IDLE_REST);
        usual.min(((now - self.urged_at) / PROMPT_DIVISOR).max(PROMPT_REST))
    }
}
