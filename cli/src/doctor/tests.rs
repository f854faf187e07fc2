//! Each test of the fabric fails on a fabric that has its flaw.

use std::io;
use std::sync::Arc;

use pandora_rdma::{Link, Op, Queue, Readiness, Verb, WORD};
use parking_lot::Mutex;

use super::fabric::{Fabric, TESTS};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    /// A CAS returns the word that it found with its bytes reversed.
    BigEndian,
    /// A CAS that fails writes back what it found, a moment later.
    WritesBack,
    /// A long WRITE stores the two halves of its first word at different times.
    SplitsWords,
    /// A WRITE lands only after the next verb of its link.
    PostponesWrites,
    IgnoresRevocation,
}

#[derive(Clone)]
struct Mock {
    flaw: Flaw,
    memory: Arc<Mutex<Vec<u8>>>,
    revoked: Arc<Mutex<Vec<u64>>>,
}

struct MockLink {
    fabric: Mock,
    caller: u64,
    postponed: Option<(usize, Vec<u8>)>,
}

impl Fabric for Mock {
    fn link(&self, caller: u64) -> io::Result<Box<dyn Link>> {
        Ok(Box::new(MockLink { fabric: self.clone(), caller, postponed: None }))
    }

    fn revoke(&self, caller: u64) -> io::Result<()> {
        let _no_verb_is_running = self.memory.lock();
        self.revoked.lock().extend((self.flaw != Flaw::IgnoresRevocation).then_some(caller));
        Ok(())
    }
}

impl MockLink {
    fn run(&mut self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        let Mock { flaw, memory, revoked } = &self.fabric;
        let mut memory = memory.lock();
        if revoked.lock().contains(&self.caller) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let let_others_run = |memory: &mut _| {
            parking_lot::MutexGuard::unlocked_fair(memory, std::thread::yield_now);
        };
        let at = verb.offset as usize;
        let due = self.postponed.take();
        match verb.op {
            Op::Read => bytes.copy_from_slice(&memory[at..at + bytes.len()]),
            Op::Write if *flaw == Flaw::PostponesWrites => {
                self.postponed = Some((at, bytes.into()))
            }
            Op::Write => {
                if *flaw == Flaw::SplitsWords && bytes.len() > WORD {
                    memory[at..at + WORD / 2].copy_from_slice(&bytes[..WORD / 2]);
                    let_others_run(&mut memory);
                }
                memory[at..at + bytes.len()].copy_from_slice(bytes);
            }
            Op::Cas => {
                let [expected, desired, found] = bytes.as_chunks_mut::<WORD>().0 else {
                    unreachable!()
                };
                found.copy_from_slice(&memory[at..at + WORD]);
                if found != expected && *flaw == Flaw::WritesBack {
                    let_others_run(&mut memory);
                }
                memory[at..at + WORD].copy_from_slice(if found == expected {
                    desired
                } else {
                    found
                });
                if *flaw == Flaw::BigEndian {
                    found.reverse();
                }
            }
            Op::Discard => unreachable!("no test discards"),
        }
        if let Some((at, bytes)) = due {
            memory[at..at + bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }
}

impl Link for MockLink {
    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        queue.run_all(|verb, bytes| self.run(verb, bytes))
    }

    fn receive(&mut self, _: &mut Queue<'_>) -> io::Result<()> {
        Ok(())
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}

fn run(name: &str, flaw: Flaw) -> anyhow::Result<String> {
    let memory = Arc::new(Mutex::new(vec![0; pandora_memory_node::SCRATCH_BYTES as usize]));
    let (_, test) = TESTS.into_iter().find(|test| test.0 == name).unwrap();
    test(&Mock { flaw, memory, revoked: Arc::default() })
}

#[test]
fn a_sound_fabric_passes() {
    TESTS.into_iter().for_each(|(name, _)| _ = run(name, Flaw::None).unwrap());
}

#[test]
fn each_flaw_is_found_by_its_test() {
    for (name, flaw, words) in [
        ("byte-order", Flaw::BigEndian, "a CAS found 0x0807060504030201"),
        ("latch-race", Flaw::WritesBack, "latch"),
        ("whole-words", Flaw::SplitsWords, "part of a word"),
        ("ordering", Flaw::PostponesWrites, "overtook"),
        ("revocation", Flaw::IgnoresRevocation, "after its link was revoked"),
    ] {
        // A race may by chance not happen.
        let error = (0..20).find_map(|_| run(name, flaw).err()).expect(name).to_string();
        assert!(error.contains(words), "{flaw:?}: {error}");
    }
}
