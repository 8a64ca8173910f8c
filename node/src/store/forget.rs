//! Forgetting in two steps: at once to readers, and from memory at the sweep's pace.

use super::stamp::{Stamp, Via};
use ringcache_common::key::fingerprint;
use ringcache_common::link::{GroupName, MAX_GROUPS, MAX_MISSED};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::collections::HashSet;

/// Past either bound, the rules give way to one that forgets everything.
const MAX_RULES: usize = MAX_GROUPS + 64;
const MAX_KEYS: usize = 10 * MAX_MISSED;

/// Which of the entries from before the current assignment to forget.
pub enum Forget {
    Everything,
    /// Those outside these ranges, and those that no router placed.
    Outside(Ranges),
    /// Those with these fingerprints.
    Keys(HashSet<u64>),
    Groups(Vec<Vec<u8>>),
}

impl Forget {
    /// It copies the names, which would otherwise keep a whole control message alive.
    pub fn groups(names: &[GroupName]) -> Self {
        Self::Groups(names.iter().map(|name| name.0.to_vec()).collect())
    }

    /// Whether `later` forgets at least as much, so that this rule adds nothing to it.
    fn is_repeated_by(&self, later: &Self) -> bool {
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

struct Rule {
    /// It applies to entries of earlier generations.
    generation: u32,
    forget: Forget,
}

/// The rules that the sweep has not finished applying.
#[derive(Default)]
pub struct Forgotten(Vec<Rule>);

impl Forgotten {
    /// Whether there is no room for `forget`, so that adding it would forget everything.
    pub fn is_too_full_for(&self, forget: &Forget) -> bool {
        self.0.len() >= MAX_RULES || self.key_count() + forget.key_count() > MAX_KEYS
    }

    fn key_count(&self) -> usize {
        self.0.iter().map(|rule| rule.forget.key_count()).sum()
    }

    /// Adds a rule. Returns whether it could cover anything.
    pub fn add(&mut self, generation: u32, forget: Forget) -> bool {
        // Views can come faster than sweeps end, and most repeat what the last one said.
        self.0.retain(|old| !old.forget.is_repeated_by(&forget));
        let of_this_generation = self.0.last_mut().filter(|last| last.generation == generation);
        match (forget, of_this_generation) {
            (Forget::Keys(keys), _) if keys.is_empty() => return false,
            (Forget::Groups(groups), _) if groups.is_empty() => return false,
            (Forget::Keys(keys), Some(Rule { forget: Forget::Keys(all), .. })) => all.extend(keys),
            (forget, _) => self.0.push(Rule { generation, forget }),
        }
        if self.0.len() > MAX_RULES || self.key_count() > MAX_KEYS {
            self.0 = vec![Rule { generation, forget: Forget::Everything }];
        }
        true
    }

    #[inline]
    pub fn covers(&self, group: &GroupName, key: &[u8], stamp: Stamp) -> bool {
        let group = &group.0[..];
        let mut later_rules = self.0.iter().filter(|rule| stamp.generation < rule.generation);
        later_rules.any(|rule| match &rule.forget {
            Forget::Everything => true,
            Forget::Outside(keep) => stamp.via == Via::Client || !keep.contains(key_hash(key)),
            Forget::Keys(keys) => keys.contains(&fingerprint(group, key)),
            Forget::Groups(groups) => groups.iter().any(|name| name == group),
        })
    }

    /// The sweep has seen every entry since the last rule was added.
    pub fn applied(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_views_forgets_no_more_than_they_say() {
        let (mut forgotten, stamp) =
            (Forgotten::default(), Stamp::new(Default::default(), 0, Via::Router));
        for generation in 1..2000 {
            forgotten.add(generation, Forget::Outside(Ranges::all()));
            forgotten.add(generation, Forget::Groups(vec![vec![generation as u8]]));
        }
        assert!(forgotten.covers(&GroupName(vec![7].into()), b"k", stamp));
        assert!(!forgotten.covers(&GroupName::new("other"), b"k", stamp));
    }
}
