//! The state that a router's threads share about one node.
//!
//! Worker threads record here the writes that the node misses while it is down, and ask for probes.
//! The node's supervisor acts on both.

use crate::timeouts::Progress;
use parking_lot::Mutex;
use ringcache_common::link::{GroupName, MAX_GROUPS, MAX_REPORTED_KEYS, Report};
use std::collections::{BTreeSet, HashSet};
use tokio::sync::Notify;

/// The shared state of one node, for as long as it is a member. A node that is removed and added
/// again gets a new `Peer`, and two `Peer`s are equal only if they are the same object.
#[derive(Debug, Default)]
pub struct Peer {
    /// Advances whenever bytes move on any link to the node. That keeps a probe of a busy node from
    /// timing out.
    pub(crate) heard: Progress,
    /// Wakes the node's supervisor before its next probe is due.
    pub(super) probe_requested: Notify,
    /// Why a link has given up on the node, until the supervisor takes the reason.
    pub(super) reported_failure: Mutex<Option<String>>,
    missed: Mutex<Missed>,
}

/// What the node has missed while it was down, and has not yet been told in a report.
#[derive(Debug, Default)]
struct Missed {
    /// The fingerprints of the keys that were written.
    keys: HashSet<u64>,
    /// The groups whose keys were listed. A client may have deleted every listed key to empty the
    /// group, so the node must not bring back keys that the listing lacked.
    groups: BTreeSet<GroupName>,
    /// Whether there were too many keys or groups to record. The node must then forget everything.
    overflowed: bool,
}

impl Peer {
    /// Asks the supervisor to probe the node without waiting for the probe interval.
    pub(crate) fn request_probe(&self) {
        self.probe_requested.notify_one();
    }

    /// Makes the supervisor count the node's next probe as failed with `cause`. This is for a node
    /// whose batches fail although it may answer probes.
    pub(crate) fn report_failure(&self, cause: String) {
        *self.reported_failure.lock() = Some(cause);
        self.request_probe();
    }

    /// Records that the node misses a write of the key with this fingerprint.
    pub(crate) fn record_missed_write(&self, fingerprint: u64) {
        let mut missed = self.missed.lock();
        if !missed.overflowed
            && missed.keys.insert(fingerprint)
            && missed.keys.len() > MAX_REPORTED_KEYS
        {
            missed.overflow();
        }
    }

    /// Records that the keys of `group` were listed without the node's.
    pub(crate) fn record_missed_listing(&self, group: &GroupName) {
        let mut missed = self.missed.lock();
        if missed.groups.insert(group.clone()) && missed.groups.len() > MAX_GROUPS {
            missed.overflow();
        }
    }

    /// Returns a report of all that the node has missed, and clears the record.
    pub(super) fn take_report(&self) -> Report {
        let Missed { keys, groups, overflowed } = std::mem::take(&mut *self.missed.lock());
        if overflowed {
            return Report::Anything;
        }
        Report::Known { keys: keys.into_iter().collect(), groups: groups.into_iter().collect() }
    }

    /// Puts the contents of a report back on record, because the node may not have applied the
    /// report.
    pub(super) fn restore(&self, report: Report) {
        let Report::Known { keys, groups } = report else { return self.missed.lock().overflow() };
        keys.into_iter().for_each(|fingerprint| self.record_missed_write(fingerprint));
        groups.iter().for_each(|group| self.record_missed_listing(group));
    }
}

impl Missed {
    /// Replaces the record by a mark that the node must forget everything.
    fn overflow(&mut self) {
        *self = Self { overflowed: true, ..Self::default() };
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
