//! A view as it is stored, in a file or in ZooKeeper.
//!
//! ```text
//! | "PANDVIEW" | version u32 | XXH3-64 of the rest, u64 | the view, in postcard |
//! ```

use pandora_control::View;
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8; 8] = b"PANDVIEW";
/// Postcard does not name fields, so any change to [`View`] needs a new version.
const VERSION: u32 = 1;

pub(super) fn encode(view: &View) -> Vec<u8> {
    let body = postcard::to_stdvec(view).expect("a view can be serialised");
    [&MAGIC[..], &VERSION.to_le_bytes(), &xxh3_64(&body).to_le_bytes(), &body].concat()
}

/// An error is worded to follow the name of the place that the bytes came from.
pub(super) fn decode(bytes: &[u8]) -> Result<View, String> {
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(|| damaged("it is not a monitor's state"))?;
    let (version, rest) = rest.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
    let version = u32::from_le_bytes(*version);
    if version != VERSION {
        return Err(format!(
            "has format version {version}, and this release reads version {VERSION}; \
             run the release of Pandora that wrote it"
        ));
    }
    let (checksum, body) = rest.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
    if u64::from_le_bytes(*checksum) != xxh3_64(body) {
        return Err(damaged("its checksum is wrong"));
    }
    postcard::from_bytes(body).map_err(|error| damaged(&error.to_string()))
}

pub(super) fn damaged(how: &str) -> String {
    format!(
        "is damaged: {how}; to start an empty cluster instead, remove it, \
         restart the memory nodes, and restore a dump"
    )
}
