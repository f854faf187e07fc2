//! A log to which every client appends entries of two colours.

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncPlay, AsyncTx, Db};

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload};
use crate::Result;
use crate::error::ensure;

/// A random token, and the entry's two colours.
type Entry = (u32, [u16; 2]);

/// The log workload.
pub struct Log {
    colours: Vec<String>,
    pub(super) entries: pandora::Log<Entry>,
}

/// One colour, being played.
struct Player {
    play: AsyncPlay<Entry>,
    position: u64,
    next: Option<Entry>,
}

impl Player {
    async fn advance(&mut self) -> Result<()> {
        self.next = None;
        if let Some((position, entry)) = self.play.next().await? {
            ensure!(position == self.position, Violation, "a colour has a gap before {position}");
            self.position += 1;
            self.next = Some(entry);
        }
        Ok(())
    }
}

impl Workload for Log {
    type Request = Entry;
    const NAME: &str = "log";
    const ABOUT: &str = "Appends to two colours of one log";
    const SCALE: u64 = 256;
    const SIMULATED_SCALE: u64 = 4;
    const GROWS: bool = true;
    const KINDS: &[Kind] = &[Kind::writer("Append")];
    const EFFECTS: &[&str] = &["entries", "to the sum of the tokens"];

    fn loaded_bytes(_: &Spec) -> u64 {
        0
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        let colours = (0..spec.scale).map(|colour| colour.to_string()).collect();
        Ok(Log { colours, entries: db.log_async(&spec.table("entries")).await? })
    }

    fn parts(&self) -> u64 {
        0
    }

    async fn load(&self, _: &mut Loader<'_>, _: u64, _: &mut Rng) -> Result<()> {
        unreachable!("it has no parts")
    }

    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Entry) {
        let count = self.colours.len() as u16;
        let first = rng.u16(..count);
        (0, (rng.u32(..), [first, (first + rng.u16(1..count)) % count]))
    }

    async fn execute(&self, tx: &mut AsyncTx, entry: &Entry) -> Result<Outcome> {
        let colours = entry.1.map(|colour| &self.colours[usize::from(colour)]);
        tx.append(&self.entries, colours, entry).await?;
        Ok(Outcome { hit: true, effect: Effect([1, entry.0.into(), 0]) })
    }

    /// Takes an entry only when it is next in both its colours. All are taken so only if the colours
    /// agree on one order.
    async fn audit(&self, db: &Db) -> Result<Effect> {
        let mut players = Vec::new();
        for colour in &self.colours {
            let play = db.play_async(&self.entries, colour, 0);
            let mut player = Player { play, position: 0, next: None };
            player.advance().await?;
            players.push(player);
        }
        let mut found = Effect::default();
        let mut due = Vec::from_iter(0..players.len());
        while let Some(colour) = due.pop() {
            let Some(entry @ (token, colours)) = players[colour].next else { continue };
            let colours = colours.map(usize::from);
            let has_it_next =
                |&at: &usize| players.get(at).is_some_and(|it| it.next == Some(entry));
            if colours.iter().all(has_it_next) {
                found = found + Effect([1, token.into(), 0]);
                for colour in colours {
                    players[colour].advance().await?;
                    due.push(colour);
                }
            }
        }
        let is_played = players.iter().all(|player| player.next.is_none());
        ensure!(is_played, Violation, "the colours disagree on their entries, or on the order");
        Ok(found)
    }
}
