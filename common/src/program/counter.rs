//! A counter that one thread adds to, and any thread may read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Only one thread may add to the counter, which therefore needs no atomic addition.
#[derive(Default)]
pub struct ThreadCounter(AtomicU64);

impl ThreadCounter {
    /// Only the thread that owns the counter may call this.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    /// The sum so far.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
