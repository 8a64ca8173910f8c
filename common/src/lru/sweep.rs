//! The *sweep*, which lets the owner remove expired entries in short steps.
//!
//! Entries have no timers. Each page of slots records the earliest time at which one of its entries
//! is [due](Meta::due), and one step of the sweep looks at all entries of one such page.

use super::slab::NEVER;
use super::{Entry, Handle, Lru, Meta};

/// The most entries that one call of [`Lru::sweep`] removes. The rest wait for the next call.
pub(super) const SWEEP_STEP: usize = 512;

impl<M: Meta> Lru<M> {
    /// Returns whether [`Self::sweep`] has work to do at time `now`. With a `now` of 0, this tells
    /// whether the work that [`Self::mark_all_due`] has caused is still unfinished.
    #[inline]
    pub fn is_due(&self, now: u64) -> bool {
        self.slab.next_due(now).is_some()
    }

    /// Takes one page that has an entry [due](Meta::due) by `now`, and calls `keep` with each of
    /// the page's entries, due or not. Removes the entries for which `keep` returns `false`.
    /// Returns `false` if no page was due.
    pub fn sweep(&mut self, now: u64, mut keep: impl FnMut(Entry<'_, M>) -> bool) -> bool {
        let Some(first) = self.slab.next_due(now) else { return false };
        let mut id = first;
        let mut earliest_due = NEVER;
        let mut removed = 0;
        while self.slab.is_in_use(first, id) {
            if removed == SWEEP_STEP {
                // Each removal moves another entry into this page, and that entry may be dead too,
                // so the loop could otherwise run through a whole size class. The page stays due.
                return true;
            }
            let entry = self.peek(Handle(id));
            if keep(entry) {
                earliest_due = earliest_due.min(entry.meta.due());
                id += 1;
            } else {
                self.remove(Handle(id));
                removed += 1;
            }
        }
        // The page must not be due again at `now`, even if `keep` has kept an overdue entry.
        self.slab.record_sweep(first, earliest_due.max(now.saturating_add(1)));
        true
    }

    /// Makes every page due at once, so that [`Self::sweep`] looks at every entry that exists at
    /// the time of this call.
    pub fn mark_all_due(&mut self) {
        self.slab.mark_all_due();
    }
}
