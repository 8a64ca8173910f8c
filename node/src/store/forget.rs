//! Tracks which entries the node has been told to forget.
//!
//! Forgetting takes two steps, so that no request has to wait for a walk over all entries. A
//! [`Forget`] is first added to a list that every lookup checks, which hides the entries at once.
//! The sweep then frees those entries in the background, and clears the list when it is done.
//!
//! A `Forget` applies only to entries of earlier *generations*: those that were written before the
//! node took its current assignment.

use super::meta::{EntryMeta, Via};
use ringcache_common::key::fingerprint;
use ringcache_common::link::{GroupName, MAX_GROUPS, MAX_REPORTED_KEYS};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::collections::HashSet;

/// The most [`Forget`]s that may be pending. Past this limit, they are all replaced by
/// [`Forget::Everything`].
const MAX_PENDING: usize = MAX_GROUPS + 64;
/// The most fingerprints in all pending [`Forget::Keys`] together. Past this limit, all that is
/// pending is replaced by [`Forget::Everything`].
const MAX_KEYS: usize = 10 * MAX_REPORTED_KEYS;

/// Selects the entries to forget, among those written before the current assignment.
pub enum Forget {
    Everything,
    /// The entries outside these ranges of the ring, and all entries that clients wrote without a
    /// router.
    Outside(Ranges),
    /// The entries whose keys have these fingerprints.
    Keys(HashSet<u64>),
    /// The entries of the groups with these names.
    Groups(Vec<Vec<u8>>),
}

impl Forget {
    /// Selects the groups in `names`. The names are copied, since they are slices that would keep
    /// the whole control message in memory.
    pub fn groups(names: &[GroupName]) -> Self {
        Self::Groups(names.iter().map(|name| name.0.to_vec()).collect())
    }

    /// Returns `true` if `later` is known to select every entry that `self` selects, so that `self`
    /// can be dropped.
    fn is_subsumed_by(&self, later: &Self) -> bool {
        match (self, later) {
            (Self::Outside(kept), Self::Outside(kept_later)) => {
                kept_later == kept || kept_later.minus(kept).as_slice().is_empty()
            }
            (Self::Groups(names), Self::Groups(later)) => {
                names.iter().all(|name| later.contains(name))
            }
            _ => false,
        }
    }

    fn key_count(&self) -> usize {
        if let Self::Keys(keys) = self { keys.len() } else { 0 }
    }
}

/// A [`Forget`] that the sweep has not finished applying.
struct Pending {
    /// The store's generation when `forget` was added. Only entries of earlier generations are
    /// forgotten.
    generation: u32,
    forget: Forget,
}

/// The [`Forget`]s that the sweep has not finished applying, from the oldest to the newest.
#[derive(Default)]
pub struct Forgotten(Vec<Pending>);

impl Forgotten {
    /// Returns whether adding `forget` could exceed a limit, and so make the node forget
    /// everything.
    pub fn is_too_full_for(&self, forget: &Forget) -> bool {
        self.0.len() >= MAX_PENDING || self.key_count() + forget.key_count() > MAX_KEYS
    }

    fn key_count(&self) -> usize {
        self.0.iter().map(|pending| pending.forget.key_count()).sum()
    }

    /// Adds `forget` for the entries from before `generation`. Returns `false` if it lists no keys
    /// or no groups, so that the sweep has nothing new to look for.
    pub fn add(&mut self, generation: u32, forget: Forget) -> bool {
        // Views can change faster than the sweep finishes, and most of them repeat the ranges of
        // the view before. Dropping the repeats keeps the list under its limit.
        self.0.retain(|old| !old.forget.is_subsumed_by(&forget));
        let of_this_generation = self.0.last_mut().filter(|last| last.generation == generation);
        match (forget, of_this_generation) {
            (Forget::Keys(keys), _) if keys.is_empty() => return false,
            (Forget::Groups(groups), _) if groups.is_empty() => return false,
            (Forget::Keys(keys), Some(Pending { forget: Forget::Keys(all), .. })) => {
                all.extend(keys)
            }
            (forget, _) => self.0.push(Pending { generation, forget }),
        }
        if self.0.len() > MAX_PENDING || self.key_count() > MAX_KEYS {
            self.0 = vec![Pending { generation, forget: Forget::Everything }];
        }
        true
    }

    /// Returns whether the entry with this group, key and metadata is forgotten.
    #[inline]
    pub fn covers(&self, group: &GroupName, key: &[u8], meta: EntryMeta) -> bool {
        let group = &group.0[..];
        let mut later = self.0.iter().filter(|pending| meta.generation < pending.generation);
        later.any(|pending| match &pending.forget {
            Forget::Everything => true,
            Forget::Outside(keep) => meta.via == Via::Client || !keep.contains(key_hash(key)),
            Forget::Keys(keys) => keys.contains(&fingerprint(group, key)),
            Forget::Groups(groups) => groups.iter().any(|name| name == group),
        })
    }

    /// Empties the list. Call this only when the sweep has checked every entry since the last
    /// [`Self::add`].
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_views_forgets_no_more_than_they_say() {
        let mut forgotten = Forgotten::default();
        let meta = EntryMeta::new(Default::default(), 0, Via::Router);
        for generation in 1..2000 {
            forgotten.add(generation, Forget::Outside(Ranges::all()));
            forgotten.add(generation, Forget::Groups(vec![vec![generation as u8]]));
        }
        assert!(forgotten.covers(&GroupName(vec![7].into()), b"k", meta));
        assert!(!forgotten.covers(&GroupName::new("other"), b"k", meta));
    }
}
