//! What the threads of a router tell each other about one node.

use crate::timeouts::Progress;
use parking_lot::Mutex;
use ringcache_common::link::{GroupName, MAX_GROUPS, MAX_MISSED, Report};
use std::collections::{BTreeSet, HashSet};
use tokio::sync::Notify;

/// One node, for as long as it is a member.
#[derive(Debug, Default)]
pub struct Peer {
    /// Bytes have moved on some link to it.
    pub(crate) heard: Progress,
    pub(super) probe_requested: Notify,
    /// Why a link gave up on it.
    pub(super) reported_failure: Mutex<Option<String>>,
    missed: Mutex<Missed>,
}

/// The writes that went past the node, and that it has not been told of.
#[derive(Debug, Default)]
struct Missed {
    keys: HashSet<u64>,
    /// Those that were listed. A client may have deleted all that it was shown.
    groups: BTreeSet<GroupName>,
    overflowed: bool,
}

impl Peer {
    /// Has the node probed now.
    pub(crate) fn request_probe(&self) {
        self.probe_requested.notify_one();
    }

    /// Has the node taken as failed, although it may answer probes.
    pub(crate) fn report_failure(&self, cause: String) {
        *self.reported_failure.lock() = Some(cause);
        self.request_probe();
    }

    /// Notes that the node misses a write.
    pub(crate) fn miss(&self, fingerprint: u64) {
        let mut missed = self.missed.lock();
        if !missed.overflowed && missed.keys.insert(fingerprint) && missed.keys.len() > MAX_MISSED {
            missed.overflow();
        }
    }

    /// Notes that the node misses a listing of `group`.
    pub(crate) fn miss_listing(&self, group: &GroupName) {
        let mut missed = self.missed.lock();
        if missed.groups.insert(group.clone()) && missed.groups.len() > MAX_GROUPS {
            missed.overflow();
        }
    }

    pub(super) fn take_report(&self) -> Report {
        let Missed { keys, groups, overflowed } = std::mem::take(&mut *self.missed.lock());
        if overflowed {
            return Report::Anything;
        }
        Report::Known { keys: keys.into_iter().collect(), groups: groups.into_iter().collect() }
    }

    /// Takes back a report that may not have arrived.
    pub(super) fn restore(&self, report: Report) {
        let Report::Known { keys, groups } = report else { return self.missed.lock().overflow() };
        keys.into_iter().for_each(|fingerprint| self.miss(fingerprint));
        groups.iter().for_each(|group| self.miss_listing(group));
    }
}

impl Missed {
    /// There is too much to remember, so the node must forget all that it has.
    fn overflow(&mut self) {
        *self = Self { overflowed: true, ..Self::default() };
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
