//! The time as a node uses it, and the function that reads it from the system's clocks.

use ringcache_common::clock::since_boot;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// One reading of the node's two clocks. Callers pass the time in, so that tests can control it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds on a monotonic clock that keeps running while the machine is suspended. Expiry
    /// times and timeouts use this clock.
    pub ms: u64,
    /// Nanoseconds since 1970. Tags are based on this clock, so that they do not repeat after a
    /// restart.
    pub wall_ns: u64,
}

/// The value of [`Now::ms`] when the process first reads the clock. It is far above 0 so that an
/// expiry time can lie before the start of the process: an entry from a state file may have expired
/// already, and still be in its grace period.
const FIRST_MS: u64 = 1 << 32;

impl Now {
    /// Returns the milliseconds since this process first read the clock.
    pub fn uptime_ms(self) -> u64 {
        self.ms.saturating_sub(FIRST_MS)
    }
}

/// The system's clocks at the first call of [`now`].
struct Start {
    since_boot: Duration,
    wall: Duration,
}

/// Returns the current time. The wall clock is read only on the first call, and later calls add the
/// elapsed time to that reading. An adjustment of the system's clock therefore moves neither field.
pub fn now() -> Now {
    static START: LazyLock<Start> = LazyLock::new(|| Start {
        since_boot: since_boot(),
        wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    });
    let start = &*START;
    let uptime = since_boot().saturating_sub(start.since_boot);
    Now {
        ms: FIRST_MS + uptime.as_millis() as u64,
        wall_ns: (start.wall + uptime).as_nanos() as u64,
    }
}
