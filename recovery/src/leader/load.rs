//! Choosing the folder that an empty cluster is loaded from, and keeping clients out until it is.

use pandora_control::{
    ArchiveRequest, Durability, FolderName, Holdings, Load, ProcessId, Role, Terms, View,
};
use pandora_marks::{mark, planted};

use super::{Context, Leader};

/// How many earlier lives a view remembers. A folder from before them cannot be attached.
const MAX_ANCESTRY: usize = 64;

/// What an empty cluster waits for.
enum Want<'a> {
    Archive,
    Peers(Vec<&'a FolderName>),
    Current,
    /// The archives that it could do without get a moment to come.
    Stragglers,
}

impl Leader {
    /// Takes a load one step on.
    pub(super) fn follow_load(&self, next: &mut Option<View>, cx: &Context<'_>) {
        let view = &self.view;
        let mut archive_requests = self.archive_requests(cx);
        match view.durability.load {
            None if view.durability.is_unclaimed() => {
                if let Some((id, ..)) =
                    archive_requests.find(|(.., request)| **request == ArchiveRequest::Check)
                {
                    self.edit(next).durability.load = Some(Load::Checking(id));
                }
            }
            Some(Load::Checking(checker)) => {
                if archive_requests.any(|(id, _, request)| {
                    id == checker && matches!(request, ArchiveRequest::Load(_))
                }) {
                    self.edit(next).durability.load = Some(Load::Awaiting(Terms::AllFellows));
                }
            }
            Some(Load::Awaiting(terms)) => {
                // An archive that had not heard of the load would take its tables for another database's.
                let has_heard =
                    |member| cx.detector.member(member).is_some_and(|it| it.seen == view.serial);
                if view.members.iter().all(has_heard)
                    && let Ok((loader, holdings)) = self.choose_loader(terms, cx)
                {
                    tracing::info!(process = loader.0, "an archive loads the cluster");
                    begin_life(self.edit(next), loader, holdings, terms);
                }
            }
            None | Some(Load::Running(..)) => {}
        }
    }

    /// The archive with the furthest folder, once that is known.
    fn choose_loader<'a>(
        &'a self,
        terms: Terms,
        cx: &'a Context<'_>,
    ) -> Result<(ProcessId, &'a Holdings), Want<'a>> {
        let durability = &self.view.durability;
        assert!(self.view.members.iter().all(|member| !member.applicant.role.is_user()));
        let lineage = if durability.is_unclaimed() {
            self.offered_lineage(cx)
        } else {
            Some(durability.lineage)
        };
        let mut offers = Vec::new();
        let mut come = Vec::new();
        for (id, report, request) in self.archive_requests(cx) {
            match request {
                ArchiveRequest::Load(holdings) if lineage == Some(holdings.lineage) => {
                    offers.push((id, holdings));
                    come.push(report.folder.id);
                }
                // Its folder has nothing to load.
                ArchiveRequest::Attach => come.push(report.folder.id),
                _ => {}
            }
        }
        let &(loader, furthest) =
            offers.iter().max_by_key(|(_, it)| it.position).ok_or(Want::Archive)?;

        let is_forced = terms == Terms::Forced || offers.iter().any(|(_, it)| it.is_forced);
        let has_current = come.iter().any(|id| durability.current.contains(id));
        if !is_forced && terms != Terms::AllFellows && !has_current {
            return Err(Want::Current);
        }
        // A folder forgets a peer only once it has all that the peer has synced.
        let missing = Vec::from_iter(furthest.peers.iter().filter(|it| !come.contains(&it.id)));
        if planted!("load-from-stale-archive") {
            return Ok((loader, furthest));
        }
        if !missing.is_empty() && !is_forced && terms != Terms::AnyCurrent {
            mark!("load-waits-for-peer");
            return Err(Want::Peers(missing));
        }
        // No folder names an archive that was attached only while that folder was away.
        let archives = self.view.members.iter().filter(|it| it.applicant.role == Role::Archive);
        let is_one_undecided = archives.count() > self.archive_requests(cx).count();
        let may_be_outdone = !missing.is_empty() || is_one_undecided || (is_forced && !has_current);
        if may_be_outdone && cx.detector.waited(self.load_changed_at) < 2 * cx.settings.patience() {
            mark!("forced-load-waits-for-undecided-archive" if is_forced && is_one_undecided);
            return Err(Want::Stragglers);
        }
        Ok((loader, furthest))
    }

    /// The database that the first archive to have come offers.
    pub(super) fn offered_lineage(&self, cx: &Context<'_>) -> Option<u64> {
        self.archive_requests(cx).find_map(|(.., request)| match request {
            ArchiveRequest::Load(holdings) => Some(holdings.lineage),
            _ => None,
        })
    }

    /// What keeps clients out, while the cluster is to be loaded.
    pub(super) fn load_under_way(&self, cx: &Context<'_>) -> Option<String> {
        let terms = match self.view.durability.load? {
            Load::Awaiting(terms) => terms,
            Load::Checking(_) | Load::Running(..) => return Some(LOADING.into()),
        };
        let force = "give an archive --force, or run `pandora rollback --force`";
        Some(match self.choose_loader(terms, cx) {
            Ok(_) | Err(Want::Stragglers) => LOADING.into(),
            Err(Want::Archive) => {
                "the cluster is empty, and waits for an archive to load it".into()
            }
            Err(Want::Current) => format!(
                "the cluster is empty, and waits for an archive that was current when its data was \
                 lost. To load it from an older one, and lose what that lacks, {force}"
            ),
            Err(Want::Peers(missing)) => format!(
                "the cluster is empty, and waits for the archives of {}, which may have later commits \
                 than those that have come. To do without them, {force}",
                Vec::from_iter(missing.iter().map(ToString::to_string)).join(", ")
            ),
        })
    }
}

const LOADING: &str = "the cluster is being loaded from an archive";

/// Makes the cluster the next life of the database that `holdings` describes.
fn begin_life(view: &mut View, loader: ProcessId, holdings: &Holdings, terms: Terms) {
    let durability = &mut view.durability;
    let known = if durability.lineage == holdings.lineage { durability.incarnation } else { 0 };
    durability.incarnation =
        Durability::incarnation_after(known.max(holdings.position.incarnation), view.cluster);
    durability.lineage = holdings.lineage;
    durability.ancestry = holdings.ancestry.clone();
    durability.ancestry.push(holdings.position);
    durability.ancestry.drain(..durability.ancestry.len().saturating_sub(MAX_ANCESTRY));
    durability.load = Some(Load::Running(loader, terms));
}
