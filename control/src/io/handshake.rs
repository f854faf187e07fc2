//! How every connection begins. This is the logic alone, with no socket.
//!
//! ```text
//! both:      "PANDORA\0" | version u16 | service u8 | has a secret u8 | nonce, 32 B
//! dialler:   HMAC-SHA-256(secret, 0 | dialler's hello | acceptor's hello)     only with a secret
//! acceptor:  HMAC-SHA-256(secret, 1 | dialler's hello | acceptor's hello)     or zeros, to refuse
//! ```
//!
//! Every version begins with the same magic and its number. The acceptor proves nothing until the
//! dialler has, so a stranger learns nothing with which to guess the secret. Of two keys the dialler
//! proves its first, and the acceptor answers with whichever that was.

use std::io;
use std::time::Duration;

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::secret::random_bytes;
use super::{Keys, Secret, invalid};
use crate::HOW_TO_UPGRADE;

/// How long a peer has to finish the handshake.
pub(super) const DEADLINE: Duration = Duration::from_secs(5);

const MAGIC: &[u8; 8] = b"PANDORA\0";
/// Covers all that processes exchange: control messages, verbs, and the bytes in a region.
pub const VERSION: u16 = 3;
const PREFIX_BYTES: usize = MAGIC.len() + 2;
const NONCE_BYTES: usize = 32;
const HELLO_BYTES: usize = PREFIX_BYTES + 2 + NONCE_BYTES;
const PROOF_BYTES: usize = 32;

/// What listens on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// A monitor, which takes control messages.
    Monitor = 1,
    /// A memory node, which grants links.
    MemoryNode = 2,
    /// Whoever has a folder open, who says where its cluster is.
    Folder = 3,
}

impl Service {
    /// How much of a hello it takes to tell.
    pub(super) const HELLO_BYTES: usize = PREFIX_BYTES + 1;

    /// The one that a hello asks for. Any other will do for one that is going to be refused.
    pub(super) fn asked_in(hello: [u8; Service::HELLO_BYTES]) -> Service {
        let mut known = [Service::Monitor, Service::MemoryNode].into_iter();
        known.find(|&service| service as u8 == hello[PREFIX_BYTES]).unwrap_or(Service::Folder)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Dialler = 0,
    Acceptor = 1,
}

/// One side of a handshake.
pub(super) struct Handshake {
    side: Side,
    service: Service,
    keys: Option<Keys>,
    hello: Vec<u8>,
    heard: Vec<u8>,
}

impl Handshake {
    /// Begins a handshake, and adds its first bytes to `out`.
    pub(super) fn new(
        side: Side,
        service: Service,
        secret: Option<&Secret>,
        out: &mut Vec<u8>,
    ) -> Self {
        let terms = [service as u8, secret.is_some().into()];
        let nonce = random_bytes::<NONCE_BYTES>();
        let hello = [&MAGIC[..], &VERSION.to_le_bytes(), &terms, &nonce].concat();
        out.extend(&hello);
        Handshake { side, service, keys: secret.map(Secret::keys), hello, heard: Vec::new() }
    }

    /// How many bytes the next step needs. Zero once the handshake has succeeded.
    pub(super) fn wants(&self) -> usize {
        match self.heard.len() {
            0 => PREFIX_BYTES,
            PREFIX_BYTES => HELLO_BYTES - PREFIX_BYTES,
            HELLO_BYTES if self.keys.is_some() => PROOF_BYTES,
            _ => 0,
        }
    }

    /// Takes exactly the bytes wanted. What it adds to `out` is to be sent even if it fails.
    pub(super) fn step(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        assert_eq!(bytes.len(), self.wants());
        self.heard.extend(bytes);
        match self.heard.len() {
            PREFIX_BYTES => check_prefix(bytes),
            HELLO_BYTES => {
                self.check_terms(bytes[0], bytes[1] != 0)?;
                if let (Side::Dialler, Some(keys)) = (self.side, &self.keys) {
                    out.extend(self.proof(Side::Dialler, keys.first()).finalize().into_bytes());
                }
                Ok(())
            }
            _ => self.check_proof(bytes, out),
        }
    }

    fn check_terms(&self, service: u8, has_secret: bool) -> io::Result<()> {
        if service != self.service as u8 {
            return Err(invalid(match (self.side, self.service) {
                (Side::Dialler, Service::Monitor) => "that is a memory node, not a monitor",
                (Side::Dialler, Service::MemoryNode) => "that is a monitor, not a memory node",
                (Side::Dialler, Service::Folder) => "that is not a folder's socket",
                (Side::Acceptor, _) => "the peer dialled the wrong kind of server",
            }));
        }
        match (self.keys.is_some(), has_secret) {
            (false, true) => Err(denied("the peer has a cluster secret and this process has none")),
            (true, false) => Err(denied("this process has a cluster secret and the peer has none")),
            _ => Ok(()),
        }
    }

    fn check_proof(&self, proof: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        let prover = if self.side == Side::Dialler { Side::Acceptor } else { Side::Dialler };
        let keys = self.keys.as_ref().expect("proofs are exchanged only with a secret");
        let key = keys.accepted().find(|key| self.proof(prover, key).verify_slice(proof).is_ok());
        match (self.side, key) {
            (Side::Acceptor, Some(key)) => {
                out.extend(self.proof(self.side, key).finalize().into_bytes())
            }
            (Side::Acceptor, None) => out.extend([0; PROOF_BYTES]),
            (Side::Dialler, _) => {}
        }
        key.map(drop).ok_or_else(|| denied("the peer has a different cluster secret"))
    }

    fn proof(&self, prover: Side, key: &[u8]) -> Hmac<Sha256> {
        let ours = &self.hello[..];
        let theirs = &self.heard[..HELLO_BYTES];
        let (first, second) =
            if self.side == Side::Dialler { (ours, theirs) } else { (theirs, ours) };
        let mac = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
        Mac::chain_update(mac, [&[prover as u8], first, second].concat())
    }
}

fn check_prefix(prefix: &[u8]) -> io::Result<()> {
    let Some(&[low, high]) = prefix.strip_prefix(MAGIC) else {
        return Err(invalid("the peer does not speak Pandora's protocol; check the address"));
    };
    match u16::from_le_bytes([low, high]) {
        VERSION => Ok(()),
        other => Err(invalid(format!(
            "the peer speaks protocol version {other} and this process version {VERSION}; \
             run the same release of Pandora everywhere. {HOW_TO_UPGRADE}"
        ))),
    }
}

fn denied(why: &str) -> io::Error {
    let remedy = "give every process the same PANDORA_SECRET_FILE or PANDORA_SECRET";
    io::Error::new(io::ErrorKind::PermissionDenied, format!("{why}; {remedy}"))
}
