//! The view as a register with compare-and-set, whatever its size.
//!
//! A view that fits is one versioned write of the `view` znode. A larger one is first written in
//! chunks under a name of its own, and the versioned write then names them.

use std::hash::{BuildHasher, RandomState};

use pandora_control::View;
use zookeeper_client::Error;

use super::Trouble;
use super::session::{PERSISTENT, Session};
use crate::store::format;

/// Half of what a server accepts by default.
const CHUNK_BYTES: usize = 512 << 10;
const CHUNKED: &str = "chunks ";

/// A leader's hold on the view.
pub(super) struct Register {
    /// The version of the `view` znode that the next write must find.
    version: i32,
    /// What the names of the current view's chunks begin with, if it has any.
    chunks: Option<String>,
    /// Whether there may be chunks that no view needs.
    littered: bool,
}

impl Register {
    pub(super) fn load(session: &Session) -> Result<(Register, Option<View>), Trouble> {
        let (client, path) = (session.client(), session.path("view"));
        // The server at hand may lag behind the ensemble.
        session.wait(client.sync(&path))?;
        let (head, stat) = session.wait(client.get_data(&path))?;
        let register = Register { version: stat.version, chunks: None, littered: true };
        let manifest = str::from_utf8(&head).ok().and_then(|head| head.strip_prefix(CHUNKED));
        let bytes = match manifest.and_then(|manifest| manifest.split_once(' ')) {
            Some((name, count)) => register.gather(session, name, count.parse().unwrap_or(0))?,
            None if head.is_empty() && stat.version == 0 => return Ok((register, None)),
            None => head,
        };
        Ok((register, Some(format::decode(&bytes).map_err(Trouble::Lasting)?)))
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

    /// Replaces the view, unless another write has. After an error the register is of no more use.
    pub(super) fn replace(&mut self, session: &Session, view: &View) -> Result<(), Trouble> {
        let (client, mut head) = (session.client(), format::encode(view));
        self.littered |= self.chunks.take().is_some();
        if head.len() > CHUNK_BYTES {
            let name = format!("{}-{:016x}", self.version, RandomState::new().hash_one(()));
            for (index, chunk) in head.chunks(CHUNK_BYTES).enumerate() {
                session.wait(client.create(
                    &chunk_path(session, &name, index),
                    chunk,
                    &PERSISTENT,
                ))?;
            }
            head = format!("{CHUNKED}{name} {}", head.len().div_ceil(CHUNK_BYTES)).into_bytes();
            self.chunks = Some(name);
        }
        let stat =
            session.wait(client.set_data(&session.path("view"), &head, Some(self.version)))?;
        self.version = stat.version;
        Ok(())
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

fn chunk_path(session: &Session, name: &str, index: usize) -> String {
    session.path(&format!("chunks/{name}-{index}"))
}
