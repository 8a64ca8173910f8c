//! Where does this router reach each member?
//!
//! Where it was told to, unless the member has turned up at another member's address. Nodes that
//! restart together often swap theirs, and each says whose state it has.

use crate::address::{Address, NodeSpec};
use crate::cluster::view::{Member, View};
use ringcache_common::ids::BootId;
use std::collections::BTreeMap;

/// Both maps are by the member's name.
#[derive(Default)]
pub struct Addresses {
    /// With etcd, routers may reach one node by different addresses. These are this router's.
    preferred: BTreeMap<String, Address>,
    moved: BTreeMap<String, Moved>,
}

struct Moved {
    /// Where this router was told that the member is.
    listed: Address,
    actual: Address,
    /// The member's process, as of the last view.
    boot: Option<BootId>,
}

impl Addresses {
    pub fn of<'a>(&'a self, member: &'a Member) -> &'a Address {
        self.moved.get(&member.name).map_or_else(|| self.listed(member), |moved| &moved.actual)
    }

    fn listed<'a>(&'a self, member: &'a Member) -> &'a Address {
        self.preferred.get(&member.name).unwrap_or(&member.address)
    }

    pub fn prefer(&mut self, nodes: &[NodeSpec]) {
        // Where DNS found a node, the view decides: one router's answer may be out of date.
        let by_hand = nodes.iter().filter(|node| !node.is_discovered);
        self.preferred.extend(by_hand.map(|node| (node.name.clone(), node.address.clone())));
    }

    /// Looks for each of the two where the other was looked for.
    pub fn swap(&mut self, one: &Member, other: &Member) {
        for (member, actual) in [(one, self.of(other).clone()), (other, self.of(one).clone())] {
            let listed = self.listed(member).clone();
            if listed == actual {
                self.moved.remove(&member.name);
            } else {
                self.moved.insert(member.name.clone(), Moved { listed, actual, boot: member.boot });
            }
        }
    }

    /// Forgets whatever `view` has outdated.
    pub fn keep_to(&mut self, view: &View) {
        self.preferred.retain(|name, _| view.position(name).is_some());
        while let Some(name) = self.moved.keys().find(|name| !self.still_holds(name, view)) {
            self.moved.remove(&name.clone());
        }
        for (name, moved) in &mut self.moved {
            moved.boot = view.member(name).and_then(|member| member.boot);
        }
    }

    fn still_holds(&self, name: &str, view: &View) -> bool {
        let (Some(member), Some(moved)) = (view.member(name), self.moved.get(name)) else {
            return false;
        };
        let is_taken = |address: &Address| {
            view.members.iter().any(|other| other.name != name && self.of(other) == address)
        };
        // Once its own address is free, it stays away only as the process that it is. Another router
        // may know nothing of the move, and the two would take turns to admit what each finds.
        let is_unchanged = !member.down && member.boot == moved.boot;
        // The same goes for an address whose member has left, since no other router looks there.
        let is_a_members = view.members.iter().any(|other| *self.listed(other) == moved.actual);
        *self.listed(member) == moved.listed
            && !is_taken(&moved.actual)
            && (is_unchanged || is_taken(&moved.listed) && is_a_members)
    }
}
