//! Bytes on their way to or from a non-blocking socket.

use std::io::{self, ErrorKind, Read, Write};

/// Each end of a link has two buffers of this size. Only the part in use is ever touched.
pub(super) const BUFFER_BYTES: usize = 128 << 10;

pub(super) struct Buffer {
    bytes: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub(super) fn new() -> Buffer {
        Buffer { bytes: vec![0; BUFFER_BYTES].into(), start: 0, end: 0 }
    }

    #[inline]
    pub(super) fn data(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Drops the first `len` bytes of the data.
    #[inline]
    pub(super) fn consume(&mut self, len: usize) {
        self.start += len;
        if self.is_empty() {
            (self.start, self.end) = (0, 0);
        }
    }

    /// Adds `len` bytes for the caller to fill, if there is room.
    #[inline]
    pub(super) fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        let room = self.bytes.get_mut(self.end..self.end + len)?;
        self.end += len;
        Some(room)
    }

    /// Takes back the last `len` bytes appended.
    pub(super) fn retract(&mut self, len: usize) {
        self.end -= len;
    }

    /// Reads what has arrived, with one system call. The buffer must not be full.
    pub(super) fn fill(&mut self, mut socket: impl Read) -> io::Result<()> {
        self.bytes.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match socket.read(&mut self.bytes[self.end..]) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the link")),
            result => self.end += progress(result)?,
        }
        Ok(())
    }

    /// Writes what the socket will take, with one system call.
    pub(super) fn flush(&mut self, mut socket: impl Write) -> io::Result<()> {
        if !self.is_empty() {
            self.consume(progress(socket.write(self.data()))?);
        }
        Ok(())
    }
}

fn progress(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        result => result,
    }
}
