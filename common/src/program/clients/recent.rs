//! Counts the requests of the current half minute and of the one before, with no timer.

use std::time::Instant;

const PERIOD_SECONDS: u64 = 30;

/// The number of the period that `now` lies in.
#[inline]
pub fn period(started: Instant, now: Instant) -> u64 {
    now.saturating_duration_since(started).as_secs() / PERIOD_SECONDS
}

#[derive(Clone, Copy, Default)]
pub struct RecentCount {
    /// The period that `current` is the count of.
    period: u64,
    current: u64,
    previous: u64,
}

impl RecentCount {
    /// The same counts, as they stand in a later `period`.
    #[inline]
    fn advanced_to(self, period: u64) -> Self {
        match period.saturating_sub(self.period) {
            0 => self,
            1 => Self { period, current: 0, previous: self.current },
            _ => Self { period, current: 0, previous: 0 },
        }
    }

    #[inline]
    pub fn add(&mut self, count: u64, period: u64) {
        *self = self.advanced_to(period);
        self.current += count;
    }

    pub fn merge(&mut self, other: Self, period: u64) {
        let other = other.advanced_to(period);
        self.add(other.current, period);
        self.previous += other.previous;
    }

    pub fn total(self, period: u64) -> u64 {
        let Self { current, previous, .. } = self.advanced_to(period);
        current + previous
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_in_its_period_and_the_next() {
        let mut count = RecentCount::default();
        count.add(3, 5);
        count.add(4, 6);
        assert_eq!([6, 7, 8].map(|period| count.total(period)), [7, 4, 0]);
    }
}
