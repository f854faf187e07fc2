//! TLS to the ensemble: reading the files, and finding out why a handshake fails.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{AlertDescription, ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use zookeeper_client::TlsOptions;

use super::{TlsFiles, Trouble};

const NEEDS_VERSION_3: &str = "it must be of X.509 version 3. `openssl x509 -req` makes version 1 \
    unless it is given an extension, so sign it again with an -extfile that has \
    basicConstraints=CA:FALSE";
const DEFAULT_PORT: u16 = 2181;
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// The same certificates twice over: for the ZooKeeper client, and for a handshake of our own.
pub(super) struct Tls {
    options: TlsOptions,
    config: Arc<ClientConfig>,
    has_identity: bool,
}

impl Tls {
    pub(super) fn load(files: &TlsFiles) -> Result<Tls, String> {
        let ca = Pem::read("--zookeeper-ca", &files.ca)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(ca.certificates()?);
        let options = TlsOptions::new().with_pem_ca(&ca.text).map_err(|e| ca.unusable(e))?;
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .with_root_certificates(roots);
        let Some((chain, key)) = &files.identity else {
            let config = builder.with_no_client_auth().into();
            return Ok(Tls { options, config, has_identity: false });
        };

        let chain = Pem::read("--zookeeper-cert", chain)?;
        let key = Pem::read("--zookeeper-key", key)?;
        let config = builder.with_client_auth_cert(chain.certificates()?, key.private_key()?);
        let config = config.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                format!(
                    "{} does not go with {} ({error}); give a matching pair",
                    key.name, chain.name
                )
            }
            rustls::Error::InvalidCertificate(why) => {
                format!("cannot use {} ({why}); {NEEDS_VERSION_3}", chain.name)
            }
            error => {
                format!("cannot use {} ({error}); give an RSA, ECDSA or Ed25519 key", key.name)
            }
        })?;
        let options = options.with_pem_identity(&chain.text, &key.text);
        let options = options.map_err(|error| key.unusable(error))?;
        Ok(Tls { options, config: config.into(), has_identity: true })
    }

    pub(super) fn options(&self) -> TlsOptions {
        self.options.clone()
    }

    /// What is wrong with the certificates, if anything. The ZooKeeper client reports a failed
    /// handshake as it does a server that is down, so this shakes hands with each server again.
    pub(super) fn diagnose(&self, hosts: &str) -> Option<Trouble> {
        let faults = thread::scope(|scope| {
            let probes = hosts.split(',').map(|host| scope.spawn(move || self.fault_at(host)));
            let probes = Vec::from_iter(probes);
            Vec::from_iter(probes.into_iter().map(|probe| probe.join().ok().flatten()))
        });
        let first = faults.iter().flatten().next()?;
        // One server with a bad certificate must not end a monitor that the others would serve.
        Some(match faults.iter().all(Option::is_some) {
            true => Trouble::Lasting(format!("cannot be used: {first}")),
            false => Trouble::Passing(format!("cannot connect: {first}")),
        })
    }

    fn fault_at(&self, host: &str) -> Option<String> {
        let error = self.shake_hands(host).err()?;
        match error.get_ref()?.downcast_ref::<rustls::Error>()? {
            rustls::Error::InvalidCertificate(why) => Some(format!(
                "the certificate of {host} is rejected ({why}); it must be of X.509 version 3, be current, \
                 be signed by an authority in --zookeeper-ca, and name the host as --zookeeper does"
            )),
            rustls::Error::AlertReceived(alert) if is_about_certificate(*alert) => {
                Some(match self.has_identity {
                    true => format!(
                        "{host} rejected the client certificate ({alert:?}); --zookeeper-cert \
                         must be current, and be signed by an authority that the servers trust"
                    ),
                    false => format!(
                        "{host} requires a client certificate; \
                         give one with --zookeeper-cert and --zookeeper-key"
                    ),
                })
            }
            _ => None,
        }
    }

    fn shake_hands(&self, host: &str) -> io::Result<()> {
        let (name, port) = split_port(host);
        let mut addresses = (name, port).to_socket_addrs()?;
        let socket = addresses.find_map(|to| TcpStream::connect_timeout(&to, PROBE_TIMEOUT).ok());
        let socket = socket.ok_or(io::ErrorKind::NotConnected)?;
        socket.set_read_timeout(Some(PROBE_TIMEOUT))?;
        socket.set_write_timeout(Some(PROBE_TIMEOUT))?;
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let connection = ClientConnection::new(self.config.clone(), name);
        let mut stream = StreamOwned::new(connection.map_err(io::Error::other)?, socket);
        // In TLS 1.3 the server's verdict on the client comes after the handshake, so ask it
        // something. A write to a server that has hung up fails, with the verdict still unread.
        let asked = stream.write_all(b"srvr");
        if asked.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
            return asked;
        }
        stream.read(&mut [0]).map(drop)
    }
}

fn is_about_certificate(alert: AlertDescription) -> bool {
    use AlertDescription::*;
    matches!(
        alert,
        BadCertificate
            | CertificateExpired
            | CertificateRequired
            | CertificateRevoked
            | CertificateUnknown
            | UnknownCA
            | UnsupportedCertificate
    )
}

fn split_port(host: &str) -> (&str, u16) {
    let split = host.rsplit_once(':').and_then(|(name, port)| Some((name, port.parse().ok()?)));
    let (name, port) = split.unwrap_or((host, DEFAULT_PORT));
    (name.trim_matches(['[', ']']), port)
}

/// The contents of a file, and what to call it in an error.
struct Pem {
    name: String,
    text: String,
}

impl Pem {
    fn read(flag: &str, path: &Path) -> Result<Pem, String> {
        let name = format!("{flag} {}", path.display());
        let bytes = fs::read(path).map_err(|error| format!("cannot read {name}: {error}"))?;
        Ok(Pem { name, text: String::from_utf8_lossy(&bytes).into() })
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        match CertificateDer::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            _ => Err(format!("{} holds no certificate; give a file in PEM form", self.name)),
        }
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        // The parser's own error may quote the file.
        PrivateKeyDer::from_pem_slice(self.text.as_bytes()).map_err(|_| {
            format!("{} holds no private key; give one in PEM form, not encrypted", self.name)
        })
    }

    fn unusable(&self, error: zookeeper_client::Error) -> String {
        format!("cannot use {} ({error}); give a file in PEM form", self.name)
    }
}
