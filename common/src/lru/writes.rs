//! Inserts, overwrites, evicts and removes entries, and keeps the totals in step.

use super::slab::{Id, NEVER};
use super::slot::{HEADER, Shape};
use super::value::Shared;
use super::{Entry, Handle, List, ListId, Lru, Meta, Value};
use crate::key::MAX_KEY;
use bytes::Bytes;

/// An entry was refused, because it would not fit even if every unpinned entry of its list were
/// evicted, or because its key is over [`MAX_KEY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the entry is larger than the cache")]
pub struct TooLarge;

impl<M: Meta> Lru<M> {
    /// Stores an entry as the most recently used, in place of any entry with the same key. The new
    /// entry is not pinned. `on_evict` is called with each entry that is evicted to free memory for
    /// it.
    ///
    /// A value over the inline limit is kept without a copy. It should not be a slice of a larger
    /// buffer, or it keeps that whole buffer alive and is charged only for the slice.
    ///
    /// Fails, and changes nothing, if the entry cannot fit beside the list's pinned entries.
    pub fn insert(
        &mut self,
        list: ListId,
        key: &[u8],
        value: &Bytes,
        meta: M,
        on_evict: impl FnMut(Entry<'_, M>),
    ) -> Result<Handle, TooLarge> {
        self.put(list, self.find(list, key), key, Value::Bytes(value), meta, on_evict)
    }

    /// Stores an entry like [`Self::insert`], but can store a structure too, and saves a look-up.
    /// `old` must be what [`Self::find`] returns for `key`.
    pub fn put(
        &mut self,
        list: ListId,
        old: Option<Handle>,
        key: &[u8],
        value: Value,
        meta: M,
        mut on_evict: impl FnMut(Entry<'_, M>),
    ) -> Result<Handle, TooLarge> {
        let charge = self.charge(key.len(), value.size(), meta);
        let &List { capacity, used, mut pinned, .. } = self.list(list);
        if let Some(old) = old.filter(|&old| pinned > 0 && self.is_pinned(old)) {
            pinned -= self.charge_of(old);
        }
        if pinned + charge > capacity || key.len() > MAX_KEY {
            return Err(TooLarge);
        }
        let slot_size = self.slot_size(key.len(), value.size(), meta);
        if let Some(old) = old {
            if self.overwrite(old, value, meta, 0) {
                self.unpin(old);
                return Ok(old);
            }
            self.remove(old);
        }
        // A list that is over a lowered capacity evicts only enough not to grow. Evicting the whole
        // excess here could hold up the caller for a long time.
        let limit = capacity.max(used);
        while self.list(list).used + charge > limit && self.evict(list, &mut on_evict) {}

        let id = self.slab.allocate(slot_size);
        self.fill_slot(list, id, key, value, meta);
        self.add_to_list(list, id, charge, meta.due());
        Ok(Handle(id))
    }

    /// Makes the filled slot `id` the newest entry of `list`, and adds the entry to the totals. The
    /// hash table grows by one bucket if it then has more entries than buckets.
    #[inline(always)]
    fn add_to_list(&mut self, list: ListId, id: Id, charge: u64, due: u64) {
        self.push_newest(list, id);
        self.chain(list, id);
        self.used += charge;
        let grown = &mut self.lists[list.index()];
        grown.len += 1;
        grown.replace_due(NEVER, due);
        grown.used += charge;
        if grown.len > grown.buckets.len() {
            let chain = grown.buckets.grow();
            self.rechain(list, chain);
        }
    }

    /// Replaces an entry's value and meta data within its present slot, and makes the entry the
    /// most recently used unless it is pinned.
    ///
    /// Returns `false`, and changes nothing, if the entry would need a slot of another size, if the
    /// value would change between inline and shared, or if a shared value would grow by more than
    /// `max_growth` bytes. This evicts nothing, so the caller must have that many bytes to spare.
    #[inline]
    pub fn overwrite(
        &mut self,
        handle @ Handle(id): Handle,
        value: Value,
        meta: M,
        max_growth: u64,
    ) -> bool {
        let old = self.peek(handle);
        let list = old.list;
        let key_length = old.key.len();
        let old_due = old.meta.due();
        let (old_size, new_size) = (old.size() as u64, value.size() as u64);
        if self.slab.get(id).len() != self.slot_size(key_length, value.size(), meta) {
            return false;
        }
        match (old.shared_index(), value) {
            (None, Value::Bytes(bytes)) if bytes.len() <= self.inline_limit => {
                self.fill_after_key(list, id, key_length, bytes, false, meta);
            }
            (Some(index), _)
                if value.size() > self.inline_limit && new_size <= old_size + max_growth =>
            {
                self.shared[index as usize] = Shared::of(value);
                self.fill_after_key(list, id, key_length, &index.to_le_bytes(), true, meta);
                self.adjust_totals(handle, old_size, new_size);
            }
            _ => return false,
        }
        self.lists[list.index()].replace_due(old_due, meta.due());
        self.promote(handle);
        true
    }

    /// Updates the totals after an entry's shared value has changed from `old_size` to `new_size`.
    fn adjust_totals(&mut self, handle @ Handle(id): Handle, old_size: u64, new_size: u64) {
        let list = self.list_of(id);
        let is_pinned = self.is_pinned(handle);
        let list = &mut self.lists[list.index()];
        let change = |total: &mut u64| *total = *total + new_size - old_size;
        change(&mut self.used);
        change(&mut list.used);
        if is_pinned {
            change(&mut self.pinned);
            change(&mut list.pinned);
        }
    }

    /// Replaces an entry's meta data. The new data must have the same [size](Meta::size) as the
    /// old.
    #[inline]
    pub fn set_meta(&mut self, Handle(id): Handle, meta: M) {
        let Entry { list, meta: old, .. } = self.peek(Handle(id));
        self.lists[list.index()].replace_due(old.due(), meta.due());
        self.slab.mark_due(id, meta.due());
        let slot = self.slab.get_mut(id);
        let start = HEADER + Shape::read(slot).key_length;
        meta.write(&mut slot[start..][..meta.size()]);
    }

    /// Calls `on_evict` with the least recently used entry of `list`, and then removes that entry.
    /// Returns `false` if the list has no unpinned entry.
    pub fn evict(&mut self, list: ListId, on_evict: impl FnOnce(Entry<'_, M>)) -> bool {
        let Some(oldest) = self.oldest(list) else { return false };
        on_evict(oldest);
        self.remove(Handle(self.list(list).oldest));
        true
    }

    /// Removes an entry, even if it is pinned. Another entry may move, so all handles become
    /// invalid.
    pub fn remove(&mut self, Handle(id): Handle) {
        self.unpin(Handle(id));
        let entry = self.peek(Handle(id));
        let list = entry.list;
        let due = entry.meta.due();
        let charge = self.charge(entry.key.len(), entry.size(), entry.meta);
        if let Some(index) = entry.shared_index() {
            self.shared[index as usize] = Shared::VACANT;
            self.vacant_shared.push(index);
        }
        self.unlink(list, id);
        self.unchain(list, id);
        if let Some(moved_from) = self.slab.free(id) {
            self.follow_move(moved_from, id);
            self.slab.mark_due(id, self.peek(Handle(id)).meta.due());
        }
        self.used -= charge;
        let shrunk = &mut self.lists[list.index()];
        shrunk.used -= charge;
        shrunk.len -= 1;
        shrunk.replace_due(due, NEVER);
        self.shrink_table(list);
    }

    /// Writes all of a new slot except its links.
    fn fill_slot(&mut self, list: ListId, id: Id, key: &[u8], value: Value, meta: M) {
        let index;
        let (stored, is_shared) = match value {
            Value::Bytes(bytes) if bytes.len() <= self.inline_limit => (&bytes[..], false),
            _ => {
                index = self.add_shared(value).to_le_bytes();
                (&index[..], true)
            }
        };
        self.slab.get_mut(id)[HEADER..][..key.len()].copy_from_slice(key);
        self.fill_after_key(list, id, key.len(), stored, is_shared, meta);
    }

    /// Writes a slot's meta data, value and shape. `stored` is the value itself, or the value's
    /// index among the shared values if `is_shared`.
    #[inline]
    fn fill_after_key(
        &mut self,
        list: ListId,
        id: Id,
        key_length: usize,
        stored: &[u8],
        is_shared: bool,
        meta: M,
    ) {
        self.slab.mark_due(id, meta.due());
        let slot = self.slab.get_mut(id);
        let (meta_bytes, value_bytes) = slot[HEADER + key_length..].split_at_mut(meta.size());
        meta.write(meta_bytes);
        value_bytes[..stored.len()].copy_from_slice(stored);
        let padding = value_bytes.len() - stored.len();
        Shape { key_length, padding, is_shared, list }.write(slot);
    }

    /// Stores a value outside the slots, and returns its index among the shared values.
    fn add_shared(&mut self, value: Value) -> u32 {
        let index = self.vacant_shared.pop().unwrap_or_else(|| {
            self.shared.push(Shared::VACANT);
            self.shared.len() as u32 - 1
        });
        self.shared[index as usize] = Shared::of(value);
        index
    }
}
