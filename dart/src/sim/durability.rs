//! The steps that a run gains when its cluster has archives.

use super::archives::{Site, after_power_cut};
use super::run::Run;
use super::workload::{Verdict, audit_folder, judge_folder, judge_stop};

impl Run {
    /// Starts one more archive, and waits until it is current.
    pub(super) fn add_archive(&mut self) -> Verdict {
        let world = &mut self.world;
        world.sites.push(Site::new(world.rng.u64(..)));
        world.start_archive(world.sites.len() - 1)?;
        self.until("an archive to be current", |world| world.are_archives_current())
    }

    /// Puts the workloads' first rows on a disk. Further archives may come only when faults are striking.
    pub(super) fn make_durable(&mut self) -> Verdict {
        while self.world.sites.len() < self.world.config.archives {
            if self.world.sites.is_empty() || self.world.rng.u8(..4) > 0 {
                self.add_archive()?;
            } else {
                self.world.sites.push(Site::new(self.world.rng.u64(..)));
            }
        }
        self.complete("the first sync", async |handle| Ok(handle.db.sync_async().await?))
    }

    /// Judges each folder that has been written to. After a sync, the furthest must have all that was synced.
    pub(super) fn judge_folders(&mut self) -> Verdict {
        let Some(lives) = &self.ledger.lives else { return Ok(()) };
        let world = &self.world;
        if lives.clusters.borrow().len() < world.reboot.lives.len() {
            lives.clusters.replace(world.reboot.lives.clone());
        }
        for site in &mut self.world.sites {
            if let Some((cluster, began)) = site.vouched_for.take() {
                judge_stop(&site.after_power_cut(began.0)?, &self.ledger, cluster, began)?;
            }
        }
        let world = &self.world;
        let has_run = |site: &Site| site.queues.has_run.take();
        let written = Vec::from_iter(world.sites.iter().map(has_run));
        if !lives.has_synced.take() && !written.contains(&true) {
            return Ok(());
        }
        let folders = world.sites.iter().map(|site| site.after_power_cut(world.digest));
        let folders = folders.collect::<Result<Vec<_>, _>>()?;
        let furthest = (0..folders.len()).max_by_key(|&at| world.reboot.progress(&folders[at]));
        for (at, folder) in
            folders.iter().enumerate().filter(|&(at, _)| written[at] || Some(at) == furthest)
        {
            self.tally.cuts_judged += 1;
            judge_folder(folder, &self.ledger, Some(at) == furthest)?;
        }
        Ok(())
    }

    pub(super) fn audit_folders(&mut self) -> Verdict {
        let disks = Vec::from_iter(self.world.sites.iter().map(|site| site.disk.clone()));
        if disks.is_empty() {
            return Ok(());
        }
        // A fault that has ended can still cost an archive its place, once.
        let mut verdict = Ok(());
        for _ in 0..=disks.len() {
            self.until("the archives to be current", |world| world.are_archives_current())?;
            let changes = self.world.archive_changes();
            let disks = disks.clone();
            verdict = self.complete("the audit of the folders", async move |handle| {
                let open = |disk| after_power_cut(disk, 0).expect("it has been judged");
                audit_folder(&handle, || disks.iter().map(open).collect()).await
            });
            if self.world.archive_changes() == changes {
                break;
            }
        }
        verdict
    }
}
