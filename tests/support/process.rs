use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

use super::{PATIENCE, assert_has, eventually};

const NOTE: &str = "PANDORA_TEST_NOTE";

/// `pandora ARGS`, with nothing taken from the developer's environment.
pub fn pandora(args: &str) -> Command {
    pandora_under(&[], args)
}

/// The same, run by a wrapper such as `nsenter` that ends by executing it.
pub fn pandora_under(wrapper: &[String], args: &str) -> Command {
    let mut words = wrapper.iter().map(String::as_str).chain([env!("CARGO_BIN_EXE_pandora")]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(args.split_whitespace());
    for variable in ["PANDORA_CLUSTER", "PANDORA_SECRET", "PANDORA_SECRET_FILE", "PANDORA_LOG"] {
        command.env_remove(variable);
    }
    // The kernel then kills it when this test's thread ends, however that happens.
    command.env("PANDORA_PARENT", std::process::id().to_string());
    command
}

/// The running test once more, in a process of its own under `wrapper`, with a `note` for it.
pub fn this_test(wrapper: &[&str], note: &str) -> Command {
    let mut command = Command::new("env");
    command.args(wrapper).arg(std::env::current_exe().unwrap()).env(NOTE, note);
    command.args([
        "--exact",
        "--include-ignored",
        "--nocapture",
        thread::current().name().unwrap(),
    ]);
    command
}

/// In a process of [`this_test`], its note.
pub fn note_for_this_test() -> Option<String> {
    std::env::var(NOTE).ok()
}

/// Runs a command to its end, with `input` on its standard input.
pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Ended {
    let mut process = Process::spawn(command);
    // It may rightly end before it has read everything.
    let _ = process.stdin.take().unwrap().write_all(input.as_ref());
    process.end()
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Whether a process exists and is not merely waiting to be reaped.
pub fn is_alive(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// Whether a signal has stopped every thread of a process.
pub fn is_stopped(pid: u32) -> bool {
    let mut threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    threads.all(|thread| {
        let stat = std::fs::read_to_string(thread.unwrap().path().join("stat"));
        stat.is_ok_and(|stat| stat.contains(") T "))
    })
}

/// The value that a running process was given as `FLAG=VALUE`.
pub fn flag_of(pid: u32, flag: &str) -> String {
    let args = std::fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap();
    args.split('\0').find_map(|arg| arg.strip_prefix(flag)?.strip_prefix('=')).unwrap().to_owned()
}

/// Dropping it kills it. Its log goes to the test's output.
pub struct Process {
    child: Child,
    pub stdin: Option<ChildStdin>,
    lines: Receiver<String>,
    log: Arc<Mutex<String>>,
    logger: JoinHandle<()>,
}

pub struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|e| panic!("cannot run {command:?}: {e}"));
        let (sender, lines) = channel();
        follow(child.stdout.take().unwrap(), move |line| drop(sender.send(line)));
        let (log, pid) = (Arc::<Mutex<String>>::default(), child.id());
        let shared = log.clone();
        let logger = follow(child.stderr.take().unwrap(), move |line| {
            eprintln!("[{pid}] {line}");
            *shared.lock().unwrap() += &(line + "\n");
        });
        Process { stdin: child.stdin.take(), child, lines, log, logger }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    #[track_caller]
    pub fn line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).expect("the process should have printed a line")
    }

    /// The lines that have been printed and not yet read.
    pub fn new_lines(&self) -> impl Iterator<Item = String> {
        self.lines.try_iter()
    }

    /// Waits for `ready ADDR`, and returns the address.
    #[track_caller]
    pub fn ready(&self) -> String {
        self.line().strip_prefix("ready ").expect("the first line is `ready ADDR`").to_owned()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until it has logged `words`, and returns that line.
    #[track_caller]
    pub fn await_log(&self, words: &str) -> String {
        eventually(words, || self.log().contains(words));
        self.log().lines().find(|line| line.contains(words)).unwrap().to_owned()
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn end(&mut self) -> Ended {
        eventually("the process and its log end", || {
            self.child.try_wait().unwrap().is_some() && self.logger.is_finished()
        });
        let stdout = self.lines.iter().map(|line| line + "\n").collect();
        let ended = Ended { status: self.child.wait().unwrap(), stdout, stderr: self.log() };
        assert!(!ended.stderr.contains("panicked"));
        ended
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        assert!(thread::panicking() || !self.log().contains("panicked"), "a process panicked");
    }
}

impl Ended {
    /// Asserts success, and returns the output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{}: {}{}", self.status, self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert_eq!(self.status.code(), Some(code), "{}", self.stderr);
        assert_has(&self.stderr, message);
    }
}

fn follow(
    stream: impl Read + Send + 'static,
    each_line: impl FnMut(String) + Send + 'static,
) -> JoinHandle<()> {
    thread::spawn(|| BufReader::new(stream).lines().map_while(Result::ok).for_each(each_line))
}
