//! An entry as readers see it, and the data that the LRU's owner keeps with each entry.

use super::slab::Id;
use super::slot::read_u32;
use super::value::Shared;
use super::{ListId, MAX_INLINE, Structure};
use bytes::{Bytes, BytesMut};

/// Data that the owner of an [`Lru`](super::Lru) keeps with each entry, such as its expiry. The
/// data is encoded into the entry's slot, and its size may differ from entry to entry.
pub trait Meta: Copy {
    /// Returns the number of bytes that the data takes in the slot.
    fn size(self) -> usize;
    /// Encodes the data into `bytes`, whose length is exactly [`Meta::size`].
    fn write(self, bytes: &mut [u8]);
    /// Decodes what [`Meta::write`] wrote at the start of `bytes`.
    fn read(bytes: &[u8]) -> Self;
    /// Returns the time at which the entry is *due*: when [`Lru::sweep`](super::Lru::sweep) should
    /// offer it for removal. The owner chooses the unit. `u64::MAX` means never.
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

/// The address of an entry. It is valid only until the next insertion or removal in any list,
/// because a removal moves another entry into the freed slot.
#[derive(Clone, Copy, Debug)]
pub struct Handle(pub(super) Id);

/// An entry that is borrowed from the LRU.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a, M> {
    /// The list that the entry is in.
    pub list: ListId,
    /// The entry's key.
    pub key: &'a [u8],
    /// The data that the owner stored with the entry.
    pub meta: M,
    /// What the slot has for a value: the value itself if it is inline, and otherwise its index
    /// among the shared values.
    pub(super) stored: &'a [u8],
    /// The value, if it lives outside the slot.
    pub(super) shared: Option<&'a Shared>,
}

impl<'a, M> Entry<'a, M> {
    /// Returns the bytes of the value. They are empty if the entry holds a structure.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        match self.shared {
            None => self.stored,
            Some(Shared::Bytes(bytes)) => bytes,
            Some(Shared::Structure(_)) => &[],
        }
    }

    /// Returns the entry's structure, or `None` if the entry holds bytes.
    #[inline]
    pub fn structure(&self) -> Option<&'a Structure> {
        if let Some(Shared::Structure(structure)) = self.shared { Some(structure) } else { None }
    }

    /// Returns the length of the value in bytes, or the memory that the structure is charged for.
    #[inline]
    pub fn size(&self) -> usize {
        self.shared.map_or(self.stored.len(), |shared| shared.as_value().size())
    }

    /// Returns the index of the value in the LRU's array of shared values, or `None` if the value
    /// is inline.
    #[inline]
    pub(super) fn shared_index(&self) -> Option<u32> {
        self.shared.map(|_| read_u32(self.stored, 0))
    }

    /// Returns the value like [`Self::to_bytes`], but copies an inline value into `arena`, so that
    /// many reads share one allocation.
    pub fn to_bytes_in(&self, arena: &mut BytesMut) -> Bytes {
        if self.shared.is_some() {
            return self.to_bytes();
        }
        if arena.capacity() < self.stored.len() {
            arena.reserve(MAX_INLINE);
        }
        arena.extend_from_slice(self.stored);
        arena.split().freeze()
    }

    /// Returns the value as [`Bytes`]. An inline value is copied, and a shared value is not.
    pub fn to_bytes(&self) -> Bytes {
        match self.shared {
            Some(Shared::Bytes(bytes)) => bytes.clone(),
            _ => Bytes::copy_from_slice(self.value()),
        }
    }
}
