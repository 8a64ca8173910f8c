//! The consistent-hash ring.
//!
//! Each member has many *points* (virtual nodes) on a circle of 32-bit hashes. A key belongs to the
//! member of the first point at or after the key's hash.
//!
//! Placement is part of the public interface: [`key_hash`] and [`point`] must never change, or
//! programs of different releases would disagree about the owner of a key.

/// The number of points for a member of weight 1. With this many, 5% of a member's share of the
/// ring is 4.5 standard deviations, so even the busiest of 50 members is within 5% of the mean.
pub const DEFAULT_POINTS: u32 = 8192;

/// Returns the position of `key` on the ring. CRC32 is linear, so similar keys would clump together
/// if the checksum were not mixed.
pub fn key_hash(key: &[u8]) -> u32 {
    mix(u64::from(crc32fast::hash(key)))
}

/// Returns the position on the ring of point number `index` of the member called `name`.
pub fn point(name: &str, index: u32) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(index);
    crc.update(name.as_bytes());
    // Two names with the same CRC would share every point. This second hash tells them apart.
    let sum = name.bytes().fold(0u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    mix(u64::from(crc.finalize()) << 32 | u64::from(sum))
}

/// Scrambles `x` with the SplitMix64 finaliser, and returns the high half of the result.
fn mix(mut x: u64) -> u32 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((x ^ (x >> 31)) >> 32) as u32
}

/// One virtual node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    /// The point's position on the ring. The point owns the hashes after the previous point's
    /// position, up to and including this position.
    pub hash: u32,
    /// The index of the point's member in the list that the ring was built from.
    pub member: u32,
}

/// An immutable ring. Points with the same hash are all kept, in the order of their members' names,
/// so the order in which the members were listed does not affect placement.
#[derive(Clone, Debug)]
pub struct Ring {
    /// All points, sorted by hash.
    points: Vec<Point>,
    /// An index into `points` by a hash's *prefix*, which is `hash >> shift`. `starts[prefix]` is
    /// the first point with that prefix or a higher one, and the last item is the number of points.
    /// The index is small enough to stay in the CPU's cache.
    starts: Vec<u32>,
    shift: u32,
}

impl Ring {
    /// Builds a ring from each member's name and number of points. `place` gives the position of a
    /// point from its member's name and its number, as [`point`] does.
    pub fn new(members: &[(&str, u32)], place: impl Fn(&str, u32) -> u32) -> Self {
        let mut points = Vec::new();
        for (member, &(name, count)) in (0..).zip(members) {
            points.extend((0..count).map(|index| Point { hash: place(name, index), member }));
        }
        let name = |point: &Point| members[point.member as usize].0;
        points.sort_unstable_by(|a, b| a.hash.cmp(&b.hash).then_with(|| name(a).cmp(name(b))));

        let bits = (points.len() / 32).max(2).ilog2();
        let shift = 32 - bits;
        let mut index = 0;
        let first_from = |prefix: u32| {
            let has_lower_prefix = |point: &&Point| point.hash >> shift < prefix;
            index += points[index..].iter().take_while(has_lower_prefix).count();
            index as u32
        };
        let starts = (0..=1 << bits).map(first_from).collect();
        Self { points, starts, shift }
    }

    /// Returns all points, in ring order.
    pub fn points(&self) -> &[Point] {
        &self.points
    }

    /// Estimates the index of the first point at or after `hash`, by interpolating among the points
    /// that have the hash's prefix. Points are evenly spread, so the estimate is only a few off.
    #[inline]
    fn estimate_index(&self, hash: u32) -> usize {
        let prefix = (hash >> self.shift) as usize;
        let (low, high) = (self.starts[prefix] as usize, self.starts[prefix + 1] as usize);
        let within = u64::from(hash & ((1 << self.shift) - 1));
        low + ((within * (high - low) as u64) >> self.shift) as usize
    }

    /// Returns the member index of each point on one clockwise lap from `hash`. The owner of `hash`
    /// comes first, and a member appears once for each of its points.
    pub fn walk(&self, hash: u32) -> impl Iterator<Item = usize> {
        let mut index = self.estimate_index(hash);
        index += self.points[index..].iter().take_while(|point| point.hash < hash).count();
        index -= self.points[..index].iter().rev().take_while(|point| point.hash >= hash).count();
        let (before, after) = self.points.split_at(index);
        after.iter().chain(before).map(|point| point.member as usize)
    }

    /// Returns the index of the member that owns `hash`, or `None` if the ring is empty.
    #[inline]
    pub fn owner(&self, hash: u32) -> Option<usize> {
        // The fast path counts the points below `hash` among those around the estimate. Counting
        // needs no branch, so the CPU can work ahead while it waits for the points' memory. If none
        // or all of them are below `hash`, the owner may lie outside them, and the walk finds it.
        const NEAR: usize = 6;
        let estimate = self.estimate_index(hash);
        let near =
            estimate.checked_sub(NEAR).and_then(|first| self.points.get(first..first + 2 * NEAR));
        if let Some(near) = near
            && let below @ 1.. = near.iter().filter(|point| point.hash < hash).count()
            && let Some(point) = near.get(below)
        {
            return Some(point.member as usize);
        }
        self.walk(hash).next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn ring(names: &[String], points: u32, place: impl Fn(&str, u32) -> u32) -> Ring {
        Ring::new(&names.iter().map(|name| (&**name, points)).collect::<Vec<_>>(), place)
    }

    /// Returns the largest share of the ring that a member has, as a multiple of the mean share.
    fn busiest_over_mean(names: &[String]) -> f64 {
        let ring = ring(names, DEFAULT_POINTS, point);
        let mut shares = vec![0u64; names.len()];
        let mut previous = ring.points().last().unwrap().hash;
        for point in ring.points() {
            shares[point.member as usize] += u64::from(point.hash.wrapping_sub(previous));
            previous = point.hash;
        }
        *shares.iter().max().unwrap() as f64 * names.len() as f64 / 2f64.powi(32)
    }

    fn local(count: usize) -> Vec<String> {
        (0..count).map(|n| format!("127.0.0.1:{}", 8001 + n)).collect()
    }

    #[test]
    fn the_busiest_of_3_to_50_members_is_within_5_percent_of_the_mean() {
        for count in 3..=50 {
            let hosts: Vec<_> = (0..count).map(|n| format!("cache-{n}.internal:8001")).collect();
            for names in [local(count), hosts] {
                let busiest = busiest_over_mean(&names);
                assert!(busiest <= 1.05, "{busiest} with {names:?}");
            }
        }
    }

    #[test]
    fn names_with_one_crc_still_share_the_ring() {
        assert_eq!(crc32fast::hash(b"plumless"), crc32fast::hash(b"buckeroo"));
        assert!(busiest_over_mean(&["plumless".into(), "buckeroo".into()]) <= 1.05);
    }

    #[test]
    fn sequential_keys_spread_evenly() {
        let ring = ring(&local(5), DEFAULT_POINTS, point);
        let mut counts = [0; 5];
        for n in 0..100_000 {
            counts[ring.owner(key_hash(format!("key-{n}").as_bytes())).unwrap()] += 1;
        }
        assert!(counts.iter().all(|count| (19_000..=21_000).contains(count)), "{counts:?}");
    }

    #[test]
    fn placement_is_pinned() {
        let keys = ["Tom", "Jack", "Sam", "a/b", "key-0", "key-1"];
        let hashes = keys.map(|key| key_hash(key.as_bytes()));
        assert_eq!(hashes, [3068568420, 1051063676, 3041430909, 2026795194, 351762808, 540834467]);
        assert_eq!(
            [0, 1, 8191].map(|index| point("127.0.0.1:8001", index)),
            [366027430, 3204167910, 29152106]
        );
        let ring = ring(&local(3), DEFAULT_POINTS, point);
        assert_eq!(hashes.map(|hash| ring.owner(hash).unwrap()), [2, 2, 2, 1, 0, 0]);
    }

    #[test]
    fn an_empty_ring_has_no_owner() {
        assert_eq!(ring(&[], 10, point).owner(7), None);
    }

    #[test]
    fn the_short_way_to_an_owner_agrees_with_the_walk() {
        let ring = ring(&local(3), DEFAULT_POINTS, point);
        let around =
            |point: &Point| [point.hash.wrapping_sub(1), point.hash, point.hash.wrapping_add(1)];
        for hash in ring.points().iter().flat_map(around).chain([0, u32::MAX]) {
            let first_at_or_after = ring.points().partition_point(|point| point.hash < hash);
            let expected = ring.points()[first_at_or_after % ring.points().len()].member as usize;
            assert_eq!(
                (ring.owner(hash), ring.walk(hash).next()),
                (Some(expected), Some(expected))
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        // The second mask makes most points collide. The model depends on the members' names, and
        // not on their order. The ring is also built without its first member, and only that
        // member's keys may move.
        #[test]
        fn lookups_match_a_linear_search(
            names in prop::collection::btree_set("[a-e]{1,3}", 2..6)
                .prop_map(Vec::from_iter).prop_shuffle(),
            mask in prop::sample::select(vec![u32::MAX, 0xf000_0000]),
            hashes in prop::collection::vec(any::<u32>(), 50),
        ) {
            let place = |name: &str, index| point(name, index) & mask;
            let (all, rest) = (ring(&names, 9, place), ring(&names[1..], 9, place));
            for hash in hashes.iter().flat_map(|&hash| [hash, hash & mask]) {
                let distance = |name| (0..9).map(|n| place(name, n).wrapping_sub(hash)).min();
                let expected = names.iter().min_by_key(|&name| (distance(name), name)).unwrap();
                let owner = all.owner(hash).unwrap();
                prop_assert_eq!(&names[owner], expected);
                if owner != 0 {
                    prop_assert_eq!(rest.owner(hash), Some(owner - 1));
                }
            }
        }
    }
}
