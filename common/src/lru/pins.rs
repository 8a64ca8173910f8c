//! Pinned entries, which are never evicted.
//!
//! A pinned entry is in its list's hash table, but not in the order of use. Its link to the newer
//! neighbour points at the entry itself, so the mark takes no extra bit of the slot.

use super::slab::{Id, NIL};
use super::slot::Link;
use super::{Entry, Handle, ListId, Lru, Meta};
use std::iter::successors;

impl<M: Meta> Lru<M> {
    /// Keeps an entry from being evicted. The pin lasts until the entry is replaced by
    /// [`Self::insert`] or [`Self::put`], or is removed.
    pub fn pin(&mut self, handle @ Handle(id): Handle) {
        if !self.is_pinned(handle) {
            let list = self.list_of(id);
            let charge = self.charge_of(handle);
            self.unlink(list, id);
            self.mark_pinned(id);
            self.lists[list.index()].pinned += charge;
            self.pinned += charge;
        }
    }

    /// Returns whether an entry is pinned.
    #[inline]
    pub fn is_pinned(&self, Handle(id): Handle) -> bool {
        self.link(id, Link::Newer) == id
    }

    /// Returns the sum of the charges of all lists' pinned entries.
    #[inline]
    pub fn pinned(&self) -> u64 {
        self.pinned
    }

    /// Returns the pinned entries of `list`, in no particular order. If the list has any, this
    /// walks the list's whole hash table.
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

    /// Puts a pinned entry back into the order of use, as the newest. Does nothing to other
    /// entries.
    #[inline]
    pub(super) fn unpin(&mut self, handle @ Handle(id): Handle) {
        if self.is_pinned(handle) {
            let list = self.list_of(id);
            let charge = self.charge_of(handle);
            self.push_newest(list, id);
            self.lists[list.index()].pinned -= charge;
            self.pinned -= charge;
        }
    }

    /// Sets the links by which a slot counts as pinned. The slot must be out of the order of use.
    pub(super) fn mark_pinned(&mut self, id: Id) {
        self.set_link(id, Link::Newer, id);
        self.set_link(id, Link::Older, NIL);
    }
}
