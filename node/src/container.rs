//! Whether a node fits the memory limit of its container, or of its systemd unit.

use ringcache_common::units::format_size;
use std::fs::read_to_string;
use std::path::Path;

const MIB: u64 = 1 << 20;
/// A full node takes up to this percentage of its capacity, and `BESIDES`.
const PERCENT: u64 = 115;
const BESIDES: u64 = 16 * MIB;

/// What to tell the operator, if a node of this `capacity` would be killed as it fills.
pub fn warning(capacity: u64) -> Option<String> {
    let limit = memory_limit().filter(|&limit| limit < capacity * PERCENT / 100 + BESIDES)?;
    let most = limit.saturating_sub(BESIDES) * 100 / PERCENT / MIB * MIB;
    Some(format!(
        "a --capacity of {} does not fit the memory limit of {}, so the node will be killed as it fills: give it {} at most, or raise the limit",
        format_size(capacity),
        format_size(limit),
        format_size(most)
    ))
}

/// The lowest limit of this process's control group and those above it. A container may see its own
/// group as the top one, whatever its path is said to be.
fn memory_limit() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    let limit_for = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let (top, file) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit_of = |group| read_to_string(Path::new(top).join(group).join(file)).ok();
        Path::new(path)
            .ancestors()
            .filter_map(limit_of)
            .filter_map(|text| text.trim().parse().ok())
            .min()
    };
    groups.lines().filter_map(limit_for).min()
}
