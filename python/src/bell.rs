//! Waking a task of asyncio from a thread that must not take the GIL.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::task::Wake;

use pyo3::prelude::*;

/// One event loop's descriptor, which is readable while any of its calls can go on.
#[pyclass(frozen, module = "pandora_db._native")]
pub(crate) struct Bell(Arc<Shared>);

struct Shared {
    reader: UnixStream,
    writer: UnixStream,
    /// The tokens of those calls.
    woken: Mutex<Vec<u64>>,
}

/// The waker of one call.
pub(crate) struct Ringer {
    bell: Arc<Shared>,
    token: u64,
    /// Whether it needs no ring, since it is being polled or has had one.
    is_awake: AtomicBool,
    is_woken: AtomicBool,
}

#[pymethods]
impl Bell {
    #[new]
    fn new() -> PyResult<Bell> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Bell(Arc::new(Shared { reader, writer, woken: Mutex::default() })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    /// The tokens of the calls that have been woken since the last time.
    fn take(&self) -> Vec<u64> {
        let _ = (&self.0.reader).read(&mut [0; 64]);
        std::mem::take(&mut self.0.woken.lock().expect("nothing panics under the lock"))
    }
}

impl Bell {
    pub(crate) fn ringer(&self, token: u64) -> Arc<Ringer> {
        Arc::new(Ringer {
            bell: self.0.clone(),
            token,
            is_awake: true.into(),
            is_woken: false.into(),
        })
    }
}

impl Ringer {
    /// Runs `poll`, and says whether the call was woken meanwhile.
    pub(crate) fn during<T>(&self, poll: impl FnOnce() -> T) -> (T, bool) {
        self.is_awake.store(true, SeqCst);
        self.is_woken.store(false, SeqCst);
        let outcome = poll();
        self.is_awake.store(false, SeqCst);
        (outcome, self.is_woken.load(SeqCst))
    }
}

impl Wake for Ringer {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        if self.is_awake.swap(true, SeqCst) {
            return;
        }
        let mut woken = self.bell.woken.lock().expect("nothing panics under the lock");
        woken.push(self.token);
        if woken.len() == 1 {
            // A socket that is full is readable already.
            let _ = (&self.bell.writer).write(&[0]);
        }
    }
}
