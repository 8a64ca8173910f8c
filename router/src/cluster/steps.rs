//! The steps from one view to the next that a router takes by itself. Each is made on a draft.
//!
//! `docs/architecture.md` draws them as the life of a node.

use super::rules::LossKind;
use super::view::{Member, Role, View};
use crate::address::NodeSpec;
use ringcache_common::ids::{BootId, Epoch, RouterId, Serial};

impl View {
    /// Takes a member out of the ring.
    pub(super) fn eject(&mut self, at: usize, by: Option<RouterId>) {
        let now = self.serial();
        if self.members[at].serves() {
            self.lose_a_copy(format!("node {} was ejected", self.members[at].name));
        }
        let member = &mut self.members[at];
        (member.down, member.ejected_by) = (true, by);
        (member.changed_at, member.ejected_at, self.dropped_at) = (now, now, now);
    }

    /// Puts a member in the ring as process `boot`, which has the last state of process `resumes`.
    pub(super) fn admit(&mut self, at: usize, boot: BootId, resumes: Option<BootId>) {
        let (now, before) = (self.serial(), self.members[at].clone());
        let member = &mut self.members[at];
        if resumes.is_some() && resumes == member.boot {
            // It is as if that process had been frozen. Any other state is old, and void.
            member.boot = Some(boot);
        } else if member.boot != Some(boot) {
            (member.boot, member.voided_at) = (Some(boot), now);
            if !member.down {
                self.dropped_at = now;
            }
        }
        // With other copies around, it would only hide them by serving before it is filled.
        if self.copies > 1 && member.role == Role::Serving {
            member.role = Role::Joining;
        }
        (member.down, member.ejected_by, member.changed_at) = (false, None, now);

        let (name, has_its_entries) = (&before.name, member.voided_at == before.voided_at);
        match (before.serves(), member.serves()) {
            (true, false) => self.lose_a_copy(format!("node {name} restarted")),
            (true, true) if !has_its_entries => self
                .lose_indexes(LossKind::NodeLost.because(format!("node {name} restarted empty"))),
            (false, true) => self.lose_indexes(LossKind::NodeReturned.because(format!(
                "node {name} has taken its keys back, without what was written while it was out"
            ))),
            _ => {}
        }
    }

    /// Gives the draft its epoch. With nobody to fill them from, joining members serve as they are.
    pub(super) fn conclude(mut self) -> Self {
        if !self.members.iter().any(Member::serves) {
            self.finish_joins();
            if self.members.iter().any(Member::serves) {
                let cause = "nodes have begun to serve, with no node to be filled from";
                self.lose_indexes(LossKind::NodeReturned.because(cause));
            }
        }
        self.count_spare_copies();
        self.seal()
    }

    /// The member whose turn it is to get its new weight. They take turns so that the others
    /// have room for their keys.
    pub(super) fn next_to_reweigh(&self) -> Option<usize> {
        let has_others = self.members.iter().filter(|member| !member.down).count() > 1;
        let may_begin = !self.needs_sync() && (has_others || self.members.len() == 1);
        self.members
            .iter()
            .position(|member| !member.down && member.next_weight.is_some())
            .filter(|_| may_begin)
    }

    /// A new weight takes a drain and a join, so that no key is lost.
    pub(super) fn reweigh(&mut self, at: usize) {
        let now = self.serial();
        if let [only] = &mut self.members[..] {
            (only.weight, self.reshaped_at) = (only.next_weight.take().unwrap_or(only.weight), now);
        } else {
            (self.members[at].role, self.members[at].changed_at) = (Role::Leaving, now);
        }
    }

    fn finish_joins(&mut self) {
        let now = self.serial();
        for member in
            self.members.iter_mut().filter(|member| !member.down && member.role == Role::Joining)
        {
            (member.role, member.changed_at) = (Role::Serving, now);
        }
    }

    /// The mover has filled every owner: joining members serve, and leaving ones go.
    pub(super) fn finish_sync(&mut self) {
        let now = self.serial();
        self.synced_at = now;
        self.finish_joins();
        self.members.retain_mut(|member| {
            if member.role != Role::Leaving {
                return true;
            }
            (self.reshaped_at, self.dropped_at) = (now, now);
            let Some(weight) = member.next_weight.take() else { return false };
            (member.weight, member.role, member.changed_at) = (weight, Role::Joining, now);
            true
        });
    }

    /// The view to adopt when a node has `later`, which another router has made from this one.
    ///
    /// Without etcd, that router tells no returning node which writes it has missed. It has usually
    /// ended: it had started on the same findings as this router, and so made the same first view.
    pub(super) fn go_on_from(&self, later: Self) -> Self {
        let is_news = |at: Serial| at > self.serial().max(later.router_left_at);
        if self.is_in_etcd() || !later.members.iter().any(|member| is_news(member.ejected_at)) {
            return later;
        }
        let mut next = later.draft();
        next.router_left_at = next.serial();
        next.conclude()
    }

    /// Makes `routers` the ones that remember missed writes.
    pub(super) fn set_routers(&mut self, routers: Vec<RouterId>) {
        if self.routers.iter().any(|router| !routers.contains(router)) {
            self.router_left_at = self.serial();
        }
        for member in &mut self.members {
            member.ejected_by = member.ejected_by.filter(|router| routers.contains(router));
        }
        self.routers = routers;
    }

    /// Takes the place of the view `fork` too, which went another way from a common ancestor.
    /// Neither knows what was written under the other, so every node starts empty.
    pub(super) fn supersede(&mut self, fork: Epoch) {
        if !self.history.contains(&fork) {
            self.history.push(fork);
        }
        self.void_all();
    }

    /// Has every node start empty.
    pub(super) fn void_all(&mut self) {
        let now = self.serial();
        self.dropped_at = now;
        for member in &mut self.members {
            (member.voided_at, member.changed_at) = (now, now);
        }
        self.lose_indexes(LossKind::NodeEmptied.because("every node starts empty"));
    }

    /// A router starts, and its settings decide who the members are.
    pub(super) fn restart(&mut self, nodes: &[NodeSpec], vnodes: u32, copies: u32) {
        let now = self.serial();
        let stays = |member: &Member| {
            nodes.iter().any(|node| (&node.name, node.weight) == (&member.name, member.weight))
        };
        if (vnodes, copies) != (self.vnodes, self.copies) || !self.members.iter().all(stays) {
            self.reshaped_at = now;
            let cause = "the router has started with other nodes, weights, --vnodes or --copies";
            self.lose_indexes(LossKind::RingChanged.because(cause));
        }
        (self.vnodes, self.copies, self.router_left_at) = (vnodes, copies, now);
        self.set_routers(Vec::new());
        self.members.retain(|member| nodes.iter().any(|node| node.name == member.name));
        for node in nodes {
            let member = self.enrol(node, Role::Serving);
            (member.weight, member.next_weight) = (node.weight, None);
            if member.role == Role::Leaving {
                (member.role, member.changed_at) = (Role::Serving, now);
            }
        }
    }

    /// The member for `node`, at its address. A new one is down until a probe finds it.
    pub(super) fn enrol(&mut self, node: &NodeSpec, role: Role) -> &mut Member {
        let now = self.serial();
        let at = self.members.partition_point(|member| member.name < node.name);
        if self.position(&node.name).is_none() {
            let NodeSpec { name, address, weight, is_discovered } = node.clone();
            let member = Member {
                name,
                address,
                weight,
                next_weight: None,
                role,
                down: true,
                ejected_by: None,
                boot: None,
                changed_at: now,
                served_at: Serial::default(),
                ejected_at: now,
                voided_at: now,
                is_discovered,
            };
            self.members.insert(at, member);
        }
        self.former_weights.remove(&node.name);
        self.members[at].address = node.address.clone();
        self.members[at].is_discovered = node.is_discovered;
        &mut self.members[at]
    }
}
