//! All that a request needs to know of the cluster, published in one step.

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

/// A member as this router sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeState {
    /// What the threads share about it.
    pub peer: Arc<Peer>,
    /// Where this router reaches it.
    pub address: Address,
    /// It does not answer, or is not the process that the view names.
    pub failed: bool,
    /// Why its last probe failed, if it did.
    pub cause: Option<String>,
    /// It takes batches of the current view.
    pub ready: bool,
    /// Rises each time that it begins to fail.
    pub session: Session,
    /// How much of the link it is known to know.
    pub level: Level,
}

/// A member's state, as operators are told it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It serves.
    Up,
    /// It does not answer, or is out of the ring.
    Down,
    /// It is being filled.
    Joining,
    /// It is handing its keys over.
    Leaving,
}

impl State {
    /// Every state.
    pub const ALL: [Self; 4] = [Self::Up, Self::Down, Self::Joining, Self::Leaving];

    /// Its name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Joining => "joining",
            Self::Leaving => "leaving",
        }
    }
}

/// Why a failed node cannot be ejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stuck {
    /// Every node has failed.
    #[error("no node is available")]
    NoNode,
    /// etcd cannot be read or written.
    #[error("a node has failed, and the view cannot change while etcd cannot be used")]
    NoEtcd,
}

/// Until when this router may rely on its view, where another could change it.
#[derive(Debug)]
pub(super) struct Lease {
    clock: Clock,
    until_micros: AtomicU64,
}

impl Lease {
    pub fn new(clock: Clock) -> Self {
        Self { clock, until_micros: AtomicU64::new(0) }
    }

    pub fn extend(&self, until: Moment) {
        self.until_micros.fetch_max(until.as_micros(), Relaxed);
    }

    #[inline]
    fn is_running(&self) -> bool {
        self.clock.now().as_micros() < self.until_micros.load(Relaxed)
    }
}

/// The cluster at one moment.
pub struct Snapshot {
    /// Rises with each snapshot.
    pub version: u64,
    /// The current view.
    pub placement: Arc<Placement>,
    /// The state of each of its members.
    pub nodes: Vec<NodeState>,
    /// The latest view that all its nodes have, and that no router can be behind.
    pub settled: Option<Arc<Placement>>,
    /// A returning node will ask this router which writes it missed.
    pub is_reporter: bool,
    /// This router moves the data.
    pub is_mover: bool,
    /// Why a failed node cannot be ejected, if it cannot.
    pub stuck: Option<Stuck>,
    /// The lowest level of the nodes in the ring that answer.
    pub level: Level,
    /// The name of one that has it.
    pub oldest_node: String,
    /// What the routers that share the view are like.
    pub other_routers: OtherRouters,
    /// The groups whose commands must wait: for their rules, or for their emptying to settle.
    pub held_back: Vec<GroupName>,
    /// Each snapshot has its own, so that a lease on a new view never vouches for an old one.
    pub(super) lease: Option<Lease>,
}

impl Snapshot {
    /// Whether the view is known to be current, or recent enough that writers wait for it.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.lease.as_ref().is_none_or(Lease::is_running)
    }

    /// Refuses what an older program in the cluster would get wrong. Any node may come to own the
    /// key, and any router may come to move it.
    #[inline]
    pub fn check_versions(&self, action: &Action) -> Result<(), Error> {
        let (flags, routers) = (action.flags(), self.other_routers.lowest_level);
        // A node that lacks an op for saving a round trip says so itself, and an update is used.
        let needed = action.level().min(Level::Full).max(flags.level());
        if self.level < needed {
            return Err(too_old(&format!("node {}", self.oldest_node), self.level, flags));
        } else if let Some(level) = routers.filter(|&level| level < flags.level()) {
            return Err(too_old("a router of this cluster", level, flags));
        }
        Ok(())
    }

    /// Whether the commands of `group` must wait.
    #[inline]
    pub fn holds_back(&self, group: &GroupName) -> bool {
        self.held_back.contains(group)
    }

    /// Whether the view has rules for `group`.
    pub fn has_rules_for(&self, group: &GroupName) -> bool {
        let rules = &self.placement.view.rules;
        !rules.is_empty() && rules.contains_key(&group.label())
    }

    /// Refuses the commands of a group whose rules an older program keeps out of the view.
    pub fn check_rules(&self, group: &GroupName) -> Result<(), Error> {
        match self.holds_back(group).then(|| self.older_program()).flatten() {
            Some((program, level)) => {
                Err(Error::Conflict(format!("{program} {}", lacks_rules(level))))
            }
            None => Ok(()),
        }
    }

    /// Refuses an update of several keys beside a program that knows no holds.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        let Some((program, level)) = self.older_program() else { return Ok(()) };
        Err(Error::Conflict(format!(
            "{program} is of version {}, and cannot update several keys in one step: upgrade it",
            level.release()
        )))
    }

    /// A node or a router from before version 0.4, as an error names it, and its level.
    fn older_program(&self) -> Option<(String, Level)> {
        match self.other_routers.lowest_level {
            _ if self.level < Level::Tables => {
                Some((format!("node {}", self.oldest_node), self.level))
            }
            Some(level) if level < Level::Tables => {
                Some(("a router of this cluster".into(), level))
            }
            _ => None,
        }
    }

    /// Whether the current view is settled.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.settled.as_ref().is_some_and(|settled| Arc::ptr_eq(settled, &self.placement))
    }

    /// Whether a key has had these owners ever since the settled view.
    ///
    /// A write of any other key must wait. If it did not, an old owner could still serve the old
    /// value: to a router that is behind, or to one that restarts and finds only the older view.
    pub fn is_unmoved(&self, hash: u32, owners: &Owners) -> bool {
        let Some(settled) = &self.settled else { return false };
        let (view, since) = (&self.placement.view, settled.view.serial());
        let has_same_owners = || {
            let before =
                settled.owners(hash).all.into_iter().map(|at| &settled.view.members[at].name);
            before.eq(owners.all.iter().map(|&at| &view.members[at].name))
        };
        if owners.changed_at > since {
            return false;
        }
        // Points that went away leave no mark on any member, so then the owners must be compared.
        // That shows nothing of the views in between, so there must be none.
        let is_the_very_next_view = view.serial() == since.next();
        view.reshaped_at <= since || is_the_very_next_view && has_same_owners()
    }

    /// The state of member `at`, as of its last probe.
    pub fn state(&self, at: usize) -> State {
        let member = &self.placement.view.members[at];
        match member.role {
            Role::Leaving => State::Leaving,
            _ if self.nodes[at].failed => State::Down,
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

    /// Whether any node can serve.
    pub fn is_healthy(&self) -> bool {
        self.placement
            .view
            .members
            .iter()
            .zip(&self.nodes)
            .any(|(member, node)| member.serves() && !node.failed)
    }
}

/// What to say of a program of `level`, where a group has rules.
pub(super) fn lacks_rules(level: Level) -> String {
    let release = level.release();
    format!(
        "is of version {release}, and knows neither protect_indexes nor refill_window: upgrade it"
    )
}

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
