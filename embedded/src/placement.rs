//! The settings of the consistent-hash ring that assigns keys to peers.

use ringcache_common::ring::{self, Ring};
use std::sync::Arc;

type Hash = dyn Fn(&[u8]) -> u32 + Send + Sync;

/// How keys are spread over peers, on a consistent-hash ring. All peers must use the same
/// placement, and must spell each peer's URL the same way, or they will disagree about who owns a
/// key.
///
/// The default is the ring that the ringcache router uses, with each peer's URL as the node's name.
#[derive(Clone)]
#[must_use]
pub struct Placement {
    /// The number of points on the ring for each peer.
    points: u32,
    /// A custom hash for both keys and points, or `None` for the router's hashes.
    hash: Option<Arc<Hash>>,
}

impl Placement {
    /// Returns the placement of GeeCache and groupcache: 50 points for each peer, at `crc32(index +
    /// URL)`. It spreads keys unevenly, so use it only to share a ring with such peers.
    pub fn geecache() -> Self {
        Self::default().points(50).hash(crc32fast::hash)
    }

    /// Sets the number of points on the ring for each peer. More points spread the keys more
    /// evenly. The number is clamped to between 1 and 65,536.
    pub fn points(self, points: u32) -> Self {
        Self { points: points.clamp(1, 65_536), ..self }
    }

    /// Sets the hash function. A key then lies at `hash(key)` on the ring, and a peer's points lie
    /// at the hashes of `0<URL>`, `1<URL>` and so on.
    pub fn hash(self, hash: impl Fn(&[u8]) -> u32 + Send + Sync + 'static) -> Self {
        Self { hash: Some(Arc::new(hash)), ..self }
    }

    /// Builds the ring for these peers. It names a key's owner by the owner's index in `urls`.
    pub(crate) fn ring(&self, urls: &[String]) -> Ring {
        let members: Vec<_> = urls.iter().map(|url| (url.as_str(), self.points)).collect();
        match &self.hash {
            None => Ring::new(&members, ring::point),
            Some(hash) => {
                Ring::new(&members, |url, index| hash(format!("{index}{url}").as_bytes()))
            }
        }
    }

    /// Returns the position of `key` on the ring.
    pub(crate) fn key_hash(&self, key: &str) -> u32 {
        self.hash.as_deref().unwrap_or(&ring::key_hash)(key.as_bytes())
    }
}

impl Default for Placement {
    fn default() -> Self {
        Self { points: ring::DEFAULT_POINTS, hash: None }
    }
}
