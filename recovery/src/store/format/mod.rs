//! A view as it is stored: in a file, in ZooKeeper, and on the memory nodes.
//!
//! ```text
//! | "PANDVIEW" | version u32 | XXH3-64 of the rest, u64 | the view, in postcard |
//! ```

mod v1;

use pandora_control::View;
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8; 8] = b"PANDVIEW";
/// Postcard does not name fields, so any change to [`View`] needs a new version, and a module that
/// reads the old one.
const VERSION: u32 = 2;

pub(crate) fn encode(view: &View) -> Vec<u8> {
    let body = postcard::to_stdvec(view).expect("a view can be serialised");
    [&MAGIC[..], &VERSION.to_le_bytes(), &xxh3_64(&body).to_le_bytes(), &body].concat()
}

/// Reads a view of this version or an earlier one. An error is worded to follow the name of the
/// place that the bytes came from.
pub(crate) fn decode(bytes: &[u8]) -> Result<View, String> {
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(|| damaged("it is not a monitor's state"))?;
    let (version, rest) = rest.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
    let parse: fn(&[u8]) -> postcard::Result<View> = match u32::from_le_bytes(*version) {
        1 => v1::parse,
        VERSION => |body| postcard::from_bytes(body),
        version => {
            return Err(format!(
                "has format version {version}, and this release reads versions 1 to {VERSION}; \
                 run the release of Pandora that wrote it"
            ));
        }
    };
    let (checksum, body) = rest.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
    if u64::from_le_bytes(*checksum) != xxh3_64(body) {
        return Err(damaged("its checksum is wrong"));
    }
    parse(body).map_err(|error| damaged(&error.to_string()))
}

pub(super) fn damaged(how: &str) -> String {
    format!(
        "is damaged: {how}. Leave the memory nodes running, move it away, and start this monitor \
         with --salvage, which takes the state back from them"
    )
}
