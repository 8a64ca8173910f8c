//! Applies the copies that routers bring from a key's primary to its other owners.
//!
//! Copies can arrive in any order. A copy therefore applies only if this node has not seen a later
//! write or delete of the key. The copy of an edit also needs its *base*, the version of the table
//! that the primary edited, and waits in [`super::early`] if the table is not yet at that version.

use super::context::OpContext;
use super::early::WaitingEdit;
use super::meta::{EntryMeta, Via};
use super::tombstones::Deleted;
use super::{LiveEntry, Store};
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Action, Content, EditCopy, EntryCopy, MAX_VALUE, Outcome};
use ringcache_common::lru::Value;

impl Store {
    /// Stores the copy of a whole entry, unless this node already has that version or knows of a
    /// later change. Then applies any edits that were waiting for the copy's version.
    pub(super) fn put_copy(&mut self, context: &OpContext, copy: &EntryCopy) -> Outcome {
        let EntryCopy { content, tag, version, timestamp, terms } = copy;
        self.tags.observe(*timestamp, context.now);
        let reason_to_skip = match context.found {
            Some(found) if found.meta.version == *version => Some(Outcome::Done),
            // An existing entry is compared with the copy's version, not with the timestamp at
            // which the copy was fetched. After a failover, a router may fetch version 5 from the
            // new primary at time 9, while version 7 is still being handed to that primary. The
            // fetched copy must not replace version 7 here.
            Some(found) => {
                if (*version..=*timestamp).contains(&found.meta.version) {
                    log::trace!("a fetched copy is older than the entry that it would replace");
                }
                self.check_for_later_entry(found, *version)
            }
            None => self
                .check_for_later_removal(context, *timestamp)
                .or_else(|| self.check_for_delete_before_fetch(context, *version)),
        };
        if let Some(outcome) = reason_to_skip {
            return outcome;
        }
        let mut meta =
            EntryMeta::new(*tag, self.generation, Via::Copy).with_lifetime(terms, context.now.ms);
        meta.version = *version;
        meta.flags = terms.flags;
        meta.is_absence = *content == Content::Absence;
        let value = context.op.action.value().cloned().unwrap_or_default();
        let outcome = self.store(context, Value::Bytes(&value), meta, terms);
        if matches!(outcome, Outcome::Stored { .. }) {
            self.apply_waiting_edits(context, *version);
        }
        outcome
    }

    /// Applies the copy of an edit if the table is at the edit's base, followed by any edits that
    /// were waiting for this one. If an earlier edit is missing, the copy waits for it.
    pub(super) fn edit_copy(&mut self, context: &OpContext, copy: &EditCopy) -> Outcome {
        self.tags.observe(copy.version, context.now);
        let has_run = self.early_edits.take_applied(context.op, copy.version);
        match self.reason_to_skip_edit(context, copy) {
            // The edit has waited here and then run, so this node's own later write includes it.
            Some(Outcome::Overtaken) if has_run => return Outcome::Done,
            Some(outcome) => return outcome,
            None => {}
        }
        let version = context.found.map(|found| found.meta.version);
        let creates_the_table = copy.base == Timestamp::default();
        if !creates_the_table && Some(copy.base) != version {
            return self.refusal_of_whole_table(context, copy.size.into()).unwrap_or_else(|| {
                self.early_edits.add(context.op, copy, version, context.now.ms)
            });
        }
        let outcome = self.apply_edit(context, copy, context.now.ms);
        if outcome == Outcome::Done {
            self.apply_waiting_edits(context, copy.version);
        }
        outcome
    }

    /// Returns the outcome for the copy of an edit if the key is already at the edit's version, or
    /// has or may have had a later change. Returns `None` if the edit is still needed.
    #[inline]
    fn reason_to_skip_edit(&self, context: &OpContext, copy: &EditCopy) -> Option<Outcome> {
        match context.found {
            Some(found) if found.meta.version == copy.version => Some(Outcome::Done),
            Some(found) => self.check_for_later_entry(found, copy.version),
            None => match self.check_for_later_removal(context, copy.version) {
                Some(Outcome::Superseded) if self.may_have_emptied(context, copy.version) => {
                    Some(Outcome::Overtaken)
                }
                outcome => outcome,
            },
        }
    }

    /// Returns whether this node, as the key's primary, may have removed the table's last member
    /// after `timestamp`.
    ///
    /// Such a removal differs from a delete. A delete would also have wiped out an earlier edit, so
    /// it does not matter that the edit comes late. But if the late edit adds a member, the table
    /// should not have become empty, and the router must learn that the edit was overtaken.
    fn may_have_emptied(&self, context: &OpContext, timestamp: Timestamp) -> bool {
        !matches!(
            self.emptied_tables.deleted_after(context.op.fingerprint(), timestamp),
            Deleted::No
        )
    }

    /// Returns the refusal that a whole table of `size` bytes is certain to get, or `None` if it
    /// may fit. Refusing the edit at once spares the router from sending the whole table in vain.
    fn refusal_of_whole_table(&self, context: &OpContext, size: u64) -> Option<Outcome> {
        let max_value = self.settings.max_value;
        let capacity = self.lru.list(context.list).capacity();
        if size > max_value {
            return Some(Outcome::OverMaxValue { limit: max_value });
        }
        (size > capacity).then_some(Outcome::OverCapacity { limit: capacity })
    }

    /// Runs the copy of an edit on a table that is at the edit's base, and stores the result. The
    /// TTL counts from `arrived_ms`, when the copy reached this node.
    ///
    /// Returns [`Outcome::Unsure`] if the steps fail or do not leave a table of the size that the
    /// primary got. The router then sends the whole table.
    fn apply_edit(&mut self, context: &OpContext, copy: &EditCopy, arrived_ms: u64) -> Outcome {
        let EditCopy { steps, base, tag, version, terms, size } = copy;
        let found = context.found.filter(|_| *base != Timestamp::default());
        let Ok(mut table) = self.open_table(found, terms.flags.kind) else {
            return Outcome::Unsure;
        };
        // Nobody needs the steps' results, so their limit is 0 bytes. `OverReplyLimit` then means
        // that all the steps have run.
        let ran = table.run(steps, 0, MAX_VALUE, &mut self.arena);
        let has_run = matches!(ran, Ok(_) | Err(Outcome::OverReplyLimit { .. }));
        if !has_run || table.size() != *size as usize || *size == 0 {
            return Outcome::Unsure;
        }
        let mut meta =
            EntryMeta::new(*tag, self.generation, Via::Copy).with_lifetime(terms, arrived_ms);
        meta.version = *version;
        meta.flags = terms.flags;
        match self.store_table(context, table, meta, terms) {
            Outcome::Stored { .. } => Outcome::Done,
            refusal => refusal,
        }
    }

    /// Applies the edits that were waiting for the entry to reach `version`, one after another,
    /// until the next edit is missing or fails.
    fn apply_waiting_edits(&mut self, context: &OpContext, mut version: Timestamp) {
        while let Some(WaitingEdit { op, arrived_ms }) =
            self.early_edits.take_next(context.op, version, context.now.ms)
            && let Action::EditCopy(copy) = &op.action
        {
            let found = self.find_live(context.list, op.key.as_bytes(), context.now);
            let next = OpContext { op: &op, found, ..*context };
            if found.is_none() || self.apply_edit(&next, copy, arrived_ms) != Outcome::Done {
                return;
            }
            version = copy.version;
            self.early_edits.note_applied(&op, version, context.now.ms);
        }
    }

    /// Applies the copy of a delete that was made at `timestamp`, unless the key's entry is later.
    pub(super) fn drop_copy(&mut self, context: &OpContext, timestamp: Timestamp) -> Outcome {
        self.tags.observe(timestamp, context.now);
        let reason_to_skip =
            context.found.and_then(|found| self.check_for_later_entry(found, timestamp));
        reason_to_skip.unwrap_or_else(|| self.remove(context, timestamp))
    }

    /// Returns the outcome for a copy as of `timestamp` if the existing entry is later, and
    /// otherwise `None`. The outcome is [`Outcome::Overtaken`] if this node wrote the entry as the
    /// key's primary, and [`Outcome::Superseded`] if the entry came in any other way.
    pub(super) fn check_for_later_entry(
        &self,
        LiveEntry { meta, .. }: LiveEntry,
        timestamp: Timestamp,
    ) -> Option<Outcome> {
        if meta.version <= timestamp {
            return None;
        }
        if meta.via != Via::Router {
            return Some(Outcome::Superseded);
        }
        if meta.generation != self.generation {
            log::trace!("a copy was overtaken by a write from an earlier view");
        }
        Some(Outcome::Overtaken)
    }

    /// Returns [`Outcome::Unsure`] if this node knows of a delete that is later than the copy's
    /// `version`, although the primary still had that version when the copy was fetched.
    ///
    /// Say that k is deleted on node P at time 7, and that node Q takes over k before the delete
    /// has been handed to Q. At time 9 the mover reads version 5 from Q. If that copy arrives here
    /// after the delete, storing it would bring k back. The router must ask the primary again.
    fn check_for_delete_before_fetch(
        &self,
        context: &OpContext,
        version: Timestamp,
    ) -> Option<Outcome> {
        let deleted = self.tombstones.deleted_after(context.op.fingerprint(), version);
        matches!(deleted, Deleted::Yes).then(|| {
            log::trace!("a copy was fetched from a primary that had not yet been given a delete");
            Outcome::Unsure
        })
    }

    /// Checks a copy as of `timestamp` for a key that has no entry. Storing the copy would bring an
    /// old value back if a later entry has been here and gone.
    ///
    /// Returns [`Outcome::Superseded`] if the key was deleted later, and [`Outcome::Unsure`] if a
    /// later entry may have been deleted, evicted or expired. Returns `None` if the copy is safe to
    /// store.
    fn check_for_later_removal(
        &self,
        context: &OpContext,
        timestamp: Timestamp,
    ) -> Option<Outcome> {
        let later_entry_was_dropped = self.groups[context.list].latest_dropped_version > timestamp;
        match self.tombstones.deleted_after(context.op.fingerprint(), timestamp) {
            Deleted::Yes => Some(Outcome::Superseded),
            Deleted::Perhaps => Some(Outcome::Unsure),
            Deleted::No => later_entry_was_dropped.then_some(Outcome::Unsure),
        }
    }
}
