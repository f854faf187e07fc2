//! Going back: the contents as of a time of day.
//!
//! This needs no lock, so it works beside a writer. A writer only appends to files and removes whole ones, and
//! those that are needed are kept open.

use super::contents::Contents;
use super::files::Files;
use super::frame::{FrameReader, HEADER_BYTES};
use super::label::LABEL_BYTES;
use super::manifest::{self, Extent, History, Manifest};
use crate::Error;
use crate::disk::Disk;

/// A writer at work can make a sound folder look damaged for a moment.
const TRIES: u32 = 4;

/// The contents at one cut of the past.
pub struct Moment {
    /// The tables and rows. Nothing that a writer does affects them.
    pub contents: Contents,
    /// The cut's time of day, in nanoseconds since 1970.
    pub time_ns: u64,
}

/// The last cut that was made by `time_ns`, or `None` for an empty folder. It fails with [`Error::TooEarly`]
/// if the folder does not go back so far.
pub fn moment_at(disk: Box<dyn Disk>, time_ns: u64) -> Result<Option<Moment>, Error> {
    let files = Files::new(disk);
    for _ in 1..TRIES {
        match read(&files, time_ns) {
            Err(Error::Missing { .. } | Error::Damaged { .. } | Error::Mixed { .. }) => {}
            outcome => return outcome,
        }
    }
    read(&files, time_ns)
}

fn read(files: &Files, time_ns: u64) -> Result<Option<Moment>, Error> {
    let has_manifest = files.list()?.iter().any(|name| name == manifest::NAME);
    let manifest = if has_manifest { Manifest::load(files)? } else { None };
    let Some(Manifest { history: Some(current), past, run, .. }) = manifest else {
        return Ok(None);
    };
    let too_early = |earliest_ns| Error::TooEarly { dir: files.dir().to_owned(), earliest_ns };

    let has_begun = |history: &&History| history.since_ns().is_some_and(|since| since <= time_ns);
    // Only the cuts beyond the manifest's end can tell when contents of format 1 got their first time.
    let is_current = has_begun(&&current) || current.since_ns().is_none();
    let chosen = if is_current { Some(&current) } else { past.iter().rfind(has_begun) };
    let mut history =
        chosen.ok_or_else(|| too_early(past.first().unwrap_or(&current).since_ns()))?.clone();

    let files = files.pin(history.extents().map(|it| it.label.kind.name(it.label.number)))?;
    let mut search = Search { files: &files, time_ns, found_ns: None, next_ns: None };
    let journals = std::mem::take(&mut history.journals);
    for (index, &journal) in journals.iter().enumerate() {
        let is_growing = is_current && index + 1 == journals.len();
        if search.next_ns.is_none() {
            search.extend(&mut history, journal, is_growing.then_some(run))?;
        }
    }
    // A base that has replaced older files may have begun to count with no cut of its own.
    let found_ns =
        search.found_ns.or(history.since_ns()).ok_or_else(|| too_early(search.next_ns))?;
    Ok(Some(Moment { contents: Contents::read(&files, &history)?, time_ns: found_ns }))
}

struct Search<'a> {
    files: &'a Files,
    time_ns: u64,
    /// The times of the last cut that was made by then, and of the first that was not.
    found_ns: Option<u64>,
    next_ns: Option<u64>,
}

impl Search<'_> {
    /// Adds to `history` the cuts of `journal` that were made in time. Those of a `growing_run` may lie beyond
    /// its end.
    fn extend(
        &mut self,
        history: &mut History,
        journal: Extent,
        growing_run: Option<u32>,
    ) -> Result<(), Error> {
        let file = journal.label.open(self.files, journal.min_file_bytes())?;
        let mut reader = FrameReader::new(&file, journal.label.salt, file.length()?);
        let last_offset = reader.length.saturating_sub(HEADER_BYTES as u64);
        let mut end = LABEL_BYTES;
        while (end < journal.end || growing_run.is_some()) && end <= last_offset {
            let is_recorded = end < journal.end;
            let mut cut = None;
            if let Some(header) = reader.header(end)?
                && header.body(end).end <= last_offset
                && (is_recorded || Some(header.run) == growing_run)
                && reader.is_body_whole(end, &header)?
            {
                cut = Some((header, reader.time_ns(end, &header)?));
            }
            match (cut, growing_run) {
                (Some((_, Some(time_ns))), _) if time_ns > self.time_ns => {
                    self.next_ns = Some(time_ns);
                    break;
                }
                (Some((header, time_ns)), _) => {
                    self.found_ns = time_ns.or(self.found_ns);
                    history.position = header.position;
                    end = header.body(end).end;
                }
                // This is the last cut, which is torn or is being written.
                (None, Some(run)) if !is_recorded && !reader.has_header_from(end + 1, run)? => {
                    break;
                }
                (None, _) => return Err(file.damaged(end, "a cut is unreadable")),
            }
        }
        history.journals.push(Extent { end, ..journal });
        Ok(())
    }
}
