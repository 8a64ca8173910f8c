//! A key's entry while an update edits it. Nothing here does I/O.

use super::collection::LocalTable;
use super::remote::{ANY_VERSION, KnownResults, Steps};
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Value, Write};
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Condition, Entry, EntryKind, Flags};
use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

/// The entry that a key had, and the value that the edits so far want the key to have.
#[derive(Clone)]
pub struct Draft {
    /// The entry that the edits started from, or `None` if the key had no value.
    entry_before: Option<Entry>,
    /// The value after the edits so far, or `None` if the key is to have no value.
    pub(super) drafted: Option<DraftValue>,
    /// How many times the value has been changed or removed. A change of expiry does not count.
    pub(super) revision: u64,
    /// Whether a draft with no value must be committed as a delete, even if the key had no value
    /// before. See [`Self::count_as_write`].
    pub(super) counts_as_write: bool,
    /// Whether a step that may add or remove members has run, even if the step changed nothing.
    pub(super) has_written_members: bool,
    /// The group's default TTL.
    group_ttl: Option<Duration>,
    /// For a table that has stayed on its node, the steps of this run with their predicted results.
    pub(super) remote_steps: Option<Steps>,
    /// Whether the node cannot check this run's steps, so that the edits must run again on the
    /// whole table.
    pub(super) needs_whole_table: bool,
    /// Whether an edit has looked at the entry's expiry or version. The results of steps show
    /// neither, so the node must then check the version too.
    depends_on_version: Cell<bool>,
    /// Whether a hash must stay small enough for a node or a router of version 0.3.
    pub(super) has_old_limits: bool,
    /// The seed of the latest step that picks members at random. An update of several keys sets it,
    /// so that each run picks the same members. With `None`, the draft leaves the seeds of steps
    /// alone.
    pub(super) seed: Option<u64>,
}

/// A value of any kind with its flags and its expiry, taken from one draft to be stored in another.
pub struct Contents(DraftValue);

/// A draft's value, with its expiry and its flags.
#[derive(Clone)]
pub(super) struct DraftValue {
    /// A string, or a packed table. Empty if the value has stayed on the node.
    pub bytes: Bytes,
    /// The collection in editable form, once a step has run on it in the router. If this is set,
    /// `bytes` is out of date.
    pub table: Option<Arc<LocalTable>>,
    /// [`Ttl::Kept`] stands for the expiry of the entry that the edits started from.
    pub ttl: Ttl,
    pub flags: Flags,
}

impl DraftValue {
    /// Whether the value is a collection whose table has stayed on its node.
    pub fn is_remote(&self) -> bool {
        self.flags.is_collection() && self.bytes.is_empty() && self.table.is_none()
    }
}

/// What the key's node must do to make the key match a draft.
pub(super) enum Commit {
    /// The edits have changed nothing, and have relied on no predicted result.
    Nothing,
    /// The node must apply this write. The edits have relied on no predicted result.
    Write(Write),
    /// The node must run these steps on its table, and give the entry this expiry.
    Steps { steps: Steps, ttl: Ttl },
    /// The edits ran steps on the table, and then replaced or removed the table. The node must
    /// confirm the results of the steps, and then apply the write.
    StepsAndWrite(Steps, Write),
}

impl Draft {
    /// Makes a draft of a key in `group` that has `entry`, or that has no value if `entry` is
    /// `None`.
    pub fn new(entry: Option<Entry>, group: &Group) -> Self {
        let value_of = |entry: &Entry| DraftValue {
            bytes: entry.value.clone(),
            table: None,
            ttl: Ttl::Kept,
            flags: entry.flags,
        };
        Self {
            drafted: entry.as_ref().map(value_of),
            entry_before: entry,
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

    /// If the table has stayed on its node, has the results of this run's steps predicted from
    /// `known_results`.
    pub(super) fn predict_from(&mut self, known_results: Option<Arc<KnownResults>>) {
        if self.drafted.as_ref().is_some_and(DraftValue::is_remote) {
            self.remote_steps = Some(Steps::new(known_results.unwrap_or_else(KnownResults::none)));
        }
    }

    /// Records that an edit has failed on a clone of this draft, and that its caller will get that
    /// failure.
    ///
    /// The clone's steps are discarded with the clone, so the node will never check their
    /// predictions. Since the failure may be due to a wrong prediction, the edits must then run
    /// again on the whole table.
    pub fn note_abandoned_copy(&mut self) {
        self.needs_whole_table |= self.remote_steps.as_ref().is_some_and(Steps::has_predicted);
    }

    /// Whether the key is unchanged since a client saw it at `version`, where `None` means that it
    /// had no value. A change of the value or the expiry by an edit of this run counts too.
    pub fn is_unchanged_since(&self, version: Option<Timestamp>) -> bool {
        self.depends_on_version.set(true);
        let keeps_its_expiry = self.drafted.as_ref().is_none_or(|value| value.ttl == Ttl::Kept);
        self.entry_before.as_ref().map(|entry| entry.version) == version
            && self.revision == 0
            && keeps_its_expiry
    }

    /// Returns the drafted string with its tag, TTL and flags, or `None` if the key has no value or
    /// has a collection. A string that an edit has changed has no tag yet.
    pub fn current(&self) -> Option<Value> {
        let DraftValue { bytes, flags, .. } =
            self.drafted.clone().filter(|value| !value.flags.is_collection())?;
        let tag = self.entry_before.as_ref().filter(|_| self.revision == 0).map(|entry| entry.tag);
        Some(Value { bytes, tag, ttl: self.ttl(), flags })
    }

    /// Returns the bytes of the drafted string, or `None` if the key has no value or has a
    /// collection.
    pub fn value(&self) -> Option<&Bytes> {
        self.content().filter(|(_, flags)| !flags.is_collection()).map(|(bytes, _)| bytes)
    }

    /// Returns the bytes and the flags of the drafted value, whatever its kind. A collection's
    /// bytes may be missing or out of date, so read a collection only through [`Self::run`].
    pub fn content(&self) -> Option<(&Bytes, Flags)> {
        self.drafted.as_ref().map(|value| (&value.bytes, value.flags))
    }

    /// The size in bytes of as much of the value as is in the router's memory. For a table that has
    /// stayed on its node, that is the members which the node has sent as results.
    pub fn size(&self) -> usize {
        match &self.drafted {
            Some(DraftValue { table: Some(local), .. }) => local.table.size(),
            Some(value) if !value.is_remote() => value.bytes.len(),
            _ => self.remote_steps.as_ref().map_or(0, Steps::fetched_bytes),
        }
    }

    /// Returns the time until the drafted value expires, or `None` if there is no value or it never
    /// expires.
    pub fn ttl(&self) -> Option<Duration> {
        match self.drafted.as_ref()?.ttl {
            Ttl::OfGroup => self.group_ttl,
            Ttl::For(ttl) => Some(ttl),
            Ttl::Unlimited => None,
            Ttl::Kept => {
                self.depends_on_version.set(true);
                self.entry_before.as_ref()?.ttl
            }
        }
    }

    /// Stores a new value. [`Ttl::Kept`] keeps the drafted expiry, or means the group's TTL if
    /// there is no value.
    pub fn set(&mut self, bytes: Bytes, ttl: Ttl, flags: Flags) {
        let ttl = match (ttl, &self.drafted) {
            (Ttl::Kept, Some(value)) => value.ttl,
            (Ttl::Kept, None) => Ttl::OfGroup,
            (given, _) => given,
        };
        self.drafted = Some(DraftValue { bytes, table: None, ttl, flags });
        self.revision += 1;
    }

    /// Returns the drafted value for copying to another key, or `None` if there is no value. The
    /// caller must have asked for the whole value, with [`Need::Whole`](super::Need::Whole).
    pub fn contents(&self) -> Option<Contents> {
        let ttl = self.ttl().map_or(Ttl::Unlimited, Ttl::For);
        let value = self.drafted.clone()?;
        Some(Contents(DraftValue {
            ttl: if value.ttl == Ttl::Kept { ttl } else { value.ttl },
            ..value
        }))
    }

    /// Stores the [`Self::contents`] of another key.
    pub fn replace_with(&mut self, Contents(value): Contents) {
        self.drafted = Some(value);
        self.revision += 1;
    }

    /// Replaces the bytes of the string, and keeps its expiry and its flags. If the key has no
    /// value, makes a string with the group's TTL.
    pub fn modify(&mut self, bytes: Bytes) {
        let flags = self.drafted.as_ref().map_or(0, |value| value.flags.bits);
        self.set(bytes, Ttl::Kept, flags.into());
    }

    /// Changes only the expiry. With `None`, the value never expires.
    pub fn expire(&mut self, ttl: Option<Duration>) {
        self.counts_as_write = true;
        if let Some(value) = &mut self.drafted {
            value.ttl = ttl.map_or(Ttl::Unlimited, Ttl::For);
        }
    }

    /// Removes the value.
    pub fn delete(&mut self) {
        self.revision += u64::from(self.drafted.is_some());
        self.drafted = None;
        self.counts_as_write = true;
    }

    /// Records that the command would have changed a value, had the key had one. If the key ends
    /// with no value, the commit then deletes the key.
    ///
    /// The key may lack a value only because its usual node is out. The delete is reported to that
    /// node, so that its old value does not come back as if the command had never run.
    pub fn count_as_write(&mut self) {
        self.counts_as_write = true;
    }

    /// If the edits have changed the expiry, makes the commit store the whole value with the new
    /// expiry. The draft must have the whole value.
    pub(super) fn rewrite_value_if_expiry_changed(&mut self) {
        self.revision +=
            u64::from(self.drafted.as_ref().is_some_and(|value| value.ttl != Ttl::Kept));
    }

    /// The entry that the edits started from, or `None` if the key had no value.
    pub(super) fn entry_before(&self) -> Option<&Entry> {
        self.entry_before.as_ref()
    }

    /// Whether an edit has changed or removed the value, and the draft needs nothing more of the
    /// node's value.
    pub(super) fn has_own_value(&self) -> bool {
        self.revision > 0 && !self.drafted.as_ref().is_some_and(DraftValue::is_remote)
    }

    /// Returns the kind of the drafted value, if an edit has changed the value and left one.
    pub(super) fn kind_if_changed(&self) -> Option<EntryKind> {
        self.drafted.as_ref().filter(|_| self.revision > 0).map(|value| value.flags.kind)
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// Returns the condition that the key still has the entry that the edits started from.
    pub(super) fn condition(&self) -> Condition {
        self.entry_before
            .as_ref()
            .map_or(Condition::Absent, |entry| Condition::Unchanged(entry.version))
    }

    /// Returns the version that the entry must still have when the node runs the steps of a
    /// [`Commit`]. That is [`ANY_VERSION`] unless an edit has looked at the expiry or the version.
    pub(super) fn version_relied_on(&self) -> Timestamp {
        let version = self.entry_before.as_ref().map(|entry| entry.version);
        version.filter(|_| self.depends_on_version.get()).unwrap_or(ANY_VERSION)
    }

    pub(super) fn into_commit(mut self) -> Commit {
        let Some(steps) = self.remote_steps.take().filter(|steps| !steps.is_empty()) else {
            return self.into_write().map_or(Commit::Nothing, Commit::Write);
        };
        match &self.drafted {
            Some(value) if value.is_remote() => Commit::Steps { steps, ttl: value.ttl },
            _ => Commit::StepsAndWrite(steps, self.into_write().unwrap_or(Write::Delete)),
        }
    }

    /// Returns the write that makes the key match the draft, or `None` if no write is needed. This
    /// ignores any steps on a table that has stayed on its node.
    pub(super) fn into_write(self) -> Option<Write> {
        match self.drafted {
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

    /// Runs `edit` on a draft of `entry`, and returns the condition and the write of the commit.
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
            after(stored(), |draft| draft.expire(None)),
            unchanged(Some(Write::Expire { ttl: None }))
        );
        assert_eq!(
            after(stored(), |draft| draft.modify("new".into())),
            unchanged(set_new(Ttl::Kept, 7))
        );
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
        assert_eq!(
            after(None, |draft| draft.expire(None)),
            (Condition::Absent, Some(Write::Delete))
        );
    }

    #[test]
    fn a_watched_entry_counts_as_changed_after_an_edit_of_its_value_or_its_expiry() {
        let is_unchanged_since = |edit: fn(&mut Draft), version| {
            let mut draft = Draft::new(stored(), &Group::default());
            edit(&mut draft);
            draft.is_unchanged_since(Some(Timestamp(version)))
        };
        assert!(is_unchanged_since(|_| (), 2) && !is_unchanged_since(|_| (), 1));
        assert!(
            !is_unchanged_since(|draft| draft.expire(None), 2)
                && !is_unchanged_since(|draft| draft.modify("old".into()), 2)
        );
    }
}
