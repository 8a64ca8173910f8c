//! Keeps the process's resident memory close to the memory that is in use.
//!
//! The node uses the system allocator, because that allocator wastes the least memory when it
//! rounds up the size of a large value. glibc's allocator has to be configured, and has to be asked
//! to return free pages to the system. Both calls need `unsafe` code.

use std::time::Instant;

/// Free pages are released once the store has written or freed this many bytes since the last
/// release.
const RELEASE_AFTER_BYTES: u64 = 2 << 20;
/// The lower threshold that applies once writes have paused, so that an idle node keeps few free
/// pages.
const RELEASE_AFTER_BYTES_WHEN_IDLE: u64 = RELEASE_AFTER_BYTES / 32;
/// The time from the start of one release to the next is at least this many times the duration of
/// the first. Releasing therefore takes at most a twentieth of the time.
const RELEASE_SPACING: u32 = 20;

/// Decides when the system allocator should return its free pages to the system.
pub struct Allocator {
    /// The store's turnover (the bytes that it has ever written or freed) at the last release.
    turnover_at_release: u64,
    /// The store's turnover at the last call of [`Self::release_if_due`].
    turnover_at_last_call: u64,
    /// The earliest time for the next release.
    not_before: Instant,
}

impl Allocator {
    /// Configures the system allocator. This must be called before any other thread starts.
    pub fn configure() -> Self {
        glibc::configure();
        Self { turnover_at_release: 0, turnover_at_last_call: 0, not_before: Instant::now() }
    }

    /// Returns free pages to the system if `turnover`, the bytes that the store has ever written or
    /// freed, has grown enough since the last release. By itself, glibc returns only the free pages
    /// at the top of the heap.
    pub fn release_if_due(&mut self, turnover: u64) {
        let started = Instant::now();
        let has_paused = std::mem::replace(&mut self.turnover_at_last_call, turnover) == turnover;
        let threshold =
            if has_paused { RELEASE_AFTER_BYTES_WHEN_IDLE } else { RELEASE_AFTER_BYTES };
        if turnover - self.turnover_at_release >= threshold && started >= self.not_before {
            glibc::trim();
            self.turnover_at_release = turnover;
            self.not_before = started + started.elapsed() * RELEASE_SPACING;
        }
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
mod glibc {
    /// Limits glibc to one arena, and turns off its fast bins.
    ///
    /// With an arena for each thread, memory that one thread frees could not be reused by another
    /// thread's write. Fast bins only cost time here, because the large buffers of each batch make
    /// glibc empty the bins anyway.
    pub fn configure() {
        for (option, value) in [(libc::M_ARENA_MAX, 1), (libc::M_MXFAST, 0)] {
            // SAFETY: `mallopt` takes no pointer, and no other thread is allocating yet.
            unsafe { libc::mallopt(option, value) };
        }
    }

    pub fn trim() {
        // SAFETY: `malloc_trim` takes no pointer, and locks the arena itself.
        unsafe { libc::malloc_trim(0) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn configure() {}
    pub fn trim() {}
}
