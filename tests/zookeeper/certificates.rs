//! Throw-away certificates, made with `openssl`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::run;

/// Makes `NAME.pem` and `NAME.key` in `directory` for each of these names:
///
/// - `ca` and `other-ca`, two authorities;
/// - `server`, for 127.0.0.1, and `client`, both signed by `ca`;
/// - `stranger`, signed by `other-ca`.
///
/// `ancient.pem` is a certificate of X.509 version 1 for the client's key. `server.both` holds the server's key and certificate, as ZooKeeper wants them.
pub fn make(directory: &Path) {
    for authority in ["ca", "other-ca"] {
        issue(directory, authority, "");
    }
    for (name, authority) in [("server", "ca"), ("client", "ca"), ("stranger", "other-ca")] {
        let signed = format!(
            "-CA {authority}.pem -CAkey {authority}.key \
             -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        );
        issue(directory, name, &signed);
    }
    for args in [
        "req -new -key client.key -subj /CN=client -out ancient.csr",
        "x509 -req -days 2 -in ancient.csr -CA ca.pem -CAkey ca.key -out ancient.pem",
    ] {
        run(Command::new("openssl").args(args.split(' ')).current_dir(directory), "").ok();
    }
    let both = ["server.key", "server.pem"].map(|name| fs::read(directory.join(name)).unwrap());
    fs::write(directory.join("server.both"), both.concat()).unwrap();
}

fn issue(directory: &Path, name: &str, more: &str) {
    let args = format!(
        "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
         -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
    );
    run(Command::new("openssl").args(args.split_whitespace()).current_dir(directory), "").ok();
}
