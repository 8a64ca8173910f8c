//! Counts recent requests without a timer.
//!
//! Time is cut into numbered periods of 30 s. A request is recent during its own period and the
//! next one, so a total covers the last 30 to 60 s.

use std::time::Instant;

const PERIOD_SECONDS: u64 = 30;

/// Returns the number of the period that `now` lies in. Period 0 begins at `started`.
#[inline]
pub fn period(started: Instant, now: Instant) -> u64 {
    now.saturating_duration_since(started).as_secs() / PERIOD_SECONDS
}

/// The request counts of two successive periods.
#[derive(Clone, Copy, Default)]
pub struct RecentCount {
    /// The period that `current` counts. `previous` counts the period before it.
    period: u64,
    current: u64,
    previous: u64,
}

impl RecentCount {
    /// Returns the counts as they stand in `period`, without those that are too old by then.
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

    /// Adds the requests of `other` that are still recent in `period`.
    pub fn merge(&mut self, other: Self, period: u64) {
        let other = other.advanced_to(period);
        self.add(other.current, period);
        self.previous += other.previous;
    }

    /// Returns the number of requests in `period` and in the period before it.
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
