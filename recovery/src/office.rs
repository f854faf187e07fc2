//! What a monitor is to its cluster, which depends on the election and on the state that it found.

use std::sync::Arc;

use pandora_control::{Geometry, HOW_TO_UPGRADE, Message, Peer, Status, Time, View};
use pandora_marks::mark;

use crate::leader::{Context, Leader, standstill};
use crate::salvage::{Salvage, Salvager};

pub(crate) enum Office {
    /// It is not elected. If it has led, it has the view that it last stored.
    Standby(Option<Arc<View>>),
    Salvaging(Salvager),
    Leading(Box<Leader>),
    /// The state is that of an earlier release, whose memory nodes may hold data. It is left exactly
    /// as it is, so that that release can go on from it. The peers have been told so.
    Outdated(Arc<View>, Vec<Peer>),
}

impl Office {
    /// The office of a monitor that is elected and finds `stored`, or why it must stop.
    pub(crate) fn assume(
        stored: Option<Arc<View>>,
        salvage: Option<Salvage>,
        cx: &mut Context<'_>,
    ) -> Result<Office, String> {
        let format = stored.as_ref().and_then(|view| Some(view.geometry?.format));
        match (stored, salvage) {
            (_, Some(_)) if format.is_some() => Err(cannot_salvage(
                "this monitor's state is not empty. If it is that of the memory nodes, start \
                 without --salvage; if not, give an empty --dir or a new ZooKeeper path",
            )),
            (_, Some(salvage)) => Ok(Office::Salvaging(Salvager::new(salvage, cx.now))),
            (Some(view), None) if format.is_some_and(|format| format != Geometry::FORMAT) => {
                tracing::error!("{}", outdated());
                Ok(Office::Outdated(view, Vec::new()))
            }
            (stored, None) => Ok(Office::Leading(Box::new(Leader::new(stored, cx)))),
        }
    }

    /// Does what is due. Returns when to be called again at the latest, or why the monitor must stop.
    pub(crate) fn act(&mut self, cx: &mut Context<'_>) -> Result<Time, String> {
        match self {
            Office::Standby(_) => {}
            Office::Salvaging(salvager) => {
                if let Some(view) = salvager.act(cx).map_err(|why| cannot_salvage(&why))? {
                    let nodes = view.live_nodes().count();
                    tracing::info!(nodes, "salvaged the cluster's state from its memory nodes");
                    for node in view.nodes.iter().filter(|node| view.node(node.id).is_none()) {
                        tracing::warn!(
                            "memory node {node} is left out; its replicas will be rebuilt"
                        );
                    }
                    *self = Office::Leading(Box::new(Leader::new(Some(Arc::new(view)), cx)));
                    return Ok(cx.now);
                }
            }
            Office::Leading(leader) if leader.is_superseded(cx) => {
                mark!("leader-superseded-by-salvage");
                let why = "another monitor has salvaged this cluster, so this one's state is out of \
                    date. If that monitor is gone too, salvage again, with an empty state";
                return Err(why.into());
            }
            Office::Leading(leader) => return Ok(leader.act(cx)),
            Office::Outdated(_, told) => {
                let members = cx.detector.members().map(|(peer, _)| peer);
                let peers: Vec<Peer> = members.chain(cx.detector.nodes().map(|n| n.0)).collect();
                for &peer in peers.iter().filter(|peer| !told.contains(peer)) {
                    cx.net.send(peer, &Message::Refused(outdated()));
                }
                *told = peers;
            }
        }
        Ok(Time::NEVER)
    }

    /// Gives up the office.
    pub(crate) fn resign(&mut self) {
        let view = match self {
            Office::Standby(view) => view.take(),
            Office::Leading(leader) => Some(leader.view().clone()),
            Office::Salvaging(_) | Office::Outdated(..) => None,
        };
        *self = Office::Standby(view);
    }

    /// The leader, once its term is stored.
    pub(crate) fn leader(&self) -> Option<&Leader> {
        match self {
            Office::Leading(leader) if leader.is_established() => Some(leader),
            _ => None,
        }
    }

    /// The status, if this monitor is one to answer.
    pub(crate) fn status(&self, cx: &Context<'_>) -> Option<Status> {
        let without_store = |view| {
            let why = cx.store_trouble?;
            let problem = format!(
                "no monitor leads, because the store is out of reach, so no failure can be \
                 recovered: {why}"
            );
            Some(standstill(view, false, problem, cx))
        };
        match self {
            Office::Leading(leader) if leader.is_established() => Some(leader.status(cx)),
            Office::Leading(leader) => without_store(leader.view()),
            Office::Standby(view) => without_store(view.as_ref()?),
            Office::Salvaging(_) => None,
            Office::Outdated(view, _) => Some(standstill(view, true, outdated(), cx)),
        }
    }
}

pub(crate) fn cannot_salvage(why: &str) -> String {
    format!("cannot salvage: {why}")
}

fn outdated() -> String {
    format!(
        "the monitor's state is that of a cluster of an earlier release, which this release cannot \
         run, and leaves as it is. If that cluster's memory nodes are running, stop this monitor and \
         start the old one again. {HOW_TO_UPGRADE}"
    )
}
