//! The view as a register with compare-and-set, whatever its size.
//!
//! A view that fits is one versioned write of the `view` znode. A larger one is first written in
//! chunks under a name of its own, and the versioned write then names them.

use std::hash::{BuildHasher, RandomState};

use pandora_control::View;
use zookeeper_client::{CreateMode, Error, MultiWriteResult};

use super::Trouble;
use super::line::Entry;
use super::session::{ANY_VERSION, Session};
use super::version::Holds;
use crate::store::format;

/// Half of what a server accepts by default.
const CHUNK_BYTES: usize = 512 << 10;
const CHUNKED: &str = "chunks ";

/// A leader's hold on the view.
pub(super) struct Register {
    /// The leader's entry in the line, which every write must find. Versions start again in a path
    /// that was emptied, so they alone would not keep an old leader from writing there.
    entry: String,
    /// Whether the view is still an earlier release's.
    holds_older_view: bool,
    /// The version of the `view` znode that the next write must find.
    version: i32,
    /// What the names of the current view's chunks begin with, if it has any.
    chunks: Option<String>,
    /// Whether there may be chunks that no view needs.
    littered: bool,
}

impl Register {
    /// Reads the view for the monitor whose entry is first in the line.
    pub(super) fn load(
        session: &Session,
        ours: &Entry,
    ) -> Result<(Register, Option<View>), Trouble> {
        let path = session.path("view");
        // The server at hand may lag behind the ensemble.
        session.wait(session.client().sync(&path))?;
        let (head, stat) = session.wait(session.client().get_data(&path))?;
        let mut register = Register {
            entry: ours.path.clone(),
            holds_older_view: false,
            version: stat.version,
            chunks: None,
            littered: true,
        };
        let bytes = match manifest(&head) {
            Some((name, count)) => register.gather(session, name, count)?,
            None if head.is_empty() && stat.version == 0 => return Ok((register, None)),
            None => head,
        };
        register.holds_older_view = Holds::judge(&bytes) == Holds::OlderView;
        Ok((register, Some(format::decode(&bytes).map_err(Trouble::Lasting)?)))
    }

    /// Whether it was loaded under this entry, which means that no other monitor has led since.
    pub(super) fn rests_on(&self, entry: &Entry) -> bool {
        self.entry == entry.path
    }

    pub(super) fn holds_older_view(&self) -> bool {
        self.holds_older_view
    }

    fn gather(&self, session: &Session, name: &str, count: usize) -> Result<Vec<u8>, Trouble> {
        let mut bytes = Vec::new();
        for index in 0..count {
            match session.wait(session.client().get_data(&chunk_path(session, name, index))) {
                Err(Error::NoNode) => {
                    let (_, now) =
                        session.wait(session.client().get_data(&session.path("view")))?;
                    return Err(if now.version == self.version {
                        Trouble::Lasting(format::damaged("a chunk is missing"))
                    } else {
                        Error::BadVersion.into()
                    });
                }
                chunk => bytes.extend(chunk?.0),
            }
        }
        Ok(bytes)
    }

    /// Replaces the view, unless another write has, and in the same transaction stores any
    /// `fingerprint`. After an error the register is of no more use.
    pub(super) fn replace(
        &mut self,
        session: &Session,
        view: &View,
        fingerprint: Option<&[u8]>,
    ) -> Result<(), Trouble> {
        let mut head = format::encode(view);
        self.littered |= self.chunks.take().is_some();
        if head.len() > CHUNK_BYTES {
            head = self.scatter(session, &head)?;
        }
        let mut transaction = session.client().new_multi_writer();
        transaction.add_check_version(&self.entry, ANY_VERSION)?;
        if let Some(fingerprint) = fingerprint {
            transaction.add_set_data(&session.path("monitors"), fingerprint, None)?;
        }
        transaction.add_set_data(&session.path("view"), &head, Some(self.version))?;
        let results = match session.wait(transaction.commit()).map_err(Error::from) {
            // The next look tells a lost entry from a lost cluster.
            Err(Error::NoNode) => return Err(Trouble::Passing("a znode has been removed".into())),
            results => results?,
        };
        let Some(MultiWriteResult::SetData { stat }) = results.last() else {
            return Err(Trouble::Passing("the answer to a write makes no sense".into()));
        };
        self.version = stat.version;
        self.holds_older_view = false;
        Ok(())
    }

    /// Writes `bytes` as chunks, and returns what names them.
    fn scatter(&mut self, session: &Session, bytes: &[u8]) -> Result<Vec<u8>, Trouble> {
        let name = format!("{}-{:016x}", self.version, RandomState::new().hash_one(()));
        let options = CreateMode::Persistent.with_acls(session.acls());
        for (index, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            let path = chunk_path(session, &name, index);
            session.wait(session.client().create(&path, chunk, &options))?;
        }
        let head = format!("{CHUNKED}{name} {}", bytes.len().div_ceil(CHUNK_BYTES));
        self.chunks = Some(name);
        Ok(head.into_bytes())
    }

    /// After a write, removes the other chunks that were meant to replace an earlier version. No
    /// write that names them can succeed any more.
    pub(super) fn sweep(&mut self, session: &Session) -> Result<(), Trouble> {
        if !self.littered {
            return Ok(());
        }
        for name in session.wait(session.client().list_children(&session.path("chunks")))? {
            let replaces = name.split('-').next().and_then(|version| version.parse::<i32>().ok());
            let in_use = self.chunks.as_ref().is_some_and(|ours| name.starts_with(ours));
            if !in_use && replaces.is_some_and(|version| version < self.version) {
                session.delete(&session.path(&format!("chunks/{name}")))?;
            }
        }
        self.littered = false;
        Ok(())
    }
}

/// Whose view the path holds, without decoding it.
pub(super) fn peek(session: &Session) -> Result<Holds, Trouble> {
    let client = session.client();
    let path = session.path("view");
    let Some((head, stat)) = session.wait_if_present(client.get_data(&path))? else {
        return Ok(Holds::Nothing);
    };
    let Some((name, _)) = manifest(&head) else {
        let is_unwritten = head.is_empty() && stat.version == 0;
        return Ok(if is_unwritten { Holds::Nothing } else { Holds::judge(&head) });
    };
    match session.wait_if_present(client.get_data(&chunk_path(session, name, 0)))? {
        Some((first, _)) => Ok(Holds::judge(&first)),
        None if session.wait(client.check_stat(&path))? == Some(stat) => Ok(Holds::Unreadable),
        None => Err(Error::BadVersion.into()),
    }
}

/// The name and the number of the chunks that the `view` znode stands for, if it does.
fn manifest(head: &[u8]) -> Option<(&str, usize)> {
    let (name, count) = str::from_utf8(head).ok()?.strip_prefix(CHUNKED)?.split_once(' ')?;
    Some((name, count.parse().unwrap_or(0)))
}

fn chunk_path(session: &Session, name: &str, index: usize) -> String {
    session.path(&format!("chunks/{name}-{index}"))
}
