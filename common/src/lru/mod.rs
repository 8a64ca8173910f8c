//! An exact, byte-bounded LRU with O(1) operations.
//!
//! An entry is one slot, and the list and the hash chain run through the slots themselves:
//!
//! ```text
//! | newer u32 | older u32 | chain u32 | key length u16 | value length u16 | meta | key | value |
//! ```
//!
//! A value over the inline limit lives in a [`Bytes`] of its own, which readers share, and the
//! slot holds its number. There is no lock here, and no clock.
//!
//! ```
//! use ringcache_common::lru::Lru;
//!
//! let mut lru = Lru::<()>::new(1024, Default::default());
//! lru.insert(b"Tom", &"630".into(), (), |evicted| println!("{:?}", evicted.key))?;
//! assert_eq!(lru.get(b"Tom").unwrap().value(), b"630");
//! # Ok::<(), ringcache_common::lru::TooLarge>(())
//! ```

mod buckets;
mod slab;
#[cfg(test)]
mod tests;

use crate::key::MAX_KEY;
use buckets::Buckets;
use bytes::{Bytes, BytesMut};
use slab::{Id, NIL, Slab};
use std::marker::PhantomData;

const NEWER: usize = 0;
const OLDER: usize = 4;
const CHAIN: usize = 8;
const LENGTHS: usize = 12;
const HEADER: usize = 16;
/// The value length that marks a shared value.
const SHARED: usize = 0xffff;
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

/// Fixed-size data that the owner of an [`Lru`] keeps with each entry.
pub trait Meta: Copy {
    /// Bytes in the slot.
    const SIZE: usize;
    /// Encodes into exactly `SIZE` bytes.
    fn write(self, bytes: &mut [u8]);
    /// Decodes what [`Meta::write`] wrote.
    fn read(bytes: &[u8]) -> Self;
    /// When [`Lru::sweep`] should look at the entry.
    fn due(self) -> u64 {
        u64::MAX
    }
}

impl Meta for () {
    const SIZE: usize = 0;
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
    /// Its key.
    pub key: &'a [u8],
    /// What the owner stored with it.
    pub meta: M,
    value: &'a [u8],
    shared: Option<&'a Bytes>,
}

impl<'a, M> Entry<'a, M> {
    /// Its value.
    pub fn value(&self) -> &'a [u8] {
        self.shared.map_or(self.value, |shared| shared)
    }

    /// As [`Self::to_bytes`], but a copy is carved out of `arena` instead of being allocated.
    pub fn to_bytes_in(&self, arena: &mut BytesMut) -> Bytes {
        self.shared.cloned().unwrap_or_else(|| {
            if arena.capacity() < self.value.len() {
                arena.reserve(MAX_INLINE);
            }
            arena.extend_from_slice(self.value);
            arena.split().freeze()
        })
    }

    /// Its value, copied only if it is stored inline.
    pub fn to_bytes(&self) -> Bytes {
        self.shared.map_or_else(|| Bytes::copy_from_slice(self.value), Bytes::clone)
    }
}

/// The cache. See the [module](self) for its layout.
pub struct Lru<M> {
    slab: Slab,
    buckets: Buckets,
    hasher: ahash::RandomState,
    newest: Id,
    oldest: Id,
    shared: Vec<Bytes>,
    vacant_shared: Vec<u32>,
    len: usize,
    used: u64,
    capacity: u64,
    inline_limit: usize,
    sweep_cursor: usize,
    meta: PhantomData<M>,
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

impl<M: Meta> Lru<M> {
    /// An empty cache whose entries may take `capacity` bytes.
    pub fn new(capacity: u64, Options { inline_limit, seed }: Options) -> Self {
        Self {
            slab: Slab::default(),
            buckets: Buckets::new(),
            hasher: ahash::RandomState::with_seeds(seed, !seed, seed.rotate_left(32), seed),
            newest: NIL,
            oldest: NIL,
            shared: Vec::new(),
            vacant_shared: Vec::new(),
            len: 0,
            used: 0,
            capacity: capacity.min(MAX_CAPACITY),
            inline_limit: inline_limit.min(MAX_INLINE),
            sweep_cursor: 0,
            meta: PhantomData,
        }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of the entries' [charges](Self::charge).
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The bound on [`Self::used`].
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Changes the bound. Usage over it no longer grows, and the caller [evicts](Self::evict)
    /// the excess at its own pace.
    pub fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity.min(MAX_CAPACITY);
    }

    /// The memory that an entry with a key and value of these lengths takes.
    pub fn charge(&self, key: usize, value: usize) -> u64 {
        let outside = if value > self.inline_limit { value + SHARED_OVERHEAD } else { 0 };
        (self.slot_size(key, value) + BUCKET_OVERHEAD + outside) as u64
    }

    /// Reads an entry and makes it the newest.
    pub fn get(&mut self, key: &[u8]) -> Option<Entry<'_, M>> {
        let handle = self.find(key)?;
        self.promote(handle);
        Some(self.peek(handle))
    }

    /// Looks for an entry without changing the order.
    pub fn find(&self, key: &[u8]) -> Option<Handle> {
        let mut id = self.buckets[self.bucket_of(key)];
        while id != NIL {
            let slot = self.slab.get(id);
            if Self::key_in(slot) == key {
                return Some(Handle(id));
            }
            id = word(slot, CHAIN);
        }
        None
    }

    /// Brings what reads of `keys` will touch into the CPU's cache. A lookup is a chain of cache
    /// misses; taking many a step at a time lets the misses overlap.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let buckets: Vec<usize> = keys.map(|key| self.bucket_of(key)).collect();
        let mut ids: Vec<Id> = buckets.into_iter().map(|bucket| self.buckets[bucket]).collect();
        let touch = |id: Id| {
            let slot = self.slab.get(id);
            slot[0] ^ slot[slot.len() / 2] ^ slot[slot.len() - 1]
        };
        ids.retain(|&id| id != NIL);
        let mut sum = ids.iter().fold(0, |sum, &id| sum ^ touch(id));
        for id in ids.iter().flat_map(|&id| [CHAIN, NEWER, OLDER].map(|field| self.link(id, field)))
        {
            sum ^= if id == NIL { 0 } else { self.slab.get(id)[0] };
        }
        std::hint::black_box(sum);
    }

    /// Reads an entry without changing the order.
    pub fn peek(&self, Handle(id): Handle) -> Entry<'_, M> {
        let slot = self.slab.get(id);
        let key = Self::key_in(slot);
        let meta = M::read(&slot[HEADER..][..M::SIZE]);
        let rest = &slot[HEADER + M::SIZE + key.len()..];
        match word(slot, LENGTHS) as usize >> 16 {
            SHARED => {
                let shared = Some(&self.shared[word(rest, 0) as usize]);
                Entry { key, meta, value: &rest[..4], shared }
            }
            length => Entry { key, meta, value: &rest[..length], shared: None },
        }
    }

    /// Replaces what the owner stored with an entry.
    pub fn set_meta(&mut self, Handle(id): Handle, meta: M) {
        self.slab.mark_due(id, meta.due());
        meta.write(&mut self.slab.get_mut(id)[HEADER..][..M::SIZE]);
    }

    /// The entry that would be evicted next.
    pub fn oldest(&self) -> Option<Entry<'_, M>> {
        (!self.is_empty()).then(|| self.peek(Handle(self.oldest)))
    }

    /// Makes an entry the newest.
    pub fn promote(&mut self, Handle(id): Handle) {
        if id != self.newest {
            self.join(self.link(id, NEWER), self.link(id, OLDER));
            self.push_newest(id);
        }
    }

    /// Stores an entry as the newest, showing `on_evict` each entry that makes room for it.
    /// A value over the inline limit is shared, so it should not be a slice of a larger buffer.
    ///
    /// An entry that cannot fit changes nothing.
    pub fn insert(
        &mut self,
        key: &[u8],
        value: &Bytes,
        meta: M,
        mut on_evict: impl FnMut(Entry<'_, M>),
    ) -> Result<(), TooLarge> {
        let charge = self.charge(key.len(), value.len());
        if charge > self.capacity || key.len() > MAX_KEY {
            return Err(TooLarge);
        }
        let limit = self.capacity.max(self.used);
        let size = self.slot_size(key.len(), value.len());
        if let Some(Handle(id)) = self.find(key) {
            let both_inline =
                self.peek(Handle(id)).shared.is_none() && value.len() <= self.inline_limit;
            if both_inline && self.slab.get(id).len() == size {
                self.write(id, key, value, meta);
                self.promote(Handle(id));
                return Ok(());
            }
            self.remove(Handle(id));
        }
        while self.used + charge > limit && self.evict(&mut on_evict) {}

        let id = self.slab.allocate(size);
        self.write(id, key, value, meta);
        self.push_newest(id);
        self.chain(id);
        self.len += 1;
        self.used += charge;
        if self.len > self.buckets.len() {
            let chain = self.buckets.grow();
            self.rechain(chain);
        }
        Ok(())
    }

    /// Shows `on_evict` the oldest entry and removes it. Returns whether there was one.
    pub fn evict(&mut self, on_evict: impl FnOnce(Entry<'_, M>)) -> bool {
        let Some(oldest) = self.oldest() else { return false };
        on_evict(oldest);
        self.remove(Handle(self.oldest));
        true
    }

    /// Removes an entry.
    pub fn remove(&mut self, Handle(id): Handle) {
        let entry = self.peek(Handle(id));
        let shared = entry.shared.map(|_| word(entry.value, 0));
        self.used -= self.charge(entry.key.len(), entry.value().len());
        self.len -= 1;
        if let Some(number) = shared {
            self.shared[number as usize] = Bytes::new();
            self.vacant_shared.push(number);
        }
        self.join(self.link(id, NEWER), self.link(id, OLDER));
        self.redirect_chain(id, id, self.link(id, CHAIN));
        if let Some(moved_from) = self.slab.free(id) {
            self.join(self.link(id, NEWER), id);
            self.join(id, self.link(id, OLDER));
            self.redirect_chain(id, moved_from, id);
        }
        // The slack keeps a full cache from splitting and merging one bucket over and over.
        while self.buckets.len() > self.len + self.len / 4 + 16 {
            let chain = self.buckets.shrink();
            self.rechain(chain);
        }
    }

    /// Shows `keep` the entries of one page that has an entry [due](Meta::due) by `now`, and
    /// removes those that it refuses. Returns whether there was such a page.
    pub fn sweep(&mut self, now: u64, mut keep: impl FnMut(Entry<'_, M>) -> bool) -> bool {
        let Some(first) = self.slab.next_due(&mut self.sweep_cursor, now) else { return false };
        let (mut id, mut due, before) = (first, u64::MAX, self.len);
        while self.slab.holds(first, id) {
            if before - self.len == SWEEP_STEP {
                // Each removal pulls in another entry, which may be dead too. The page stays due.
                return true;
            }
            let entry = self.peek(Handle(id));
            if keep(entry) {
                due = due.min(entry.meta.due());
                id += 1;
            } else {
                self.remove(Handle(id));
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
    /// to 0 shows, at least once, every entry that existed throughout.
    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(Entry<'_, M>)) -> u64 {
        let (bucket, next) = self.buckets.step(cursor);
        let mut id = self.buckets[bucket];
        while id != NIL {
            visit(self.peek(Handle(id)));
            id = self.link(id, CHAIN);
        }
        next
    }

    fn slot_size(&self, key: usize, value: usize) -> usize {
        let value = if value > self.inline_limit { size_of::<u32>() } else { value };
        slab::slot_size(HEADER + M::SIZE + key + value)
    }

    #[inline]
    fn key_in(slot: &[u8]) -> &[u8] {
        &slot[HEADER + M::SIZE..][..word(slot, LENGTHS) as usize & 0xffff]
    }

    fn write(&mut self, id: Id, key: &[u8], value: &Bytes, meta: M) {
        let number;
        let (length, stored) = if value.len() > self.inline_limit {
            let vacant = self.vacant_shared.pop().unwrap_or_else(|| {
                self.shared.push(Bytes::new());
                self.shared.len() as u32 - 1
            });
            self.shared[vacant as usize] = value.clone();
            number = vacant.to_le_bytes();
            (SHARED, &number[..])
        } else {
            (value.len(), &value[..])
        };
        self.set_link(id, LENGTHS, (length << 16 | key.len()) as u32);
        self.set_meta(Handle(id), meta);
        let rest = &mut self.slab.get_mut(id)[HEADER + M::SIZE..];
        rest[..key.len()].copy_from_slice(key);
        rest[key.len()..][..stored.len()].copy_from_slice(stored);
    }

    fn link(&self, id: Id, field: usize) -> Id {
        word(self.slab.get(id), field)
    }

    fn set_link(&mut self, id: Id, field: usize, to: Id) {
        self.slab.get_mut(id)[field..][..4].copy_from_slice(&to.to_le_bytes());
    }

    /// Makes two entries neighbours in the list. `NIL` stands for that end of it.
    fn join(&mut self, newer: Id, older: Id) {
        match newer {
            NIL => self.newest = older,
            _ => self.set_link(newer, OLDER, older),
        }
        match older {
            NIL => self.oldest = newer,
            _ => self.set_link(older, NEWER, newer),
        }
    }

    fn push_newest(&mut self, id: Id) {
        self.join(id, self.newest);
        self.join(NIL, id);
    }

    fn bucket_of(&self, key: &[u8]) -> usize {
        self.buckets.of(self.hasher.hash_one(key))
    }

    fn chain(&mut self, id: Id) {
        let bucket = self.bucket_of(Self::key_in(self.slab.get(id)));
        self.set_link(id, CHAIN, self.buckets[bucket]);
        self.buckets[bucket] = id;
    }

    fn rechain(&mut self, mut id: Id) {
        while id != NIL {
            let next = self.link(id, CHAIN);
            self.chain(id);
            id = next;
        }
    }

    /// In the hash chain for the key in slot `id`, points the link to `from` at `to` instead.
    fn redirect_chain(&mut self, id: Id, from: Id, to: Id) {
        let bucket = self.bucket_of(Self::key_in(self.slab.get(id)));
        let mut at = self.buckets[bucket];
        if at == from {
            self.buckets[bucket] = to;
            return;
        }
        while self.link(at, CHAIN) != from {
            at = self.link(at, CHAIN);
        }
        self.set_link(at, CHAIN, to);
    }
}
