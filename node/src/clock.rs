//! The time, and the real clock that tells it.

use ringcache_common::clock::since_boot;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// The time, as a node needs it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds that never step and that run on in a suspend, for expiry.
    pub ms: u64,
    /// Nanoseconds since 1970, which keep tags from repeating after a restart.
    pub wall_ns: u64,
}

/// Where [`Now::ms`] starts. It leaves room for an entry from a state file that has expired
/// already, and is in its grace.
const FIRST_MS: u64 = 1 << 32;

impl Now {
    /// The milliseconds since this process first read the clock.
    pub fn uptime_ms(self) -> u64 {
        self.ms.saturating_sub(FIRST_MS)
    }
}

struct Start {
    since_boot: Duration,
    wall: Duration,
}

/// The time now. The wall clock is read only once, so neither reading ever steps.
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
