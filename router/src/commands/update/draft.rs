//! A key's entry while an update edits it. Nothing here does I/O.

use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Value, Write};
use ringcache_common::ids::Order;
use ringcache_common::link::{Condition, Entry, Flags};
use std::time::Duration;

/// What a key had, and what it is to have.
#[derive(Clone)]
pub struct Draft {
    before: Option<Entry>,
    now: Option<Held>,
    /// How often the value has been replaced or removed.
    revision: u64,
    /// It was edited in a way that would have changed a value, had there been one.
    counts_as_write: bool,
    group_ttl: Option<Duration>,
}

#[derive(Clone)]
struct Held {
    bytes: Bytes,
    ttl: Ttl,
    flags: Flags,
}

impl Draft {
    /// A draft of `entry`, which is in `group`.
    pub fn new(entry: Option<Entry>, group: &Group) -> Self {
        let held =
            |entry: &Entry| Held { bytes: entry.value.clone(), ttl: Ttl::Kept, flags: entry.flags };
        let now = entry.as_ref().map(held);
        Self { before: entry, now, revision: 0, counts_as_write: false, group_ttl: group.ttl }
    }

    /// Whether the entry is at `version`, or missing if that is `None`, and no edit has changed it.
    pub fn is_still(&self, version: Option<Order>) -> bool {
        let keeps_its_expiry = self.now.as_ref().is_none_or(|held| held.ttl == Ttl::Kept);
        self.before.as_ref().map(|entry| entry.version) == version
            && self.revision == 0
            && keeps_its_expiry
    }

    /// The string with all that belongs to it. One that an edit has made has no tag yet.
    pub fn current(&self) -> Option<Value> {
        let Held { bytes, flags, .. } = self.now.clone().filter(|held| !held.flags.is_hash())?;
        let tag = self.before.as_ref().filter(|_| self.revision == 0).map(|entry| entry.tag);
        Some(Value { bytes, tag, ttl: self.ttl(), flags })
    }

    /// The value with the edits so far, if it is a string.
    pub fn value(&self) -> Option<&Bytes> {
        self.content().filter(|(_, flags)| !flags.is_hash()).map(|(bytes, _)| bytes)
    }

    /// The value of any kind, and its flags.
    pub fn content(&self) -> Option<(&Bytes, Flags)> {
        self.now.as_ref().map(|held| (&held.bytes, held.flags))
    }

    /// The size of the value in bytes, or 0 if there is none.
    pub fn size(&self) -> usize {
        self.content().map_or(0, |(bytes, _)| bytes.len())
    }

    /// How long the value lasts, if it is there and expires at all.
    pub fn ttl(&self) -> Option<Duration> {
        match self.now.as_ref()?.ttl {
            Ttl::OfGroup => self.group_ttl,
            Ttl::For(ttl) => Some(ttl),
            Ttl::Unlimited => None,
            Ttl::Kept => self.before.as_ref()?.ttl,
        }
    }

    /// Stores a new value.
    pub fn set(&mut self, bytes: Bytes, ttl: Ttl, flags: Flags) {
        let ttl = match (ttl, &self.now) {
            (Ttl::Kept, Some(held)) => held.ttl,
            (Ttl::Kept, None) => Ttl::OfGroup,
            (given, _) => given,
        };
        (self.now, self.revision) = (Some(Held { bytes, ttl, flags }), self.revision + 1);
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

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// The condition that nobody else has changed the key.
    pub(super) fn condition(&self) -> Condition {
        self.before.as_ref().map_or(Condition::Absent, |entry| Condition::Unchanged(entry.version))
    }

    /// The write that makes the key as drafted, if it needs one.
    pub(super) fn into_write(self) -> Option<Write> {
        match self.now {
            None => self.counts_as_write.then_some(Write::Delete),
            Some(Held { bytes, ttl, flags }) if self.revision > 0 => {
                Some(Write::Set { value: bytes, ttl, flags })
            }
            Some(Held { ttl: Ttl::Kept, .. }) => None,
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
        Some(Entry { value, tag: Tag(1), version: Order(2), ttl: Some(MINUTE), flags })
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
        let unchanged = |write| (Condition::Unchanged(Order(2)), write);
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
            draft.is_still(Some(Order(version)))
        };
        assert!(is_still(|_| (), 2) && !is_still(|_| (), 1));
        assert!(!is_still(|it| it.expire(None), 2) && !is_still(|it| it.modify("old".into()), 2));
    }
}
