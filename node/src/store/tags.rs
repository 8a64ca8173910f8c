//! Makes tags: numbers that rise, and that no key has twice, whatever the wall clocks say.
//!
//! Within one view, all tags of a key come from one node process, and rise. Across views, the low
//! 8 bits of a tag are those of the view's serial. So two nodes cannot give a key the same tag, even
//! if both are counting on from the same clock.
//!
//! That leaves views 256 apart, and a cluster that has lost its views. For those the clock keeps
//! running in nanoseconds, also after it has jumped ahead to another node's, and probes get the time
//! that it has run on to. Otherwise two routers in turn could learn the same clock from an idle node.

use crate::clock::Now;
use ringcache_common::ids::{Serial, Timestamp};

const VIEWS: u64 = 256;

#[derive(Default)]
pub struct TagClock {
    /// No tag that this node has made or seen is higher.
    latest: u64,
    /// How far it runs ahead of this machine's wall clock.
    lead_ns: u64,
    /// `None` without a router, or with one that does not send it.
    serial: Option<Serial>,
}

impl TagClock {
    pub fn latest(&self) -> Timestamp {
        Timestamp(self.latest)
    }

    /// The time that the clock has run on to. That is 0 until the node has made or seen a tag.
    pub fn reading(&self, now: Now) -> Timestamp {
        Timestamp(if self.latest == 0 { 0 } else { self.latest.max(self.running_ns(now)) })
    }

    fn running_ns(&self, now: Now) -> u64 {
        now.wall_ns.saturating_add(self.lead_ns)
    }

    pub fn begin_view(&mut self, serial: Option<Serial>) {
        self.serial = serial;
    }

    /// Makes later tags higher than `clock`, which is another node's.
    pub fn observe(&mut self, Timestamp(clock): Timestamp, now: Now) {
        if clock > self.latest {
            self.latest = clock;
            self.lead_ns = self.lead_ns.max(clock.saturating_sub(now.wall_ns));
        }
    }

    pub fn next(&mut self, now: Now) -> Timestamp {
        let earliest = self.latest.saturating_add(1).max(self.running_ns(now));
        let to_mark = |Serial(serial)| u64::from(serial).wrapping_sub(earliest) % VIEWS;
        self.latest = earliest.saturating_add(self.serial.map_or(0, to_mark));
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
