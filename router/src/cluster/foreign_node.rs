//! Decides whether this router may take over a *foreign node*: a node that answers at a member's
//! address, but has the view of another cluster.
//!
//! Taking a node over empties it, so the router leaves a foreign node alone while the other cluster
//! may still want it.

use super::clock::Moment;
use super::view::{Member, View};
use ringcache_common::ids::BootId;
use ringcache_common::link::Status;
use std::time::Duration;

/// How long a foreign node must go unused before it may replace a member's earlier process. The
/// wait gives the other cluster's router time to restart.
const UNUSED_BEFORE_TAKEOVER: Duration = Duration::from_secs(30);

/// What the probes have shown about the foreign node at one member's address.
#[derive(Clone, Copy)]
pub struct ForeignNode {
    boot: BootId,
    /// The time of the last probe that showed the node in use, or else of the first probe that
    /// found this process.
    unused_since: Moment,
    /// Why this router must leave the node alone, or `None` if it may take the node over.
    pub objection: Option<&'static str>,
}

/// The reason given to the operator for a foreign node that another cluster's router is using.
pub const IN_USE: &str = "the node at its address is in use by another cluster";
const NOT_YET_FREE: &str =
    "the node at its address belongs to another cluster, and is left alone until 30s unused";

/// Whether `theirs`, the view on a node, belongs to another cluster than this router's view `ours`.
pub fn is_foreign(theirs: &View, ours: &View) -> bool {
    let has_other_name = ours.is_in_etcd() && theirs.is_in_etcd() && ours.cluster != theirs.cluster;
    has_other_name || !ours.is_same_cluster_as(theirs)
}

impl ForeignNode {
    /// Decides about the foreign node that has answered with `status` at the address of `member`.
    /// `previous` is the result for the last answer from that address, if that came from a foreign
    /// node too.
    pub fn judge(previous: Option<Self>, status: &Status, member: &Member, now: Moment) -> Self {
        let still_unused =
            previous.filter(|previous| previous.boot == status.boot && !status.is_in_use);
        let unused_since = still_unused.map_or(now, |previous| previous.unused_since);
        // A member that has never had a process was just listed or added, so this node is the one
        // that the operator asked for.
        let is_new_member = member.boot.is_none();
        // The view has admitted this process, and only the assignment has yet to reach the node.
        let is_admitted_already =
            member.is_in_ring_as(status.boot) && member.changed_at > status.epoch.serial();
        let objection = if status.is_in_use {
            Some(IN_USE)
        } else if is_new_member
            || is_admitted_already
            || now >= unused_since + UNUSED_BEFORE_TAKEOVER
        {
            None
        } else {
            Some(NOT_YET_FREE)
        };
        Self { boot: status.boot, unused_since, objection }
    }

    /// Whether the node may be taken over, and the view has admitted its process as `member`.
    pub fn is_ours_now(&self, member: &Member) -> bool {
        self.objection.is_none() && member.is_in_ring_as(self.boot)
    }
}
