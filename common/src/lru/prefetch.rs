//! Brings what look-ups will touch into the processor's cache.
//!
//! In a large store, a read is a chain of misses: the bucket, each slot on the way to the entry,
//! and its two neighbours in the order of use. Taking many reads a step at a time lets their
//! misses overlap. None of this changes any result.

use super::slab::{Id, MIN_SLOT, NIL};
use super::slot::Link;
use super::{Handle, ListId, Lru, Meta};
use crate::prefetch::{CACHE_LINE, fetch};

/// So many look-ups overlap. What more of them fetched would be gone again before it was used.
pub const WINDOW: usize = 64;
/// The processor fetches the rest of a longer slot by itself, once that is being read.
const LINES_OF_A_SLOT: usize = 4;

impl<M: Meta> Lru<M> {
    /// Prepares for look-ups of the first [`WINDOW`] of `keys`.
    pub fn prefetch<'a>(&self, list: ListId, keys: impl Iterator<Item = &'a [u8]>) {
        let (buckets, mut count) = (&self.list(list).buckets, 0);
        let mut searches: [(&[u8], Id); WINDOW] = [(&[], NIL); WINDOW];
        for (search, key) in searches.iter_mut().zip(keys) {
            let bucket = self.bucket_of(list, key);
            fetch(&buckets[bucket]);
            (*search, count) = ((key, bucket as Id), count + 1);
        }
        for (_, place) in &mut searches[..count] {
            *place = buckets[*place as usize];
            self.fetch_start(*place);
        }
        // Each pass follows every chain by one slot, and keeps the searches that must go on.
        while count > 0 {
            for at in 0..std::mem::take(&mut count) {
                let (key, id) = searches[at];
                if id == NIL {
                    continue;
                }
                let slot = self.slab.get(id);
                if Self::key_in(slot) == key {
                    slot.iter()
                        .step_by(CACHE_LINE)
                        .take(LINES_OF_A_SLOT)
                        .chain(slot.last())
                        .for_each(fetch);
                    self.prefetch_neighbours(Handle(id));
                } else {
                    let next = Link::Chain.read(slot);
                    self.fetch_start(next);
                    (searches[count], count) = ((key, next), count + 1);
                }
            }
        }
    }

    /// Prepares for a [promotion](Self::promote).
    #[inline]
    pub fn prefetch_neighbours(&self, Handle(id): Handle) {
        for neighbour in [Link::Newer, Link::Older].map(|to| self.link(id, to)) {
            if neighbour != NIL {
                fetch(&self.slab.get(neighbour)[0]);
            }
        }
    }

    /// Fetches a slot's links and a short key, which may lie on two lines.
    #[inline]
    fn fetch_start(&self, id: Id) {
        if id != NIL {
            let slot = self.slab.get(id);
            fetch(&slot[0]);
            fetch(&slot[MIN_SLOT - 1]);
        }
    }
}
