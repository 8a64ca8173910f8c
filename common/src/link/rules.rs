//! A group's *rules*: the settings that its nodes enforce. The rules are part of the view, and
//! reach the nodes in assignments. `docs/invalidation.md` describes them for users.
//!
//! An *index* is a key through which an application invalidates other keys, such as a set that
//! lists cached pages. A *protected* group never evicts an index, and is emptied if an index may
//! have been lost. A *refill window* limits how long a value is kept if it was stored in a race
//! with a delete.

use super::EntryKind;
use crate::error::Error;
use crate::pattern::Pattern;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The most patterns that `index_keys` may have. The limit bounds the cost of a write, since each
/// pattern is tried on every key that is stored with a TTL.
pub const MAX_INDEX_KEYS: usize = 32;
/// The longest `refill_window` that can be set.
pub const MAX_REFILL_WINDOW: Duration = Duration::from_secs(600);

/// What the nodes do for one group besides storing its entries. The default has no rule.
#[derive(Clone, PartialEq, Eq, prost::Message, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    /// Whether the group is protected, as the setting `protect_indexes` says.
    #[prost(bool, tag = "1")]
    pub protects_indexes: bool,
    /// The sorted glob patterns of the setting `index_keys`, which name further keys as indexes.
    /// The list is empty unless the group is protected.
    #[prost(string, repeated, tag = "2")]
    pub index_keys: Vec<String>,
    /// The setting `refill_window` in milliseconds, or 0 if the group has no refill window.
    #[prost(uint32, tag = "3")]
    pub refill_window_ms: u32,
}

impl Rules {
    /// Returns whether the group has any rule.
    #[inline]
    pub fn has_any(&self) -> bool {
        self.protects_indexes || self.refill_window_ms > 0
    }

    /// Returns the weakest rules that keep every promise of both `self` and `other`.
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

    /// Returns whether `self` and `other` treat the same entries as indexes.
    pub fn have_same_indexes(&self, other: &Self) -> bool {
        self.protects_indexes == other.protects_indexes && self.index_keys == other.index_keys
    }
}

/// The patterns of `index_keys`, ready for matching.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct IndexKeys(Vec<Pattern>);

impl IndexKeys {
    /// Parses the patterns of `rules`. Fails if a pattern is too long.
    pub fn of(rules: &Rules) -> Result<Self, Error> {
        let patterns = rules.index_keys.iter().map(|text| Pattern::new(text.as_bytes()));
        patterns.collect::<Result<_, _>>().map(Self)
    }

    /// Returns whether a protected group with these patterns treats an entry as an index. `expires`
    /// says whether the entry has a TTL.
    #[inline]
    pub fn is_index(&self, key: &[u8], kind: EntryKind, expires: bool) -> bool {
        !expires || kind.is_always_an_index() || self.include(key)
    }

    /// Returns whether any of the patterns matches `key`.
    #[inline]
    pub fn include(&self, key: &[u8]) -> bool {
        self.0.iter().any(|pattern| pattern.matches(key))
    }
}
