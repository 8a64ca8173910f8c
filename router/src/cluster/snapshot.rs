//! The snapshot: all that a request needs to know about the cluster.
//!
//! A snapshot combines the view with what this router knows of the nodes' health. The coordinator
//! publishes a new snapshot whenever either changes. Only the lease in a snapshot is updated in
//! place.

use super::clock::{Clock, Moment};
use super::etcd::OtherRouters;
use super::peer::Peer;
use super::placement::{Owners, Placement};
use super::view::Role;
use crate::address::Address;
use ringcache_common::error::Error;
use ringcache_common::ids::Session;
use ringcache_common::link::{Action, Flags, GroupName, Level};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What this router knows about one member, beyond what the view says.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeState {
    /// The state that the router's threads share about the node.
    pub peer: Arc<Peer>,
    /// The address at which this router reaches the node. It can differ from the one in the view.
    pub address: Address,
    /// Whether the node's last probe failed, or showed that a member of the ring has restarted, so
    /// that its process is not the one in the view.
    pub failed: bool,
    /// Why the node's last probe failed, if it did.
    pub cause: Option<String>,
    /// Whether the node accepts batches of the current view.
    pub ready: bool,
    /// The session number that batches to the node carry. It rises whenever the node begins to fail
    /// or changes its address, so that the node can refuse the batches that this router has given
    /// up on.
    pub session: Session,
    /// The protocol level in the node's answer to its last probe, or the lowest level if there is
    /// no such answer.
    pub level: Level,
}

/// A member's state, as it is shown to operators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The member serves.
    Up,
    /// The member does not answer, or is out of the ring.
    Down,
    /// The mover is filling the member.
    Joining,
    /// The member is handing its keys over.
    Leaving,
}

impl State {
    /// Every state.
    pub const ALL: [Self; 4] = [Self::Up, Self::Down, Self::Joining, Self::Leaving];

    /// The state's name in the admin API and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Joining => "joining",
            Self::Leaving => "leaving",
        }
    }
}

/// Why the router cannot change the view to eject a failed node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stuck {
    /// Every node has failed.
    #[error("no node is available")]
    NoNode,
    /// etcd cannot be read or written.
    #[error("a node has failed, and the view cannot change while etcd cannot be used")]
    NoEtcd,
}

/// The time until which this router may serve from a view that another router could replace.
/// `membership::lease` works out that time.
#[derive(Debug)]
pub(super) struct Lease {
    clock: Clock,
    /// The end of the lease, as a reading of `clock` in microseconds.
    until_micros: AtomicU64,
}

impl Lease {
    /// Returns a lease that is not running until it is extended.
    pub fn new(clock: Clock) -> Self {
        Self { clock, until_micros: AtomicU64::new(0) }
    }

    /// Moves the end of the lease to `until`, unless it is later already.
    pub fn extend(&self, until: Moment) {
        self.until_micros.fetch_max(until.as_micros(), Relaxed);
    }

    #[inline]
    fn is_running(&self) -> bool {
        self.clock.now().as_micros() < self.until_micros.load(Relaxed)
    }
}

/// The view and the health of its members at one moment.
pub struct Snapshot {
    /// Numbers the snapshots of this router, in rising order.
    pub version: u64,
    /// The current view.
    pub placement: Arc<Placement>,
    /// The state of each member, in the order of the view's members.
    pub nodes: Vec<NodeState>,
    /// The latest view that has settled: all its nodes have it, and no router can still serve from
    /// an older one. `None` if no view has settled yet, or if the current view does not come from
    /// that view.
    pub settled: Option<Arc<Placement>>,
    /// Whether a returning node waits for this router's report of missed writes. If not, this
    /// router must not write a key that a down member would own.
    pub is_reporter: bool,
    /// Whether this router is the one that runs the mover.
    pub is_mover: bool,
    /// Why a failed node could not be ejected now, or `None` if nothing prevents that.
    pub stuck: Option<Stuck>,
    /// The lowest protocol level among the nodes of the ring that answer, or the latest level if
    /// none answers.
    pub level: Level,
    /// The name of a node whose protocol level is `level`, for error messages. It is empty if no
    /// node answers.
    pub oldest_node: String,
    /// What is known about the other routers that share the view.
    pub other_routers: OtherRouters,
    /// The groups whose commands must wait, either because the view lacks their rules, or because a
    /// view that empties them has yet to settle.
    pub held_back: Vec<GroupName>,
    /// The lease on the view, or `None` without etcd. Each snapshot has its own lease, so that
    /// confirming a new view never lets a thread go on serving from an old snapshot.
    pub(super) lease: Option<Lease>,
}

/// A node or a router that is too old for some command.
struct OldProgram {
    /// How an error message refers to the program.
    name: String,
    level: Level,
}

impl Snapshot {
    /// Whether this router may serve from the snapshot. With etcd, that is so while the lease runs:
    /// any router that has a newer view holds back its conflicting writes until then. Without etcd
    /// it is always so.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.lease.as_ref().is_none_or(Lease::is_running)
    }

    /// Refuses an action that an older node or router of the cluster would get wrong.
    ///
    /// All programs count, not only the key's owners, because any node may come to own the key, and
    /// any router may come to move it.
    #[inline]
    pub fn check_versions(&self, action: &Action) -> Result<(), Error> {
        let flags = action.flags();
        let routers = self.other_routers.lowest_level;
        // The op itself needs `Level::Full` at most. A node that lacks a later op for saving a
        // round trip says so itself, and the router then does the same work with an update.
        let needed = action.level().min(Level::Full).max(flags.level());
        if self.level < needed {
            return Err(too_old(&format!("node {}", self.oldest_node), self.level, flags));
        } else if let Some(level) = routers.filter(|&level| level < flags.level()) {
            return Err(too_old("a router of this cluster", level, flags));
        }
        Ok(())
    }

    /// Whether the commands of `group` must wait. See [`Self::held_back`].
    #[inline]
    pub fn holds_back(&self, group: &GroupName) -> bool {
        self.held_back.contains(group)
    }

    /// Whether the view has rules for `group`.
    pub fn has_rules_for(&self, group: &GroupName) -> bool {
        let rules = &self.placement.view.rules;
        !rules.is_empty() && rules.contains_key(&group.label())
    }

    /// Refuses the commands of a group that is held back while a program of the cluster is too old
    /// for rules. The group's rules cannot enter the view until that program is upgraded, so
    /// waiting would not help.
    pub fn check_rules(&self, group: &GroupName) -> Result<(), Error> {
        if self.holds_back(group)
            && let Some(OldProgram { name, level }) = self.program_before_tables()
        {
            return Err(Error::Conflict(format!("{name} {}", lacks_rules(level))));
        }
        Ok(())
    }

    /// Refuses an update of several keys if a node or a router of the cluster is too old to know
    /// locks.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        let Some(OldProgram { name, level }) = self.program_before_tables() else { return Ok(()) };
        Err(Error::Conflict(format!(
            "{name} is of version {}, and cannot update several keys in one step: upgrade it",
            level.release()
        )))
    }

    /// Returns a node or a router from before version 0.4, which knows neither rules nor locks, if
    /// the cluster has any.
    fn program_before_tables(&self) -> Option<OldProgram> {
        if self.level < Level::Tables {
            let name = format!("node {}", self.oldest_node);
            return Some(OldProgram { name, level: self.level });
        }
        let level = self.other_routers.lowest_level.filter(|&level| level < Level::Tables)?;
        Some(OldProgram { name: "a router of this cluster".into(), level })
    }

    /// Whether the current view is settled.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.settled.as_ref().is_some_and(|settled| Arc::ptr_eq(settled, &self.placement))
    }

    /// Whether the key with this hash has had the same `owners` ever since the last settled view.
    ///
    /// If not, a write of the key must wait until the current view settles. Otherwise a former
    /// owner could still serve the old value, either to a router that has an older view, or to a
    /// router that restarts and finds only the older view.
    pub fn is_unmoved(&self, hash: u32, owners: &Owners) -> bool {
        let Some(settled) = &self.settled else { return false };
        let view = &self.placement.view;
        let since = settled.view.serial();
        let has_same_owners = || {
            let before =
                settled.owners(hash).all.into_iter().map(|index| &settled.view.members[index].name);
            before.eq(owners.all.iter().map(|&index| &view.members[index].name))
        };
        if owners.changed_at > since {
            return false;
        }
        // A member that has been removed is not in `owners.changed_at`, so after the ring was
        // reshaped the two lists of owners must be compared. The comparison says nothing about
        // views between the settled one and this one, so it counts only if there are none.
        let is_the_very_next_view = view.serial() == since.next();
        view.reshaped_at <= since || is_the_very_next_view && has_same_owners()
    }

    /// The state of member `index`, as of its last probe.
    pub fn state(&self, index: usize) -> State {
        let member = &self.placement.view.members[index];
        match member.role {
            Role::Leaving => State::Leaving,
            _ if self.nodes[index].failed => State::Down,
            // A new member is down in the view until its first probe.
            Role::Joining if !member.down || member.boot.is_none() => State::Joining,
            _ if member.down => State::Down,
            _ => State::Up,
        }
    }

    /// Whether a member has failed, and is still in the ring.
    pub fn has_failed_member(&self) -> bool {
        let mut members = self.placement.view.members.iter().zip(&self.nodes);
        members.any(|(member, node)| node.failed && !member.down)
    }

    /// Whether at least one member serves and has not failed.
    pub fn is_healthy(&self) -> bool {
        self.placement
            .view
            .members
            .iter()
            .zip(&self.nodes)
            .any(|(member, node)| member.serves() && !node.failed)
    }
}

/// The end of an error message about a program whose protocol level is too low for the rules of
/// groups. The caller puts the program's name in front.
pub(super) fn lacks_rules(level: Level) -> String {
    let release = level.release();
    format!(
        "is of version {release}, and knows neither protect_indexes nor refill_window: upgrade it"
    )
}

/// The error for a `program` whose protocol level is too low for an op on an entry with these
/// flags.
fn too_old(program: &str, level: Level, flags: Flags) -> Error {
    let need = match flags {
        Flags::NONE => "do this",
        Flags::HASH => "keep hashes",
        _ if flags.is_collection() => "keep sets or sorted sets",
        _ => "keep flags",
    };
    let release = level.release();
    Error::Conflict(format!("{program} is of version {release}, and cannot {need}: upgrade it"))
}
