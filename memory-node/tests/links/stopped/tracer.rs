//! What a debugger does to one thread.
#![allow(unsafe_code)]

use std::ffi::c_uint;
use std::io;

use rustix::process::Pid;

/// A thread that is in a tracing stop. Dropping this lets it go on.
pub struct Traced(Pid);

impl Traced {
    /// Stops `thread` wherever it is. The other threads of its process keep running.
    pub fn interrupt(thread: Pid) -> Traced {
        let traced = Traced(thread);
        traced.request(libc::PTRACE_SEIZE).unwrap();
        traced.request(libc::PTRACE_INTERRUPT).unwrap();
        traced.await_stop();
        traced
    }

    /// Runs one instruction.
    pub fn step(&self) {
        self.request(libc::PTRACE_SINGLESTEP).unwrap();
        self.await_stop();
    }

    fn request(&self, request: c_uint) -> io::Result<()> {
        // SAFETY: none of the requests made here takes an address.
        let status = unsafe { libc::ptrace(request, self.0.as_raw_pid(), 0usize, 0usize) };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    fn await_stop(&self) {
        let mut status = 0;
        // SAFETY: `status` outlives the call.
        let thread = unsafe { libc::waitpid(self.0.as_raw_pid(), &mut status, libc::__WALL) };
        assert!(thread > 0 && libc::WIFSTOPPED(status), "the traced thread has ended");
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        // This fails only if the thread is gone.
        let _ = self.request(libc::PTRACE_DETACH);
    }
}
