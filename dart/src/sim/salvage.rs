//! Losing the monitors' state, and the operator who gets it back.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Time, View};
use pandora_recovery::{Salvage, Settings};

use super::world::{Pid, World, is_monitor, is_node};

/// Memory nodes dial again every 50 ms.
const PATIENCE: Duration = Duration::from_millis(70);

/// The time between the loss of the state and the storing of a salvaged view.
pub(super) struct Rescue {
    /// The last view that the old monitors stored.
    pub(super) view: Arc<View>,
    /// The operator first starts a monitor without `--salvage`, until then.
    blunder_until: Time,
    monitor: Option<Pid>,
    is_salvaging: bool,
    /// Why the last salvage was refused.
    refusal: Option<String>,
    /// Whether, when it began, the faults had ended and every node could come.
    began_healed: bool,
    /// Set once the nodes that have the data are known to be dead.
    pub(super) is_hopeless: bool,
}

impl World {
    /// The last view that anybody has stored for the cluster that has the data.
    pub(super) fn latest_view(&self) -> Option<&Arc<View>> {
        self.rescue.as_ref().map(|rescue| &rescue.view).or(self.ensemble.view.as_ref())
    }

    /// Empties the store and kills the monitors. The `survivor` lives on, with a store of its own.
    pub(super) fn lose_state(&mut self, survivor: Option<Pid>, vanishes: bool) -> Option<()> {
        let view = self.ensemble.view.clone()?;
        if self.rescue.is_some() || self.ensemble.orphan.is_some() {
            return None;
        }
        for monitor in self.find(is_monitor).into_iter().filter(|&pid| Some(pid) != survivor) {
            self.kill(monitor, vanishes);
        }
        self.empty_store(survivor);
        let blunder = if self.rng.u8(..4) == 0 { PATIENCE } else { Duration::ZERO };
        self.rescue = Some(Rescue {
            view,
            blunder_until: self.now() + blunder,
            monitor: None,
            is_salvaging: false,
            refusal: None,
            began_healed: false,
            is_hopeless: false,
        });
        Some(())
    }

    /// Takes note of why a monitor has stopped by itself.
    pub(super) fn note_refusal(&mut self, pid: Pid, why: String) {
        self.note(format_args!("{}: {why}", self.name(pid)));
        let is_orphan = self.ensemble.orphan == Some(pid);
        match self.rescue.as_mut().filter(|rescue| rescue.monitor == Some(pid)) {
            Some(rescue) => rescue.refusal = Some(why),
            None => assert!(is_orphan || why.contains("cannot salvage"), "a monitor stops: {why}"),
        }
    }

    /// The operator's next move.
    pub(super) fn tend_rescue(&mut self) {
        let Some(rescue) = &self.rescue else { return };
        let salvages = self.now() >= rescue.blunder_until;
        match rescue.monitor.filter(|pid| self.processes.contains_key(pid)) {
            Some(_) if rescue.is_salvaging == salvages => return,
            Some(blunder) => self.kill(blunder, false),
            None => {}
        }
        let force = self.heed_refusal();
        self.empty_store(self.ensemble.orphan);
        let monitor = self.start_rescuer(salvages, force);
        let is_misled = |&node: &Pid| self.talks_to_the_vanished(node);
        let is_healed = self.is_healed && !self.find(is_node).iter().any(is_misled);
        let rescue = self.rescue.as_mut().expect("a rescue is under way");
        rescue.monitor = Some(monitor);
        rescue.is_salvaging = salvages;
        rescue.began_healed = is_healed;
    }

    /// Does what the last refusal asks for. Returns whether to try again with `--force`.
    fn heed_refusal(&mut self) -> bool {
        let survives = self.survives_without(None);
        let rescue = self.rescue.as_mut().expect("a rescue is under way");
        let Some(why) = rescue.refusal.take() else { return false };
        if why.contains("old leader is alive") {
            self.ensemble.orphan.into_iter().for_each(|orphan| self.kill(orphan, false));
            return false;
        }
        // Only now is a node that does not come known to be dead.
        if rescue.began_healed {
            rescue.is_hopeless = !survives || why.contains("data is lost");
        }
        rescue.began_healed && survives
    }

    fn start_rescuer(&mut self, salvages: bool, force: bool) -> Pid {
        let is_free = |address: &String| self.find(|process| process.name == *address).is_empty();
        let address = self.monitor_addresses().into_iter().find(is_free).expect("one is free");
        let patience = PATIENCE + self.config.reconnect_within();
        self.start_monitor_with(address, |settings: &mut Settings| {
            if salvages {
                settings.salvage = Some(Salvage { patience, force });
            } else {
                // The cluster that it founds must not form, or clients would write to two.
                settings.replicas = u8::MAX;
            }
        })
    }
}
