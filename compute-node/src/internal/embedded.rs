//! All that a `Db` runs inside its own process: a cluster, and perhaps an archive.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pandora_archive::Phase;
use pandora_archive::folder::Folder;
use pandora_control::Geometry;
use pandora_txn::{Chime, Chimes};

use super::{Archivist, Cluster, Shape, open_folder};
use crate::{Error, Options, Result};

/// The size of a node that keeps nothing on disk, unless it is given.
const USUAL_BYTES: u64 = 1 << 30;
/// A node that is as large as its host still has small partitions, unless they would be more than this.
const MAX_PARTITIONS: u64 = 8192;

pub(crate) struct Embedded {
    /// First, so that it has the last commits before the cluster stops.
    pub(crate) archivist: Option<Archivist>,
    pub(crate) cluster: Cluster,
}

impl Embedded {
    /// Starts a cluster, and makes `options` those to join it with.
    pub(crate) fn in_memory(options: &mut Options) -> Result<Embedded> {
        let node_bytes = options.embedded_bytes.unwrap_or(USUAL_BYTES);
        let cluster = start(Shape { node_bytes, ..Shape::default() }, options)?;
        Ok(Embedded { archivist: None, cluster })
    }

    /// The same, with an archive that has loaded the folder at `path` and is current.
    pub(crate) fn on_disk(path: &Path, options: &mut Options) -> Result<Embedded> {
        let folder = open_folder(path)?;
        refuse_fellows(&folder)?;
        let shape = match options.embedded_bytes {
            Some(node_bytes) => Shape { node_bytes, ..Shape::default() },
            None => as_large_as_the_host(),
        };
        let cluster = start(Shape { awaits_load: !folder.is_blank(), ..shape }, options)?;

        let [ours, theirs] = [(); 2].map(|()| Arc::<Chime>::default());
        let mut for_archive = Options::new();
        for_archive.secret = options.secret.clone();
        for_archive.chimes = Chimes { own: theirs.clone(), neighbour: Some(ours.clone()) };
        options.chimes = Chimes { own: ours, neighbour: Some(theirs) };
        let archivist =
            Archivist::start(folder, vec![cluster.address.clone()], for_archive, false)?;
        Ok(Embedded { archivist: Some(await_current(archivist)?), cluster })
    }
}

fn start(shape: Shape, options: &mut Options) -> Result<Cluster> {
    let cluster = Cluster::start(&Shape { nodes: 1, replicas: 1, ..shape });
    let cluster = cluster.map_err(|error| Error::Unavailable(error.to_string()))?;
    options.secret = Some(cluster.secret.clone());
    Ok(cluster)
}

/// Only what is used takes memory.
fn as_large_as_the_host() -> Shape {
    let room = pandora_soft_rdma::largest_region().unwrap_or(USUAL_BYTES);
    let node_bytes = (room >> 20 << 20).max(Geometry::MIN_REGION_BYTES);
    let usual = Geometry::for_region(node_bytes.min(USUAL_BYTES));
    let partition_bytes =
        usual.partition_bytes.max((node_bytes / MAX_PARTITIONS).next_power_of_two());
    Shape { node_bytes, geometry: Some(Geometry { partition_bytes, ..usual }), ..Shape::default() }
}

/// No other archive can reach a cluster inside this process, so it would wait for ever.
fn refuse_fellows(folder: &Folder) -> Result<()> {
    let fellows =
        folder.identity().filter(|_| !folder.is_blank()).map_or(&[][..], |it| &it.fellows);
    let Some(fellow) = fellows.first() else { return Ok(()) };
    Err(Error::Usage(format!(
        "{} has a fellow, {} on {}, which may have later commits. Run `pandora up --dir` on it once, and \
         either start that archive and stop it again, or do without it by `pandora rollback --force`",
        folder.path().display(),
        fellow.dir,
        fellow.host
    )))
}

/// A load takes as long as it takes. Nothing else does, with the whole cluster in this process.
fn await_current(archivist: Archivist) -> Result<Archivist> {
    const PATIENCE: Duration = Duration::from_secs(30);
    let mut phase = Phase::Starting;
    loop {
        match archivist.signals().next_phase(&phase, PATIENCE) {
            Phase::Current => return Ok(archivist),
            Phase::Ended(_) => return Err(archivist.finish().expect_err("nobody has stopped it")),
            Phase::Waiting(why) if phase == Phase::Waiting(why.clone()) => {
                return Err(Error::Unavailable(format!("the archive does not start: {why}")));
            }
            next => phase = next,
        }
    }
}
