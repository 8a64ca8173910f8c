//! The code that ringcache's node, router and embedded library share.
//!
//! | module | job |
//! |---|---|
//! | [`key`] | what a key is, and how a URL spells a key |
//! | [`lru`] | the byte-bounded LRU |
//! | [`ring`] | consistent hashing |
//! | [`flight`] | singleflight, by which concurrent callers share one piece of work |
//!
//! The `client` feature adds `client`, the HTTP calls of the router and the library. The `server`
//! feature adds what the node and the router both need:
//!
//! | module | job |
//! |---|---|
//! | `command`, `lease`, `error` | requests on a key and their results, in no protocol |
//! | `link` | the protocol between a router and a node |
//! | `table` | hashes, sets and sorted sets, and the steps that read and edit them |
//! | `ids` | a type for each number that names something, such as an epoch or a tag |
//! | `ranges` | parts of the ring |
//! | `pattern` | glob patterns for keys |
//! | `http` | the HTTP server of both programs |
//! | `pipeline` | the connection loop of every protocol that is not HTTP |
//! | `program` | both programs' flags, signals, secrets and metrics |
//! | `budget` | the limit on the memory that requests and replies take |
//! | `clock` | a monotonic clock that keeps counting while the machine is suspended |
//! | `units` | sizes and durations as people write them |
//! | `text` | makes untrusted text safe to show |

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

/// Returns an unpredictable number that is never 0.
pub fn random_id() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()).max(1)
}

/// Returns a proptest configuration with a fixed seed, so that every run tries the same cases.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
