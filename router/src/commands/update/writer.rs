//! Runs the edits of one turn: all that wait, in order and on one draft, and then one write.

use super::draft::Draft;
use super::edit::Effect;
use super::guesses::Guess;
use super::queue::{MAX_SHARING, Turn, Waiting};
use crate::commands::gates::{Gates, Scope};
use crate::data::Client;
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::budget::Pace;
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::link::{Action, Description, Entry, Op, Outcome};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// The longest that other writes of a key may keep an update from succeeding.
pub const TIME_LIMIT: Duration = Duration::from_secs(10);
/// After so many lost tries, other writes of the key through this router wait at a gate.
const TRIES_AMONG_OTHER_WRITES: u32 = 3;
/// Tags from here to twice this are for values that were never stored. Clocks get there in 2116.
const NEVER_STORED: u64 = 1 << 62;
/// Once edits have run for this long, the rest wait for the next write.
const MAX_EDITING: Duration = Duration::from_millis(50);

pub fn contended() -> Error {
    Error::Overloaded(format!("other writes of this key kept this one waiting for {TIME_LIMIT:?}"))
}

pub struct Writer {
    gates: Arc<Gates>,
    client: Rc<Client>,
    group: Rc<Group>,
    turn: Turn,
    /// Whether reads bring the value, which only some edits need.
    reads_value: bool,
    /// Held from the read of a large value until the edited value has been written.
    pace: Option<Pace>,
}

/// An entry to start from.
struct Basis {
    entry: Option<Entry>,
    /// The key had it at some time after all the edits had arrived.
    is_confirmed: bool,
}

/// How the key stood after one edit.
#[derive(Clone, Copy)]
struct Mark {
    has_value: bool,
    /// How many edits had changed the value by then.
    changes: u64,
}

impl Mark {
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

impl Writer {
    pub fn new(gates: Arc<Gates>, client: Rc<Client>, group: Rc<Group>, turn: Turn) -> Self {
        Self { gates, client, group, turn, reads_value: true, pace: None }
    }

    /// Runs until the edit that has the turn has ended.
    pub async fn run(mut self) {
        while !self.turn.is_over() {
            let mut edits = Vec::new();
            match self.write_next(&mut edits).await {
                Ok(()) => {}
                // Perhaps only because of one of them.
                Err(Error::TooLarge(_) | Error::Conflict(_)) if edits.len() > 1 => {
                    edits.iter_mut().for_each(|waiting| waiting.runs_alone = true);
                    self.turn.put_back(edits);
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
        let only_sets = |waiting: &Waiting| waiting.traits.effect == Effect::Sets;
        self.group.is_protected() && !edits.is_empty() && edits.iter().all(only_sets)
    }

    /// Takes the next edits into `edits`, and ends them unless there is an error.
    async fn write_next(&mut self, edits: &mut Vec<Waiting>) -> Result<(), Error> {
        let mut basis = self.begin(edits).await?;
        let mut _gate = None;
        for lost_tries in 0.. {
            let late = edits.iter().take_while(|it| it.arrived.elapsed() >= TIME_LIMIT).count();
            edits.drain(..late).for_each(|waiting| waiting.edit.end(Err(contended())));
            if lost_tries == TRIES_AMONG_OTHER_WRITES {
                _gate = Some(self.gates.close(Scope::writes_of(&self.group, self.turn.key())));
            }
            if edits.is_empty() || self.try_once(edits, &mut basis).await? {
                break;
            }
        }
        self.turn.guess = basis.entry.filter(|_| self.reads_value).map(Guess::of);
        Ok(())
    }

    /// Guesses the entry or reads it, and takes the edits that wait by then.
    async fn begin(&mut self, edits: &mut Vec<Waiting>) -> Result<Basis, Error> {
        // A wrong guess costs no round trip, but only with nodes that then send the right entry.
        let guess = self.turn.guess.take().filter(|_| self.client.has_one_trip_nodes());
        if let Some(entry) = guess.and_then(Guess::into_entry) {
            (self.reads_value, *edits) = (true, self.turn.take(true));
            return Ok(Basis { entry: Some(entry), is_confirmed: false });
        }
        let waiting_before;
        (waiting_before, self.reads_value) = self.turn.demand();
        let entry = self.read().await?;
        *edits = self.turn.take(self.reads_value);
        Ok(Basis { entry, is_confirmed: edits.len() <= waiting_before })
    }

    /// Runs the edits and writes their result. Returns false if the key was not as in `basis`.
    async fn try_once(
        &mut self,
        edits: &mut Vec<Waiting>,
        basis: &mut Basis,
    ) -> Result<bool, Error> {
        let first = basis.entry.as_ref().map(|entry| entry.tag);
        let mut draft = Draft::new(basis.entry.clone(), &self.group);
        let marks = self.run_edits(edits, &mut draft).await;
        let Some(clock) = self.commit(draft, basis).await? else { return Ok(false) };
        let all_changes = marks.last().map_or(0, |mark| mark.changes);
        for (waiting, mark) in edits.drain(..).zip(marks) {
            waiting.edit.end(Ok(mark.tag(first, all_changes, clock)));
        }
        Ok(true)
    }

    fn op(&self, action: Action) -> Op {
        self.group.op(self.turn.key().clone(), action)
    }

    async fn read(&mut self) -> Result<Option<Entry>, Error> {
        if !self.reads_value {
            let found = self.client.read(self.op(Action::Describe)).await?.into_description()?;
            return Ok(found.map(|Description { tag, version, ttl, flags, .. }| Entry {
                value: Bytes::new(),
                tag,
                version,
                ttl,
                flags,
            }));
        }
        self.pace = None;
        self.client.read_at_pace(self.op(Action::GET), &mut self.pace).await?.into_entry()
    }

    /// Returns a mark for each edit that has run, and puts the rest back in the queue.
    async fn run_edits(&self, edits: &mut Vec<Waiting>, draft: &mut Draft) -> Vec<Mark> {
        let (began, mut marks, mut changes) = (Instant::now(), Vec::new(), 0);
        for waiting in edits.iter_mut() {
            if !marks.is_empty() && began.elapsed() > MAX_EDITING {
                break;
            }
            let revision = draft.revision();
            waiting.edit.run(draft).await;
            changes += u64::from(draft.revision() != revision);
            marks.push(Mark { has_value: draft.content().is_some(), changes });
        }
        if marks.len() < edits.len() {
            self.turn.put_back(edits.split_off(marks.len()));
        }
        marks
    }

    /// Makes the key as drafted, if it is still as in `basis`, and returns the node's clock then.
    /// Either way, `basis` becomes what the key has now, as far as that is known.
    async fn commit(&mut self, draft: Draft, basis: &mut Basis) -> Result<Option<u64>, Error> {
        let condition = draft.condition();
        let Some(write) = draft.into_write() else {
            return Ok(self.confirm(basis).await?.then_some(0));
        };
        let op = self.group.write_op(self.turn.key().clone(), write, condition);
        let (value, flags) = (op.action.value().cloned().unwrap_or_default(), op.action.flags());
        let outcome = match self.client.limits.check_value(value.len()) {
            Ok(()) => self.client.write(op).await?,
            Err(error) if self.confirm(basis).await? => return Err(error),
            Err(_) => return Ok(None),
        };
        let (entry, clock) = match outcome {
            Outcome::Stored { tag, ttl } => {
                (Some(Entry { value, tag, version: tag.order(), ttl, flags }), Some(tag.0))
            }
            // Its new version is not known.
            Outcome::Retimed { tag, .. } => (None, Some(tag.0)),
            Outcome::Removed { order, .. } => (None, Some(order.0)),
            Outcome::Changed(entry) => (Some(entry), None),
            Outcome::NoValue { .. } => (None, None),
            Outcome::ConditionFailed => (self.read().await?, None),
            other => return Err(unexpected(&other)),
        };
        *basis = Basis { entry, is_confirmed: true };
        Ok(clock)
    }

    /// Edits that write nothing must still have seen an entry that was current after they arrived.
    /// Returns whether they have. If not, `basis` becomes such an entry.
    async fn confirm(&mut self, basis: &mut Basis) -> Result<bool, Error> {
        if basis.is_confirmed {
            return Ok(true);
        }
        let version = |basis: &Basis| basis.entry.as_ref().map(|entry| entry.version);
        let assumed = version(basis);
        *basis = Basis { entry: self.read().await?, is_confirmed: true };
        Ok(version(basis) == assumed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_share_a_write_get_tags_of_their_own_and_only_the_last_gets_the_stored_one() {
        let tag = |has_value, changes| Mark { has_value, changes }.tag(Some(Tag(5)), 3, 9);
        let never_stored = |changes| Some(Tag(NEVER_STORED + 9 * 256 + changes));
        assert_eq!(
            [tag(true, 0), tag(true, 1), tag(true, 2), tag(false, 2), tag(true, 3)],
            [Some(Tag(5)), never_stored(1), never_stored(2), None, Some(Tag(9))]
        );
    }
}
