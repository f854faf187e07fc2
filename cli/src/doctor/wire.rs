//! One link, used one round at a time.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use pandora_rdma::{Batch, Link, LinkId, Poller, Port, WORD, wait};

pub const NODE: LinkId = LinkId(0);
/// Longer than any NIC goes on sending a packet again.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Wire {
    port: Port,
    poller: Poller,
}

impl Wire {
    pub fn new(link: Box<dyn Link>) -> Wire {
        let mut port = Port::default();
        port.attach(NODE, link);
        Wire { port, poller: Poller::default() }
    }

    /// Runs the verbs that `fill` adds, and returns their batch with what `fill` returned.
    pub fn round<T>(&mut self, fill: impl FnOnce(&mut Batch) -> T) -> Result<(Box<Batch>, T)> {
        let Wire { port, poller } = self;
        let mut batch = Box::<Batch>::default();
        let spans = fill(&mut batch);
        port.post(batch);
        let began = Instant::now();
        let mut done = None;
        let mut is_done = |port: &mut Port| {
            port.send();
            port.receive();
            done = port.completed();
            done.is_some()
        };
        while !is_done(port) && !poller.poll(|| is_done(port)) {
            ensure!(began.elapsed() < PATIENCE, "no answer for {PATIENCE:?}");
            let mut sources = Vec::new();
            if port.arm(&mut sources) {
                wait(&sources, Some(PATIENCE));
            }
        }
        if let Some(error) = port.error(NODE) {
            bail!("the link failed: {error}");
        }
        Ok((done.expect("the loop ends with one"), spans))
    }

    /// Whether the link has failed.
    pub fn is_broken(&self) -> bool {
        self.port.error(NODE).is_some()
    }

    pub fn read(&mut self, offset: u64) -> Result<u64> {
        let (batch, span) = self.round(|batch| batch.read(NODE, offset, WORD))?;
        Ok(words(batch.bytes(span)).next().expect("a word was read"))
    }
}

pub fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
}

pub fn write(batch: &mut Batch, offset: u64, word: u64) {
    batch.write(NODE, offset, &word.to_le_bytes());
}
