//! Finds the cuts that were appended since the manifest was stored, and tells a torn last one
//! from damage.
//!
//! A cut is written only when the one before it is synced. So a valid header proves that all before
//! it was once whole, and only the last cut can be torn. This reads the headers and the changes of
//! that last cut. The other cuts' changes are verified when they are replayed.

use std::ops::Range;

use super::files::Files;
use super::frame::{FrameReader, HEADER_BYTES, Header};
use super::manifest::{Extent, History};
use crate::Error;

/// The last cut that was found, which may be only in the page cache.
pub(super) struct LastCut {
    journal: Extent,
    range: Range<u64>,
}

/// Extends `history` by the whole cuts of `run` that follow its end.
pub(super) fn recover(
    files: &Files,
    history: &mut History,
    run: u32,
) -> Result<Option<LastCut>, Error> {
    let journal = *history.last_journal();
    let file = journal.label.open(files, journal.min_file_bytes())?;
    let mut reader = FrameReader::new(&file, journal.label.salt, file.length()?);
    let mut last_cut = None;
    // The first and the last that have a time.
    let mut timed = None;
    let mut accept = |offset: u64, header: Header| {
        let range = offset..header.body(offset).end;
        history.position = header.position;
        history.highest_table_id = history.highest_table_id.max(header.highest_table_id);
        history.last_journal().end = range.end;
        last_cut = Some(LastCut { journal, range });
        if header.is_timed {
            timed.get_or_insert([(offset, header); 2])[1] = (offset, header);
        }
    };

    let mut offset = journal.end;
    let mut unproven = None;
    // A header of an earlier run is left from a torn cut, which that run's successor discarded.
    while let Some(header) = reader.header(offset)?.filter(|header| header.run >= run) {
        if header.run > run {
            return Err(file.mixed());
        }
        let end = header.body(offset).end;
        if end + HEADER_BYTES as u64 > reader.length {
            return Err(file.damaged(reader.length, "the file has been cut short"));
        }
        if let Some((offset, header)) = unproven.replace((offset, header)) {
            accept(offset, header);
        }
        offset = end;
    }
    if reader.has_header_from(offset, run)? {
        return Err(file.damaged(offset, "a cut's header is unreadable, and later cuts follow"));
    }
    if let Some((offset, header)) = unproven
        && reader.is_body_whole(offset, &header)?
    {
        accept(offset, header);
    }
    for (offset, header) in timed.into_iter().flatten() {
        history.reach(reader.time_ns(offset, &header)?.expect("it is timed"));
    }
    Ok(last_cut)
}

impl LastCut {
    /// Makes the cut durable, so that others can follow it. A sync alone would not do: if the last
    /// writer's sync failed, the kernel shows the cut but no longer means to write it.
    pub fn write_again(&self, files: &Files) -> Result<(), Error> {
        let file = self.journal.label.open(files, self.range.end)?;
        let mut reader = FrameReader::new(&file, self.journal.label.salt, self.range.end);
        let lost = || file.damaged(self.range.start, "the cut has changed since it was first read");
        let header = reader.header(self.range.start)?;
        let header = header.filter(|header| header.body(self.range.start).end == self.range.end);
        let header = header.ok_or_else(lost)?;
        reader.for_each_piece(self.range.clone(), |offset, piece| file.write_at(offset, piece))?;
        file.sync()?;
        // Such pages can also be evicted, and then what was copied is not what was found.
        if reader.is_body_whole(self.range.start, &header)? { Ok(()) } else { Err(lost()) }
    }
}
