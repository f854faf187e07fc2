//! The secret that all processes of a cluster share.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::{env, fmt};

const MAX_FILE_BYTES: u64 = 4096;

/// What a process must know to be let into a cluster. It never crosses the network.
#[derive(Clone)]
pub struct Secret(Arc<[u8]>);

impl Secret {
    /// These bytes, less any white space around them, so that a file's last newline does not count.
    pub fn new(bytes: impl AsRef<[u8]>) -> Secret {
        Secret(bytes.as_ref().trim_ascii().into())
    }

    /// A secret that nobody else knows. It is text, so it can be put in an environment.
    pub fn random() -> Secret {
        Secret::new(random_bytes::<32>().map(|byte| format!("{byte:02x}")).concat())
    }

    /// The value of `PANDORA_SECRET`, or else the file that `PANDORA_SECRET_FILE` names.
    pub fn from_env() -> io::Result<Option<Secret>> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        match variable("PANDORA_SECRET") {
            Some(value) => Secret::new(value.into_vec()).unless_blank("PANDORA_SECRET").map(Some),
            None => variable("PANDORA_SECRET_FILE").map(Secret::from_file).transpose(),
        }
    }

    /// The contents of a file.
    pub fn from_file(path: impl AsRef<Path>) -> io::Result<Secret> {
        let name = format!("the secret file {}", path.as_ref().display());
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|e| io::Error::new(e.kind(), format!("cannot read {name}: {e}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(super::invalid(format!("{name} is longer than {MAX_FILE_BYTES} bytes")));
        }
        Secret::new(bytes).unless_blank(&name)
    }

    /// The secret itself, to hand to a child process or a `Db`.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    fn unless_blank(self, source: &str) -> io::Result<Secret> {
        if self.0.is_empty() {
            let remedy = "make a secret with `head -c 32 /dev/urandom | base64`";
            return Err(super::invalid(format!("{source} is blank; {remedy}")));
        }
        Ok(self)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

pub(super) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel supplies random bytes");
    bytes
}
