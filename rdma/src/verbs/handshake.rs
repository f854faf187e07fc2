//! What the two ends of a link tell each other: the requester its [`Endpoint`], and then the
//! memory node an [`Answer`].

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::queue_pair::Endpoint;

const VERSION: u8 = 2;

/// How long either end waits for the other.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// Every message is a version byte, a postcard value and padding to this size. It fits in any
/// socket's buffer, so sending it never waits.
pub const FRAME_BYTES: usize = 1024;

pub type Frame = [u8; FRAME_BYTES];

/// A grant, or why there is none.
pub type Answer = Result<Grant, String>;

/// A connected queue pair, and the region behind it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Grant {
    pub endpoint: Endpoint,
    pub window: Window,
}

/// A region as a remote NIC names it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Window {
    pub address: u64,
    pub bytes: u64,
    pub key: u32,
}

/// A refusal, cut to fit a frame.
pub fn refusal(error: &io::Error) -> Answer {
    let mut reason = error.to_string();
    reason.truncate(reason.floor_char_boundary(FRAME_BYTES - 8));
    Err(reason)
}

pub fn encode(message: &impl Serialize) -> io::Result<Frame> {
    let mut frame = [0; FRAME_BYTES];
    frame[0] = VERSION;
    postcard::to_slice(message, &mut frame[1..]).map_err(io::Error::other)?;
    Ok(frame)
}

pub fn decode<T: DeserializeOwned>(frame: &Frame) -> io::Result<T> {
    let invalid = |message| io::Error::new(io::ErrorKind::InvalidData, message);
    if frame[0] != VERSION {
        return Err(invalid(format!(
            "the peer speaks version {} of the verbs handshake and this process version {VERSION}; \
             run one release of Pandora everywhere",
            frame[0]
        )));
    }
    postcard::from_bytes(&frame[1..])
        .map_err(|error| invalid(format!("the peer's verbs handshake is malformed: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_refusal_is_cut_to_fit() {
        let frame = encode(&refusal(&io::Error::other("é".repeat(FRAME_BYTES)))).unwrap();
        assert!(decode::<Answer>(&frame).unwrap().unwrap_err().starts_with("éé"));
    }

    #[test]
    fn other_versions_and_stray_bytes_are_errors() {
        let mut frame = [0xff; FRAME_BYTES];
        assert!(decode::<Endpoint>(&frame).unwrap_err().to_string().contains("version 255"));
        frame[0] = VERSION;
        assert!(decode::<Endpoint>(&frame).unwrap_err().to_string().contains("malformed"));
    }
}
