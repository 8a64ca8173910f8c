//! The changes that an operator asks for. Each is made on a draft of the next view.

use super::view::{Role, View};
use crate::address::NodeSpec;
use ringcache_common::error::Error;
use ringcache_common::link::MAX_GROUPS;
use ringcache_common::text::printable;

const MAX_FORMER_WEIGHTS: usize = 64;

/// A change that an operator asks for.
#[derive(Clone, Debug)]
pub enum Change {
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
    /// Forgets all keys of these groups.
    Empty(Vec<String>),
}

impl View {
    /// Carries out an operator's change. After an error the draft is of no use.
    pub(super) fn apply(&mut self, change: &Change) -> Result<(), Error> {
        match change {
            Change::Add(node) if self.position(&node.name).is_some() => {
                return Err(Error::Conflict(format!("{} is a member already", node.name)));
            }
            Change::Add(node) => self.ensure(node),
            Change::Drain(name) => self.drain(name)?,
            Change::ForceOut(name) => {
                self.drain(name)?;
                if let Some(at) = self.position(name).filter(|&at| !self.members[at].down) {
                    self.eject(at, None);
                }
            }
            Change::Reload { nodes, removed } => {
                nodes.iter().for_each(|node| self.ensure(node));
                for name in removed {
                    if self.position(name).is_some() {
                        self.drain(name)?;
                    }
                }
            }
            Change::Empty(groups) => groups.iter().for_each(|group| self.empty(group)),
        }
        for (at, member) in self.members.iter().enumerate() {
            if let Some(other) =
                self.members[..at].iter().find(|other| other.address == member.address)
            {
                return Err(Error::Conflict(format!(
                    "{} and {} would both be at {}",
                    other.name, member.name, member.address
                )));
            }
        }
        self.check_size().map_err(Error::Conflict)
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

    fn drain(&mut self, name: &str) -> Result<(), Error> {
        let now = self.serial();
        let at = self.position(name).ok_or_else(|| {
            let there = self.members.iter().find(|member| member.address.to_string() == name);
            let hint = there.map(|member| format!("; the one there is called {}", member.name));
            Error::NotFound(format!(
                "no such node: {}{}",
                printable(name),
                hint.unwrap_or_default()
            ))
        })?;
        if !self.has_other_than(name) {
            return Err(Error::Conflict(format!("{name} is the last node")));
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
                if self.members.remove(at).boot.is_some() {
                    self.reshaped_at = now;
                }
            }
        }
        Ok(())
    }

    pub(super) fn empty(&mut self, group: &str) {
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
