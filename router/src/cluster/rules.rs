//! The rules of groups, as a part of the view, and what a change of view means for protected indexes.
//!
//! A protected group keeps one more promise: no entry outlives the loss of an index. So the view that
//! may lose an index also empties the group. The rules are in the view, and not only in each router's
//! config, so that this holds whichever router makes that view.

use super::view::View;
use ringcache_common::ids::Serial;
use ringcache_common::link::Rules;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The rules of each group that has any, by its name.
pub type RulesByGroup = BTreeMap<String, Rules>;

/// Why a protected group was emptied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// The kind of cause.
    pub kind: LossKind,
    /// The cause, for the log.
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
    /// One that a later version knows.
    #[serde(other)]
    Other,
}

impl LossKind {
    /// Those that this version gives.
    pub const ALL: [Self; 7] = [
        Self::NodeLost,
        Self::NodeReturned,
        Self::RingChanged,
        Self::NodeEmptied,
        Self::WriteRefused,
        Self::CopyRefused,
        Self::UpdateAbandoned,
    ];

    /// Its label in the metrics.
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

    /// A loss of this kind.
    pub fn because(self, cause: impl Into<String>) -> Loss {
        Loss { kind: self, cause: cause.into() }
    }
}

/// The latest loss of a protected group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LatestLoss {
    /// The view that emptied the group for it.
    pub at: Serial,
    /// What it was.
    #[serde(flatten)]
    pub loss: Loss,
}

impl View {
    /// Whether the group called `name` has `protect_indexes`.
    pub fn protects(&self, name: &str) -> bool {
        self.rules.get(name).is_some_and(|rules| rules.protects_indexes)
    }

    /// The names of the groups that have it.
    pub fn protected_groups(&self) -> impl Iterator<Item = &String> {
        self.rules.keys().filter(|name| self.protects(name))
    }

    /// Whether the group called `name` was emptied by a view after `serial`.
    pub fn has_emptied(&self, name: &str, serial: Serial) -> bool {
        self.emptied_at.get(name).is_some_and(|&at| at > serial)
    }

    /// Whether the view gives all that `wanted` promises for the group called `name`.
    pub(super) fn enforces(&self, name: &str, wanted: &Rules) -> bool {
        self.rules.get(name).is_some_and(|rules| rules.merged_with(wanted) == *rules)
    }

    /// Replaces the rules. A group whose indexes change is emptied: some may have been evicted.
    pub(super) fn set_rules(&mut self, rules: RulesByGroup) {
        let (old, none) = (std::mem::replace(&mut self.rules, rules.clone()), Rules::default());
        for name in old.keys().chain(rules.keys()) {
            let [before, after] = [&old, &rules].map(|all| all.get(name).unwrap_or(&none));
            if !before.have_same_indexes(after) {
                self.empty(name);
            }
        }
        self.losses.retain(|name, _| rules.get(name).is_some_and(|rules| rules.protects_indexes));
    }

    /// Empties the group called `name`, if it is protected.
    pub(super) fn lose_indexes_of(&mut self, name: &str, loss: &Loss) {
        let at = self.serial();
        if self.protects(name) && self.losses.get(name).is_none_or(|latest| latest.at < at) {
            self.empty(name);
            self.losses.insert(name.into(), LatestLoss { at, loss: loss.clone() });
        }
    }

    /// Empties every protected group.
    pub(super) fn lose_indexes(&mut self, loss: Loss) {
        for name in Vec::from_iter(self.protected_groups().cloned()) {
            self.lose_indexes_of(&name, &loss);
        }
    }

    /// A member that served has stopped, so its keys have one copy less until the mover has run.
    pub(super) fn lose_a_copy(&mut self, cause: String) {
        match self.spare_copies.checked_sub(1) {
            Some(fewer) => self.spare_copies = fewer,
            None => self.lose_indexes(LossKind::NodeLost.because(cause)),
        }
    }

    /// Sets `spare_copies` anew if every owner now has all its indexes: since the mover has just
    /// finished, or since there are none.
    pub(super) fn count_spare_copies(&mut self) {
        let now = self.serial();
        let is_empty_now = |name: &String| self.emptied_at.get(name) == Some(&now);
        if self.protected_groups().next().is_none() {
            self.spare_copies = 0;
        } else if self.synced_at == now || self.protected_groups().all(is_empty_now) {
            let serving = self.members.iter().filter(|member| member.serves()).count() as u32;
            self.spare_copies = self.copies.min(serving).saturating_sub(1);
        }
    }
}
