//! Applies a group's `protect_indexes` and `refill_window` to its ops.

use super::ops::Visit;
use super::refills::{Refill, Verdict};
use super::stamp::Stamp;
use super::{Found, Store};
use crate::clock::Now;
use ringcache_common::link::{
    Action, Assignment, Condition, GroupName, IndexKeys, MAX_GROUPS, Outcome, Rules,
};
use ringcache_common::lru::{ListId, Value};
use std::time::Duration;

/// The length of the quiet time, from when routers serve the emptied group.
const QUIET_MS: u64 = 2000;

pub struct GroupRules {
    settings: Rules,
    index_keys: IndexKeys,
    quiet: Quiet,
    /// The end of a quiet time for entries with an expiry alone. The process that wrote the node's
    /// state file may have stopped in a quiet time. Other nodes keep their entries meanwhile, so this
    /// node must keep every index.
    resumed_until_ms: u64,
}

/// The *quiet time*, in which no ordinary entry is kept. A client may have listed an entry in an index
/// that has just been lost, and be about to store that entry.
#[derive(Clone, Copy, Default)]
struct Quiet {
    until_ms: u64,
    /// A client's write has come, so routers no longer hold the group's commands back.
    is_served: bool,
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
            let (mut quiet, mut resumed_until_ms) =
                old.map(|old| (old.quiet, old.resumed_until_ms)).unwrap_or_default();
            if !settings.protects_indexes {
                (quiet, resumed_until_ms) = Default::default();
            } else if self.begins_quiet_time(list, old, settings, assignment, now) {
                quiet = Quiet { until_ms: quiet_until_ms, is_served: false };
            } else if has_read_a_state_file {
                resumed_until_ms = quiet_until_ms;
            }
            self.groups[list].rules = Some(Box::new(GroupRules {
                settings: settings.clone(),
                index_keys: IndexKeys::of(settings).unwrap_or_default(),
                quiet,
                resumed_until_ms,
            }));
        }
        let windows = assignment.rules.values().map(|rules| u64::from(rules.refill_window_ms));
        self.refills.begin_view(assignment, windows.max().unwrap_or(0), now.ms);
    }

    /// Whether a protected group's quiet time begins with this assignment, or begins again.
    fn begins_quiet_time(
        &self,
        list: ListId,
        old: Option<&GroupRules>,
        settings: &Rules,
        assignment: &Assignment,
        now: Now,
    ) -> bool {
        let name = &self.groups[list].name;
        // Routers hold the group's commands back until a view has settled, and this is a further one.
        let is_held_back =
            old.is_some_and(|old| now.ms < old.quiet.until_ms && !old.quiet.is_served);
        // If the group has no entry, it is new, and no client is in the middle of its work.
        let has_new_indexes = old.is_none_or(|old| !old.settings.have_same_indexes(settings))
            && assignment.emptied.contains(name)
            && !self.lru.list(list).is_empty();
        assignment.without_indexes.contains(name) || is_held_back || has_new_indexes
    }

    pub(super) fn is_protected(&self, list: ListId) -> bool {
        self.groups[list].rules.as_ref().is_some_and(|rules| rules.settings.protects_indexes)
    }

    /// Stores a value in a group that has rules.
    pub(super) fn store_by_rules(&mut self, visit: &Visit, value: Value, stamp: Stamp) -> Outcome {
        let verdict = self.judge_refill(visit);
        let Some(rules) = &mut self.groups[visit.list].rules else {
            return self.insert(visit, value, stamp, false);
        };
        let (key, kind, now_ms) = (visit.op.key.as_bytes(), stamp.flags.kind, visit.now.ms);
        let is_index_if = |expires| {
            rules.settings.protects_indexes && rules.index_keys.make_an_index_of(key, kind, expires)
        };
        let is_index = is_index_if(stamp.expires_in(now_ms).is_some());
        // Some frameworks store their pages with no expiry, or give them one later.
        let may_be_a_page = || !is_index_if(true);
        // A copy is of an entry that its primary has kept.
        let is_a_copy = visit.op.action.terms_of_copy().is_some();
        let is_too_soon = if now_ms < rules.quiet.until_ms {
            !is_index || !stamp.flags.is_collection() && may_be_a_page()
        } else {
            now_ms < rules.resumed_until_ms && !is_index
        };
        let stays_in_doubt = is_index && verdict != Verdict::Keep && may_be_a_page();
        rules.quiet.is_served |= !is_a_copy;
        if is_too_soon && !is_a_copy {
            return self.discard(visit, stamp);
        }
        if stays_in_doubt && let Some(refill) = self.refill(visit) {
            self.refills.keep_in_doubt(refill);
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
        let window_end_ms = refill.now_ms + refill.window_ms;
        match &visit.op.action {
            // Its first run may have answered its miss, and a delete since would have found none.
            Action::Set { terms, .. } if terms.is_a_repeat => Verdict::KeepUntil(window_end_ms),
            Action::Edit(edit) if visit.value().is_none() => match edit.terms.is_a_repeat {
                true => Verdict::KeepUntil(window_end_ms),
                false => self.refills.answer(refill),
            },
            Action::Set { .. } if visit.op.lock.is_some() && visit.value().is_some() => {
                self.judge_edit(visit, refill)
            }
            Action::Set { condition: Condition::Unchanged(_), .. }
            | Action::Edit(_)
            | Action::Expire { .. }
            | Action::GetAndExpire { .. } => self.judge_edit(visit, refill),
            Action::Set { .. } => self.refills.answer(refill),
            Action::Fill { .. } => {
                // Its permit shows that no delete has come since the miss.
                self.refills.answer(refill);
                Verdict::Keep
            }
            other => other.terms_of_copy().map_or(Verdict::Keep, |terms| refill.judge_copy(terms)),
        }
    }

    /// For a write that edits the value that is there. If that value outlasts the window, and is no
    /// index, it was not stored in doubt.
    fn judge_edit(&mut self, visit: &Visit, refill: Refill) -> Verdict {
        let window_end_ms = refill.now_ms + refill.window_ms;
        let is_above_doubt =
            |old: Found| old.stamp.is_fresh(window_end_ms) && !self.lru.is_pinned(old.handle);
        match visit.value().is_some_and(is_above_doubt) {
            true => Verdict::Keep,
            false => self.refills.judge(refill),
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
