//! Holds the keys that a run has used, and fetches what that run has lacked.

use super::drafts::{Constants, Drafts, Extent, ListQuery, MAX_KEYS, MAX_LISTS};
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

/// Roughly what a key of an update takes in memory, besides its bytes and its value.
const KEY_BYTES: u64 = 768;
/// The values that come with the holds of one run take about this much at most.
const VALUE_BYTES: usize = 16 * BATCH_BYTES;
/// Steps that depend on each other take a run each. After so many, the edits get the whole table.
const TRIES_AT_PREDICTING: u32 = 8;

/// A held key.
pub struct LockedEntry {
    pub group: Rc<Group>,
    pub grant: LockGrant,
    seen_at: Instant,
    /// What is known of a table that has stayed on its node.
    known_results: Option<Arc<KnownResults>>,
    wrong_predictions: u32,
    /// The next run is to have the whole value.
    needs_whole: bool,
}

impl LockedEntry {
    fn version(&self) -> Option<Timestamp> {
        self.grant.entry.as_ref().map(|entry| entry.version)
    }

    pub fn kind(&self) -> EntryKind {
        self.grant.entry.as_ref().map(|entry| entry.flags.kind).unwrap_or_default()
    }

    /// How long the entry lasts from now on, if it expires at all.
    pub fn time_left(&self) -> Option<Duration> {
        let ttl = self.grant.entry.as_ref()?.ttl?;
        // In whole milliseconds, as nodes count.
        Some(ttl.saturating_sub(Duration::from_millis(self.seen_at.elapsed().as_millis() as u64)))
    }

    /// The read that the key needs, after a run that has made `draft` of it.
    fn read_for(&self, draft: &Draft, extent: Extent) -> Option<Read> {
        if self.grant.lacks_value() && (self.needs_whole || extent.calls_for(self.kind())) {
            return Some(Read::Value);
        }
        let version = self.version().filter(|_| draft.entry_before().is_some())?;
        let steps = draft.remote_steps.as_ref().filter(|_| self.grant.lacks_value())?;
        (!steps.is_empty() && !steps.are_true_at(version)).then(|| Read::Results(steps.clone()))
    }
}

/// What to ask a node about a held key.
enum Read {
    Value,
    /// The true results of these steps.
    Results(Steps),
}

/// The held keys of one update.
pub struct Entries {
    commands: Commands,
    pub locks: Locks,
    pub known: BTreeMap<GroupKey, LockedEntry>,
    constants: Constants,
    list_bytes: usize,
    /// When the oldest of its edits arrived.
    began: Instant,
    held: Reservation,
    /// So many keys are covered by `held`.
    keys_charged: usize,
}

impl Entries {
    pub fn new(commands: &Commands, began: Instant) -> Self {
        Self {
            locks: Locks::new(commands.loader.client.clone()),
            known: BTreeMap::new(),
            constants: Constants { seed: fastrand::u64(..), ..Constants::default() },
            list_bytes: 0,
            began,
            held: commands.cache.limits.budget.charge(0),
            keys_charged: 0,
            commands: commands.clone(),
        }
    }

    pub fn client(&self) -> &Rc<Client> {
        &self.commands.loader.client
    }

    /// The drafts for the next run.
    pub fn drafts(&self) -> Drafts {
        let mut drafts = Drafts::new(self.constants.clone());
        drafts.count_lists(self.list_bytes);
        for (group_key, known) in &self.known {
            let ttl = known.time_left().map(|left| left.max(Duration::from_millis(1)));
            let entry = known.grant.entry.clone().map(|entry| Entry { ttl, ..entry });
            let mut draft = Draft::new(entry, &known.group);
            draft.learn_from(known.known_results.clone());
            drafts.add(group_key.clone(), draft, known.grant.lacks_value());
        }
        drafts
    }

    /// Returns whether the run that has made `drafts` counts. If so, its keys have fresh holds, and
    /// are as the run saw them. If not, the next run will know more.
    pub async fn confirm(&mut self, drafts: &Drafts) -> Result<bool, Error> {
        for query in &drafts.lacking_lists {
            self.list(query).await?;
        }
        let wanted = self.keys_to_lock(drafts)?;
        if wanted.is_empty() {
            return Ok(!drafts.is_incomplete());
        }
        self.commands.check_lock_support()?;
        let were_known = self.lock(&wanted).await?;
        let were_predicted = self.read_what_is_lacking(drafts).await?;
        // The reads may have taken so long that the holds must be renewed.
        Ok(!drafts.is_incomplete() && were_known && were_predicted && self.lock(&wanted).await?)
    }

    /// Whether keys have been listed. An edit that comes later must not be shown that list.
    pub fn has_lists(&self) -> bool {
        !self.constants.lists.is_empty()
    }

    /// Has the next run get the whole value of `group_key`.
    pub fn ask_for_whole(&mut self, group_key: &GroupKey) {
        self.known.get_mut(group_key).into_iter().for_each(|known| known.needs_whole = true);
    }

    /// Releases `group_key`, so that it is read anew if a run uses it.
    fn forget(&mut self, group_key: &GroupKey) {
        self.known.remove(group_key);
        self.locks.release(|other| other == group_key);
    }

    fn keys_to_lock(&mut self, drafts: &Drafts) -> Result<KeysToLock, Error> {
        let count = drafts.used().count();
        let room = (VALUE_BYTES / count.max(1)).clamp(UNCHARGED_VALUE, LARGE_VALUE) as u32;
        let with_room = |(group_key, _, extent): (&GroupKey, _, _)| {
            (group_key.clone(), if extent == Extent::Description { 0 } else { room })
        };
        let wanted = KeysToLock::from_iter(drafts.used().map(with_room));
        // Keys that only earlier runs have used may be of use again, so they go only to make room.
        if drafts.slots.len() > MAX_KEYS {
            self.known.retain(|group_key, _| wanted.contains_key(group_key));
            self.locks.release(|group_key| !wanted.contains_key(group_key));
        }
        let new = wanted.keys().filter(|&group_key| !self.known.contains_key(group_key));
        let to_charge = drafts.slots.len().min(MAX_KEYS).saturating_sub(self.keys_charged);
        let sizes = new.take(to_charge).map(|(_, key)| KEY_BYTES + key.as_bytes().len() as u64);
        self.held.grow_by(sizes.sum())?;
        self.keys_charged += to_charge;
        Ok(wanted)
    }

    /// Returns whether each of the `wanted` keys has the entry that was known already.
    async fn lock(&mut self, wanted: &KeysToLock) -> Result<bool, Error> {
        let mut groups = BTreeMap::new();
        for (name, _) in wanted.keys() {
            if !groups.contains_key(name) {
                groups.insert(name, self.commands.group_of(name)?);
            }
        }
        let mut were_known = true;
        let found = |group_key: &GroupKey, grant: LockGrant| {
            let version = grant.entry.as_ref().map(|entry| entry.version);
            if self.known.get(group_key).is_none_or(|known| known.version() != version)
                && let Some(group) = groups.get(&group_key.0).cloned()
            {
                let (seen_at, known_results) = (Instant::now(), None);
                let known = LockedEntry {
                    group,
                    grant,
                    seen_at,
                    known_results,
                    wrong_predictions: 0,
                    needs_whole: false,
                };
                self.known.insert(group_key.clone(), known);
                were_known = false;
            }
        };
        self.locks.take(wanted, (self.began, TIME_LIMIT), found).await?;
        Ok(were_known)
    }

    /// Fetches values, and checks predicted steps. Returns whether the run has had them all right.
    async fn read_what_is_lacking(&mut self, drafts: &Drafts) -> Result<bool, Error> {
        let (client, mut reads) = (self.client().clone(), Vec::new());
        for (group_key, draft, extent) in drafts.used() {
            let Some(known) = self.known.get(group_key) else { continue };
            let Some(read) = known.read_for(draft, extent) else { continue };
            let action = match &read {
                Read::Value => Action::Get { room: None, counts_miss: false, wants_whole: true },
                Read::Results(steps) => steps.to_query(known.kind(), &client.limits),
            };
            let op = Op {
                lock: self.locks.id_of(group_key),
                ..known.group.op(group_key.1.clone(), action)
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
        for (group_key, read, outcome) in self.locks.during(answers).await? {
            were_right &= self.learn(group_key, read, outcome)?;
        }
        Ok(were_right)
    }

    /// Takes in the `outcome` of `read`. Returns whether the run has foreseen it.
    fn learn(&mut self, group_key: &GroupKey, read: Read, outcome: Outcome) -> Result<bool, Error> {
        let Some(known) = self.known.get_mut(group_key) else { return Ok(false) };
        let is_unchanged = |entry: &Entry| known.version() == Some(entry.version);
        match (read, outcome) {
            (Read::Value, Outcome::Found(entry)) if is_unchanged(&entry) => {
                known.grant.size = entry.value.len() as u32;
                (known.grant.entry, known.seen_at) = (Some(entry), Instant::now());
            }
            (Read::Results(steps), Outcome::Found(entry)) if is_unchanged(&entry) => {
                let is_right = entry.value == steps.predictions();
                known.known_results = Some(steps.learn(entry.value, entry.version));
                known.wrong_predictions += u32::from(!is_right);
                known.needs_whole = known.wrong_predictions >= TRIES_AT_PREDICTING;
                return Ok(is_right);
            }
            (Read::Results(_), Outcome::OverResults { .. }) => known.needs_whole = true,
            // The entry has expired or been evicted, or the hold has ended.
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

    async fn list(&mut self, query: &ListQuery) -> Result<(), Error> {
        if self.constants.lists.len() == MAX_LISTS {
            let cause =
                format!("a script or transaction may list keys by {MAX_LISTS} patterns at most");
            return Err(Error::TooLarge(cause));
        }
        let group = self.commands.group_of(&query.group)?;
        let listing = self.commands.keys_of(query.kind, &group, &query.pattern, &mut self.held);
        let keys = self.locks.during(listing).await?;
        self.list_bytes += keys.iter().map(|key| key.len() + 32).sum::<usize>();
        self.constants.lists.push((query.clone(), keys.into()));
        Ok(())
    }
}
