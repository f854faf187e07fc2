//! Other processes of this executable, which end with this one.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{self, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
pub use rustix::process::Signal;
use rustix::process::{Pid, getppid, kill_process, set_parent_process_death_signal};

/// Holds the id of the process that a child is to die with.
const PARENT_VARIABLE: &str = "PANDORA_PARENT";
/// Generous, because pinning a large region for RDMA is slow.
const READY_TIMEOUT: Duration = Duration::from_secs(120);

/// The name and the value of a variable of the environment.
pub type Variable = (&'static str, &'static str);

type Order = (Command, Sender<io::Result<process::Child>>);

/// The kernel's death signal follows the thread that forked, not its process. So all children come
/// from one thread that never ends.
static NURSERY: LazyLock<Sender<Order>> = LazyLock::new(|| {
    let (orders, inbox) = channel::<Order>();
    thread::spawn(move || {
        for (mut command, answer) in inbox {
            let _ = answer.send(command.spawn());
        }
    });
    orders
});

/// In a child, has the kernel kill this process when its parent ends, even while it is stopped.
pub fn die_with_parent() -> Result<()> {
    let Ok(parent) = env::var(PARENT_VARIABLE) else { return Ok(()) };
    set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(parent == Pid::as_raw(getppid()).to_string(), "the parent process {parent} has ended");
    Ok(())
}

/// A running `pandora`. Dropping it kills and reaps it.
pub struct Child {
    process: process::Child,
    /// Its standard output, unless that has been taken.
    pub stdout: Option<BufReader<ChildStdout>>,
}

impl Child {
    /// Runs `pandora ARGS`, with this process's secret, log level and standard error.
    pub fn spawn(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Child> {
        Child::spawn_with(args, None)
    }

    /// The same, with one more variable in its environment.
    pub fn spawn_with(
        args: impl IntoIterator<Item: AsRef<OsStr>>,
        variable: Option<Variable>,
    ) -> Result<Child> {
        let mut command = Command::new(env::current_exe()?);
        command.envs(variable);
        command.args(args).env(PARENT_VARIABLE, process::id().to_string()).stdin(Stdio::null());
        Child::start(command)
    }

    /// Runs one that is not killed when this process ends, but sees its standard input close.
    pub fn spawn_mourner(
        args: impl IntoIterator<Item: AsRef<OsStr>>,
        variable: Option<Variable>,
    ) -> Result<Child> {
        let mut command = Command::new(env::current_exe()?);
        command.envs(variable);
        command.args(args).env_remove(PARENT_VARIABLE).stdin(Stdio::piped());
        Child::start(command)
    }

    fn start(mut command: Command) -> Result<Child> {
        // In a group of its own it misses the terminal's Ctrl-C, and the parent decides its end.
        command.stdout(Stdio::piped()).process_group(0);
        crate::process::bequeath(&mut command);
        let (answer, answers) = channel();
        NURSERY.send((command, answer)).expect("the nursery never ends");
        let mut process = answers.recv()?.context("cannot start another pandora process")?;
        let stdout = process.stdout.take().map(BufReader::new);
        Ok(Child { process, stdout })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Waits for the line `ready ADDR`, and returns the address.
    pub fn await_ready(&mut self) -> Result<String> {
        self.await_ready_within(READY_TIMEOUT)
    }

    /// The same for one that has work to do first.
    pub fn await_ready_within(&mut self, timeout: Duration) -> Result<String> {
        let stdout = self.stdout.as_mut().context("its output has been taken")?;
        let limit = Timespec::try_from(timeout)?;
        let mut fds = [PollFd::new(stdout.get_ref(), PollFlags::IN)];
        let has_spoken = retry_on_intr(|| poll(&mut fds, Some(&limit)))? > 0;
        ensure!(has_spoken, "not ready in {timeout:?}");
        let mut line = String::new();
        stdout.read_line(&mut line)?;
        match line.trim_end().strip_prefix("ready ") {
            Some(address) => Ok(address.to_owned()),
            None if line.is_empty() => bail!("it ended with {}", self.process.wait()?),
            None => bail!("it printed {line:?}"),
        }
    }

    /// Sends a signal, unless the process has been reaped and its id may be another's.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.process), signal)?;
        }
        Ok(())
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    /// Closes its standard input, and waits until it has ended by itself.
    pub fn hang_up_and_wait(&mut self) {
        drop(self.process.stdin.take());
        // A stopped process would never see that.
        let _ = self.signal(Signal::CONT);
        let _ = self.process.wait();
    }

    /// Asks it to stop, and waits until it has.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.signal(Signal::CONT)?;
        Ok(self.process.wait()?)
    }

    /// Kills it, and waits until it is gone.
    pub fn kill(&mut self) {
        // These fail only if it is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
