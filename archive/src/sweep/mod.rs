//! Sweeps: reading every member's log, one-sidedly, and leaving receipts for what has been read.
//!
//! A process logs only where its receipts allow, and a log gets its first receipt after a sweep that
//! has finished all the logs which had ended by then. So nothing is overwritten before it is found.

mod log;
mod spill;

use std::collections::BTreeMap;

use log::Log;
use pandora_control::{Epoch, ProcessId, Role, View};
use pandora_rdma::Batch;
use pandora_txn::Observer;
use pandora_txn::log::Ring;
use pandora_txn::object::Version;
use spill::SpillSlots;

use crate::backlog::{Findings, Mark};

type Logs = BTreeMap<(Epoch, ProcessId), Log>;

/// Why a sweep has come to nothing.
pub(crate) enum Failure {
    /// Another may succeed.
    Interrupted,
    /// A commit may have been missed for good.
    Hole,
}

impl From<pandora_txn::Error> for Failure {
    fn from(_: pandora_txn::Error) -> Failure {
        Failure::Interrupted
    }
}

/// What a sweep says of when the next should be.
#[derive(Default)]
pub(crate) struct PaceHints {
    /// A process has asked for a sync.
    pub(crate) has_new_ticket: bool,
    /// The spill slot has been used, and its next user waits for a sweep.
    pub(crate) has_spill: bool,
    /// Some ring is filling fast.
    pub(crate) is_crowded: bool,
    /// How many commits it has found.
    pub(crate) commits: u32,
}

/// What all receipts of one sweep say.
#[derive(Clone, Copy)]
pub(crate) struct Word {
    pub(crate) stamp: Version,
    /// The latest sweep of which all that it saw is on disk.
    pub(crate) durable: u64,
    pub(crate) changes: u64,
    pub(crate) is_current: bool,
    /// Whether log space that has been read may be used again.
    pub(crate) gives_room: bool,
    /// Whether the disk has finished a write since the last receipts.
    pub(crate) has_disk_moved: bool,
}

#[derive(Default)]
pub(crate) struct Sweeper {
    logs: Logs,
    spill_slots: SpillSlots,
    /// For the first round, and for receipts.
    small: Batch,
    /// For the entries.
    large: Batch,
}

impl Sweeper {
    /// Adds all that is new to `findings`, for the sweep that follows `previous`. If it is interrupted, it
    /// has added nothing.
    pub(crate) async fn sweep(
        &mut self,
        observer: &mut Observer,
        previous: Mark,
        findings: &mut Findings,
    ) -> Result<PaceHints, Failure> {
        let view = observer.view().clone();
        self.follow(&view)?;

        self.small.clear();
        self.logs.values_mut().for_each(|log| log.read_notes(&mut self.small));
        self.spill_slots.read_headers(&mut self.small, &view);
        observer.round(&mut self.small).await?;

        self.large.clear();
        self.logs.values_mut().for_each(|log| log.read_entries(&mut self.large, &self.small));
        self.spill_slots.read_entries(&mut self.large, &self.small, &self.logs, &view);
        observer.round(&mut self.large).await?;

        let mut hints = PaceHints::default();
        self.logs
            .values_mut()
            .for_each(|log| log.gather(&self.large, previous, findings, &mut hints));
        hints.has_spill =
            self.spill_slots.gather(&self.large, &mut self.logs, &view, previous, findings);

        // Recovery has put each entry of a log that has ended on all its replicas.
        let has_ended = |&(epoch, process): &_, _: &mut Log| {
            epoch < view.epoch || view.member(process).is_none()
        };
        let partial =
            self.logs.extract_if(.., has_ended).filter(|(_, log)| log.has_partial_entry());
        if partial.count() > 0 { Err(Failure::Hole) } else { Ok(hints) }
    }

    /// Takes up the logs that `view` has added, and leaves out the replicas that it has removed.
    fn follow(&mut self, view: &View) -> Result<(), Failure> {
        for member in view.members.iter().filter(|member| member.applicant.role != Role::Archive) {
            let ring = || Ring::of(view, member).expect("an epoch with an archive is archived");
            self.logs.entry((view.epoch, member.id)).or_insert_with(|| Log::new(ring(), member));
        }
        self.logs.retain(|_, log| log.follow(view) || log.may_have_entries());
        if self.logs.values().all(|log| !log.links().is_empty()) {
            Ok(())
        } else {
            Err(Failure::Hole)
        }
    }

    /// The earliest and the latest sweep that some ticket needs to be on disk.
    pub(crate) fn awaited(&self) -> Option<(u64, u64)> {
        let sweeps = self.logs.values().flat_map(Log::awaited);
        sweeps.clone().min().zip(sweeps.max())
    }

    /// Writes the receipts that have changed, after a sweep that has succeeded. Says whether there were any.
    pub(crate) async fn answer(
        &mut self,
        observer: &mut Observer,
        word: Word,
    ) -> Result<bool, Failure> {
        let view = observer.view().clone();
        let attachment =
            view.durability.attachment(observer.process()).expect("only an eviction detaches");
        self.small.clear();
        self.logs.values_mut().for_each(|log| log.write_receipt(&mut self.small, attachment, word));
        if word.gives_room {
            self.spill_slots.write_receipts(&mut self.small, attachment, &view);
        }
        let has_written = !self.small.verbs().is_empty();
        observer.round(&mut self.small).await?;
        self.logs.values_mut().for_each(Log::note_receipt_written);
        self.spill_slots.note_receipts_written();
        Ok(has_written)
    }
}
