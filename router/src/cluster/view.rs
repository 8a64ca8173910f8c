//! The view: the members of a cluster and their states, as one immutable value.
//!
//! To change the view, a router copies it into a draft with a higher *serial number*, edits the
//! draft, and finalizes it. Each field whose name ends in `_at` holds the serial number of the
//! latest view that made one kind of change. From those fields alone, a router can tell which keys
//! have changed owners, and which entries a node may keep after it has missed some views.
//!
//! A member is *in the ring* unless it is `down`. To *eject* a member is to mark it as down, and to
//! *admit* it is to put it in the ring as a particular process.
//!
//! Views are stored as JSON in etcd and on the nodes, and an epoch includes a checksum of that
//! JSON. The names and the order of the fields are therefore part of a stored format.

use super::rules::{LatestLoss, RulesByGroup};
use crate::address::{Address, NodeSpec};
use ringcache_common::ids::{BootId, Epoch, RouterId, Serial};
use ringcache_common::link::IndexKeys;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The newest version of the view's JSON format. This version added the rules of groups.
///
/// Each view is marked with the lowest version that can express its settings, so an older router
/// refuses only the views that it would misunderstand.
pub const FORMAT: u32 = 3;
/// The version of the JSON format that added `--strict`.
const STRICT_FORMAT: u32 = 2;
/// The highest value of `--copies`, which is the number of nodes that store each key.
pub const MAX_COPIES: u32 = 8;
/// The highest value of `--vnodes`, which is the number of ring points for each unit of weight.
pub const MAX_VNODES: u32 = 65_536;
/// The most members in a view. [`check_size`] refuses more.
const MAX_MEMBERS: usize = 1000;
/// The most ring points of one member. [`check_size`] refuses more.
const MAX_MEMBER_POINTS: u64 = 1 << 20;
/// The most ring points of all members together. [`check_size`] refuses more.
const MAX_POINTS: u64 = 1 << 24;
/// The most epochs in [`View::history`]. A node whose view has dropped out of the history starts
/// empty.
const MAX_HISTORY: usize = 128;

/// What a member does for the keys that the ring gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Takes reads and writes.
    Serving,
    /// Takes writes, and serves no reads until the mover has filled it.
    Joining,
    /// Takes reads and writes until the mover has filled the members that take over its keys.
    Leaving,
}

/// A node in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The node's name, which is unique in the view and decides where its points lie on the ring.
    pub name: String,
    /// The address on which the node listens.
    pub address: Address,
    /// The member's share of the ring, relative to the other members.
    pub weight: u32,
    /// A new weight that has yet to take effect. The member leaves and joins again to get it.
    pub next_weight: Option<u32>,
    /// What the member does while it is not down.
    pub role: Role,
    /// Whether the member is out of the ring: it was ejected, or has yet to answer its first probe.
    pub down: bool,
    /// With etcd, the router that ejected the member. While this is set, no other router may
    /// readmit the member.
    pub ejected_by: Option<RouterId>,
    /// The boot id of the process that has the member's entries, or `None` if no process has been
    /// admitted yet.
    #[serde(with = "zero_for_none")]
    pub boot: Option<BootId>,
    /// The serial number of the latest view that changed `role`, `down` or `boot`, admitted the
    /// member again, or emptied all nodes.
    pub changed_at: Serial,
    /// The serial number of the latest earlier view in which the member served, or 0 if there is
    /// none.
    pub served_at: Serial,
    /// The serial number of the latest view that ejected the member. A new member is down, so it
    /// counts as ejected by the view that added it.
    pub ejected_at: Serial,
    /// The serial number of the latest view that invalidated the member's entries. A node whose
    /// view is older than that one starts empty.
    pub voided_at: Serial,
    /// Whether the member comes from `--discover`, which may therefore drain it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_discovered: bool,
}

impl Member {
    /// Returns the member in the form in which an operator or DNS lists a node.
    pub fn spec(&self) -> NodeSpec {
        let Self { name, address, weight, is_discovered, .. } = self.clone();
        NodeSpec { name, address, weight, is_discovered }
    }

    /// Whether the member is in the ring, and its process is `boot`.
    pub fn is_in_ring_as(&self, boot: BootId) -> bool {
        !self.down && self.boot == Some(boot)
    }

    /// Whether the process `boot` has this member's entries: either it is the member's process, or
    /// it has loaded the state file of the member's process. `resumes` is the process whose state
    /// file `boot` has loaded, if any.
    pub fn has_entries_in(&self, boot: BootId, resumes: Option<BootId>) -> bool {
        self.boot.is_some_and(|own| own == boot || Some(own) == resumes)
    }

    /// Whether reads may go to this member.
    pub fn serves(&self) -> bool {
        !self.down && self.role != Role::Joining
    }

    /// Whether the member will own keys once the mover is done.
    pub fn stays(&self) -> bool {
        !self.down && self.role != Role::Leaving
    }
}

/// The members of a cluster, the settings that its routers must agree on, and a record of when each
/// kind of change last happened.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// The version of the JSON format that a router must know to use this view. See [`FORMAT`].
    pub format: u32,
    /// Identifies this view: its serial number, followed by a checksum of its contents.
    pub epoch: Epoch,
    /// The `--cluster` name under which the view is kept in etcd, or `None` without etcd.
    pub cluster: Option<String>,
    /// The number of ring points for each unit of weight.
    pub vnodes: u32,
    /// The number of nodes that store each key.
    pub copies: u32,
    /// The members, sorted by name. Other modules refer to a member by its index in this list.
    pub members: Vec<Member>,
    /// With etcd, the routers that record the writes which a down node misses. A returning node
    /// waits for a report from each of them. The list is empty without etcd.
    pub routers: Vec<RouterId>,
    /// For each group that has been emptied, the serial number of the latest view that emptied it.
    pub emptied_at: BTreeMap<String, Serial>,
    /// The serial number of the latest view that removed ring points, or changed a weight, `vnodes`
    /// or `copies`.
    pub reshaped_at: Serial,
    /// The serial number of the latest view that recorded the end of a router. That router's record
    /// of missed writes is lost, so the nodes that were down at the time return empty.
    pub router_left_at: Serial,
    /// The serial number of the latest view that took entries from a node which may not have been
    /// told, as an ejection does. That node may still serve those entries to a router with an older
    /// view, so with etcd the view does not settle until that router's lease has ended.
    pub dropped_at: Serial,
    /// The serial number of the latest view that recorded that the mover had given every owner all
    /// its keys.
    pub synced_at: Serial,
    /// The epochs of the latest views that this one comes from, oldest first.
    pub history: Vec<Epoch>,
    /// The weights of drained nodes, by name, so that a node that is added again gets its weight
    /// back. Weights of 1 are left out.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub former_weights: BTreeMap<String, u32>,
    /// Whether the cluster runs with `--strict`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub strict: bool,
    /// In a strict cluster, the router that last worked out its first view from the nodes' views.
    ///
    /// The field is there only to change the checksum. Without it, two routers that start in turn
    /// and find the same views on the nodes would make the same epoch, and the second would take
    /// the first one's view for its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumed_by: Option<RouterId>,
    /// Tells this cluster from others. It is the epoch of the first view in which a node had been
    /// admitted. Routers up to version 0.2 drop the field, and the next newer router to change the
    /// view then sets a new identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<Epoch>,
    /// The rules of the groups that have any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rules: RulesByGroup,
    /// Why and when each protected group was last emptied for the loss of an index.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub losses: BTreeMap<String, LatestLoss>,
    /// How many more serving members may fail before an index of a protected group may be lost.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub spare_copies: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// Stores an unknown boot id as 0 and not as `null`, as format 1 requires.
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

/// Refuses a ring that would take unreasonable memory. `weights` has one item for each member.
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
    /// The view's serial number, which rises with each change.
    pub fn serial(&self) -> Serial {
        self.epoch.serial()
    }

    /// Whether the view is kept in etcd, where several routers may share it.
    pub fn is_in_etcd(&self) -> bool {
        self.cluster.is_some()
    }

    /// The index in `members` of the member called `name`.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.members.binary_search_by(|member| member.name.as_str().cmp(name)).ok()
    }

    /// The member called `name`.
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.position(name).map(|index| &self.members[index])
    }

    /// The weight that the node called `name` had when it was drained, or 1 if none is on record.
    pub fn former_weight(&self, name: &str) -> u32 {
        self.former_weights.get(name).copied().unwrap_or(1)
    }

    /// Whether `epoch` identifies this view or one of its ancestors. An ancestor that has dropped
    /// out of the history gives `false`.
    pub fn comes_from(&self, epoch: Epoch) -> bool {
        epoch == self.epoch || self.history.contains(&epoch)
    }

    /// Whether no node is joining or leaving and each key has one copy.
    pub fn is_plain(&self) -> bool {
        self.copies == 1 && self.members.iter().all(|member| member.role == Role::Serving)
    }

    /// Whether the mover has work: a member is joining or leaving, or copies must be restored after
    /// a change. It has none if no member would be left to copy to.
    pub fn needs_sync(&self) -> bool {
        // With one copy, only a join or a drain moves data: a failed node's keys are simply lost.
        let needs_new_copies = |changed_at: Serial| self.copies > 1 && changed_at > self.synced_at;
        let is_unfinished = |member: &Member| match member.role {
            Role::Joining if !member.down => true,
            Role::Leaving => true,
            _ => needs_new_copies(member.changed_at),
        };
        self.members.iter().any(Member::stays)
            && (needs_new_copies(self.reshaped_at) || self.members.iter().any(is_unfinished))
    }

    /// Returns the view as JSON.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Parses a view from JSON. Fails if the format is too new, or if the view breaks an invariant
    /// that the rest of the router relies on.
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
        if view.is_valid() {
            Ok(view)
        } else {
            Err("the stored view has settings out of range".into())
        }
    }

    fn is_valid(&self) -> bool {
        let is_valid_node = |name: &str, weight: u32| NodeSpec::check(name, weight).is_ok();
        let is_valid_member = |member: &Member| {
            is_valid_node(&member.name, member.weight)
                && member.next_weight.is_none_or(|weight| is_valid_node(&member.name, weight))
        };
        (1..=MAX_VNODES).contains(&self.vnodes)
            && (1..=MAX_COPIES).contains(&self.copies)
            && (1..u32::MAX / 2).contains(&self.serial().0)
            && !self.members.is_empty()
            && self.members.is_sorted_by(|a, b| a.name < b.name)
            && self.members.iter().all(is_valid_member)
            && self.former_weights.iter().all(|(name, &weight)| is_valid_node(name, weight))
            && self.rules.values().all(|rules| IndexKeys::of(rules).is_ok())
            && self.check_size().is_ok()
    }

    /// Refuses a view whose ring is too large, or will be once the pending weights take effect.
    pub(super) fn check_size(&self) -> Result<(), String> {
        check_size(
            self.vnodes,
            self.members.iter().map(|member| member.weight.max(member.next_weight.unwrap_or(0))),
        )
    }

    /// Returns a draft of the next view: a copy with the next serial number, to edit and then
    /// [finalize](Self::finalize).
    pub(super) fn draft(&self) -> Self {
        self.draft_beyond(self.epoch)
    }

    /// Returns a draft of the next view, whose serial number is higher than both this view's and
    /// that of the epoch `other`.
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

    /// Completes a draft's epoch with the checksum of its contents. This also sets the format,
    /// trims the history, and gives the cluster an identity if it is due one.
    pub(super) fn assign_epoch(mut self) -> Self {
        self.format = if !self.rules.is_empty() {
            FORMAT
        } else if self.strict {
            STRICT_FORMAT
        } else {
            1
        };
        self.history.drain(..self.history.len().saturating_sub(MAX_HISTORY));
        self.epoch.0 |= u64::from(crc32fast::hash(&self.encode()));
        if self.members.iter().any(|member| member.boot.is_some()) {
            self.identity.get_or_insert(self.epoch);
        }
        self
    }
}
