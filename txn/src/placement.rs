//! From an address to its replicas.

use std::hash::{Hash, Hasher};

use pandora_control::{Geometry, PartitionId, View};
use pandora_rdma::LinkId;

use crate::Address;

/// A position in the region of one memory node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The node.
    pub link: LinkId,
    /// The position.
    pub offset: u64,
}

/// As one word.
impl Hash for Place {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.offset << 8 | u64::from(self.link.0));
    }
}

/// Where each partition's replicas are, the primary first.
pub struct Placement {
    partition_shift: u32,
    /// For each partition. One that was given back has none.
    frames: Vec<Box<[Place]>>,
    placed: Vec<PartitionId>,
}

impl Placement {
    /// The replicas in `view` on nodes that have not been removed.
    pub fn new(view: &View, geometry: &Geometry) -> Placement {
        let frames = view.partitions.iter().map(|partition| {
            let places = partition.replicas.iter().filter_map(|replica| {
                let link = view.node(replica.node)?.link;
                Some(Place { link, offset: geometry.frame(replica.frame).start })
            });
            places.collect()
        });
        Placement {
            partition_shift: geometry.partition_bytes.ilog2(),
            frames: frames.collect(),
            placed: view.placed().map(|(id, _)| id).collect(),
        }
    }

    /// The partitions that have memory, ascending.
    pub fn partitions(&self) -> &[PartitionId] {
        &self.placed
    }

    /// Whether `address` lies in a partition that has memory.
    pub fn contains(&self, address: Address) -> bool {
        let partition = (address.position() >> self.partition_shift) as usize;
        self.frames.get(partition).is_some_and(|frames| !frames.is_empty())
    }

    /// The replica that is read and latched.
    #[inline]
    pub fn primary(&self, address: Address) -> Place {
        self.replicas(address).next().expect("a partition keeps its last replica")
    }

    /// The position of the address whose primary is at `place`, if there is one.
    pub(crate) fn position(&self, place: Place) -> Option<u64> {
        (0u64..).zip(&self.frames).find_map(|(partition, frames)| {
            let primary = frames.first().filter(|primary| primary.link == place.link)?;
            let within = place.offset.checked_sub(primary.offset)?;
            (within >> self.partition_shift == 0)
                .then_some(partition << self.partition_shift | within)
        })
    }

    /// Every replica that takes writes.
    #[inline]
    pub fn replicas(&self, address: Address) -> impl ExactSizeIterator<Item = Place> {
        let position = address.position();
        let within = position & ((1 << self.partition_shift) - 1);
        let frames = &self.frames[(position >> self.partition_shift) as usize];
        frames.iter().map(move |frame| Place { link: frame.link, offset: frame.offset + within })
    }
}
