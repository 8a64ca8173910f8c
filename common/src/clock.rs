//! The clock for leases and TTLs, which must also run out while the machine is suspended.

use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;

/// Returns the time since the machine started. Unlike [`std::time::Instant`], this clock keeps
/// running while the machine is suspended, and unlike the wall clock, it never jumps.
#[inline]
pub fn since_boot() -> Duration {
    clock_gettime(CLOCK).expect("every supported system has this clock").into()
}
