//! The flags that say how to get at ZooKeeper.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use pandora_recovery::store::{Login, LoginScheme, TlsFiles, ZooKeeperOptions};

use crate::args::Usage;
use crate::child::Variable;
use crate::units;

const LOGIN_VARIABLE: &str = "PANDORA_ZOOKEEPER_LOGIN";
const LOGIN_FILE_VARIABLE: &str = "PANDORA_ZOOKEEPER_LOGIN_FILE";
const MAX_LOGIN_BYTES: u64 = 4096;

/// `USER:PASSWORD`. A benchmark starts many clusters, and a pipe can be read only once.
static LOGIN: OnceLock<Option<String>> = OnceLock::new();

/// Goes beside an argument named `zookeeper`.
#[derive(clap::Args, Clone, Debug)]
#[group(requires = "zookeeper")]
pub struct ZooKeeperArgs {
    /// How long ZooKeeper waits for a silent monitor, and so how soon a dead leader is replaced [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = session_timeout)]
    zookeeper_session_timeout: Option<Duration>,
    /// Log in as the USER:PASSWORD in this file, and close the cluster's znodes to others [default: $PANDORA_ZOOKEEPER_LOGIN, then the file at $PANDORA_ZOOKEEPER_LOGIN_FILE]
    #[arg(long, value_name = "FILE")]
    zookeeper_login_file: Option<PathBuf>,
    /// How to log in; sasl is DIGEST-MD5 [default: digest]
    #[arg(long, value_name = "SCHEME", value_parser = scheme())]
    zookeeper_auth: Option<LoginScheme>,
    /// Use TLS, and trust the servers that an authority in this PEM file has signed for
    #[arg(long, value_name = "FILE")]
    zookeeper_ca: Option<PathBuf>,
    /// The client certificate to show the servers, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["zookeeper_ca", "zookeeper_key"])]
    zookeeper_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "zookeeper_cert")]
    zookeeper_key: Option<PathBuf>,
}

impl ZooKeeperArgs {
    /// How to get at the znodes at `location`.
    pub fn options(&self, location: &str) -> Result<ZooKeeperOptions> {
        let login = self.login()?.and_then(split_login).map(|(user, password)| Login {
            scheme: self.zookeeper_auth.unwrap_or(LoginScheme::Digest),
            user: user.into(),
            password: password.into(),
        });
        let identity = self.zookeeper_cert.clone().zip(self.zookeeper_key.clone());
        let tls = self.zookeeper_ca.clone().map(|ca| TlsFiles { ca, identity });
        let session_timeout =
            self.zookeeper_session_timeout.unwrap_or(ZooKeeperOptions::DEFAULT_SESSION_TIMEOUT);
        Ok(ZooKeeperOptions { location: location.into(), session_timeout, login, tls })
    }

    /// The same flags for a child, less the login.
    pub fn flags(&self) -> Vec<String> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let values = [
            ("session-timeout", self.zookeeper_session_timeout.map(|time| format!("{time:?}"))),
            ("auth", self.zookeeper_auth.map(|scheme| scheme.to_string())),
            ("ca", path(&self.zookeeper_ca)),
            ("cert", path(&self.zookeeper_cert)),
            ("key", path(&self.zookeeper_key)),
        ];
        let flag = |(name, value): (_, Option<_>)| Some(format!("--zookeeper-{name}={}", value?));
        values.into_iter().filter_map(flag).collect()
    }

    /// The login for a child. Other users can read a process's arguments, but not its environment.
    pub fn login_variable(&self) -> Result<Option<Variable>> {
        Ok(self.login()?.map(|login| (LOGIN_VARIABLE, login)))
    }

    fn login(&self) -> Result<Option<&'static str>> {
        let login = match LOGIN.get() {
            Some(login) => login,
            None => {
                let login = self.find_login()?;
                LOGIN.get_or_init(|| login)
            }
        };
        if let (Some(scheme), None) = (self.zookeeper_auth, login) {
            bail!(Usage(format!(
                "--zookeeper-auth {scheme} needs a login; \
                 give --zookeeper-login-file, or set {LOGIN_VARIABLE} to USER:PASSWORD"
            )));
        }
        Ok(login.as_deref())
    }

    fn find_login(&self) -> Result<Option<String>> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        if let Some(path) = &self.zookeeper_login_file {
            return read_login(path).map(Some);
        }
        if let Some(value) = variable(LOGIN_VARIABLE) {
            return check_login(value.as_encoded_bytes(), LOGIN_VARIABLE).map(Some);
        }
        variable(LOGIN_FILE_VARIABLE).map(|path| read_login(path.as_ref())).transpose()
    }
}

fn read_login(path: &Path) -> Result<String> {
    let name = format!("the ZooKeeper login file {}", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LOGIN_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_LOGIN_BYTES, "{name} is longer than {MAX_LOGIN_BYTES} bytes");
    check_login(&bytes, &name)
}

/// The error never quotes the text, which may be a password.
fn check_login(bytes: &[u8], source: &str) -> Result<String> {
    let text = str::from_utf8(bytes.trim_ascii()).ok();
    let text = text.filter(|text| !text.contains(char::is_control) && split_login(text).is_some());
    text.map(String::from).ok_or_else(|| anyhow!("{source} must hold one line, USER:PASSWORD"))
}

fn split_login(text: &str) -> Option<(&str, &str)> {
    text.split_once(':').filter(|(user, password)| !user.is_empty() && !password.is_empty())
}

fn scheme() -> impl TypedValueParser<Value = LoginScheme> {
    PossibleValuesParser::new(["digest", "sasl"]).map(|name| match name.as_str() {
        "digest" => LoginScheme::Digest,
        _ => LoginScheme::Sasl,
    })
}

fn session_timeout(text: &str) -> Result<Duration, String> {
    let time = units::time(text)?;
    let allowed = Duration::from_secs(1)..=Duration::from_secs(300);
    allowed.contains(&time).then_some(time).ok_or_else(|| "expected 1s to 5m".into())
}
