//! What is kept with a value, and needed in order to read it.

use super::Level;
use crate::table::Sorting;

/// What the bytes of a value stand for. All kinds but a string are *collections*, and are kept as a
/// [table](crate::table).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EntryKind {
    /// Themselves.
    #[default]
    String,
    /// Fields with values.
    Hash,
    /// Members with no values.
    Set,
    /// Members with scores.
    SortedSet,
}

impl EntryKind {
    /// The kinds of collection. A kind's position here is its number on the link and in a node's memory.
    pub const COLLECTIONS: [Self; 3] = [Self::Hash, Self::Set, Self::SortedSet];

    /// Its position in [`Self::COLLECTIONS`], or 0 for a string.
    #[inline]
    pub fn number_as_collection(self) -> u32 {
        (self as u32).saturating_sub(1)
    }

    /// The order of the members of such a collection.
    #[inline]
    pub fn sorting(self) -> Sorting {
        match self {
            Self::Hash => Sorting::AsAdded,
            Self::Set | Self::String => Sorting::Any,
            Self::SortedSet => Sorting::ByValue,
        }
    }

    /// The least that a program must be in order to know it. To others, such an entry is a miss.
    #[inline]
    pub fn level(self) -> Level {
        match self {
            Self::String => Level::Basic,
            Self::Hash => Level::Hashes,
            Self::Set | Self::SortedSet => Level::Tables,
        }
    }

    /// Whether a protected group takes it for an index, whatever its key and its expiry.
    #[inline]
    pub fn is_always_an_index(self) -> bool {
        matches!(self, Self::Set | Self::SortedSet)
    }
}

/// What is kept with a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// They mean nothing to the cache.
    pub bits: u32,
    /// The value only holds the place of one that some client is working out.
    pub is_placeholder: bool,
    /// A collection has no other flag.
    pub kind: EntryKind,
}

impl Flags {
    /// Those of most values.
    pub const NONE: Self = Self::of(EntryKind::String);
    /// Those of a hash.
    pub const HASH: Self = Self::of(EntryKind::Hash);

    /// Those of a plain value of this kind.
    #[inline]
    pub const fn of(kind: EntryKind) -> Self {
        Self { bits: 0, is_placeholder: false, kind }
    }

    /// Whether the value is anything but a string.
    #[inline]
    pub fn is_collection(self) -> bool {
        self.kind != EntryKind::String
    }

    /// The least that a program must be in order to keep them.
    #[inline]
    pub fn level(self) -> Level {
        if self == Self::NONE { Level::Basic } else { self.kind.level().max(Level::Full) }
    }
}

impl From<u32> for Flags {
    fn from(bits: u32) -> Self {
        Self { bits, ..Self::NONE }
    }
}
