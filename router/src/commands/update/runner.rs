//! Runs the edits of one key during one [`Turn`].
//!
//! The runner takes the waiting edits, runs them in order on one draft, and commits that draft with
//! one write. If the commit does not apply, the runner tries again. A try can fail in two ways: it
//! *loses a race* to another write of the key, or it has *predicted wrongly* the result of a step
//! on a large table (see [`remote`](super::remote)). The more tries fail, the stronger the measures
//! that the runner takes, as the constants below describe.

use super::commit::{CommitResult, Committer, StartingEntry};
use super::draft::Draft;
use super::edit::Effect;
use super::guesses::Guess;
use super::queue::{MAX_EDITS_PER_WRITE, Turn};
use crate::commands::Cache;
use crate::commands::gates::{ClosedGate, Scope};
use crate::data::{Client, KeysToLock, Locks, contended};
use crate::group::Group;
use ringcache_common::error::Error;
use ringcache_common::ids::{Tag, Timestamp};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// How long after its arrival an update may keep trying. It then fails with an overload error.
pub const TIME_LIMIT: Duration = Duration::from_secs(10);
/// After this many lost races, even a small collection is edited by steps on its node. A write of
/// other members then does not make the edits start over.
const LOST_RACES_BEFORE_REMOTE_STEPS: u32 = 2;
/// After this many lost races, a gate holds back this router's other writes of the key.
const LOST_RACES_BEFORE_GATE: u32 = 3;
/// After this many lost races, the key is locked, which keeps off the writes of other routers too.
const LOST_RACES_BEFORE_LOCK: u32 = 8;
/// A step that depends on the result of an earlier step costs one more try. After this many wrong
/// predictions, edits that shared a write run one by one, and a single edit gets the whole table.
const MAX_WRONG_PREDICTIONS: u32 = 32;
/// Tags from this number up to twice this number are given to values that were never stored. Real
/// tags are readings of a clock in nanoseconds, and reach this number in the year 2116.
const NEVER_STORED: u64 = 1 << 62;
/// Once a run of the edits has taken this long, the edits that have not run wait for the next
/// write.
pub const MAX_EDITING_TIME: Duration = Duration::from_millis(50);

type WaitingEdit = super::queue::WaitingEdit<Draft>;

/// Runs and commits the edits of one key, for as long as one turn lasts.
pub struct UpdateRunner {
    cache: Arc<Cache>,
    turn: Turn<Draft>,
    committer: Committer,
    /// Empty, unless the current edits have lost [`LOST_RACES_BEFORE_LOCK`] races.
    locks: Locks,
}

/// Counts the failed tries of the edits that share one write, by cause.
#[derive(Default)]
struct Retries {
    /// The tries that found the entry changed. Any other failure that brings no true results of
    /// steps, such as a run that needs the whole table, counts here too.
    lost_races: u32,
    /// The tries that found the table unchanged, but had predicted some step's result wrongly.
    wrong_predictions: u32,
}

impl Retries {
    /// Counts a failed try that started from `tried_version`. The next try will start from `next`.
    fn count(&mut self, tried_version: Option<Timestamp>, next: &StartingEntry) {
        if next.version() == tried_version && next.known_results.is_some() {
            self.wrong_predictions += 1;
        } else {
            self.lost_races += 1;
        }
    }
}

/// The state of the draft just after one edit of a run.
#[derive(Clone, Copy)]
struct AfterEdit {
    has_value: bool,
    /// How many of the run's edits had changed the value, up to and including this edit.
    changes: u64,
}

impl AfterEdit {
    /// Returns the tag of the value that the edit left, or `None` if the edit left no value.
    ///
    /// The run started from a value with `starting_tag`, and `total_changes` of its edits changed
    /// the value. `written_at` is the timestamp of the run's write, which a run with changes always
    /// has.
    ///
    /// A value that a later edit of the run replaced was never stored. Such a value gets a tag that
    /// no other value has, so that a client's write on condition of this tag fails, as it should.
    fn tag(
        self,
        starting_tag: Option<Tag>,
        total_changes: u64,
        written_at: Option<Timestamp>,
    ) -> Option<Tag> {
        if !self.has_value {
            return None;
        }
        if self.changes == 0 {
            return starting_tag;
        }
        let Timestamp(clock) = written_at?;
        if self.changes == total_changes {
            return Some(Tag(clock));
        }
        log::trace!("a value that was never stored gets a tag of its own");
        let number = clock.wrapping_mul(MAX_EDITS_PER_WRITE as u64).wrapping_add(self.changes);
        Some(Tag(NEVER_STORED + number % NEVER_STORED))
    }
}

impl UpdateRunner {
    pub fn new(cache: Arc<Cache>, client: Rc<Client>, group: Rc<Group>, turn: Turn<Draft>) -> Self {
        let locks = Locks::new(client.clone());
        Self { cache, committer: Committer::new(client, group, turn.key().clone()), turn, locks }
    }

    /// Runs and commits waiting edits until the edit that owns the turn has ended.
    pub async fn run(mut self) {
        loop {
            let mut edits = Vec::new();
            let result = self.write_next(&mut edits).await;
            self.committer.lock = None;
            self.locks.end().await;
            if let Err(error) = result {
                self.requeue_or_fail(edits, error);
            }
            if self.turn.is_over() {
                return;
            }
        }
    }

    /// Deals with `edits` whose write has ended in `error`: puts them back in the queue if another
    /// try may help, and otherwise passes the error to their callers.
    fn requeue_or_fail(&self, edits: Vec<WaitingEdit>, error: Error) {
        match error {
            // The error may be the fault of just one edit, which must not fail the others.
            Error::TooLarge(_) | Error::Conflict(_) if edits.len() > 1 => {
                self.turn.put_back_to_run_alone(edits)
            }
            Error::InDoubt if self.may_run_again(&edits) => self.turn.put_back(edits),
            error => {
                // If the first read has failed, the edits that it was for are still in the queue.
                let failed = if edits.is_empty() { self.turn.take() } else { edits };
                for waiting in failed {
                    waiting.edit.end(Err(error.clone()));
                }
            }
        }
    }

    /// Whether `edits` should run again although their write may have been applied. That is safe if
    /// they all have [`Effect::Sets`], and worthwhile in a protected group, which an error would
    /// empty.
    fn may_run_again(&self, edits: &[WaitingEdit]) -> bool {
        let only_sets = |waiting: &WaitingEdit| waiting.hints.effect == Effect::Sets;
        self.committer.group.is_protected() && !edits.is_empty() && edits.iter().all(only_sets)
    }

    /// Takes the next edits from the queue, and tries them until each has ended or been put back.
    ///
    /// After an error, `edits` has the edits that were taken and have not ended.
    async fn write_next(&mut self, edits: &mut Vec<WaitingEdit>) -> Result<(), Error> {
        let mut starting = self.guess_or_read_entry(edits).await?;
        let mut retries = Retries::default();
        // Once closed, the gate stays closed until this function returns.
        let mut gate = None;
        loop {
            fail_overdue_edits(edits);
            if retries.lost_races >= LOST_RACES_BEFORE_LOCK {
                Box::pin(self.lock_key(edits)).await?;
            }
            let tried_version = starting.version();
            if edits.is_empty() || self.try_once(edits, &mut starting).await? {
                break;
            }
            retries.count(tried_version, &starting);
            if retries.lost_races >= LOST_RACES_BEFORE_REMOTE_STEPS {
                self.committer.leave_table_on_node(&mut starting);
            }
            if retries.lost_races == LOST_RACES_BEFORE_GATE {
                gate.get_or_insert_with(|| self.hold_back_other_writes());
            }
            if retries.wrong_predictions == MAX_WRONG_PREDICTIONS {
                retries.wrong_predictions = 0;
                Box::pin(self.stop_predicting(edits, &mut starting)).await?;
            }
        }
        self.keep_as_guess(starting);
        Ok(())
    }

    /// Returns the entry for the first try, and moves the edits that wait by then into `edits`.
    async fn guess_or_read_entry(
        &mut self,
        edits: &mut Vec<WaitingEdit>,
    ) -> Result<StartingEntry, Error> {
        let guess = self.turn.guess.take().and_then(Guess::into_entry);
        if let Some(starting) = self.committer.begin_from_guess(guess) {
            *edits = self.turn.take();
            return Ok(starting);
        }
        let demand = self.turn.demand();
        let starting = self.committer.begin_by_reading(demand.needs_value).await?;
        *edits = if demand.needs_value { self.turn.take() } else { self.turn.take_without_value() };
        // For an edit that arrived during the read, the entry may have been out of date already.
        Ok(StartingEntry { is_confirmed: edits.len() <= demand.edits, ..starting })
    }

    /// Runs `edits` on a draft of `starting`, and commits the draft.
    ///
    /// Returns true if the run counts, in which case the edits have ended. Returns false if they
    /// must run again. Either way, `starting` becomes the key's latest known entry.
    async fn try_once(
        &mut self,
        edits: &mut Vec<WaitingEdit>,
        starting: &mut StartingEntry,
    ) -> Result<bool, Error> {
        let starting_tag = starting.entry.as_ref().map(|entry| entry.tag);
        let mut draft = self.committer.draft(starting);
        let is_locked = self.committer.lock.is_some();
        let states = {
            let running = pin!(run_edits(&self.turn, edits, &mut draft));
            while_locked(is_locked, &mut self.locks, running).await
        };
        if let Some(kind) = draft.kind_if_changed() {
            self.cache.warn_if_index_is_unprotected(kind, &self.committer.group);
        }
        let commit = pin!(self.committer.commit(draft, starting));
        let written_at = match while_locked(is_locked, &mut self.locks, commit).await? {
            CommitResult::Written(timestamp) => Some(timestamp),
            CommitResult::NothingToWrite => None,
            CommitResult::RunAgain => return Ok(false),
        };
        let total_changes = states.last().map_or(0, |state| state.changes);
        for (waiting, state) in edits.drain(..).zip(states) {
            waiting.edit.end(Ok(state.tag(starting_tag, total_changes, written_at)));
        }
        Ok(true)
    }

    /// Closes a gate on this router's other writes of the key. The runner's own writes pass no
    /// gates.
    fn hold_back_other_writes(&self) -> ClosedGate {
        let scope = Scope::writes_of(&self.committer.group, self.turn.key());
        let (gate, _earlier_gates) = self.cache.gates.close(scope);
        gate
    }

    /// Takes or renews a lock on the key. Does nothing if no edit is left, or if some node or
    /// router is too old to know locks.
    async fn lock_key(&mut self, edits: &[WaitingEdit]) -> Result<(), Error> {
        let Some(oldest) =
            edits.first().filter(|_| self.committer.client.supports_tables_and_locks())
        else {
            return Ok(());
        };
        // The runner has an entry already, so the lock's grant is to bring no value, and is
        // ignored.
        let key = KeysToLock::from([(self.turn.group_key().clone(), 0)]);
        let taken = self.locks.take(&key, (oldest.arrived, TIME_LIMIT), |_, _| ()).await;
        self.committer.lock = self.locks.id_of(self.turn.group_key());
        taken
    }

    /// Reacts to [`MAX_WRONG_PREDICTIONS`]. Several edits go back to the queue to run one by one.
    /// For a single edit, `starting` becomes the entry with its whole table.
    async fn stop_predicting(
        &mut self,
        edits: &mut Vec<WaitingEdit>,
        starting: &mut StartingEntry,
    ) -> Result<(), Error> {
        if edits.len() > 1 {
            self.turn.put_back_to_run_alone(std::mem::take(edits));
        } else {
            *starting = self.locks.release_if_slow(self.committer.read_whole()).await?;
        }
        Ok(())
    }

    /// Leaves the key's `latest` known entry in the turn, for the next edits to start from.
    fn keep_as_guess(&mut self, latest: StartingEntry) {
        self.turn.guess = self.committer.entry_to_guess(latest).map(Guess::of);
    }
}

/// Removes the edits that have reached [`TIME_LIMIT`], and ends them with an error. `edits` is in
/// the order of arrival.
fn fail_overdue_edits(edits: &mut Vec<WaitingEdit>) {
    let overdue =
        edits.iter().take_while(|waiting| waiting.arrived.elapsed() >= TIME_LIMIT).count();
    for waiting in edits.drain(..overdue) {
        waiting.edit.end(Err(contended(TIME_LIMIT)));
    }
}

/// Waits for `work`. If the key `is_locked` and `work` takes long, releases the lock before it can
/// lapse. `work` is passed by reference because it is large, and every update would copy it.
async fn while_locked<T>(
    is_locked: bool,
    locks: &mut Locks,
    work: Pin<&mut impl Future<Output = T>>,
) -> T {
    if is_locked { Box::pin(locks.release_if_slow(work)).await } else { work.await }
}

/// Runs `edits` in order on `draft`, and returns the draft's state after each edit that has run.
///
/// The first edit always runs. Once the run has taken [`MAX_EDITING_TIME`], or has enough steps to
/// fill an op, the remaining edits move from `edits` back to the queue.
async fn run_edits(
    turn: &Turn<Draft>,
    edits: &mut Vec<WaitingEdit>,
    draft: &mut Draft,
) -> Vec<AfterEdit> {
    let began = Instant::now();
    let mut states = Vec::new();
    let mut changes = 0;
    for waiting in edits.iter_mut() {
        if !states.is_empty()
            && (began.elapsed() > MAX_EDITING_TIME || draft.has_many_remote_steps())
        {
            break;
        }
        let revision = draft.revision();
        waiting.edit.run(draft).await;
        changes += u64::from(draft.revision() != revision);
        states.push(AfterEdit { has_value: draft.content().is_some(), changes });
    }
    if states.len() < edits.len() {
        turn.put_back(edits.split_off(states.len()));
    }
    states
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_share_a_write_get_tags_of_their_own_and_only_the_last_gets_the_stored_one() {
        let tag = |has_value, changes| {
            AfterEdit { has_value, changes }.tag(Some(Tag(5)), 3, Some(Timestamp(9)))
        };
        let never_stored = |changes| Some(Tag(NEVER_STORED + 9 * 256 + changes));
        assert_eq!(
            [tag(true, 0), tag(true, 1), tag(true, 2), tag(false, 2), tag(true, 3)],
            [Some(Tag(5)), never_stored(1), never_stored(2), None, Some(Tag(9))]
        );
    }
}
