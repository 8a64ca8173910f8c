//! The rules of groups, as a part of the view, and what a change of view means for protected
//! indexes.
//!
//! A group's *rules* are its `protect_indexes`, `index_keys` and `refill_window` settings. An index
//! is an entry through which an application finds other entries in order to invalidate them, such
//! as the set of all pages with one tag. A *protected* group, which is one with `protect_indexes`,
//! promises that its entries never remain after one of its indexes is lost. So a view that may lose
//! an index also empties the group.
//!
//! The rules are in the view, and not only in each router's config, so that the promise holds
//! whichever router makes that view.

use super::view::View;
use ringcache_common::ids::Serial;
use ringcache_common::link::Rules;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The rules of each group that has any, by the group's name.
pub type RulesByGroup = BTreeMap<String, Rules>;

/// An event that may have lost an index, and for which a protected group is emptied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// The kind of event, for the metrics.
    pub kind: LossKind,
    /// A description of the event, for the log.
    pub cause: String,
}

/// The ways to lose an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LossKind {
    /// A node that may have had the only copy was ejected, or restarted empty.
    NodeLost,
    /// A node took keys over without being filled first.
    NodeReturned,
    /// A router started with other nodes or settings.
    RingChanged,
    /// A node that serves had to forget entries.
    NodeEmptied,
    /// A client's write of an index has failed.
    WriteRefused,
    /// An owner could not take its copy of an index.
    CopyRefused,
    /// A router has stopped in the middle of an update of several keys.
    UpdateAbandoned,
    /// A kind that this version does not know, read from a view that a newer router has made.
    #[serde(other)]
    Other,
}

impl LossKind {
    /// Every kind that this version can record, which is all but [`Self::Other`].
    pub const ALL: [Self; 7] = [
        Self::NodeLost,
        Self::NodeReturned,
        Self::RingChanged,
        Self::NodeEmptied,
        Self::WriteRefused,
        Self::CopyRefused,
        Self::UpdateAbandoned,
    ];

    /// The kind's label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::NodeLost => "node_lost",
            Self::NodeReturned => "node_returned",
            Self::RingChanged => "ring_changed",
            Self::NodeEmptied => "node_emptied",
            Self::WriteRefused => "write_refused",
            Self::CopyRefused => "copy_refused",
            Self::UpdateAbandoned => "update_abandoned",
            Self::Other => "other",
        }
    }

    /// Returns a loss of this kind, with `cause` as its description.
    pub fn because(self, cause: impl Into<String>) -> Loss {
        Loss { kind: self, cause: cause.into() }
    }
}

/// The latest loss of a protected group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LatestLoss {
    /// The serial number of the view that emptied the group because of the loss.
    pub at: Serial,
    /// What caused the loss.
    #[serde(flatten)]
    pub loss: Loss,
}

impl View {
    /// Whether the group called `name` has `protect_indexes`.
    pub fn protects(&self, name: &str) -> bool {
        self.rules.get(name).is_some_and(|rules| rules.protects_indexes)
    }

    /// The names of the groups that have `protect_indexes`.
    pub fn protected_groups(&self) -> impl Iterator<Item = &String> {
        self.rules.keys().filter(|name| self.protects(name))
    }

    /// Whether the group called `name` was emptied by a view whose serial number is above `serial`.
    pub fn has_emptied(&self, name: &str, serial: Serial) -> bool {
        self.emptied_at.get(name).is_some_and(|&emptied_at| emptied_at > serial)
    }

    /// Whether the view's rules for the group called `name` are at least as strong as `wanted`.
    pub(super) fn enforces(&self, name: &str, wanted: &Rules) -> bool {
        self.rules.get(name).is_some_and(|rules| rules.merged_with(wanted) == *rules)
    }

    /// Replaces the rules of all groups. A group is emptied if the new rules change which of its
    /// entries are indexes, because an entry that becomes an index may have been evicted already.
    pub(super) fn set_rules(&mut self, rules: RulesByGroup) {
        let old = std::mem::replace(&mut self.rules, rules.clone());
        let no_rules = Rules::default();
        for name in old.keys().chain(rules.keys()) {
            let before = old.get(name).unwrap_or(&no_rules);
            let after = rules.get(name).unwrap_or(&no_rules);
            if !before.have_same_indexes(after) {
                self.empty_group(name);
            }
        }
        self.losses.retain(|name, _| rules.get(name).is_some_and(|rules| rules.protects_indexes));
    }

    /// Empties the group called `name` because of `loss`, if the group is protected. Of several
    /// losses in one draft, the first is recorded.
    pub(super) fn lose_indexes_of(&mut self, name: &str, loss: &Loss) {
        let serial = self.serial();
        if self.protects(name) && self.losses.get(name).is_none_or(|latest| latest.at < serial) {
            self.empty_group(name);
            self.losses.insert(name.into(), LatestLoss { at: serial, loss: loss.clone() });
        }
    }

    /// Empties every protected group because of `loss`.
    pub(super) fn lose_indexes(&mut self, loss: Loss) {
        for name in Vec::from_iter(self.protected_groups().cloned()) {
            self.lose_indexes_of(&name, &loss);
        }
    }

    /// Records that a member has stopped serving, so that its keys have one copy fewer until the
    /// mover has run. If there was no copy to spare, every protected group is emptied.
    pub(super) fn lose_a_copy(&mut self, cause: String) {
        match self.spare_copies.checked_sub(1) {
            Some(fewer) => self.spare_copies = fewer,
            None => self.lose_indexes(LossKind::NodeLost.because(cause)),
        }
    }

    /// Sets `spare_copies` back to its full value if every owner has all its indexes in this draft.
    /// That is so if the mover has just finished, or if the draft empties every protected group.
    pub(super) fn reset_spare_copies(&mut self) {
        let serial = self.serial();
        let is_being_emptied = |name: &String| self.emptied_at.get(name) == Some(&serial);
        if self.protected_groups().next().is_none() {
            self.spare_copies = 0;
        } else if self.synced_at == serial || self.protected_groups().all(is_being_emptied) {
            let serving = self.members.iter().filter(|member| member.serves()).count() as u32;
            self.spare_copies = self.copies.min(serving).saturating_sub(1);
        }
    }
}
