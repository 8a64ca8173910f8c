//! Spares a failing origin the loads of keys that have an expired value to serve meanwhile.

use crate::net::FetchError;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// The pause after a key's first failure. It doubles with each further one, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_KEYS: usize = 16_384;

/// The keys whose last load failed, by fingerprint. Clones share them.
#[derive(Clone, Default)]
pub struct Backoffs(Arc<Mutex<BTreeMap<u64, Backoff>>>);

struct Backoff {
    pause: Duration,
    until: Instant,
    failure: Error,
}

impl Backoffs {
    /// The key's last failure, if it is too soon to try again.
    pub fn recent_failure(&self, key: u64) -> Option<Error> {
        let keys = self.0.lock();
        let backoff = keys.get(&key).filter(|backoff| Instant::now() < backoff.until)?;
        Some(backoff.failure.clone())
    }

    pub fn failed(&self, key: u64, error: &FetchError) {
        let mut keys = self.0.lock();
        let pause = keys.remove(&key).map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        if keys.len() == MAX_KEYS {
            // Fingerprints are as good as random, so this forgets an arbitrary key.
            let next = keys.range(key..).next().map(|(&next, _)| next);
            match next {
                Some(next) => keys.remove(&next),
                None => keys.pop_first().map(|(_, first)| first),
            };
        }
        let asked = error.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        let until = Instant::now() + pause.max(asked);
        keys.insert(key, Backoff { pause, until, failure: error.error.clone() });
    }

    pub fn succeeded(&self, key: u64) {
        self.0.lock().remove(&key);
    }
}
