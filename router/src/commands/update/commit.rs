//! Does the I/O of an update of one key: reads the entry that the edits start from, and writes
//! their draft if the key is still as the edits saw it.

use super::draft::{Commit, Draft};
use super::remote::{ANY_VERSION, KnownResults, Steps};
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

/// What the router knows of a key when a run of the edits starts.
pub struct StartingEntry {
    /// The entry, or `None` if the key has no value or its entry is not known.
    pub entry: Option<Entry>,
    /// Whether the key had `entry` at some moment after all the edits had arrived. If not, even a
    /// run that writes nothing needs a read before it can count.
    pub is_confirmed: bool,
    /// For a table that stays on its node, the true results of the previous run's steps.
    pub known_results: Option<Arc<KnownResults>>,
}

impl StartingEntry {
    /// Makes a starting entry from what the node has just reported.
    fn confirmed(entry: Option<Entry>) -> Self {
        Self { entry, is_confirmed: true, known_results: None }
    }

    /// Makes the starting entry for the next run from the node's answer to `steps`. In `entry`, the
    /// true results of those steps stand in place of the value.
    fn with_results(steps: Steps, mut entry: Entry) -> Self {
        let results = std::mem::take(&mut entry.value);
        let known_results = Some(steps.into_known_results(results, entry.version));
        Self { known_results, ..Self::confirmed(Some(entry)) }
    }

    pub fn version(&self) -> Option<Timestamp> {
        self.entry.as_ref().map(|entry| entry.version)
    }
}

/// How a commit has ended, if not in an error.
#[derive(Clone, Copy, PartialEq)]
pub enum CommitResult {
    /// The run counts, and its write has been applied. The timestamp says when the key's present
    /// value was stored, and equals that value's tag. If the write left no value, the timestamp
    /// says when the value was removed.
    Written(Timestamp),
    /// The run counts, and has changed nothing.
    NothingToWrite,
    /// The run does not count, because the entry or a step's result was not as the edits assumed.
    RunAgain,
}

impl CommitResult {
    /// The result of a run that needs no write, and that counts only if what it saw `is_confirmed`.
    fn without_write(is_confirmed: bool) -> Self {
        if is_confirmed { Self::NothingToWrite } else { Self::RunAgain }
    }
}

/// How much of the entry a read brings.
#[derive(Clone, Copy, PartialEq)]
enum ReadExtent {
    /// Only the entry's tag, version, TTL and flags.
    NoValue,
    /// The value too, unless the value is a large table.
    Value,
    /// The value too, even if the value is a large table.
    WholeTable,
}

/// Whether `entry` is a collection whose table has stayed on the node.
fn lacks_table(entry: &Entry) -> bool {
    entry.flags.is_collection() && entry.value.is_empty()
}

/// Reads and writes one key for the runner, during one turn.
pub struct Committer {
    pub client: Rc<Client>,
    pub group: Rc<Group>,
    key: Key,
    /// How much of the entry the current edits need.
    extent: ReadExtent,
    /// While the budget is busy, large values are fetched only a few at a time. This is the key's
    /// place among those few, kept after the read because editing the value takes more memory.
    pace: Option<Pace>,
    /// The key's lock, if the runner has taken one. Each write still has its own condition, so the
    /// lock only saves retries and is not needed for safety.
    pub lock: Option<LockId>,
}

impl Committer {
    pub fn new(client: Rc<Client>, group: Rc<Group>, key: Key) -> Self {
        Self { client, group, key, extent: ReadExtent::Value, pace: None, lock: None }
    }

    /// The extent for edits that need the value. A large table can stay on its node only if all
    /// nodes and routers know the ops that run steps there.
    fn extent_with_value(&self) -> ReadExtent {
        if self.client.supports_tables_and_locks() {
            ReadExtent::Value
        } else {
            ReadExtent::WholeTable
        }
    }

    /// Prepares for new edits, and returns `guess` as their starting entry. Returns `None` if there
    /// is no usable guess, in which case the caller must read the entry.
    pub fn begin_from_guess(&mut self, guess: Option<Entry>) -> Option<StartingEntry> {
        self.extent = self.extent_with_value();
        // Newer nodes answer a failed condition with the true entry, so a wrong guess costs no more
        // round trips than a read. With older nodes it would cost one more.
        let entry = guess.filter(|entry| {
            self.client.nodes_keep_batch_order() && self.is_complete_enough(entry)
        })?;
        Some(StartingEntry { entry: Some(entry), is_confirmed: false, known_results: None })
    }

    /// Prepares for new edits, and reads their starting entry, with the value if they need it.
    pub async fn begin_by_reading(&mut self, needs_value: bool) -> Result<StartingEntry, Error> {
        self.extent = if needs_value { self.extent_with_value() } else { ReadExtent::NoValue };
        self.read().await
    }

    /// Reads the entry with its whole value, even a large table. All further reads for the current
    /// edits do the same.
    pub async fn read_whole(&mut self) -> Result<StartingEntry, Error> {
        self.extent = ReadExtent::WholeTable;
        self.read().await
    }

    /// Discards the router's copy of the table in `starting`, so that the edits send steps to the
    /// node and do not write the whole table back. Does nothing if the edits need the whole table.
    pub fn leave_table_on_node(&self, starting: &mut StartingEntry) {
        if let Some(entry) = &mut starting.entry
            && entry.flags.is_collection()
            && self.extent == ReadExtent::Value
        {
            entry.value = Bytes::new();
        }
    }

    /// Returns the guess for the next edits, given the key's `latest` known entry. Returns `None`
    /// if there is no entry, or if the entry was read without its value. A large table is left out
    /// of the guess if the next edits can run their steps on the node.
    pub fn entry_to_guess(&self, latest: StartingEntry) -> Option<Entry> {
        let mut entry = latest.entry.filter(|_| self.extent != ReadExtent::NoValue)?;
        let is_a_large_table = entry.flags.is_collection() && entry.value.len() > MAX_PACKED;
        if is_a_large_table && self.client.supports_tables_and_locks() {
            entry.value = Bytes::new();
        }
        Some(entry)
    }

    /// Whether the current edits can start from `entry`. They cannot if they need the whole table
    /// and `entry` lacks it.
    fn is_complete_enough(&self, entry: &Entry) -> bool {
        self.extent != ReadExtent::WholeTable || !lacks_table(entry)
    }

    /// Makes the draft for one run of the edits.
    pub fn draft(&self, starting: &StartingEntry) -> Draft {
        let mut draft = Draft::new(starting.entry.clone(), &self.group);
        draft.has_old_limits = !self.client.supports_tables_and_locks();
        draft.predict_from(starting.known_results.clone());
        draft
    }

    fn op(&self, action: Action) -> Op {
        self.group.op(self.key.clone(), action)
    }

    /// Runs a read, under the key's lock if there is one. If the node says that the lock has ended,
    /// forgets the lock and repeats the read without it.
    async fn send_read(&mut self, op: Op) -> Result<Outcome, Error> {
        self.pace = None;
        if self.lock.is_some() {
            let locked_op = Op { lock: self.lock, ..op.clone() };
            match Box::pin(self.client.read_at_pace(locked_op, &mut self.pace)).await? {
                Outcome::LockLost => self.lock = None,
                outcome => return Ok(outcome),
            }
        }
        self.client.read_at_pace(op, &mut self.pace).await
    }

    /// Runs a write, under the key's lock if there is one. If the node says that the lock has
    /// ended, forgets the lock and repeats the write without it. If the results of an edit are
    /// large, memory is reserved for them in the budget.
    async fn send_write(&mut self, op: Op) -> Result<Outcome, Error> {
        if self.lock.is_some() {
            let locked_op = Op { lock: self.lock, ..op.clone() };
            match Box::pin(self.client.write_allowing_large_reply(locked_op)).await? {
                Outcome::LockLost => self.lock = None,
                outcome => return Ok(outcome),
            }
        }
        self.client.write_allowing_large_reply(op).await
    }

    /// Reads as much of the entry as the current edits need.
    async fn read(&mut self) -> Result<StartingEntry, Error> {
        if self.extent == ReadExtent::NoValue {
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
        let wants_whole = self.extent == ReadExtent::WholeTable;
        let get = self.op(Action::Get { reply_limit: None, counts_miss: false, wants_whole });
        Ok(StartingEntry::confirmed(self.send_read(get).await?.into_entry()?))
    }

    /// Makes the key match `draft`, on condition that the key is still as the edits saw it.
    ///
    /// Whether or not the run counts, `starting` becomes what the key has now, as far as that is
    /// known.
    pub async fn commit(
        &mut self,
        draft: Draft,
        starting: &mut StartingEntry,
    ) -> Result<CommitResult, Error> {
        let kind = starting.entry.as_ref().map(|entry| entry.flags.kind).unwrap_or_default();
        if draft.needs_whole_table {
            self.fetch_results_or_table(kind, draft.remote_steps, starting).await?;
            return Ok(CommitResult::RunAgain);
        }
        let condition = draft.condition();
        let version = draft.version_relied_on();
        let has_written_members = draft.has_written_members && kind != EntryKind::String;
        match draft.into_commit() {
            Commit::Nothing if has_written_members && self.client.copies_edits() => {
                self.confirm_on_all_owners(kind, starting).await
            }
            Commit::Nothing => Ok(CommitResult::without_write(self.confirm_entry(starting).await?)),
            // A change of expiry that ends in doubt can safely run again. No edit has looked at the
            // expiry or the version, so a second run cannot tell whether the first was applied.
            Commit::Write(write @ Write::Expire { .. }) if version == ANY_VERSION => {
                match self.write(write, condition, starting).await {
                    Err(Error::InDoubt) => self.read_for_another_try(starting).await,
                    result => result,
                }
            }
            Commit::Write(write) => self.write(write, condition, starting).await,
            Commit::Steps { steps, ttl: Ttl::Kept } if !steps.writes() => {
                // A run that only reads, and has seen only results that the node gave, counts at
                // once. Checking those results again might never end on a table that others keep
                // changing.
                let has_true_results =
                    starting.version().is_some_and(|latest| steps.are_true_at(latest));
                let is_confirmed =
                    has_true_results || self.check_steps(kind, steps, version, starting).await?;
                Ok(CommitResult::without_write(is_confirmed))
            }
            Commit::Steps { steps, ttl } => {
                self.apply_steps(kind, steps, ttl, version, starting).await
            }
            Commit::StepsAndWrite(steps, write) => {
                if !self.check_steps(kind, steps, version, starting).await? {
                    return Ok(CommitResult::RunAgain);
                }
                let unchanged = Condition::Unchanged(starting.version().unwrap_or_default());
                self.write(write, unchanged, starting).await
            }
        }
    }

    /// Updates `starting` after a run that has asked for the whole table.
    ///
    /// A wrong prediction may be the only reason for that request: a script's loop that ran on
    /// until it had too many steps may end early once it sees true results. So if the run knew no
    /// true results, its `steps` are checked first, and the table is fetched only if they were
    /// predicted rightly.
    async fn fetch_results_or_table(
        &mut self,
        kind: EntryKind,
        steps: Option<Steps>,
        starting: &mut StartingEntry,
    ) -> Result<(), Error> {
        let was_misled = match steps.filter(|_| starting.known_results.is_none()) {
            Some(steps) if !steps.is_empty() => {
                !self.check_steps(kind, steps, ANY_VERSION, starting).await?
            }
            _ => false,
        };
        if !was_misled {
            *starting = self.read_whole().await?;
        }
        Ok(())
    }

    /// Sends `write` with `condition`, and updates `starting` from the outcome.
    async fn write(
        &mut self,
        write: Write,
        condition: Condition,
        starting: &mut StartingEntry,
    ) -> Result<CommitResult, Error> {
        use CommitResult::{RunAgain, Written};

        let op = self.group.write_op(self.key.clone(), write, condition);
        let value = op.action.value().cloned().unwrap_or_default();
        let flags = op.action.flags();
        if let Err(error) = self.client.limits.check_value(value.len()) {
            // The value may be too large only because the edits started from a wrong guess.
            return if self.confirm_entry(starting).await? { Err(error) } else { Ok(RunAgain) };
        }
        let outcome = self.send_write(op).await?;
        let (entry, result) = match outcome {
            Outcome::Stored { tag, ttl } => {
                let version = tag.timestamp();
                (Some(Entry { value, tag, version, ttl, flags }), Written(version))
            }
            // These outcomes lack the entry's new version or its value, so they leave no guess.
            Outcome::ExpiryChanged { tag, .. }
            | Outcome::Edited(Edited { entry: Entry { tag, .. }, .. }) => {
                (None, Written(tag.timestamp()))
            }
            Outcome::Removed { timestamp, .. } => (None, Written(timestamp)),
            Outcome::Changed(entry) if self.is_complete_enough(&entry) => (Some(entry), RunAgain),
            Outcome::NoValue { .. } => (None, RunAgain),
            Outcome::ConditionFailed | Outcome::Changed(_) => (self.read().await?.entry, RunAgain),
            other => return Err(unexpected(&other)),
        };
        let known_results = starting.known_results.take().filter(|_| result == RunAgain);
        *starting = StartingEntry { known_results, ..StartingEntry::confirmed(entry) };
        Ok(result)
    }

    /// Reads the entry anew into `starting`, and returns [`CommitResult::RunAgain`].
    async fn read_for_another_try(
        &mut self,
        starting: &mut StartingEntry,
    ) -> Result<CommitResult, Error> {
        *starting = self.read().await?;
        Ok(CommitResult::RunAgain)
    }

    /// Returns whether the key had the entry in `starting` at some moment after the edits arrived.
    /// Unless that is known already, reads the entry anew into `starting`.
    ///
    /// A run that writes nothing has no condition for the node to check. Without this read, its
    /// callers could get results from an entry that was replaced before they asked.
    async fn confirm_entry(&mut self, starting: &mut StartingEntry) -> Result<bool, Error> {
        if starting.is_confirmed {
            return Ok(true);
        }
        let assumed_version = starting.version();
        *starting = self.read().await?;
        Ok(starting.version() == assumed_version)
    }

    /// Commits a run whose additions or removals of members have found nothing to change.
    ///
    /// Say client A adds a member, and the copy of that edit is still on its way to the second
    /// owner. Client B adds the same member, and finds it there. If B were answered now and the
    /// primary then failed, B's acknowledged member could be missing. So this sends an edit with no
    /// steps, which ends only when all owners have the primary's version of the table.
    async fn confirm_on_all_owners(
        &mut self,
        kind: EntryKind,
        starting: &mut StartingEntry,
    ) -> Result<CommitResult, Error> {
        let entry = starting.entry.clone();
        let version = starting.version().unwrap_or(ANY_VERSION);
        let no_steps = Steps::new(KnownResults::none());
        match self.apply_steps(kind, no_steps, Ttl::Kept, version, starting).await {
            Ok(CommitResult::RunAgain) | Err(Error::InDoubt) => {
                self.read_for_another_try(starting).await
            }
            Ok(result) => {
                *starting = StartingEntry::confirmed(entry);
                Ok(result)
            }
            Err(error) => Err(error),
        }
    }

    /// Has the node run `steps` without keeping their changes, and updates `starting` from the
    /// answer. Returns whether the steps gave the predicted results and the entry is at `version`,
    /// which may be [`ANY_VERSION`].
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
                    && (version == ANY_VERSION || version == entry.version);
                *starting = StartingEntry::with_results(steps, entry);
                Ok(is_right)
            }
            other => self.restart_after(other, starting).await.map(|()| false),
        }
    }

    /// Has the node run `steps` and give the entry `ttl`, and updates `starting` from the answer.
    /// The node keeps the changes only if the steps give the predicted results and the entry is at
    /// `version`, which may be [`ANY_VERSION`].
    async fn apply_steps(
        &mut self,
        kind: EntryKind,
        steps: Steps,
        ttl: Ttl,
        version: Timestamp,
        starting: &mut StartingEntry,
    ) -> Result<CommitResult, Error> {
        let edit = steps.to_edit(&self.group, kind, ttl, version, &self.client.limits);
        self.pace = None;
        match self.send_write(self.op(Action::Edit(edit))).await? {
            Outcome::Edited(Edited { entry, size, .. }) => {
                let written_at = entry.tag.timestamp();
                // The outcome has no table. That will do as a guess only if the table is large,
                // since the next edits would then leave the table on the node anyway.
                let is_large = size as usize > MAX_PACKED;
                *starting = StartingEntry::confirmed(is_large.then_some(entry));
                return Ok(CommitResult::Written(written_at));
            }
            Outcome::Changed(entry) => *starting = StartingEntry::with_results(steps, entry),
            other => self.restart_after(other, starting).await?,
        }
        Ok(CommitResult::RunAgain)
    }

    /// Updates `starting` for the next run, after the node has answered steps with an `outcome`
    /// that has no results.
    async fn restart_after(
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
