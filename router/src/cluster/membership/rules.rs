//! Which rules should the view have, and which groups must wait for it?

use super::Membership;
use crate::cluster::rules::RulesByGroup;
use ringcache_common::link::{GroupName, Level};

impl Membership {
    /// Takes the rules of a new config.
    pub fn want_rules(&mut self, rules: RulesByGroup) {
        (self.wanted_rules, self.has_had_own_rules) = (rules, false);
    }

    /// The rules that the next view should have, if they differ from the current ones.
    ///
    /// While routers have different configs, the view gets the rules of them all. Otherwise each
    /// would undo the other's, and empty the group every time.
    pub(super) fn rules_to_set(&self) -> Option<RulesByGroup> {
        let view = self.view();
        if view.rules == self.wanted_rules {
            return None;
        }
        let may_drop_rules = match view.is_in_etcd() {
            true => self.etcd.has_read(view) && !self.etcd.other_routers.one_has_other_groups,
            // Only a second router without etcd can have changed them since.
            false => !self.has_had_own_rules,
        };
        let mut rules = if may_drop_rules { self.wanted_rules.clone() } else { view.rules.clone() };
        for (name, wanted) in &self.wanted_rules {
            let merged = rules.get(name).map_or(wanted.clone(), |rules| rules.merged_with(wanted));
            rules.insert(name.clone(), merged);
        }
        let is_due = rules.is_empty() || self.settling.is_settled() && self.all_know_rules();
        (rules != view.rules && is_due).then_some(rules)
    }

    fn all_know_rules(&self) -> bool {
        let mut levels = self.roster.ring().map(|row| row.health.answer().map(|it| it.level));
        let routers = self.etcd.other_routers.lowest_level.unwrap_or(Level::LATEST);
        let are_routers_known = !self.view().is_in_etcd() || self.etcd.has_read(self.view());
        levels.all(|level| level >= Some(Level::Tables))
            && are_routers_known
            && routers >= Level::Tables
    }

    /// The groups whose rules in this router's config the view lacks.
    pub(super) fn groups_without_rules(&self) -> Vec<GroupName> {
        let lacking = self.wanted_rules.iter().filter(|(name, it)| !self.view().enforces(name, it));
        lacking.map(|(name, _)| GroupName::new(name)).collect()
    }

    /// The protected groups that were emptied by a view that has yet to settle.
    ///
    /// One node would show that an index is gone while another still has its entries, or while a
    /// router that is behind still serves them. An invalidation would then succeed and remove nothing.
    pub(super) fn groups_being_emptied(&self) -> Vec<GroupName> {
        let (view, settled) = (self.view(), self.settling.last_settled.as_ref());
        let settled = settled.map(|settled| settled.view.serial()).unwrap_or_default();
        let emptied = view.protected_groups().filter(|name| view.has_emptied(name, settled));
        emptied.map(|name| GroupName::new(name)).collect()
    }
}
