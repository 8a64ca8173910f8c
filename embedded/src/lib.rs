//! A read-through cache for Rust programs that want no separate servers.
//!
//! A [`Group`] is a named cache. On a miss it calls its [`Loader`], and keeps the value within a
//! budget of bytes. Concurrent reads of one key share a single load.
//!
//! ```
//! use ringcache::{Bytes, Error, Group};
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Error> {
//!     let scores = Group::builder("scores", |key: String| async move {
//!         match key.as_str() {
//!             "Tom" => Ok(Bytes::from("630")),
//!             _ => Err(Error::NotFound),
//!         }
//!     })
//!     .capacity(2 << 20)
//!     .build();
//!
//!     assert_eq!(scores.get("Tom").await?, "630");
//!     assert!(matches!(scores.get("Bob").await, Err(Error::NotFound)));
//!     Ok(())
//! }
//! ```
//!
//! Several processes can share the keys as [peers](GroupBuilder::peers). Each key is then loaded
//! and kept by the one peer that owns it, and the others ask that peer. [`HttpPool`] does this over
//! HTTP, in the protocol of GeeCache and groupcache. To use another transport, implement
//! [`PeerPicker`] and [`Peer`].
//!
//! A value never changes or expires: it stays until it is evicted. Put a version in the key of
//! anything that changes.

// A read starts in `group`, and looks in `cache`. After a miss, `pool` picks the key's owner by a
// `placement`, and `http_thread` sends the request. On the owner, `protocol` parses the request and
// finds the group in the `registry`, and that group calls its loader.

mod cache;
mod error;
mod group;
mod http_thread;
mod peer;
mod placement;
mod pool;
mod protocol;
mod registry;

pub use bytes::Bytes;
pub use cache::Stats;
pub use error::Error;
pub use group::{Group, GroupBuilder, Loader};
pub use peer::{BoxFuture, Peer, PeerError, PeerPicker};
pub use placement::Placement;
pub use pool::{HttpPool, PoolBuilder, PoolError};
pub use registry::{NameTaken, Registry};
