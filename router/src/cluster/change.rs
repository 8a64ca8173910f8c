//! The changes of membership that an operator asks for, and how each is applied to a draft view.

use super::view::{Member, Role, View};
use crate::address::NodeSpec;
use ringcache_common::error::Error;
use ringcache_common::link::MAX_GROUPS;
use ringcache_common::text::printable;

/// The most drained nodes whose weights a view remembers. At the limit, the node whose name sorts
/// first is forgotten.
const MAX_FORMER_WEIGHTS: usize = 64;

/// A change that an operator asks for.
#[derive(Clone, Debug)]
pub enum Change {
    /// Adds a node that is not a member.
    Add(NodeSpec),
    /// Hands the named node's keys over to the other members, and then removes the node.
    Drain(String),
    /// Drains the named node and ejects it at once, without waiting for probes to fail. The
    /// operator vouches that the node is stopped.
    ForceOut(String),
    /// Applies a new node list: adds or updates `nodes`, and drains `removed`.
    Reload {
        /// The nodes in the new list.
        nodes: Vec<NodeSpec>,
        /// The names of the nodes that were in the old list, and are not in the new one.
        removed: Vec<String>,
    },
    /// Makes every node forget all keys of the named groups.
    Empty(Vec<String>),
}

impl View {
    /// Applies an operator's change to this draft. After an error the draft may be half changed,
    /// and must be discarded.
    pub(super) fn apply(&mut self, change: &Change) -> Result<(), Error> {
        match change {
            Change::Add(node) if self.position(&node.name).is_some() => {
                return Err(Error::Conflict(format!("{} is a member already", node.name)));
            }
            Change::Add(node) => self.add_or_keep(node),
            Change::Drain(name) => self.drain(name)?,
            Change::ForceOut(name) => {
                self.drain(name)?;
                if let Some(index) = self.position(name)
                    && !self.members[index].down
                {
                    self.eject(index, None);
                }
            }
            Change::Reload { nodes, removed } => {
                nodes.iter().for_each(|node| self.add_or_keep(node));
                for name in removed {
                    if self.position(name).is_some() {
                        self.drain(name)?;
                    }
                }
            }
            Change::Empty(groups) => groups.iter().for_each(|group| self.empty_group(group)),
        }
        self.check_distinct_addresses()?;
        self.check_size().map_err(Error::Conflict)
    }

    fn check_distinct_addresses(&self) -> Result<(), Error> {
        for (index, member) in self.members.iter().enumerate() {
            let earlier = &self.members[..index];
            if let Some(other) = earlier.iter().find(|other| other.address == member.address) {
                return Err(Error::Conflict(format!(
                    "{} and {} would both be at {}",
                    other.name, member.name, member.address
                )));
            }
        }
        Ok(())
    }

    /// Adds `node` as a joining member. If it is a member already, this updates its address, and
    /// either schedules its new weight or cancels a drain that is under way.
    fn add_or_keep(&mut self, node: &NodeSpec) {
        let serial = self.serial();
        let member = self.upsert_member(node, Role::Joining);
        member.next_weight = Some(node.weight).filter(|&weight| weight != member.weight);
        if member.role == Role::Leaving && member.next_weight.is_none() {
            member.set_role(Role::Serving, serial);
        }
    }

    /// Begins to remove the member called `name`. Fails if there is no such member, or if all the
    /// other members are leaving.
    fn drain(&mut self, name: &str) -> Result<(), Error> {
        let serial = self.serial();
        let index = self.position(name).ok_or_else(|| self.no_such_node(name))?;
        let would_remain = |other: &Member| other.name != name && other.role != Role::Leaving;
        if !self.members.iter().any(would_remain) {
            return Err(Error::Conflict(format!("{name} is the last node")));
        }
        let member = &mut self.members[index];
        let weight = member.next_weight.take().unwrap_or(member.weight);
        match member.role {
            Role::Serving => member.set_role(Role::Leaving, serial),
            Role::Leaving => {}
            // A joining member serves no reads, so it has nothing to hand over and goes at once.
            Role::Joining => {
                let removed = self.members.remove(index);
                // A member that was never admitted has never owned a key, so removing its ring
                // points changes no key's owners.
                if removed.boot.is_some() {
                    self.reshaped_at = serial;
                }
            }
        }
        self.remember_weight(name, weight);
        Ok(())
    }

    /// The error for an unknown node name. If `name` is a member's address, the error gives that
    /// member's name.
    fn no_such_node(&self, name: &str) -> Error {
        let at_address = self.members.iter().find(|member| member.address.to_string() == name);
        let hint = at_address.map(|member| format!("; the one there is called {}", member.name));
        Error::NotFound(format!("no such node: {}{}", printable(name), hint.unwrap_or_default()))
    }

    /// Records a drained node's weight in `former_weights`, unless it is the default.
    fn remember_weight(&mut self, name: &str, weight: u32) {
        if weight != 1 && !self.former_weights.contains_key(name) {
            if self.former_weights.len() >= MAX_FORMER_WEIGHTS {
                self.former_weights.pop_first();
            }
            self.former_weights.insert(name.into(), weight);
        }
    }

    /// Makes every node forget the entries of `group` when it gets this view.
    pub(super) fn empty_group(&mut self, group: &str) {
        let serial = self.serial();
        self.emptied_at.insert(group.into(), serial);
        self.dropped_at = serial;
        if self.emptied_at.len() > MAX_GROUPS {
            self.drop_oldest_emptying();
        }
    }

    /// Removes the oldest record from `emptied_at`, to bound the size of the view. A node that has
    /// missed that emptying could then not be told which group to forget, so it starts empty
    /// instead.
    fn drop_oldest_emptying(&mut self) {
        let records = self.emptied_at.iter().map(|(group, &serial)| (serial, group.clone()));
        let Some((serial, group)) = records.min() else { return };
        self.emptied_at.remove(&group);
        for member in &mut self.members {
            member.voided_at = member.voided_at.max(serial);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draining_a_node_again_forgets_no_other_nodes_weight() {
        let mut view = View::default();
        for node in 0..MAX_FORMER_WEIGHTS {
            view.remember_weight(&format!("node-{node:03}"), 2);
        }
        view.remember_weight("node-001", 2);
        assert_eq!(view.former_weight("node-000"), 2);
    }
}
