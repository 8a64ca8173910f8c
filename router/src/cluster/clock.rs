//! The time that leases are measured in.
//!
//! The system's monotonic clock, and so tokio's, stands still while the machine is suspended. By
//! that clock, a router would wake up with a lease that others have long since waited out.

use ringcache_common::clock::since_boot;
use std::sync::Arc;
use std::time::Duration;

/// Tells the time, counting suspends. The simulation brings its own.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Duration + Send + Sync>);

/// A reading of a [`Clock`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(Duration);

impl Clock {
    /// The machine's.
    pub fn system() -> Self {
        Self::new(since_boot)
    }

    /// One that reads `elapsed`, which must never go back.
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
    /// The time from `earlier` to this, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    /// As a number, which fits in an atomic.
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
