//! Many short visits to one folder, as by `Db::open` or `pandora up --dir`. Each starts a cluster, loads it,
//! writes a little, and then closes or is killed. Only disks and archives fail.
//!
//! A close that succeeds must leave all that was acknowledged, in a folder within its bound. It must succeed
//! unless the disk is broken, whatever state the archive is in. A slow disk must fail no call and evict nobody.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pandora_archive::Phase;
use pandora_archive::folder::Folder;
use pandora_control::{Geometry, Role};
use pandora_marks::mark;
use pandora_txn::{Notifier, Notifiers, SyncCommits};

use super::archives::Site;
use super::config::{Config, FaultSet};
use super::going_back::Past;
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::workload::{Setback, Tables, Verdict, Visitor, rows_of};
use super::world::{Pid, World};

/// At this rate two large commits take longer than a client's time-out, and than the leader's patience
/// with an archive.
const SLOW_BYTES_PER_S: u64 = 60_000;
const HANG: Duration = Duration::from_millis(20);
/// A manifest, the labels, a list of tables and a few empty cuts.
const OVERHEAD_BYTES: u64 = 1500;

/// What befalls the archive during a visit.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    SlowDisk,
    /// Only for the archive of one program. Its disk breaks, and may be mended.
    BrokenDisk,
    /// Only for that of a cluster. It is paused until it has been evicted, or killed and started again.
    Evicted,
    Killed,
}

pub(super) fn simulate(rng: &mut Rng, traced: bool) -> Result<Report, Failure> {
    let calm = Config::calm();
    let random = Config::random(rng, FaultSet::Durability);
    let config = Config {
        nodes: 1,
        replicas: 1,
        frames: 24,
        geometry: Geometry { tree_node_bytes: 256, ..random.geometry },
        hardware: random.hardware,
        direct: random.direct,
        attended: random.attended,
        timeout: Duration::from_millis(800),
        archives: 1,
        ..calm
    };
    play(&config, rng, traced, |run| {
        let seed = run.world.rng.u64(..);
        run.world.sites.push(Site::new(seed));
        let mut past = Past::default();
        past.keep = Duration::from_millis([0, 0, 0, 300, 100_000][seed as usize % 5]);
        run.world.sites[0].keep = Some(past.keep);
        (0..run.world.rng.u8(2..12)).try_for_each(|_| run.visit(&mut past))
    })
}

impl Run {
    fn visit(&mut self, past: &mut Past) -> Verdict {
        let began = self.world.now();
        let rng = &mut self.world.rng;
        let is_private = rng.bool();
        let trouble = match (rng.u8(..12), is_private) {
            (0, _) => Trouble::SlowDisk,
            (1..7, true) => Trouble::BrokenDisk,
            (1..4, false) => Trouble::Evicted,
            (4..7, false) => Trouble::Killed,
            _ => Trouble::None,
        };
        self.world.note(format_args!("a visit begins, private: {is_private}, with {trouble:?}"));
        self.tally.visits += 1;

        let (mut visitor, notifiers) = self.open(is_private, trouble)?;
        let archive = self.world.sites[0].pid.expect("it has been started");
        match trouble {
            Trouble::Evicted => self.world.pause(archive, 2 * self.world.config.suspect_after),
            Trouble::Killed => self.world.kill(archive, false),
            Trouble::SlowDisk => self.world.sites[0].queues.bytes_per_s.set(Some(SLOW_BYTES_PER_S)),
            // A disk may hang before it fails, and the log then fills with no cause known.
            Trouble::BrokenDisk if self.world.rng.u8(..3) == 0 => {
                let site = &self.world.sites[0];
                site.queues.stalled_until.set(self.world.now() + HANG);
                site.disk.die_at(0);
                visitor.is_disk_broken = true;
            }
            Trouble::None | Trouble::BrokenDisk => {}
        }
        visitor = self.run_visitor(visitor, notifiers)?;
        self.tally.refused_writes += visitor.refused_writes;
        let has_stayed = self.world.archive_changes() == Some(1);
        if !has_stayed && !matches!(trouble, Trouble::Evicted | Trouble::Killed) {
            return Err(format!("the archive was evicted, with {trouble:?}"));
        }
        if trouble == Trouble::Killed {
            self.world.sites[0].crash(false, &mut self.world.rng);
            self.world.start_archive(0)?;
        }
        let until =
            self.world.now() + Duration::from_millis(150).mul_f32(self.world.rng.f32().powi(4));
        self.wait("a moment", |world| Ok(world.now() >= until))?;

        let is_closed = self.world.rng.u8(..4) > 0 && self.close(&visitor, past.keep.is_zero())?;
        self.world.find(|_| true).into_iter().for_each(|pid| self.world.kill(pid, false));
        let site = &mut self.world.sites[0];
        site.crash(self.world.rng.bool(), &mut self.world.rng);
        site.disk.mend();
        let stored = rows_of(&site.after_power_cut(self.world.digest)?)?;
        let saved = if is_closed { visitor.states.len() - 1 } else { visitor.saved };
        match visitor.states[saved..].contains(&stored) {
            true => {}
            false if is_closed => {
                return Err("a close has succeeded, and the folder lacks commits".into());
            }
            false => return Err("the folder has no state since the last that was synced".into()),
        }
        let now = self.world.now();
        let site = &mut self.world.sites[0];
        // From now on the folder must remember it.
        site.keep.take_if(|_| !stored.is_empty());
        let present =
            rows_of(&Folder::open(Box::new(site.disk.clone()), 0).map_err(|it| it.to_string())?)?;
        past.add(began, now, visitor.states, present);
        past.judge(site, now, &mut self.world.rng.clone())
    }

    /// Starts a new cluster and the archive, and waits until that is ready. Also returns the notifiers of the
    /// program, if the archive `is_private`.
    fn open(
        &mut self,
        is_private: bool,
        trouble: Trouble,
    ) -> Result<(Visitor, Option<Notifiers>), String> {
        let world = &mut self.world;
        let site = &mut world.sites[0];
        let folder = Folder::open(Box::new(site.disk.clone()), 0).map_err(|it| it.to_string())?;
        let has_data = !folder.is_blank();
        let mut visitor = Visitor {
            states: vec![rows_of(&folder)?],
            saved: 0,
            disk: (trouble == Trouble::BrokenDisk).then(|| site.disk.clone()),
            is_disk_broken: false,
            is_archive_prompt: matches!(trouble, Trouble::None | Trouble::BrokenDisk),
            may_sync: !matches!(trouble, Trouble::Evicted | Trouble::Killed),
            refused_writes: 0,
            rng: world.rng.fork(),
        };
        site.is_failing = trouble == Trouble::BrokenDisk;
        if site.is_failing && has_data && world.rng.u8(..3) == 0 {
            site.disk.set_capacity(Some(0));
            visitor.is_disk_broken = true;
        }
        let [ours, theirs] = [(); 2].map(|()| Arc::<Notifier>::default());
        site.notifiers =
            Notifiers { own: theirs.clone(), neighbour: is_private.then(|| ours.clone()) };
        let notifiers = is_private.then(|| Notifiers { own: ours, neighbour: Some(theirs) });

        world.find(|_| true).into_iter().for_each(|pid| world.kill(pid, false));
        world.empty_store(None);
        world.reboot.awaits_load = has_data;
        for address in world.monitor_addresses() {
            world.start_monitor_with(address, |settings| settings.is_self_contained = is_private);
        }
        world.start_node();
        world.start_archive(0)?;
        // Each piece takes milliseconds, so small ones make any disk slow.
        let has_small_pieces = world.sites[0].most_piece_bytes < 4 << 10;
        mark!("visit-with-small-pieces" if has_small_pieces && visitor.is_archive_prompt);
        visitor.is_archive_prompt &= !has_small_pieces;
        self.wait("the archive to be ready", |world| match world.sites[0].failure() {
            Some(why) => Err(format!("a folder does not open: {why}")),
            None => Ok(world.sites[0].signals.phase() == Phase::Current),
        })?;
        Ok((visitor, notifiers))
    }

    fn run_visitor(
        &mut self,
        mut visitor: Visitor,
        notifiers: Option<Notifiers>,
    ) -> Result<Visitor, String> {
        let disk = notifiers.as_ref().map(|_| self.world.sites[0].signals.disk.clone());
        let sync_commits = match visitor.may_sync && self.world.rng.u8(..3) == 0 {
            true if notifiers.is_some() => SyncCommits::Alone,
            true => SyncCommits::Yes,
            false => SyncCommits::No,
        };
        // Closing a handle to a cluster is a sync.
        let closes = notifiers.is_none() && visitor.may_sync && self.world.rng.bool();
        let notifiers = notifiers.unwrap_or_default();
        let (pid, compute) = self.world.start_neighbour(Role::Client, sync_commits, notifiers);
        disk.into_iter().for_each(|disk| compute.handle.engine.depend_on(disk));
        let ended = Rc::new(RefCell::new(None));
        let (handle, result) = (compute.handle.clone(), ended.clone());
        compute.spawn(async move {
            let visit = async {
                visitor.visit(&handle).await?;
                if closes {
                    handle.db.clone().close_async().await?;
                    visitor.saved = visitor.states.len() - 1;
                }
                Ok(())
            };
            let outcome: Result<(), Setback> = visit.await;
            result.replace(Some(outcome.map(|()| visitor)));
        });
        self.wait("the visitor", |_| Ok(ended.borrow().is_some()))?;
        let mut visitor =
            ended.take().expect("it has ended").map_err(|it| format!("a visitor: {it}"))?;
        if sync_commits == SyncCommits::Alone && visitor.is_archive_prompt && visitor.disk.is_none()
        {
            self.receive_guest(pid, &mut visitor)?;
        }
        self.world.leave(pid);
        self.ledger.count_operations(visitor.states.len() as u64);
        Ok(visitor)
    }

    /// Stops the archive, and says whether that has succeeded.
    fn close(&mut self, visitor: &Visitor, is_bounded: bool) -> Result<bool, String> {
        self.world.stop_archive(0);
        let mut outcome = None;
        self.wait("the stop", |world| {
            outcome = world.watch_stop(0)?;
            Ok(outcome.is_some())
        })?;
        match outcome.expect("it has ended") {
            Err(_) if visitor.is_disk_broken => Ok(false),
            Err(error) => Err(format!("a close has failed on a sound disk: {error}")),
            Ok(()) if visitor.is_disk_broken || !is_bounded => Ok(true),
            Ok(()) => {
                let state = visitor.states.last().expect("the first state stays");
                check_bound(&self.world.sites[0], state).map(|()| true)
            }
        }
    }

    /// Lets time pass until `is_done`. A program and its archive wake each other with no message.
    pub(super) fn wait(
        &mut self,
        what: &str,
        mut is_done: impl FnMut(&mut World) -> Result<bool, String>,
    ) -> Verdict {
        let world = &mut self.world;
        let deadline = world.now() + Duration::from_secs(120);
        while !is_done(world)? {
            world.step();
            let pids: Vec<Pid> = world.processes.keys().copied().collect();
            for pid in pids {
                if !world.is_paused(pid) && world.compute(pid).is_some_and(|it| it.has_ready_task())
                {
                    world.wake(pid, world.now());
                }
            }
            if world.now() > deadline {
                return Err(format!("waited in vain for {what}"));
            }
        }
        Ok(())
    }
}

fn check_bound(site: &Site, tables: &Tables) -> Verdict {
    let rows = tables.values().flatten();
    let live: u64 = rows.map(|(key, value)| (key.len() + value.len() + 3) as u64).sum();
    let used = site.closed_bytes;
    match used <= 2 * live + site.allowance_bytes / 16 + OVERHEAD_BYTES {
        true => Ok(()),
        false => Err(format!("a folder of {used} bytes was closed with {live} bytes of live data")),
    }
}
