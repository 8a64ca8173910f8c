//! The name of a group, which is a key space with its own settings.

use super::DEFAULT_GROUP;
use crate::text::printable;
use bytes::Bytes;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

/// A group's name as it travels on the link. The group that users call `default` has the empty
/// name, which costs nothing to send.
#[derive(Clone, Debug, Default, Eq)]
pub struct GroupName(pub Bytes);

/// Compares the names as bytes, but only by their lengths if either is empty. The usual comparison
/// is slow for empty slices, because the processor treats their dangling pointers as a possible
/// fault.
impl Ord for GroupName {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        if self.0.is_empty() || other.0.is_empty() {
            self.0.len().cmp(&other.0.len())
        } else {
            self.0.cmp(&other.0)
        }
    }
}

impl PartialOrd for GroupName {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for GroupName {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Hash for GroupName {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl GroupName {
    /// Returns the name of the group that users call `label`.
    pub fn new(label: &str) -> Self {
        match label {
            DEFAULT_GROUP => Self::default(),
            _ => Self(Bytes::copy_from_slice(label.as_bytes())),
        }
    }

    /// Returns the name by which users know the group, made safe to print.
    pub fn label(&self) -> String {
        if self.0.is_empty() { DEFAULT_GROUP.into() } else { printable(&self.0) }
    }
}
