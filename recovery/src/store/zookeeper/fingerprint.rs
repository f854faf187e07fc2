//! What a path remembers of its cluster's secret: `none`, or `hmac-sha256 SALT MAC`.
//!
//! It is the data of the `monitors` znode. Earlier releases ignore that, whereas a znode of its own
//! would keep them from removing the path.

use hmac::{Hmac, Mac};
use pandora_control::io::{Keys, Secret};
use sha2::Sha256;

use super::Trouble;

const NO_SECRET: &str = "none";
const METHOD: &str = "hmac-sha256";
/// Keeps a fingerprint from being of any use in a handshake, which has the same key.
const PURPOSE: &str = "pandora zookeeper fingerprint ";

/// A fingerprint with a fresh salt.
pub(super) fn make(secret: Option<&Secret>) -> Vec<u8> {
    let Some(secret) = secret else { return NO_SECRET.into() };
    let mut salt = [0; 16];
    getrandom::fill(&mut salt).expect("the kernel supplies random bytes");
    salted(secret.keys().first(), &hex(&salt)).into()
}

/// Whether `stored` was made from the first key of `secret`.
pub(super) fn is_of_first_key(stored: &[u8], secret: &Secret) -> bool {
    let stored = String::from_utf8_lossy(stored);
    stored.split(' ').nth(1).is_some_and(|salt| salted(secret.keys().first(), salt) == stored)
}

/// Fails unless `stored` is empty, or was made from a key of `secret`. `path` is where it is kept.
pub(super) fn verify(stored: &[u8], secret: Option<&Secret>, path: &str) -> Result<(), Trouble> {
    let stored = String::from_utf8_lossy(stored);
    let words = Vec::from_iter(stored.split(' '));
    // Earlier releases took two lines for one key.
    let matches = |keys: Keys, salt| {
        keys.accepted().chain([keys.text()]).any(|key| salted(key, salt) == stored)
    };
    let (fault, remedy) = match (words.as_slice(), secret) {
        ([""], _) | ([NO_SECRET], None) => return Ok(()),
        ([METHOD, salt, _], Some(secret)) if matches(secret.keys(), salt) => return Ok(()),
        ([METHOD, _, _], Some(_)) => {
            ("belongs to a cluster with another secret", "give that cluster's secret")
        }
        ([METHOD, _, _], None) => (
            "belongs to a cluster that has a secret, and this monitor has none",
            "give that cluster's secret with --secret-file",
        ),
        ([NO_SECRET], Some(_)) => (
            "belongs to a cluster that has no secret, and this monitor has one",
            "leave out --secret-file, PANDORA_SECRET and PANDORA_SECRET_FILE",
        ),
        _ => ("has a damaged fingerprint of its cluster's secret", "set the secret anew"),
    };
    Err(Trouble::Lasting(format!(
        "{fault}; {remedy}, or use another path for another cluster \
         (to set the secret anew, stop every monitor and delete the znode {path})"
    )))
}

fn salted(key: &[u8], salt: &str) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes any key");
    let mac = mac.chain_update(PURPOSE).chain_update(salt).finalize();
    format!("{METHOD} {salt} {}", hex(&mac.into_bytes()))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
