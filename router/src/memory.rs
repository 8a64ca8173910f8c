//! Keeps resident memory close to the memory in use, which mimalloc needs two nudges for.

use ringcache_common::budget::Budget;
use std::time::Duration;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_secs(3);

/// Releases the current thread's free pages now and then. Never returns.
///
/// mimalloc does that only while a thread allocates, so one that falls idle after a burst would
/// keep all that it ever used.
pub async fn keep_releasing() {
    loop {
        sleep(INTERVAL).await;
        mimalloc::release();
    }
}

/// Has free pages released at once for as long as `budget` is busy. Never returns.
///
/// Keeping them for a moment is faster, but under such a load they would add up to the budget again.
pub async fn release_eagerly_when_busy(budget: Budget) {
    loop {
        budget.until_busy().await;
        mimalloc::release();
        let usual = mimalloc::replace_release_delay(0);
        while tokio::time::timeout(INTERVAL, budget.until_busy()).await.is_ok() {
            sleep(INTERVAL).await;
        }
        mimalloc::replace_release_delay(usual);
    }
}

#[allow(unsafe_code)]
mod mimalloc {
    use libmimalloc_sys::{mi_collect, mi_option_get, mi_option_set, mi_option_t};
    use std::ffi::c_long;

    /// `mi_option_purge_delay` in `mimalloc.h`, which the crate has no name for.
    const PURGE_DELAY: mi_option_t = 15;

    pub fn release() {
        // SAFETY: it takes no pointer, and touches only memory that is free.
        unsafe { mi_collect(true) };
    }

    pub fn replace_release_delay(milliseconds: c_long) -> c_long {
        // SAFETY: the option is one aligned word. Other threads only read it, and either value is
        // right for them.
        unsafe {
            let before = mi_option_get(PURGE_DELAY);
            mi_option_set(PURGE_DELAY, milliseconds);
            before
        }
    }
}
