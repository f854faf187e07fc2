//! From joining a cluster to being attached to it: whether the folder may follow that cluster, or has to
//! load it first. Nothing here changes a file.

use pandora_control::{ArchiveRequest, Durability, FolderId, FolderName, Holdings, Load};
use pandora_marks::{mark, planted};
use pandora_rdma::Batch;
use pandora_txn::{Observer, catalog};

use crate::archive::{Setback, Term};
use crate::folder::{Cut, Folder, PeerFolder};
use crate::{Error, Phase, load};

/// How an archive has come to be attached.
pub(crate) struct Enrolment {
    /// Set if it has loaded the cluster, and so needs no new base: what it has left out.
    pub(crate) loaded: Option<Cut>,
    /// The peers that its folder names in this database.
    pub(crate) peers: Vec<PeerFolder>,
}

pub(crate) async fn enrol(term: Term<'_>) -> Result<Enrolment, Setback> {
    let is_forced = term.archive.settings.is_forced;
    let now_ns = (term.archive.settings.time_of_day_ns)(term.engine.now());
    let look = move |folder: &mut Folder| {
        folder.note_time(now_ns);
        (holdings(folder, is_forced), folder.is_blank(), folder.identity().cloned())
    };
    let (holdings, is_blank, identity) = term.archive.with_folder(look).await;
    let mut loaded = None;
    loop {
        let view = term.view().await?;
        let durability = &view.durability;
        if durability.attachment(term.process).is_some() {
            let identity = identity.filter(|it| it.lineage == durability.lineage);
            return Ok(Enrolment { loaded, peers: identity.map_or(Vec::new(), |it| it.peers) });
        }
        if term.archive.signals.is_stopping() && durability.terms().is_some() {
            return Err(Setback::Passing("it was stopped before the cluster was loaded".into()));
        }
        // A folder that has never held a table can follow any database.
        let holdings = holdings.as_ref().filter(|it| !is_blank || it.lineage == durability.lineage);
        let request = match (holdings, durability.load) {
            (None, _) => Some(ArchiveRequest::Attach),
            (Some(_), Some(Load::Running(loader, _))) if loader == term.process => {
                if loaded.is_none() {
                    loaded = Some(load::load_for(term).await?);
                }
                Some(ArchiveRequest::Attach)
            }
            (Some(holdings), _) => choose_request(term, holdings, durability).await?,
        };
        let is_unreached =
            request == Some(ArchiveRequest::Attach) && !reaches_every_node(term).await;
        match request.filter(|_| !is_unreached) {
            Some(request) => term.request(request),
            None => term.engine.report_as_archive(&term.archive.name, None),
        }
        if loaded.is_none() {
            let why = match durability.load {
                _ if is_unreached => "an answer from every memory node",
                Some(_) => "the cluster to be loaded",
                None => "the leader",
            };
            term.archive.signals.set_phase(Phase::Waiting(format!("it waits for {why}")));
        }
        term.rest().await?;
    }
}

/// Writers wait for an archive that is attached, so one that could not read their logs must not be.
async fn reaches_every_node(term: Term<'_>) -> bool {
    let probe = async {
        let mut observer = Observer::begin(term.engine).await?;
        let view = observer.view();
        let bytes = view.geometry.expect("a cluster with a member has formed").probe_bytes();
        let mut batch = Batch::default();
        view.live_nodes().for_each(|node| _ = batch.read(node.link, 0, bytes));
        observer.round(&mut batch).await
    };
    let has_reached = planted!("archive-attaches-unreached") || probe.await.is_ok();
    mark!("archive-misses-a-node" if !has_reached);
    has_reached
}

/// What an archive whose folder has `holdings` asks for, unless it is the one to load.
async fn choose_request(
    term: Term<'_>,
    holdings: &Holdings,
    durability: &Durability,
) -> Result<Option<ArchiveRequest>, Setback> {
    let dir = || term.archive.name.dir.clone().into();
    let is_same_database = holdings.lineage == durability.lineage;
    let offer = || Some(ArchiveRequest::Load(holdings.clone()));
    let is_covered = is_same_database && durability.descends_from(holdings.position);
    match durability.load {
        None if is_covered => Ok(Some(ArchiveRequest::Attach)),
        // It has followed this very cluster, which is to be loaded only if it has never had a table.
        Some(_) if is_covered && durability.is_unclaimed() => Ok(Some(ArchiveRequest::Attach)),
        None if is_same_database => Err(Error::Ahead { dir: dir() }.into()),
        _ if !is_same_database && !durability.is_unclaimed() => {
            Err(Error::OtherCluster { dir: dir() }.into())
        }
        Some(Load::Awaiting(_)) => Ok(offer()),
        Some(Load::Running(..)) => Ok(None),
        Some(Load::Checking(checker)) if checker != term.process => Ok(None),
        None | Some(Load::Checking(_)) => {
            // The first look spares the clients of a cluster that will be refused. Only one that
            // begins when they are all gone is certain.
            let view = term.view().await?;
            let is_certain = view.durability.load == Some(Load::Checking(term.process))
                && view.durability.attached.is_empty()
                && view.members.iter().all(|member| !member.applicant.role.is_user());
            let (_, last_table_id) = catalog::inventory(term.engine).await?;
            // A peer may have begun to load meanwhile, but not before this archive heard of the load.
            let now = &term.view().await?.durability;
            match now.is_unclaimed() && now.terms().is_none() {
                false => Ok(None),
                true if last_table_id > 0 => Err(Error::OtherCluster { dir: dir() }.into()),
                true if is_certain => Ok(offer()),
                true => Ok(Some(ArchiveRequest::Check)),
            }
        }
    }
}

/// What the folder could load a cluster with, unless it is empty.
fn holdings(folder: &Folder, is_forced: bool) -> Option<Holdings> {
    let position = folder.position()?;
    let identity = folder.identity().expect("a folder has an identity before it has a base");
    let name = |it: &PeerFolder| FolderName {
        id: FolderId(it.archive),
        host: it.host.clone(),
        dir: it.dir.clone(),
    };
    // It may have heard of lives that its contents never reached.
    let mut ancestry = identity.ancestry.clone();
    ancestry.retain(|load| load.incarnation < position.incarnation);
    let peers = identity.peers.iter().map(name).collect();
    Some(Holdings { lineage: identity.lineage, position, ancestry, peers, is_forced })
}
