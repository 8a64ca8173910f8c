//! Makes tags: numbers that rise, and that no key has twice, whatever the wall clocks say.
//!
//! Within one view, all tags of a key come from one node process, and rise. Across views, the low
//! bits of a tag are those of the view's serial. So two nodes cannot give a key the same tag, even
//! if both are counting on from the same clock.
//!
//! That leaves views 256 apart, and a cluster that has lost its views. For those the clock keeps
//! running in nanoseconds, also after it has jumped ahead to another node's.

use super::Now;

const VIEWS: u64 = 256;

#[derive(Default)]
pub struct TagClock {
    /// No tag that this node has made or seen is higher.
    latest: u64,
    /// How far it runs ahead of this machine's wall clock.
    lead_ns: u64,
    /// `None` without a router, or with one that does not send it.
    serial: Option<u32>,
}

impl TagClock {
    pub fn latest(&self) -> u64 {
        self.latest
    }

    pub fn begin_view(&mut self, serial: Option<u32>) {
        self.serial = serial;
    }

    /// Makes later tags higher than `clock`, which is another node's.
    pub fn observe(&mut self, clock: u64, now: Now) {
        if clock > self.latest {
            self.latest = clock;
            self.lead_ns = self.lead_ns.max(clock.saturating_sub(now.wall_ns));
        }
    }

    pub fn next(&mut self, now: Now) -> u64 {
        let earliest = self.latest.saturating_add(1).max(now.wall_ns.saturating_add(self.lead_ns));
        let to_mark = |serial| u64::from(serial).wrapping_sub(earliest) % VIEWS;
        self.latest = earliest.saturating_add(self.serial.map_or(0, to_mark));
        self.latest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    const FAST: u64 = 60_000_000_000;

    fn following_a_fast_clock(serial: Option<u32>) -> TagClock {
        let mut clock = TagClock::default();
        clock.begin_view(serial);
        clock.observe(FAST, Now { ms: 0, wall_ns: 0 });
        clock
    }

    #[test]
    fn views_share_no_tag_even_if_time_stands_still() {
        let mut tags = BTreeSet::new();
        for serial in 1..=256 {
            let mut clock = following_a_fast_clock(Some(serial));
            assert!((0..10).all(|_| tags.insert(clock.next(Now { ms: 0, wall_ns: 0 }))));
        }
        assert!(tags.first() > Some(&FAST));
    }

    #[test]
    fn the_clock_runs_on_after_a_jump() {
        assert_eq!(following_a_fast_clock(None).next(Now { ms: 0, wall_ns: 500 }), FAST + 500);
    }
}
