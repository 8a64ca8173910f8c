//! What the parts of ringcache share.
//!
//! | module | job |
//! |---|---|
//! | [`key`] | what a key is, and how a URL spells it |
//! | [`lru`] | the byte-bounded LRU |
//! | [`ring`] | consistent hashing |
//! | [`flight`] | singleflight |
//!
//! The `client` feature adds `client`, the HTTP calls of the router and the library. The `server`
//! feature adds what the node and the router both need:
//!
//! | module | job |
//! |---|---|
//! | `command`, `lease`, `error` | what a client can ask of a key, and what it gets, in no protocol |
//! | `link` | what a router and a node say to each other |
//! | `table` | the members of a hash, a set or a sorted set, and the steps that read and edit them |
//! | `ids`, `ranges` | the numbers that name things, and parts of the ring |
//! | `pattern` | glob patterns for keys |
//! | `http` | the HTTP server of both |
//! | `pipeline` | the connection loop of their other protocols |
//! | `program` | their flags, signals, secrets and metrics |
//! | `budget` | the bytes in flight |
//! | `clock`, `units`, `text` | time that counts suspends; sizes and durations; text from outside |

pub mod flight;
pub mod key;
pub mod lru;
mod prefetch;
pub mod ring;

#[cfg(feature = "client")]
pub mod client;
#[cfg(any(feature = "client", feature = "server"))]
mod framing;
#[cfg(any(feature = "client", feature = "server"))]
mod tcp;

#[cfg(feature = "server")]
pub mod budget;
#[cfg(feature = "server")]
pub mod clock;
#[cfg(feature = "server")]
pub mod command;
#[cfg(feature = "server")]
pub mod error;
#[cfg(feature = "server")]
pub mod http;
#[cfg(feature = "server")]
pub mod ids;
#[cfg(feature = "server")]
pub mod lease;
#[cfg(feature = "server")]
pub mod link;
#[cfg(feature = "server")]
pub mod pattern;
#[cfg(feature = "server")]
pub mod pipeline;
#[cfg(feature = "server")]
pub mod program;
#[cfg(feature = "server")]
pub mod ranges;
#[cfg(feature = "server")]
pub mod table;
#[cfg(feature = "server")]
pub mod text;
#[cfg(feature = "server")]
pub mod units;

/// An unpredictable number that is never 0.
pub fn random_id() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()).max(1)
}

#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
