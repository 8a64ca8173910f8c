//! Checks whether a full node fits the memory limit of its container or systemd unit.

use ringcache_common::units::format_size;
use std::fs::read_to_string;
use std::path::Path;

const MIB: u64 = 1 << 20;
/// The resident memory of a full node is at most this percentage of its capacity, plus
/// [`FIXED_OVERHEAD`].
const RESIDENT_PERCENT: u64 = 115;
/// The bytes of memory that a node needs whatever its capacity.
const FIXED_OVERHEAD: u64 = 16 * MIB;

/// Returns a warning for the operator if a node with `capacity` bytes would exceed the memory limit
/// as it fills. Returns `None` if the node fits, or if no limit is known.
pub fn warning(capacity: u64) -> Option<String> {
    let limit = memory_limit()
        .filter(|&limit| limit < capacity * RESIDENT_PERCENT / 100 + FIXED_OVERHEAD)?;
    let max_capacity = limit.saturating_sub(FIXED_OVERHEAD) * 100 / RESIDENT_PERCENT / MIB * MIB;
    Some(format!(
        "a --capacity of {} does not fit the memory limit of {}, so the node will be killed as it fills: give it {} at most, or raise the limit",
        format_size(capacity),
        format_size(limit),
        format_size(max_capacity)
    ))
}

/// Returns the lowest memory limit, in bytes, of this process's control group and its ancestors, or
/// `None` if no limit can be read.
fn memory_limit() -> Option<u64> {
    let hierarchies = read_to_string("/proc/self/cgroup").ok()?;
    hierarchies.lines().filter_map(limit_in_hierarchy).min()
}

/// Returns the lowest memory limit in the hierarchy that one `line` of `/proc/self/cgroup`
/// describes. The line has the form `id:controllers:/path`, with no controllers for cgroup v2.
///
/// The search goes all the way up to the mount point and skips missing directories, because a
/// container may see its own group at the mount point, whatever path the line gives.
fn limit_in_hierarchy(line: &str) -> Option<u64> {
    let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
    let (mount_point, file) = match controllers {
        "" => ("/sys/fs/cgroup", "memory.max"),
        "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
        _ => return None,
    };
    let limit_of = |group| read_to_string(Path::new(mount_point).join(group).join(file)).ok();
    Path::new(path)
        .ancestors()
        .filter_map(limit_of)
        .filter_map(|text| text.trim().parse().ok())
        .min()
}
