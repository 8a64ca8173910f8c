//! Makes tags: rising numbers of which no key ever gets the same one twice, whatever the wall
//! clocks say. Versions and other timestamps come from the same clock.
//!
//! Within one view, all the tags of a key come from one node process, whose tags only rise. Across
//! views, the low 8 bits of a tag are those of the view's serial number. So two nodes that are the
//! key's primary in different views cannot give it the same tag, even if both count on from the
//! same timestamp.
//!
//! That does not cover views whose serial numbers are a multiple of 256 apart, or a cluster that
//! has lost its views. For those cases the clock keeps advancing in nanoseconds, even after it has
//! jumped ahead to another node's clock, and a probe is told the advanced time. Otherwise two
//! routers, one after the other, could learn the same timestamp from an idle node.

use crate::clock::Now;
use ringcache_common::ids::{Serial, Timestamp};

/// A tag equals its view's serial number modulo this number.
const SERIAL_MODULUS: u64 = 256;

/// The clock from which a node takes its tags and timestamps.
#[derive(Default)]
pub struct TagClock {
    /// The highest timestamp that this node has made or seen, or 0 if there has been none.
    latest: u64,
    /// How far the clock runs ahead of this machine's wall clock.
    ahead_ns: u64,
    /// The serial number of the current view. It is `None` if the node has no router, or if the
    /// router is too old to send the number.
    serial: Option<Serial>,
}

impl TagClock {
    /// Returns the highest timestamp that this node has made or seen.
    pub fn latest(&self) -> Timestamp {
        Timestamp(self.latest)
    }

    /// Returns the clock's current time, which advances even while the node is idle. Returns 0
    /// until the node has made or seen a timestamp.
    pub fn reading(&self, now: Now) -> Timestamp {
        Timestamp(if self.latest == 0 { 0 } else { self.latest.max(self.running_ns(now)) })
    }

    fn running_ns(&self, now: Now) -> u64 {
        now.wall_ns.saturating_add(self.ahead_ns)
    }

    /// Sets the serial number that goes into the low bits of later tags.
    pub fn begin_view(&mut self, serial: Option<Serial>) {
        self.serial = serial;
    }

    /// Takes note of another node's `clock`, so that all later tags are higher.
    pub fn observe(&mut self, Timestamp(clock): Timestamp, now: Now) {
        if clock > self.latest {
            self.latest = clock;
            self.ahead_ns = self.ahead_ns.max(clock.saturating_sub(now.wall_ns));
        }
    }

    /// Returns a new timestamp, which is higher than any that this node has made or seen.
    pub fn next(&mut self, now: Now) -> Timestamp {
        let earliest = self.latest.saturating_add(1).max(self.running_ns(now));
        let distance_to_serial =
            |Serial(serial)| u64::from(serial).wrapping_sub(earliest) % SERIAL_MODULUS;
        self.latest = earliest.saturating_add(self.serial.map_or(0, distance_to_serial));
        Timestamp(self.latest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    const FAST: u64 = 60_000_000_000;

    fn following_a_fast_clock(serial: Option<Serial>) -> TagClock {
        let mut clock = TagClock::default();
        clock.begin_view(serial);
        clock.observe(Timestamp(FAST), Now { ms: 0, wall_ns: 0 });
        clock
    }

    #[test]
    fn views_share_no_tag_even_if_time_stands_still() {
        let mut tags = BTreeSet::new();
        for serial in 1..=256 {
            let mut clock = following_a_fast_clock(Some(Serial(serial)));
            assert!((0..10).all(|_| tags.insert(clock.next(Now { ms: 0, wall_ns: 0 }))));
        }
        assert!(tags.first() > Some(&Timestamp(FAST)));
    }

    #[test]
    fn the_clock_runs_on_after_a_jump() {
        let (mut clock, later) = (following_a_fast_clock(None), Now { ms: 0, wall_ns: 500 });
        assert_eq!(clock.reading(later), Timestamp(FAST + 500));
        assert_eq!(clock.next(later), Timestamp(FAST + 500));
    }
}
