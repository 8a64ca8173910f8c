//! The view: membership as a value.
//!
//! Each change makes a new view, whose *serial* is higher. Fields that end in `_at` hold the
//! serial of the view that last made that kind of change. From them alone, a router can tell what
//! a node that missed some views may keep, and which keys have changed hands.

use super::rules::{LatestLoss, RulesByGroup};
use crate::address::{Address, NodeSpec};
use ringcache_common::ids::{BootId, Epoch, RouterId, Serial};
use ringcache_common::link::IndexKeys;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The newest version of the JSON form, in etcd and on nodes. A view has the lowest version that
/// knows its settings, so that an older router refuses just the views that it would get wrong.
pub const FORMAT: u32 = 3;
/// The version that brought `--strict`. The next brought the rules of groups.
const STRICT_FORMAT: u32 = 2;
/// The most nodes that hold one key.
pub const MAX_COPIES: u32 = 8;
/// The most ring points for a unit of weight.
pub const MAX_VNODES: u32 = 65_536;
const MAX_MEMBERS: usize = 1000;
const MAX_MEMBER_POINTS: u64 = 1 << 20;
const MAX_POINTS: u64 = 1 << 24;
/// A node whose view is further back than this starts empty.
const HISTORY: usize = 128;

/// What a member does for the keys that the ring gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Takes reads and writes.
    Serving,
    /// Takes writes, and serves no reads until the mover has filled it.
    Joining,
    /// Takes reads and writes until the mover has filled its successors.
    Leaving,
}

/// A node in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its name, which is unique.
    pub name: String,
    /// Where it listens.
    pub address: Address,
    /// Its share of the ring.
    pub weight: u32,
    /// It is to leave and join again with this weight.
    pub next_weight: Option<u32>,
    /// What it does while it is not down.
    pub role: Role,
    /// It is out of the ring.
    pub down: bool,
    /// With etcd, the router that ejected it, and the only one that may readmit it.
    pub ejected_by: Option<RouterId>,
    /// The process that holds its keys, once one has answered.
    #[serde(with = "zero_for_none")]
    pub boot: Option<BootId>,
    /// When its role, `down` or `boot` changed.
    pub changed_at: Serial,
    /// The latest view before this one in which it served.
    pub served_at: Serial,
    /// When it was ejected.
    pub ejected_at: Serial,
    /// Whatever it stored before this is void.
    pub voided_at: Serial,
    /// `--discover` added it, and may drain it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_discovered: bool,
}

impl Member {
    /// It, as an operator or DNS would give it.
    pub fn spec(&self) -> NodeSpec {
        let Self { name, address, weight, is_discovered, .. } = self.clone();
        NodeSpec { name, address, weight, is_discovered }
    }

    /// Whether it is in the ring, as the process `boot`.
    pub fn is_in_ring_as(&self, boot: BootId) -> bool {
        !self.down && self.boot == Some(boot)
    }

    /// Whether the process `boot`, which has the last state of process `resumes`, has its keys.
    pub fn is_continued_by(&self, boot: BootId, resumes: Option<BootId>) -> bool {
        self.boot.is_some_and(|own| own == boot || Some(own) == resumes)
    }

    /// Whether it holds keys that reads may use.
    pub fn serves(&self) -> bool {
        !self.down && self.role != Role::Joining
    }

    /// Whether it will own keys once the mover is done.
    pub fn stays(&self) -> bool {
        !self.down && self.role != Role::Leaving
    }
}

/// Who the members are, and what became of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// The version of its JSON form: see [`FORMAT`].
    pub format: u32,
    /// Its name.
    pub epoch: Epoch,
    /// The name of the view in etcd, if it is kept there.
    pub cluster: Option<String>,
    /// Ring points for a unit of weight.
    pub vnodes: u32,
    /// Nodes that hold each key.
    pub copies: u32,
    /// Sorted by name.
    pub members: Vec<Member>,
    /// With etcd, the *reporters*: the routers that remember the writes that a down node misses.
    pub routers: Vec<RouterId>,
    /// When each group was emptied.
    pub emptied_at: BTreeMap<String, Serial>,
    /// When ring points went away, or `vnodes` or `copies` changed.
    pub reshaped_at: Serial,
    /// When a router went away, with its memory of missed writes.
    pub router_left_at: Serial,
    /// When a node lost the ownership of keys in a way that it may not have been told of: by an
    /// ejection, say. It may still hold them, and serve them to a router that is behind.
    pub dropped_at: Serial,
    /// When the mover left every owner with all its keys.
    pub synced_at: Serial,
    /// The epochs of the views before this one, oldest first.
    pub history: Vec<Epoch>,
    /// The weights of nodes that were drained, where not 1, for when they are added again.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub former_weights: BTreeMap<String, u32>,
    /// `--strict`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub strict: bool,
    /// In a strict cluster, the router that last worked out the view from the nodes. It keeps that
    /// view's epoch apart from any that an earlier router made from the same findings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumed_by: Option<RouterId>,
    /// Tells its cluster from others: the epoch of the first view in which a node had answered.
    /// Routers up to version 0.2 drop it, and it is then made anew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<Epoch>,
    /// The rules of the groups that have any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rules: RulesByGroup,
    /// Why and when each protected group was last emptied for the loss of an index.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub losses: BTreeMap<String, LatestLoss>,
    /// How many members that serve can yet fail without the loss of an index.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub spare_copies: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// Format 1 writes 0 for a boot that is not known.
mod zero_for_none {
    use ringcache_common::ids::BootId;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(boot: &Option<BootId>, to: S) -> Result<S::Ok, S::Error> {
        boot.unwrap_or_default().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<BootId>, D::Error> {
        Ok(Some(BootId::deserialize(from)?).filter(|boot| boot.0 != 0))
    }
}

/// Refuses a ring that would take unreasonable memory.
pub fn check_size(vnodes: u32, weights: impl Iterator<Item = u32>) -> Result<(), String> {
    let points: Vec<_> = weights.map(|weight| u64::from(weight) * u64::from(vnodes)).collect();
    if points.len() > MAX_MEMBERS {
        Err(format!("a cluster has at most {MAX_MEMBERS} nodes"))
    } else if points.iter().any(|&count| count > MAX_MEMBER_POINTS)
        || points.iter().sum::<u64>() > MAX_POINTS
    {
        Err(format!(
            "the ring may have {MAX_MEMBER_POINTS} points a node and {MAX_POINTS} in all: lower --vnodes or the weights"
        ))
    } else {
        Ok(())
    }
}

impl View {
    /// Its serial.
    pub fn serial(&self) -> Serial {
        self.epoch.serial()
    }

    /// Whether several routers may share it.
    pub fn is_in_etcd(&self) -> bool {
        self.cluster.is_some()
    }

    /// The position of the member called `name`.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.members.binary_search_by(|member| member.name.as_str().cmp(name)).ok()
    }

    /// The member called `name`.
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.position(name).map(|at| &self.members[at])
    }

    /// The weight that the node called `name` had when it was drained, or else 1.
    pub fn former_weight(&self, name: &str) -> u32 {
        self.former_weights.get(name).copied().unwrap_or(1)
    }

    /// Whether `epoch` is this view or one that it is known to come from.
    pub fn comes_from(&self, epoch: Epoch) -> bool {
        epoch == self.epoch || self.history.contains(&epoch)
    }

    /// Whether no node is joining or leaving and each key has one copy.
    pub fn is_plain(&self) -> bool {
        self.copies == 1 && self.members.iter().all(|member| member.role == Role::Serving)
    }

    /// Whether the mover has work.
    pub fn needs_sync(&self) -> bool {
        let has_changed = |at: Serial| self.copies > 1 && at > self.synced_at;
        let is_unfinished = |member: &Member| match member.role {
            Role::Joining if !member.down => true,
            Role::Leaving => true,
            _ => has_changed(member.changed_at),
        };
        self.members.iter().any(Member::stays)
            && (has_changed(self.reshaped_at) || self.members.iter().any(is_unfinished))
    }

    /// The JSON form.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Reads the JSON form, and checks all that the rest of the router relies on.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let unreadable =
            |error: serde_json::Error| format!("the stored view is unreadable: {error}");
        let Versioned { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
        if !(1..=FORMAT).contains(&format) {
            return Err(format!(
                "the stored view has format {format}, and this router reads up to {FORMAT}: upgrade it"
            ));
        }
        let view: Self = serde_json::from_slice(bytes).map_err(unreadable)?;
        let is_sound = (1..=MAX_VNODES).contains(&view.vnodes)
            && (1..=MAX_COPIES).contains(&view.copies)
            && (1..u32::MAX / 2).contains(&view.serial().0)
            && !view.members.is_empty()
            && view.members.is_sorted_by(|a, b| a.name < b.name)
            && view.members.iter().all(|member| {
                let weights = member.next_weight.into_iter().chain([member.weight]);
                weights.into_iter().all(|weight| NodeSpec::check(&member.name, weight).is_ok())
            })
            && view
                .former_weights
                .iter()
                .all(|(name, &weight)| NodeSpec::check(name, weight).is_ok())
            && view.rules.values().all(|rules| IndexKeys::of(rules).is_ok())
            && view.check_size().is_ok();
        if is_sound { Ok(view) } else { Err("the stored view has settings out of range".into()) }
    }

    pub(super) fn check_size(&self) -> Result<(), String> {
        check_size(
            self.vnodes,
            self.members.iter().map(|member| member.weight.max(member.next_weight.unwrap_or(0))),
        )
    }

    /// A copy to make changes in, with the next serial.
    pub(super) fn draft(&self) -> Self {
        self.draft_beyond(self.epoch)
    }

    /// The same, with a serial that is past that of `other` too.
    pub(super) fn draft_beyond(&self, other: Epoch) -> Self {
        let mut next = self.clone();
        next.epoch = Epoch::first_of(self.epoch.max(other).serial().next());
        for member in next.members.iter_mut().filter(|member| member.serves()) {
            member.served_at = self.serial();
        }
        if self.epoch != Epoch::default() {
            next.history.push(self.epoch);
        }
        next
    }

    /// Gives a draft its epoch.
    pub(super) fn seal(mut self) -> Self {
        self.format = match (self.rules.is_empty(), self.strict) {
            (false, _) => FORMAT,
            (true, true) => STRICT_FORMAT,
            (true, false) => 1,
        };
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        self.epoch.0 |= u64::from(crc32fast::hash(&self.encode()));
        if self.members.iter().any(|member| member.boot.is_some()) {
            self.identity.get_or_insert(self.epoch);
        }
        self
    }
}
