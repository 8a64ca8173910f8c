//! The kind and the flags of an entry, which are stored with its value and say how to read the
//! value.

use super::Level;
use crate::table::Sorting;

/// What the bytes of a value stand for. Every kind but a string is a *collection*, and is stored as
/// a [table](crate::table).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EntryKind {
    /// Plain bytes, to which the cache gives no meaning.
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
    /// The kinds of collection. A kind's index here is its number on the link and in a node's
    /// memory, so the order must not change.
    pub const COLLECTIONS: [Self; 3] = [Self::Hash, Self::Set, Self::SortedSet];

    /// Returns the kind's index in [`Self::COLLECTIONS`], or 0 for a string.
    #[inline]
    pub fn number_as_collection(self) -> u32 {
        (self as u32).saturating_sub(1)
    }

    /// Returns the order in which a collection of this kind gives its members.
    #[inline]
    pub fn sorting(self) -> Sorting {
        match self {
            Self::Hash => Sorting::AsAdded,
            Self::Set | Self::String => Sorting::Any,
            Self::SortedSet => Sorting::ByValue,
        }
    }

    /// Returns the lowest protocol level that knows this kind. To a router of a lower level, a node
    /// reports such an entry as a miss.
    #[inline]
    pub fn level(self) -> Level {
        match self {
            Self::String => Level::Basic,
            Self::Hash => Level::Hashes,
            Self::Set | Self::SortedSet => Level::Tables,
        }
    }

    /// Returns whether a protected group treats every entry of this kind as an index, whatever the
    /// entry's key and expiry.
    #[inline]
    pub fn is_always_an_index(self) -> bool {
        matches!(self, Self::Set | Self::SortedSet)
    }
}

/// The kind of an entry, and the flags that are stored with its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// The client's own flags, as in the memcached protocol. They mean nothing to the cache.
    pub bits: u32,
    /// Whether the value only stands in for the real value, which some client is still computing.
    /// memcached's meta commands create such a value on a miss.
    pub is_placeholder: bool,
    /// The entry's kind. For a collection, `bits` is 0 and `is_placeholder` is false.
    pub kind: EntryKind,
}

impl Flags {
    /// The flags of a plain string, which is what most values are.
    pub const NONE: Self = Self::of(EntryKind::String);
    /// The flags of a hash.
    pub const HASH: Self = Self::of(EntryKind::Hash);

    /// Returns the flags that give the kind and nothing else.
    #[inline]
    pub const fn of(kind: EntryKind) -> Self {
        Self { bits: 0, is_placeholder: false, kind }
    }

    /// Returns whether the value is anything but a string.
    #[inline]
    pub fn is_collection(self) -> bool {
        self.kind != EntryKind::String
    }

    /// Returns the lowest protocol level at which a program keeps these flags. A program of a lower
    /// level would drop them.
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
