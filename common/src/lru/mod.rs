//! An exact, byte-bounded LRU with O(1) operations.
//!
//! Each entry is stored in one *slot*: a block of bytes with the entry's key, its value, and the
//! links that form the order of use and the hash chains. A value up to the *inline limit* is copied
//! into the slot. A larger value is *shared*: it lives in a [`Bytes`](bytes::Bytes) of its own,
//! which readers get without a copy. A [`Structure`] is kept outside the slot too. An entry's
//! *charge* is all the memory that the entry takes, and capacities limit the sum of the charges.
//!
//! Entries belong to *lists*, each with its own keys, order of use and capacity. All lists pack
//! their slots into the same pages, so that many lists waste no more memory than one. The LRU takes
//! no lock and reads no clock.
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
//!
//! This file has the [`Lru`] itself, and its reads.
//!
//! | module | job |
//! |---|---|
//! | `entry`, `value` | what a reader gets, and what a writer stores |
//! | `writes` | inserts, overwrites, evicts and removes entries |
//! | `pins` | keeps chosen entries from being evicted |
//! | `sweep` | removes expired entries, a page at a time |
//! | `prefetch` | overlaps the CPU cache misses of many look-ups |
//! | `list`, `buckets` | one list's totals and hash table |
//! | `links` | maintains the order of use and the hash chains |
//! | `slot`, `slab` | the layout of a slot, and the pages that slots are packed into |

mod buckets;
mod entry;
mod links;
mod list;
mod pins;
mod prefetch;
mod slab;
mod slot;
mod sweep;
#[cfg(test)]
mod tests;
mod value;
mod writes;

pub use entry::{Entry, Handle, Meta};
pub use list::{List, ListId};
pub use prefetch::WINDOW;
pub use value::{Structure, Value};
pub use writes::TooLarge;

use slab::{Id, NIL, Slab};
use slot::{HEADER, Link, Shape, read_u32};
use std::marker::PhantomData;
use value::Shared;

/// The most lists in one LRU, since a slot has 10 bits to name its list.
pub const MAX_LISTS: usize = 1024;
/// The bytes that a shared value is charged for its handle, reference count and allocator header.
const SHARED_OVERHEAD: usize = 80;
/// The bytes that an entry is charged for its part of the bucket array.
const BUCKET_OVERHEAD: usize = size_of::<Id>();

/// The highest inline limit: a value of more bytes is never copied into its slot.
pub const MAX_INLINE: usize = 8 * 1024;
/// The most bytes that one LRU can address, which is 64 GiB. A higher capacity is lowered to this.
pub const MAX_CAPACITY: u64 = slab::MAX_BYTES;

/// How an [`Lru`] stores its entries.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A value of up to this many bytes is copied into its entry's slot. A limit over
    /// [`MAX_INLINE`] is lowered to that.
    pub inline_limit: usize,
    /// The seed of the hash function. The default is random, so that clients cannot choose keys
    /// that collide.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { inline_limit: MAX_INLINE, seed: crate::random_id() }
    }
}

/// The cache. `M` is the [`Meta`] data that the owner keeps with each entry. See the [module](self)
/// for the layout.
pub struct Lru<M> {
    slab: Slab,
    lists: Vec<List>,
    hasher: ahash::RandomState,
    /// The values that live outside the slots. The slot of such a value stores its index here.
    shared: Vec<Shared>,
    /// The indexes in `shared` that are free for reuse.
    vacant_shared: Vec<u32>,
    /// The sum of the charges of all lists' entries.
    used: u64,
    /// The part of `used` that belongs to pinned entries.
    pinned: u64,
    inline_limit: usize,
    meta: PhantomData<M>,
}

impl<M: Meta> Lru<M> {
    /// Creates a cache with no lists.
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

    /// Adds a list whose entries may take `capacity` bytes. Returns `None` if there are
    /// [`MAX_LISTS`] already. The caller must keep the usage of all lists together within
    /// [`MAX_CAPACITY`].
    pub fn add_list(&mut self, capacity: u64) -> Option<ListId> {
        if self.lists.len() == MAX_LISTS {
            return None;
        }
        self.lists.push(List::new(capacity.min(MAX_CAPACITY)));
        Some(ListId(self.lists.len() as u16 - 1))
    }

    /// Returns a list, from which its length, usage and capacity can be read.
    #[inline]
    pub fn list(&self, list: ListId) -> &List {
        &self.lists[list.index()]
    }

    /// Returns the sum of the [charges](Self::charge) of all lists' entries.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Changes a list's capacity. This evicts nothing. If the list is over the new capacity, its
    /// usage stops growing, and the caller [evicts](Self::evict) the excess at its own pace.
    pub fn set_capacity(&mut self, list: ListId, capacity: u64) {
        self.lists[list.index()].capacity = capacity.min(MAX_CAPACITY);
    }

    /// Returns the bytes of memory that an entry would take, with a key and a value of these sizes.
    pub fn charge(&self, key_length: usize, value_size: usize, meta: M) -> u64 {
        let outside = if value_size > self.inline_limit { value_size + SHARED_OVERHEAD } else { 0 };
        (self.slot_size(key_length, value_size, meta) + BUCKET_OVERHEAD + outside) as u64
    }

    /// Returns the bytes of memory that a stored entry takes.
    #[inline]
    pub fn charge_of(&self, handle: Handle) -> u64 {
        let entry = self.peek(handle);
        self.charge(entry.key.len(), entry.size(), entry.meta)
    }

    /// Returns the entry of `key`, if there is one, and makes it the most recently used.
    pub fn get(&mut self, list: ListId, key: &[u8]) -> Option<Entry<'_, M>> {
        let handle = self.find(list, key)?;
        self.promote(handle);
        Some(self.peek(handle))
    }

    /// Returns the handle of the entry of `key`, if there is one. The order of use does not change.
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

    /// Returns the entry that a handle refers to. The order of use does not change.
    #[inline(always)]
    pub fn peek(&self, Handle(id): Handle) -> Entry<'_, M> {
        let slot = self.slab.get(id);
        let shape = Shape::read(slot);
        let (key, rest) = slot[HEADER..slot.len() - shape.padding].split_at(shape.key_length);
        let meta = M::read(rest);
        let stored = &rest[meta.size()..];
        let shared = shape.is_shared.then(|| &self.shared[read_u32(stored, 0) as usize]);
        Entry { list: shape.list, key, meta, stored, shared }
    }

    /// Returns the entry that `list` would evict next, or `None` if the list has no unpinned entry.
    pub fn oldest(&self, list: ListId) -> Option<Entry<'_, M>> {
        let oldest = self.list(list).oldest;
        (oldest != NIL).then(|| self.peek(Handle(oldest)))
    }

    /// Returns the unpinned entries of `list`, from the least to the most recently used.
    pub fn oldest_first(&self, list: ListId) -> impl Iterator<Item = Entry<'_, M>> {
        let present = |id| (id != NIL).then_some(id);
        let ids = std::iter::successors(present(self.list(list).oldest), move |&id| {
            present(self.link(id, Link::Newer))
        });
        ids.map(|id| self.peek(Handle(id)))
    }

    /// Makes an entry the most recently used of its list. Does nothing to a pinned entry.
    #[inline]
    pub fn promote(&mut self, Handle(id): Handle) {
        let list = self.list_of(id);
        if id != self.list(list).newest && !self.is_pinned(Handle(id)) {
            self.unlink(list, id);
            self.push_newest(list, id);
        }
    }

    /// Calls `visit` with the entries of the one hash bucket at `cursor`, and returns the next
    /// cursor, which is 0 at the end.
    ///
    /// The list may change between calls. A scan that starts at 0 and runs to the end visits, at
    /// least once, every entry that was in the list for that whole time.
    pub fn scan(&self, list: ListId, cursor: u64, mut visit: impl FnMut(Entry<'_, M>)) -> u64 {
        let buckets = &self.list(list).buckets;
        let (bucket, next) = buckets.scan_step(cursor);
        let mut id = buckets[bucket];
        while id != NIL {
            visit(self.peek(Handle(id)));
            id = self.link(id, Link::Chain);
        }
        next
    }

    /// Returns the size of the slot for an entry. A shared value takes only its index in the slot.
    fn slot_size(&self, key_length: usize, value_size: usize, meta: M) -> usize {
        let stored = if value_size > self.inline_limit { size_of::<u32>() } else { value_size };
        slab::slot_size(HEADER + key_length + meta.size() + stored)
    }
}
