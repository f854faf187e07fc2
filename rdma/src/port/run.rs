//! Running batches at once, past the queues, when every link is direct.

use super::{Port, State};
use crate::{Batch, LinkId, Prefetcher};

impl Port {
    pub(super) fn look_for_direct(&mut self, id: LinkId) {
        let line = &mut self.lines[id.index()];
        if let Err(error) = line.state.finish_opening() {
            return self.fail(id, error);
        }
        if let State::Open(link) = &line.state
            && let Some(direct) = link.direct()
        {
            line.direct = Some(direct);
            self.indirect.remove(id);
        }
    }

    /// Whether [`Port::run`] can take the place of posting. A port finds that out as it sends.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.indirect.is_empty() && self.busy.is_empty()
    }

    /// Runs a batch to its end, on a port that [is direct](Port::is_direct).
    #[inline]
    pub fn run(&mut self, batch: &mut Batch) {
        debug_assert!(self.is_direct());
        let Batch { verbs, bytes, failed, spent, .. } = batch;
        *spent = true;
        for verb in verbs.iter() {
            let direct = self.lines.get(verb.link.index()).and_then(|line| line.direct.as_ref());
            match direct.map(|direct| direct.run(verb, &mut bytes[verb.span.range()])) {
                Some(Ok(())) => continue,
                Some(Err(error)) => self.fail(verb.link, error),
                None => {}
            }
            failed.insert(verb.link);
        }
    }

    /// What prefetches for the links that are direct now.
    pub fn prefetcher(&self) -> Prefetcher {
        let mut prefetcher = Prefetcher([0; LinkId::COUNT]);
        for (base, line) in prefetcher.0.iter_mut().zip(&self.lines) {
            *base = line.direct.as_ref().map_or(0, |direct| direct.base());
        }
        prefetcher
    }
}
