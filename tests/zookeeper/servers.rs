//! ZooKeeper servers of a test's own, for settings and faults that the shared ensemble cannot have.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use crate::support::*;

/// Debian's jar leaves out some of the parts of Netty that TLS needs.
const JARS: [&str; 4] =
    ["zookeeper", "netty-codec", "netty-resolver", "netty-transport-native-unix-common"];

/// A port below those that the kernel and `scripts/with-zookeeper` hand out, so that nothing takes
/// it before a server binds it.
pub fn free_port() -> u16 {
    static TRIED: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 180) as u16 * 50;
    let ports = (0..1000).map(|_| first + TRIED.fetch_add(1, Ordering::Relaxed));
    let mut free = ports.filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    free.next().expect("a port should be free")
}

/// Dropping it kills it.
pub struct Server {
    pub process: Process,
    /// For clients without TLS.
    pub address: String,
    home: PathBuf,
}

impl Server {
    /// Starts a server with more lines for its `zoo.cfg`. Paths in them are relative to `home`.
    pub fn start(home: &Path, settings: &str) -> Server {
        let port = free_port();
        let usual = format!(
            "tickTime=100\nmaxSessionTimeout=60000\nmaxClientCnxns=0\nadmin.enableServer=false\n\
             forceSync=no\ndataDir={}\nclientPortAddress=127.0.0.1\nclientPort={port}\n",
            home.display()
        );
        fs::write(home.join("zoo.cfg"), usual + settings).unwrap();
        Server { process: launch(home), address: format!("127.0.0.1:{port}"), home: home.into() }
    }

    /// Starts three servers that wait a minute before they give up on each other.
    pub fn start_three(directory: &Path) -> [Server; 3] {
        let peers =
            [1, 2, 3].map(|id| format!("server.{id}=127.0.0.1:{}:{}\n", free_port(), free_port()));
        let settings = format!("initLimit=600\nsyncLimit=600\n{}", peers.concat());
        let servers = [1, 2, 3].map(|id| {
            let home = directory.join(id.to_string());
            fs::create_dir(&home).unwrap();
            fs::write(home.join("myid"), id.to_string()).unwrap();
            Server::start(&home, &settings)
        });
        for server in &servers {
            server.await_mode();
        }
        servers
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.home);
    }

    /// Waits until it serves, and returns `standalone`, `leader` or `follower`.
    pub fn await_mode(&self) -> String {
        let mut mode = None;
        eventually("ZooKeeper serves", || {
            assert!(is_alive(self.process.pid()), "ZooKeeper did not start; is it installed?");
            mode = self.mode();
            mode.is_some()
        });
        mode.unwrap()
    }

    fn mode(&self) -> Option<String> {
        let mut stream = TcpStream::connect(&self.address).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
        stream.write_all(b"srvr").ok()?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply).ok()?;
        reply.lines().find_map(|line| line.strip_prefix("Mode: ")).map(String::from)
    }
}

fn launch(home: &Path) -> Process {
    let mut command = Command::new("setpriv");
    let java =
        "--pdeathsig KILL java -Xmx128m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData";
    command.args(java.split(' ')).current_dir(home);
    if home.join("jaas.conf").exists() {
        command.arg("-Djava.security.auth.login.config=jaas.conf");
    }
    command.arg("-cp").arg(JARS.map(|name| format!("/usr/share/java/{name}.jar")).join(":"));
    Process::spawn(command.args(["org.apache.zookeeper.server.quorum.QuorumPeerMain", "./zoo.cfg"]))
}
