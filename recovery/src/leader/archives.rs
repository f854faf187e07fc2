//! Attaching archives, and keeping track of which folders have all that was synced.

use pandora_control::{
    ArchiveReport, ArchiveRequest, ArchiveStatus, Attachment, Load, MAX_ARCHIVES, Member,
    MemberReport, ProcessId, Role, View,
};

use super::{Context, Leader};
use crate::planner;

/// For how long an archive may make no progress, in units of the leader's patience.
const STUCK_UNITS: u32 = 5;

/// Brings what a view says of archives into line with its members.
pub(super) fn normalise(view: &mut View) {
    let is_member = |id| view.members.iter().any(|member| member.id == id);
    let durability = &mut view.durability;
    let gone = durability.attached.extract_if(.., |archive| !is_member(archive.process)).count();
    durability.changes += gone as u64;
    durability.load.take_if(|load| matches!(*load, Load::Checking(id) if !is_member(id)));

    let current = durability.attached.iter().filter(|archive| archive.is_current);
    let current = Vec::from_iter(current.map(|archive| archive.folder.id));
    // The last archives to go stay current for as long as nothing can be written without them.
    let may_be_written = view.members.iter().any(|member| member.applicant.role.is_writer());
    if !current.is_empty() || may_be_written {
        durability.current = current;
    }
}

/// The archives that this monitor hears, whether or not they are members.
pub(super) fn heard_archives(view: &View, cx: &Context<'_>) -> Vec<ArchiveStatus> {
    let reports = cx.detector.members().map(|(_, report)| report);
    let heard =
        reports.filter(|report| cx.detector.hears(report.applicant.token) && !report.leaving);
    let archives = heard.filter_map(|report| {
        let process = report.process.filter(|_| report.cluster == Some(view.cluster));
        Some(ArchiveStatus {
            pid: report.applicant.pid,
            process,
            report: *report.requests.archive.clone()?,
        })
    });
    archives.collect()
}

impl Leader {
    /// The archives that are members and are to stay so, with what each asks for.
    pub(super) fn archive_requests<'a>(
        &'a self,
        cx: &'a Context<'_>,
    ) -> impl Iterator<Item = (ProcessId, &'a ArchiveReport, &'a ArchiveRequest)> {
        self.reports(cx).filter_map(|(member, report)| {
            let archive = report.requests.archive.as_deref()?;
            let (id, request) = archive.request.as_ref()?;
            (*id == member.id && !self.evictions.contains_key(id))
                .then_some((*id, archive, request))
        })
    }

    /// The attachments that a barrier would add to `view`.
    fn new_attachments(&self, view: &View, cx: &Context<'_>) -> Vec<Attachment> {
        let durability = &view.durability;
        let mut all = durability.attached.clone();
        for (process, report, request) in self.archive_requests(cx) {
            let has_loaded = matches!(durability.load, Some(Load::Running(id, _)) if id == process);
            let may_attach =
                *request == ArchiveRequest::Attach && (has_loaded || durability.load.is_none());
            let is_new =
                all.iter().all(|it| it.process != process && it.folder.id != report.folder.id);
            let desk = (0..MAX_ARCHIVES as u8).find(|&desk| all.iter().all(|it| it.desk != desk));
            if let Some(desk) = desk.filter(|_| may_attach && is_new) {
                // The folder that a cluster was loaded from has all that is in it.
                all.push(Attachment {
                    process,
                    desk,
                    folder: report.folder.clone(),
                    is_current: has_loaded,
                });
            }
        }
        all.split_off(durability.attached.len())
    }

    /// Whether a writer has to wait to be admitted. It would cost the last archives their standing, which
    /// they need if a silent memory node turns out to have taken data with it.
    pub(super) fn is_too_soon_to_write(&self, cx: &Context<'_>) -> bool {
        let durability = &self.view.durability;
        durability.attached.iter().all(|archive| !archive.is_current)
            && !durability.current.is_empty()
            && self.view.live_nodes().any(|node| !cx.detector.hears(node.offer.token))
    }

    /// The members that have filled their rings.
    fn busy_members(&self, cx: &Context<'_>) -> Vec<ProcessId> {
        let busy = self.reports(cx).filter(|(_, report)| report.requests.loan);
        busy.map(|(member, _)| member.id).collect()
    }

    /// Whether an archive waits to be attached, a member for a loan, or a client for a seat that is lent.
    pub(super) fn archives_want_barrier(&self, cx: &Context<'_>) -> bool {
        let view = &self.view;
        if !self.new_attachments(view, cx).is_empty() {
            return true;
        }
        let Some(geometry) = view.geometry.filter(|_| view.durability.is_archived) else {
            return false;
        };
        let has_loan = |id| view.member(id).is_some_and(|member| member.loan.is_some());
        let busy = self.busy_members(cx);
        let would_lend = busy.iter().any(|&id| !has_loan(id))
            && !view.durability.attached.is_empty()
            && planner::loans(view, &busy)
                .iter()
                .any(|&(id, _)| busy.contains(&id) && !has_loan(id));
        let lacks_seat = self.applicants(cx).any(|applicant| applicant.role == Role::Client)
            && planner::free_seat(view, &geometry).is_none()
            && view.members.iter().any(|member| member.loan.is_some());
        would_lend || lacks_seat
    }

    /// For the view that opens an epoch: attaches the archives that wait, and lends the spare seats.
    pub(super) fn open_archives(&self, next: &mut View, cx: &Context<'_>) {
        normalise(next);
        for attachment in self.new_attachments(next, cx) {
            tracing::info!(folder = %attachment.folder, "an archive is attached");
            next.durability.attached.push(attachment);
            next.durability.changes += 1;
            next.durability.load = None;
        }
        next.durability.is_archived = !next.durability.attached.is_empty();
        let loans = match next.durability.is_archived {
            true => planner::loans(next, &self.busy_members(cx)),
            false => Vec::new(),
        };
        for member in &mut next.members {
            member.loan =
                loans.iter().find(|(id, _)| *id == member.id).map(|(_, loan)| loan.clone());
        }
    }

    /// Takes note of the archives whose bases have come to count.
    pub(super) fn follow_archives(&self, next: &mut Option<View>, cx: &Context<'_>) {
        for (id, ..) in
            self.archive_requests(cx).filter(|(.., request)| **request == ArchiveRequest::Current)
        {
            let attached = &self.view.durability.attached;
            if let Some(at) = attached.iter().position(|it| it.process == id && !it.is_current) {
                self.edit(next).durability.attached[at].is_current = true;
            }
        }
    }

    /// Why a member has to go for the sake of durability, if it has.
    pub(super) fn archival_reason_to_evict(
        &self,
        member: &Member,
        cx: &Context<'_>,
    ) -> Option<&'static str> {
        let durability = &self.view.durability;
        let is_attached = durability.attachment(member.id).is_some();
        if durability.load.is_some() && (member.applicant.role.is_user() || is_attached) {
            return Some("the cluster is to be loaded");
        }
        let report = cx.detector.member(member)?.requests.archive.as_ref()?;
        if report.request == Some((member.id, ArchiveRequest::Resign)) {
            return Some("it is an archive that has given up");
        }
        // It cannot sweep while a memory node is failing.
        let is_calm = self.outage.is_none() && !self.view.closing;
        let limit = STUCK_UNITS * cx.settings.patience();
        let is_stuck = is_attached && is_calm && u128::from(report.stuck_ms) > limit.as_millis();
        (is_stuck && !cx.settings.is_self_contained)
            .then_some("it is an archive that makes no progress")
    }

    /// What would keep the data from surviving the loss of every node, in a cluster that is meant to.
    pub(super) fn problem_of_archives(&self, cx: &Context<'_>) -> Option<String> {
        let durability = &self.view.durability;
        let has_lost_all = durability.changes > 0 && durability.attached.is_empty();
        self.load_under_way(cx).or_else(|| {
            has_lost_all.then(|| {
                "the last archive has gone, so nothing reaches a disk; start `pandora archive` again".into()
            })
        })
    }

    /// A note for each archive that has been evicted, and has not got as far as being attached again.
    pub(super) fn failing_archives(&self, cx: &Context<'_>) -> Vec<String> {
        let explain = |(_, report): (_, &MemberReport)| {
            let folder = &report.requests.archive.as_ref()?.folder;
            let attachment = report.process.and_then(|id| self.view.durability.attachment(id));
            (report.first_process != report.process && attachment.is_none()).then(|| {
                format!(
                    "the archive of {folder} was evicted, and is not attached again; it has to reach \
                     every memory node"
                )
            })
        };
        cx.detector.members().filter_map(explain).collect()
    }

    /// Why archives that could be attached are not.
    pub(super) fn waiting_archives(&self, cx: &Context<'_>) -> Vec<String> {
        let attached = &self.view.durability.attached;
        let waiting = self
            .archive_requests(cx)
            .filter(|&(id, ..)| attached.iter().all(|it| it.process != id));
        let explain = |(_, report, _): (_, &ArchiveReport, _)| {
            let folder = &report.folder;
            match attached.iter().find(|other| other.folder.id == folder.id) {
                Some(other) => Some(format!(
                    "the archive of {folder} waits, because its folder is a copy of {}, which is in use; give it an empty one",
                    other.folder
                )),
                None => (attached.len() == MAX_ARCHIVES).then(|| {
                    format!("the archive of {folder} waits, because {MAX_ARCHIVES} are attached, which is the limit")
                }),
            }
        };
        waiting.filter_map(explain).collect()
    }
}
