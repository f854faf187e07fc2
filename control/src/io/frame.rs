//! A frame is a length, as four bytes with the lowest first, and then one value in postcard.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::invalid;

pub(super) const HEADER_BYTES: usize = 4;

/// Appends `value` to `out` as a frame. After an error, `out` is of no use.
pub(super) fn encode(
    value: &impl Serialize,
    max_bytes: usize,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let start = out.len();
    out.extend([0; HEADER_BYTES]);
    postcard::to_io(value, &mut *out).map_err(io::Error::other)?;
    let length = within(out.len() - start - HEADER_BYTES, max_bytes)?;
    out[start..][..HEADER_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
    Ok(())
}

/// The length of the body that follows `header`.
pub(super) fn body_bytes(header: [u8; HEADER_BYTES], max_bytes: usize) -> io::Result<usize> {
    within(u32::from_le_bytes(header) as usize, max_bytes)
}

pub(super) fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    match postcard::take_from_bytes(body) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(invalid("malformed frame: bytes follow its end")),
        Err(error) => Err(invalid(format!("malformed frame: {error}"))),
    }
}

fn within(length: usize, max_bytes: usize) -> io::Result<usize> {
    if length > max_bytes {
        return Err(invalid(format!("a frame of {length} bytes exceeds the limit of {max_bytes}")));
    }
    Ok(length)
}
