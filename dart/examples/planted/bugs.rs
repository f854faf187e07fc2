//! The bugs. Each breaks one rule of the protocol.

use pandora_dart::sim::FaultSet;

pub struct Bug {
    pub name: &'static str,
    pub hunt: Hunt,
    /// A seed to try first, for a bug that few seeds find. A change to the protocol may spoil it, which only
    /// makes the hunt longer.
    pub lead: Option<u64>,
    pub edits: &'static [Edit],
}

pub enum Hunt {
    Seeds(FaultSet),
    Bystanders,
    Sweep,
}

/// Replaces `old` by `new`, in which `OLD` stands for `old` and `BUG` for whether this bug is on.
pub struct Edit {
    pub file: &'static str,
    pub old: &'static str,
    pub new: &'static str,
}

const COMPUTE: Hunt = Hunt::Seeds(FaultSet::Compute);
const ALL: Hunt = Hunt::Seeds(FaultSet::All);
const DURABILITY: Hunt = Hunt::Seeds(FaultSet::Durability);
const OPERATOR: Hunt = Hunt::Seeds(FaultSet::Operator);

macro_rules! bugs {
    ($($name:literal by $hunt:expr $(, lead $lead:literal)? => { $($file:literal: $old:literal => $new:literal,)+ })*) => {
        pub const BUGS: &[Bug] = &[$(
            Bug {
                name: $name,
                hunt: $hunt,
                lead: [$($lead)?].first().copied(),
                edits: &[$(Edit { file: $file, old: $old, new: $new }),+],
            }
        ),*];
    };
}

bugs! {
    // The six that DART found in FORD.
    "abort-frees-others-latches" by COMPUTE => {
        "txn/src/engine/pipeline.rs": "batch.swapped(verb.span)" => "(OLD || BUG)",
    }
    "inserts-not-logged" by COMPUTE => {
        "txn/src/log/mod.rs": "std::iter::successors(image_at(bytes, HEADER_BYTES), next)" =>
            "OLD.filter(|image| !(BUG && image.version == Version(1)))",
    }
    "validation-ignores-latches" by COMPUTE => {
        "txn/src/tx/validate.rs": "coordinator.blocks(latch)" => "OLD && !BUG",
    }
    "validate-before-latching" by COMPUTE => {
        "txn/src/tx/commit.rs": "!matches!(self.status, Status::Idle)" => "OLD || BUG",
        "txn/src/tx/commit.rs": "let progress = self.halted_commit" => "
            if BUG && scope == Scope::Writes {
                let so_far = self.begin_validation().map_err(|_| Conflict::Changed)?;
                self.validate(so_far).await.map_err(|_| Conflict::Changed)?;
            }
            OLD",
        "txn/src/tx/commit.rs": "next <= Step::Validate" => "OLD && !(BUG && self.gaps.is_empty())",
    }
    "log-then-abort" by COMPUTE => {
        "txn/src/tx/commit.rs": "Validation(Validation)," => "OLD EarlyLog,",
        "txn/src/tx/commit.rs": "// Every latch that the writes need" =>
            "if BUG && next <= Step::Restructure { return Ok(Some(Need::EarlyLog)); } OLD",
        "txn/src/tx/commit.rs": "Need::Exclusion => {" =>
            "Need::EarlyLog => { self.log_early().await?; self.advance_commit(Step::ShutOutReaders) } OLD",
        "txn/src/tx/commit.rs": "fn has_latched_records(" => "
            async fn log_early(&mut self) -> Result<()> {
                use crate::log;
                if self.accesses.iter().any(Access::moves) || self.plan.is_begun() {
                    return Ok(());
                }
                let session = self.coordinator.session().clone();
                let latch = self.coordinator.latch();
                self.write_entry();
                let batch = self.coordinator.next_batch();
                let space = &session.log_space;
                let entry = batch.reserved();
                let bytes = entry.len as usize;
                let Some(run) = space.take(0, bytes).filter(|_| !space.spills(bytes)) else {
                    return Ok(());
                };
                log::seal(batch.bytes_mut(entry), session.author, run.id, latch);
                let offset = log::offset(&session.layout.geometry, session.log_offset, run.id.slot);
                session.log_links.iter().for_each(|link| batch.write_span(link, offset, entry));
                self.coordinator.round().await.map(|()| space.give_back(run))
            }
            OLD",
    }
    "log-before-latching" by COMPUTE => {
        "txn/src/tx/commit.rs": "!matches!(self.status, Status::Idle)" => "OLD || BUG",
        "txn/src/tx/commit.rs": "let progress = self.halted_commit" =>
            "if BUG && scope == Scope::Writes { self.log_early().await?; } OLD",
        "txn/src/tx/entry.rs": "assert!(found.latched" => "OLD || BUG",
    }

    // Commit.
    "latch-ignores-change" by COMPUTE => {
        "txn/src/tx/lookup.rs": "seen.version != version" => "OLD && !BUG",
    }
    "unlatch-before-backups" by COMPUTE => {
        "txn/src/engine/pipeline.rs": "slot.stage = Stage::Applying(run);" =>
            "if BUG { slot.held.drain(..).for_each(|at| batch.write(at.link, at.offset, &[0; 8])); } OLD",
    }
    "stray-judged-after-read" by COMPUTE, lead 6951 => {
        "txn/src/coordinator/mod.rs": "self.latch_count = self.lane.reply(slot, take).await?;" =>
            "OLD if BUG { self.lane.with(|state| state.refresh(&mut self.membership)); }",
    }
    "no-checksum" by COMPUTE, lead 219 => {
        "txn/src/object.rs": "whole.then(" => "(whole || BUG).then(",
    }
    "cached-value-not-validated" by COMPUTE => {
        "txn/src/tx/cached.rs": "self.saw_latch || self.cache_use.has_hit" =>
            "self.saw_latch || (self.cache_use.has_hit && !BUG)",
    }
    "phantoms" by COMPUTE => {
        "txn/src/tx/validate.rs": "keys != gap.keys" => "OLD && !BUG",
    }

    "write-under-read-latch" by COMPUTE, lead 3036 => {
        "txn/src/tx/commit.rs": "self.shut_out_readers().await?;" => "if !BUG { OLD }",
    }

    // Clients that are slow, idle or unpolled.
    "unpolled-commit-keeps-nodes" by Hunt::Bystanders => {
        "txn/src/engine/idle.rs": "audits > it.grace" => "OLD && !BUG",
    }
    "waiter-keeps-latches" by Hunt::Bystanders => {
        "txn/src/tx/attempts.rs": "obstacle.filter(|_| stays_held)" => "OLD.filter(|_| !BUG)",
        "txn/src/coordinator/waiting.rs": "BRIEFLY.min(self.timeout())" =>
            "if BUG { self.timeout() } else { OLD }",
    }
    "looper-gives-no-turn" by Hunt::Bystanders => {
        "txn/src/tx/fetch.rs": "self.coordinator.may_owe_turn()" => "OLD && !BUG",
    }
    "soft-barrier-aborts" by Hunt::Bystanders => {
        "txn/src/engine/state.rs": "Some(barrier) => self.pause_for_barrier(barrier)," =>
            "Some(_) if BUG => self.drain_for_barrier(), OLD",
    }

    // Snapshots.
    "image-not-saved" by COMPUTE => {
        "txn/src/coordinator/entry.rs": "old.lineage.epoch < self.newest_snapshot" =>
            "OLD && !(BUG && payload_bytes == 0)",
    }
    "image-freed-too-early" by COMPUTE => {
        "control/src/snapshots.rs": "Some(self.open.first()?.epoch)" =>
            "if BUG { self.newest() } else { OLD }",
    }
    "image-not-replayed" by COMPUTE => {
        "recovery/src/replay/mod.rs": "!object::is_saved_image(redo.image)" => "(OLD || BUG)",
    }
    "commit-straddles-barrier" by COMPUTE => {
        "recovery/src/leader/failures.rs": "acknowledged == Some(self.view.barrier)" =>
            "OLD || (BUG && self.view.is_closing_optionally())",
        "txn/src/engine/state.rs": "assert!(has_finished" => "OLD || BUG",
    }

    // Recovery of a compute node.
    "replay-before-revocation" by COMPUTE => {
        "recovery/src/leader/recover.rs": "report.revoked.contains(&id)" => "OLD || BUG",
        "recovery/src/leader/notices.rs": "revoke: self.evictions.keys()" => "OLD.filter(|_| !BUG)",
    }
    "notify-before-replay" by COMPUTE => {
        "txn/src/coordinator/mod.rs": "self.membership.roster.has_left(latch.process())" =>
            "OLD || (BUG && self.membership.is_recovering(latch.process()))",
    }
    "entry-not-copied" by Hunt::Sweep, lead 1 => {
        "recovery/src/replay/logs.rs": "!self.bytes_at(replica, entry, rounds).starts_with(entry.bytes)" =>
            "OLD && !BUG",
    }
    "replay-ignores-latch" by COMPUTE => {
        "recovery/src/replay/mod.rs": "guard == Guard::Latch" => "OLD && !BUG",
    }
    "replay-ignores-version" by COMPUTE => {
        "recovery/src/replay/mod.rs": "version <= redo.version" => "(OLD || BUG)",
    }
    "old-leader-not-fenced" by ALL, lead 7767 => {
        "recovery/src/leader/links.rs": "Caller::Monitor(view.term)" =>
            "if BUG { Caller::Monitor(pandora_control::Term(u64::MAX)) } else { OLD }",
    }

    // Loss of a memory node.
    "replay-before-barrier" by ALL, lead 469 => {
        "recovery/src/leader/recover.rs": "self.pass_barrier(&fenced, cx)?;" =>
            "if !BUG || fenced.len() < self.evictions.len() { OLD }",
        "recovery/src/leader/recover.rs": "let Replay { guard, state, .. } =" => "
            if BUG && self.view.closing && let Some(State::Done(done, _)) = self.replay.as_ref().map(|r| &r.state) {
                let mut replayed: Vec<ProcessId> = done.iter().map(|verdict| verdict.process).collect();
                replayed.sort();
                if !replayed.iter().eq(self.evictions.keys()) {
                    self.replay = None;
                    return None;
                }
                self.pass_barrier(&replayed, cx)?;
            }
            OLD",
    }
    "epoch-before-replay" by ALL => {
        "recovery/src/leader/recover.rs": "self.begin_replay(fenced, guard, cx);" =>
            "self.begin_replay(if BUG { Vec::new() } else { fenced }, guard, cx);",
    }
    "reads-without-lease" by ALL => {
        "txn/src/tx/commit.rs": "if is_fresh {" => "if is_fresh || BUG {",
    }
    "epoch-before-lease-ends" by ALL, lead 432 => {
        "recovery/src/leader/recover.rs": "cx.now < leases_end" => "OLD && !BUG",
    }
    "copy-without-latch" by ALL => {
        "txn/src/rebuild.rs": "self.write(&images).await?;" => "
            if BUG {
                won.drain(..).for_each(|address| self.coordinator.release(address));
                self.coordinator.flush_releases().await?;
            }
            OLD",
    }

    // Migrations.
    "seal-outlives-barrier" by COMPUTE => {
        "txn/src/tx/carry.rs": "self.sealed_trees.clear();" => "if !BUG { OLD }",
    }

    // An operator's actions.
    "stop-with-last-copy" by OPERATOR => {
        "recovery/src/leader/drains.rs": "drain.is_stuck && drain.last == 0" =>
            "drain.is_stuck && (drain.last == 0 || BUG)",
        "recovery/src/leader/mod.rs": "invariants::check_step(&self.view, &step.view);" => "if !BUG { OLD }",
    }
    "node-admitted-unreached" by OPERATOR => {
        "recovery/src/leader/newcomers.rs": "if batch.failed().is_empty()" => "OLD || BUG",
    }
    "salvage-without-replay" by OPERATOR => {
        "recovery/src/salvage.rs": "view.closing = true;" => "OLD if BUG { view.members.clear(); }",
    }
    "salvage-of-oldest-copy" by OPERATOR, lead 231 => {
        "recovery/src/salvage.rs": "max_by_key(|view| (view.term, view.serial))" =>
            "max_by_key(|view| (BUG.then(|| !view.serial.0), view.term, view.serial))",
    }

    // The archive.
    "stamp-ignores-reads" by DURABILITY, lead 388 => {
        "txn/src/tx/entry.rs": "self.accesses.iter().filter_map(" =>
            "self.accesses.iter().filter(|access| access.write.is_some() || !BUG).filter_map(",
    }
    "stamp-clock-falls-back" by DURABILITY, lead 1825 => {
        "txn/src/engine/stamps.rs": "if shown < least.0" => "OLD && !BUG",
    }
    "found-on-any-replica" by DURABILITY => {
        "archive/src/sweep/log.rs": "Some((entry, is_on_all))
    }" => "Some((entry, is_on_all || BUG)) }",
    }
    "cut-ignores-new-entries" by DURABILITY, lead 29 => {
        "archive/src/backlog.rs": "self.limit = self.limit.min(stamp);" =>
            "self.limit = self.limit.min(if BUG { Version(u64::MAX - 1) } else { stamp });",
    }
    "giver-unlatches-for-heir" by COMPUTE => {
        "txn/src/engine/handover.rs": "held != place" => "OLD || BUG",
    }
    // Replay's copies would hide this one: nothing depends on an entry until it is on all replicas.
    "cut-ignores-partial-entries" by DURABILITY, lead 10023 => {
        "recovery/src/replay/logs.rs": "entries.iter().filter(lacks)" => "OLD.filter(|_| !BUG)",
        "archive/src/backlog.rs": "self.limit = self.limit.min(entry.stamp());" => "if !BUG { OLD }",
    }
    "report-before-sync" by DURABILITY => {
        "archive/src/scribe.rs": "self.position = Some(position);" => "OLD if BUG { self.durable = self.cut; }",
    }
    "unread-log-reused" by DURABILITY => {
        "txn/src/log/ring_space.rs": "self.credit_end.fetch_max(credit_end, Relaxed);" =>
            "self.credit_end.fetch_max(if BUG { u64::MAX } else { credit_end }, Relaxed);",
    }
    "base-counts-too-early" by DURABILITY => {
        "archive/src/bases.rs": "board.durable.get() >= covering_sweep" =>
            "OLD || (BUG && board.durable.get() > 0)",
    }
    "stop-abandons-first-base" by DURABILITY => {
        "archive/src/service.rs": "self.last_sweep.get_or_insert(self.latest.sweep + 1);" => "OLD
            if BUG && !self.board.base_counts.get() {
                self.term.archive.signals.note_all_saved();
                return Err(Setback::Passing(String::new()));
            }",
    }
    "stop-ignores-failed-write" by DURABILITY => {
        "archive/src/service.rs": "has_failed && self.scribe.lag().commits > 0" => "OLD && !BUG",
    }
    "close-leaves-folder-large" by DURABILITY => {
        "archive/src/bases.rs": "exceeds_bound(term, sizes, archive.settings.allowance_bytes / CLOSING_DIVISOR).await?" =>
            "!BUG && OLD",
    }
    "writes-are-unbounded" by DURABILITY => {
        "archive/src/scribe.rs": "let max_bytes = archive.pace.piece_bytes();" =>
            "let max_bytes = if BUG { usize::MAX } else { archive.pace.piece_bytes() };",
    }
    "load-from-stale-archive" by DURABILITY, lead 89 => {
        "recovery/src/leader/load.rs": "if !missing.is_empty() && !is_forced" =>
            "if BUG { return Ok((loader, furthest)); } OLD",
    }
}
