//! Backs off from an origin that has failed to load a key.
//!
//! This applies only to keys that have an expired value to serve meanwhile. A key with no such
//! value is always loaded, since its client would otherwise get an error for certain.

use crate::net::FetchError;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// The pause after the first failed load of a key. Each further failure doubles the pause.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// The pause stops doubling at this length.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A longer `Retry-After` from the origin is cut to this length.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// The most keys that are remembered. At the limit, a new key replaces an arbitrary other key.
const MAX_KEYS: usize = 16_384;

/// The keys whose last load failed, by fingerprint. Clones share one map.
#[derive(Clone, Default)]
pub struct Backoffs(Arc<Mutex<BTreeMap<u64, Backoff>>>);

struct Backoff {
    /// The pause that the key's next failure will double. It does not include a `Retry-After`.
    pause: Duration,
    /// When the key may be loaded again.
    until: Instant,
    /// The error of the key's last load.
    failure: Error,
}

impl Backoffs {
    /// Returns the error of the key's last load, if it is too soon to load the key again.
    pub fn recent_failure(&self, fingerprint: u64) -> Option<Error> {
        let keys = self.0.lock();
        let backoff = keys.get(&fingerprint).filter(|backoff| Instant::now() < backoff.until)?;
        Some(backoff.failure.clone())
    }

    /// Starts the key's next pause, or the origin's `Retry-After` if that is longer.
    pub fn note_failure(&self, fingerprint: u64, error: &FetchError) {
        let mut keys = self.0.lock();
        let last = keys.remove(&fingerprint);
        let pause = last.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        if keys.len() == MAX_KEYS {
            // Fingerprints are as good as random, so the next fingerprint is an arbitrary key.
            let next = keys.range(fingerprint..).next().or(keys.first_key_value());
            if let Some((&next, _)) = next {
                keys.remove(&next);
            }
        }
        let retry_after = error.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        let until = Instant::now() + pause.max(retry_after);
        keys.insert(fingerprint, Backoff { pause, until, failure: error.error.clone() });
    }

    /// Forgets the key's failures.
    pub fn note_success(&self, fingerprint: u64) {
        self.0.lock().remove(&fingerprint);
    }
}
