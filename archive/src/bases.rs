//! Copying all tables while writers go on: first when an archive is attached, and then whenever the
//! journal has grown long.
//!
//! The copy is of no one moment. It shows at least every commit that was in a cut when it began, and all
//! later cuts are applied over it. So it counts only once those cover every commit that it may have seen.

use std::convert::Infallible;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use pandora_txn::{Copier, TableId, catalog, yield_now};

use crate::archive::{Setback, Term};
use crate::backlog::describe;
use crate::folder::{BaseKind, BaseWriter, FinishedBase, Folder, Sizes};
use crate::service::Board;
use crate::workers::Pending;
use crate::{Error, Queue};

/// How much is copied before it is handed to the disk.
const CHUNK_BYTES: usize = 1 << 20;
/// The rest after the cluster has failed to answer.
const RETRY_AFTER: Duration = Duration::from_millis(5);

/// Finishes the `first` base, if one has begun, and then keeps the journal short.
pub(crate) async fn keep(
    term: Term<'_>,
    board: &Board,
    first: Option<BaseWriter>,
) -> Result<Infallible, Setback> {
    if let Some(writer) = first {
        take(term, board, writer).await?;
    }
    // Old and new files lie side by side for a while: two bases, and a little more than this journal.
    let allowance = term.archive.settings.journal_allowance_bytes;
    let is_due = move |sizes: Sizes| sizes.journal_bytes > sizes.base_bytes / 4 * 3 + allowance;
    loop {
        let known = board.sizes.get();
        until(|| board.sizes.get() != known && is_due(board.sizes.get())).await;
        // The sizes on the board may be from before the last base.
        let begin = move |folder: &mut Folder| {
            is_due(folder.sizes()).then(|| folder.begin_base(BaseKind::Shortening))
        };
        if let Some(writer) = term.archive.with_folder(begin).await.transpose()? {
            take(term, board, writer).await?;
        }
    }
}

/// Waits for something on the board.
async fn until(holds: impl Fn() -> bool) {
    poll_fn(|_| if holds() { Poll::Ready(()) } else { Poll::Pending }).await;
}

async fn take(term: Term<'_>, board: &Board, writer: BaseWriter) -> Result<(), Setback> {
    let base = copy(term, writer).await?;

    let covering_sweep = board.begun.get() + 1;
    board.awaited.set(covering_sweep);
    term.engine.chime().ring();
    until(|| board.durable.get() >= covering_sweep).await;

    term.archive.with_folder(|folder| folder.commit_base(base)).await?;
    board.base_counts.set(true);
    term.archive.signals.count_base();
    term.engine.chime().ring();
    Ok(())
}

async fn copy(term: Term<'_>, mut writer: BaseWriter) -> Result<FinishedBase, Setback> {
    let mut copier = Copier::new(term.engine, term.view().await?.epoch);
    let (tables, last_id) = persist(term, async || catalog::inventory(term.engine).await).await?;
    let tables = Vec::from_iter(tables.into_iter().map(describe));
    writer.add_tables(&tables, last_id);

    // The disk takes one chunk while the next is read.
    let mut writing = submit(term, move || Ok(writer));
    for table in tables {
        let mut from = Vec::new();
        let mut has_more = true;
        while has_more {
            let mut chunk = Chunk::default();
            while has_more && chunk.bytes.len() < CHUNK_BYTES {
                let mut add = |key: &[u8], value: &[u8]| chunk.add(key, value);
                has_more = persist(term, async || {
                    copier.page(TableId(table.id), &mut from, &mut add).await
                })
                .await?;
                yield_now().await;
            }
            let mut writer = writing.take().await?;
            writing =
                submit(term, move || writer.add_rows(table.id, chunk.rows()).map(|()| writer));
        }
    }
    let writer = writing.take().await?;
    Ok(submit(term, move || writer.finish()).take().await?)
}

fn submit<T: Send + 'static>(
    term: Term<'_>,
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Pending<Result<T, Error>> {
    Pending::submit(&*term.archive.workers, Queue::Base, Default::default(), work)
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
