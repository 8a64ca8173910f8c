use ringcache_common::ring::{self, Ring};
use std::sync::Arc;

type Hash = dyn Fn(&[u8]) -> u32 + Send + Sync;

/// How keys are spread over peers. All peers must use the same one, and spell each URL alike.
///
/// The default is the ring that the ringcache router uses, with each peer's URL as its name.
#[derive(Clone)]
#[must_use]
pub struct Placement {
    points: u32,
    hash: Option<Arc<Hash>>,
}

impl Placement {
    /// That of GeeCache and groupcache: 50 points for a peer, at `crc32(index + URL)`. It is
    /// uneven, so use it only to share a ring with them.
    pub fn geecache() -> Self {
        Self::default().points(50).hash(crc32fast::hash)
    }

    /// Sets the points for each peer, from 1 to 65,536.
    pub fn points(self, points: u32) -> Self {
        Self { points: points.clamp(1, 65_536), ..self }
    }

    /// Puts a key at `hash(key)`, and a peer's points at `hash(decimal index + URL)`.
    pub fn hash(self, hash: impl Fn(&[u8]) -> u32 + Send + Sync + 'static) -> Self {
        Self { hash: Some(Arc::new(hash)), ..self }
    }

    pub(crate) fn ring(&self, urls: &[String]) -> Ring {
        let members: Vec<_> = urls.iter().map(|url| (url.as_str(), self.points)).collect();
        match &self.hash {
            None => Ring::new(&members, ring::point),
            Some(hash) => {
                Ring::new(&members, |url, index| hash(format!("{index}{url}").as_bytes()))
            }
        }
    }

    pub(crate) fn key_hash(&self, key: &str) -> u32 {
        self.hash.as_deref().unwrap_or(&ring::key_hash)(key.as_bytes())
    }
}

impl Default for Placement {
    fn default() -> Self {
        Self { points: ring::DEFAULT_POINTS, hash: None }
    }
}
