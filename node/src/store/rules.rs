//! Enforces a group's rules, `protect_indexes` and `refill_window`, on the group's ops.
//! `docs/invalidation.md` describes both for users.
//!
//! With `protect_indexes`, no entry may outlive an index through which it is invalidated. The node
//! pins indexes so that they are never evicted, and routers empty the group if an index may have
//! been lost. A *quiet time* follows, in which writes of ordinary entries are acknowledged but not
//! kept. Without the quiet time, this could happen:
//!
//! 1. A client lists page p in index i.
//! 2. Index i is lost, and the group is emptied.
//! 3. The client stores p. No index lists p, so nothing will ever invalidate it.
//!
//! With `refill_window`, this module reports misses, deletes and stores to [`super::refills`],
//! which says whether a stored value is *suspect*: possibly loaded before a delete of its key.
//! Such a value is kept only briefly, or not at all.

use super::context::OpContext;
use super::meta::EntryMeta;
use super::refills::{RefillOp, Verdict};
use super::{LiveEntry, Store};
use crate::clock::Now;
use ringcache_common::link::{
    Action, Assignment, Condition, GroupName, IndexKeys, MAX_GROUPS, Outcome, Rules,
};
use ringcache_common::lru::{ListId, Value};
use std::time::Duration;

/// How long a quiet time lasts after the lease of the previous view has run out, which is when
/// routers serve the emptied group again.
const QUIET_MS: u64 = 2000;

/// The rules of one group, and the state that the node needs in order to enforce them.
pub struct GroupRules {
    settings: Rules,
    /// The compiled patterns of `settings.index_keys`.
    index_keys: IndexKeys,
    quiet: QuietTime,
    /// The end of the milder quiet time that follows the loading of a state file, since the process
    /// that wrote the file may have stopped during a quiet time.
    ///
    /// In this period the node discards only the entries that are not indexes. It must keep every
    /// index, even a string that may really be a page, because the group has not been emptied and
    /// the other nodes keep the entries which that index may list.
    resumed_until_ms: u64,
}

/// A group's latest quiet time.
#[derive(Clone, Copy, Default)]
struct QuietTime {
    until_ms: u64,
    /// Whether a client's write has arrived since the quiet time began, which shows that routers
    /// have stopped holding back the group's commands.
    has_had_a_write: bool,
}

impl GroupRules {
    /// Returns whether the group treats an entry with this key and metadata as an index.
    #[inline]
    fn is_index(&self, key: &[u8], meta: EntryMeta, now_ms: u64) -> bool {
        let expires = meta.expires_in(now_ms).is_some();
        self.settings.protects_indexes && self.index_keys.is_index(key, meta.flags.kind, expires)
    }

    /// Returns whether an index counts as one only because it has no expiry. Such an entry may
    /// really be a cached page, since some frameworks store their pages with no expiry, or set the
    /// expiry in a second command.
    #[inline]
    fn may_be_a_page(&self, key: &[u8], meta: EntryMeta) -> bool {
        let is_index_even_with_expiry =
            self.settings.protects_indexes && self.index_keys.is_index(key, meta.flags.kind, true);
        !is_index_even_with_expiry
    }

    /// Returns whether a quiet time forbids keeping an entry that a client writes at `now_ms`.
    #[inline]
    fn is_barred_by_quiet_time(
        &self,
        key: &[u8],
        meta: EntryMeta,
        is_index: bool,
        now_ms: u64,
    ) -> bool {
        if now_ms < self.quiet.until_ms {
            !is_index || (!meta.flags.is_collection() && self.may_be_a_page(key, meta))
        } else {
            now_ms < self.resumed_until_ms && !is_index
        }
    }
}

impl Store {
    /// Replaces the rules of all groups with those of `assignment`, and starts any quiet times.
    ///
    /// Call this before the assignment's groups are emptied, because a quiet time depends on
    /// whether its group had entries.
    pub fn replace_rules(
        &mut self,
        assignment: &Assignment,
        has_read_a_state_file: bool,
        now: Now,
    ) {
        let old_rules = self.remove_all_rules();
        let quiet_until_ms = now.ms + u64::from(assignment.lease_ms) + QUIET_MS;
        // A node keeps no more groups than this, whatever a router sends.
        for (name, settings) in assignment.rules.iter().take(2 * MAX_GROUPS) {
            let Some(list) = self.find_or_add_group(&GroupName::new(name)) else { continue };
            let old =
                old_rules.iter().find(|(old_list, _)| *old_list == list).map(|(_, rules)| &**rules);
            let mut rules = GroupRules {
                settings: settings.clone(),
                index_keys: IndexKeys::of(settings).unwrap_or_default(),
                quiet: QuietTime::default(),
                resumed_until_ms: 0,
            };
            if settings.protects_indexes {
                if let Some(old) = old {
                    rules.quiet = old.quiet;
                    rules.resumed_until_ms = old.resumed_until_ms;
                }
                if self.begins_quiet_time(list, old, settings, assignment, now) {
                    rules.quiet = QuietTime { until_ms: quiet_until_ms, has_had_a_write: false };
                } else if has_read_a_state_file {
                    rules.resumed_until_ms = quiet_until_ms;
                }
            }
            self.groups[list].rules = Some(Box::new(rules));
        }
        let windows = assignment.rules.values().map(|rules| u64::from(rules.refill_window_ms));
        self.refills.begin_view(assignment, windows.max().unwrap_or(0), now.ms);
    }

    /// Takes the rules away from every group that has any, and returns them with the group's list.
    fn remove_all_rules(&mut self) -> Vec<(ListId, Box<GroupRules>)> {
        let lists = Vec::from_iter(self.groups.lists());
        lists.into_iter().filter_map(|list| Some((list, self.groups[list].rules.take()?))).collect()
    }

    /// Returns whether `assignment` starts or restarts the quiet time of a protected group, whose
    /// rules change from `old` to `settings`.
    fn begins_quiet_time(
        &self,
        list: ListId,
        old: Option<&GroupRules>,
        settings: &Rules,
        assignment: &Assignment,
        now: Now,
    ) -> bool {
        let name = &self.groups[list].name;
        // Routers hold back the group's commands until a view has settled. If another view comes
        // before any write has, the commands are held back for longer, so the quiet time restarts.
        let is_held_back =
            old.is_some_and(|old| now.ms < old.quiet.until_ms && !old.quiet.has_had_a_write);
        // A change in which keys are indexes empties the group, and so loses its indexes. But a
        // group with no entries is taken to be new, with no client in the middle of its writes.
        let has_new_indexes = old.is_none_or(|old| !old.settings.have_same_indexes(settings))
            && assignment.emptied.contains(name)
            && !self.lru.list(list).is_empty();
        assignment.without_indexes.contains(name) || is_held_back || has_new_indexes
    }

    /// Returns whether the group has `protect_indexes`.
    pub(super) fn is_protected(&self, list: ListId) -> bool {
        self.groups[list].rules.as_ref().is_some_and(|rules| rules.settings.protects_indexes)
    }

    /// Stores a value in a group that has rules. An index is pinned. Any other value may get an
    /// earlier expiry because it is suspect, or be discarded because of a suspicion or a quiet
    /// time. A quiet time also discards a string that is an index only because it has no expiry.
    pub(super) fn store_by_rules(
        &mut self,
        context: &OpContext,
        value: Value,
        meta: EntryMeta,
    ) -> Outcome {
        let verdict = self.judge_refill(context);
        let Some(rules) = &mut self.groups[context.list].rules else {
            return self.insert(context, value, meta, false);
        };
        let key = context.op.key.as_bytes();
        let is_index = rules.is_index(key, meta, context.now.ms);
        // A quiet time does not apply to a copy, since the key's primary has decided to keep the
        // entry.
        let is_a_copy = context.op.action.terms_of_copy().is_some();
        if !is_a_copy {
            rules.quiet.has_had_a_write = true;
            if rules.is_barred_by_quiet_time(key, meta, is_index, context.now.ms) {
                return self.discard(context, meta);
            }
        }
        // An index cannot be made to expire early. If it may really be a page, the key stays in
        // suspicion, so that the value's life is cut short if a later write gives it an expiry.
        let stays_suspect = is_index && verdict != Verdict::Keep && rules.may_be_a_page(key, meta);
        if stays_suspect && let Some(refill) = self.refill(context) {
            self.refills.keep_suspect(refill);
        }
        match verdict {
            _ if is_index => self.insert(context, value, meta, true),
            Verdict::Keep => self.insert(context, value, meta, false),
            Verdict::KeepUntil(end_ms) => {
                self.insert(context, value, meta.ending_no_later_than(end_ms), false)
            }
            Verdict::Remove => self.discard(context, meta),
        }
    }

    /// Acknowledges a write without keeping its value, as if the value had been stored and had
    /// expired at once. The key's old entry is removed.
    fn discard(&mut self, context: &OpContext, meta: EntryMeta) -> Outcome {
        self.remove(context, meta.version);
        Outcome::Stored { tag: meta.tag, ttl: Some(Duration::ZERO) }
    }

    /// Returns the op in the form that [`super::refills`] takes, or `None` if its group has no
    /// `refill_window`.
    #[inline]
    fn refill<'a>(&self, context: &OpContext<'a>) -> Option<RefillOp<'a>> {
        let window_ms = self.groups[context.list].rules.as_ref()?.settings.refill_window_ms.into();
        (window_ms > 0).then_some(RefillOp { op: context.op, now_ms: context.now.ms, window_ms })
    }

    /// Decides whether the `refill_window` lets the op's value be kept. A write that may be a
    /// reader's store after a miss is also counted as the answer to that miss.
    fn judge_refill(&mut self, context: &OpContext) -> Verdict {
        let Some(refill) = self.refill(context) else { return Verdict::Keep };
        let window_end_ms = refill.now_ms + refill.window_ms;
        match &context.op.action {
            // A repeated store is always suspect. Its first run may have answered its miss
            // already, so a delete between the two runs would have found no miss and raised no
            // suspicion.
            Action::Set { terms, .. } if terms.is_a_repeat => Verdict::KeepUntil(window_end_ms),
            // An edit that creates its table is treated like the store of a whole value.
            Action::Edit(edit) if context.fresh_value().is_none() => {
                if edit.terms.is_a_repeat {
                    Verdict::KeepUntil(window_end_ms)
                } else {
                    self.refills.answer_miss(refill)
                }
            }
            Action::Set { .. } if context.op.lock.is_some() && context.fresh_value().is_some() => {
                self.judge_modification(context, refill)
            }
            Action::Set { condition: Condition::Unchanged(_), .. }
            | Action::Edit(_)
            | Action::Expire { .. }
            | Action::GetAndExpire { .. } => self.judge_modification(context, refill),
            Action::Set { .. } => self.refills.answer_miss(refill),
            Action::Fill { .. } => {
                // The fill answers a miss, but its value is never suspect: a delete since the miss
                // would have cancelled its permit.
                self.refills.answer_miss(refill);
                Verdict::Keep
            }
            other => other.terms_of_copy().map_or(Verdict::Keep, |terms| refill.judge_copy(terms)),
        }
    }

    /// Returns the verdict on a write that modifies the key's existing value, and so answers no
    /// miss. The result is suspect only if the existing value may be.
    fn judge_modification(&mut self, context: &OpContext, refill: RefillOp) -> Verdict {
        let window_end_ms = refill.now_ms + refill.window_ms;
        // A value that was stored as suspect expires within one window, unless it is an index.
        let is_above_suspicion =
            |old: LiveEntry| old.meta.is_fresh(window_end_ms) && !self.lru.is_pinned(old.handle);
        if context.fresh_value().is_some_and(is_above_suspicion) {
            Verdict::Keep
        } else {
            self.refills.judge(refill)
        }
    }

    /// Records a miss of the op's key, if its group has a `refill_window`.
    pub(super) fn note_miss(&mut self, context: &OpContext) {
        if let Some(refill) = self.refill(context) {
            self.refills.note_miss(refill);
        }
    }

    /// Records a delete of the op's key, if its group has a `refill_window`.
    #[inline]
    pub(super) fn note_delete(&mut self, context: &OpContext) {
        if let Some(refill) = self.refill(context) {
            self.refills.note_delete(refill);
        }
    }

    /// Handles a write whose condition has failed. A "store if absent" answers its reader's miss
    /// even if another reader has stored a value first. If that was the last unanswered miss of a
    /// suspect key, the other reader's value is removed, unless it is an index.
    pub(super) fn note_declined_store(&mut self, context: &OpContext) {
        let Action::Set { condition: Condition::Absent | Condition::NoString, .. } =
            context.op.action
        else {
            return;
        };
        let (Some(refill), Some(found)) = (self.refill(context), context.found) else { return };
        if self.refills.answer_miss(refill) == Verdict::Remove && !self.lru.is_pinned(found.handle)
        {
            // The other owners are not told of this removal. Their copies expire by the end of the
            // window.
            self.remove(context, found.meta.version);
        }
    }
}
