//! Waiting for one latch with nothing: no latch, no priority, no place in the lane's limit, and
//! between looks not even a coordinator.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Epoch;
use pandora_marks::mark;

use super::waiting::LONGEST_PAUSE;
use super::{BRIEFLY, Backoff, Coordinator, SHORT_TURN, SystemTx};
use crate::object::{Latch, STAMP_BYTES};
use crate::{Address, Conflict, Engine, Error, Result};

/// The rest between two looks is this share of the time waited so far, within these bounds.
const REST_DIVISOR: u32 = 16;
const LEAST_REST: Duration = Duration::from_micros(250);
const LONGEST_REST: Duration = Duration::from_millis(10);
/// The monitors are told of a wait that has lasted this long.
const REPORT_AFTER: Duration = Duration::from_secs(1);

/// Another transaction's latch, which one has given up on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Obstacle {
    /// The address means nothing after a barrier that ends the caches.
    epoch: Epoch,
    address: Address,
    owner: Latch,
    /// Who had the latch, which is not the one that it names if it has passed.
    holder: Latch,
}

impl Obstacle {
    pub(crate) fn holder(&self) -> Latch {
        self.holder
    }

    /// Whether a waiter of this process has found it to stay held.
    pub(crate) fn is_stuck(&self, engine: &Engine) -> bool {
        engine.is_stuck(self.address, self.owner)
    }

    /// Aborts the latch's holder, with a barrier.
    pub(crate) async fn recall(&self, engine: &Engine) -> Result<()> {
        let position = self.address.position();
        engine.recall(&std::iter::once(position..position + 1).collect()).await
    }
}

impl Coordinator {
    /// Notes that it gives up on the latch that `owner` has on `address`, and returns the conflict.
    #[cold]
    pub(crate) fn give_up_on(&mut self, address: Address, owner: Latch) -> Error {
        self.note_obstacle(address, owner);
        Conflict::Latched.into()
    }

    /// Notes a latch that it may not wait for as it is.
    #[cold]
    pub(crate) fn note_obstacle(&mut self, address: Address, owner: Latch) {
        let holder = self.holder(owner, address);
        let is_anothers = owner != Latch::FREE && !self.is_own(holder);
        self.obstacle =
            is_anothers.then(|| Obstacle { epoch: self.epoch(), address, owner, holder });
    }

    /// The latest such latch, which is then forgotten.
    pub(crate) fn take_obstacle(&mut self) -> Option<Obstacle> {
        self.obstacle.take()
    }

    /// The error for a commit that may not go on after waiting for so long.
    pub(crate) fn give_up_after(&self, backoff: &Backoff) -> Error {
        match self.obstacle.filter(|_| backoff.waited() >= self.timeout()) {
            Some(obstacle) => self.blame(obstacle.owner, backoff.waited()),
            None => Conflict::Latched.into(),
        }
    }

    /// The error for an attempt whose time has run out in a wait for `owner` that took `waited`.
    pub(super) fn blame(&self, owner: Latch, waited: Duration) -> Error {
        self.engine.blame(owner.process(), self.waited_before + waited)
    }

    /// Waits for `obstacle` to go, for what is left of the time-out.
    pub(crate) async fn outwait(
        &mut self,
        obstacle: Obstacle,
        backoff: &mut Backoff,
    ) -> Result<()> {
        assert_eq!(self.latch_count, 0, "it waits with nothing");
        let before = self.waited_before + backoff.waited();
        let mut vigil = Vigil { waited: before, lead: Duration::ZERO };
        let result = vigil.outwait(&self.engine, obstacle, backoff.waited(), &mut self.rng).await;
        self.waited += vigil.waited - before;
        backoff.catch_up(self.lane.shared.host.now());
        result
    }
}

/// All the waiting of one call, which one time-out bounds.
#[derive(Default)]
pub(crate) struct Vigil {
    pub(crate) waited: Duration,
    /// How long the caller takes to come back to a latch that it has waited for.
    pub(crate) lead: Duration,
}

impl Vigil {
    /// The error for a call whose time has run out at `obstacle`.
    pub(crate) fn blame(&self, engine: &Engine, obstacle: Obstacle) -> Error {
        engine.blame(obstacle.owner.process(), self.waited)
    }

    /// Waits until `obstacle`, which has been in the way for `so_far`, has gone. Fails when the time is up.
    pub(crate) async fn outwait(
        &mut self,
        engine: &Arc<Engine>,
        obstacle: Obstacle,
        so_far: Duration,
        rng: &mut fastrand::Rng,
    ) -> Result<()> {
        mark!("wait-with-nothing");
        let host = &engine.shared.host;
        let began = host.now();
        let mut looked_at = began;
        let mut report = None;
        loop {
            let rest = ((looked_at - began) / REST_DIVISOR).clamp(LEAST_REST, LONGEST_REST);
            let note = |is_stuck| engine.set_stuck(obstacle.address, obstacle.owner, is_stuck);
            match look(engine, obstacle, SHORT_TURN + 2 * (rest + self.lead)).await {
                Ok(Some(true)) if so_far + (looked_at - began) >= BRIEFLY => note(true),
                // After a barrier, the next look tells.
                Ok(Some(true)) | Err(Error::Conflict(_)) => {}
                Ok(Some(false)) => {
                    note(false);
                    return Ok(());
                }
                Ok(None) => return Ok(()),
                Err(error) => return Err(error),
            }
            if self.waited >= engine.shared.settings.timeout {
                return Err(self.blame(engine, obstacle));
            }
            if self.waited >= REPORT_AFTER {
                report.get_or_insert_with(|| {
                    engine.report_stall(obstacle.owner.process(), self.waited)
                });
            }
            // Waiters that look in step would all come back at once.
            engine.lane()?.sleep(rest.mul_f32(0.5 + rng.f32() / 2.0)).await?;
            let now = host.now();
            self.waited += LONGEST_PAUSE.min(now - looked_at);
            looked_at = now;
        }
    }
}

/// Whether the obstacle is still there, unless its address has lost its meaning. Asks for a `gap` once it has gone.
async fn look(engine: &Arc<Engine>, obstacle: Obstacle, gap: Duration) -> Result<Option<bool>> {
    let mut tx = SystemTx::begin_nested(engine).await?;
    if !tx.session().view.keeps_addresses_of(obstacle.epoch) {
        return Ok(None);
    }
    let stamp = tx.read_bytes(obstacle.address, STAMP_BYTES);
    tx.ask_for_turn(obstacle.address, gap);
    tx.round().await?;
    let (latch, _) = tx.stamp(stamp);
    Ok(Some(latch == obstacle.owner && !tx.is_stray(latch)))
}
