//! Pinned entries, which are never evicted.
//!
//! Such an entry is in its list's table, and not in the order of use. Its link to the newer
//! neighbour points at itself, so being pinned takes no bit of the slot.

use super::slab::{Id, NIL};
use super::slot::Link;
use super::{Entry, Handle, ListId, Lru, Meta};
use std::iter::successors;

impl<M: Meta> Lru<M> {
    /// Keeps an entry from being evicted, until it is stored again or removed.
    pub fn pin(&mut self, handle @ Handle(id): Handle) {
        if !self.is_pinned(handle) {
            let (list, charge) = (self.list_of(id), self.charge_of(handle));
            self.unlink(list, id);
            self.mark_pinned(id);
            self.lists[list.index()].pinned += charge;
            self.pinned += charge;
        }
    }

    /// Whether an entry is pinned.
    #[inline]
    pub fn is_pinned(&self, Handle(id): Handle) -> bool {
        self.link(id, Link::Newer) == id
    }

    /// The sum of the charges of all lists' pinned entries.
    #[inline]
    pub fn pinned(&self) -> u64 {
        self.pinned
    }

    /// A list's pinned entries, in no order. If it has any, this walks the whole table.
    pub fn pinned_in(&self, list: ListId) -> impl Iterator<Item = Entry<'_, M>> {
        let list = self.list(list);
        let buckets = if list.pinned > 0 { 0..list.buckets.len() } else { 0..0 };
        let present = |id| (id != NIL).then_some(id);
        let chain = move |bucket| {
            successors(present(list.buckets[bucket]), move |&id| {
                present(self.link(id, Link::Chain))
            })
        };
        let handles = buckets.flat_map(chain).map(Handle);
        handles.filter(|&handle| self.is_pinned(handle)).map(|handle| self.peek(handle))
    }

    /// Makes a pinned entry the newest in the order of use.
    #[inline]
    pub(super) fn unpin(&mut self, handle @ Handle(id): Handle) {
        if self.is_pinned(handle) {
            let (list, charge) = (self.list_of(id), self.charge_of(handle));
            self.push_newest(list, id);
            self.lists[list.index()].pinned -= charge;
            self.pinned -= charge;
        }
    }

    pub(super) fn mark_pinned(&mut self, id: Id) {
        self.set_link(id, Link::Newer, id);
        self.set_link(id, Link::Older, NIL);
    }
}
