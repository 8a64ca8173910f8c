//! The settings of a group that its nodes enforce. The view has them, and assignments pass them on.

use super::EntryKind;
use crate::error::Error;
use crate::pattern::Pattern;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The most patterns in `index_keys`. Each is tried on every key that is stored with a TTL.
pub const MAX_INDEX_KEYS: usize = 32;
/// The longest `refill_window`.
pub const MAX_REFILL_WINDOW: Duration = Duration::from_secs(600);

/// What the nodes do for one group besides storing its entries. The default is nothing.
#[derive(Clone, PartialEq, Eq, prost::Message, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    /// `protect_indexes`.
    #[prost(bool, tag = "1")]
    pub protects_indexes: bool,
    /// `index_keys`, sorted. It is empty unless indexes are protected.
    #[prost(string, repeated, tag = "2")]
    pub index_keys: Vec<String>,
    /// `refill_window`, or 0 if that is off.
    #[prost(uint32, tag = "3")]
    pub refill_window_ms: u32,
}

impl Rules {
    /// Whether there is any rule.
    #[inline]
    pub fn are_any(&self) -> bool {
        self.protects_indexes || self.refill_window_ms > 0
    }

    /// The least rules that give all that `self` and `other` promise.
    pub fn merged_with(&self, other: &Self) -> Self {
        let mut index_keys = [&self.index_keys[..], &other.index_keys].concat();
        index_keys.sort();
        index_keys.dedup();
        Self {
            protects_indexes: self.protects_indexes || other.protects_indexes,
            index_keys,
            refill_window_ms: self.refill_window_ms.max(other.refill_window_ms),
        }
    }

    /// Whether the same entries are indexes under both.
    pub fn have_same_indexes(&self, other: &Self) -> bool {
        (self.protects_indexes, &self.index_keys) == (other.protects_indexes, &other.index_keys)
    }
}

/// The patterns of `index_keys`, ready for matching.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct IndexKeys(Vec<Pattern>);

impl IndexKeys {
    /// Reads those of `rules`.
    pub fn of(rules: &Rules) -> Result<Self, Error> {
        let patterns = rules.index_keys.iter().map(|text| Pattern::new(text.as_bytes()));
        patterns.collect::<Result<_, _>>().map(Self)
    }

    /// Whether a protected group with these patterns takes an entry for an index.
    #[inline]
    pub fn make_an_index_of(&self, key: &[u8], kind: EntryKind, expires: bool) -> bool {
        !expires || kind.is_always_an_index() || self.include(key)
    }

    /// Whether any pattern matches `key`.
    #[inline]
    pub fn include(&self, key: &[u8]) -> bool {
        self.0.iter().any(|pattern| pattern.matches(key))
    }
}
