//! A read-through cache for Rust programs that want no separate servers.
//!
//! A [`Group`] keeps the values that its [`Loader`] makes, within a budget of bytes. Concurrent
//! reads of one key make one load.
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
//! Give it [peers](GroupBuilder::peers), and each key is loaded and kept by one of them.
//! [`HttpPool`] does that over HTTP, in the protocol of GeeCache and groupcache. The traits
//! [`PeerPicker`] and [`Peer`] let you supply another way.
//!
//! A value never changes or expires: it stays until it is evicted. Put a version in the key of
//! anything that changes.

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
