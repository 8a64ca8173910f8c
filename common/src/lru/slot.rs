//! The layout of a slot, which holds one entry.
//!
//! ```text
//! | newer u32 | older u32 | chain u32 | shape u32 | key | meta | value | padding |
//! ```

use super::ListId;
use super::slab::Id;

/// The size of the links and the shape, and so the offset of the key.
pub(super) const HEADER: usize = 16;
/// The offset of the [`Shape`].
const SHAPE: usize = 12;

/// One of a slot's three pointers to other slots. The discriminant is the pointer's offset.
#[derive(Clone, Copy)]
pub(super) enum Link {
    /// The neighbour that was used later.
    Newer = 0,
    /// The neighbour that was used earlier.
    Older = 4,
    /// The next entry in the same hash bucket.
    Chain = 8,
}

impl Link {
    #[inline]
    pub fn read(self, slot: &[u8]) -> Id {
        read_u32(slot, self as usize)
    }

    #[inline]
    pub fn write(self, slot: &mut [u8], to: Id) {
        slot[self as usize..][..4].copy_from_slice(&to.to_le_bytes());
    }
}

/// What is needed to read the rest of a slot. It is packed into 32 bits.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// The length of the key in bytes. It takes 13 bits.
    pub key_length: usize,
    /// The number of unused bytes at the end of the slot, from which the value's length follows. It
    /// takes 8 bits, where that length would take 14.
    pub padding: usize,
    /// Whether the slot holds the index of a shared value, in place of the value itself.
    pub is_shared: bool,
    /// The list that the entry is in. It takes 10 bits.
    pub list: ListId,
}

impl Shape {
    #[inline]
    pub fn read(slot: &[u8]) -> Self {
        let bits = read_u32(slot, SHAPE) as usize;
        Self {
            key_length: bits & 0x1fff,
            padding: bits >> 13 & 0xff,
            is_shared: bits >> 21 & 1 == 1,
            list: ListId((bits >> 22) as u16),
        }
    }

    pub fn write(self, slot: &mut [u8]) {
        let bits = self.key_length
            | self.padding << 13
            | usize::from(self.is_shared) << 21
            | self.list.index() << 22;
        slot[SHAPE..][..4].copy_from_slice(&(bits as u32).to_le_bytes());
    }
}

/// Reads the little-endian number at `offset`.
#[inline]
pub(super) fn read_u32(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes([bytes[offset], bytes[offset + 1], bytes[offset + 2], bytes[offset + 3]])
}
