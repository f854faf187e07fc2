//! A folder from opening to closing: which files count, and in what order they change.

use std::mem;
use std::path::Path;
use std::time::Duration;

use pandora_marks::planted;

use super::Position;
use super::base::{BaseWriter, FinishedBase};
use super::codec::Salt;
use super::contents::Contents;
use super::cut::Cut;
use super::files::Files;
use super::journal::Journal;
use super::label::{Kind, LABEL_BYTES, Label};
use super::manifest::{History, Identity, Manifest};
use super::survey;
use super::tail::{self, LastCut};
use crate::Error;
use crate::disk::Disk;

/// The files of one archive.
///
/// Nothing is changed until [`set_identity`](Folder::set_identity), [`resume`](Folder::resume) or
/// [`begin_base`](Folder::begin_base). Once a change has failed, every call that can fail gives
/// [`Error::Stopped`], until the folder is opened again or [recovers](Folder::recover). Dropping it is
/// like a crash of the process, which loses nothing that was acknowledged.
pub struct Folder {
    files: Files,
    seed: Salt,
    /// Ahead of the stored one by the cuts that have been appended or found since.
    manifest: Option<Manifest>,
    last_cut_found: Option<LastCut>,
    /// The time of day of the latest cut, whether or not that counts.
    latest_ns: Option<u64>,
    /// What is to replace the manifest's setting when writing begins.
    keep_ns: Option<u64>,
    /// The time of day by which old files are removed then.
    opened_ns: u64,
    has_begun_writing: bool,
    /// Whether the stored manifest lacks cuts that were appended.
    has_unrecorded_cuts: bool,
    destination: Destination,
    /// The base that has begun, and is neither committed nor abandoned.
    draft: Option<Label>,
}

/// Where the next cut goes.
enum Destination {
    /// Nowhere yet, but the contents could be resumed.
    Undecided,
    /// To the end of the contents.
    Contents(Journal),
    /// To a journal that counts only once its fresh base does.
    Fresh { journal: Journal, position: Option<Position>, highest_table_id: u32 },
    /// Nowhere: a fresh base was abandoned, and only another can follow.
    Hole,
}

/// How the cuts since a base began relate to the contents before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseKind {
    /// They extend those contents too, and count at once. The base only shortens the journal.
    Shortening,
    /// They do not follow those contents, as after a hole or a fresh attach. Until the base is
    /// committed they do not count, and the folder opens as it was.
    Fresh,
}

/// How much of the files the contents take up, without drafts or the space kept ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    /// The base.
    pub base_bytes: u64,
    /// The cuts since that base began.
    pub journal_bytes: u64,
}

impl Sizes {
    /// Both together.
    pub fn total_bytes(self) -> u64 {
        self.base_bytes + self.journal_bytes
    }
}

impl Folder {
    /// Opens the folder, and changes no file. It reads the manifest, and the headers of any cuts
    /// that came after it; [`Folder::contents`] verifies the rest.
    ///
    /// `seed` salts the checksums of new files. It should be random, and unknown to those whose
    /// values are stored.
    pub fn open(disk: Box<dyn Disk>, seed: u64) -> Result<Folder, Error> {
        let files = Files::new(disk);
        let mut manifest = survey::inspect(&files)?;
        let last_cut_found = match &mut manifest {
            Some(Manifest { history: Some(history), run, .. }) => {
                tail::recover(&files, history, *run)?
            }
            _ => None,
        };
        Ok(Folder {
            latest_ns: manifest.as_ref().and_then(|it| it.history.as_ref()?.latest_ns()),
            keep_ns: None,
            opened_ns: 0,
            files,
            seed: Salt(seed),
            manifest,
            last_cut_found,
            has_begun_writing: false,
            has_unrecorded_cuts: false,
            destination: Destination::Undecided,
            draft: None,
        })
    }

    /// What to call the folder in messages.
    pub fn path(&self) -> &Path {
        self.files.dir()
    }

    /// Has it keep what it takes to go back by `keep`, from when writing begins until this is next called.
    pub fn set_keep(&mut self, keep: Duration) {
        assert!(!self.has_begun_writing, "the setting is stored when writing begins");
        self.keep_ns = Some(keep.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    /// Tells it the time of day before writing begins, when it removes the files that are too old to keep.
    pub fn note_time(&mut self, now_ns: u64) {
        self.opened_ns = now_ns;
    }

    /// Whose folder this is, unless that has never been set.
    pub fn identity(&self) -> Option<&Identity> {
        self.manifest.as_ref().map(|manifest| &manifest.identity)
    }

    /// The position of the last cut that counts. `None` says that the folder is empty: it has
    /// never committed a base.
    pub fn position(&self) -> Option<Position> {
        self.history().map(|history| history.position)
    }

    /// The sizes of the contents, which are 0 for an empty folder.
    pub fn sizes(&self) -> Sizes {
        self.history().map_or_else(Sizes::default, |history| Sizes {
            base_bytes: history.base.end,
            journal_bytes: history.journals.iter().map(|journal| journal.end).sum(),
        })
    }

    /// Verifies the journals, and gives the tables and rows at [`Folder::position`], or
    /// `None` for an empty folder.
    pub fn contents(&self) -> Result<Option<Contents>, Error> {
        self.files.check_not_stopped()?;
        self.history().map(|history| Contents::read(&self.files, history)).transpose()
    }

    /// Whether it has nothing to lose: it has never held a table, and knows of no peer that may have.
    pub fn is_blank(&self) -> bool {
        let has_peers = self.identity().is_some_and(|identity| !identity.peers.is_empty());
        self.history().is_none_or(|history| history.highest_table_id == 0 && !has_peers)
    }

    /// Replaces the identity, atomically and durably. Only a blank folder can change its lineage, which
    /// makes it empty.
    pub fn set_identity(&mut self, identity: Identity) -> Result<(), Error> {
        self.files.check_not_stopped()?;
        if let Some(Manifest { identity: held, history: Some(_), .. }) = &self.manifest
            && held.lineage != identity.lineage
        {
            if !self.is_blank() {
                let dir = self.files.dir().to_owned();
                return Err(Error::OtherLineage {
                    dir,
                    held: held.lineage,
                    offered: identity.lineage,
                });
            }
            self.set_identity(held.clone())?;
            self.abandon_base()?;
            self.redirect(Destination::Hole)?;
            self.manifest_mut().history = None;
            self.manifest_mut().prune(0);
        }
        if !self.has_begun_writing {
            return self.begin_writing(identity);
        }
        if self.identity() == Some(&identity) {
            return Ok(());
        }
        self.manifest_mut().identity = identity;
        self.store_manifest()
    }

    /// Sets the identity, and lets further cuts extend the contents that were found, with no new
    /// base. A torn last cut is discarded for good.
    ///
    /// # Panics
    /// If the folder is empty.
    pub fn resume(&mut self, identity: Identity) -> Result<(), Error> {
        self.abandon_base()?;
        self.redirect(Destination::Undecided)?;
        let extent = *self.history_mut().last_journal();
        self.set_identity(identity)?;
        let run = self.manifest_mut().run;
        self.destination = Destination::Contents(Journal::reopen(&self.files, extent, run)?);
        Ok(())
    }

    /// Stores the cut, and returns when it would survive a power cut. The cut keeps its changes.
    /// An empty one is stored only if it moves the position.
    ///
    /// # Panics
    /// Unless the folder was resumed, or a fresh base has begun and was not abandoned.
    pub fn append(&mut self, cut: &mut Cut, position: Position) -> Result<(), Error> {
        self.append_piece(cut, position, usize::MAX).map(drop)
    }

    /// The same for up to `max_bytes` of the changes. Returns how many are left, and until that is
    /// none the cut does not count, and no other may be appended.
    pub fn append_piece(
        &mut self,
        cut: &mut Cut,
        position: Position,
        max_bytes: usize,
    ) -> Result<usize, Error> {
        self.files.check_not_stopped()?;
        let reached = match &self.destination {
            Destination::Contents(_) => self.position(),
            Destination::Fresh { position, .. } => *position,
            Destination::Undecided | Destination::Hole => panic!("the cut has nothing to follow"),
        };
        if let Some(reached) = reached.filter(|reached| position < *reached) {
            let dir = self.files.dir().to_owned();
            return Err(Error::Backwards { dir, reached, offered: position });
        }
        if cut.is_empty() && reached == Some(position) {
            return Ok(0);
        }
        cut.record_time(self.latest_ns.unwrap_or(0));
        match &mut self.destination {
            Destination::Contents(journal) => {
                if let left @ 1.. = journal.append(cut, position, max_bytes)? {
                    return Ok(left);
                }
                let extent = journal.extent();
                let history = self.history_mut();
                *history.last_journal() = extent;
                history.position = position;
                history.highest_table_id = history.highest_table_id.max(cut.highest_table_id);
                cut.time_ns.into_iter().for_each(|time_ns| history.reach(time_ns));
                self.has_unrecorded_cuts = true;
            }
            Destination::Fresh { journal, position: reached, highest_table_id } => {
                if let left @ 1.. = journal.append(cut, position, max_bytes)? {
                    return Ok(left);
                }
                *reached = Some(position);
                *highest_table_id = cut.highest_table_id.max(*highest_table_id);
            }
            Destination::Undecided | Destination::Hole => unreachable!(),
        }
        self.latest_ns = cut.time_ns.or(self.latest_ns);
        Ok(0)
    }

    /// Lets cuts extend the contents again, if a failure has stopped that. The draft of a base is given
    /// up, and a journal whose write or sync has failed is never written again: cuts go on in a new one.
    ///
    /// # Panics
    /// If the folder is empty, or a fresh base has begun.
    pub fn recover(&mut self) -> Result<(), Error> {
        let extends_contents = matches!(self.destination, Destination::Contents(_));
        if extends_contents && self.files.check_not_stopped().is_ok() {
            return Ok(());
        }
        self.files.start_afresh();
        self.draft = None;
        let last = self.history_mut().last_journal().label;
        let sound = match mem::replace(&mut self.destination, Destination::Undecided) {
            Destination::Contents(it) if it.extent().label == last => it.renew(&self.files)?,
            Destination::Contents(_) | Destination::Undecided => None,
            Destination::Fresh { .. } | Destination::Hole => panic!("there is a hole"),
        };
        self.verify()?;
        if !self.has_begun_writing {
            let identity = self.manifest_mut().identity.clone();
            self.begin_writing(identity)?;
        }
        // From here on a failure stops the folder, so no cut goes where the stored manifest does not look.
        self.destination = Destination::Contents(match sound {
            Some(journal) => journal,
            None => self.add_journal()?,
        });
        survey::remove_drafts(&self.files, self.history())?;
        self.store_manifest()?;
        self.remove_leftovers()
    }

    /// Frees what a crash or a failure has left beside the contents. The manifest must be durable.
    fn remove_leftovers(&self) -> Result<(), Error> {
        let Some(manifest @ Manifest { history: Some(history), .. }) = &self.manifest else {
            return Ok(());
        };
        survey::remove_superseded(&self.files, manifest)?;
        let mut finished = history.journals.iter().rev().skip(1);
        finished.try_for_each(|extent| Journal::trim_finished(&self.files, extent))
    }

    /// Adds an empty journal to the contents, in place of an empty one if there is one to spare.
    fn add_journal(&mut self) -> Result<Journal, Error> {
        survey::remove_drafts(&self.files, self.history())?;
        let label = self.next_label(Kind::Journal);
        let run = self.manifest_mut().run;
        let journal = Journal::create(&self.files, label, run)?;
        self.files.sync()?;
        self.manifest_mut().next_number += 1;
        let journals = &mut self.history_mut().journals;
        if journals.len() > 1 {
            journals.pop_if(|last| last.end == LABEL_BYTES);
        }
        journals.push(journal.extent());
        Ok(journal)
    }

    /// Fails unless the folder is still at its path, with all its files. It works after a failure too.
    pub fn verify(&self) -> Result<(), Error> {
        self.files.check_in_place()?;
        self.history().map_or(Ok(()), |history| survey::check_files(&self.files, history))
    }

    /// Starts a new journal and the draft of a base, and abandons any earlier draft. Copy the
    /// tables only after this has returned.
    ///
    /// # Panics
    /// If there is no identity, or the base is a shortening one and cuts do not extend the contents.
    pub fn begin_base(&mut self, kind: BaseKind) -> Result<BaseWriter, Error> {
        self.abandon_base()?;
        let extends_contents = matches!(self.destination, Destination::Contents(_));
        assert!(kind == BaseKind::Fresh || extends_contents, "there is no journal to shorten");
        if !self.has_begun_writing {
            let identity = self.manifest_mut().identity.clone();
            self.begin_writing(identity)?;
        }
        let run = self.manifest_mut().run;
        let journal_label = self.next_label(Kind::Journal);
        let base_label = self.next_label(Kind::Base);
        let journal = Journal::create(&self.files, journal_label, run)?;
        let writer = BaseWriter::create(&self.files, base_label)?;
        self.files.sync()?;

        self.manifest_mut().next_number += 1;
        let destination = match kind {
            BaseKind::Shortening => {
                self.history_mut().journals.push(journal.extent());
                Destination::Contents(journal)
            }
            BaseKind::Fresh => Destination::Fresh { journal, position: None, highest_table_id: 0 },
        };
        self.store_manifest()?;
        self.draft = Some(base_label);
        self.redirect(destination)?;
        Ok(writer)
    }

    /// Makes the base and the cuts since it began the contents, atomically and durably, and then
    /// removes the older files that are not to be kept. Those cuts must cover every commit that the copy may have seen.
    ///
    /// # Panics
    /// If the base was abandoned, or is a fresh one that no cut, not even an empty one, has followed.
    pub fn commit_base(&mut self, base: FinishedBase) -> Result<(), Error> {
        base.check_not_given_up()?;
        assert_eq!(self.draft.take(), Some(base.extent.label), "the base was abandoned");
        let mut highest = self.history().map_or(0, |history| history.highest_table_id);
        let (journal, position) = match mem::replace(&mut self.destination, Destination::Hole) {
            Destination::Contents(journal) => (journal, self.position()),
            Destination::Fresh { journal, position, highest_table_id } => {
                highest = highest.max(highest_table_id);
                (journal, position)
            }
            Destination::Undecided | Destination::Hole => unreachable!("a draft has a journal"),
        };
        let history = History {
            position: position.expect("a fresh base needs a cut to give it a position"),
            highest_table_id: highest.max(base.highest_table_id),
            base: base.extent,
            index_offset: base.index_offset,
            journals: vec![journal.extent()],
            times_ns: self.latest_ns.map(
                |time_ns| if planted!("past-begins-too-early") { 0 } else { time_ns }..=time_ns,
            ),
        };
        self.destination = Destination::Contents(journal);
        self.manifest_mut().replace_history(history);
        self.store_manifest()?;
        self.remove_leftovers()
    }

    /// Removes the draft of a base, if there is one. The cuts since a fresh base began go with it,
    /// and no more can be appended until another begins.
    pub fn abandon_base(&mut self) -> Result<(), Error> {
        self.files.check_not_stopped()?;
        let Some(draft) = self.draft.take() else { return Ok(()) };
        if matches!(self.destination, Destination::Fresh { .. }) {
            self.destination = Destination::Hole;
            self.files.remove(&Kind::Journal.name(draft.number))?;
        }
        self.files.remove(&Kind::Base.name(draft.number))
    }

    /// Abandons any draft and records where the journal ends, so that damage to the last cut is no
    /// longer mistaken for a torn write. A folder that was only read stays as it is.
    pub fn close(&mut self) -> Result<(), Error> {
        self.abandon_base()?;
        if self.has_unrecorded_cuts {
            self.store_manifest()?;
        }
        self.redirect(Destination::Hole)
    }

    /// What was read may be only in the page cache, the manifest's name included. This makes it
    /// durable before anything builds on it, and begins a new run.
    fn begin_writing(&mut self, identity: Identity) -> Result<(), Error> {
        // These go first, since a draft may be what filled the disk.
        survey::remove_drafts(&self.files, self.history())?;
        if let Some(last_cut) = &self.last_cut_found {
            last_cut.write_again(&self.files)?;
        }
        let manifest = self.manifest.get_or_insert_with(|| Manifest {
            folder: self.seed.checksum(0, &identity.archive.to_le_bytes()),
            run: 0,
            next_number: 1,
            identity: Identity::default(),
            history: None,
            keep_ns: 0,
            past: Vec::new(),
        });
        manifest.keep_ns = self.keep_ns.unwrap_or(manifest.keep_ns);
        manifest.prune(self.opened_ns);
        manifest.identity = identity;
        manifest.run += 1;
        self.store_manifest()?;
        self.has_begun_writing = true;
        self.remove_leftovers()
    }

    fn store_manifest(&mut self) -> Result<(), Error> {
        self.has_unrecorded_cuts = false;
        self.manifest.as_ref().expect("writing has begun").store(&self.files)
    }

    fn redirect(&mut self, destination: Destination) -> Result<(), Error> {
        match mem::replace(&mut self.destination, destination) {
            Destination::Contents(journal) => journal.retire(),
            _ => Ok(()),
        }
    }

    fn next_label(&mut self, kind: Kind) -> Label {
        let Manifest { folder, next_number: number, run, .. } = *self.manifest_mut();
        let salt = Salt(self.seed.checksum(run.into(), kind.name(number).as_bytes()));
        Label { kind, folder, number, salt }
    }

    fn history(&self) -> Option<&History> {
        self.manifest.as_ref()?.history.as_ref()
    }

    fn history_mut(&mut self) -> &mut History {
        self.manifest_mut().history.as_mut().expect("the folder is empty")
    }

    fn manifest_mut(&mut self) -> &mut Manifest {
        self.manifest.as_mut().expect("the folder has no identity")
    }
}
