//! The transport's limit: a workload's verbs in their dependent rounds, with nothing decided.
//!
//! This writes raw bytes to memory nodes, so it is only for a cluster that was made for it. Even
//! there it keeps to frames that no partition has.

mod profile;

use std::time::Duration;

use fastrand::Rng;
use pandora::Cost;
use pandora_control::{Dialer, Frame, Time, View};
use pandora_rdma::{Batch, Caller, LinkId, Port, WORD};

use crate::error::ensure;
use crate::run::{Cluster, Plan, Sheet, wait_for};
use crate::workload::smallbank::Request;
use crate::{Done, Ending, Error, Result};
pub use profile::Profile;
use profile::{IMAGE_BYTES, RECORD_BYTES, Script, Step};

/// Records lie together on one node in slabs, as they do in a table.
const SLAB_RECORDS: u64 = 1024;
const SLAB_BYTES: u64 = SLAB_RECORDS * RECORD_BYTES as u64;
const SAMPLE_RECORDS: usize = 1 << 16;
const LOG_SLOT_BYTES: u64 = 256;
const PREFETCHED_TRANSACTIONS: usize = 32;
/// Their lines must still be in the nearest cache when they run.
const PREFETCHED_VERBS: usize = 384;
const PATIENCE: Duration = Duration::from_secs(30);

type Replicas = [(LinkId, u64); 3];

/// What the threads of one process share.
pub struct Rig {
    view: std::sync::Arc<View>,
    caller: Caller,
    dialer: Box<dyn Dialer>,
    profile: Profile,
    scripts: Vec<Script>,
    accounts: u64,
    /// Records that were drawn with SmallBank's skew.
    sample: Vec<u64>,
    coordinators: u32,
    slabs: Vec<Replicas>,
    /// A slab for each thread, which holds its log slots.
    logs: Vec<Replicas>,
}

/// A transaction in flight. Its batch's tag is its index.
#[derive(Clone, Copy, Default)]
struct Flight {
    script: usize,
    round: usize,
    records: [u64; 3],
    /// Decides which records the next [`Step::ReadAny`]s read.
    draws: u64,
    began: Time,
}

impl Rig {
    /// Borrows the identity of this process, which must be a member.
    pub fn new(
        cluster: &dyn Cluster,
        plan: &Plan,
        profile: &Profile,
        accounts: u64,
    ) -> Result<Rig> {
        let view = cluster.status()?.view;
        let member = view.members.iter().find(|member| member.applicant.pid == std::process::id());
        let (Some(member), Some(geometry)) = (member, view.geometry) else {
            return Err(Error::Failed("this process is not a member of the cluster".into()));
        };
        let nodes = Vec::from_iter(view.live_nodes());
        let replicas = usize::from(view.replicas);
        let taken = view.partitions.iter().flat_map(|partition| &partition.replicas);
        let first_free = taken.map(|replica| replica.frame.0 + 1).max().unwrap_or(0);
        let mut ends = vec![geometry.frame(Frame(first_free)).start; nodes.len()];
        let mut place = |slab: usize| {
            let mut places = [(LinkId(0), 0); 3];
            for (replica, place) in places.iter_mut().enumerate().take(replicas) {
                let node = (slab + replica) % nodes.len();
                *place = (nodes[node].link, ends[node]);
                ends[node] += SLAB_BYTES;
            }
            places
        };
        let slabs = (0..(2 * accounts).div_ceil(SLAB_RECORDS) as usize).map(&mut place).collect();
        // Members' seats differ, and on a cluster this new they are low.
        let threads = plan.threads as usize;
        let seat = usize::from(member.seat.expect("a client has a seat").0);
        let logs = (0..(seat + 1) * threads).map(&mut place);
        let logs = Vec::from_iter(logs).split_off(seat * threads);
        let fits = nodes.iter().zip(ends).all(|(node, end)| end <= node.offer.region_bytes);
        ensure!(fits, Failed, "{accounts} accounts do not fit; raise --memory, or lower --scale");
        let mut rng = Rng::with_seed(plan.seed);
        Ok(Rig {
            sample: (0..SAMPLE_RECORDS)
                .map(|_| Request::draw(&mut rng, accounts).account)
                .collect(),
            caller: Caller::Process(member.id),
            dialer: cluster.dialer()?,
            profile: profile.clone(),
            scripts: profile.scripts(replicas),
            accounts,
            coordinators: plan.coordinators,
            slabs,
            logs,
            view,
        })
    }

    /// Keeps one thread's coordinators busy until the run is over.
    pub fn run(&self, thread: u32, seed: u64, sheet: Sheet<'_>) -> Result<()> {
        let mut port = Port::default();
        for node in self.view.live_nodes() {
            self.dialer.dial(&mut port, self.view.cluster, node, self.caller);
        }
        let (log, rng) =
            (&self.logs[thread as usize], &mut Rng::with_seed(seed ^ u64::from(thread)).fork());
        let (mut flights, mut spare, mut sources) =
            (Vec::new(), Vec::<Box<Batch>>::new(), Vec::new());
        open_links(&mut port, self.view.live_nodes().map(|node| node.link))?;
        sheet.await_start()?;
        if port.is_direct() {
            return self.run_direct(&mut port, log, rng, sheet);
        }
        let (mut idle_coordinators, mut now) = (self.coordinators, Time::real());
        let mut heard = now;
        while !sheet.is_over(now) {
            for _ in 0..std::mem::take(&mut idle_coordinators) {
                let mut batch = spare.pop().unwrap_or_else(|| {
                    let mut batch = Box::<Batch>::default();
                    batch.tag = flights.len() as u32;
                    flights.push(Flight::default());
                    batch
                });
                let flight = &mut flights[batch.tag as usize];
                *flight = self.begin(now, rng);
                self.fill(&mut batch, flight, log);
                port.post(batch);
            }
            let has_posted = port.has_unsent();
            port.send();
            if has_posted {
                port.gather(false);
            }
            port.receive();
            now = Time::real();
            while let Some(mut batch) = port.completed() {
                check(&port, &batch)?;
                let flight = &mut flights[batch.tag as usize];
                let script = &self.scripts[flight.script];
                (flight.round, heard) = (flight.round + 1, now);
                if flight.round == script.round_trips {
                    sheet.record(&done(script), flight.began, now);
                    idle_coordinators += 1;
                }
                if flight.round < script.rounds.len() {
                    self.fill(&mut batch, flight, log);
                    port.post(batch);
                } else {
                    spare.push(batch);
                }
            }
            if heard != now {
                sources.clear();
                if port.arm(&mut sources) {
                    pandora_rdma::wait(&sources, Some(Duration::from_millis(10)));
                }
            }
            ensure!(now - heard < PATIENCE, Failed, "no verb has completed for {PATIENCE:?}");
        }
        Ok(())
    }

    /// Where verbs run in this thread: prefetches for many transactions, then runs each to its end.
    fn run_direct(
        &self,
        port: &mut Port,
        log: &Replicas,
        rng: &mut Rng,
        sheet: Sheet<'_>,
    ) -> Result<()> {
        let (prefetcher, mut batch) = (port.prefetcher(), Batch::default());
        let (mut flights, mut now) = (Vec::new(), Time::real());
        while !sheet.is_over(now) {
            let mut verbs = 0;
            while flights.len() < PREFETCHED_TRANSACTIONS && verbs < PREFETCHED_VERBS {
                let flight = self.begin(now, rng);
                verbs += self.scripts[flight.script].verbs;
                flights.push(flight);
            }
            for flight in &flights {
                for &(record, replica, is_written) in &self.scripts[flight.script].lines {
                    let (link, offset) = self.place(flight.records[record], replica);
                    prefetcher.prefetch(link, offset, RECORD_BYTES as usize, is_written);
                }
                let mut draws = flight.draws;
                for _ in 0..self.scripts[flight.script].reads_of_any {
                    let (link, offset) = self.any_record(&mut draws);
                    prefetcher.prefetch(link, offset, RECORD_BYTES as usize, false);
                }
            }
            for flight in &mut flights {
                while flight.round < self.scripts[flight.script].rounds.len() {
                    self.fill(&mut batch, flight, log);
                    port.run(&mut batch);
                    check(port, &batch)?;
                    flight.round += 1;
                }
            }
            now = Time::real();
            for flight in flights.drain(..) {
                sheet.record(&done(&self.scripts[flight.script]), flight.began, now);
            }
        }
        Ok(())
    }

    #[inline]
    fn place(&self, record: u64, replica: usize) -> (LinkId, u64) {
        let (link, slab) = self.slabs[(record / SLAB_RECORDS) as usize][replica];
        (link, slab + record % SLAB_RECORDS * u64::from(RECORD_BYTES))
    }

    /// The next of the records that `draws` decides. It costs a few instructions, so as not to lower the limit.
    #[inline]
    fn any_record(&self, draws: &mut u64) -> (LinkId, u64) {
        *draws = draws.wrapping_add(1);
        self.place(self.sample[*draws as usize % SAMPLE_RECORDS], 0)
    }

    #[inline]
    fn begin(&self, began: Time, rng: &mut Rng) -> Flight {
        let request = Request::draw(rng, self.accounts);
        let records = request.accesses().map(|access| {
            access.map_or(0, |access| access.book as u64 * self.accounts + access.account)
        });
        Flight {
            script: self.profile.pick(&request, self.scripts.len(), rng),
            round: 0,
            records,
            draws: rng.u64(..),
            began,
        }
    }

    #[inline]
    fn fill(&self, batch: &mut Batch, flight: &mut Flight, log: &Replicas) {
        let records = flight.records;
        let own = |record: usize, replica| self.place(records[record], replica);
        let read = |batch: &mut Batch, (link, offset), bytes: u32| {
            batch.read(link, offset, bytes as usize);
        };
        let write = |batch: &mut Batch, (link, offset), skip: u64, bytes: u32| {
            let span = batch.reserve(bytes as usize);
            batch.write_span(link, offset + skip, span);
        };
        let log_slot = u64::from(batch.tag) * LOG_SLOT_BYTES % SLAB_BYTES;
        batch.clear();
        for &step in &self.scripts[flight.script].rounds[flight.round] {
            match step {
                Step::Latch(record) => {
                    let (link, offset) = own(record, 0);
                    batch.cas(link, offset, 0, 1);
                }
                Step::Read(record) => read(batch, own(record, 0), RECORD_BYTES),
                Step::Validate(record) => read(batch, own(record, 0), 2 * WORD as u32),
                Step::Log { replica, bytes } => write(batch, log[replica], log_slot, bytes),
                Step::Apply { record, replica } => {
                    write(batch, own(record, replica), WORD as u64, IMAGE_BYTES);
                }
                Step::Unlatch(record) => {
                    let (link, offset) = own(record, 0);
                    batch.write(link, offset, &[0; WORD]);
                }
                Step::ReadAny => read(batch, self.any_record(&mut flight.draws), RECORD_BYTES),
            }
        }
    }
}

/// Runs one READ on each link.
fn open_links(port: &mut Port, links: impl Iterator<Item = LinkId>) -> Result<()> {
    let mut batch = Box::<Batch>::default();
    links.for_each(|link| _ = batch.read(link, 0, WORD));
    port.post(batch);
    let batch = wait_for("the links did not open", PATIENCE, || {
        port.send();
        port.receive();
        Ok(port.completed())
    })?;
    port.send();
    check(port, &batch)
}

#[inline]
fn check(port: &Port, batch: &Batch) -> Result<()> {
    match batch.failed().iter().find_map(|link| port.error(link)) {
        Some(error) => Err(Error::Failed(format!("a link failed: {error}"))),
        None => Ok(()),
    }
}

#[inline]
fn done(script: &Script) -> Done {
    let mut cost = Cost::default();
    (cost.round_trips, cost.verbs) = (script.round_trips as u64, script.verbs as u64);
    Done {
        kind: script.kind,
        ending: if script.refused { Ending::Miss } else { Ending::Hit },
        cost,
    }
}
