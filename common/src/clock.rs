//! Time for leases and TTLs.

use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;

/// The time since the machine started. Unlike [`std::time::Instant`], it runs on while the machine
/// is suspended, and unlike the wall clock, it never steps.
#[inline]
pub fn since_boot() -> Duration {
    clock_gettime(CLOCK).expect("every supported system has this clock").into()
}
