//! Applies a group's `protect_indexes` and `refill_window` to its ops.

use super::Store;
use super::ops::Visit;
use super::refills::{Refill, Verdict};
use super::stamp::Stamp;
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::link::{
    Action, Assignment, Condition, GroupName, IndexKeys, MAX_GROUPS, Outcome, Rules,
};
use ringcache_common::lru::ListId;
use std::time::Duration;

/// The length of the quiet time, from when routers serve the emptied group.
const QUIET_MS: u64 = 2000;

pub struct GroupRules {
    settings: Rules,
    index_keys: IndexKeys,
    /// The end of the *quiet time*, in which no ordinary entry is kept. A client may have listed an
    /// entry in an index that has just been lost, and be about to store that entry.
    quiet_until_ms: u64,
}

impl Store {
    /// Replaces the rules of all groups. Call this before the assignment's groups are emptied.
    pub fn take_rules(&mut self, assignment: &Assignment, has_read_a_state_file: bool, now: Now) {
        let lists = Vec::from_iter(self.groups.lists());
        let old = Vec::from_iter(
            lists
                .into_iter()
                .filter_map(|list| self.groups[list].rules.take().map(|rules| (list, rules))),
        );
        let quiet_until_ms = now.ms + u64::from(assignment.lease_ms) + QUIET_MS;
        for (name, settings) in assignment.rules.iter().take(2 * MAX_GROUPS) {
            let Some(list) = self.group(&GroupName::new(name)) else { continue };
            let old = old.iter().find(|(other, _)| *other == list).map(|(_, rules)| &**rules);
            // The process that wrote the file may have stopped in a quiet time.
            let is_quiet = settings.protects_indexes
                && (has_read_a_state_file
                    || self.is_quiet_now(list, old, settings, assignment, now));
            self.groups[list].rules = Some(Box::new(GroupRules {
                settings: settings.clone(),
                index_keys: IndexKeys::of(settings).unwrap_or_default(),
                quiet_until_ms: if is_quiet { quiet_until_ms } else { 0 },
            }));
        }
        let windows = assignment.rules.values().map(|rules| u64::from(rules.refill_window_ms));
        self.refills.begin_view(assignment, windows.max().unwrap_or(0), now.ms);
    }

    /// Whether a protected group's quiet time begins with this assignment, or begins again.
    fn is_quiet_now(
        &self,
        list: ListId,
        old: Option<&GroupRules>,
        settings: &Rules,
        assignment: &Assignment,
        now: Now,
    ) -> bool {
        let name = &self.groups[list].name;
        // Routers hold the group's commands back until a view has settled, and this is a further one.
        let is_quiet_still = old.is_some_and(|old| now.ms < old.quiet_until_ms);
        // If the group has no entry, it is new, and no client is in the middle of its work.
        let has_new_indexes = old.is_none_or(|old| !old.settings.have_same_indexes(settings))
            && assignment.emptied.contains(name)
            && !self.lru.list(list).is_empty();
        assignment.without_indexes.contains(name) || is_quiet_still || has_new_indexes
    }

    /// Stores a value in a group that has rules.
    pub(super) fn store_by_rules(&mut self, visit: &Visit, value: &Bytes, stamp: Stamp) -> Outcome {
        let verdict = self.judge_refill(visit);
        let Some(rules) = &self.groups[visit.list].rules else {
            return self.insert(visit, value, stamp, false);
        };
        let is_named = || rules.index_keys.include(visit.op.key.as_bytes());
        let never_expires = stamp.ttl(visit.now.ms).is_none();
        let is_index = rules.settings.protects_indexes && (never_expires || is_named());
        // Some frameworks store their pages with no expiry, so a string may not be an index after all.
        let is_surely_an_index = || is_index && (stamp.flags.is_hash() || is_named());
        // A copy is of an entry that its first owner has kept.
        let is_a_copy = matches!(visit.op.action, Action::PutCopy(_));
        if visit.now.ms < rules.quiet_until_ms && !is_a_copy && !is_surely_an_index() {
            return self.discard(visit, stamp);
        }
        match verdict {
            _ if is_index => self.insert(visit, value, stamp, true),
            Verdict::Keep => self.insert(visit, value, stamp, false),
            Verdict::KeepUntil(end_ms) => self.insert(visit, value, stamp.ending_by(end_ms), false),
            Verdict::Remove => self.discard(visit, stamp),
        }
    }

    /// As if the value had been stored, and had expired at once.
    fn discard(&mut self, visit: &Visit, stamp: Stamp) -> Outcome {
        self.remove(visit, stamp.version);
        Outcome::Stored { tag: stamp.tag, ttl: Some(Duration::ZERO) }
    }

    /// The op's key and the time, if its group has a `refill_window`.
    #[inline]
    fn refill<'a>(&self, visit: &Visit<'a>) -> Option<Refill<'a>> {
        let window_ms = self.groups[visit.list].rules.as_ref()?.settings.refill_window_ms.into();
        (window_ms > 0).then_some(Refill { op: visit.op, now_ms: visit.now.ms, window_ms })
    }

    fn judge_refill(&mut self, visit: &Visit) -> Verdict {
        let Some(refill) = self.refill(visit) else { return Verdict::Keep };
        match &visit.op.action {
            // These edit the value that is there. If that outlasts the window, it was not stored in doubt.
            Action::Set { condition: Condition::Unchanged(_), .. }
            | Action::Expire { .. }
            | Action::GetAndExpire { .. } => {
                let is_above_doubt = |old: Stamp| old.is_fresh(refill.now_ms + refill.window_ms);
                match visit.value().is_some_and(|old| is_above_doubt(old.stamp)) {
                    true => Verdict::Keep,
                    false => self.refills.judge(refill),
                }
            }
            Action::Set { .. } => self.refills.answer(refill),
            Action::Fill { .. } => {
                // Its permit shows that no delete has come since the miss.
                self.refills.answer(refill);
                Verdict::Keep
            }
            _ => Verdict::Keep,
        }
    }

    pub(super) fn note_miss(&mut self, visit: &Visit) {
        if let Some(refill) = self.refill(visit) {
            self.refills.miss(refill);
        }
    }

    #[inline]
    pub(super) fn note_delete(&mut self, visit: &Visit) {
        if let Some(refill) = self.refill(visit) {
            self.refills.delete(refill);
        }
    }

    /// A store of a missing key answers its miss, even if another reader has stored a value first.
    pub(super) fn note_declined_store(&mut self, visit: &Visit) {
        let Action::Set { condition: Condition::Absent | Condition::NoString, .. } =
            visit.op.action
        else {
            return;
        };
        let (Some(refill), Some(found)) = (self.refill(visit), visit.found) else { return };
        if self.refills.answer(refill) == Verdict::Remove && !self.lru.is_pinned(found.handle) {
            // The other owners' copies end with the window.
            self.remove(visit, found.stamp.version);
        }
    }
}
