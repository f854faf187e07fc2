//! The name and first bytes of a base or journal, which say whose it is.

use xxhash_rust::xxh3::xxh3_64;

use super::codec::{Decoder, Salt, put_u64};
use super::files::{File, Files};
use crate::Error;

pub(super) const LABEL_BYTES: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Base,
    Journal,
}

impl Kind {
    pub fn name(self, number: u64) -> String {
        match self {
            Kind::Base => format!("base-{number:08}"),
            Kind::Journal => format!("journal-{number:08}"),
        }
    }

    /// Accepts only a name that [`Kind::name`] gives.
    pub fn parse(name: &str) -> Option<(Kind, u64)> {
        let number = name.split_once('-')?.1.parse().ok()?;
        let kind =
            [Kind::Base, Kind::Journal].into_iter().find(|kind| kind.name(number) == name)?;
        Some((kind, number))
    }

    fn magic(self) -> u64 {
        u64::from_le_bytes(match self {
            Kind::Base => *b"PNDRBASE",
            Kind::Journal => *b"PNDRJRNL",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub kind: Kind,
    pub folder: u64,
    /// A base has the number of the journal that began with it.
    pub number: u64,
    pub salt: Salt,
}

impl Label {
    /// Creates the file with its label, and syncs nothing.
    pub fn create(&self, files: &Files) -> Result<File, Error> {
        let mut bytes = Vec::new();
        put_u64(&mut bytes, self.kind.magic());
        put_u64(&mut bytes, self.folder);
        put_u64(&mut bytes, self.number);
        put_u64(&mut bytes, self.salt.0);
        let checksum = xxh3_64(&bytes);
        put_u64(&mut bytes, checksum);
        let file = files.create(&self.kind.name(self.number))?;
        file.write_at(0, &bytes)?;
        Ok(file)
    }

    /// Opens the file, which must have this label and at least `min_bytes`.
    pub fn open(&self, files: &Files, min_bytes: u64) -> Result<File, Error> {
        let file = files.open(&self.kind.name(self.number))?;
        let length = file.length()?;
        match Label::read(&file)? {
            Some(label) if label != *self => Err(file.mixed()),
            _ if length < min_bytes => Err(file.damaged(length, "the file has been cut short")),
            None => Err(file.damaged(0, "its label does not match its checksum")),
            Some(_) => Ok(file),
        }
    }

    /// Gives `None` unless the file begins with a whole label.
    pub fn read(file: &File) -> Result<Option<Label>, Error> {
        if file.length()? < LABEL_BYTES {
            return Ok(None);
        }
        let mut bytes = [0; LABEL_BYTES as usize];
        file.read_at(0, &mut bytes)?;
        Ok(Label::decode(&bytes))
    }

    fn decode(bytes: &[u8]) -> Option<Label> {
        let (fields, checksum) = bytes.split_last_chunk()?;
        let mut from = Decoder::new(fields);
        let magic = from.u64()?;
        let kind = [Kind::Base, Kind::Journal].into_iter().find(|kind| kind.magic() == magic)?;
        let label =
            Label { kind, folder: from.u64()?, number: from.u64()?, salt: Salt(from.u64()?) };
        (xxh3_64(fields) == u64::from_le_bytes(*checksum)).then_some(label)
    }
}
