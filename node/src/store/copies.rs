//! Copies arrive in any order. Each applies only if nothing later has been here, and the copy of an
//! edit only to the version that the edit was made on.

use super::ops::Visit;
use super::stamp::{Stamp, Via};
use super::tombstones::Deleted;
use super::{Found, Store};
use crate::clock::Now;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Action, Content, EditCopy, MAX_VALUE, Outcome, Replica};
use ringcache_common::lru::Value;

impl Store {
    pub(super) fn put_copy(&mut self, visit: &Visit, replica: &Replica) -> Outcome {
        let Replica { content, tag, version, timestamp, terms } = replica;
        self.tags.observe(*timestamp, visit.now);
        let reason_not_to = match visit.found {
            Some(found) if found.stamp.version == *version => Some(Outcome::Done),
            // Not by `timestamp`: a new primary may yet be handed a result that its clock has passed.
            Some(found) => self.later_entry(found, *version),
            None => self.later_removal(visit, *timestamp),
        };
        if let Some(outcome) = reason_not_to {
            return outcome;
        }
        let mut stamp = Stamp::new(*tag, self.generation, Via::Copy).lasting(terms, visit.now.ms);
        (stamp.version, stamp.flags) = (*version, terms.flags);
        stamp.is_absence = *content == Content::Absence;
        let value = visit.op.action.value().cloned().unwrap_or_default();
        let outcome = self.store(visit, Value::Bytes(&value), stamp, terms);
        if matches!(outcome, Outcome::Stored { .. }) {
            self.catch_up(visit, *version);
        }
        outcome
    }

    pub(super) fn edit_copy(&mut self, visit: &Visit, copy: &EditCopy) -> Outcome {
        self.tags.observe(copy.version, visit.now);
        let has_run = self.early_edits.take_applied(visit.op, copy.version);
        let reason_not_to = match visit.found {
            Some(found) if found.stamp.version == copy.version => Some(Outcome::Done),
            Some(found) => self.later_entry(found, copy.version),
            None => match self.later_removal(visit, copy.version) {
                Some(Outcome::Superseded) if self.may_have_emptied(visit, copy.version) => {
                    Some(Outcome::Overtaken)
                }
                other => other,
            },
        };
        match reason_not_to {
            // The node's own later write has built on this edit.
            Some(Outcome::Overtaken) if has_run => return Outcome::Done,
            Some(outcome) => return outcome,
            None => {}
        }
        let version = visit.found.map(|found| found.stamp.version);
        if copy.base != Timestamp::default() && Some(copy.base) != version {
            return self
                .lack_of_room(visit, copy.size.into())
                .unwrap_or_else(|| self.early_edits.add(visit.op, copy, version, visit.now.ms));
        }
        let outcome = self.apply_edit(visit, copy, visit.now);
        if outcome == Outcome::Done {
            self.catch_up(visit, copy.version);
        }
        outcome
    }

    /// Whether the node, as the primary, may have removed the table's last member after `timestamp`.
    /// Unlike a delete, that removal would not have undone an edit which the table lacked.
    fn may_have_emptied(&self, visit: &Visit, timestamp: Timestamp) -> bool {
        !matches!(self.emptied_tables.deleted_after(visit.op.fingerprint(), timestamp), Deleted::No)
    }

    /// The refusal that a whole table of `size` bytes is sure to get, which spares sending it.
    fn lack_of_room(&self, visit: &Visit, size: u64) -> Option<Outcome> {
        let (max_value, capacity) = (self.settings.max_value, self.lru.list(visit.list).capacity());
        if size > max_value {
            return Some(Outcome::OverMaxValue { limit: max_value });
        }
        (size > capacity).then_some(Outcome::OverCapacity { limit: capacity })
    }

    /// Runs an edit that has `come` at that time, and whose base the entry has.
    fn apply_edit(&mut self, visit: &Visit, copy: &EditCopy, come: Now) -> Outcome {
        let EditCopy { steps, base, tag, version, terms, size } = copy;
        let found = visit.found.filter(|_| *base != Timestamp::default());
        let Ok(mut table) = self.open(found, terms.flags.kind) else { return Outcome::Unsure };
        // Nobody needs the results, so they get no room.
        let ran = table.run(steps, 0, MAX_VALUE, &mut self.arena);
        let has_run = matches!(ran, Ok(_) | Err(Outcome::NeedsRoom { .. }));
        if !has_run || table.size() != *size as usize || *size == 0 {
            return Outcome::Unsure;
        }
        let mut stamp = Stamp::new(*tag, self.generation, Via::Copy).lasting(terms, come.ms);
        (stamp.version, stamp.flags) = (*version, terms.flags);
        match self.store_table(visit, table, stamp, terms) {
            Outcome::Stored { .. } => Outcome::Done,
            refusal => refusal,
        }
    }

    /// The entry has come to `version`. Runs the edits that were waiting for that.
    fn catch_up(&mut self, visit: &Visit, mut version: Timestamp) {
        while let Some((op, came_at_ms)) = self.early_edits.take_next(visit.op, version)
            && let Action::EditCopy(copy) = &op.action
        {
            let found = self.find(visit.list, op.key.as_bytes(), visit.now);
            let (next, came) =
                (Visit { op: &op, found, ..*visit }, Now { ms: came_at_ms, ..visit.now });
            if found.is_none() || self.apply_edit(&next, copy, came) != Outcome::Done {
                return;
            }
            version = copy.version;
            self.early_edits.note_applied(&op, version, visit.now.ms);
        }
    }

    pub(super) fn drop_copy(&mut self, visit: &Visit, timestamp: Timestamp) -> Outcome {
        self.tags.observe(timestamp, visit.now);
        let reason_not_to = visit.found.and_then(|found| self.later_entry(found, timestamp));
        reason_not_to.unwrap_or_else(|| self.remove(visit, timestamp))
    }

    /// The answer to a copy as of `timestamp`, if the entry here is later.
    fn later_entry(&self, Found { stamp, .. }: Found, timestamp: Timestamp) -> Option<Outcome> {
        if stamp.version <= timestamp {
            return None;
        }
        Some(if stamp.via == Via::Router { Outcome::Overtaken } else { Outcome::Superseded })
    }

    /// The answer to a copy as of `timestamp`, if a later entry may have been here and gone. Storing
    /// the copy would then bring an old value back.
    fn later_removal(&self, visit: &Visit, timestamp: Timestamp) -> Option<Outcome> {
        let later_one_departed = self.groups[visit.list].departed > timestamp;
        match self.tombstones.deleted_after(visit.op.fingerprint(), timestamp) {
            Deleted::Yes => Some(Outcome::Superseded),
            Deleted::Perhaps => Some(Outcome::Unsure),
            Deleted::No => later_one_departed.then_some(Outcome::Unsure),
        }
    }
}
