//! A Redis server of our own, and a client that allocates nothing for a command or a reply.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::error::ensure;
use crate::run::wait_for;
use crate::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(60);

/// A `redis-server`, or a program that takes its flags and commands, on loopback. Dropping it kills it.
pub struct Server {
    process: Child,
    port: u16,
    _directory: TempDir,
}

impl Server {
    /// With a `disk`, it answers a write only once that is synced there. Otherwise it persists nothing.
    pub fn start(program: &Path, primary: Option<&Server>, disk: Option<&Path>) -> Result<Server> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let directory = disk.map_or_else(TempDir::new, TempDir::new_in)?;
        // By way of setpriv it dies with this thread, however that ends.
        let mut command = Command::new("setpriv");
        // It runs in another directory.
        let has_directory = program.components().count() > 1;
        let program = if has_directory { std::path::absolute(program)? } else { program.into() };
        command.args(["--pdeathsig", "KILL"]).arg(&program).args(["--bind", "127.0.0.1"]);
        command.args([
            "--port",
            &port.to_string(),
            "--save",
            "",
            "--repl-diskless-sync-delay",
            "0",
        ]);
        if disk.is_some() {
            command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        }
        if let Some(primary) = primary {
            command.args(["--replicaof", "127.0.0.1", &primary.port.to_string()]);
        }
        let missing = || {
            Error::Failed(format!("cannot run {}; install it and util-linux", program.display()))
        };
        let process = command.current_dir(&directory).stdout(Stdio::null()).spawn();
        let mut server =
            Server { process: process.map_err(|_| missing())?, port, _directory: directory };
        let mut connection = wait_for("redis-server did not listen", PATIENCE, || {
            server.process.try_wait()?.map_or(Ok(server.connect().ok()), |_| Err(missing()))
        })?;
        // Another program may have taken the port first, and nothing must be written to that.
        let ours = format!("process_id:{}\r", server.process.id());
        let is_ours = connection.ask(&["INFO", "server"])?.contains(&ours);
        ensure!(is_ours, Failed, "another server took port {port}; try again");
        Ok(server)
    }

    /// Its name and version, such as "valkey 9.0.0".
    pub fn release(&self) -> Result<String> {
        let info = self.connect()?.ask(&["INFO", "server"])?;
        let field =
            |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let name = field("server_name").unwrap_or("redis");
        let version = field(&format!("{name}_version")).or(field("redis_version"));
        Ok(format!("{name} {}", version.unwrap_or("of no version")))
    }

    pub fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Connection {
            input: BufReader::with_capacity(64 << 10, stream),
            output: vec![],
            line: vec![],
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // These fail only if it is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Connection {
    input: BufReader<TcpStream>,
    output: Vec<u8>,
    line: Vec<u8>,
}

impl Connection {
    /// Begins a command, to which so many words and numbers must be added.
    pub fn command(&mut self, name: &str, arguments: usize) -> &mut Self {
        self.header(b'*', arguments + 1);
        self.word(name)
    }

    pub fn word(&mut self, word: &str) -> &mut Self {
        self.join("", word)
    }

    pub fn number(&mut self, prefix: &str, number: i64) -> &mut Self {
        self.join(prefix, itoa::Buffer::new().format(number))
    }

    fn join(&mut self, prefix: &str, rest: &str) -> &mut Self {
        self.header(b'$', prefix.len() + rest.len());
        [prefix, rest, "\r\n"].iter().for_each(|part| self.output.extend(part.as_bytes()));
        self
    }

    fn header(&mut self, kind: u8, length: usize) {
        self.output.push(kind);
        self.output.extend(itoa::Buffer::new().format(length).as_bytes());
        self.output.extend(b"\r\n");
    }

    /// Sends the commands so far in one system call.
    pub fn flush(&mut self) -> Result<()> {
        self.input.get_ref().write_all(&self.output)?;
        self.output.clear();
        Ok(())
    }

    /// The next line of a reply, which is whole unless it begins a string or an array.
    pub fn line(&mut self) -> Result<&str> {
        self.line.clear();
        ensure!(self.input.read_until(b'\n', &mut self.line)? > 0, Failed, "Redis has hung up");
        Ok(str::from_utf8(&self.line).map_err(std::io::Error::other)?.trim_end())
    }

    /// Passes over so many lines of a reply.
    pub fn skip(&mut self, lines: usize) -> Result<()> {
        (0..lines).try_for_each(|_| self.line().map(drop))
    }

    /// An integer, a string that is one, or the length of an array, which is -1 for none. It passes
    /// over any OK before that.
    pub fn integer(&mut self) -> Result<i64> {
        let parse =
            |text: &str| text.parse().map_err(|_| Error::Failed(format!("Redis said {text}")));
        match self.line()?.split_at_checked(1).unwrap_or_default() {
            ("$", "-1") => Err(Error::Violation("Redis has lost an account".into())),
            ("$", _) => parse(self.line()?),
            ("+", "OK") => self.integer(),
            (_, text) => parse(text),
        }
    }

    /// Runs a command whose reply is a string or one line.
    pub fn ask(&mut self, words: &[&str]) -> Result<String> {
        self.header(b'*', words.len());
        words.iter().fold(&mut *self, |connection, word| connection.word(word)).flush()?;
        let line = self.line()?;
        ensure!(!line.starts_with('-'), Failed, "Redis refused {}: {line}", words[0]);
        let Some(length) = line.strip_prefix('$').and_then(|n| n.parse::<usize>().ok()) else {
            return Ok(line.into());
        };
        let mut reply = vec![0; length + 2];
        std::io::Read::read_exact(&mut self.input, &mut reply)?;
        Ok(String::from_utf8_lossy(&reply[..length]).into())
    }
}
