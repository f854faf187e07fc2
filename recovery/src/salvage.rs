//! Taking over the memory nodes of a cluster whose monitors have lost their state.
//!
//! Every node keeps a copy of the view, and no member has acted on a view that some node lacks. So
//! the newest copy will do, provided that it is the newest that there is, and stays so:
//!
//! 1. Ask the nodes for their copies. Go no further while a leader is alive or a needed node is
//!    missing. Nothing has changed so far.
//! 2. Claim each node with a term that no earlier leader can reach, and ask again. A leader that was
//!    only cut off can now get no later view to them.
//! 3. Store the newest copy as a barrier that evicts every member. The rest is ordinary recovery.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::{
    Kept, Message, Node, NodeReport, NodeState, Partition, Peer, Term, Time, Token, View, ViewId,
};
use pandora_marks::{mark, planted};

use crate::leader::{Context, Loss, loss};
use crate::store::format;

/// A term is a generation, which counts salvages; then random bits, which tell apart two monitors
/// that salvage at once; then a count.
const GENERATION_SHIFT: u32 = 52;
const COUNT_BITS: u32 = 24;
/// Puts the salvaged view after any that a missing node or a member has had.
const SERIAL_LEAP: u64 = 1 << 32;
/// Skips the ids that the old leader may have given out unseen, and that a node may bar for good.
const PROCESS_LEAP: u64 = 100_000;

/// How many salvages lie before `term`.
pub(crate) fn generation(term: Term) -> u64 {
    term.0 >> GENERATION_SHIFT
}

/// How a monitor is to salvage.
#[derive(Clone, Copy, Debug)]
pub struct Salvage {
    /// How long to wait for missing nodes, and for nodes to notice that their leader's host is gone.
    pub patience: Duration,
    /// Whether to do without missing nodes that could have gone on as the cluster by themselves.
    pub force: bool,
}

/// A salvage under way.
pub(crate) struct Salvager {
    settings: Salvage,
    began: Time,
    /// The term that nodes are claimed with, once it is safe to claim them.
    claim: Option<Term>,
    asked: BTreeMap<Token, Question>,
    answers: BTreeMap<Token, Answer>,
}

/// A node is asked again whenever any of this changes.
#[derive(PartialEq)]
struct Question {
    peer: Peer,
    kept: ViewId,
    claim: Option<Term>,
}

struct Answer {
    term: Term,
    view: Option<View>,
}

impl Salvager {
    pub(crate) fn new(settings: Salvage, now: Time) -> Salvager {
        let (asked, answers) = Default::default();
        Salvager { settings, began: now, claim: None, asked, answers }
    }

    pub(crate) fn hear(&mut self, kept: Kept) {
        let decode = |bytes: &[u8]| {
            let warn = |why: &String| tracing::warn!("a memory node's copy of the view {why}");
            format::decode(bytes).inspect_err(warn)
        };
        // A node whose copy cannot be read counts as missing, since that copy may be the newest.
        match kept.view.as_deref().map(decode).transpose() {
            Ok(view) => drop(self.answers.insert(kept.token, Answer { term: kept.term, view })),
            Err(_) => drop(self.answers.remove(&kept.token)),
        }
    }

    /// Does what is due. Returns the view to lead from, once there is one, or why there will be none.
    pub(crate) fn act(&mut self, cx: &mut Context<'_>) -> Result<Option<View>, String> {
        let is_overdue = cx.detector.waited(self.began) > self.settings.patience;
        let plan = match self.plan(is_overdue, cx) {
            Err(obstacle) if is_overdue => return Err(obstacle),
            plan => plan.ok().flatten(),
        };
        if plan.is_some() && self.claim.is_none() {
            self.claim = Some(self.next_generation(cx));
            // The nodes get as long again to answer the claim.
            self.began = cx.now;
        }
        self.ask(plan.as_ref(), cx);
        let Some((mut view, claim)) = plan.zip(self.claim) else { return Ok(None) };
        let term_of = |node: &Node| self.answers[&node.offer.token].term;
        if view.live_nodes().any(|node| term_of(node) > claim) {
            return Err("another monitor is salvaging the same memory nodes".into());
        }
        if view.live_nodes().any(|node| term_of(node) < claim) {
            return Ok(None);
        }
        view.term = claim;
        view.serial.0 += SERIAL_LEAP;
        // Members may have seen a recovery end that this view has not, and be taking its latches.
        // Only behind a barrier is it safe to replay that log again.
        view.closing = true;
        if planted!("salvage-without-replay") {
            view.members.clear();
        }
        view.soft_barrier = None;
        view.next_process.0 += PROCESS_LEAP;
        view.evict_below = view.next_process;
        view.monitors = 1;
        Ok(Some(view))
    }

    /// Asks every node for its copy, and claims those of `plan`.
    fn ask(&mut self, plan: Option<&View>, cx: &mut Context<'_>) {
        for (peer, report) in cx.detector.nodes() {
            let token = report.offer.token;
            let is_wanted = |view: &View| view.live_nodes().any(|node| node.offer.token == token);
            let claim = self.claim.filter(|_| plan.is_some_and(is_wanted));
            let question = Question { peer, kept: report.kept, claim };
            if self.asked.get(&token) != Some(&question) {
                cx.net.send(peer, &Message::AskKept(token, claim));
                self.asked.insert(token, question);
            }
        }
    }

    fn next_generation(&self, cx: &mut Context<'_>) -> Term {
        let latest = self.answers.values().map(|answer| generation(answer.term)).max();
        let random = cx.net.random() % (1 << (GENERATION_SHIFT - COUNT_BITS - 1));
        Term((latest.unwrap_or(0) + 1) << GENERATION_SHIFT | random << COUNT_BITS)
    }

    /// The newest view, with the missing nodes removed. It is `None` while they may yet come.
    fn plan(&self, is_overdue: bool, cx: &Context<'_>) -> Result<Option<View>, String> {
        let newest = self.newest(cx)?;
        let is_missing = |node: &&Node| {
            !cx.detector.hears(node.offer.token) || !self.answers.contains_key(&node.offer.token)
        };
        let missing: Vec<&Node> = newest.live_nodes().filter(is_missing).collect();
        if self.claim.is_none() {
            check_no_leader(newest, cx)?;
        }
        self.check_missing(newest, &missing)?;
        if !missing.is_empty() && !is_overdue && self.claim.is_none() {
            return Ok(None);
        }
        let mut view = newest.clone();
        for node in view.nodes.iter_mut().filter(|node| missing.iter().any(|m| m.id == node.id)) {
            node.state = NodeState::Removed;
        }
        Ok(Some(view))
    }

    /// The newest copy that any node has shown. A cluster that never formed has nothing to salvage.
    fn newest(&self, cx: &Context<'_>) -> Result<&View, String> {
        let views = self.answers.values().filter_map(|answer| answer.view.as_ref());
        let formed = views.filter(|view| view.geometry.is_some());
        let mut newest = formed.clone().max_by_key(|view| (view.term, view.serial));
        mark!("salvage-finds-older-copy" if formed.clone().any(|view| Some(view) != newest));
        if planted!("salvage-of-oldest-copy") {
            newest = formed.clone().min_by_key(|view| view.serial);
        }
        let Some(newest) = newest else {
            return Err(match self.answers.len() {
                0 => format!(
                    "no memory node has come to {}. Nodes call only the monitors that they know, so \
                     listen at the address of the old one. If that is still running, there is \
                     nothing to salvage. Nodes of another release, or with another secret, are turned \
                     away",
                    cx.settings.address
                ),
                nodes => format!(
                    "none of the {nodes} memory nodes that have come has ever held data. If there \
                     are no others, start without --salvage"
                ),
            });
        };
        if formed.into_iter().any(|view| view.cluster != newest.cluster) {
            return Err("memory nodes of two clusters have come; stop those of one".into());
        }
        Ok(newest)
    }

    fn check_missing(&self, view: &View, missing: &[&Node]) -> Result<(), String> {
        let names = Vec::from_iter(missing.iter().map(ToString::to_string)).join(", ");
        if let Some(Loss { partitions, logs }) = loss(view, missing) {
            return Err(format!(
                "needed memory nodes are missing: {names}. No other has a whole replica of {} \
                 partitions and {logs} logs. Let them reach this monitor; if they have exited, that \
                 data is lost, and only an archive or a dump brings it back, in a new cluster",
                partitions.len()
            ));
        }
        if could_go_on_alone(view, missing) && !self.settings.force {
            return Err(format!(
                "needed memory nodes are missing: {names}. They have a replica of everything, so the \
                 cluster may have gone on there after it lost touch with the others. Let them reach \
                 this monitor; if they have exited, add --force, which loses any commit that only \
                 they had"
            ));
        }
        Ok(())
    }
}

fn check_no_leader(view: &View, cx: &Context<'_>) -> Result<(), String> {
    let is_ours = |report: &&NodeReport| report.identity.is_some_and(|(id, _)| id == view.cluster);
    let mut reports = cx.detector.nodes().map(|(_, report)| report).filter(is_ours);
    match reports.find_map(|report| report.leader.as_ref()) {
        Some(leader) => Err(format!(
            "the old leader is alive: the memory nodes still follow the monitor at {leader}. If its \
             state is lost, stop it first"
        )),
        None => Ok(()),
    }
}

/// Whether a leader could have removed all the nodes but `missing`, unknown to them. If not, every
/// later view that a member has acted on is kept by some node that is here.
fn could_go_on_alone(view: &View, missing: &[&Node]) -> bool {
    // A replica that is filling may have become whole.
    let is_there = |partition: &Partition| {
        partition.replicas.iter().any(|replica| missing.iter().any(|node| node.id == replica.node))
    };
    view.placed().all(|(id, partition)| is_there(partition) || view.giving_back.contains(&id))
}
