//! Runs the edits that wait, in order and on the same drafts, until a run counts. Then writes it.

use super::commit::commit;
use super::drafts::{Drafts, too_many_keys};
use super::entries::Entries;
use crate::commands::Commands;
use crate::commands::update::queue::{MAX_SHARING, Turn, Waiting};
use crate::commands::update::runner::{MAX_EDITING, TIME_LIMIT};
use crate::data::contended;
use ringcache_common::error::Error;
use tokio::time::Instant;

/// After so many runs, edits that were to share a write get one each. One of them is probably
/// following a chain of keys.
const SHARED_RUNS: u32 = 12;

type Edits = Vec<Waiting<Drafts>>;

pub struct UpdateRunner {
    commands: Commands,
    /// There is none for an edit that has waited in no queue.
    turn: Option<Turn<Drafts>>,
}

impl UpdateRunner {
    pub fn new(commands: Commands) -> Self {
        Self { commands, turn: None }
    }

    pub async fn run_alone(self, edit: Waiting<Drafts>) {
        self.write(vec![edit]).await;
    }

    /// Runs until the edit that has the turn has ended.
    pub async fn run_turn(mut self, turn: Turn<Drafts>) {
        self.turn = Some(turn);
        while let Some(turn) = self.turn.as_ref().filter(|turn| !turn.is_over()) {
            self.write(turn.take(true)).await;
        }
    }

    /// Ends `edits`, or puts them back in the queue.
    async fn write(&self, mut edits: Edits) {
        let Some(oldest) = edits.first() else { return };
        let mut entries = Entries::new(&self.commands, oldest.arrived);
        let result = self.run_and_commit(&mut edits, &mut entries).await;
        entries.locks.end().await;
        match (result, &self.turn) {
            // Nothing has been written, and perhaps only because of one of them.
            (Err(Error::TooLarge(_) | Error::Conflict(_) | Error::Overloaded(_)), Some(turn))
                if edits.len() > 1 =>
            {
                turn.part(edits)
            }
            (result, _) => edits
                .into_iter()
                .for_each(|waiting| waiting.edit.end(result.clone().map(|()| None))),
        }
    }

    async fn run_and_commit(&self, edits: &mut Edits, entries: &mut Entries) -> Result<(), Error> {
        let began = edits.first().map_or_else(Instant::now, |oldest| oldest.arrived);
        for runs in 1.. {
            let (mut drafts, run_began) = (entries.drafts(), Instant::now());
            entries.locks.during(self.run_edits(edits, &mut drafts)).await;
            // The next run would use up the time of a script that has needed no further run itself.
            let is_too_slow_to_share = runs == SHARED_RUNS || run_began.elapsed() > MAX_EDITING;
            if drafts.is_over_limit && (edits.len() > 1 || !drafts.is_incomplete()) {
                return Err(too_many_keys());
            }
            if entries.confirm(&drafts).await? && commit(&self.commands, entries, drafts).await? {
                break;
            }
            if began.elapsed() >= TIME_LIMIT || is_too_slow_to_share && edits.len() > 1 {
                return Err(contended(TIME_LIMIT));
            } else if runs == 1 && !entries.has_lists() {
                self.add_later_edits(edits);
            }
        }
        Ok(())
    }

    /// Lets the edits that have come while the keys were being taken use those holds too.
    fn add_later_edits(&self, edits: &mut Edits) {
        if let Some(turn) = &self.turn
            && edits.iter().all(|waiting| !waiting.runs_alone)
        {
            edits.extend(turn.take_sharing(MAX_SHARING - edits.len()));
        }
    }

    /// Runs the first of `edits`, and as many more as there is time for. Puts the rest back.
    async fn run_edits(&self, edits: &mut Edits, drafts: &mut Drafts) {
        let (began, mut count) = (Instant::now(), 0);
        for waiting in edits.iter_mut() {
            if count > 0 && began.elapsed() > MAX_EDITING {
                break;
            }
            waiting.edit.run(drafts).await;
            count += 1;
        }
        if let Some(turn) = self.turn.as_ref().filter(|_| count < edits.len()) {
            turn.put_back(edits.split_off(count));
        }
    }
}
