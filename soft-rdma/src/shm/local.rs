//! A region for the threads of one process. It is private memory, which takes no descriptor and is no
//! file, and it is mapped only as far as it has been extended.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use pandora_rdma::{Caller, Export, Link};

use super::GATE_BYTES;
use super::access::Access;
use super::link::ShmLink;
use crate::memory::{HUGE_PAGE_BYTES, Memory};
use crate::tcp::GuestLink;

/// The region, and the links granted to it.
pub struct LocalRegion {
    memory: Arc<Memory>,
    /// The page with the gate of each link.
    grants: Vec<(Caller, Arc<Memory>)>,
}

/// The means to extend a [`LocalRegion`], and to see to its pages, while its node has it.
pub struct Mapping(Arc<Memory>);

impl LocalRegion {
    /// A region that has `bytes` for now, in small pages.
    pub fn new(bytes: u64) -> io::Result<(LocalRegion, Mapping)> {
        let memory = Arc::new(Memory::extensible(bytes)?);
        Ok((LocalRegion { memory: memory.clone(), grants: Vec::new() }, Mapping(memory)))
    }

    /// Gives a link to `caller`.
    pub fn grant(&mut self, caller: Caller) -> io::Result<Box<dyn Link>> {
        let gate_page = self.add_gate(caller)?;
        let region = self.memory.clone();
        Ok(Box::new(ShmLink(Access { region, gate_page, socket: None, lifeline: None })))
    }

    /// The same for a caller in another process, whose verbs a thread of this one must run.
    pub fn grant_to_guest(&mut self, caller: Caller) -> io::Result<GuestLink> {
        Ok(GuestLink { region: self.memory.clone(), gate_page: self.add_gate(caller)? })
    }

    fn add_gate(&mut self, caller: Caller) -> io::Result<Arc<Memory>> {
        self.grants.retain(|(_, gate_page)| Arc::strong_count(gate_page) > 1);
        let gate_page = Arc::new(Memory::private(GATE_BYTES)?);
        gate_page.gate().offer_remote_fence();
        self.grants.push((caller, gate_page.clone()));
        Ok(gate_page)
    }
}

impl Export for LocalRegion {
    /// No thread of this process is frozen while this one runs, so whoever is inside a verb is waited for.
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        self.grants.retain(|(caller, page)| !doomed(*caller) || page.gate().shut().is_some());
        self.grants.iter().map(|&(caller, _)| caller).filter(|&caller| doomed(caller)).collect()
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.memory.release(self.memory.clamp(range));
    }
}

impl Mapping {
    /// How much of the region can be used.
    pub fn bytes(&self) -> u64 {
        self.0.bytes() as u64
    }

    /// Makes that `bytes`.
    pub fn extend(&mut self, bytes: u64) -> io::Result<()> {
        self.0.extend(bytes)
    }

    /// Puts the `full` part in huge pages now, and all that is mapped after it as it is touched.
    pub fn use_huge_pages(&self, full: Range<u64>) {
        self.0.use_huge_pages(self.0.clamp(full));
    }

    /// Memory that was given back returns in small pages. This makes a huge one of those at `offset`, if
    /// they are dense. Returns where to go on, unless there is nothing more to look at.
    pub fn mend_huge_page(&self, offset: u64) -> Option<u64> {
        let index = offset as usize / HUGE_PAGE_BYTES;
        let end = (index + 1) * HUGE_PAGE_BYTES;
        (self.0.is_thinned() && end <= self.0.bytes()).then(|| {
            self.0.collapse_if_dense(index);
            end as u64
        })
    }
}

#[cfg(test)]
mod tests {
    use pandora_rdma::{Batch, LinkId, Port, ProcessId};

    use super::*;

    const LINK: LinkId = LinkId(0);
    const HUGE: u64 = HUGE_PAGE_BYTES as u64;

    fn port(region: &mut LocalRegion, id: u64) -> Port {
        let mut port = Port::default();
        port.attach(LINK, region.grant(Caller::Process(ProcessId(id))).unwrap());
        port
    }

    fn succeeds(port: &mut Port, fill: impl FnOnce(&mut Batch)) -> bool {
        let mut batch = Box::<Batch>::default();
        fill(&mut batch);
        port.post(batch);
        port.send();
        port.completed().unwrap().failed().is_empty()
    }

    fn word_at(mapping: &Mapping, offset: u64) -> [u8; 8] {
        mapping.0.cas(offset, [9; 8], [9; 8]).unwrap()
    }

    #[test]
    fn a_link_reaches_as_far_as_the_region_has_been_extended() {
        let (mut region, mut mapping) = LocalRegion::new(HUGE).unwrap();
        let [mut early, mut late] = [1, 2].map(|id| port(&mut region, id));
        let across_the_end = |batch: &mut Batch| batch.write(LINK, HUGE - 8, &[7; 16]);
        assert!(!succeeds(&mut early, across_the_end));
        mapping.extend(2 * HUGE).unwrap();
        assert!(succeeds(&mut late, across_the_end));
        assert_eq!([HUGE - 8, HUGE, HUGE + 8].map(|at| word_at(&mapping, at)[0]), [7, 7, 0]);
    }

    #[test]
    fn a_revoked_caller_is_waited_for_inside_a_verb_and_then_changes_nothing() {
        let (mut region, mapping) = LocalRegion::new(HUGE).unwrap();
        let [mut writer, mut discarder, mut other] = [1, 1, 2].map(|id| port(&mut region, id));
        assert!(succeeds(&mut other, |batch| batch.write(LINK, 0, &[7; 8])));
        let (doomed, gate_page) = region.grants[0].clone();
        let running = gate_page.gate().pass(|| Ok(region.revoke(&|caller| caller == doomed)));
        assert_eq!(running.unwrap(), [doomed]);
        assert_eq!(region.revoke(&|caller| caller == doomed), []);

        assert!(!succeeds(&mut writer, |batch| batch.write(LINK, 0, &[1; 8])));
        assert!(!succeeds(&mut discarder, |batch| batch.discard(LINK, 0, 4096)));
        assert_eq!(word_at(&mapping, 0), [7; 8]);
        assert!(succeeds(&mut other, |batch| batch.discard(LINK, 0, 4096)));
        assert_eq!(word_at(&mapping, 0), [0; 8]);
    }
}
