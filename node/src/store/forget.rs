//! Forgetting in two steps: at once to readers, and from memory at the sweep's pace.

use super::stamp::{Stamp, Via};
use ringcache_common::key::fingerprint;
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use ringcache_common::wire::{MAX_GROUPS, MAX_MISSED};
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

/// The rules that the sweep has not finished applying, each with the generation that made it.
#[derive(Default)]
pub struct Forgotten(Vec<(u32, Forget)>);

impl Forgotten {
    /// Adds a rule. Returns whether it could cover anything.
    pub fn add(&mut self, generation: u32, rule: Forget) -> bool {
        // Views can come faster than sweeps end, and most repeat what the last one said.
        self.0.retain(|(_, old)| match (old, &rule) {
            (Forget::Outside(old), Forget::Outside(new)) => {
                new != old && !new.minus(old).as_slice().is_empty()
            }
            (Forget::Groups(old), Forget::Groups(new)) => {
                !old.iter().all(|name| new.contains(name))
            }
            _ => true,
        });
        match (rule, self.0.last_mut()) {
            (Forget::Keys(keys), _) if keys.is_empty() => return false,
            (Forget::Groups(groups), _) if groups.is_empty() => return false,
            (Forget::Keys(keys), Some((made, Forget::Keys(all)))) if *made == generation => {
                all.extend(keys)
            }
            (rule, _) => self.0.push((generation, rule)),
        }
        let keys = self
            .0
            .iter()
            .map(|(_, rule)| if let Forget::Keys(keys) = rule { keys.len() } else { 0 });
        if self.0.len() > MAX_RULES || keys.sum::<usize>() > MAX_KEYS {
            self.0 = vec![(generation, Forget::Everything)];
        }
        true
    }

    #[inline]
    pub fn covers(&self, group: &[u8], key: &[u8], stamp: Stamp) -> bool {
        self.0.iter().filter(|(made, _)| stamp.generation < *made).any(|(_, rule)| match rule {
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
        let (mut forgotten, stamp) = (Forgotten::default(), Stamp::new(1, 0, Via::Router));
        for generation in 1..2000 {
            forgotten.add(generation, Forget::Outside(Ranges::all()));
            forgotten.add(generation, Forget::Groups(vec![vec![generation as u8]]));
        }
        assert!(forgotten.covers(&[7], b"k", stamp));
        assert!(!forgotten.covers(b"other", b"k", stamp));
    }
}
