//! An exact, byte-bounded LRU with O(1) operations.
//!
//! An entry is one slot, and the order of use and the hash chains run through the slots themselves.
//! A value over the inline limit lives in a [`Bytes`] of its own, which readers share. So does
//! a [`Structure`].
//!
//! Entries belong to *lists*, each with its own keys, order and capacity. All lists pack their slots
//! into the same pages, so that many lists waste no more memory than one. There is no lock here,
//! and no clock.
//!
//! ```
//! use ringcache_common::lru::Lru;
//!
//! let mut lru = Lru::<()>::new(Default::default());
//! let scores = lru.add_list(1024).unwrap();
//! lru.insert(scores, b"Tom", &"630".into(), (), |evicted| println!("{:?}", evicted.key))?;
//! assert_eq!(lru.get(scores, b"Tom").unwrap().value(), b"630");
//! # Ok::<(), ringcache_common::lru::TooLarge>(())
//! ```

mod buckets;
mod links;
mod list;
mod pins;
mod prefetch;
mod slab;
mod slot;
#[cfg(test)]
mod tests;
mod value;

pub use list::{List, ListId};
pub use prefetch::WINDOW;
pub use value::{Structure, Value};

use crate::key::MAX_KEY;
use bytes::{Bytes, BytesMut};
use slab::{Id, NEVER, NIL, Slab};
use slot::{HEADER, Link, Shape, word};
use std::marker::PhantomData;
use value::Shared;

/// The most lists in one LRU.
pub const MAX_LISTS: usize = 1024;
/// A shared value's handle, reference count and allocator header.
const SHARED_OVERHEAD: usize = 80;
/// An entry's part of the bucket array.
const BUCKET_OVERHEAD: usize = size_of::<Id>();

/// The largest value that is ever copied into its slot.
pub const MAX_INLINE: usize = 8 * 1024;
/// The most entries that one step of a sweep removes.
const SWEEP_STEP: usize = 512;
/// The most that one LRU holds, whatever capacity it is given: 64 GiB.
pub const MAX_CAPACITY: u64 = slab::MAX_BYTES;

/// Data that the owner of an [`Lru`] keeps with each entry. Its size may vary.
pub trait Meta: Copy {
    /// Bytes in the slot.
    fn size(self) -> usize;
    /// Encodes into exactly that many bytes.
    fn write(self, bytes: &mut [u8]);
    /// Decodes what [`Meta::write`] wrote at the start of `bytes`.
    fn read(bytes: &[u8]) -> Self;
    /// When [`Lru::sweep`] should look at the entry.
    fn due(self) -> u64 {
        u64::MAX
    }
}

impl Meta for () {
    fn size(self) -> usize {
        0
    }
    fn write(self, _: &mut [u8]) {}
    fn read(_: &[u8]) {}
}

/// How an [`Lru`] stores its entries.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Values up to this size, 8 KiB at most, are copied into the entry's slot.
    pub inline_limit: usize,
    /// Keys the table's hash function. The default is random.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { inline_limit: MAX_INLINE, seed: crate::random_id() }
    }
}

/// The entry would not fit even in an empty LRU, or its key is over [`MAX_KEY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the entry is larger than the cache")]
pub struct TooLarge;

/// The place of an entry, good until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub struct Handle(Id);

/// A borrowed entry.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a, M> {
    /// The list that it is in.
    pub list: ListId,
    /// Its key.
    pub key: &'a [u8],
    /// What the owner stored with it.
    pub meta: M,
    value: &'a [u8],
    shared: Option<&'a Shared>,
}

impl<'a, M> Entry<'a, M> {
    /// Its value, which is empty for a structure.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        match self.shared {
            None => self.value,
            Some(Shared::Bytes(bytes)) => bytes,
            Some(Shared::Structure(_)) => &[],
        }
    }

    /// Its structure, if it has one in place of bytes.
    #[inline]
    pub fn structure(&self) -> Option<&'a Structure> {
        if let Some(Shared::Structure(structure)) = self.shared { Some(structure) } else { None }
    }

    /// As [`Value::size`].
    #[inline]
    pub fn size(&self) -> usize {
        self.shared.map_or(self.value.len(), |shared| shared.as_value().size())
    }

    /// As [`Self::to_bytes`], but a copy is carved out of `arena` instead of being allocated.
    pub fn to_bytes_in(&self, arena: &mut BytesMut) -> Bytes {
        if self.shared.is_some() {
            return self.to_bytes();
        } else if arena.capacity() < self.value.len() {
            arena.reserve(MAX_INLINE);
        }
        arena.extend_from_slice(self.value);
        arena.split().freeze()
    }

    /// Its value, copied only if it is stored inline.
    pub fn to_bytes(&self) -> Bytes {
        match self.shared {
            Some(Shared::Bytes(bytes)) => bytes.clone(),
            _ => Bytes::copy_from_slice(self.value()),
        }
    }
}

/// The cache. See the [module](self) for its layout.
pub struct Lru<M> {
    slab: Slab,
    lists: Vec<List>,
    hasher: ahash::RandomState,
    shared: Vec<Shared>,
    vacant_shared: Vec<u32>,
    used: u64,
    pinned: u64,
    inline_limit: usize,
    meta: PhantomData<M>,
}

impl<M: Meta> Lru<M> {
    /// A cache with no lists yet.
    pub fn new(Options { inline_limit, seed }: Options) -> Self {
        Self {
            slab: Slab::default(),
            lists: Vec::new(),
            hasher: ahash::RandomState::with_seeds(seed, !seed, seed.rotate_left(32), seed),
            shared: Vec::new(),
            vacant_shared: Vec::new(),
            used: 0,
            pinned: 0,
            inline_limit: inline_limit.min(MAX_INLINE),
            meta: PhantomData,
        }
    }

    /// Adds a list whose entries may take `capacity` bytes, unless there are [`MAX_LISTS`]. The
    /// caller keeps all lists together within [`MAX_CAPACITY`].
    pub fn add_list(&mut self, capacity: u64) -> Option<ListId> {
        if self.lists.len() == MAX_LISTS {
            return None;
        }
        self.lists.push(List::new(capacity.min(MAX_CAPACITY)));
        Some(ListId(self.lists.len() as u16 - 1))
    }

    /// The size of a list.
    #[inline]
    pub fn list(&self, list: ListId) -> &List {
        &self.lists[list.index()]
    }

    /// The sum of the [charges](Self::charge) of all lists' entries.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Changes a list's bound. Usage over it no longer grows, and the caller
    /// [evicts](Self::evict) the excess at its own pace.
    pub fn set_capacity(&mut self, list: ListId, capacity: u64) {
        self.lists[list.index()].capacity = capacity.min(MAX_CAPACITY);
    }

    /// The memory that an entry takes, with a key and a value of these lengths.
    pub fn charge(&self, key: usize, value: usize, meta: M) -> u64 {
        let outside = if value > self.inline_limit { value + SHARED_OVERHEAD } else { 0 };
        (self.slot_size(key, value, meta) + BUCKET_OVERHEAD + outside) as u64
    }

    /// The memory that this entry takes.
    #[inline]
    pub fn charge_of(&self, handle: Handle) -> u64 {
        let entry = self.peek(handle);
        self.charge(entry.key.len(), entry.size(), entry.meta)
    }

    /// Reads an entry and makes it the newest.
    pub fn get(&mut self, list: ListId, key: &[u8]) -> Option<Entry<'_, M>> {
        let handle = self.find(list, key)?;
        self.promote(handle);
        Some(self.peek(handle))
    }

    /// Looks for an entry without changing the order.
    #[inline]
    pub fn find(&self, list: ListId, key: &[u8]) -> Option<Handle> {
        let mut id = self.list(list).buckets[self.bucket_of(list, key)];
        while id != NIL {
            let slot = self.slab.get(id);
            if Self::key_in(slot) == key {
                return Some(Handle(id));
            }
            id = Link::Chain.read(slot);
        }
        None
    }

    /// Reads an entry without changing the order.
    #[inline(always)]
    pub fn peek(&self, Handle(id): Handle) -> Entry<'_, M> {
        let slot = self.slab.get(id);
        let shape = Shape::read(slot);
        let (key, rest) = slot[HEADER..slot.len() - shape.padding].split_at(shape.key_length);
        let meta = M::read(rest);
        let value = &rest[meta.size()..];
        let shared = shape.is_shared.then(|| &self.shared[word(value, 0) as usize]);
        Entry { list: shape.list, key, meta, value, shared }
    }

    /// Replaces what the owner stored with an entry, by something of the same size.
    #[inline]
    pub fn set_meta(&mut self, Handle(id): Handle, meta: M) {
        let Entry { list, meta: old, .. } = self.peek(Handle(id));
        self.lists[list.index()].retime(old.due(), meta.due());
        self.slab.mark_due(id, meta.due());
        let slot = self.slab.get_mut(id);
        let start = HEADER + Shape::read(slot).key_length;
        meta.write(&mut slot[start..][..meta.size()]);
    }

    /// The entry that a list would evict next.
    pub fn oldest(&self, list: ListId) -> Option<Entry<'_, M>> {
        let oldest = self.list(list).oldest;
        (oldest != NIL).then(|| self.peek(Handle(oldest)))
    }

    /// A list's entries that are not pinned, from the least recently used on.
    pub fn oldest_first(&self, list: ListId) -> impl Iterator<Item = Entry<'_, M>> {
        let present = |id| (id != NIL).then_some(id);
        let ids = std::iter::successors(present(self.list(list).oldest), move |&id| {
            present(self.link(id, Link::Newer))
        });
        ids.map(|id| self.peek(Handle(id)))
    }

    /// Makes an entry the newest of its list.
    #[inline]
    pub fn promote(&mut self, Handle(id): Handle) {
        let list = self.list_of(id);
        if id != self.list(list).newest && !self.is_pinned(Handle(id)) {
            self.unlink(list, id);
            self.push_newest(list, id);
        }
    }

    /// Stores an entry as the newest, showing `on_evict` each entry that makes room for it.
    /// A value over the inline limit is shared, so it should not be a slice of a larger buffer.
    ///
    /// An entry that cannot fit beside the list's pinned ones changes nothing.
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

    /// As [`Self::insert`], where `old` is what [`Self::find`] gives for the key.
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
        let size = self.slot_size(key.len(), value.size(), meta);
        if let Some(Handle(id)) = old {
            if self.overwrite(Handle(id), value, meta, 0) {
                self.unpin(Handle(id));
                return Ok(Handle(id));
            }
            self.remove(Handle(id));
        }
        let limit = capacity.max(used);
        while self.list(list).used + charge > limit && self.evict(list, &mut on_evict) {}

        let id = self.slab.allocate(size);
        self.write(list, id, key, value, meta);
        self.push_newest(list, id);
        self.chain(list, id);
        self.used += charge;
        let grown = &mut self.lists[list.index()];
        grown.len += 1;
        grown.retime(NEVER, meta.due());
        grown.used += charge;
        if grown.len > grown.buckets.len() {
            let chain = grown.buckets.grow();
            self.rechain(list, chain);
        }
        Ok(Handle(id))
    }

    /// Gives an entry a new value where it lies, and makes it the newest unless it is pinned. Returns
    /// false, and changes nothing, if it needs a slot of another size or over `room` more bytes.
    #[inline]
    pub fn overwrite(
        &mut self,
        handle @ Handle(id): Handle,
        value: Value,
        meta: M,
        room: u64,
    ) -> bool {
        let old = self.peek(handle);
        let (list, old_due, old_size) = (old.list, old.meta.due(), old.size() as u64);
        let (key_length, new_size) = (old.key.len(), value.size() as u64);
        if self.slab.get(id).len() != self.slot_size(key_length, value.size(), meta) {
            return false;
        }
        match (old.shared.map(|_| word(old.value, 0)), value) {
            (None, Value::Bytes(bytes)) if bytes.len() <= self.inline_limit => {
                self.write_value(list, id, key_length, bytes, false, meta);
            }
            (Some(number), _)
                if value.size() > self.inline_limit && new_size <= old_size + room =>
            {
                self.shared[number as usize] = Shared::of(value);
                self.write_value(list, id, key_length, &number.to_le_bytes(), true, meta);
                self.recharge(handle, old_size, new_size);
            }
            _ => return false,
        }
        self.lists[list.index()].retime(old_due, meta.due());
        self.promote(handle);
        true
    }

    /// The shared value of an entry has changed in size.
    fn recharge(&mut self, handle @ Handle(id): Handle, old_size: u64, new_size: u64) {
        let (list, is_pinned) = (self.list_of(id), self.is_pinned(handle));
        let list = &mut self.lists[list.index()];
        let change = |total: &mut u64| *total = *total + new_size - old_size;
        change(&mut self.used);
        change(&mut list.used);
        if is_pinned {
            change(&mut self.pinned);
            change(&mut list.pinned);
        }
    }

    /// Shows `on_evict` a list's oldest entry and removes it. Returns whether there was one.
    pub fn evict(&mut self, list: ListId, on_evict: impl FnOnce(Entry<'_, M>)) -> bool {
        let Some(oldest) = self.oldest(list) else { return false };
        on_evict(oldest);
        self.remove(Handle(self.list(list).oldest));
        true
    }

    /// Removes an entry.
    pub fn remove(&mut self, Handle(id): Handle) {
        self.unpin(Handle(id));
        let entry = self.peek(Handle(id));
        let (list, due) = (entry.list, entry.meta.due());
        let charge = self.charge(entry.key.len(), entry.size(), entry.meta);
        if entry.shared.is_some() {
            let number = word(entry.value, 0);
            self.shared[number as usize] = Shared::VACANT;
            self.vacant_shared.push(number);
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
        shrunk.retime(due, NEVER);
        self.shrink_table(list);
    }

    /// Whether [`Self::sweep`] has work at time `now`. At time 0, only that of
    /// [`Self::mark_all_due`] counts.
    #[inline]
    pub fn is_due(&self, now: u64) -> bool {
        self.slab.next_due(now).is_some()
    }

    /// Shows `keep` the entries of one page that has an entry [due](Meta::due) by `now`, and
    /// removes those that it refuses. Returns whether there was such a page.
    pub fn sweep(&mut self, now: u64, mut keep: impl FnMut(Entry<'_, M>) -> bool) -> bool {
        let Some(first) = self.slab.next_due(now) else { return false };
        let (mut id, mut due, mut removed) = (first, u64::MAX, 0);
        while self.slab.holds(first, id) {
            if removed == SWEEP_STEP {
                // Each removal pulls in another entry, which may be dead too. The page stays due.
                return true;
            }
            let entry = self.peek(Handle(id));
            if keep(entry) {
                due = due.min(entry.meta.due());
                id += 1;
            } else {
                self.remove(Handle(id));
                removed += 1;
            }
        }
        self.slab.swept(first, due.max(now.saturating_add(1)));
        true
    }

    /// Makes [`Self::sweep`] look at every entry that exists now.
    pub fn mark_all_due(&mut self) {
        self.slab.mark_all_due();
    }

    /// Shows `visit` the few entries at `cursor` and returns the next cursor. A scan from 0 back
    /// to 0 shows, at least once, every entry that was in the list throughout.
    pub fn scan(&self, list: ListId, cursor: u64, mut visit: impl FnMut(Entry<'_, M>)) -> u64 {
        let buckets = &self.list(list).buckets;
        let (bucket, next) = buckets.step(cursor);
        let mut id = buckets[bucket];
        while id != NIL {
            visit(self.peek(Handle(id)));
            id = self.link(id, Link::Chain);
        }
        next
    }

    fn slot_size(&self, key: usize, value: usize, meta: M) -> usize {
        let value = if value > self.inline_limit { size_of::<u32>() } else { value };
        slab::slot_size(HEADER + key + meta.size() + value)
    }

    /// Fills all of a slot but its links.
    fn write(&mut self, list: ListId, id: Id, key: &[u8], value: Value, meta: M) {
        let number;
        let (stored, is_shared) = match value {
            Value::Bytes(bytes) if bytes.len() <= self.inline_limit => (&bytes[..], false),
            _ => {
                number = self.share(value).to_le_bytes();
                (&number[..], true)
            }
        };
        self.slab.get_mut(id)[HEADER..][..key.len()].copy_from_slice(key);
        self.write_value(list, id, key.len(), stored, is_shared, meta);
    }

    /// Fills all of a slot that comes after its key. `stored` is the value, or its number if it `is_shared`.
    #[inline]
    fn write_value(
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
        let (meta_room, value_room) = slot[HEADER + key_length..].split_at_mut(meta.size());
        meta.write(meta_room);
        value_room[..stored.len()].copy_from_slice(stored);
        let padding = value_room.len() - stored.len();
        Shape { key_length, padding, is_shared, list }.write(slot);
    }

    /// Keeps a value outside the slots, and returns its number.
    fn share(&mut self, value: Value) -> u32 {
        let number = self.vacant_shared.pop().unwrap_or_else(|| {
            self.shared.push(Shared::VACANT);
            self.shared.len() as u32 - 1
        });
        self.shared[number as usize] = Shared::of(value);
        number
    }
}
