//! Decides whether a state file may be used, by comparing the file's identity and the machine's
//! clocks at the time of writing with those at the time of reading.

use super::Unusable;
use ringcache_common::clock::since_boot;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

/// The wall clock may fall behind the monotonic clock by this much, plus a thousandth of the
/// elapsed time, through ordinary adjustments. If it is further behind, the file is not used.
const SLACK_MS: u64 = 1000;

/// The identity of a state file and the readings of the machine's clocks, at the moment when the
/// file is written or read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Circumstances {
    /// The file's inode number.
    pub inode: u64,
    /// The file's creation time in nanoseconds since 1970, or 0 if the file system does not record
    /// it. It tells apart two files that have had the same inode number.
    pub created_ns: u64,
    /// The wall clock, in milliseconds since 1970.
    pub wall_ms: u64,
    /// A hash of the kernel's boot id, which changes when the machine reboots, or 0 if the system
    /// has none.
    pub machine_boot: u64,
    /// The milliseconds since the machine booted.
    pub since_boot_ms: u64,
}

impl Circumstances {
    /// Returns the current circumstances of the file whose metadata is `file`.
    pub(super) fn of(file: &Metadata) -> Self {
        let since_1970 =
            |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let machine_boot = std::fs::read("/proc/sys/kernel/random/boot_id");
        Self {
            inode: file.ino(),
            created_ns: file.created().map_or(0, |time| since_1970(time).as_nanos() as u64),
            wall_ms: since_1970(SystemTime::now()).as_millis() as u64,
            machine_boot: machine_boot.map_or(0, |id| ringcache_common::key::fingerprint(b"", &id)),
            since_boot_ms: since_boot().as_millis() as u64,
        }
    }

    /// Returns the age in milliseconds of a file that was `written` in the given circumstances and
    /// is being read in these. Fails if the file is a copy, or if the wall clock has gone back.
    ///
    /// `had_router` says that the node which wrote the file was part of a cluster, whose routers
    /// will check that the file is the latest.
    pub(crate) fn age_of(&self, written: &Self, had_router: bool) -> Result<u64, Unusable> {
        if (self.inode, self.created_ns) != (written.inode, written.created_ns) {
            return Err(Unusable::Copied);
        }
        let min_age = self.min_age_ms(written, had_router);
        match self.wall_ms.checked_sub(written.wall_ms) {
            Some(wall_age) if min_age.saturating_sub(wall_age) <= SLACK_MS + min_age / 1000 => {
                Ok(wall_age.max(min_age))
            }
            _ => Err(Unusable::ClockWentBack),
        }
    }

    /// Returns a lower bound on the file's age that does not depend on the wall clock.
    fn min_age_ms(&self, written: &Self, had_router: bool) -> u64 {
        if self.machine_boot == written.machine_boot {
            self.since_boot_ms.saturating_sub(written.since_boot_ms)
        } else if had_router {
            // The disk may have moved to another machine, whose uptime says nothing about the file.
            0
        } else {
            // A node without a router assumes that its machine has rebooted since the write.
            self.since_boot_ms
        }
    }
}
