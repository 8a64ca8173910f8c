//! The settings of a node, which stay fixed for the life of its process.

use ringcache_common::ids::BootId;

/// The limits and the identity of one node process.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The most bytes of memory that the entries may take, including their keys and overhead
    /// (`--capacity`). At this limit the node evicts entries.
    pub capacity: u64,
    /// The size in bytes of the largest value that the node stores (`--max-value`).
    pub max_value: u64,
    /// The boot id, which tells this process from every other node process.
    pub boot: BootId,
    /// The seed of the LRU's hash function. It must stay secret from clients, who could otherwise
    /// choose keys that collide.
    pub hash_seed: u64,
}
