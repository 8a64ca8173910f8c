//! Timeouts that count only the time for which this router was running.
//!
//! A plain timer blames the peer when the router itself was paused or overloaded. These wait in
//! short ticks instead, and a tick that comes late still counts as one.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::timeout;

const TICKS: u32 = 10;
/// Progress stretches a wait to at most this many times its limit.
const STRETCH: u32 = 600;

/// Counts signs of life.
#[derive(Debug, Default)]
pub struct Progress(AtomicU64);

impl Progress {
    /// Records one.
    pub fn note(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// Runs `work` until it ends, or until `progress` has stood still for `limit`.
pub async fn patiently<T>(
    limit: Duration,
    progress: &Progress,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = pin!(work);
    let (mut seen, mut quiet) = (progress.0.load(Relaxed), 0);
    for _ in 0..TICKS * STRETCH {
        if let Ok(result) = timeout(limit / TICKS, &mut work).await {
            return Some(result);
        }
        let now = progress.0.load(Relaxed);
        quiet = if now == seen { quiet + 1 } else { 0 };
        seen = now;
        if quiet == TICKS {
            break;
        }
    }
    None
}

/// Extra time for a large message, at 128 KiB a second. Its progress cannot be seen once it is
/// in the kernel's buffers.
pub fn time_to_send(bytes: usize) -> Duration {
    Duration::from_secs(bytes as u64 / (128 * 1024))
}
