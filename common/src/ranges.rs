//! Parts of the ring, as sets of hashes. Assignments and scans use them to name many keys at once.

/// A set of hashes, as sorted inclusive ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<(u32, u32)>);

impl Ranges {
    /// Returns the whole ring.
    pub fn all() -> Self {
        Self(vec![(0, u32::MAX)])
    }

    /// Returns the first and the last hash of each range, in ascending order.
    pub fn as_slice(&self) -> &[(u32, u32)] {
        &self.0
    }

    /// Returns whether `hash` is in the set.
    pub fn contains(&self, hash: u32) -> bool {
        let index = self.0.partition_point(|&(_, last)| last < hash);
        self.0.get(index).is_some_and(|&(first, _)| first <= hash)
    }

    /// Returns the fraction of the ring that the set covers, from 0 to 1.
    pub fn share(&self) -> f64 {
        let count: u64 = self.0.iter().map(|&(first, last)| u64::from(last - first) + 1).sum();
        count as f64 / 2f64.powi(32)
    }

    /// Returns the hashes that are in either set.
    pub fn union(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).copied().collect()
    }

    /// Returns the hashes that are in this set and not in `other`.
    pub fn minus(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    /// Returns the hashes that are in both sets.
    pub fn intersect(&self, other: &Self) -> Self {
        self.minus(&other.complement())
    }

    fn complement(&self) -> Self {
        let mut gaps = Vec::with_capacity(self.0.len() + 1);
        // This is `None` once a range has reached the end of the ring.
        let mut gap_start = Some(0);
        for &(first, last) in &self.0 {
            gaps.extend(gap_start.zip(first.checked_sub(1)));
            gap_start = last.checked_add(1);
        }
        gaps.extend(gap_start.zip(Some(u32::MAX)));
        Self(gaps)
    }
}

/// Collects pairs of a first and a last hash, in any order. Ranges that overlap or touch are
/// merged, and a pair whose first hash is above its last is dropped.
impl FromIterator<(u32, u32)> for Ranges {
    fn from_iter<I: IntoIterator<Item = (u32, u32)>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|(first, last)| first <= last).collect();
        ranges.sort();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        // The hashes straddle the end of the ring, where the arithmetic could overflow.
        #[test]
        fn set_operations_match_membership(
            bounds in [prop::collection::vec(-8..8i32, 0..9), prop::collection::vec(-8..8i32, 0..9)]
        ) {
            let bounds = bounds.map(|list| list.iter().map(|&n| n as u32).collect::<Vec<_>>());
            let [a, b] = bounds.each_ref().map(|list| Ranges::from_iter(list.chunks_exact(2).map(|pair| (pair[0], pair[1]))));
            prop_assert_eq!(&Ranges::from_iter(a.0.clone()), &a);
            for hash in (-9..9i32).map(|n| n as u32) {
                let [in_a, in_b] = bounds.each_ref().map(|list| {
                    list.chunks_exact(2).any(|pair| (pair[0]..=pair[1]).contains(&hash))
                });
                prop_assert_eq!(a.union(&b).contains(hash), in_a || in_b);
                prop_assert_eq!(a.minus(&b).contains(hash), in_a && !in_b);
                prop_assert_eq!(a.intersect(&b).contains(hash), in_a && in_b);
            }
        }
    }
}
