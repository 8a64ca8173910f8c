//! The changes that turn one view into the next. Each is made on a draft.

use super::view::{Member, Role, View};
use crate::config::address::NodeSpec;
use actix_web::http::StatusCode;
use ringcache_common::server::Refusal;
use ringcache_common::server::refusal::printable;
use ringcache_common::wire::MAX_GROUPS;

const MAX_FORMER_WEIGHTS: usize = 64;

/// A change that an operator asks for.
#[derive(Clone, Debug)]
pub enum Command {
    /// Adds a node that is not a member.
    Add(NodeSpec),
    /// Hands a node's keys over and removes it.
    Drain(String),
    /// Drains a node that the operator knows to be stopped, and ejects it without evidence.
    ForceOut(String),
    /// Follows a new config: adds or updates `nodes`, and drains `removed`.
    Reload {
        /// The nodes that it lists.
        nodes: Vec<NodeSpec>,
        /// The names that the old one listed, and it does not.
        removed: Vec<String>,
    },
    /// Forgets all keys of a group.
    Empty(String),
}

fn conflict(cause: String) -> Refusal {
    Refusal::new(StatusCode::CONFLICT, cause)
}

impl View {
    /// Takes a member out of the ring.
    pub(super) fn eject(&mut self, at: usize, by: Option<u64>) {
        let now = self.serial();
        let member = &mut self.members[at];
        (member.down, member.ejected_by) = (true, by);
        (member.changed_at, member.ejected_at, self.dropped_at) = (now, now, now);
    }

    /// Puts a member in the ring as process `boot`.
    pub(super) fn admit(&mut self, at: usize, boot: u64) {
        let now = self.serial();
        let member = &mut self.members[at];
        if member.boot != boot {
            (member.boot, member.voided_at) = (boot, now);
            if !member.down {
                self.dropped_at = now;
            }
        }
        // With other copies around, it would only hide them by serving before it is filled.
        if self.copies > 1 && member.role == Role::Serving {
            member.role = Role::Joining;
        }
        (member.down, member.ejected_by, member.changed_at) = (false, None, now);
    }

    /// Gives the draft its epoch. With nobody to fill them from, joining members serve as they are.
    pub(super) fn conclude(mut self) -> Self {
        if !self.members.iter().any(Member::serves) {
            self.finish_joins();
        }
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

    /// Makes `routers` the ones that remember missed writes.
    pub(super) fn set_routers(&mut self, routers: Vec<u64>) {
        if self.routers.iter().any(|router| !routers.contains(router)) {
            self.router_left_at = self.serial();
        }
        for member in &mut self.members {
            member.ejected_by = member.ejected_by.filter(|router| routers.contains(router));
        }
        self.routers = routers;
    }

    /// Takes the place of the view `rival` too, which went another way from a common ancestor.
    /// Neither knows what was written under the other, so every node starts empty.
    pub(super) fn supersede(&mut self, rival: u64) {
        self.history.push(rival);
        self.void_all();
    }

    /// Has every node start empty.
    pub(super) fn void_all(&mut self) {
        let now = self.serial();
        self.dropped_at = now;
        for member in &mut self.members {
            (member.voided_at, member.changed_at) = (now, now);
        }
    }

    /// A router starts, and its settings decide who the members are.
    pub(super) fn restart(&mut self, nodes: &[NodeSpec], vnodes: u32, copies: u32) {
        let now = self.serial();
        let stays = |member: &Member| {
            nodes.iter().any(|node| (&node.name, node.weight) == (&member.name, member.weight))
        };
        if (vnodes, copies) != (self.vnodes, self.copies) || !self.members.iter().all(stays) {
            self.reshaped_at = now;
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
    fn enrol(&mut self, node: &NodeSpec, role: Role) -> &mut Member {
        let now = self.serial();
        let at = self.members.partition_point(|member| member.name < node.name);
        if self.position(&node.name).is_none() {
            let NodeSpec { name, address, weight } = node.clone();
            let member = Member {
                name,
                address,
                weight,
                next_weight: None,
                role,
                down: true,
                ejected_by: None,
                boot: 0,
                changed_at: now,
                served_at: 0,
                ejected_at: now,
                voided_at: now,
            };
            self.members.insert(at, member);
        }
        self.former_weights.remove(&node.name);
        self.members[at].address = node.address.clone();
        &mut self.members[at]
    }

    /// Carries out an operator's command. After an error the draft is of no use.
    pub(super) fn apply(&mut self, command: &Command) -> Result<(), Refusal> {
        match command {
            Command::Add(node) if self.position(&node.name).is_some() => {
                return Err(conflict(format!("{} is a member already", node.name)));
            }
            Command::Add(node) => self.ensure(node),
            Command::Drain(name) => self.drain(name)?,
            Command::ForceOut(name) => {
                self.drain(name)?;
                if let Some(at) = self.position(name).filter(|&at| !self.members[at].down) {
                    self.eject(at, None);
                }
            }
            Command::Reload { nodes, removed } => {
                nodes.iter().for_each(|node| self.ensure(node));
                for name in removed {
                    if self.position(name).is_some() {
                        self.drain(name)?;
                    }
                }
            }
            Command::Empty(group) => self.empty(group),
        }
        for (at, member) in self.members.iter().enumerate() {
            if let Some(other) =
                self.members[..at].iter().find(|other| other.address == member.address)
            {
                return Err(conflict(format!(
                    "{} and {} would both be at {}",
                    other.name, member.name, member.address
                )));
            }
        }
        self.check_size().map_err(conflict)
    }

    fn has_other_than(&self, name: &str) -> bool {
        self.members.iter().any(|member| member.name != name && member.role != Role::Leaving)
    }

    /// Makes `node` a member, or keeps it one.
    fn ensure(&mut self, node: &NodeSpec) {
        let now = self.serial();
        let member = self.enrol(node, Role::Joining);
        member.next_weight = Some(node.weight).filter(|&weight| weight != member.weight);
        if member.role == Role::Leaving && member.next_weight.is_none() {
            (member.role, member.changed_at) = (Role::Serving, now);
        }
    }

    fn drain(&mut self, name: &str) -> Result<(), Refusal> {
        let now = self.serial();
        let at = self.position(name).ok_or_else(|| {
            let there = self.members.iter().find(|member| member.address.to_string() == name);
            let hint = there.map(|member| format!("; the one there is called {}", member.name));
            Refusal::not_found(format!(
                "no such node: {}{}",
                printable(name),
                hint.unwrap_or_default()
            ))
        })?;
        if !self.has_other_than(name) {
            return Err(conflict(format!("{name} is the last node")));
        }
        let member = &mut self.members[at];
        let weight = member.next_weight.take().unwrap_or(member.weight);
        if weight != 1 {
            if self.former_weights.len() >= MAX_FORMER_WEIGHTS {
                self.former_weights.pop_first();
            }
            self.former_weights.entry(name.into()).or_insert(weight);
        }
        match member.role {
            Role::Serving => (member.role, member.changed_at) = (Role::Leaving, now),
            Role::Leaving => {}
            // It serves nothing, so it has nothing to hand over.
            Role::Joining => {
                // The points of one that never answered have kept no key from another node.
                if self.members.remove(at).boot != 0 {
                    self.reshaped_at = now;
                }
            }
        }
        Ok(())
    }

    fn empty(&mut self, group: &str) {
        let now = self.serial();
        self.emptied_at.insert(group.into(), now);
        self.dropped_at = now;
        // To bound the view the oldest mark goes, and with it the data of any node that needs it.
        let marks = self.emptied_at.iter().map(|(name, &at)| (at, name.clone()));
        if let Some((at, name)) = marks.min().filter(|_| self.emptied_at.len() > MAX_GROUPS) {
            self.emptied_at.remove(&name);
            self.members.iter_mut().for_each(|member| member.voided_at = member.voided_at.max(at));
        }
    }
}
