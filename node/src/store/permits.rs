//! Permits to load a key: for a router from its origin, or for a client as a lease.
//! Any write or delete of the key cancels its permit.

use super::ops::Visit;
use ringcache_common::ids::Permit;
use ringcache_common::link::{Op, Outcome};
use ringcache_common::lru::ListId;
use std::collections::HashMap;
use std::time::Duration;

const MAX_PERMITS: usize = 65_536;
const MAX_TERM: Duration = Duration::from_secs(600);

struct Granted {
    permit: Permit,
    until_ms: u64,
    group: ListId,
}

/// By the key's fingerprint.
#[derive(Default)]
pub struct Permits(HashMap<u64, Granted>);

impl Permits {
    /// Grants `permit`, unless the key has one. With the table full, it is granted but void.
    pub fn ask(&mut self, visit: &Visit, permit: Permit, term: Duration) -> Outcome {
        let (key, now_ms) = (visit.op.fingerprint(), visit.now.ms);
        if let Some(held) = self.0.get(&key).filter(|held| now_ms < held.until_ms) {
            return Outcome::PermitHeld(held.permit);
        }
        if self.0.len() < MAX_PERMITS {
            let until_ms = now_ms + term.min(MAX_TERM).as_millis() as u64;
            self.0.insert(key, Granted { permit, until_ms, group: visit.list });
        }
        Outcome::PermitGranted(permit)
    }

    /// Ends a permit. Returns whether it still stood.
    pub fn redeem(&mut self, op: &Op, permit: Permit, now_ms: u64) -> bool {
        let key = op.fingerprint();
        let stands =
            self.0.get(&key).is_some_and(|held| held.permit == permit && now_ms < held.until_ms);
        if stands {
            self.0.remove(&key);
        }
        stands
    }

    #[inline]
    pub fn cancel(&mut self, op: &Op) {
        if !self.0.is_empty() {
            self.0.remove(&op.fingerprint());
        }
    }

    pub fn cancel_group(&mut self, group: ListId) {
        self.0.retain(|_, held| held.group != group);
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.0.retain(|_, held| now_ms < held.until_ms);
    }
}
