//! What a node is made with.

use ringcache_common::ids::BootId;

/// What a node is made with.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The bound on the memory of entries.
    pub capacity: u64,
    /// The largest value.
    pub max_value: u64,
    /// Tells this process from every other.
    pub boot: BootId,
    /// Keys the hash table. It must stay secret from clients.
    pub hash_seed: u64,
}
