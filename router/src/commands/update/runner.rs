//! Runs the edits of one turn: all that wait, in order and on one draft, and then one write.

use super::commit::{Committer, StartingEntry};
use super::draft::Draft;
use super::edit::Effect;
use super::guesses::Guess;
use super::queue::{MAX_SHARING, Turn};
use crate::commands::Cache;
use crate::commands::gates::Scope;
use crate::data::{Client, KeysToLock, Locks, contended};
use crate::group::Group;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// The longest that other writes of a key may keep an update from succeeding.
pub const TIME_LIMIT: Duration = Duration::from_secs(10);
/// After so many lost tries, other writes of the key through this router wait at a gate.
const TRIES_AMONG_OTHER_WRITES: u32 = 3;
/// After so many, the key is held, which keeps off the writes of other routers too.
const TRIES_WITHOUT_A_LOCK: u32 = 8;
/// After so many, even a small collection stays on its node. Writes of other members then do no harm.
const TRIES_ON_A_WHOLE_TABLE: u32 = 2;
/// Steps that depend on each other take a try each. After so many tries on an unchanged table, the
/// edits run one by one, and a single edit gets the whole table.
const TRIES_AT_PREDICTING: u32 = 32;
/// Tags from here to twice this are for values that were never stored. Clocks get there in 2116.
const NEVER_STORED: u64 = 1 << 62;
/// Once edits have run for this long, the rest wait for the next write.
pub const MAX_EDITING: Duration = Duration::from_millis(50);

type Waiting = super::queue::Waiting<Draft>;

pub struct UpdateRunner {
    cache: Arc<Cache>,
    turn: Turn<Draft>,
    committer: Committer,
    /// It has the key only while the edits keep losing to other writes.
    locks: Locks,
}

/// How the key stood after one edit.
#[derive(Clone, Copy)]
struct AfterEdit {
    has_value: bool,
    /// How many edits had changed the value by then.
    changes: u64,
}

impl AfterEdit {
    /// The tag of the value that the edit left. The edits started from a value with the tag `first`,
    /// made `all_changes`, and were written at the node's `clock`.
    ///
    /// A value that a later edit replaced was never stored. It gets a tag that no other value has,
    /// so that a condition on it fails as it should.
    fn tag(self, first: Option<Tag>, all_changes: u64, clock: u64) -> Option<Tag> {
        match self.changes {
            _ if !self.has_value => None,
            0 => first,
            changes if changes == all_changes => Some(Tag(clock)),
            changes => {
                let number = clock.wrapping_mul(MAX_SHARING as u64).wrapping_add(changes);
                Some(Tag(NEVER_STORED + number % NEVER_STORED))
            }
        }
    }
}

impl UpdateRunner {
    pub fn new(cache: Arc<Cache>, client: Rc<Client>, group: Rc<Group>, turn: Turn<Draft>) -> Self {
        let locks = Locks::new(client.clone());
        Self { cache, committer: Committer::new(client, group, turn.key().clone()), turn, locks }
    }

    /// Runs until the edit that has the turn has ended.
    pub async fn run(mut self) {
        while !self.turn.is_over() {
            let mut edits = Vec::new();
            let result = self.write_next(&mut edits).await;
            self.committer.lock = None;
            self.locks.end().await;
            match result {
                Ok(()) => {}
                // Perhaps only because of one of them.
                Err(Error::TooLarge(_) | Error::Conflict(_)) if edits.len() > 1 => {
                    self.turn.part(edits)
                }
                Err(Error::InDoubt) if self.may_run_again(&edits) => self.turn.put_back(edits),
                Err(error) => {
                    let failed = if edits.is_empty() { self.turn.take(true) } else { edits };
                    failed.into_iter().for_each(|waiting| waiting.edit.end(Err(error.clone())));
                }
            }
        }
    }

    /// Whether edits that may have been written should run again, which spares their group an emptying.
    fn may_run_again(&self, edits: &[Waiting]) -> bool {
        let only_sets = |waiting: &Waiting| waiting.hints.effect == Effect::Sets;
        self.committer.group.is_protected() && !edits.is_empty() && edits.iter().all(only_sets)
    }

    /// Takes the next edits into `edits`, and ends them unless there is an error.
    async fn write_next(&mut self, edits: &mut Vec<Waiting>) -> Result<(), Error> {
        let mut starting = self.begin(edits).await?;
        let (mut _gate, mut lost_tries, mut wrong_predictions) = (None, 0, 0);
        loop {
            let late = edits.iter().take_while(|it| it.arrived.elapsed() >= TIME_LIMIT).count();
            edits.drain(..late).for_each(|waiting| waiting.edit.end(Err(contended(TIME_LIMIT))));
            if lost_tries >= TRIES_WITHOUT_A_LOCK {
                Box::pin(self.lock_key(edits)).await?;
            }
            let version = starting.version();
            if edits.is_empty() || self.try_once(edits, &mut starting).await? {
                break;
            }
            let has_lost = starting.version() != version || starting.known_results.is_none();
            *(if has_lost { &mut lost_tries } else { &mut wrong_predictions }) += 1;
            if lost_tries >= TRIES_ON_A_WHOLE_TABLE {
                self.committer.leave_table_on_node(&mut starting);
            }
            if lost_tries == TRIES_AMONG_OTHER_WRITES && _gate.is_none() {
                let scope = Scope::writes_of(&self.committer.group, self.turn.key());
                _gate = Some(self.cache.gates.close(scope));
            }
            if wrong_predictions == TRIES_AT_PREDICTING {
                wrong_predictions = 0;
                if edits.len() > 1 {
                    self.turn.part(std::mem::take(edits));
                } else {
                    starting = Box::pin(self.locks.during(self.committer.read_whole())).await?;
                }
            }
        }
        self.turn.guess = self.committer.entry_to_guess(starting).map(Guess::of);
        Ok(())
    }

    /// Takes or renews a hold of the key, if all nodes and routers know holds.
    async fn lock_key(&mut self, edits: &[Waiting]) -> Result<(), Error> {
        let Some(oldest) = edits.first().filter(|_| self.committer.client.edits_in_place()) else {
            return Ok(());
        };
        let key = KeysToLock::from([(self.turn.group_key().clone(), 0)]);
        let taken = self.locks.take(&key, (oldest.arrived, TIME_LIMIT), |_, _| ()).await;
        self.committer.lock = self.locks.id_of(self.turn.group_key());
        taken
    }

    /// Guesses the entry or reads it, and takes the edits that wait by then.
    async fn begin(&mut self, edits: &mut Vec<Waiting>) -> Result<StartingEntry, Error> {
        let guess = self.turn.guess.take().and_then(Guess::into_entry);
        if let Some(starting) = self.committer.begin_from(guess) {
            *edits = self.turn.take(true);
            return Ok(starting);
        }
        let (waiting_before, needs_value) = self.turn.demand();
        let starting = self.committer.begin_by_reading(needs_value).await?;
        *edits = self.turn.take(needs_value);
        Ok(StartingEntry { is_confirmed: edits.len() <= waiting_before, ..starting })
    }

    /// Runs the edits and writes their result. Returns false if the key was not as in `starting`.
    async fn try_once(
        &mut self,
        edits: &mut Vec<Waiting>,
        starting: &mut StartingEntry,
    ) -> Result<bool, Error> {
        let first = starting.entry.as_ref().map(|entry| entry.tag);
        let mut draft = self.committer.draft(starting);
        let is_locked = self.committer.lock.is_some();
        let marks =
            while_locked(is_locked, &mut self.locks, run_edits(&self.turn, edits, &mut draft))
                .await;
        if let Some((_, flags)) = draft.content().filter(|_| draft.revision() > 0) {
            self.cache.note_written(flags.kind, &self.committer.group);
        }
        let commit = self.committer.commit(draft, starting);
        let Some(clock) = while_locked(is_locked, &mut self.locks, commit).await? else {
            return Ok(false);
        };
        let all_changes = marks.last().map_or(0, |mark| mark.changes);
        for (waiting, mark) in edits.drain(..).zip(marks) {
            waiting.edit.end(Ok(mark.tag(first, all_changes, clock)));
        }
        Ok(true)
    }
}

/// Waits for `work`. If the key `is_locked`, its hold is released before it can lapse.
async fn while_locked<T>(is_locked: bool, locks: &mut Locks, work: impl Future<Output = T>) -> T {
    let work = pin!(work);
    if is_locked { Box::pin(locks.during(work)).await } else { work.await }
}

/// Returns a mark for each edit that has run, and puts the rest back in the queue.
async fn run_edits(
    turn: &Turn<Draft>,
    edits: &mut Vec<Waiting>,
    draft: &mut Draft,
) -> Vec<AfterEdit> {
    let (began, mut marks, mut changes) = (Instant::now(), Vec::new(), 0);
    for waiting in edits.iter_mut() {
        if !marks.is_empty() && (began.elapsed() > MAX_EDITING || draft.has_many_remote_steps()) {
            break;
        }
        let revision = draft.revision();
        waiting.edit.run(draft).await;
        changes += u64::from(draft.revision() != revision);
        marks.push(AfterEdit { has_value: draft.content().is_some(), changes });
    }
    if marks.len() < edits.len() {
        turn.put_back(edits.split_off(marks.len()));
    }
    marks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_share_a_write_get_tags_of_their_own_and_only_the_last_gets_the_stored_one() {
        let tag = |has_value, changes| AfterEdit { has_value, changes }.tag(Some(Tag(5)), 3, 9);
        let never_stored = |changes| Some(Tag(NEVER_STORED + 9 * 256 + changes));
        assert_eq!(
            [tag(true, 0), tag(true, 1), tag(true, 2), tag(false, 2), tag(true, 3)],
            [Some(Tag(5)), never_stored(1), never_stored(2), None, Some(Tag(9))]
        );
    }
}
