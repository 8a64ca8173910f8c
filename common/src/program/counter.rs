//! A counter that one thread adds to, and any thread may read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A counter that only one thread may add to, and that therefore needs no atomic addition.
#[derive(Default)]
pub struct ThreadCounter(AtomicU64);

impl ThreadCounter {
    /// Adds `amount`. Only the thread that owns the counter may call this, or counts would be lost.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    /// Returns the sum so far. Any thread may call this.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
