//! What the threads of a router tell each other about one node.

use crate::patience::Progress;
use parking_lot::Mutex;
use ringcache_common::link::{MAX_MISSED, Report};
use std::collections::HashSet;
use tokio::sync::Notify;

/// One node, for as long as it is a member.
#[derive(Debug, Default)]
pub struct Peer {
    /// Bytes have moved on some link to it.
    pub(crate) heard: Progress,
    pub(super) poked: Notify,
    /// Why a link gave up on it.
    pub(super) complaint: Mutex<Option<String>>,
    missed: Mutex<Missed>,
}

/// The writes that went past the node, and that it has not been told of.
#[derive(Debug, Default)]
struct Missed {
    keys: HashSet<u64>,
    overflowed: bool,
}

impl Peer {
    /// Has the node probed now.
    pub(crate) fn poke(&self) {
        self.poked.notify_one();
    }

    /// Has the node taken as failed, although it may answer probes.
    pub(crate) fn complain(&self, cause: String) {
        *self.complaint.lock() = Some(cause);
        self.poke();
    }

    /// Notes that the node misses a write.
    pub(crate) fn miss(&self, fingerprint: u64) {
        let mut missed = self.missed.lock();
        if !missed.overflowed && missed.keys.insert(fingerprint) && missed.keys.len() > MAX_MISSED {
            *missed = Missed { keys: HashSet::new(), overflowed: true };
        }
    }

    /// Notes that the node must forget all that it has.
    pub(crate) fn miss_anything(&self) {
        *self.missed.lock() = Missed { keys: HashSet::new(), overflowed: true };
    }

    pub(super) fn take_report(&self) -> Report {
        let Missed { keys, overflowed } = std::mem::take(&mut *self.missed.lock());
        if overflowed { Report::Anything } else { Report::Keys(keys.into_iter().collect()) }
    }

    /// Takes back a report that may not have arrived.
    pub(super) fn restore(&self, report: Report) {
        match report {
            Report::Keys(keys) => keys.into_iter().for_each(|fingerprint| self.miss(fingerprint)),
            Report::Anything => self.miss_anything(),
        }
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
