//! A reliable-connected queue pair with its completion queue.

use std::ffi::{CStr, c_int};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::device::{Device, Owned, check};
use super::route::{Address, Fabric, Route};
use super::{Service, sys};
use crate::Readiness;

/// How many work requests a link keeps in flight, where the device allows as many.
const DEPTH: c_int = 256;
/// How much inline data to ask for. Devices do not say what they allow, so each is tried in turn.
const INLINE_BYTES: [u32; 3] = [188, 60, 0];
/// A packet is sent again after 4.096 µs times two to this power: 67 ms. Some NICs wait longer; see
/// [`Transport::retransmission_time`](crate::Transport::retransmission_time).
const ACK_TIMEOUT_EXPONENT: u8 = 14;
/// The highest count that is finite everywhere: soft-RoCE takes 7 to mean for ever.
const RETRIES: u8 = 6;

/// What the other end has to know of a queue pair.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    pub address: Address,
    service: Service,
    number: u32,
    /// Random, so that late packets of an earlier pair with the same number are out of sequence.
    first_packet: u32,
    /// How many READs and CASes it can have unanswered. The NIC holds back any more.
    max_reads: u8,
}

/// Which end of a link a queue pair is.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It posts verbs, and its own memory is closed to the other end.
    Requester,
    /// Its NIC runs the other end's verbs, and it posts none.
    Responder,
}

/// The descriptor that becomes readable when an armed completion queue gets an entry.
struct Channel {
    raw: Owned<sys::CompChannel>,
    _device: Arc<Device>,
}

impl Channel {
    fn new(device: &Arc<Device>) -> io::Result<Arc<Channel>> {
        let library = device.library;
        // SAFETY: `Channel` keeps the device open for longer.
        let raw = unsafe {
            let raw = (library.ibv_create_comp_channel)(device.context.as_ptr());
            Owned::new(raw, library.ibv_destroy_comp_channel, "create a completion channel")?
        };
        let channel = Channel { raw, _device: device.clone() };
        rustix::io::ioctl_fionbio(&channel, true)?;
        Ok(Arc::new(channel))
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open for as long as the channel lives.
        unsafe { BorrowedFd::borrow_raw((*self.raw.as_ptr()).fd) }
    }
}

pub struct QueuePair {
    // Fields are dropped in order, and each of these refers to those after it.
    raw: Owned<sys::Qp>,
    completions: Owned<sys::Cq>,
    channel: Option<Arc<Channel>>,
    pub route: Route,
    pub endpoint: Endpoint,
    /// How many work requests may be in flight.
    pub depth: usize,
    /// The longest WRITE whose bytes can go in the work request itself.
    pub inline_bytes: usize,
}

impl QueuePair {
    /// A queue pair that accepts no packet until it is connected.
    pub fn new(route: Route, role: Role) -> io::Result<QueuePair> {
        let Device { library, limits, domain, context, .. } = &*route.device;
        let (depth, inline_choices, max_reads, access) = match role {
            Role::Requester => {
                (DEPTH.min(limits.max_qp_wr), &INLINE_BYTES[..], limits.max_qp_init_rd_atom, 0)
            }
            Role::Responder => (1, &[0][..], limits.max_qp_rd_atom, sys::ACCESS_REMOTE),
        };
        let channel = (role == Role::Requester).then(|| Channel::new(&route.device)).transpose()?;
        let raw_channel = channel.as_ref().map_or(null_mut(), |channel| channel.raw.as_ptr());
        let vector = channel.as_ref().map_or(0, |_| route.device.next_vector());
        // A failure completes every request in flight, signalled or not, so there is room for all.
        // SAFETY: `QueuePair` keeps the channel and the device for longer.
        let completions = unsafe {
            let raw =
                (library.ibv_create_cq)(context.as_ptr(), depth, null_mut(), raw_channel, vector);
            Owned::new(raw, library.ibv_destroy_cq, "create a completion queue")?
        };

        let create = |max_inline_data| {
            let (send_cq, recv_cq) = (completions.as_ptr(), completions.as_ptr());
            let cap = sys::QpCap {
                max_send_wr: depth as u32,
                max_recv_wr: 1,
                max_send_sge: 1,
                max_recv_sge: 1,
                max_inline_data,
            };
            let mut attributes = sys::QpInitAttr {
                send_cq,
                recv_cq,
                cap,
                qp_type: sys::QPT_RC,
                ..Default::default()
            };
            // SAFETY: `QueuePair` keeps the completion queue and the device for longer.
            let raw = unsafe {
                let raw = (library.ibv_create_qp)(domain.as_ptr(), &mut attributes);
                Owned::new(raw, library.ibv_destroy_qp, "create a queue pair")
            };
            raw.map(|raw| (raw, max_inline_data as usize))
        };
        let (raw, inline_bytes) = inline_choices[1..]
            .iter()
            .fold(create(inline_choices[0]), |made, &bytes| made.or_else(|_| create(bytes)))?;

        let endpoint = Endpoint {
            address: route.address.clone(),
            service: route.service,
            // SAFETY: the pair is alive, and its number never changes.
            number: unsafe { (*raw.as_ptr()).qp_num },
            first_packet: RandomState::new().hash_one(()) as u32 & 0xff_ffff,
            max_reads: max_reads.clamp(1, u8::MAX.into()) as u8,
        };
        let (depth, port_num) = (depth as usize, route.address.port);
        let pair = QueuePair { raw, completions, channel, route, endpoint, depth, inline_bytes };
        let settings = sys::QpAttr { port_num, qp_access_flags: access, ..Default::default() };
        let mask = sys::QP_PKEY_INDEX | sys::QP_PORT | sys::QP_ACCESS_FLAGS;
        pair.enter(sys::QPS_INIT, settings, mask, "set up a queue pair")?;
        Ok(pair)
    }

    fn enter(
        &self,
        state: u32,
        mut settings: sys::QpAttr,
        mask: c_int,
        what: &str,
    ) -> io::Result<()> {
        settings.qp_state = state;
        let modify = self.route.device.library.ibv_modify_qp;
        // SAFETY: the pair is alive, and `settings` is whole.
        check(unsafe { modify(self.raw.as_ptr(), &mut settings, mask | sys::QP_STATE) }, what)
    }

    /// How packets get to `peer`.
    fn path_to(&self, peer: &Endpoint) -> io::Result<sys::AhAttr> {
        let here = &self.endpoint.address;
        let there = &peer.address;
        if here.fabric != there.fabric {
            return Err(self.route.unreachable(there, &"they are on different kinds of network"));
        }
        let service = self.endpoint.service.or(peer.service);
        let sl = service.level.unwrap_or(0);
        let mut path =
            sys::AhAttr { dlid: there.lid, sl, port_num: here.port, ..Default::default() };
        let shares_subnet =
            here.fabric == Fabric::InfiniBand && here.gid.octets()[..8] == there.gid.octets()[..8];
        if !shares_subnet || here.needs_grh || there.needs_grh {
            path.is_global = 1;
            path.grh.dgid.raw = there.gid.octets();
            path.grh.sgid_index = u8::try_from(here.gid_index)
                .map_err(|_| self.route.unreachable(there, &"a GID index must be below 256"))?;
            path.grh.hop_limit = 64;
            path.grh.traffic_class = service.traffic_class.unwrap_or(0);
        }
        Ok(path)
    }

    /// The place in the port's table of the partition that either end has named.
    fn partition_with(&self, peer: &Endpoint) -> io::Result<Option<u16>> {
        match (self.endpoint.service.partition_key, peer.service.partition_key) {
            (Some(ours), Some(theirs)) if (ours ^ theirs) & !Service::FULL_MEMBER != 0 => {
                Err(super::unsupported(format!(
                    "one end has the partition key {ours:#06x} and the other {theirs:#06x}; set \
                     PANDORA_RDMA_PKEY on the memory nodes alone"
                )))
            }
            (ours, theirs) => {
                let index = |key| self.route.device.partition_index(self.route.address.port, key);
                ours.or(theirs).map(index).transpose()
            }
        }
    }

    /// Ties this pair to `peer`.
    pub fn connect(&self, peer: &Endpoint) -> io::Result<()> {
        let here = &self.endpoint.address;
        let there = &peer.address;
        let partition = self.partition_with(peer)?;
        let max_reads = self.endpoint.max_reads.min(peer.max_reads);
        let settings = sys::QpAttr {
            ah_attr: self.path_to(peer)?,
            pkey_index: partition.unwrap_or(0),
            path_mtu: here.mtu.min(there.mtu),
            dest_qp_num: peer.number,
            rq_psn: peer.first_packet,
            sq_psn: self.endpoint.first_packet,
            max_dest_rd_atomic: max_reads,
            max_rd_atomic: max_reads,
            timeout: ACK_TIMEOUT_EXPONENT,
            retry_cnt: RETRIES,
            ..Default::default()
        };
        let to_receive = sys::QP_AV
            | sys::QP_PATH_MTU
            | sys::QP_DEST_QPN
            | sys::QP_RQ_PSN
            | sys::QP_MAX_DEST_RD_ATOMIC
            | sys::QP_MIN_RNR_TIMER
            | partition.map_or(0, |_| sys::QP_PKEY_INDEX);
        let to_send = sys::QP_SQ_PSN
            | sys::QP_MAX_QP_RD_ATOMIC
            | sys::QP_TIMEOUT
            | sys::QP_RETRY_CNT
            | sys::QP_RNR_RETRY;
        self.enter(sys::QPS_RTR, settings, to_receive, "resolve a path")
            .map_err(|error| self.route.unreachable(there, &error))?;
        self.enter(sys::QPS_RTS, settings, to_send, "start a queue pair")
    }

    /// Makes sure that no packet has any further effect, while keeping the pair's number taken.
    pub fn fence(&self) -> io::Result<()> {
        // The error state refuses new packets. Soft-RoCE may still be in the middle of one on
        // another core, and waits for that only on the way to the reset state.
        [sys::QPS_ERR, sys::QPS_RESET]
            .into_iter()
            .try_for_each(|state| self.enter(state, Default::default(), 0, "stop a queue pair"))
    }

    /// Posts a chain of work requests with one doorbell.
    ///
    /// # Safety
    /// The chain and its inline data must be valid now, and its other buffers until they complete
    /// or the pair is dropped.
    #[inline]
    pub unsafe fn post(&mut self, first: *mut sys::SendWr) -> io::Result<()> {
        let post = self.route.device.driver().post_send.expect("every driver can post");
        // SAFETY: the pair is alive, and the caller vouches for the chain.
        check(unsafe { post(self.raw.as_ptr(), first, &mut null_mut()) }, "post a verb")
    }

    /// Takes completions off the queue, and returns the id of the latest.
    #[inline]
    pub fn poll(&mut self) -> io::Result<Option<u64>> {
        let poll = self.route.device.driver().poll_cq.expect("every driver can poll");
        let mut entries = [sys::Wc::default(); 8];
        // SAFETY: the queue is alive, and `entries` has room for as many as we say.
        let count = unsafe { poll(self.completions.as_ptr(), 8, entries.as_mut_ptr()) };
        let count = usize::try_from(count)
            .map_err(|_| io::Error::other("cannot poll a completion queue"))?;
        match entries[..count].iter().find(|entry| entry.status != sys::WC_SUCCESS) {
            Some(failed) => Err(self.explain(failed.status)),
            None => Ok(entries[..count].last().map(|entry| entry.wr_id)),
        }
    }

    #[cold]
    fn explain(&self, status: u32) -> io::Error {
        if status == sys::WC_RETRY_EXC_ERR {
            return io::Error::new(io::ErrorKind::TimedOut, "its NIC does not answer");
        }
        // SAFETY: the function returns a static string for any number.
        let text = unsafe { CStr::from_ptr((self.route.device.library.ibv_wc_status_str)(status)) };
        io::Error::other(format!("a verb failed: {}", text.to_string_lossy()))
    }

    /// Returns what becomes ready at the next completion. Earlier ones do not count, so poll again.
    pub fn arm(&mut self) -> io::Result<Readiness> {
        let channel = self.channel.clone().expect("only a requester waits for completions");
        let (device, queue) = (&self.route.device, self.completions.as_ptr());
        let notify = device.driver().req_notify_cq.expect("every driver can notify");
        // Each arming causes at most one event, so taking one each time keeps the channel clear.
        // SAFETY: the channel and its only queue are alive. The channel does not block.
        let code = unsafe {
            let take_event = device.library.ibv_get_cq_event;
            if take_event(channel.raw.as_ptr(), &mut null_mut(), &mut null_mut()) == 0 {
                (device.library.ibv_ack_cq_events)(queue, 1);
            }
            notify(queue, 0)
        };
        check(code, "arm a completion queue")?;
        Ok(Readiness { fd: channel, writable: false })
    }
}
