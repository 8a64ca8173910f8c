//! May this router use a node that has the view of another cluster?

use super::clock::Moment;
use super::view::{Member, View};
use ringcache_common::ids::BootId;
use ringcache_common::link::Status;
use std::time::Duration;

/// Another cluster's router may be restarting. So its node is not taken for a member that has died
/// until it has gone unused for this long.
const GRACE: Duration = Duration::from_secs(30);

/// Such a node, at the address of one member.
#[derive(Clone, Copy)]
pub struct ForeignNode {
    boot: BootId,
    /// Since when no router has been seen to use it.
    quiet_since: Moment,
    /// Why it must be left alone, if it must.
    pub objection: Option<&'static str>,
}

pub const IN_USE: &str = "the node at its address is in use by another cluster";
const NOT_YET_FREE: &str =
    "the node at its address belongs to another cluster, and is left alone until 30s unused";

/// Whether `theirs`, which is on a node, is a view of another cluster than `ours`.
pub fn is_foreign(theirs: &View, ours: &View) -> bool {
    let has_other_name = ours.is_in_etcd() && theirs.is_in_etcd() && ours.cluster != theirs.cluster;
    has_other_name || !ours.is_same_cluster_as(theirs)
}

impl ForeignNode {
    /// Judges the one that gave `status`. `before` is the result of the probe before.
    pub fn judge(before: Option<Self>, status: &Status, member: &Member, now: Moment) -> Self {
        let still_quiet = before.filter(|before| before.boot == status.boot && !status.is_in_use);
        let quiet_since = still_quiet.map_or(now, |before| before.quiet_since);
        let was_asked_for = member.boot.is_none();
        let is_being_taken =
            member.is_in_ring_as(status.boot) && member.changed_at > status.epoch.serial();
        let objection = if status.is_in_use {
            Some(IN_USE)
        } else if was_asked_for || is_being_taken || now >= quiet_since + GRACE {
            None
        } else {
            Some(NOT_YET_FREE)
        };
        Self { boot: status.boot, quiet_since, objection }
    }

    /// Whether it is free, and has been put in the ring as `member`.
    pub fn is_ours_now(&self, member: &Member) -> bool {
        self.objection.is_none() && member.is_in_ring_as(self.boot)
    }
}
