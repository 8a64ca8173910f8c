//! The bytes of one entry.
//!
//! ```text
//! | newer u32 | older u32 | chain u32 | shape u32 | key | meta | value | padding |
//! ```

use super::ListId;
use super::slab::Id;

/// The bytes before the key.
pub(super) const HEADER: usize = 16;
const SHAPE: usize = 12;

/// A pointer from one slot to another. Its number is its offset.
#[derive(Clone, Copy)]
pub(super) enum Link {
    /// The neighbour that was used later.
    Newer = 0,
    /// The neighbour that was used earlier.
    Older = 4,
    /// The next entry in the same bucket.
    Chain = 8,
}

impl Link {
    #[inline]
    pub fn read(self, slot: &[u8]) -> Id {
        word(slot, self as usize)
    }

    #[inline]
    pub fn write(self, slot: &mut [u8], to: Id) {
        slot[self as usize..][..4].copy_from_slice(&to.to_le_bytes());
    }
}

/// What is needed to read the rest of a slot, in 32 bits.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// 13 bits.
    pub key_length: usize,
    /// The unused bytes at the end: 8 bits, where the value's length would take 14.
    pub padding: usize,
    /// In place of the value, the slot holds the number of a shared one.
    pub is_shared: bool,
    /// 10 bits.
    pub list: ListId,
}

impl Shape {
    #[inline]
    pub fn read(slot: &[u8]) -> Self {
        let bits = word(slot, SHAPE) as usize;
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

#[inline]
pub(super) fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}
