//! The right to load a key from its origin. Any write or delete of the key cancels it.

use ringcache_common::key::fingerprint;
use ringcache_common::wire::{Code, Op, Outcome};
use std::collections::HashMap;

const MAX_LEASES: usize = 65_536;
const MAX_LEASE_MS: u64 = 10 * 60 * 1000;

/// Each lease's ticket and end, by its key's fingerprint.
#[derive(Default)]
pub struct Leases(HashMap<u64, (u64, u64)>);

impl Leases {
    /// Grants `ticket` unless the key is leased. With the table full, it is granted but void.
    pub fn ask(&mut self, op: &Op, ticket: u64, now_ms: u64) -> Outcome {
        let key = fingerprint(&op.group, &op.key);
        if let Some(&(held, until_ms)) = self.0.get(&key)
            && now_ms < until_ms
        {
            return Outcome { tag: held, ..Code::Held.into() };
        }
        if self.0.len() < MAX_LEASES {
            self.0.insert(key, (ticket, now_ms + op.ttl_ms.min(MAX_LEASE_MS)));
        }
        Outcome { tag: ticket, ..Code::Granted.into() }
    }

    /// Ends the lease whose ticket `op` carries. Returns whether it still stood.
    pub fn redeem(&mut self, op: &Op) -> bool {
        let key = fingerprint(&op.group, &op.key);
        self.0.get(&key).is_some_and(|&(ticket, _)| ticket == op.tag)
            && self.0.remove(&key).is_some()
    }

    pub fn cancel(&mut self, op: &Op) {
        if !self.0.is_empty() {
            self.0.remove(&fingerprint(&op.group, &op.key));
        }
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.0.retain(|_, &mut (_, until_ms)| now_ms < until_ms);
    }
}
