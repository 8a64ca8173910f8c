//! The clock by which leases are measured.
//!
//! The system's monotonic clock, which tokio uses, stands still while the machine is suspended. By
//! that clock, a router would wake up and believe that its lease still runs, although the other
//! routers have waited it out and written newer values.

use ringcache_common::clock::since_boot;
use std::sync::Arc;
use std::time::Duration;

/// A monotonic clock that keeps running while the machine is suspended. The simulation supplies a
/// virtual one.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Duration + Send + Sync>);

/// A reading of a [`Clock`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(Duration);

impl Clock {
    /// Returns the machine's clock, which counts the time since it booted.
    pub fn system() -> Self {
        Self::new(since_boot)
    }

    /// Returns a clock that calls `elapsed` for the time. The results must never decrease.
    pub fn new(elapsed: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self(Arc::new(elapsed))
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        Moment(self.0())
    }
}

impl std::fmt::Debug for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Clock")
    }
}

impl Moment {
    /// The time from `earlier` to this moment, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    /// The reading in microseconds, for storing in an atomic.
    #[inline]
    pub fn as_micros(self) -> u64 {
        self.0.as_micros() as u64
    }
}

impl std::ops::Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}
