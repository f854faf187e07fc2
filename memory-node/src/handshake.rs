//! What the two ends of a new link say, once each has proved its version and the secret. After a
//! reply of `Ok`, the socket belongs to the back end.

use pandora_control::{ClusterId, NodeOffer, Token, Transport};
use pandora_rdma::Caller;
use serde::{Deserialize, Serialize};

/// Socket names have at most 107 bytes. This leaves room for the rest.
const MAX_ADDRESS_BYTES: usize = 80;

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) cluster: ClusterId,
    pub(crate) token: Token,
    pub(crate) transport: Transport,
    pub(crate) caller: Caller,
    /// Set if this is not about the node's own region, but about the scratch region of that name.
    pub(crate) scratch: Option<(Token, Errand)>,
}

/// What to do with a scratch region.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Errand {
    /// Make it if need be, and grant the caller a link.
    Link,
    Revoke,
    Free,
}

/// A refusal is a sentence for the user.
pub(crate) type Reply = Result<(), String>;

/// How a folder's guest reaches the region. It follows the reply.
#[derive(Serialize, Deserialize)]
pub(crate) enum GuestAccess {
    /// As on `tcp`.
    Socket,
    /// As on `shm`.
    Mapping,
}

/// The Unix socket on which a node grants `shm` links. It is abstract, so a killed node leaves no file.
pub(crate) fn shm_name(offer: &NodeOffer) -> Vec<u8> {
    let address = offer.address.as_bytes();
    let tail = &address[address.len().saturating_sub(MAX_ADDRESS_BYTES)..];
    [format!("pandora/{}/", offer.pid).as_bytes(), tail].concat()
}
