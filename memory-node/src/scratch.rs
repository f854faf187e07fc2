//! Small regions beside a node's own, on the same device, on which `pandora doctor` tests the fabric.
//!
//! A link to one cannot reach stored data, and needs no membership.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use pandora_control::Token;
use pandora_rdma::{Caller, Export};

use crate::region::Region;

/// The size of a scratch region.
pub const SCRATCH_BYTES: u64 = 64 << 10;
const MAX_REGIONS: usize = 4;
/// A region whose user has not freed it after so long makes way for another.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);
/// A verb that is running usually ends within microseconds.
const REVOCATION_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Scratches {
    make: Box<dyn Fn() -> io::Result<Region> + Send>,
    regions: BTreeMap<Token, (Region, Instant)>,
}

impl Scratches {
    pub(crate) fn new(make: impl Fn() -> io::Result<Region> + Send + 'static) -> Scratches {
        Scratches { make: Box::new(make), regions: BTreeMap::new() }
    }

    /// The region called `name`, which is made if there is none.
    pub(crate) fn open(&mut self, name: Token) -> io::Result<&mut Region> {
        if !self.regions.contains_key(&name) {
            self.regions.retain(|_, (_, made)| made.elapsed() < ABANDONED_AFTER);
            if self.regions.len() >= MAX_REGIONS {
                let why =
                    format!("{MAX_REGIONS} tests are under way there; try again in two minutes");
                return Err(io::Error::other(why));
            }
            self.regions.insert(name, ((self.make)()?, Instant::now()));
        }
        Ok(&mut self.regions.get_mut(&name).expect("it is there now").0)
    }

    /// Returns once no verb of `caller` can take effect, as a node would confirm it to the leader.
    pub(crate) fn revoke(&mut self, name: Token, caller: Caller) -> io::Result<()> {
        let (region, _) = self.regions.get_mut(&name).ok_or(io::ErrorKind::NotFound)?;
        let began = Instant::now();
        while !region.revoke(&|linked| linked == caller).is_empty() {
            if began.elapsed() > REVOCATION_PATIENCE {
                return Err(io::Error::other("the link cannot be revoked"));
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Ok(())
    }

    pub(crate) fn free(&mut self, name: Token) {
        self.regions.remove(&name);
    }
}
