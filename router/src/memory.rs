//! Gives freed memory back to the system.
//!
//! mimalloc does that only while a thread allocates, so a thread that falls idle after a burst
//! would keep all that it ever used.

use std::time::Duration;

const EVERY: Duration = Duration::from_secs(3);

/// Releases the current thread's free pages now and then. Never returns.
pub async fn keep_releasing() {
    loop {
        tokio::time::sleep(EVERY).await;
        #[allow(unsafe_code)]
        // SAFETY: it takes no pointer, and touches only memory that is free.
        unsafe {
            libmimalloc_sys::mi_collect(true)
        };
    }
}
