//! The sweep, which frees memory in the background. It removes the entries that are *dead*, meaning
//! forgotten or past their grace period, and trims the groups that are over their budgets.
//!
//! The sweep works in short steps, because requests wait for the node's mutex during each step.

use super::Store;
use super::forget::Forgotten;
use super::groups::Groups;
use super::meta::EntryMeta;
use crate::clock::Now;
use ringcache_common::lru::{Entry, Meta};

/// The most entries that one step evicts from a group that is over its budget. This keeps a step
/// well under 1 ms.
const TRIM_ENTRIES: usize = 256;

/// Returns whether `entry` is neither past its grace period nor forgotten. After `false` the caller
/// must remove the entry, because an entry past its grace period has then been counted as expired.
#[inline]
pub(super) fn check_alive(
    entry: Entry<EntryMeta>,
    groups: &mut Groups,
    forgotten: &Forgotten,
    now: Now,
) -> bool {
    if entry.meta.due() <= now.ms {
        groups.note_expired(entry);
        return false;
    }
    !forgotten.covers(&groups[entry.list].name, entry.key, entry.meta)
}

impl Store {
    /// Runs one step of the sweep: frees the dead entries in one page of the LRU, and evicts some
    /// entries of a group that is over its budget. Returns `true` if there was such work, so that
    /// there may be more.
    pub fn sweep(&mut self, now: Now) -> bool {
        let used_before = self.lru.used();
        let has_swept = self.sweep_page(now);
        let has_trimmed = self.trim_to_budget();
        self.turnover += used_before - self.lru.used();
        if !self.is_forgetting() {
            self.forgotten.clear();
        }
        let has_worked = has_swept || has_trimmed;
        if !has_worked {
            self.run_idle_chores(now);
        }
        has_worked
    }

    /// Drops the permits, locks and other temporary records that have ended, and keeps the
    /// estimator up to date.
    fn run_idle_chores(&mut self, now: Now) {
        self.permits.expire(now.ms);
        self.expire_locks(now);
        self.refills.expire(now.ms);
        self.early_edits.expire(now.ms);
        self.review_estimator_if_due(now);
    }

    /// Frees the dead entries in one page of the LRU. Returns `false` if no page may have any.
    pub(super) fn sweep_page(&mut self, now: Now) -> bool {
        self.lru.sweep(now.ms, |entry| check_alive(entry, &mut self.groups, &self.forgotten, now))
    }

    /// Evicts up to [`TRIM_ENTRIES`] entries of one group whose budget has been lowered. Returns
    /// `false` if no group is over its budget.
    fn trim_to_budget(&mut self) -> bool {
        if !self.may_be_over_budget {
            return false;
        }
        let Some(list) = self.groups.lists().find(|&list| self.is_over_budget(list)) else {
            self.may_be_over_budget = false;
            return false;
        };
        for _ in 0..TRIM_ENTRIES {
            if self.is_over_budget(list) {
                self.evict(list);
            }
        }
        true
    }
}
