//! A key's entry while an update edits it. Nothing here does I/O.

use super::collection::LocalTable;
use super::remote::{KnownResults, Steps};
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Value, Write};
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Condition, Entry, Flags};
use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

/// What a key had, and what it is to have.
#[derive(Clone)]
pub struct Draft {
    before: Option<Entry>,
    pub(super) now: Option<DraftValue>,
    /// How often the value has been changed or removed.
    pub(super) revision: u64,
    /// It was edited in a way that would have changed a value, had there been one.
    pub(super) counts_as_write: bool,
    /// A step that writes has been run on its collection.
    pub(super) has_written_members: bool,
    group_ttl: Option<Duration>,
    /// The steps that were run on a table which has stayed on its node.
    pub(super) remote_steps: Option<Steps>,
    /// Those steps will not do, and the edits must run again on the whole table.
    pub(super) needs_whole_table: bool,
    /// An edit has looked at the entry's expiry or its version, which no step's result shows.
    depends_on_version: Cell<bool>,
    /// A hash must stay within the limits of version 0.3.
    pub(super) has_old_limits: bool,
    /// For the next random step, where each run must pick the same members.
    pub(super) seed: Option<u64>,
}

/// A value of any kind with its flags and its expiry, on its way to another key.
pub struct Contents(DraftValue);

#[derive(Clone)]
pub(super) struct DraftValue {
    pub bytes: Bytes,
    /// The collection, once a step has needed it here. It then stands in place of `bytes`.
    pub table: Option<Arc<LocalTable>>,
    pub ttl: Ttl,
    pub flags: Flags,
}

impl DraftValue {
    /// Whether it is a collection whose table has stayed on its node.
    pub fn is_remote(&self) -> bool {
        self.flags.is_collection() && self.bytes.is_empty() && self.table.is_none()
    }
}

/// What makes a key as it is drafted.
pub(super) enum Commit {
    /// The draft has the whole value, or the edits have not looked at it.
    Write(Option<Write>),
    /// The node must run these steps, and the entry then gets this expiry.
    Steps { steps: Steps, ttl: Ttl },
    /// The node must confirm the results of these steps. The write then replaces their table.
    StepsAndWrite(Steps, Write),
}

impl Draft {
    /// A draft of `entry`, which is in `group`.
    pub fn new(entry: Option<Entry>, group: &Group) -> Self {
        let held = |entry: &Entry| DraftValue {
            bytes: entry.value.clone(),
            table: None,
            ttl: Ttl::Kept,
            flags: entry.flags,
        };
        Self {
            now: entry.as_ref().map(held),
            before: entry,
            revision: 0,
            counts_as_write: false,
            has_written_members: false,
            group_ttl: group.ttl,
            remote_steps: None,
            needs_whole_table: false,
            depends_on_version: false.into(),
            has_old_limits: false,
            seed: None,
        }
    }

    /// Has steps on a table that has stayed on its node be predicted from `known_results`.
    pub(super) fn learn_from(&mut self, known_results: Option<Arc<KnownResults>>) {
        if self.now.as_ref().is_some_and(DraftValue::is_remote) {
            self.remote_steps = Some(Steps::new(known_results.unwrap_or_else(KnownResults::none)));
        }
    }

    /// Says that an edit has failed on a copy of this draft, and that its failure is its result. That
    /// must not rest on a prediction which the node never checks.
    pub fn note_abandoned_copy(&mut self) {
        self.needs_whole_table |= self.remote_steps.as_ref().is_some_and(Steps::has_predicted);
    }

    /// Whether the entry is at `version`, or missing if that is `None`, and no edit has changed it.
    pub fn is_still(&self, version: Option<Timestamp>) -> bool {
        self.depends_on_version.set(true);
        let keeps_its_expiry = self.now.as_ref().is_none_or(|held| held.ttl == Ttl::Kept);
        self.before.as_ref().map(|entry| entry.version) == version
            && self.revision == 0
            && keeps_its_expiry
    }

    /// The string with all that belongs to it. One that an edit has made has no tag yet.
    pub fn current(&self) -> Option<Value> {
        let DraftValue { bytes, flags, .. } =
            self.now.clone().filter(|held| !held.flags.is_collection())?;
        let tag = self.before.as_ref().filter(|_| self.revision == 0).map(|entry| entry.tag);
        Some(Value { bytes, tag, ttl: self.ttl(), flags })
    }

    /// The value with the edits so far, if it is a string.
    pub fn value(&self) -> Option<&Bytes> {
        self.content().filter(|(_, flags)| !flags.is_collection()).map(|(bytes, _)| bytes)
    }

    /// The value of any kind, and its flags. The bytes of a collection are read by [`Self::run`] alone.
    pub fn content(&self) -> Option<(&Bytes, Flags)> {
        self.now.as_ref().map(|held| (&held.bytes, held.flags))
    }

    /// The bytes of the value that are here in the router.
    pub fn size(&self) -> usize {
        match &self.now {
            Some(DraftValue { table: Some(local), .. }) => local.table.size(),
            Some(held) if !held.is_remote() => held.bytes.len(),
            _ => self.remote_steps.as_ref().map_or(0, Steps::fetched_bytes),
        }
    }

    /// How long the value lasts, if it is there and expires at all.
    pub fn ttl(&self) -> Option<Duration> {
        match self.now.as_ref()?.ttl {
            Ttl::OfGroup => self.group_ttl,
            Ttl::For(ttl) => Some(ttl),
            Ttl::Unlimited => None,
            Ttl::Kept => {
                self.depends_on_version.set(true);
                self.before.as_ref()?.ttl
            }
        }
    }

    /// Stores a new value.
    pub fn set(&mut self, bytes: Bytes, ttl: Ttl, flags: Flags) {
        let ttl = match (ttl, &self.now) {
            (Ttl::Kept, Some(held)) => held.ttl,
            (Ttl::Kept, None) => Ttl::OfGroup,
            (given, _) => given,
        };
        self.now = Some(DraftValue { bytes, table: None, ttl, flags });
        self.revision += 1;
    }

    /// All that the key has. The caller must have asked for the whole value.
    pub fn contents(&self) -> Option<Contents> {
        let ttl = self.ttl().map_or(Ttl::Unlimited, Ttl::For);
        let held = self.now.clone()?;
        Some(Contents(DraftValue {
            ttl: if held.ttl == Ttl::Kept { ttl } else { held.ttl },
            ..held
        }))
    }

    /// Stores what another key has had.
    pub fn replace_with(&mut self, Contents(held): Contents) {
        self.now = Some(held);
        self.revision += 1;
    }

    /// Changes the string, or makes one. It keeps its TTL and its flags.
    pub fn modify(&mut self, bytes: Bytes) {
        let flags = self.now.as_ref().map_or(0, |held| held.flags.bits);
        self.set(bytes, Ttl::Kept, flags.into());
    }

    /// Changes the expiry alone. `None` is for ever.
    pub fn expire(&mut self, ttl: Option<Duration>) {
        self.counts_as_write = true;
        if let Some(held) = &mut self.now {
            held.ttl = ttl.map_or(Ttl::Unlimited, Ttl::For);
        }
    }

    /// Removes the value.
    pub fn delete(&mut self) {
        self.revision += u64::from(self.now.is_some());
        (self.now, self.counts_as_write) = (None, true);
    }

    /// Says that the command would have changed a value. If it found none because the key's node
    /// is out, the value there must not come back as if nothing had happened.
    pub fn count_as_write(&mut self) {
        self.counts_as_write = true;
    }

    /// Has a change of the expiry alone be written together with the value, which must be here.
    pub(super) fn store_anew_if_retimed(&mut self) {
        self.revision += u64::from(self.now.as_ref().is_some_and(|held| held.ttl != Ttl::Kept));
    }

    /// The entry that the edits have started from.
    pub(super) fn entry_before(&self) -> Option<&Entry> {
        self.before.as_ref()
    }

    /// Whether an edit has changed the value, and all of the new value is here.
    pub(super) fn has_own_value(&self) -> bool {
        self.revision > 0 && !self.now.as_ref().is_some_and(DraftValue::is_remote)
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// The condition that nobody else has changed the key.
    pub(super) fn condition(&self) -> Condition {
        self.before.as_ref().map_or(Condition::Absent, |entry| Condition::Unchanged(entry.version))
    }

    /// The version that the entry must still have for the steps of a [`Commit`], or 0 if any will do.
    pub(super) fn version_relied_on(&self) -> Timestamp {
        let version = self.before.as_ref().map(|entry| entry.version);
        version.filter(|_| self.depends_on_version.get()).unwrap_or_default()
    }

    pub(super) fn into_commit(mut self) -> Commit {
        let Some(steps) = self.remote_steps.take().filter(|steps| !steps.is_empty()) else {
            return Commit::Write(self.into_write());
        };
        match &self.now {
            Some(held) if held.is_remote() => Commit::Steps { steps, ttl: held.ttl },
            _ => Commit::StepsAndWrite(steps, self.into_write().unwrap_or(Write::Delete)),
        }
    }

    /// The write that makes the key as drafted, if it needs one.
    pub(super) fn into_write(self) -> Option<Write> {
        match self.now {
            None => self.counts_as_write.then_some(Write::Delete),
            Some(DraftValue { bytes, table, ttl, flags }) if self.revision > 0 => {
                let value = table.map_or(bytes, |table| Arc::unwrap_or_clone(table).into_packed());
                Some(Write::Set { value, ttl, flags })
            }
            Some(DraftValue { ttl: Ttl::Kept, .. }) => None,
            Some(_) => Some(Write::Expire { ttl: self.ttl() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::ids::Tag;

    const MINUTE: Duration = Duration::from_secs(60);

    fn stored() -> Option<Entry> {
        let (value, flags) = (Bytes::from("old"), Flags::from(7));
        Some(Entry { value, tag: Tag(1), version: Timestamp(2), ttl: Some(MINUTE), flags })
    }

    /// The write that `edit` calls for, and its condition.
    fn after(entry: Option<Entry>, edit: impl FnOnce(&mut Draft)) -> (Condition, Option<Write>) {
        let mut draft = Draft::new(entry, &Group::default());
        edit(&mut draft);
        (draft.condition(), draft.into_write())
    }

    fn set_new(ttl: Ttl, bits: u32) -> Option<Write> {
        Some(Write::Set { value: "new".into(), ttl, flags: bits.into() })
    }

    #[test]
    fn each_edit_calls_for_the_smallest_write_on_condition_that_the_entry_is_unchanged() {
        let unchanged = |write| (Condition::Unchanged(Timestamp(2)), write);
        assert_eq!(after(stored(), |_| ()), unchanged(None));
        assert_eq!(after(stored(), Draft::count_as_write), unchanged(None));
        assert_eq!(after(stored(), Draft::delete), unchanged(Some(Write::Delete)));
        assert_eq!(
            after(stored(), |it| it.expire(None)),
            unchanged(Some(Write::Expire { ttl: None }))
        );
        assert_eq!(after(stored(), |it| it.modify("new".into())), unchanged(set_new(Ttl::Kept, 7)));
    }

    #[test]
    fn a_value_that_follows_a_delete_keeps_nothing_of_the_old_one() {
        let replace = |draft: &mut Draft| {
            draft.delete();
            draft.modify("new".into());
        };
        assert_eq!(after(stored(), replace).1, set_new(Ttl::OfGroup, 0));
    }

    #[test]
    fn an_edit_that_would_have_changed_a_value_deletes_a_missing_key() {
        assert_eq!(after(None, |_| ()), (Condition::Absent, None));
        assert_eq!(after(None, |it| it.expire(None)), (Condition::Absent, Some(Write::Delete)));
    }

    #[test]
    fn a_watched_entry_counts_as_changed_after_an_edit_of_its_value_or_its_expiry() {
        let is_still = |edit: fn(&mut Draft), version| {
            let mut draft = Draft::new(stored(), &Group::default());
            edit(&mut draft);
            draft.is_still(Some(Timestamp(version)))
        };
        assert!(is_still(|_| (), 2) && !is_still(|_| (), 1));
        assert!(!is_still(|it| it.expire(None), 2) && !is_still(|it| it.modify("old".into()), 2));
    }
}
