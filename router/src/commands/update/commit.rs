//! Reads the entry that edits start from, and writes their draft if the key is still as they saw it.

use super::draft::{Commit, Draft};
use super::remote::{KnownResults, Steps};
use crate::data::Client;
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::budget::Pace;
use ringcache_common::command::{Ttl, Write, unexpected};
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Condition, Description, Edited, Entry, EntryKind, LockId, Op, Outcome,
};
use ringcache_common::table::MAX_PACKED;
use std::rc::Rc;
use std::sync::Arc;

/// An entry to start from.
pub struct StartingEntry {
    pub entry: Option<Entry>,
    /// The key had it at some time after all the edits had arrived.
    pub is_confirmed: bool,
    /// What is known of a table that has stayed on its node.
    pub known_results: Option<Arc<KnownResults>>,
}

impl StartingEntry {
    /// The key has just had `entry`.
    fn confirmed(entry: Option<Entry>) -> Self {
        Self { entry, is_confirmed: true, known_results: None }
    }

    pub fn version(&self) -> Option<Timestamp> {
        self.entry.as_ref().map(|entry| entry.version)
    }
}

/// How much of the entry a read brings.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    NoValue,
    /// The value, unless it is a large table.
    Value,
    WholeTable,
}

fn has_stayed_on_node(entry: &Entry) -> bool {
    entry.flags.is_collection() && entry.value.is_empty()
}

/// Works on one key, for one turn.
pub struct Committer {
    pub client: Rc<Client>,
    pub group: Rc<Group>,
    key: Key,
    extent: Extent,
    /// Held from the read of a large value until the edited value has been written.
    pace: Option<Pace>,
    /// The key's hold, if it has been taken. Each write still has its own condition, so the hold only
    /// spares retries.
    pub lock: Option<LockId>,
}

impl Committer {
    pub fn new(client: Rc<Client>, group: Rc<Group>, key: Key) -> Self {
        Self { client, group, key, extent: Extent::Value, pace: None, lock: None }
    }

    fn extent_of_a_value(&self) -> Extent {
        if self.client.edits_in_place() { Extent::Value } else { Extent::WholeTable }
    }

    /// Begins from a guess, if it is of use.
    pub fn begin_from(&mut self, guess: Option<Entry>) -> Option<StartingEntry> {
        self.extent = self.extent_of_a_value();
        // A wrong guess costs no round trip, but only with nodes that then send the right entry.
        let entry =
            guess.filter(|entry| self.client.has_one_trip_nodes() && self.will_do(entry))?;
        Some(StartingEntry { entry: Some(entry), is_confirmed: false, known_results: None })
    }

    pub async fn begin_by_reading(&mut self, needs_value: bool) -> Result<StartingEntry, Error> {
        self.extent = if needs_value { self.extent_of_a_value() } else { Extent::NoValue };
        self.read().await
    }

    /// From here on, the edits get the whole of even a large table.
    pub async fn read_whole(&mut self) -> Result<StartingEntry, Error> {
        self.extent = Extent::WholeTable;
        self.read().await
    }

    /// Has the edits work on the node's table, although the router has that table.
    pub fn leave_table_on_node(&self, starting: &mut StartingEntry) {
        if let Some(entry) = &mut starting.entry
            && entry.flags.is_collection()
            && self.extent == Extent::Value
        {
            entry.value = Bytes::new();
        }
    }

    /// What the next edits can start from, now that these have ended with `starting`.
    pub fn entry_to_guess(&self, starting: StartingEntry) -> Option<Entry> {
        let mut entry = starting.entry.filter(|_| self.extent != Extent::NoValue)?;
        let is_a_large_table = entry.flags.is_collection() && entry.value.len() > MAX_PACKED;
        if is_a_large_table && self.client.edits_in_place() {
            entry.value = Bytes::new();
        }
        Some(entry)
    }

    fn will_do(&self, entry: &Entry) -> bool {
        self.extent != Extent::WholeTable || !has_stayed_on_node(entry)
    }

    pub fn draft(&self, starting: &StartingEntry) -> Draft {
        let mut draft = Draft::new(starting.entry.clone(), &self.group);
        draft.has_old_limits = !self.client.edits_in_place();
        draft.learn_from(starting.known_results.clone());
        draft
    }

    fn op(&self, action: Action) -> Op {
        self.group.op(self.key.clone(), action)
    }

    /// Runs `op` under the key's hold for as long as that stands.
    async fn send_read(&mut self, op: Op) -> Result<Outcome, Error> {
        self.pace = None;
        if let lock @ Some(_) = self.lock {
            match Box::pin(self.client.read_at_pace(Op { lock, ..op.clone() }, &mut self.pace))
                .await?
            {
                Outcome::LockLost => self.lock = None,
                outcome => return Ok(outcome),
            }
        }
        self.client.read_at_pace(op, &mut self.pace).await
    }

    /// The same for a write, which is given room for its results if it needs any.
    async fn send_write(&mut self, op: Op) -> Result<Outcome, Error> {
        if let lock @ Some(_) = self.lock {
            match Box::pin(self.client.write_with_any_room(Op { lock, ..op.clone() })).await? {
                Outcome::LockLost => self.lock = None,
                outcome => return Ok(outcome),
            }
        }
        self.client.write_with_any_room(op).await
    }

    async fn read(&mut self) -> Result<StartingEntry, Error> {
        if self.extent == Extent::NoValue {
            let found = self.send_read(self.op(Action::Describe)).await?.into_description()?;
            let entry = |Description { tag, version, ttl, flags, .. }| Entry {
                value: Bytes::new(),
                tag,
                version,
                ttl,
                flags,
            };
            return Ok(StartingEntry::confirmed(found.map(entry)));
        }
        let wants_whole = self.extent == Extent::WholeTable;
        let get = self.op(Action::Get { room: None, counts_miss: false, wants_whole });
        Ok(StartingEntry::confirmed(self.send_read(get).await?.into_entry()?))
    }

    /// Makes the key as drafted, if it is still as in `starting`, and returns the node's clock then.
    /// Either way, `starting` becomes what the key has now, as far as that is known.
    pub async fn commit(
        &mut self,
        draft: Draft,
        starting: &mut StartingEntry,
    ) -> Result<Option<u64>, Error> {
        let (condition, version) = (draft.condition(), draft.version_relied_on());
        let kind = starting.entry.as_ref().map(|entry| entry.flags.kind).unwrap_or_default();
        if draft.needs_whole_table {
            // A loop that a wrong prediction has kept going may end once it is told the truth.
            let was_misled = match draft.remote_steps.filter(|_| starting.known_results.is_none()) {
                Some(steps) if !steps.is_empty() => {
                    !self.check_steps(kind, steps, Timestamp(0), starting).await?
                }
                _ => false,
            };
            if !was_misled {
                *starting = self.read_whole().await?;
            }
            return Ok(None);
        }
        let has_written_members = draft.has_written_members && kind != EntryKind::String;
        match draft.into_commit() {
            Commit::Write(None) if has_written_members && self.client.copies_edits() => {
                self.confirm_on_all_owners(kind, starting).await
            }
            Commit::Write(None) => Ok(self.confirm(starting).await?.then_some(0)),
            // No edit has looked at the expiry, so no second run can tell that the first has changed it.
            Commit::Write(Some(write @ Write::Expire { .. }))
                if version == Timestamp::default() =>
            {
                match self.write(write, condition, starting).await {
                    Err(Error::InDoubt) => self.read_for_another_try(starting).await,
                    result => result,
                }
            }
            Commit::Write(Some(write)) => self.write(write, condition, starting).await,
            Commit::Steps { steps, ttl: Ttl::Kept } if !steps.writes() => {
                // Asking again would never end on a table that others keep changing.
                let is_read = starting.version().is_some_and(|now| steps.are_true_at(now));
                Ok((is_read || self.check_steps(kind, steps, version, starting).await?)
                    .then_some(0))
            }
            Commit::Steps { steps, ttl } => self.edit(kind, steps, ttl, version, starting).await,
            Commit::StepsAndWrite(steps, write) => {
                if !self.check_steps(kind, steps, version, starting).await? {
                    return Ok(None);
                }
                let unchanged = Condition::Unchanged(starting.version().unwrap_or_default());
                self.write(write, unchanged, starting).await
            }
        }
    }

    async fn write(
        &mut self,
        write: Write,
        condition: Condition,
        starting: &mut StartingEntry,
    ) -> Result<Option<u64>, Error> {
        let op = self.group.write_op(self.key.clone(), write, condition);
        let (value, flags) = (op.action.value().cloned().unwrap_or_default(), op.action.flags());
        let outcome = match self.client.limits.check_value(value.len()) {
            Ok(()) => self.send_write(op).await?,
            Err(error) if self.confirm(starting).await? => return Err(error),
            Err(_) => return Ok(None),
        };
        let (entry, clock) = match outcome {
            Outcome::Stored { tag, ttl } => {
                (Some(Entry { value, tag, version: tag.timestamp(), ttl, flags }), Some(tag.0))
            }
            // Its new version, or its value, is not known.
            Outcome::Retimed { tag, .. }
            | Outcome::Edited(Edited { entry: Entry { tag, .. }, .. }) => (None, Some(tag.0)),
            Outcome::Removed { timestamp, .. } => (None, Some(timestamp.0)),
            Outcome::Changed(entry) if self.will_do(&entry) => (Some(entry), None),
            Outcome::NoValue { .. } => (None, None),
            Outcome::ConditionFailed | Outcome::Changed(_) => (self.read().await?.entry, None),
            other => return Err(unexpected(&other)),
        };
        let known_results = starting.known_results.take().filter(|_| clock.is_none());
        *starting = StartingEntry { known_results, ..StartingEntry::confirmed(entry) };
        Ok(clock)
    }

    /// Ends a commit that has not applied, with `starting` as the key has it now.
    async fn read_for_another_try(
        &mut self,
        starting: &mut StartingEntry,
    ) -> Result<Option<u64>, Error> {
        *starting = self.read().await?;
        Ok(None)
    }

    /// Edits that write nothing must still have seen an entry that was current after they arrived.
    /// Returns whether they have. If not, `starting` becomes such an entry.
    async fn confirm(&mut self, starting: &mut StartingEntry) -> Result<bool, Error> {
        if starting.is_confirmed {
            return Ok(true);
        }
        let assumed = starting.version();
        *starting = self.read().await?;
        Ok(starting.version() == assumed)
    }

    /// For an add or a removal that has found nothing to change. The edit that made the table so may
    /// not have reached the other owners, so they are sent an edit with no steps.
    async fn confirm_on_all_owners(
        &mut self,
        kind: EntryKind,
        starting: &mut StartingEntry,
    ) -> Result<Option<u64>, Error> {
        let (entry, version) = (starting.entry.clone(), starting.version().unwrap_or_default());
        match self.edit(kind, Steps::new(KnownResults::none()), Ttl::Kept, version, starting).await
        {
            Ok(Some(clock)) => {
                *starting = StartingEntry::confirmed(entry);
                Ok(Some(clock))
            }
            Ok(None) | Err(Error::InDoubt) => self.read_for_another_try(starting).await,
            Err(error) => Err(error),
        }
    }

    /// Has the node try `steps`, and change nothing. Returns whether they have the predicted results,
    /// and the entry is at `version` unless that is 0.
    async fn check_steps(
        &mut self,
        kind: EntryKind,
        steps: Steps,
        version: Timestamp,
        starting: &mut StartingEntry,
    ) -> Result<bool, Error> {
        match self.send_read(self.op(steps.to_query(kind, &self.client.limits))).await? {
            Outcome::Found(entry) => {
                let is_right = entry.value == steps.predictions()
                    && [entry.version, Timestamp(0)].contains(&version);
                *starting = learn(steps, entry);
                Ok(is_right)
            }
            other => self.start_over(other, starting).await.map(|()| false),
        }
    }

    /// Has the node run `steps`, and keep their changes on the conditions of [`Self::check_steps`].
    async fn edit(
        &mut self,
        kind: EntryKind,
        steps: Steps,
        ttl: Ttl,
        version: Timestamp,
        starting: &mut StartingEntry,
    ) -> Result<Option<u64>, Error> {
        let edit = steps.to_edit(&self.group, kind, ttl, version, &self.client.limits);
        self.pace = None;
        match self.send_write(self.op(Action::Edit(edit))).await? {
            Outcome::Edited(Edited { entry, size, .. }) => {
                let clock = entry.tag.0;
                *starting =
                    StartingEntry::confirmed(Some(entry).filter(|_| size as usize > MAX_PACKED));
                return Ok(Some(clock));
            }
            Outcome::Changed(entry) => *starting = learn(steps, entry),
            other => self.start_over(other, starting).await?,
        }
        Ok(None)
    }

    /// Goes on after steps that have come to an `outcome` with no results.
    async fn start_over(
        &mut self,
        outcome: Outcome,
        starting: &mut StartingEntry,
    ) -> Result<(), Error> {
        *starting = match outcome {
            Outcome::Miss | Outcome::NoValue { .. } => StartingEntry::confirmed(None),
            Outcome::WrongKind | Outcome::ConditionFailed => self.read().await?,
            // The results are too large, or the node cannot run steps.
            Outcome::OverResults { .. } | Outcome::Unsupported => self.read_whole().await?,
            other => return Err(unexpected(&other)),
        };
        Ok(())
    }
}

/// The basis for the next run. `entry` has the true results of `steps` in place of its value.
fn learn(steps: Steps, mut entry: Entry) -> StartingEntry {
    let known_results = Some(steps.learn(std::mem::take(&mut entry.value), entry.version));
    StartingEntry { known_results, ..StartingEntry::confirmed(Some(entry)) }
}
