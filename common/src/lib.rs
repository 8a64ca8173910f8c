//! What the parts of ringcache share.
//!
//! | module | job |
//! |---|---|
//! | [`key`] | what a key is, and how a URL spells it |
//! | [`lru`] | the byte-bounded LRU |
//! | [`ring`] | consistent hashing |
//! | [`flight`] | singleflight |
//!
//! The `client` feature adds `client`, for HTTP calls. The `server` feature adds what only the node
//! and the router need: `budget` (bytes in flight), `clock` (time that counts suspends), `units`
//! (sizes and durations), `ranges` (parts of the ring), `wire` (their protocol) and `server` (their
//! HTTP).

#[cfg(feature = "server")]
pub mod budget;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
pub mod clock;
pub mod flight;
#[cfg(any(feature = "client", feature = "server"))]
mod framing;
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
