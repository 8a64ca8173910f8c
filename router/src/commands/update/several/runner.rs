//! Runs the waiting edits in order on one set of drafts, repeats that until a run counts, and
//! commits that run.

use super::commit::try_commit;
use super::drafts::{Drafts, too_many_keys};
use super::entries::Entries;
use crate::commands::Commands;
use crate::commands::update::queue::{MAX_EDITS_PER_WRITE, Turn, WaitingEdit};
use crate::commands::update::runner::{MAX_EDITING_TIME, TIME_LIMIT};
use crate::data::contended;
use ringcache_common::error::Error;
use tokio::time::Instant;

/// After this many runs, edits that were to share their writes run one by one. One of the edits is
/// probably following a chain of keys, which takes a run for each key.
const MAX_SHARED_RUNS: u32 = 12;

type Edits = Vec<WaitingEdit<Drafts>>;

/// Runs and commits updates of several keys, either for one turn or for one edit that has no queue.
pub struct SeveralKeysRunner {
    commands: Commands,
    /// `None` for an edit that has joined no queue, because none of its keys was known beforehand.
    turn: Option<Turn<Drafts>>,
}

impl SeveralKeysRunner {
    pub fn new(commands: Commands) -> Self {
        Self { commands, turn: None }
    }

    /// Runs and commits an edit that has joined no queue.
    pub async fn run_alone(self, edit: WaitingEdit<Drafts>) {
        self.write(vec![edit]).await;
    }

    /// Runs and commits waiting edits until the edit that owns `turn` has ended.
    pub async fn run_turn(mut self, turn: Turn<Drafts>) {
        self.turn = Some(turn);
        while let Some(turn) = self.turn.as_ref().filter(|turn| !turn.is_over()) {
            self.write(turn.take()).await;
        }
    }

    /// Runs and commits `edits`, and releases their locks. Then ends the edits, or puts them back
    /// in the queue to run one by one.
    async fn write(&self, mut edits: Edits) {
        let Some(oldest) = edits.first() else { return };
        let mut entries = Entries::new(&self.commands, oldest.arrived);
        let result = self.run_and_commit(&mut edits, &mut entries).await;
        entries.locks.end().await;
        match (result, &self.turn) {
            // After these errors nothing has been written, and the cause may be just one of the
            // edits.
            (Err(Error::TooLarge(_) | Error::Conflict(_) | Error::Overloaded(_)), Some(turn))
                if edits.len() > 1 =>
            {
                turn.put_back_to_run_alone(edits)
            }
            (result, _) => {
                for waiting in edits {
                    // An update of several keys reports no tag.
                    waiting.edit.end(result.clone().map(|()| None));
                }
            }
        }
    }

    /// Runs `edits` until a run counts, and writes the drafts of that run. Meanwhile edits may move
    /// between `edits` and the queue, in either direction.
    async fn run_and_commit(&self, edits: &mut Edits, entries: &mut Entries) -> Result<(), Error> {
        let began = edits.first().map_or_else(Instant::now, |oldest| oldest.arrived);
        for run_number in 1.. {
            let mut drafts = entries.drafts();
            let run_began = Instant::now();
            entries.locks.release_if_slow(self.run_edits(edits, &mut drafts)).await;
            // A script's time limit covers all its runs. If slow edits kept running together, one
            // edit's need for further runs would use up the time of the others.
            let is_too_slow_to_share =
                run_number == MAX_SHARED_RUNS || run_began.elapsed() > MAX_EDITING_TIME;
            // Several edits may each fit within the limit, so this error has them run one by one. A
            // single edit gets another run if this run was incomplete, since made-up values may
            // have led it to use too many keys.
            if drafts.is_over_limit && (edits.len() > 1 || !drafts.is_incomplete()) {
                return Err(too_many_keys());
            }
            if entries.confirm_run(&drafts).await?
                && try_commit(&self.commands, entries, drafts).await?
            {
                break;
            }
            if began.elapsed() >= TIME_LIMIT || is_too_slow_to_share && edits.len() > 1 {
                // If several edits share this run, the caller reruns them one by one.
                return Err(contended(TIME_LIMIT));
            }
            if run_number == 1 && !entries.has_lists() {
                self.add_later_edits(edits);
            }
        }
        Ok(())
    }

    /// Adds to `edits` the edits that have been queued while the keys were being locked, so that
    /// they share those locks.
    fn add_later_edits(&self, edits: &mut Edits) {
        if let Some(turn) = &self.turn
            && edits.iter().all(|waiting| !waiting.runs_alone)
        {
            edits.extend(turn.take_more(MAX_EDITS_PER_WRITE - edits.len()));
        }
    }

    /// Runs `edits` in order on `drafts`. The first edit always runs. Once the run has taken
    /// [`MAX_EDITING_TIME`], the remaining edits move from `edits` back to the queue.
    async fn run_edits(&self, edits: &mut Edits, drafts: &mut Drafts) {
        let began = Instant::now();
        let mut count = 0;
        for waiting in edits.iter_mut() {
            if count > 0 && began.elapsed() > MAX_EDITING_TIME {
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
