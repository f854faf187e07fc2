//! Logins, TLS and the session time-out, as an operator gives them.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

use super::certificates;
use super::servers::{Server, free_port};
use crate::support::*;

const PASSWORD: &str = "open:sesame";
const SASL: &str =
    "authProvider.sasl=org.apache.zookeeper.server.auth.SASLAuthenticationProvider\n";
const CLIENT_TLS: &str =
    "--zookeeper-ca ca.pem --zookeeper-cert client.pem --zookeeper-key client.key";

/// A directory with certificates, logins, and a server's list of SASL users.
struct Site(TempDir);

impl Site {
    fn new() -> Site {
        let site = Site(tempfile::tempdir().unwrap());
        certificates::make(site.0.path());
        site.write("login", &format!("pandora:{PASSWORD}\n"));
        site.write("mistyped", &format!("pandora:{PASSWORD}!\n"));
        site.write("neighbour", "neighbour:next-door\n");
        let users = format!(r#"user_pandora="{PASSWORD}" user_neighbour="next-door""#);
        let module = "org.apache.zookeeper.server.auth.DigestLoginModule";
        site.write("jaas.conf", &format!("Server {{ {module} required {users}; }};"));
        site
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn serve(&self, settings: &str) -> Server {
        let server = Server::start(self.0.path(), settings);
        server.await_mode();
        server
    }

    /// Starts a server that knows SASL, and returns it with its port for TLS.
    fn serve_tls(&self, more: &str) -> (Server, u16) {
        let port = free_port();
        let settings = format!(
            "{SASL}secureClientPortAddress=127.0.0.1\nsecureClientPort={port}\n\
             serverCnxnFactory=org.apache.zookeeper.server.NettyServerCnxnFactory\n\
             ssl.keyStore.location=server.both\nssl.keyStore.type=PEM\n\
             ssl.trustStore.location=ca.pem\n{more}\n"
        );
        (self.serve(&settings), port)
    }

    fn command(&self, args: &str) -> Command {
        let mut command = pandora(args);
        command.env_remove("PANDORA_ZOOKEEPER_LOGIN").env_remove("PANDORA_ZOOKEEPER_LOGIN_FILE");
        command.env("PANDORA_LOG", "debug").current_dir(self.0.path());
        command
    }

    fn monitor(&self, location: &str, flags: &str) -> Command {
        self.command(&format!("monitor --listen 127.0.0.1:0 --zookeeper {location} {flags}"))
    }
}

/// Asserts that a monitor starts and leads, and returns its log.
#[track_caller]
fn assert_leads(monitor: &mut Command) -> String {
    let mut monitor = Process::spawn(monitor);
    run(&mut pandora(&format!("status --json --cluster {}", monitor.ready())), "").json();
    monitor.signal(Signal::TERM);
    let log = monitor.end().stderr;
    assert!(!log.contains("sesame"), "{log}");
    log
}

#[track_caller]
fn assert_refused(monitor: &mut Command, code: i32, cause: &str) {
    let ended = run(monitor, "");
    for needless in ["check the addresses", "sesame"] {
        assert!(!ended.stderr.contains(needless), "{}", ended.stderr);
    }
    ended.fails(code, cause);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn each_scheme_lets_its_own_login_in_and_tells_the_others_why_not() {
    let site = Site::new();
    let server = site.serve(SASL);
    for (scheme, mistyped) in [("digest", "is closed to"), ("sasl", "refused")] {
        let location = format!("{}/{scheme}", server.address);
        let monitor =
            |flags: &str| site.monitor(&location, &format!("--zookeeper-auth {scheme} {flags}"));
        assert_leads(&mut monitor("--zookeeper-login-file login"));
        assert_leads(monitor("").env("PANDORA_ZOOKEEPER_LOGIN", format!("pandora:{PASSWORD}")));
        assert_leads(monitor("").env("PANDORA_ZOOKEEPER_LOGIN_FILE", "login"));

        let cause = format!(r#"{mistyped} the {scheme} login of "pandora""#);
        assert_refused(&mut monitor("--zookeeper-login-file mistyped"), 1, &cause);
        let cause = format!(r#"is closed to the {scheme} login of "neighbour""#);
        assert_refused(&mut monitor("--zookeeper-login-file neighbour"), 1, &cause);
        assert_refused(&mut site.monitor(&location, ""), 1, "closed to those who do not log in");
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_server_that_requires_sasl_is_said_to() {
    let site = Site::new();
    let server = site.serve(&format!("{SASL}sessionRequireClientSASLAuth=true\n"));
    let monitor = |flags| site.monitor(&server.address, flags);
    assert_refused(&mut monitor(""), 1, "requires a login");
    assert_refused(&mut monitor("--zookeeper-login-file login"), 1, "refused the digest login");
    assert_leads(&mut monitor("--zookeeper-login-file login --zookeeper-auth sasl"));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn sasl_to_a_server_without_it_is_refused() {
    let site = Site::new();
    let location = format!("{}/no-sasl-{}", ensemble(), std::process::id());
    let flags = "--zookeeper-login-file login --zookeeper-auth sasl";
    assert_refused(&mut site.monitor(&location, flags), 1, "refused the sasl login");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_certificate_that_either_side_rejects_is_named() {
    // The two versions tell a client at different moments that it is rejected.
    assert_rejections_are_named("ssl.enabledProtocols=TLSv1.2");
    assert_rejections_are_named(
        "ssl.protocol=TLSv1.3\nssl.enabledProtocols=TLSv1.3\nssl.ciphersuites=TLS_AES_128_GCM_SHA256",
    );
}

fn assert_rejections_are_named(settings: &str) {
    let site = Site::new();
    let (_server, port) = site.serve_tls(settings);
    let monitor = |flags: &str| site.monitor(&format!("127.0.0.1:{port}"), flags);
    assert_leads(&mut monitor(CLIENT_TLS));

    let rejected = format!("cannot be used: the certificate of 127.0.0.1:{port} is rejected");
    assert_refused(&mut monitor(&CLIENT_TLS.replace("ca.pem", "other-ca.pem")), 1, &rejected);
    let mut misnamed = site.monitor(&format!("localhost:{port}"), CLIENT_TLS);
    assert_refused(&mut misnamed, 1, "not valid for name");
    let mut stranger = monitor(&CLIENT_TLS.replace("client", "stranger"));
    assert_refused(&mut stranger, 1, "rejected the client certificate");
    assert_refused(&mut monitor("--zookeeper-ca ca.pem"), 1, "requires a client certificate");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn tls_needs_no_client_certificate_unless_the_server_does() {
    let site = Site::new();
    let (_server, port) = site.serve_tls("ssl.clientAuth=none");
    assert_leads(&mut site.monitor(&format!("127.0.0.1:{port}"), "--zookeeper-ca ca.pem"));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn one_rejected_certificate_is_no_lasting_error_while_another_server_may_come_back() {
    let site = Site::new();
    let (_server, port) = site.serve_tls("ssl.clientAuth=none");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = format!("127.0.0.1:{port},{}", silent.local_addr().unwrap());
    let mut monitor = site.monitor(&hosts, "--zookeeper-ca other-ca.pem");
    assert_refused(&mut monitor, 1, "cannot connect: the certificate of");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn up_hands_tls_and_a_piped_login_to_its_monitors_and_its_cleaner() {
    let site = Site::new();
    let (_server, port) = site.serve_tls("ssl.clientAuth=need");
    let access = format!("{CLIENT_TLS} --zookeeper-auth sasl --zookeeper-session-timeout 3s");
    let mut up = Process::spawn(&mut site.command(&format!(
        "up --listen 127.0.0.1:0 --memory 32MiB --replicas 3 --zookeeper 127.0.0.1:{port} \
         {access} --zookeeper-login-file /dev/stdin"
    )));
    let login = format!("pandora:{PASSWORD}");
    up.stdin.take().unwrap().write_all(login.as_bytes()).unwrap();
    let status = run(&mut pandora(&format!("status --json --cluster {}", up.ready())), "").json();
    let pid = pids(&status["monitors"])[0];
    assert_eq!(flag_of(pid, "--zookeeper-session-timeout"), "3s");
    assert!(!fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap().contains("sesame"));
    let location = flag_of(pid, "--zookeeper");
    assert_refused(&mut site.monitor(&location, CLIENT_TLS), 1, "who do not log in");

    up.kill();
    assert!(!up.end().stderr.contains("left behind"));
    // Only now that the closed znodes are gone can a monitor do without the login.
    assert_leads(&mut site.monitor(&location, CLIENT_TLS));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_session_timeout_that_the_servers_override_is_logged() {
    let site = Site::new();
    let location = format!("{}/timeout-{}", ensemble(), std::process::id());
    let log = assert_leads(&mut site.monitor(&location, "--zookeeper-session-timeout 2m"));
    assert_has(&log, "grants sessions of 60s, not 120s");
}

#[test]
#[ignore = "needs openssl, as the tests of ZooKeeper do; run by scripts/test"]
fn bad_flags_and_files_are_refused_before_any_server_is_tried() {
    let site = Site::new();
    site.write("bare", "sesame\n");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let location = silent.local_addr().unwrap().to_string();
    for (flags, code, cause) in [
        ("--zookeeper-login-file bare", 1, "bare must hold one line, USER:PASSWORD"),
        ("--zookeeper-login-file absent", 1, "cannot read the ZooKeeper login file absent"),
        ("--zookeeper-auth sasl", 2, "needs a login"),
        ("--zookeeper-session-timeout 10ms", 2, "expected 1s to 5m"),
        ("--zookeeper-ca absent", 1, "cannot read --zookeeper-ca absent"),
        ("--zookeeper-ca login", 1, "holds no certificate"),
        ("--zookeeper-cert client.pem --zookeeper-key client.key", 2, "--zookeeper-ca"),
        (&CLIENT_TLS.replace("client.key", "login"), 1, "holds no private key"),
        (&CLIENT_TLS.replace("client.key", "stranger.key"), 1, "does not go with"),
        (&CLIENT_TLS.replace("client.pem", "ancient.pem"), 1, "must be of X.509 version 3"),
    ] {
        assert_refused(&mut site.monitor(&location, flags), code, cause);
    }
    for command in ["monitor --dir state", "up"] {
        let args = format!("{command} --listen 127.0.0.1:0 --zookeeper-ca ca.pem");
        assert_refused(&mut site.command(&args), 2, "--zookeeper");
    }
}
