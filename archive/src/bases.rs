//! Copying all tables while writers go on: first when an archive is attached, and then whenever the
//! folder has outgrown its bound.
//!
//! The copy is of no one moment. It shows at least every commit that was in a cut when it began, and all
//! later cuts are applied over it. So it counts only once those cover every commit that it may have seen.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use pandora_control::Epoch;
use pandora_marks::{mark, planted};
use pandora_txn::{Copier, TableId, catalog, yield_now};

use crate::archive::{Setback, Term};
use crate::backlog::describe;
use crate::folder::{BaseKind, BaseWriter, FinishedBase, Folder, Sizes};
use crate::service::Board;
use crate::workers::Pending;
use crate::{Error, Queue};

/// The most that one transaction copies, but for its last row.
const PAGE_BYTES: usize = 1 << 20;
/// The rest after the cluster has failed to answer.
const RETRY_AFTER: Duration = Duration::from_millis(5);
/// A folder may have so many times the bytes of the live data, and its allowance.
const LIVE_MULTIPLE: u64 = 2;
/// One that is being closed gets this part of the allowance, which is there to spare busy writers.
const CLOSING_DIVISOR: u64 = 16;
/// The live data is measured again once this part of the folder's size has been freed.
const FREED_DIVISOR: u64 = 4;
/// What a row takes in a base beside its key and its value, at least.
const ROW_OVERHEAD_BYTES: usize = 2;

/// Finishes the `first` base, if one has begun, and keeps the folder within its bound until the archive
/// has stopped.
pub(crate) async fn keep(
    term: Term<'_>,
    board: &Board,
    first: Option<BaseWriter>,
) -> Result<(), Setback> {
    let archive = term.archive;
    if let Some(writer) = first {
        take(term, board, writer).await?;
    }
    keep_short_until_stop(term, board).await?;

    until(|| board.is_drained.get()).await;
    let sizes = archive.with_folder(|folder| folder.verify().map(|()| folder.sizes())).await?;
    archive.signals.note_all_saved();

    let allowance_bytes = archive.settings.allowance_bytes / CLOSING_DIVISOR;
    if !planted!("close-leaves-folder-large") && exceeds_bound(term, sizes, allowance_bytes).await?
    {
        mark!("close-takes-base");
        shorten(term, board).await?;
    }
    Ok(())
}

/// A base that is under way is given up, since it may have rows that have been deleted since.
async fn keep_short_until_stop(term: Term<'_>, board: &Board) -> Result<(), Setback> {
    let mut keeping = pin!(keep_short(term, board));
    poll_fn(|cx| match term.archive.signals.is_stopping() {
        true => Poll::Ready(Ok(())),
        false => keeping.as_mut().poll(cx).map_ok(|never| match never {}),
    })
    .await
}

async fn keep_short(term: Term<'_>, board: &Board) -> Result<Infallible, Setback> {
    let archive = term.archive;
    let allowance = archive.settings.allowance_bytes;
    // Old and new files lie side by side for a while: two bases, and a little more than this journal.
    let is_long = |sizes: Sizes| sizes.journal_bytes > sizes.base_bytes / 4 * 3 + allowance;
    let may_have_shrunk = |sizes: Sizes| {
        let total = sizes.total_bytes();
        total > allowance && board.freed_bytes.get() > total / FREED_DIVISOR
    };
    // After a base has failed, the size that the folder must pass before the next is tried.
    let mut postponed_to = 0;
    loop {
        let known = board.sizes.get();
        let is_worth_a_look = |sizes: Sizes| {
            sizes.total_bytes() >= postponed_to
                && (may_have_shrunk(sizes) || (sizes != known && is_long(sizes)))
        };
        until(|| is_worth_a_look(board.sizes.get())).await;
        board.freed_bytes.set(0);
        // The sizes on the board may be from before the last base.
        let sizes = archive.with_folder(|folder| folder.sizes()).await;
        if !is_long(sizes) && !exceeds_bound(term, sizes, allowance).await? {
            continue;
        }
        postponed_to = match shorten(term, board).await {
            Err(Setback::Fatal(error)) if archive.settings.is_private => {
                tracing::warn!("the folder cannot be made smaller for now: {error}");
                sizes.total_bytes() + allowance
            }
            shortened => shortened.map(|()| 0)?,
        };
    }
}

/// Whether files of these `sizes` are too large for the live data. It reads only as much as shows that.
async fn exceeds_bound(term: Term<'_>, sizes: Sizes, allowance: u64) -> Result<bool, Setback> {
    let mut missing = sizes.total_bytes().saturating_sub(allowance).div_ceil(LIVE_MULTIPLE);
    if missing == 0 {
        return Ok(false);
    }
    // It need not wait for any commit to show.
    let mut copier = Copier::new(term.engine, Epoch(0));
    let (tables, _) = persist(term, async || catalog::inventory(term.engine).await).await?;
    for table in tables {
        let mut from = Vec::new();
        let mut has_more = true;
        while has_more && missing > 0 {
            let mut count = |key: &[u8], value: &[u8]| {
                let bytes = key.len() + value.len() + ROW_OVERHEAD_BYTES;
                missing = missing.saturating_sub(bytes as u64);
            };
            has_more = read_page(term, &mut copier, table.id, &mut from, &mut count).await?;
        }
    }
    Ok(missing > 0)
}

/// Replaces the base and the journals by a new base.
async fn shorten(term: Term<'_>, board: &Board) -> Result<(), Setback> {
    term.archive.await_base_writes().await;
    let may_recover = term.archive.settings.is_private;
    let begin = move |folder: &mut Folder| {
        if may_recover {
            folder.recover()?;
        }
        folder.begin_base(BaseKind::Shortening)
    };
    let outcome = async { take(term, board, term.archive.with_folder(begin).await?).await }.await;
    if let Err(Setback::Fatal(_)) = outcome {
        // The draft may be what has filled the disk. If this fails too, the next cut finds out why.
        let _ = term.archive.with_folder(Folder::recover).await;
    }
    outcome
}

/// Waits for something on the board.
async fn until(holds: impl Fn() -> bool) {
    poll_fn(|_| if holds() { Poll::Ready(()) } else { Poll::Pending }).await;
}

async fn take(term: Term<'_>, board: &Board, writer: BaseWriter) -> Result<(), Setback> {
    let base = copy(term, writer).await?;

    let covering_sweep = board.begun.get() + 1;
    board.awaited.set(covering_sweep);
    term.engine.notifier().ring();
    let awaited = if planted!("base-counts-too-early") { 1 } else { covering_sweep };
    // A draft that has been given up holds its space until it is closed, and the cut may need that.
    until(|| base.check_not_given_up().is_err() || board.durable.get() >= awaited).await;
    base.check_not_given_up()?;

    term.archive.with_folder(|folder| folder.commit_base(base)).await?;
    board.base_counts.set(true);
    term.archive.signals.count_base();
    term.engine.notifier().ring();
    Ok(())
}

async fn copy(term: Term<'_>, mut writer: BaseWriter) -> Result<FinishedBase, Setback> {
    let mut copier = Copier::new(term.engine, term.view().await?.epoch);
    let (tables, last_id) = persist(term, async || catalog::inventory(term.engine).await).await?;
    let tables = Vec::from_iter(tables.into_iter().map(describe));
    writer.add_tables(&tables, last_id);

    // The disk takes one chunk while the next is read.
    let mut writing = submit(term, 0, move || Ok(writer));
    for table in tables {
        let mut from = Vec::new();
        let mut has_more = true;
        while has_more {
            let piece_bytes = term.archive.pace.piece_bytes();
            copier.page_bytes = piece_bytes.min(PAGE_BYTES);
            let mut chunk = Chunk::default();
            while has_more && chunk.bytes.len() < piece_bytes {
                let mut add = |key: &[u8], value: &[u8]| chunk.add(key, value);
                has_more =
                    read_page(term, &mut copier, TableId(table.id), &mut from, &mut add).await?;
            }
            let mut writer = writing.take().await?;
            // Less than a piece may not reach the disk yet, and so shows nothing of its rate.
            let bytes = if has_more { chunk.bytes.len() } else { 0 };
            writing = submit(term, bytes, move || {
                writer.add_rows(table.id, chunk.rows())?;
                writer.sync_after(piece_bytes).map(|()| writer)
            });
        }
    }
    let writer = writing.take().await?;
    Ok(submit(term, 0, move || writer.finish()).take().await?)
}

/// Shows `visit` the next rows of a table. Returns false if there were none.
async fn read_page(
    term: Term<'_>,
    copier: &mut Copier<'_>,
    table: TableId,
    from: &mut Vec<u8>,
    visit: &mut impl FnMut(&[u8], &[u8]),
) -> Result<bool, Setback> {
    let mut bytes = 0;
    let mut visit = |key: &[u8], value: &[u8]| {
        bytes += key.len() + value.len();
        visit(key, value);
    };
    let has_rows = persist(term, async || copier.page(table, from, &mut visit).await).await?;
    // An empty table is a step too.
    term.archive.signals.count_moved(bytes.max(1));
    yield_now().await;
    Ok(has_rows)
}

/// Has `work` done, which writes and syncs so many `bytes`.
fn submit<T: Send + 'static>(
    term: Term<'_>,
    bytes: usize,
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Pending<Result<T, Error>> {
    let note_write = term.time_write();
    let conclude = move |done: Result<T, Error>| done.inspect(|_| note_write(bytes));
    Pending::submit(&*term.archive.workers, Queue::Base, Default::default(), work, conclude)
}

/// Runs `read` until the cluster answers it. It is the sweeps that notice when the term is over.
async fn persist<T>(
    term: Term<'_>,
    mut read: impl AsyncFnMut() -> pandora_txn::Result<T>,
) -> Result<T, Setback> {
    loop {
        match read().await.map_err(Setback::from) {
            Err(Setback::Passing(_)) => term.engine.sleep(RETRY_AFTER).await?,
            result => return result,
        }
    }
}

/// Rows of one table, on their way to the disk.
#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    /// The length of each key, and of its value.
    lengths: Vec<(usize, usize)>,
}

impl Chunk {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lengths.push((key.len(), value.len()));
    }

    fn rows(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.bytes[..];
        let mut take = move |len| rest.split_off(..len).expect("it was added");
        self.lengths.iter().map(move |&(key, value)| (take(key), take(value)))
    }
}
