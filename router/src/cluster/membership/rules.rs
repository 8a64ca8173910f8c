//! Which rules of groups should the view have, and which groups' commands must wait?

use super::Membership;
use crate::cluster::rules::RulesByGroup;
use ringcache_common::link::{GroupName, Level};

impl Membership {
    /// Sets the rules that this router's config gives the groups. A later view takes them on.
    pub fn want_rules(&mut self, rules: RulesByGroup) {
        self.wanted_rules = rules;
        self.view_had_wanted_rules = false;
    }

    /// The rules that the next view should have, or `None` if no change of rules is due.
    ///
    /// While routers have different configs, the view gets the merged rules of them all. Otherwise
    /// each router would undo the other's rules, and each such change could empty the group.
    pub(super) fn rules_to_set(&self) -> Option<RulesByGroup> {
        let view = self.view();
        if view.rules == self.wanted_rules {
            return None;
        }
        let may_drop_rules = if view.is_in_etcd() {
            self.etcd.has_read(view) && !self.etcd.other_routers.one_has_other_groups
        } else {
            // If the view once had exactly this router's rules and now has others, a second router
            // without etcd has changed them.
            !self.view_had_wanted_rules
        };
        let mut rules = if may_drop_rules { self.wanted_rules.clone() } else { view.rules.clone() };
        for (name, wanted) in &self.wanted_rules {
            let merged = rules.get(name).map_or(wanted.clone(), |rules| rules.merged_with(wanted));
            rules.insert(name.clone(), merged);
        }
        // Older programs would misread a view with rules, so rules enter the view only when every
        // program is known to support them.
        let is_due =
            rules.is_empty() || self.settling.is_settled() && self.all_programs_know_rules();
        (rules != view.rules && is_due).then_some(rules)
    }

    /// Whether every node of the ring and every other router is known to support the rules of
    /// groups.
    fn all_programs_know_rules(&self) -> bool {
        let mut levels =
            self.roster.ring().map(|row| row.health.answer().map(|answer| answer.level));
        let lowest_router_level = self.etcd.other_routers.lowest_level.unwrap_or(Level::LATEST);
        let are_routers_known = !self.view().is_in_etcd() || self.etcd.has_read(self.view());
        levels.all(|level| level >= Some(Level::Tables))
            && are_routers_known
            && lowest_router_level >= Level::Tables
    }

    /// The groups for which this router's config has rules that the view does not enforce yet.
    pub(super) fn groups_without_rules(&self) -> Vec<GroupName> {
        let lacking =
            self.wanted_rules.iter().filter(|(name, rules)| !self.view().enforces(name, rules));
        lacking.map(|(name, _)| GroupName::new(name)).collect()
    }

    /// The protected groups that were emptied by a view that has yet to settle.
    ///
    /// Their commands must wait. Until the view settles, node a may have forgotten an index while
    /// node b, or a router with an older view, still serves the entries that the index listed. An
    /// invalidation through that index would then succeed and remove nothing.
    pub(super) fn groups_being_emptied(&self) -> Vec<GroupName> {
        let view = self.view();
        let settled = self.settling.last_settled.as_ref();
        let settled = settled.map(|settled| settled.view.serial()).unwrap_or_default();
        let emptied = view.protected_groups().filter(|name| view.has_emptied(name, settled));
        emptied.map(|name| GroupName::new(name)).collect()
    }
}
