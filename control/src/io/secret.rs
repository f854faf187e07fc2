//! The secret that all processes of a cluster share.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{env, fmt};

const MAX_FILE_BYTES: u64 = 4096;

/// What a process must know to be let into a cluster. It never crosses the network.
///
/// One that comes from a file follows that file, since a memory node cannot be restarted to change it.
#[derive(Clone)]
pub struct Secret {
    /// As they were last read.
    keys: Arc<Mutex<Keys>>,
    file: Option<Arc<Path>>,
}

/// The text of a secret at one moment. If that has two lines, each is a key: the first is used, and either
/// is accepted.
#[derive(Clone, PartialEq)]
pub struct Keys(Arc<[u8]>);

impl Keys {
    fn new(bytes: &[u8]) -> Keys {
        Keys(bytes.trim_ascii().into())
    }

    fn read(path: &Path) -> io::Result<Keys> {
        let name = format!("the secret file {}", path.display());
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|e| io::Error::new(e.kind(), format!("cannot read {name}: {e}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(super::invalid(format!("{name} is longer than {MAX_FILE_BYTES} bytes")));
        }
        Keys::new(&bytes).unless_blank(&name)
    }

    fn unless_blank(self, source: &str) -> io::Result<Keys> {
        if self.0.is_empty() {
            let remedy = "make a secret with `head -c 32 /dev/urandom | base64`";
            return Err(super::invalid(format!("{source} is blank; {remedy}")));
        }
        Ok(self)
    }

    /// The key that this process proves.
    pub fn first(&self) -> &[u8] {
        self.pair().map_or(&self.0, |[first, _]| first)
    }

    /// The keys that a peer may prove.
    pub fn accepted(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(self.first()).chain(self.pair().map(|[_, second]| second))
    }

    /// All of the text, to hand to a child process.
    pub fn text(&self) -> &[u8] {
        &self.0
    }

    /// Random bytes with a newline among them are one key. So is base64 that was wrapped just before its
    /// end, since that end alone could be guessed.
    fn pair(&self) -> Option<[&[u8]; 2]> {
        let lines = str::from_utf8(&self.0).ok()?.lines().map(str::trim_ascii);
        let [first, second] = Vec::from_iter(lines.filter(|line| !line.is_empty()))[..] else {
            return None;
        };
        let is_text = !first.chars().chain(second.chars()).any(char::is_control);
        let is_base64 = |line: &str| {
            line.len().is_multiple_of(4)
                && line.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte))
        };
        let is_wrapped = matches!((first.len(), second.len()), (64 | 76, ..16))
            && [first, second].into_iter().all(is_base64);
        (is_text && !is_wrapped).then_some([first.as_bytes(), second.as_bytes()])
    }
}

impl Secret {
    /// These bytes, less any white space around them, so that a file's last newline does not count.
    pub fn new(bytes: impl AsRef<[u8]>) -> Secret {
        Secret::fixed(Keys::new(bytes.as_ref()))
    }

    fn fixed(keys: Keys) -> Secret {
        Secret { keys: Arc::new(Mutex::new(keys)), file: None }
    }

    /// A secret that nobody else knows. It is text, so it can be put in an environment.
    pub fn random() -> Secret {
        Secret::new(random_bytes::<32>().map(|byte| format!("{byte:02x}")).concat())
    }

    /// The value of `PANDORA_SECRET`, or else the file that `PANDORA_SECRET_FILE` names.
    pub fn from_env() -> io::Result<Option<Secret>> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        match variable("PANDORA_SECRET") {
            Some(value) => {
                let keys = Keys::new(&value.into_vec()).unless_blank("PANDORA_SECRET")?;
                Ok(Some(Secret::fixed(keys)))
            }
            None => variable("PANDORA_SECRET_FILE").map(Secret::from_file).transpose(),
        }
    }

    /// The contents of a file.
    pub fn from_file(path: impl AsRef<Path>) -> io::Result<Secret> {
        let path = path.as_ref();
        let secret = Secret::fixed(Keys::read(path)?);
        Ok(Secret { file: lasting_name(path).map(Arc::from), ..secret })
    }

    /// The keys as they are now. While the file is missing or blank, they stay as they were.
    pub fn keys(&self) -> Keys {
        let fresh = self.file.as_deref().and_then(|path| Keys::read(path).ok());
        let mut keys = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(fresh) = fresh.filter(|fresh| *fresh != *keys) {
            tracing::info!(keys = fresh.accepted().count(), "the secret file has changed");
            *keys = fresh;
        }
        keys.clone()
    }

    /// The file that it follows, if any.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }
}

/// A name under which a file can be read again, also by a child. A pipe has none. Symbolic links are kept,
/// since a file may be replaced by changing one, but not those that stand for a descriptor.
fn lasting_name(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok().filter(|path| path.is_file())?;
    let is_descriptor = ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|it| path.starts_with(it));
    if is_descriptor { path.canonicalize().ok() } else { Some(path) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_two_lines_of_text_are_two_keys() {
        let accepted =
            |text: &[u8]| Vec::from_iter(Secret::new(text).keys().accepted().map(<[u8]>::to_vec));
        for text in ["new\nold", "new\r\nold\r\n", " new \n\n old\n"] {
            assert_eq!(accepted(text.as_bytes()), [b"new", b"old"], "{text:?}");
        }
        let wrapped = format!("{}\nQQ==", "A".repeat(76));
        for text in [&b"one"[..], b"a\nb\nc", b"\xff\n\x01x", b"a\n\x01b", wrapped.as_bytes()] {
            assert_eq!(accepted(text), [text]);
        }
    }
}
