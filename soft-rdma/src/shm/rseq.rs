//! WRITE and CAS as restartable sequences, on x86-64 with glibc.
//!
//! If a thread loses its processor or takes a signal within a sequence, the kernel resumes it at
//! the sequence's exit, not where it was. Each sequence begins by checking the gate. So a thread
//! that has been off its processor since the gate was shut stores nothing more.
//!
//! A sequence that has run its last instruction is never begun again. That instruction is the CAS,
//! or the store of a WRITE's last word.
#![allow(unsafe_code)]

use std::arch::asm;
use std::cell::Cell;
use std::ffi::{CStr, c_uint};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use pandora_rdma::WORD;

use crate::gate::{Gate, ThreadId};

/// The most words that one sequence stores, so that a running thread soon sees a revocation.
const PIECE_WORDS: usize = 512;

/// Where two fields lie in the kernel's `struct rseq`.
const CPU_ID: usize = 4;
const RSEQ_CS: usize = 8;
/// What glibc has told the kernel to expect just before a sequence's exit.
const SIGNATURE: u32 = 0x5305_3053;

/// Runs the instructions as one sequence, unless `*$revoked` is set. Says whether all of them ran.
/// They may use `{scratch}`, and the labels from 6 to 9 and from 23 up.
macro_rules! sequence {
    ($thread:expr, $revoked:expr, $needs_fence:expr, [$($instruction:literal),+ $(,)?], $($operands:tt)+) => {{
        let completed: u32;
        asm!(
            // A `struct rseq_cs`: version and flags, the start, the length, and the exit.
            ".pushsection __rseq_cs, \"aw\"",
            ".balign 32",
            "2: .quad 0, 3f, 4f - 3f, 5f",
            ".popsection",
            "xor {completed:e}, {completed:e}",
            "lea {scratch}, [rip + 2b]",
            // Nothing may come between this and the start, or the kernel could clear it unnoticed.
            "mov qword ptr fs:[{area} + {RSEQ_CS}], {scratch}",
            // The gate's fence. Any store between it and a CAS would make that wait a second time.
            "3: test {needs_fence:e}, {needs_fence:e}",
            "jz 22f",
            "lock or dword ptr [rsp - 64], 0",
            "22: cmp dword ptr [{revoked}], 0",
            "jne 5f",
            $($instruction,)+
            "4: mov {completed:e}, 1",
            // A no-op, whose operand is the signature.
            ".byte 0x0f, 0x1f, 0x05",
            ".long {SIGNATURE}",
            // The kernel must not be left pointing into a library that may be unloaded.
            "5: mov qword ptr fs:[{area} + {RSEQ_CS}], 0",
            area = in(reg) $thread.area,
            revoked = in(reg) $revoked.as_ptr(),
            needs_fence = in(reg) u32::from($needs_fence),
            completed = out(reg) completed,
            scratch = out(reg) _,
            RSEQ_CS = const RSEQ_CS,
            SIGNATURE = const SIGNATURE,
            $($operands)+
        );
        completed != 0
    }};
}

thread_local! {
    static CURRENT: Cell<Option<Thread>> = const { Cell::new(None) };
    /// Whether `CURRENT` has been looked up.
    static IS_KNOWN: Cell<bool> = const { Cell::new(false) };
}

/// The current thread, which glibc has registered for sequences. It is not to be given to another.
#[derive(Clone, Copy)]
pub(super) struct Thread {
    id: ThreadId,
    /// Where its `struct rseq` is, from the thread pointer.
    area: isize,
}

impl Thread {
    #[inline]
    pub(super) fn current() -> Option<Thread> {
        if CURRENT.get().is_none() && !IS_KNOWN.get() {
            Thread::look_up();
        }
        CURRENT.get()
    }

    #[cold]
    fn look_up() {
        static AREA: OnceLock<Option<isize>> = OnceLock::new();
        let area = AREA.get_or_init(|| find_area().filter(|_| watch_forks()));
        // SAFETY: this call has no arguments and cannot fail. Old glibcs have no wrapper for it.
        let id = ThreadId(unsafe { libc::syscall(libc::SYS_gettid) } as u32);
        let thread = area.map(|area| Thread { id, area }).filter(Thread::is_registered);
        CURRENT.set(thread);
        IS_KNOWN.set(true);
    }

    /// The kernel keeps the number of a registered thread's processor in its area.
    fn is_registered(&self) -> bool {
        let cpu: i32;
        // SAFETY: every thread has an area at this offset, registered or not.
        unsafe {
            asm!(
                "mov {cpu:e}, dword ptr fs:[{area} + {CPU_ID}]",
                cpu = out(reg) cpu,
                area = in(reg) self.area,
                CPU_ID = const CPU_ID,
                options(nostack, readonly, preserves_flags),
            );
        }
        cpu >= 0
    }

    /// Stores the first words of `from`, which is not empty, in `words`, in one sequence. Returns how
    /// many are known to be stored. A few more may be, but not the last of the piece.
    #[inline]
    pub(super) fn write(self, gate: &Gate, words: &[AtomicU64], from: &[[u8; WORD]]) -> usize {
        let last = words.len().min(PIECE_WORDS) - 1;
        assert!(last < words.len() && last < from.len());
        let needs_fence = gate.needs_fence();
        // Counts up to zero, which is the last word.
        let mut index = -(last as isize);
        // SAFETY: `index` stays within both slices, since each has a word at `last`. An aligned move
        // splits no word, and has release order. The area is this thread's, and is left as found.
        let completed = gate.pass_restartable(self.id, |revoked| unsafe {
            sequence!(
                self,
                revoked,
                needs_fence,
                [
                    // If there are many: one word if that aligns the rest, and eight at a time.
                    "cmp {index}, -32",
                    "jg 24f",
                    "lea {scratch}, [{to} + 8 * {index}]",
                    "test {scratch:l}, 8",
                    "jz 23f",
                    "mov {scratch}, [{from} + 8 * {index}]",
                    "mov [{to} + 8 * {index}], {scratch}",
                    "inc {index}",
                    "23: movdqu {pair}, [{from} + 8 * {index}]",
                    "movdqa [{to} + 8 * {index}], {pair}",
                    "movdqu {pair}, [{from} + 8 * {index} + 16]",
                    "movdqa [{to} + 8 * {index} + 16], {pair}",
                    "movdqu {pair}, [{from} + 8 * {index} + 32]",
                    "movdqa [{to} + 8 * {index} + 32], {pair}",
                    "movdqu {pair}, [{from} + 8 * {index} + 48]",
                    "movdqa [{to} + 8 * {index} + 48], {pair}",
                    "add {index}, 8",
                    "cmp {index}, -8",
                    "jle 23b",
                    // Four words at a time, then one at a time, then the last.
                    "24: cmp {index}, -4",
                    "jg 7f",
                    "6: mov {scratch}, [{from} + 8 * {index}]",
                    "mov [{to} + 8 * {index}], {scratch}",
                    "mov {scratch}, [{from} + 8 * {index} + 8]",
                    "mov [{to} + 8 * {index} + 8], {scratch}",
                    "mov {scratch}, [{from} + 8 * {index} + 16]",
                    "mov [{to} + 8 * {index} + 16], {scratch}",
                    "mov {scratch}, [{from} + 8 * {index} + 24]",
                    "mov [{to} + 8 * {index} + 24], {scratch}",
                    "add {index}, 4",
                    "cmp {index}, -4",
                    "jle 6b",
                    "7: test {index}, {index}",
                    "jz 9f",
                    "8: mov {scratch}, [{from} + 8 * {index}]",
                    "mov [{to} + 8 * {index}], {scratch}",
                    "inc {index}",
                    "jnz 8b",
                    "9: mov {scratch}, [{from}]",
                    "mov [{to}], {scratch}",
                ],
                index = inout(reg) index,
                pair = out(xmm_reg) _,
                from = in(reg) from.as_ptr().wrapping_add(last),
                to = in(reg) words.as_ptr().wrapping_add(last),
            )
        });
        last.wrapping_add_signed(index) + usize::from(completed)
    }

    /// Runs a CAS in one sequence. Returns the word found, or `None` if it has not run.
    #[inline]
    pub(super) fn cas(
        self,
        gate: &Gate,
        word: &AtomicU64,
        expected: u64,
        desired: u64,
    ) -> Option<u64> {
        let mut found = expected;
        let needs_fence = gate.needs_fence();
        // SAFETY: this is a sequentially consistent compare-and-exchange of an atomic. The area is
        // this thread's, and is left as found.
        let completed = gate.pass_restartable(self.id, |revoked| unsafe {
            sequence!(
                self,
                revoked,
                needs_fence,
                ["lock cmpxchg [{word}], {desired}"],
                word = in(reg) word.as_ptr(),
                desired = in(reg) desired,
                inout("rax") found,
            )
        });
        completed.then_some(found)
    }
}

/// The symbols are looked up at run time, so that the program also links with an older glibc.
fn find_area() -> Option<isize> {
    fn symbol<T: Copy>(name: &CStr) -> Option<*const T> {
        // SAFETY: the name ends with a zero.
        let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
        (!address.is_null()).then_some(address.cast_const().cast())
    }
    let size = symbol::<c_uint>(c"__rseq_size")?;
    let offset = symbol::<isize>(c"__rseq_offset")?;
    // SAFETY: `<sys/rseq.h>` declares both as constants of these types.
    unsafe { (*size != 0).then_some(*offset) }
}

/// The thread that forks has another id in the child. Returns whether it will notice.
fn watch_forks() -> bool {
    extern "C" fn forget() {
        CURRENT.set(None);
        IS_KNOWN.set(false);
        crate::remote_fence::forget();
    }
    // SAFETY: the handler only sets atomics, and thread-locals with no destructor, which the child of a fork may.
    unsafe { libc::pthread_atfork(None, None, Some(forget)) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forked_child_does_not_go_by_the_id_of_its_parents_thread() {
        Thread::current().expect("this host has no restartable sequences");
        // SAFETY: the child takes no lock and allocates nothing before it exits.
        let child = unsafe { libc::fork() };
        if child == 0 {
            let is_own = Thread::current().is_some_and(|thread| thread.id.0 == std::process::id());
            // SAFETY: this ends the child without running anything of the parent's.
            unsafe { libc::_exit(i32::from(!is_own)) };
        }
        let child = rustix::process::Pid::from_raw(child);
        let ended = rustix::process::waitpid(child, rustix::process::WaitOptions::empty());
        assert_eq!(ended.unwrap().unwrap().1.exit_status(), Some(0));
    }
}
