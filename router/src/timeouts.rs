//! Timeouts that count only the time for which this router was running.
//!
//! A plain timer blames the peer when the router itself was paused or overloaded. The timeouts here
//! count short ticks instead, and a tick that comes late still counts as only one. They also start
//! over whenever the peer shows progress, so that a slow transfer is not taken for a dead peer.

use futures_util::future::{Either, select};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::{Instant, Sleep, sleep};

/// The number of ticks that a time limit is divided into.
const TICKS: u32 = 10;
/// Even a wait that keeps seeing progress times out after this many times its limit.
const MAX_STRETCH: u128 = 600;

/// Counts a peer's signs of life, such as bytes that it has sent or accepted.
#[derive(Debug, Default)]
pub struct Progress(AtomicU64);

impl Progress {
    /// Records a sign of life, which restarts every timeout that watches this counter.
    pub fn note(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A timeout that can be used for one wait after another.
///
/// The timer keeps running between waits, so a short wait costs no new timer. In return, the first
/// tick of a wait may come early.
pub struct Watchdog {
    tick: Duration,
    timer: Pin<Box<Sleep>>,
}

impl Watchdog {
    /// Creates a watchdog whose waits time out after about `limit` without progress.
    pub fn new(limit: Duration) -> Self {
        Self { tick: limit / TICKS, timer: Box::pin(sleep(limit / TICKS)) }
    }

    /// Runs `work` and returns its result. Returns `None` if `progress` stands still for the
    /// watchdog's limit plus `extra`, or if the wait reaches [`MAX_STRETCH`] times that sum.
    pub async fn watch<T>(
        &mut self,
        extra: Duration,
        progress: &Progress,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let extra_ticks =
            if extra.is_zero() { 0 } else { extra.div_duration_f64(self.tick) as u128 };
        let max_quiet_ticks = u128::from(TICKS) + extra_ticks;
        let mut work = pin!(work);
        let mut last_count = progress.0.load(Relaxed);
        let mut quiet_ticks = 0;
        for _ in 0..max_quiet_ticks * MAX_STRETCH {
            if let Either::Left((result, _)) = select(&mut work, &mut self.timer).await {
                return Some(result);
            }
            self.timer.as_mut().reset(Instant::now() + self.tick);
            let count = progress.0.load(Relaxed);
            quiet_ticks = if count == last_count { quiet_ticks + 1 } else { 0 };
            last_count = count;
            if quiet_ticks == max_quiet_ticks {
                break;
            }
        }
        None
    }
}

/// Runs `work` and returns its result, or `None` once `progress` has stood still for `limit`.
pub async fn until_stalled<T>(
    limit: Duration,
    progress: &Progress,
    work: impl Future<Output = T>,
) -> Option<T> {
    Watchdog::new(limit).watch(Duration::ZERO, progress, work).await
}

/// The time to add to a timeout for sending `bytes`: one second for each full 128 KiB. A large
/// message needs this because the router sees no progress once the bytes are in the kernel's
/// buffers.
pub fn time_to_send(bytes: usize) -> Duration {
    Duration::from_secs(bytes as u64 / (128 * 1024))
}
