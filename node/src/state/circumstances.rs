//! May a file that was written then and there be used here and now?

use super::Unusable;
use ringcache_common::clock::since_boot;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

/// A wall clock may lose this much, and a thousandth of the time, by being adjusted.
const SLACK_MS: u64 = 1000;

/// Where a state file lies, and what the clocks say, when it is written or read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Circumstances {
    /// The file's number in its file system.
    pub inode: u64,
    /// When it was created, or 0 if that is not recorded. Numbers are used again, and this is not.
    pub created_ns: u64,
    /// The time since 1970.
    pub wall_ms: u64,
    /// Names this run of the machine, or is 0 if the system does not.
    pub machine_boot: u64,
    /// The time since that began.
    pub since_boot_ms: u64,
}

impl Circumstances {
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

    /// The milliseconds since a file was `written`, if it may be used. `has_router` says that its
    /// node had one, which will say whether the file is the latest.
    pub(crate) fn age_of(&self, written: &Self, has_router: bool) -> Result<u64, Unusable> {
        if (self.inode, self.created_ns) != (written.inode, written.created_ns) {
            return Err(Unusable::Copied);
        }
        let at_least = match self.machine_boot == written.machine_boot {
            true => self.since_boot_ms.saturating_sub(written.since_boot_ms),
            // Its disk may have moved to a machine that has been running for long.
            false if has_router => 0,
            false => self.since_boot_ms,
        };
        match self.wall_ms.checked_sub(written.wall_ms) {
            Some(by_wall) if at_least.saturating_sub(by_wall) <= SLACK_MS + at_least / 1000 => {
                Ok(by_wall.max(at_least))
            }
            _ => Err(Unusable::ClockWentBack),
        }
    }
}
