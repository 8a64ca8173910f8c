//! Locks the keys that a run has used, and fetches what the run has lacked: entries, large values,
//! the true results of steps, and lists of keys.

use super::drafts::{Drafts, Extent, ListQuery, MAX_KEYS, MAX_LISTS, RunConstants};
use crate::commands::update::remote::{KnownResults, Steps};
use crate::commands::update::runner::TIME_LIMIT;
use crate::commands::{Commands, Draft};
use crate::data::{Client, GroupKey, KeysToLock, Locks, OPS_AT_A_TIME, UNCHARGED_VALUE};
use crate::group::Group;
use futures_util::{StreamExt, TryStreamExt, stream};
use ringcache_common::budget::Reservation;
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{
    Action, BATCH_BYTES, Entry, EntryKind, LARGE_VALUE, LockGrant, Op, Outcome,
};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// Roughly the bytes of memory that an update takes for each key, besides the key's own bytes and
/// its value.
const KEY_BYTES: u64 = 768;
/// Roughly the bytes of memory that a listed key takes, besides the key's own bytes.
const LISTED_KEY_BYTES: usize = 32;
/// About the most bytes of values that come with the lock grants of one run. Each key gets an equal
/// share, up to [`LARGE_VALUE`]. A larger value stays on its node, and is fetched separately if the
/// run needs it.
const MAX_GRANTED_BYTES: usize = 16 * BATCH_BYTES;
/// A step that depends on the result of an earlier step costs one more run. After this many wrong
/// predictions for one key, the edits get its whole table.
const MAX_WRONG_PREDICTIONS: u32 = 8;

/// What the router knows of a key that the update has locked.
pub struct LockedEntry {
    pub group: Rc<Group>,
    /// The lock's grant. If the value has been fetched separately, it has been added here.
    pub grant: LockGrant,
    /// The moment from which the TTL of the grant's entry counts.
    seen_at: Instant,
    /// For a table that has stayed on its node, the true results of the steps that were checked
    /// last.
    known_results: Option<Arc<KnownResults>>,
    /// How many runs have predicted the results of this key's steps wrongly.
    wrong_predictions: u32,
    /// Whether the whole value must be fetched, even if it is a large table.
    needs_whole: bool,
}

impl LockedEntry {
    fn new(group: Rc<Group>, grant: LockGrant) -> Self {
        Self {
            group,
            grant,
            seen_at: Instant::now(),
            known_results: None,
            wrong_predictions: 0,
            needs_whole: false,
        }
    }

    fn version(&self) -> Option<Timestamp> {
        self.grant.entry.as_ref().map(|entry| entry.version)
    }

    /// The kind of the value. A key with no value counts as a string.
    pub fn kind(&self) -> EntryKind {
        self.grant.entry.as_ref().map(|entry| entry.flags.kind).unwrap_or_default()
    }

    /// Returns the time until the entry expires, or `None` if there is no entry or it never
    /// expires.
    pub fn time_left(&self) -> Option<Duration> {
        let ttl = self.grant.entry.as_ref()?.ttl?;
        // The elapsed time is rounded down to whole milliseconds, the unit in which nodes count.
        Some(ttl.saturating_sub(Duration::from_millis(self.seen_at.elapsed().as_millis() as u64)))
    }

    /// Returns what must be asked of the node after a run that has produced `draft` and has needed
    /// `extent` of the entry. Returns `None` if the run had all that it needed.
    fn read_needed(&self, draft: &Draft, extent: Extent) -> Option<Read> {
        if self.grant.lacks_value() && (self.needs_whole || extent.calls_for(self.kind())) {
            return Some(Read::Value);
        }
        let version = self.version().filter(|_| draft.entry_before().is_some())?;
        let steps = draft.remote_steps.as_ref().filter(|_| self.grant.lacks_value())?;
        (!steps.is_empty() && !steps.are_true_at(version)).then(|| Read::Results(steps.clone()))
    }
}

/// A question to a node about a locked key.
enum Read {
    /// Asks for the whole value.
    Value,
    /// Asks for the true results of these steps.
    Results(Steps),
}

/// The locks and the entries of an update of several keys, which last through all its runs.
pub struct Entries {
    commands: Commands,
    pub locks: Locks,
    /// The entry of each key that has been locked. An entry stays here if its lock is released
    /// early. When the key is locked again, the entry's version shows whether the entry is still
    /// true.
    pub by_key: BTreeMap<GroupKey, LockedEntry>,
    constants: RunConstants,
    /// Roughly the memory of the lists of keys in `constants`, in bytes.
    list_bytes: usize,
    /// When the oldest of the edits arrived. The update's time limit counts from this moment.
    began: Instant,
    /// The memory reserved in the budget for the keys and the lists.
    reservation: Reservation,
    /// How many keys `reservation` covers.
    keys_reserved: usize,
}

impl Entries {
    pub fn new(commands: &Commands, began: Instant) -> Self {
        Self {
            locks: Locks::new(commands.loader.client.clone()),
            by_key: BTreeMap::new(),
            constants: RunConstants { seed: fastrand::u64(..), ..RunConstants::default() },
            list_bytes: 0,
            began,
            reservation: commands.cache.limits.budget.charge(0),
            keys_reserved: 0,
            commands: commands.clone(),
        }
    }

    pub fn client(&self) -> &Rc<Client> {
        &self.commands.loader.client
    }

    /// Makes the drafts for the next run, from the entries that are known so far.
    pub fn drafts(&self) -> Drafts {
        let mut drafts = Drafts::new(self.constants.clone());
        drafts.add_list_bytes(self.list_bytes);
        for (group_key, locked) in &self.by_key {
            // An entry whose time has run out since it was locked still exists for this update.
            let ttl = locked.time_left().map(|left| left.max(Duration::from_millis(1)));
            let entry = locked.grant.entry.clone().map(|entry| Entry { ttl, ..entry });
            let mut draft = Draft::new(entry, &locked.group);
            draft.predict_from(locked.known_results.clone());
            drafts.add(group_key.clone(), draft, locked.grant.lacks_value());
        }
        drafts
    }

    /// Returns whether the run that has produced `drafts` counts.
    ///
    /// If the run counts, all its keys have fresh locks, and are as the run saw them. If not, this
    /// has locked and fetched what the run lacked, so the next run will know more.
    pub async fn confirm_run(&mut self, drafts: &Drafts) -> Result<bool, Error> {
        for query in &drafts.lacking_lists {
            self.fetch_list(query).await?;
        }
        let wanted = keys_to_lock(drafts);
        // Keys that only earlier runs have used may be of use again, so they are kept up to the
        // limit.
        if drafts.slots.len() > MAX_KEYS {
            self.forget_all_but(&wanted);
        }
        self.reserve_memory_for_keys(&wanted, drafts.slots.len().min(MAX_KEYS))?;
        if wanted.is_empty() {
            return Ok(!drafts.is_incomplete());
        }
        self.commands.check_lock_support()?;
        let were_all_known = self.lock(&wanted).await?;
        let were_predicted = self.read_what_is_lacking(drafts).await?;
        // The reads may have taken so long that the locks must be renewed.
        Ok(!drafts.is_incomplete()
            && were_all_known
            && were_predicted
            && self.lock(&wanted).await?)
    }

    /// Whether the update has fetched a list of keys. An edit that arrives later must not join the
    /// update then, because the list could lack a key that was written before that edit arrived.
    pub fn has_lists(&self) -> bool {
        !self.constants.lists.is_empty()
    }

    /// Has the whole value of `group_key` fetched when the next run is confirmed.
    pub fn ask_for_whole(&mut self, group_key: &GroupKey) {
        if let Some(locked) = self.by_key.get_mut(group_key) {
            locked.needs_whole = true;
        }
    }

    /// Releases `group_key` and discards its entry, so that the key is locked and read anew if a
    /// run uses it.
    fn forget(&mut self, group_key: &GroupKey) {
        self.by_key.remove(group_key);
        self.locks.release(|locked_key| locked_key == group_key);
    }

    /// Releases every key that is not `wanted`, and discards its entry.
    fn forget_all_but(&mut self, wanted: &KeysToLock) {
        self.by_key.retain(|group_key, _| wanted.contains_key(group_key));
        self.locks.release(|group_key| !wanted.contains_key(group_key));
    }

    /// Grows the reservation to cover `key_count` keys in all. The sizes of the additional keys are
    /// taken from the `wanted` keys that have no entry yet.
    fn reserve_memory_for_keys(
        &mut self,
        wanted: &KeysToLock,
        key_count: usize,
    ) -> Result<(), Error> {
        let new_keys = wanted.keys().filter(|&group_key| !self.by_key.contains_key(group_key));
        let additional = key_count.saturating_sub(self.keys_reserved);
        let sizes =
            new_keys.take(additional).map(|(_, key)| KEY_BYTES + key.as_bytes().len() as u64);
        self.reservation.grow_by(sizes.sum())?;
        self.keys_reserved += additional;
        Ok(())
    }

    /// Takes or renews the locks of the `wanted` keys, and records their entries. Returns whether
    /// all of these entries were known already, at the same versions.
    async fn lock(&mut self, wanted: &KeysToLock) -> Result<bool, Error> {
        let mut groups = BTreeMap::new();
        for (name, _) in wanted.keys() {
            if !groups.contains_key(name) {
                groups.insert(name, self.commands.group_of(name)?);
            }
        }
        let mut were_all_known = true;
        let on_grant = |group_key: &GroupKey, grant: LockGrant| {
            let version = grant.entry.as_ref().map(|entry| entry.version);
            if self.by_key.get(group_key).is_none_or(|locked| locked.version() != version)
                && let Some(group) = groups.get(&group_key.0).cloned()
            {
                self.by_key.insert(group_key.clone(), LockedEntry::new(group, grant));
                were_all_known = false;
            }
        };
        self.locks.take(wanted, (self.began, TIME_LIMIT), on_grant).await?;
        Ok(were_all_known)
    }

    /// Fetches the values that the run has lacked, and has the nodes check its predicted steps.
    /// Returns true if no value was lacking and every prediction was right.
    async fn read_what_is_lacking(&mut self, drafts: &Drafts) -> Result<bool, Error> {
        let client = self.client().clone();
        let mut reads = Vec::new();
        for (group_key, draft, extent) in drafts.used() {
            let Some(locked) = self.by_key.get(group_key) else { continue };
            let Some(read) = locked.read_needed(draft, extent) else { continue };
            let action = match &read {
                Read::Value => {
                    Action::Get { reply_limit: None, counts_miss: false, wants_whole: true }
                }
                Read::Results(steps) => steps.to_query(locked.kind(), &client.limits),
            };
            let op = Op {
                lock: self.locks.id_of(group_key),
                ..locked.group.op(group_key.1.clone(), action)
            };
            let client = &client;
            reads.push(
                async move { client.read(op).await.map(|outcome| (group_key, read, outcome)) },
            );
        }
        if reads.is_empty() {
            return Ok(true);
        }
        let answers = stream::iter(reads).buffer_unordered(OPS_AT_A_TIME).try_collect::<Vec<_>>();
        let mut were_right = true;
        for (group_key, read, outcome) in self.locks.release_if_slow(answers).await? {
            were_right &= self.note_read(group_key, read, outcome)?;
        }
        Ok(were_right)
    }

    /// Records the `outcome` of `read` for the next run. Returns true only if the outcome has the
    /// results that the run predicted.
    fn note_read(
        &mut self,
        group_key: &GroupKey,
        read: Read,
        outcome: Outcome,
    ) -> Result<bool, Error> {
        let Some(locked) = self.by_key.get_mut(group_key) else { return Ok(false) };
        let is_unchanged = |entry: &Entry| locked.version() == Some(entry.version);
        match (read, outcome) {
            (Read::Value, Outcome::Found(entry)) if is_unchanged(&entry) => {
                locked.grant.size = entry.value.len() as u32;
                locked.grant.entry = Some(entry);
                locked.seen_at = Instant::now();
            }
            (Read::Results(steps), Outcome::Found(entry)) if is_unchanged(&entry) => {
                let is_right = entry.value == steps.predictions();
                locked.known_results = Some(steps.into_known_results(entry.value, entry.version));
                locked.wrong_predictions += u32::from(!is_right);
                locked.needs_whole = locked.wrong_predictions >= MAX_WRONG_PREDICTIONS;
                return Ok(is_right);
            }
            (Read::Results(_), Outcome::OverResults { .. }) => locked.needs_whole = true,
            // The entry has expired or been evicted, or the lock has ended.
            (
                _,
                Outcome::Found(_)
                | Outcome::Miss
                | Outcome::Expired { .. }
                | Outcome::WrongKind
                | Outcome::LockLost,
            ) => self.forget(group_key),
            (_, other) => return Err(unexpected(&other)),
        }
        Ok(false)
    }

    /// Lists the keys that match `query`, and keeps the list for all further runs.
    async fn fetch_list(&mut self, query: &ListQuery) -> Result<(), Error> {
        if self.constants.lists.len() == MAX_LISTS {
            let cause =
                format!("a script or transaction may list keys by {MAX_LISTS} patterns at most");
            return Err(Error::TooLarge(cause));
        }
        let group = self.commands.group_of(&query.group)?;
        let listing =
            self.commands.list_all_keys(query.kind, &group, &query.pattern, &mut self.reservation);
        let keys = self.locks.release_if_slow(listing).await?;
        self.list_bytes += keys.iter().map(|key| key.len() + LISTED_KEY_BYTES).sum::<usize>();
        self.constants.lists.push((query.clone(), keys.into()));
        Ok(())
    }
}

/// Returns the keys that the run has used, each with the size of the largest value that its lock's
/// grant may carry.
fn keys_to_lock(drafts: &Drafts) -> KeysToLock {
    let count = drafts.used().count();
    let share = (MAX_GRANTED_BYTES / count.max(1)).clamp(UNCHARGED_VALUE, LARGE_VALUE) as u32;
    let with_max_value = |(group_key, _, extent): (&GroupKey, _, _)| {
        (group_key.clone(), if extent == Extent::Description { 0 } else { share })
    };
    KeysToLock::from_iter(drafts.used().map(with_max_value))
}
