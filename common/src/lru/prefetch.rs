//! Loads the memory that look-ups will touch into the processor's cache.
//!
//! In a large LRU, a read is a series of cache misses: the bucket, each slot of the chain up to the
//! entry, and the entry's two neighbours in the order of use. Advancing many reads together, one
//! miss at a time, lets their misses overlap. Prefetching never changes a result.

use super::slab::{Id, MIN_SLOT, NIL};
use super::slot::Link;
use super::{Handle, ListId, Lru, Meta};
use crate::prefetch::{CACHE_LINE, fetch};

/// The most look-ups that one call of [`Lru::prefetch`] prepares. With more, the first lines that
/// were fetched would leave the processor's cache again before they were used.
pub const WINDOW: usize = 64;
/// How many cache lines are fetched from the start of a slot. The processor fetches the rest of a
/// longer slot by itself, once the slot is being read.
const LINES_OF_A_SLOT: usize = 4;

impl<M: Meta> Lru<M> {
    /// Prefetches what look-ups of the first [`WINDOW`] of `keys` will read.
    pub fn prefetch<'a>(&self, list: ListId, keys: impl Iterator<Item = &'a [u8]>) {
        let buckets = &self.list(list).buckets;
        let mut searches: [(&[u8], Id); WINDOW] = [(&[], NIL); WINDOW];
        let mut count = 0;
        // Until its bucket has been read, a search has the bucket's index in place of a slot's id.
        for (search, key) in searches.iter_mut().zip(keys) {
            let bucket = self.bucket_of(list, key);
            fetch(&buckets[bucket]);
            *search = (key, bucket as Id);
            count += 1;
        }
        for (_, place) in &mut searches[..count] {
            *place = buckets[*place as usize];
            self.fetch_start(*place);
        }
        while count > 0 {
            count = self.advance_searches(&mut searches[..count]);
        }
    }

    /// Moves each search, which is a key and the slot to compare it with, one slot along its chain.
    /// Gathers the searches that must go on at the front of `searches`, and returns their number.
    #[inline(always)]
    fn advance_searches(&self, searches: &mut [(&[u8], Id)]) -> usize {
        let mut unfinished = 0;
        for index in 0..searches.len() {
            let (key, id) = searches[index];
            if id == NIL {
                continue;
            }
            let slot = self.slab.get(id);
            if Self::key_in(slot) == key {
                let first_lines = slot.iter().step_by(CACHE_LINE).take(LINES_OF_A_SLOT);
                first_lines.chain(slot.last()).for_each(fetch);
                self.prefetch_neighbours(Handle(id));
            } else {
                let next = Link::Chain.read(slot);
                self.fetch_start(next);
                searches[unfinished] = (key, next);
                unfinished += 1;
            }
        }
        unfinished
    }

    /// Prefetches an entry's neighbours in the order of use, which [`Self::promote`] will write to.
    #[inline]
    pub fn prefetch_neighbours(&self, Handle(id): Handle) {
        for neighbour in [Link::Newer, Link::Older].map(|to| self.link(id, to)) {
            if neighbour != NIL {
                fetch(&self.slab.get(neighbour)[0]);
            }
        }
    }

    /// Prefetches the start of a slot: its links and a short key, which may span two cache lines.
    #[inline]
    fn fetch_start(&self, id: Id) {
        if id != NIL {
            let slot = self.slab.get(id);
            fetch(&slot[0]);
            fetch(&slot[MIN_SLOT - 1]);
        }
    }
}
