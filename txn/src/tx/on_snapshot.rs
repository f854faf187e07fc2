//! A transaction that reads a snapshot. It has nothing to validate, and can neither write nor latch.

use super::call::Call;
use super::{Cursor, Found, RecordId, State, Transaction, Tx};
use crate::object::{Lineage, Version};
use crate::snapshot::Reader;
use crate::{Address, Boxed, Conflict, Error, Result, Snapshot, Stats};

impl Tx {
    /// Begins a transaction that reads `snapshot`, and that need not be committed.
    pub async fn reading(snapshot: &Snapshot) -> Result<Tx> {
        let mut tx = Tx::begin(snapshot.engine()).await?;
        tx.snapshot = Some(snapshot.clone());
        Ok(tx)
    }
}

impl Transaction {
    /// Whether its caller has neither written nor asked for a latch.
    pub(super) fn only_reads(&self) -> bool {
        self.accesses.writes() == 0 && !self.has_asked_to_latch
    }

    /// Fails if it has done what a snapshot does not allow.
    pub(super) fn check_fit_for_snapshot(&self) -> Result<()> {
        match self.only_reads() {
            true => Ok(()),
            false if self.is_manual => {
                Err(Error::Usage("a snapshot can only be read, and takes no latch".into()))
            }
            false => Err(Conflict::Reconfigured.into()),
        }
    }

    /// Counts what a read has cost. For a caller that never asked for a snapshot, what only a snapshot
    /// can cause becomes a conflict.
    fn account<T>(&mut self, result: Result<T>, cost: Option<Stats>) -> Result<T> {
        self.coordinator.stats += cost.unwrap_or_default();
        result.map_err(|error| match error {
            Error::Expired(_) | Error::NoTable(_) if !self.is_manual => {
                Conflict::Reconfigured.into()
            }
            error => error,
        })
    }

    /// Resolves the keys that have been asked for.
    pub(super) fn fetch_from_snapshot(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            self.check_fit_for_snapshot()?;
            let mut reader = Reader::new(self.snapshot.as_ref().expect("it reads a snapshot"));
            reader.cost = Some(Stats::default());
            let result = self.resolve_with(&mut reader).await;
            self.account(result, reader.cost)
        })
    }

    async fn resolve_with(&mut self, reader: &mut Reader) -> Result<()> {
        let ids = Vec::from_iter(self.lookups.drain(..).map(|lookup| lookup.id));
        let mut keys = Vec::with_capacity(ids.len());
        for &id in &ids {
            keys.push((reader.tree(self.accesses[id].table).await?, self.accesses.key(id)));
        }
        let rows = reader.get(&keys).await?;
        for (at, &id) in ids.iter().enumerate() {
            self.note_row(id, rows.address(at).zip(rows.value(at)))?;
        }
        Ok(())
    }

    fn note_row(&mut self, id: RecordId, row: Option<(Address, &[u8])>) -> Result<()> {
        self.accesses[id].wanted = None;
        let Some((address, value)) = row else {
            self.accesses[id].state = State::Absent;
            return Ok(());
        };
        self.accesses.check_room_for(value.len())?;
        self.accesses[id].state = State::Found(Found {
            address,
            version: Version(0),
            lineage: Lineage::default(),
            value: Some(self.accesses.arena.push(value)),
            manifest: None,
            latched: false,
        });
        Ok(())
    }

    /// The next record of a scan.
    pub(super) fn next_from_snapshot<'a>(
        &'a mut self,
        cursor: &'a mut Cursor,
    ) -> Boxed<'a, Result<Option<RecordId>>> {
        Box::pin(async move {
            let mut tx = Call::enter(self)?;
            let result = tx.scan_snapshot(cursor).await;
            let cost = cursor.on_snapshot.as_mut().and_then(|scan| scan.take_cost());
            let result = tx.account(result, cost);
            tx.leave(result)
        })
    }

    async fn scan_snapshot(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
        self.check_fit_for_snapshot()?;
        let table = cursor.table();
        if cursor.on_snapshot.is_none() {
            let mut scan = cursor.to_scan(self.snapshot.as_ref().expect("it reads a snapshot"));
            scan.take_cost();
            cursor.on_snapshot = Some(Box::new(scan));
        }
        let scan = cursor.on_snapshot.as_mut().expect("it has begun");
        scan.limit = cursor.limit;
        if !scan.is_ready() && !scan.prepare().await? {
            return Ok(None);
        }
        let address = scan.address();
        let Some((key, value)) = scan.row() else { return Ok(None) };
        let id = self.accesses.touch(table, key)?;
        if let State::Unknown = self.accesses[id].state {
            self.note_row(id, Some((address, value)))?;
        }
        cursor.count_row();
        Ok(Some(id))
    }
}
