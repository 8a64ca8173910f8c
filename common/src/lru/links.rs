//! Maintains the two structures that are linked through the slots: each list's order of use, which
//! is a doubly linked list, and the singly linked chain of each hash bucket.

use super::slab::{Id, NIL};
use super::slot::{HEADER, Link, Shape};
use super::{ListId, Lru, Meta};

impl<M: Meta> Lru<M> {
    #[inline]
    pub(super) fn link(&self, id: Id, link: Link) -> Id {
        link.read(self.slab.get(id))
    }

    #[inline]
    pub(super) fn set_link(&mut self, id: Id, link: Link, to: Id) {
        link.write(self.slab.get_mut(id), to);
    }

    #[inline]
    pub(super) fn key_in(slot: &[u8]) -> &[u8] {
        &slot[HEADER..][..Shape::read(slot).key_length]
    }

    #[inline]
    pub(super) fn list_of(&self, id: Id) -> ListId {
        Shape::read(self.slab.get(id)).list
    }

    /// Makes two entries neighbours in the order of use. If `newer` is `NIL`, `older` becomes the
    /// list's newest entry, and if `older` is `NIL`, `newer` becomes its oldest.
    #[inline]
    pub(super) fn join(&mut self, list: ListId, newer: Id, older: Id) {
        match newer {
            NIL => self.lists[list.index()].newest = older,
            _ => self.set_link(newer, Link::Older, older),
        }
        match older {
            NIL => self.lists[list.index()].oldest = newer,
            _ => self.set_link(older, Link::Newer, newer),
        }
    }

    /// Takes an entry out of the order of use.
    #[inline]
    pub(super) fn unlink(&mut self, list: ListId, id: Id) {
        self.join(list, self.link(id, Link::Newer), self.link(id, Link::Older));
    }

    /// Adds an entry that is not in the order of use as the newest.
    #[inline]
    pub(super) fn push_newest(&mut self, list: ListId, id: Id) {
        self.join(list, id, self.lists[list.index()].newest);
        self.join(list, NIL, id);
    }

    #[inline]
    pub(super) fn bucket_of(&self, list: ListId, key: &[u8]) -> usize {
        self.lists[list.index()].buckets.of(self.hasher.hash_one(key))
    }

    /// Puts an entry at the head of its bucket's chain.
    pub(super) fn chain(&mut self, list: ListId, id: Id) {
        let bucket = self.bucket_of(list, Self::key_in(self.slab.get(id)));
        let head = std::mem::replace(&mut self.lists[list.index()].buckets[bucket], id);
        self.set_link(id, Link::Chain, head);
    }

    /// Puts each entry of the detached chain that starts at `id` into its bucket, after the table
    /// has changed size.
    pub(super) fn rechain(&mut self, list: ListId, mut id: Id) {
        while id != NIL {
            let next = self.link(id, Link::Chain);
            self.chain(list, id);
            id = next;
        }
    }

    /// Grows a list's hash table to at least `count` buckets, so that adding that many entries
    /// splits no bucket.
    pub fn reserve(&mut self, list: ListId, count: usize) {
        while self.list(list).buckets.len() < count {
            let chain = self.lists[list.index()].buckets.grow();
            self.rechain(list, chain);
        }
    }

    /// Shrinks a list's hash table until it is not much larger than its entries need.
    #[inline]
    pub fn shrink_table(&mut self, list: ListId) {
        // The slack keeps a full cache from splitting and merging one bucket over and over.
        let max_buckets = self.list(list).len * 5 / 4 + 16;
        while self.list(list).buckets.len() > max_buckets {
            let chain = self.lists[list.index()].buckets.shrink();
            self.rechain(list, chain);
        }
    }

    /// Takes an entry out of its bucket's chain.
    pub(super) fn unchain(&mut self, list: ListId, id: Id) {
        let bucket = self.bucket_of(list, Self::key_in(self.slab.get(id)));
        self.redirect_chain(list, bucket, id, self.link(id, Link::Chain));
    }

    /// Repairs the links to an entry that the slab has moved from slot `from` to slot `to`.
    pub(super) fn follow_move(&mut self, from: Id, to: Id) {
        let list = self.list_of(to);
        // A pinned entry links to itself, and the moved bytes still have the old address.
        let was_pinned = self.link(to, Link::Newer) == from;
        if was_pinned {
            self.mark_pinned(to);
        } else {
            self.join(list, self.link(to, Link::Newer), to);
            self.join(list, to, self.link(to, Link::Older));
        }
        let bucket = self.bucket_of(list, Self::key_in(self.slab.get(to)));
        self.redirect_chain(list, bucket, from, to);
    }

    /// Replaces the link to `from` in the chain of `bucket` by a link to `to`. The chain must have
    /// such a link.
    fn redirect_chain(&mut self, list: ListId, bucket: usize, from: Id, to: Id) {
        let head = &mut self.lists[list.index()].buckets[bucket];
        if *head == from {
            *head = to;
            return;
        }
        let mut previous = *head;
        while self.link(previous, Link::Chain) != from {
            previous = self.link(previous, Link::Chain);
        }
        self.set_link(previous, Link::Chain, to);
    }
}
