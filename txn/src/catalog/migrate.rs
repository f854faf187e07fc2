//! Giving a table another name, or replacing it by a converted copy.
//!
//! No write may fall between the copy and the replacement, so the table is *sealed* first. A seal names
//! its process, and ends when that leaves the cluster, as the staged copy does. So a crash undoes it all.

use std::sync::Arc;

use super::rows::{Catalog, Entry, State};
use super::{StoredTable, TableInfo, dropped, finish_drop, missing, settle};
use crate::tx::transact;
use crate::{Engine, Error, Result, TableId};

fn being_migrated(name: &str) -> Error {
    Error::Usage(format!("table {name:?} is being migrated; try again when that has ended"))
}

/// Gives the table called `old` the name `new`, which must be free. Its handles go on working.
pub async fn rename(engine: &Arc<Engine>, old: &str, new: &str) -> Result<()> {
    loop {
        let attempt = transact!(engine, |tx| {
            let mut catalog = Catalog::new(&mut tx);
            for name in [old, new] {
                if let Some(epoch) = catalog.unsettled_in(name).await? {
                    return Ok(Some(epoch));
                }
            }
            let table = catalog.named(old).await?.ok_or_else(|| missing(old))?;
            if catalog.named(new).await?.is_some() {
                return Err(Error::Exists);
            }
            let entry = catalog.entry(table.id).await?.ok_or_else(|| dropped(engine, table.id))?;
            if catalog.sealer(&entry.state).is_some() {
                return Err(being_migrated(old));
            }
            let state = State::Live(TableInfo { name: new.into(), ..table.info });
            catalog.set_entry(table.id, &Entry { state, ..entry })?;
            catalog.remove_name(old)?;
            catalog.set_name(new, table.id, None).map(|()| None)
        });
        match attempt.await? {
            None => return Ok(()),
            unsettled_in => settle(engine, unsettled_in).await?,
        }
    }
}

/// Keeps everybody from writing a table, for as long as this process is a member. When this returns, no
/// write is under way either. An earlier migration of this process's can then no longer succeed.
pub async fn seal(engine: &Arc<Engine>, table: &StoredTable, successor: TableId) -> Result<()> {
    let sealed_in = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let entry = catalog.entry(table.id).await?.ok_or_else(|| dropped(engine, table.id))?;
        let process = catalog.process();
        if catalog.sealer(&entry.state).is_some_and(|sealer| sealer != process) {
            return Err(being_migrated(&table.info.name));
        }
        let (State::Live(info) | State::Sealed(info, ..)) = entry.state else {
            return Err(dropped(engine, table.id));
        };
        let epoch = catalog.end_caches_with_epoch();
        let state = State::Sealed(info, process, successor);
        catalog.set_entry(table.id, &Entry { state, ..entry })?;
        Ok(epoch)
    });
    engine.pass_barrier(sealed_in.await?).await
}

/// Ends the seal on a table, if that is for the sake of `successor`.
pub async fn unseal(engine: &Arc<Engine>, id: TableId, successor: TableId) -> Result<()> {
    transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        match catalog.entry(id).await? {
            Some(Entry { root, birth, state: State::Sealed(info, _, heir) })
                if heir == successor =>
            {
                catalog.set_entry(id, &Entry { root, birth, state: State::Live(info) })
            }
            _ => Ok(()),
        }
    })
    .await
}

/// Drops the table `old`, and gives its name to the staged table `new`, if this process has had its seal on
/// the one all the while that it has been filling the other.
pub async fn replace_sealed(engine: &Arc<Engine>, old: TableId, new: TableId) -> Result<()> {
    let replaced_in = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let sealed = catalog.entry(old).await?.ok_or_else(|| dropped(engine, old))?;
        if let State::Dropped(_) = sealed.state {
            return Err(dropped(engine, old));
        }
        let staged = catalog.entry(new).await?.ok_or_else(interrupted)?;
        let process = catalog.process();
        let (State::Sealed(was, sealer, heir), State::Staged(info, _)) =
            (&sealed.state, &staged.state)
        else {
            return Err(interrupted());
        };
        if *sealer != process || *heir != new {
            return Err(interrupted());
        }
        let info = TableInfo { name: was.name.clone(), ..info.clone() };
        let epoch = catalog.drop_named(old).await?;
        catalog.set_name(&info.name, new, Some(epoch))?;
        catalog.set_entry(new, &Entry { state: State::Live(info), ..staged })?;
        Ok(epoch)
    });
    finish_drop(engine, replaced_in.await?).await
}

/// The error for a migration that has lost its seal, its snapshot or its staged table.
pub fn interrupted() -> Error {
    let reason = "the migration has had no effect, and the table is intact: this process was \
                  evicted, as after a pause, or has begun another; run it again";
    Error::Unavailable(reason.into())
}
