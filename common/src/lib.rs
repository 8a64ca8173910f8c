//! What the parts of ringcache share.
//!
//! | module | job |
//! |---|---|
//! | [`key`] | what a key is, and how a URL spells it |
//! | [`lru`] | the byte-bounded LRU |
//! | [`ring`] | consistent hashing |
//! | [`flight`] | singleflight |
//!
//! The `server` feature adds what only the node and the router need: `units` (sizes and
//! durations), `ranges` (parts of the ring), `wire` (their protocol) and `server` (their HTTP).

pub mod flight;
pub mod key;
pub mod lru;
#[cfg(feature = "server")]
pub mod ranges;
pub mod ring;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
pub mod units;
#[cfg(feature = "server")]
pub mod wire;

/// An unpredictable number that is never 0.
pub fn random_id() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()).max(1)
}

#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
