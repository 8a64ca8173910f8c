//! Tracks the permits to load a key. A router gets a permit before it loads a missing key from the
//! origin, and an HTTP client gets one as a lease.
//!
//! Any write or delete of the key cancels its permit, and the loaded value is stored only under a
//! permit that is still valid. A slow load therefore cannot replace a newer value.

use super::context::OpContext;
use ringcache_common::ids::Permit;
use ringcache_common::link::{Op, Outcome};
use ringcache_common::lru::ListId;
use std::collections::HashMap;
use std::time::Duration;

/// The most permits that are tracked at a time. At this limit a further permit is granted but not
/// recorded, so the load goes ahead and its result is not stored.
const MAX_PERMITS: usize = 65_536;
/// The longest time for which a permit is valid. A longer term is shortened to this.
const MAX_TERM: Duration = Duration::from_secs(600);

struct Granted {
    permit: Permit,
    until_ms: u64,
    group: ListId,
}

/// The permits that have been granted, by the fingerprint of their key.
#[derive(Default)]
pub struct Permits(HashMap<u64, Granted>);

impl Permits {
    /// Grants `permit` on the op's key for the duration `term`. If the key already has a valid
    /// permit, this returns that permit in [`Outcome::PermitHeld`] instead.
    pub fn ask(&mut self, context: &OpContext, permit: Permit, term: Duration) -> Outcome {
        let fingerprint = context.op.fingerprint();
        let now_ms = context.now.ms;
        if let Some(granted) = self.0.get(&fingerprint).filter(|granted| now_ms < granted.until_ms)
        {
            return Outcome::PermitHeld(granted.permit);
        }
        if self.0.len() < MAX_PERMITS {
            let until_ms = now_ms + term.min(MAX_TERM).as_millis() as u64;
            self.0.insert(fingerprint, Granted { permit, until_ms, group: context.list });
        }
        Outcome::PermitGranted(permit)
    }

    /// Uses up `permit` on the key of `op`. Returns `false` if the permit has expired, has been
    /// cancelled, or was never recorded.
    pub fn redeem(&mut self, op: &Op, permit: Permit, now_ms: u64) -> bool {
        let fingerprint = op.fingerprint();
        let is_valid = self
            .0
            .get(&fingerprint)
            .is_some_and(|granted| granted.permit == permit && now_ms < granted.until_ms);
        if is_valid {
            self.0.remove(&fingerprint);
        }
        is_valid
    }

    /// Cancels the permit on the key of `op`, if there is one.
    #[inline]
    pub fn cancel(&mut self, op: &Op) {
        if !self.0.is_empty() {
            self.0.remove(&op.fingerprint());
        }
    }

    pub fn cancel_group(&mut self, group: ListId) {
        self.0.retain(|_, granted| granted.group != group);
    }

    /// Drops the permits whose term has ended.
    pub fn expire(&mut self, now_ms: u64) {
        self.0.retain(|_, granted| now_ms < granted.until_ms);
    }
}
