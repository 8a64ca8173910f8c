//! Timeouts that count only the time for which this router was running.
//!
//! A plain timer blames the peer when the router itself was paused or overloaded. These wait in
//! short ticks instead, and a tick that comes late still counts as one.

use futures_util::future::{Either, select};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::{Instant, Sleep, sleep};

const TICKS: u32 = 10;
/// Progress stretches a wait to at most this many times its limit.
const STRETCH: u128 = 600;

/// Counts signs of life.
#[derive(Debug, Default)]
pub struct Progress(AtomicU64);

impl Progress {
    /// Records one.
    pub fn note(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// Ticks for one wait after another. Its timer runs on between them, so a short wait sets none.
pub struct Watchdog {
    tick: Duration,
    timer: Pin<Box<Sleep>>,
}

impl Watchdog {
    /// One whose waits last about `limit`.
    pub fn new(limit: Duration) -> Self {
        Self { tick: limit / TICKS, timer: Box::pin(sleep(limit / TICKS)) }
    }

    /// Runs `work` until it ends, or until `progress` has stood still for the limit and `extra`.
    pub async fn watch<T>(
        &mut self,
        extra: Duration,
        progress: &Progress,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let allowed = u128::from(TICKS)
            + if extra.is_zero() { 0 } else { extra.div_duration_f64(self.tick) as u128 };
        let (mut work, mut seen, mut quiet) = (pin!(work), progress.0.load(Relaxed), 0);
        for _ in 0..allowed * STRETCH {
            if let Either::Left((result, _)) = select(&mut work, &mut self.timer).await {
                return Some(result);
            }
            self.timer.as_mut().reset(Instant::now() + self.tick);
            let now = progress.0.load(Relaxed);
            quiet = if std::mem::replace(&mut seen, now) == now { quiet + 1 } else { 0 };
            if quiet == allowed {
                break;
            }
        }
        None
    }
}

/// Runs `work` until it ends, or until `progress` has stood still for `limit`.
pub async fn until_stalled<T>(
    limit: Duration,
    progress: &Progress,
    work: impl Future<Output = T>,
) -> Option<T> {
    Watchdog::new(limit).watch(Duration::ZERO, progress, work).await
}

/// Extra time for a large message, at 128 KiB a second. Its progress cannot be seen once it is
/// in the kernel's buffers.
pub fn time_to_send(bytes: usize) -> Duration {
    Duration::from_secs(bytes as u64 / (128 * 1024))
}
