//! Keeps resident memory close to the memory in use.
//!
//! The node uses the system allocator, which rounds large values up least. glibc's needs a few
//! nudges, which take `unsafe` code.

use std::time::Instant;

/// Bytes stored or freed since the last release that make another worthwhile. Once
/// writes pause, far fewer do.
const TURNOVER: u64 = 2 << 20;
/// Releasing takes at most one part in this many of the time.
const PACE: u32 = 20;

pub struct Allocator {
    /// The turnover at the last release, and at the last look.
    released: u64,
    seen: u64,
    not_before: Instant,
}

impl Allocator {
    /// Call before any thread starts.
    pub fn configure() -> Self {
        glibc::configure();
        Self { released: 0, seen: 0, not_before: Instant::now() }
    }

    /// Gives free pages back to the system, which glibc does unasked only at the heap's top.
    pub fn release_if_due(&mut self, turnover: u64) {
        let started = Instant::now();
        let has_paused = std::mem::replace(&mut self.seen, turnover) == turnover;
        let least = if has_paused { TURNOVER / 32 } else { TURNOVER };
        if turnover - self.released >= least && started >= self.not_before {
            glibc::trim();
            (self.released, self.not_before) = (turnover, started + started.elapsed() * PACE);
        }
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
mod glibc {
    /// With an arena for each thread, memory that one frees is of no use to the next to write.
    /// Fast bins only cost time here, since each batch's large buffers make glibc empty them.
    pub fn configure() {
        for (option, value) in [(libc::M_ARENA_MAX, 1), (libc::M_MXFAST, 0)] {
            // SAFETY: it takes no pointer, and no other thread is allocating yet.
            unsafe { libc::mallopt(option, value) };
        }
    }

    pub fn trim() {
        // SAFETY: it takes no pointer, and locks the arena itself.
        unsafe { libc::malloc_trim(0) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn configure() {}
    pub fn trim() {}
}
