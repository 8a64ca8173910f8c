//! Keeps the router's resident memory close to the memory in use, by making mimalloc return free
//! pages to the operating system sooner than it would by itself.

use ringcache_common::budget::Budget;
use std::time::Duration;
use tokio::time::sleep;

/// How often a thread releases its free pages, and how often a busy budget is checked again.
const INTERVAL: Duration = Duration::from_secs(3);

/// Releases the current thread's free pages every [`INTERVAL`]. Never returns.
///
/// By itself, mimalloc releases pages only while a thread allocates. A thread that falls idle after
/// a burst would keep all the memory that it used during the burst.
pub async fn keep_releasing() {
    loop {
        sleep(INTERVAL).await;
        mimalloc::release();
    }
}

/// Makes mimalloc release free pages without delay for as long as `budget` is busy. Never returns.
///
/// mimalloc usually keeps free pages for a moment, since reusing them is faster. Under a load that
/// keeps the budget busy, those pages would add up to as much memory as the budget itself.
pub async fn release_eagerly_when_busy(budget: Budget) {
    loop {
        budget.until_busy().await;
        mimalloc::release();
        let usual_delay = mimalloc::replace_release_delay(0);
        while tokio::time::timeout(INTERVAL, budget.until_busy()).await.is_ok() {
            sleep(INTERVAL).await;
        }
        mimalloc::replace_release_delay(usual_delay);
    }
}

#[allow(unsafe_code)]
mod mimalloc {
    use libmimalloc_sys::{mi_collect, mi_option_get, mi_option_set, mi_option_t};
    use std::ffi::c_long;

    /// `mi_option_purge_delay` in `mimalloc.h`, which the crate has no name for.
    const PURGE_DELAY: mi_option_t = 15;

    /// Returns the current thread's free pages to the operating system.
    pub fn release() {
        // SAFETY: `mi_collect` takes no pointer, and touches only memory that is free.
        unsafe { mi_collect(true) };
    }

    /// Sets how long all threads keep a free page before releasing it. Returns the previous delay.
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
