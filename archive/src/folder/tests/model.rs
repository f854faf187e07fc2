//! Random work with a fault at every operation, checked against tables in memory.

use fastrand::Rng;

use super::*;
use crate::disk::Counts;
use crate::folder::{BaseWriter, PeerFolder};

/// Stands for a cluster and its archive, and knows what the folder may open to.
struct World {
    rng: Rng,
    disk: Simulated,
    live: State,
    /// What was last acknowledged, and then what has been tried since.
    allowed: Vec<Option<State>>,
    allowed_identities: Vec<Option<Identity>>,
}

/// One process, from opening the folder to its end.
struct Session {
    folder: Folder,
    /// Whether cuts extend the contents.
    is_current: bool,
    copy: Option<Copy>,
    /// The cut that is being appended, or has failed.
    unstored: Option<Cut>,
}

/// A base that is copied a page at a time, between cuts.
struct Copy {
    writer: BaseWriter,
    remaining_tables: Option<Vec<u32>>,
    last_key: Option<Vec<u8>>,
}

impl World {
    fn new(seed: u64) -> World {
        World {
            rng: Rng::with_seed(seed),
            disk: Simulated::new(seed),
            live: State::default(),
            allowed: vec![None],
            allowed_identities: vec![None],
        }
    }

    /// Opens the folder and checks it. An error is a fault that struck meanwhile.
    fn open(&mut self) -> Result<(Folder, Option<State>), Error> {
        let before = self.disk.counts();
        let folder = Folder::open(Box::new(self.disk.clone()), self.rng.u64(..))?;
        let found = read(&folder)?;
        let positions: Vec<_> = self.allowed.iter().flatten().map(|it| it.position).collect();
        assert!(self.allowed.contains(&found), "at {:?}, not {positions:?}", folder.position());
        assert!(self.allowed_identities.contains(&folder.identity().cloned()));
        assert_eq!(Counts { operations: before.operations, ..self.disk.counts() }, before);
        Ok((folder, found))
    }

    fn run_session(&mut self) -> Result<(), Error> {
        let (mut folder, found) = self.open()?;
        let incarnation = self.live.position.incarnation + 1;
        self.live = found.clone().unwrap_or_default();
        self.live.position = Position { incarnation, changes: 0, stamp: 0 };
        let resumes = found.is_some() && self.rng.u8(..4) > 0;
        self.change_identity(
            |it| if resumes { folder.resume(it) } else { folder.set_identity(it) },
        )?;
        self.allowed = vec![found];
        let mut session = Session { folder, is_current: resumes, copy: None, unstored: None };
        if !resumes {
            self.begin_base(&mut session, BaseKind::Fresh)?;
        }
        for _ in 0..self.rng.u8(..30) {
            if let Err(error) = self.step(&mut session) {
                self.check_stopped(&mut session.folder);
                if !session.is_current || self.rng.bool() {
                    return Err(error);
                }
                self.recover(&mut session).map_err(|_| error)?;
            }
        }
        if self.rng.bool() {
            session.folder.close()?;
        }
        Ok(())
    }

    /// Goes on after a failure, perhaps only after more, and stores the cut that has failed, if one has.
    fn recover(&mut self, session: &mut Session) -> Result<(), Error> {
        session.copy = None;
        let mut outcome = Ok(());
        for _ in 0..3 {
            match self.rng.u8(..4) {
                0 => self.disk.fail_write(self.rng.u64(..4)),
                1 => self.disk.fail_sync(self.rng.u64(..6)),
                _ => self.disk.mend(),
            }
            outcome = session.folder.recover().and_then(|()| self.store_unstored(session));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn step(&mut self, session: &mut Session) -> Result<(), Error> {
        match self.rng.u8(..40) {
            0 => self.change_identity(|identity| session.folder.set_identity(identity)),
            1 => self.begin_base(session, BaseKind::Fresh),
            2 => {
                session.copy = None;
                session.folder.abandon_base()?;
                if session.is_current { Ok(()) } else { self.begin_base(session, BaseKind::Fresh) }
            }
            3..18 => self.append(session),
            _ if session.copy.is_some() => self.copy_page(session),
            18..26 => self.begin_base(session, BaseKind::Shortening),
            _ => self.append(session),
        }
    }

    fn change_identity(
        &mut self,
        store: impl FnOnce(Identity) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let peer = PeerFolder { archive: self.rng.u64(..), host: "host".into(), dir: "/d".into() };
        let peers = vec![peer; self.rng.usize(..3)];
        let new = Identity { ancestry: vec![self.live.position], peers, ..identity() };
        self.allowed_identities.push(Some(new.clone()));
        store(new.clone())?;
        self.allowed_identities = vec![Some(new)];
        Ok(())
    }

    fn begin_base(&mut self, session: &mut Session, kind: BaseKind) -> Result<(), Error> {
        if kind == BaseKind::Fresh {
            // The hole: changes that no cut will ever hold.
            self.change_tables();
            session.is_current = false;
        }
        let writer = session.folder.begin_base(kind)?;
        session.copy = Some(Copy { writer, remaining_tables: None, last_key: None });
        Ok(())
    }

    fn copy_page(&mut self, session: &mut Session) -> Result<(), Error> {
        let copy = session.copy.as_mut().unwrap();
        let Some(remaining) = &mut copy.remaining_tables else {
            let tables: Vec<_> = self.live.tables.values().map(|it| it.0.clone()).collect();
            copy.writer.add_tables(&tables, self.live.highest_table_id);
            copy.remaining_tables = Some(tables.iter().map(|table| table.id).collect());
            return Ok(());
        };
        let Some(&id) = remaining.last() else { return self.commit_base(session) };
        let rows = self.live.tables.get(&id).into_iter().flat_map(|(_, rows)| rows);
        let page: Vec<_> =
            rows.filter(|row| Some(row.0) > copy.last_key.as_ref()).take(4).collect();
        copy.last_key = page.get(3).map(|(key, _)| key.to_vec());
        if copy.last_key.is_none() {
            remaining.pop();
        }
        copy.writer.add_rows(id, page)
    }

    fn commit_base(&mut self, session: &mut Session) -> Result<(), Error> {
        let base = session.copy.take().unwrap().writer.finish()?;
        if !session.is_current || self.rng.bool() {
            self.append(session)?;
        }
        if session.is_current {
            return session.folder.commit_base(base);
        }
        self.acknowledge(|| session.folder.commit_base(base))?;
        session.is_current = true;
        Ok(())
    }

    fn append(&mut self, session: &mut Session) -> Result<(), Error> {
        session.unstored = Some(self.change_tables());
        self.live.position.stamp += 1;
        self.store_unstored(session)
    }

    fn store_unstored(&mut self, session: &mut Session) -> Result<(), Error> {
        let Some(cut) = &mut session.unstored else { return Ok(()) };
        let position = self.live.position;
        let piece_bytes = [usize::MAX, usize::MAX, 600 + cut.bytes() / 3][self.rng.usize(..3)];
        let mut append = || {
            while session.folder.append_piece(cut, position, piece_bytes)? > 0 {}
            Ok(())
        };
        if session.is_current { self.acknowledge(append) } else { append() }?;
        session.unstored = None;
        Ok(())
    }

    fn acknowledge(&mut self, store: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        self.allowed.push(Some(self.live.clone()));
        store()?;
        self.allowed.drain(..self.allowed.len() - 1);
        Ok(())
    }

    fn change_tables(&mut self) -> Cut {
        let mut cut = Cut::new();
        for _ in 0..self.rng.u8(..8) {
            let highest = self.live.highest_table_id;
            if self.live.tables.is_empty() || self.rng.u8(..30) == 0 {
                let new = Table { is_named: false, ..table(highest + 1) };
                cut.set_table(&new);
                self.live.highest_table_id = new.id;
                self.live.tables.insert(new.id, (new, RowMap::new()));
            } else {
                let id = self.rng.u32(highest.saturating_sub(2).max(1)..=highest);
                self.change_table(id, &mut cut);
            }
        }
        cut
    }

    fn change_table(&mut self, id: u32, cut: &mut Cut) {
        let key = vec![self.rng.u8(..3); self.rng.usize(..4) * 5];
        let Some((table, rows)) = self.live.tables.get_mut(&id) else {
            return cut.put(id, &key, b"too late");
        };
        match self.rng.u8(..30) {
            0 => {
                cut.drop_table(id);
                self.live.tables.remove(&id);
            }
            1 => {
                table.is_named = true;
                cut.set_table(table);
            }
            2..8 => {
                cut.delete(id, &key);
                rows.remove(&key);
            }
            kind => {
                let is_large = kind == 8 && self.rng.u8(..4) == 0;
                let length = if is_large { 70_000 } else { self.rng.usize(..400) };
                let value = vec![self.rng.u8(..); length];
                cut.put(id, &key, &value);
                rows.insert(key, value);
            }
        }
    }

    fn check_stopped(&self, folder: &mut Folder) {
        let before = self.disk.counts();
        let outcome = folder.append(&mut Cut::new(), self.live.position);
        assert!(matches!(outcome, Err(Error::Stopped { .. })), "{outcome:?}");
        assert_eq!(self.disk.counts(), before);
    }

    /// Runs sessions, and after each cuts the power or only ends the process.
    fn run(&mut self, sessions: u32, mut plan_fault: impl FnMut(&Simulated, u32)) {
        for session in 0..sessions {
            plan_fault(&self.disk, session);
            match self.run_session() {
                Ok(()) | Err(Error::Io { .. } | Error::Full { .. }) => {}
                Err(error) => panic!("{error}"),
            }
            self.disk.set_capacity(None);
            if self.rng.bool() { self.disk.crash() } else { self.disk.restart() }
        }
        self.disk.crash();
        self.open().unwrap();
    }
}

/// Scales the number of seeds, for a longer hunt.
fn effort() -> u64 {
    std::env::var("PANDORA_FOLDER_EFFORT").map_or(1, |effort| effort.parse().unwrap())
}

/// Makes each of the operations that `count` counts fail in turn, in a new folder and in a used one.
fn check_every(count: fn(Counts) -> u64, plan_fault: fn(&Simulated, u64)) {
    for seed in 0..12 * effort() {
        let mut marks = Vec::new();
        World::new(seed).run(3, |disk, _| marks.push(count(disk.counts())));
        for (faulty, total) in [(0, marks[1]), (1, marks[2] - marks[1])] {
            for nth in 0..total {
                let _context = Context(format!("seed {seed}, fault {nth} of session {faulty}"));
                World::new(seed).run(faulty + 2, |disk, session| {
                    if session == faulty {
                        plan_fault(disk, nth);
                    }
                });
            }
        }
    }
}

/// Says which case it was, if a test fails.
struct Context(String);

impl Drop for Context {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in {}", self.0);
        }
    }
}

#[test]
fn death_at_any_operation_loses_nothing_that_was_acknowledged() {
    check_every(|counts| counts.operations, Simulated::die_at);
}

#[test]
fn failure_of_any_write_loses_nothing_that_was_acknowledged() {
    check_every(|counts| counts.writes, Simulated::fail_write);
}

#[test]
fn failure_of_any_sync_loses_nothing_that_was_acknowledged() {
    check_every(|counts| counts.syncs, Simulated::fail_sync);
}

#[test]
fn faults_during_recovery_from_faults_lose_nothing_that_was_acknowledged() {
    for seed in 0..500 * effort() {
        let _context = Context(format!("seed {seed}"));
        let mut rng = Rng::with_seed(!seed);
        World::new(seed).run(20, |disk, _| {
            let reach = if rng.bool() { 1 } else { 5 };
            match rng.u8(..6) {
                0 => disk.die_at(rng.u64(..50 * reach)),
                1 => disk.fail_write(rng.u64(..6 * reach)),
                2 | 3 => disk.fail_sync(rng.u64(..6 * reach)),
                4 => disk.set_capacity(Some(rng.u64(..30_000 * reach))),
                _ => {}
            }
        });
    }
}
