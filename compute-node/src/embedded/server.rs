//! A process that has a folder open only for its guests.

use std::path::PathBuf;
use std::time::Duration;

use pandora_archive::Phase;
use pandora_archive::folder::Folder;
use pandora_control::View;
use pandora_txn::LEASE;

use super::{Embedded, Sharing};
use crate::services::{Door, Host};
use crate::{Db, Error, Options, Result};

/// The server that [`Db::open_shared`] starts. Its guests map its memory.
pub struct Server {
    db: Db,
    dir: PathBuf,
}

impl Server {
    /// Loads `folder`, and lets guests in.
    pub fn start(folder: Folder, options: Options) -> Result<Server> {
        let dir = folder.path().to_owned();
        let mut options =
            Options { sharing: Sharing::Shared, sync_commits: Some(false), ..options };
        let embedded = Embedded::on_disk(folder, &mut options)?;
        let server = Server { db: options.join_embedded(embedded)?, dir };
        if server.with_parts(|parts| parts.door.is_none()) {
            return Err(Error::Usage(format!(
                "{} cannot be shared, since its file system takes no socket",
                server.dir.display()
            )));
        }
        Ok(server)
    }

    fn with_parts<T>(&self, work: impl FnOnce(&mut Embedded) -> T) -> T {
        let mut runtime = self.db.0.runtime.lock();
        work(runtime.as_mut().and_then(|it| it.embedded.as_mut()).expect("only `stop` closes it"))
    }

    /// Whether it is to stop, because it has had no guest for `idle`, or its archive has given up.
    pub fn is_done(&self, idle: Duration) -> bool {
        self.with_parts(|Embedded { door, archivist, .. }| {
            archivist
                .iter()
                .any(|(archivist, _)| matches!(archivist.signals().phase(), Phase::Ended(_)))
                || door.iter().all(|door| door.close_if_idle(idle))
        })
    }

    /// Sends its guests away, and puts on disk all that any of them has acknowledged.
    pub fn stop(self) -> Result<()> {
        drop(self.with_parts(|parts| parts.door.take()));
        let busy = Door::naming(&self.dir, Host::Busy);
        let has_no_guest = |own, view: &View| {
            view.members.iter().all(|member| member.id == own || !member.applicant.role.is_user())
        };
        let emptied =
            self.db.engine().await_view(|own, view| has_no_guest(own, view).then_some(()));
        let emptied = self.db.block_on(emptied);
        // The next host will find no sign of a crash, and so waits for no lease.
        std::thread::sleep(LEASE);
        let closed = self.db.close();
        drop(busy);
        closed.and(emptied)
    }
}
