//! The manifest: who the folder is, and which files are its contents. It is only ever replaced
//! whole, so it is the one place where a folder passes from one set of files to the next.

use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64;

use super::Position;
use super::codec::{Decoder, Salt, put_bytes, put_u32, put_u64, put_varint};
use super::cut::{put_position, take_position};
use super::files::Files;
use super::frame::HEADER_BYTES;
use super::label::{Kind, LABEL_BYTES, Label};
use crate::Error;

/// The version of the format that this release writes, and the highest that it reads.
pub const FORMAT: u32 = 2;

pub(super) const NAME: &str = "manifest";
pub(super) const DRAFT_NAME: &str = "manifest.new";
const MAGIC: &[u8] = b"PNDRFLDR";
const MAX_BYTES: u64 = 16 << 20;
/// No real number, length or count comes near this, so sums of those below it cannot overflow.
pub(super) const MAX_NUMBER: u64 = 1 << 56;

/// Whose folder this is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// Names the database across restarts.
    pub lineage: u64,
    /// How far each of its latest lives had come when the next was loaded, oldest first.
    pub ancestry: Vec<Position>,
    /// Names this folder.
    pub archive: u64,
    /// The other archives of the same database.
    pub peers: Vec<PeerFolder>,
}

/// Another archive of the same database, and where an operator finds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerFolder {
    /// Names its folder.
    pub archive: u64,
    /// The host that it ran on.
    pub host: String,
    /// The path of its folder there.
    pub dir: String,
}

#[derive(Clone, Debug)]
pub(super) struct Manifest {
    /// In the label of every file. Unlike the identity, it never changes.
    pub folder: u64,
    /// Goes up each time that the folder is opened and written to.
    pub run: u32,
    /// No journal with this number or a higher one has ever held a cut.
    pub next_number: u64,
    pub identity: Identity,
    pub history: Option<History>,
    /// How far back the folder is to be able to go.
    pub keep_ns: u64,
    /// The contents that it has had and keeps for that, oldest first. Each lasted until the next began.
    pub past: Vec<History>,
}

/// A base and the cuts since it began.
#[derive(Clone, Debug)]
pub(super) struct History {
    pub position: Position,
    pub highest_table_id: u32,
    pub base: Extent,
    /// Where the base's list of tables begins.
    pub index_offset: u64,
    /// Oldest first, and never empty. Only the last can hold cuts beyond its stated end.
    pub journals: Vec<Extent>,
    /// The times of day of the cut with which the base began to count, and of the last. Any cut between
    /// gives whole contents. `None` until a cut has had a time.
    pub times_ns: Option<RangeInclusive<u64>>,
}

/// A file, and how much of it is known to be whole on the disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub label: Label,
    pub end: u64,
}

impl Extent {
    /// A journal always has room for one more header; see the `journal` module.
    pub fn min_file_bytes(&self) -> u64 {
        match self.label.kind {
            Kind::Base => self.end,
            Kind::Journal => self.end + HEADER_BYTES as u64,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_u64(out, self.label.number);
        put_u64(out, self.label.salt.0);
        put_u64(out, self.end);
    }

    fn decode(kind: Kind, folder: u64, from: &mut Decoder) -> Option<Extent> {
        let label = Label { kind, folder, number: from.u64()?, salt: Salt(from.u64()?) };
        let end = from.u64().filter(|end| (LABEL_BYTES..MAX_NUMBER).contains(end))?;
        Some(Extent { label, end })
    }
}

impl History {
    pub fn last_journal(&mut self) -> &mut Extent {
        self.journals.last_mut().expect("a base begins with a journal")
    }

    pub fn extents(&self) -> impl Iterator<Item = &Extent> {
        std::iter::once(&self.base).chain(&self.journals)
    }

    /// Takes note of a further cut's time of day.
    pub fn reach(&mut self, time_ns: u64) {
        self.times_ns = Some(self.since_ns().unwrap_or(time_ns)..=time_ns);
    }

    pub fn since_ns(&self) -> Option<u64> {
        self.times_ns.as_ref().map(|times| *times.start())
    }

    pub fn latest_ns(&self) -> Option<u64> {
        self.times_ns.as_ref().map(|times| *times.end())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_position(out, self.position);
        put_u32(out, self.highest_table_id);
        self.base.encode(out);
        put_u64(out, self.index_offset);
        put_varint(out, self.journals.len() as u64);
        for journal in &self.journals {
            journal.encode(out);
        }
        out.push(u8::from(self.times_ns.is_some()));
        if let Some(times) = &self.times_ns {
            put_u64(out, *times.start());
            put_u64(out, *times.end());
        }
    }

    fn decode(format: u32, folder: u64, from: &mut Decoder) -> Option<History> {
        let history = History {
            position: take_position(from)?,
            highest_table_id: from.u32()?,
            base: Extent::decode(Kind::Base, folder, from)?,
            index_offset: from.u64()?,
            journals: from.list(|from| Extent::decode(Kind::Journal, folder, from))?,
            times_ns: if format > 1 && from.flag()? {
                Some(from.u64()?..=from.u64()?)
            } else {
                None
            },
        };
        let is_sound = history.journals.first()?.label.number == history.base.label.number
            && history.journals.is_sorted_by(|a, b| a.label.number < b.label.number)
            && (LABEL_BYTES..history.base.end).contains(&history.index_offset);
        is_sound.then_some(history)
    }
}

impl Identity {
    fn encode(&self, out: &mut Vec<u8>) {
        put_u64(out, self.lineage);
        put_varint(out, self.ancestry.len() as u64);
        self.ancestry.iter().for_each(|&position| put_position(out, position));
        put_u64(out, self.archive);
        put_varint(out, self.peers.len() as u64);
        for peer in &self.peers {
            put_u64(out, peer.archive);
            put_bytes(out, peer.host.as_bytes());
            put_bytes(out, peer.dir.as_bytes());
        }
    }

    fn decode(from: &mut Decoder) -> Option<Identity> {
        Some(Identity {
            lineage: from.u64()?,
            ancestry: from.list(take_position)?,
            archive: from.u64()?,
            peers: from.list(|from| {
                Some(PeerFolder { archive: from.u64()?, host: from.string()?, dir: from.string()? })
            })?,
        })
    }
}

impl Manifest {
    /// Gives `None` if the file does not even begin like a manifest.
    pub fn load(files: &Files) -> Result<Option<Manifest>, Error> {
        let file = files.open(NAME)?;
        let mut bytes = vec![0; file.length()?.min(MAX_BYTES) as usize];
        file.read_at(0, &mut bytes)?;
        let Some(after_magic) = bytes.strip_prefix(MAGIC) else { return Ok(None) };
        if let Some(format) = Decoder::new(after_magic).u32().filter(|format| *format > FORMAT) {
            return Err(Error::LaterFormat { file: file.path().to_owned(), format });
        }
        let (fields, _) = bytes
            .split_last_chunk()
            .filter(|(fields, checksum)| xxh3_64(fields) == u64::from_le_bytes(**checksum))
            .ok_or_else(|| file.damaged(0, "it does not match its checksum"))?;
        let manifest = fields.strip_prefix(MAGIC).and_then(Manifest::decode);
        manifest.map(Some).ok_or_else(|| file.damaged(0, "its fields make no sense"))
    }

    /// Makes `history` the contents, and keeps the earlier ones for as long as they are wanted.
    pub fn replace_history(&mut self, history: History) {
        self.past.extend(self.history.replace(history).filter(|old| old.times_ns.is_some()));
        self.prune(0);
    }

    /// Forgets the contents that were replaced longer ago than it is to keep, before `now_ns` or the last cut.
    pub fn prune(&mut self, now_ns: u64) {
        let Some(latest_ns) = self.history.as_ref().and_then(History::latest_ns) else {
            return self.past.clear();
        };
        let horizon_ns = latest_ns.max(now_ns).saturating_sub(self.keep_ns);
        let successors = self.past.iter().chain(&self.history).skip(1);
        let outdated = successors.take_while(|next| next.since_ns() <= Some(horizon_ns)).count();
        self.past.drain(..outdated);
    }

    /// Whether the file is of the past, and not of the contents.
    pub fn only_keeps(&self, (kind, number): (Kind, u64)) -> bool {
        let has_it = |history: &History| {
            history.extents().any(|it| it.label.kind == kind && it.label.number == number)
        };
        self.past.iter().any(has_it) && !self.history.iter().any(has_it)
    }

    /// Replaces the manifest durably. The files that it names must be durable already.
    pub fn store(&self, files: &Files) -> Result<(), Error> {
        let bytes = self.encode();
        assert!(bytes.len() as u64 <= MAX_BYTES, "the manifest could not be read back");
        let draft = files.create(DRAFT_NAME)?;
        draft.write_at(0, &bytes)?;
        draft.sync()?;
        files.rename(DRAFT_NAME, NAME)?;
        files.sync()
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        put_u32(&mut out, FORMAT);
        put_u64(&mut out, self.folder);
        put_u32(&mut out, self.run);
        put_u64(&mut out, self.next_number);
        self.identity.encode(&mut out);
        out.push(u8::from(self.history.is_some()));
        if let Some(history) = &self.history {
            history.encode(&mut out);
        }
        put_u64(&mut out, self.keep_ns);
        put_varint(&mut out, self.past.len() as u64);
        self.past.iter().for_each(|history| history.encode(&mut out));
        let checksum = xxh3_64(&out);
        put_u64(&mut out, checksum);
        out
    }

    fn decode(bytes: &[u8]) -> Option<Manifest> {
        let mut from = Decoder::new(bytes);
        let format = from.u32().filter(|format| (1..=FORMAT).contains(format))?;
        let folder = from.u64()?;
        let history = |from: &mut Decoder| History::decode(format, folder, from);
        let manifest = Manifest {
            folder,
            run: from.u32().filter(|run| (1..u32::MAX).contains(run))?,
            next_number: from.u64().filter(|number| *number < MAX_NUMBER)?,
            identity: Identity::decode(&mut from)?,
            history: if from.flag()? { Some(history(&mut from)?) } else { None },
            keep_ns: if format > 1 { from.u64()? } else { 0 },
            past: if format > 1 { from.list(history)? } else { Vec::new() },
        };
        let mut extents = manifest.past.iter().chain(&manifest.history).flat_map(History::extents);
        let is_sound = extents.all(|extent| extent.label.number < manifest.next_number);
        drop(extents);
        (is_sound && from.rest.is_empty()).then_some(manifest)
    }
}
