//! The edits of a view that a router decides on by itself, such as ejecting a node that has failed.
//!
//! The edits are made on a draft, which [`View::finalize`] turns into the next view.
//! `docs/architecture.md` draws them under "The life of a node".

use super::rules::LossKind;
use super::view::{Member, Role, View};
use crate::address::NodeSpec;
use ringcache_common::ids::{BootId, Epoch, RouterId, Serial};

impl Member {
    /// A member that the view with this serial number adds. It is down until a probe finds it.
    fn new(node: &NodeSpec, role: Role, serial: Serial) -> Self {
        let NodeSpec { name, address, weight, is_discovered } = node.clone();
        Self {
            name,
            address,
            weight,
            next_weight: None,
            role,
            down: true,
            ejected_by: None,
            boot: None,
            changed_at: serial,
            served_at: Serial::default(),
            ejected_at: serial,
            voided_at: serial,
            is_discovered,
        }
    }

    /// Changes the member's role, in the draft with this serial number.
    pub(super) fn set_role(&mut self, role: Role, serial: Serial) {
        self.role = role;
        self.changed_at = serial;
    }
}

impl View {
    /// Takes member `index` out of the ring. If `ejected_by` names a router, only that router may
    /// readmit the member.
    pub(super) fn eject(&mut self, index: usize, ejected_by: Option<RouterId>) {
        let serial = self.serial();
        if self.members[index].serves() {
            self.lose_a_copy(format!("node {} was ejected", self.members[index].name));
        }
        let member = &mut self.members[index];
        member.down = true;
        member.ejected_by = ejected_by;
        member.changed_at = serial;
        member.ejected_at = serial;
        self.dropped_at = serial;
    }

    /// Puts member `index` in the ring as the process `boot`. `resumes` is the process whose state
    /// file `boot` has loaded, if any.
    pub(super) fn admit(&mut self, index: usize, boot: BootId, resumes: Option<BootId>) {
        let serial = self.serial();
        let before = self.members[index].clone();
        let member = &mut self.members[index];
        // A new process that has loaded the state file of the member's last process keeps its
        // entries, as if the last process had only been frozen. Any other state file is out of
        // date.
        if !before.has_entries_in(boot, resumes) {
            member.voided_at = serial;
            if !member.down {
                self.dropped_at = serial;
            }
        }
        // With several copies, the member must be filled before it serves. Otherwise reads would
        // miss on this member although another owner has the key.
        if self.copies > 1 && member.role == Role::Serving {
            member.role = Role::Joining;
        }
        member.boot = Some(boot);
        member.down = false;
        member.ejected_by = None;
        member.changed_at = serial;
        self.note_losses_of_admission(index, &before);
    }

    /// Records the copies or indexes that were lost by admitting member `index`, whose state until
    /// then was `before`.
    fn note_losses_of_admission(&mut self, index: usize, before: &Member) {
        let after = &self.members[index];
        let name = &before.name;
        let has_its_entries = after.voided_at == before.voided_at;
        match (before.serves(), after.serves()) {
            (true, false) => self.lose_a_copy(format!("node {name} restarted")),
            (true, true) if !has_its_entries => self
                .lose_indexes(LossKind::NodeLost.because(format!("node {name} restarted empty"))),
            (false, true) => self.lose_indexes(LossKind::NodeReturned.because(format!(
                "node {name} has taken its keys back, without what was written while it was out"
            ))),
            _ => {}
        }
    }

    /// Turns this draft into a finished view with its own epoch.
    ///
    /// If no member serves, the mover has no node to fill joining members from, so they begin to
    /// serve with the entries that they have.
    pub(super) fn finalize(mut self) -> Self {
        if !self.members.iter().any(Member::serves) {
            self.finish_joins();
            if self.members.iter().any(Member::serves) {
                let cause = "nodes have begun to serve, with no node to be filled from";
                self.lose_indexes(LossKind::NodeReturned.because(cause));
            }
        }
        self.reset_spare_copies();
        self.assign_epoch()
    }

    /// The index of the member whose turn it is to get its new weight, or `None` if no change of
    /// weight can begin now.
    ///
    /// A member is drained to change its weight. Members take turns, so that the others have enough
    /// memory for the drained keys.
    pub(super) fn next_to_reweigh(&self) -> Option<usize> {
        let has_others = self.members.iter().filter(|member| !member.down).count() > 1;
        let may_begin = !self.needs_sync() && (has_others || self.members.len() == 1);
        if !may_begin {
            return None;
        }
        self.members.iter().position(|member| !member.down && member.next_weight.is_some())
    }

    /// Begins to give member `index` its new weight. So that no key is lost, the member leaves, and
    /// [`Self::finish_sync`] makes it join again with the new weight. A cluster's only member owns
    /// every key at any weight, so its weight changes at once.
    pub(super) fn reweigh(&mut self, index: usize) {
        let serial = self.serial();
        if let [only] = &mut self.members[..] {
            only.weight = only.next_weight.take().unwrap_or(only.weight);
            self.reshaped_at = serial;
        } else {
            self.members[index].set_role(Role::Leaving, serial);
        }
    }

    /// Makes every joining member of the ring serve.
    fn finish_joins(&mut self) {
        let serial = self.serial();
        for member in &mut self.members {
            if !member.down && member.role == Role::Joining {
                member.set_role(Role::Serving, serial);
            }
        }
    }

    /// Records that the mover has filled every owner. Joining members begin to serve. Leaving
    /// members are removed, or join again if they left to get a new weight.
    pub(super) fn finish_sync(&mut self) {
        let serial = self.serial();
        self.synced_at = serial;
        self.finish_joins();
        self.members.retain_mut(|member| {
            if member.role != Role::Leaving {
                return true;
            }
            self.reshaped_at = serial;
            self.dropped_at = serial;
            let Some(weight) = member.next_weight.take() else { return false };
            member.weight = weight;
            member.set_role(Role::Joining, serial);
            true
        });
    }

    /// Returns the view to adopt when a node turns out to have `later`, which another router has
    /// made from this view. Usually that is `later` itself.
    ///
    /// Without etcd, a returning node does not wait for the other router's report. So if that
    /// router has ejected a node, the result is a successor of `later` that records a router's end,
    /// which makes the node return empty.
    ///
    /// For example, router A starts with view 5, ejects node c in view 6, writes key k to another
    /// node, and ends. Router B starts, finds on the nodes that it reaches just what A had found,
    /// and so makes the same view 5. It then meets view 6 on a node. B does not know that c has
    /// missed the write of k, so c must not keep its entries.
    pub(super) fn catch_up_with(&self, later: Self) -> Self {
        let accounted_for_until = self.serial().max(later.router_left_at);
        let has_unknown_ejection =
            later.members.iter().any(|member| member.ejected_at > accounted_for_until);
        if self.is_in_etcd() || !has_unknown_ejection {
            return later;
        }
        log::trace!("an adopted view has ejected nodes that no router will report to");
        let mut next = later.draft();
        next.router_left_at = next.serial();
        next.finalize()
    }

    /// Replaces the list of routers that record missed writes. Any router may readmit a member that
    /// was ejected by a router which is not in the new list.
    pub(super) fn set_routers(&mut self, routers: Vec<RouterId>) {
        if self.routers.iter().any(|router| !routers.contains(router)) {
            self.router_left_at = self.serial();
        }
        for member in &mut self.members {
            member.ejected_by = member.ejected_by.filter(|router| routers.contains(router));
        }
        self.routers = routers;
    }

    /// Makes this draft a successor of the view `fork` too, which has diverged from this view's
    /// ancestors. The nodes of each branch have missed the writes made under the other, so every
    /// node starts empty.
    pub(super) fn supersede(&mut self, fork: Epoch) {
        if !self.history.contains(&fork) {
            self.history.push(fork);
        }
        self.empty_all_nodes();
    }

    /// Makes every node forget all its entries when it gets this view.
    pub(super) fn empty_all_nodes(&mut self) {
        let serial = self.serial();
        self.dropped_at = serial;
        for member in &mut self.members {
            member.voided_at = serial;
            member.changed_at = serial;
        }
        self.lose_indexes(LossKind::NodeEmptied.because("every node starts empty"));
    }

    /// Gives this draft the members and the ring settings of a router that is starting.
    ///
    /// The changes take effect at once, and no keys are handed over: members that are not in
    /// `nodes` are removed, and drains of the others are cancelled. The earlier routers count as
    /// ended.
    pub(super) fn apply_start_settings(&mut self, nodes: &[NodeSpec], vnodes: u32, copies: u32) {
        let serial = self.serial();
        let keeps_its_points = |member: &Member| {
            nodes.iter().any(|node| node.name == member.name && node.weight == member.weight)
        };
        let has_same_settings = vnodes == self.vnodes && copies == self.copies;
        if !has_same_settings || !self.members.iter().all(keeps_its_points) {
            self.reshaped_at = serial;
            let cause = "the router has started with other nodes, weights, --vnodes or --copies";
            self.lose_indexes(LossKind::RingChanged.because(cause));
        }
        self.vnodes = vnodes;
        self.copies = copies;
        self.router_left_at = serial;
        self.set_routers(Vec::new());
        self.members.retain(|member| nodes.iter().any(|node| node.name == member.name));
        for node in nodes {
            let member = self.upsert_member(node, Role::Serving);
            member.weight = node.weight;
            member.next_weight = None;
            if member.role == Role::Leaving {
                member.set_role(Role::Serving, serial);
            }
        }
    }

    /// Returns the member that has the name of `node`, after inserting it with `role_if_new` if
    /// there is none. An existing member takes the address and `is_discovered` of `node`, and keeps
    /// its weight and role.
    pub(super) fn upsert_member(&mut self, node: &NodeSpec, role_if_new: Role) -> &mut Member {
        let index = self.members.partition_point(|member| member.name < node.name);
        if self.position(&node.name).is_none() {
            self.members.insert(index, Member::new(node, role_if_new, self.serial()));
        }
        self.former_weights.remove(&node.name);
        let member = &mut self.members[index];
        member.address = node.address.clone();
        member.is_discovered = node.is_discovered;
        member
    }
}
