//! The call with which a router probes a node, and brings the node up to date with the view.

use super::{GroupName, Level, Rules, Sizing, Stats};
use crate::ids::{BootId, Epoch, RouterId, Serial, Timestamp};
use crate::ranges::Ranges;
use bytes::Bytes;
use std::collections::BTreeMap;
use std::time::Duration;

/// For this long after a router has used a node, the node sets [`Status::is_in_use`].
pub const IN_USE_FOR: Duration = Duration::from_secs(1);

/// A probe, which may also bring the node up to date. The answer is a [`Status`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Control {
    /// The router process that sends the probe, or `None` if the sender only wants the status and
    /// is not to count as using the node.
    pub router: Option<RouterId>,
    /// The epoch of the router's view.
    pub epoch: Epoch,
    /// The node process that the assignment, the report and the budgets are meant for. Any other
    /// process ignores them, and only answers with its status.
    pub boot: Option<BootId>,
    /// The assignment that moves the node to `epoch`, if the node needs one.
    pub assignment: Option<Assignment>,
    /// The writes that the node has missed. The node applies the report only if it is at `epoch`
    /// after taking the assignment.
    pub report: Option<Report>,
    /// Whether the status is to include the node's counts, such as [`Status::stats`] and
    /// [`Status::groups`].
    pub wants_stats: bool,
    /// The groups' memory limits, which are sent when they may have changed. Each write also
    /// carries the limit of its own group.
    pub budgets: Vec<GroupBudget>,
    /// The router's protocol level.
    pub level: Level,
}

/// The memory that a group may take on a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupBudget {
    /// The group that is limited.
    pub group: GroupName,
    /// The limit in bytes. With `None`, only the node's capacity limits the group.
    pub bytes: Option<u64>,
}

/// Moves a node to a new view, and tells the node what it must forget on the way.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Assignment {
    /// The epoch that the router took the node to be at when it worked out the assignment. A node
    /// at any other epoch ignores the assignment.
    pub from: Epoch,
    /// The encoded view. The node never reads it, and only hands it back in [`Status::view`].
    pub view: Bytes,
    /// The part of the ring that the node has owned without a break since `from`, or the whole ring
    /// if the node has lost nothing. The node forgets all keys outside these ranges.
    pub keep: Ranges,
    /// The groups whose entries the node must all forget.
    pub emptied: Vec<GroupName>,
    /// The routers whose reports must arrive before the node serves again.
    pub reporters: Vec<RouterId>,
    /// The view's serial number. The node puts its low 8 bits into each tag that it makes, so that
    /// a key's owners in different views cannot make the same tag.
    pub serial: Option<Serial>,
    /// The rules of each group that has any, by the name that users know.
    pub rules: BTreeMap<String, Rules>,
    /// The groups in `emptied` that are emptied because an index may have been lost. For a short
    /// time, the node keeps no ordinary entry in them: a client may be about to store an entry that
    /// it had listed in the lost index.
    pub without_indexes: Vec<GroupName>,
    /// For how many milliseconds other routers may still work under the previous view.
    pub lease_ms: u32,
    /// The part of the ring that the node is the primary of, but has not been the primary of for
    /// the whole time since `from`. The node has not seen all the misses and deletes of those keys,
    /// which a `refill_window` relies on. The set is empty unless some group has a `refill_window`.
    pub gained: Ranges,
    /// Whether the permits that the node has granted stay valid, except in the groups of `emptied`.
    /// It is set if no member has changed and no router has left since `from`.
    pub keeps_permits: bool,
}

/// What one router wrote to other nodes while this node was out. The node must forget its own
/// values of those keys, which are stale.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// The router knows exactly what the node must forget.
    Known {
        /// The [fingerprints](crate::key::fingerprint) of the keys that were written.
        keys: Vec<u64>,
        /// The groups whose keys a client listed while the node was out, so that the listing lacked
        /// the node's keys. The client may have deleted every listed key to empty the cache, so the
        /// node forgets these groups. A node up to version 0.3 forgets every group if any is named
        /// here.
        groups: Vec<GroupName>,
    },
    /// The router has lost track, so any key may have been written. The node forgets everything.
    Anything,
}

/// The answer to a [`Control`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    /// The boot id of the node process that answers.
    pub boot: BootId,
    /// The epoch of the node's latest assignment, or the default if it has had none.
    pub epoch: Epoch,
    /// The encoded view of that assignment. It is left empty if the probe had the same epoch.
    pub view: Bytes,
    /// Whether the node is waiting for routers' reports, and serves nothing meanwhile.
    pub awaits_reports: bool,
    /// The node's clock. Unlike [`Reply::clock`](super::Reply::clock), this reading advances while
    /// the node is idle.
    pub clock: Timestamp,
    /// The router that last probed this process before the present probe. By this, a router without
    /// etcd notices that another router uses the same nodes.
    pub previous_router: Option<RouterId>,
    /// Whether a router with the node's view has probed the node, or had a batch run, within
    /// [`IN_USE_FOR`].
    pub is_in_use: bool,
    /// The lower of the node's and the router's protocol levels.
    pub level: Level,
    /// The boot id of the earlier process whose state file the node has read. It is `None` if the
    /// node has read no such file, or has taken an assignment since.
    pub resumes: Option<BootId>,
    /// Whether the counts include entries that the node has forgotten but not yet freed.
    pub is_forgetting: bool,
    /// The protected groups in which a lock has lapsed. The lock's router may have written only
    /// some of its keys, so the locked key stays blocked until a router has the group emptied.
    pub abandoned: Vec<GroupName>,
    /// The node's totals, if the probe asked for them.
    pub stats: Option<Stats>,
    /// The counts of each group by the name that users know, if the probe asked for them.
    pub groups: BTreeMap<String, Stats>,
    /// The estimate of the hit rate at other capacities. It comes with `stats`, from version 0.4
    /// on.
    pub sizing: Option<Sizing>,
    /// For how many milliseconds the node has been counting. It comes with `stats`, from version
    /// 0.4 on.
    pub uptime_ms: Option<u64>,
}
