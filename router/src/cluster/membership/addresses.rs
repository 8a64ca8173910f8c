//! At which address does this router reach each member?
//!
//! Normally that is the member's *listed* address: the one in this router's own node list, or else
//! the one in the view. But nodes that restart together often come back at each other's addresses.
//! Each says whose state file it has loaded, so the router can tell, and then looks for each member
//! where it has turned up.

use crate::address::{Address, NodeSpec};
use crate::cluster::view::{Member, View};
use ringcache_common::ids::BootId;
use std::collections::BTreeMap;

/// The addresses that this router uses in place of those in the view.
#[derive(Default)]
pub struct Addresses {
    /// The addresses in this router's own node list, by the member's name. With etcd, different
    /// routers may reach one node by different addresses.
    preferred: BTreeMap<String, Address>,
    /// The members that are looked for at another address than their listed one, by name.
    moved: BTreeMap<String, Moved>,
}

/// The record of a member that is looked for at another address than its listed one.
struct Moved {
    /// The member's listed address at the time of the move.
    listed: Address,
    /// The address at which the member is looked for instead.
    actual: Address,
    /// The member's process in the last view, by which a restart is noticed.
    boot: Option<BootId>,
}

impl Addresses {
    /// The address at which this router looks for `member`.
    pub fn of<'a>(&'a self, member: &'a Member) -> &'a Address {
        self.moved.get(&member.name).map_or_else(|| self.listed(member), |moved| &moved.actual)
    }

    fn listed<'a>(&'a self, member: &'a Member) -> &'a Address {
        self.preferred.get(&member.name).unwrap_or(&member.address)
    }

    /// Makes the addresses in `nodes` the listed addresses of the members with those names.
    pub fn prefer(&mut self, nodes: &[NodeSpec]) {
        // A discovered node keeps the address in the view, because this router's DNS answer may be
        // out of date.
        let configured = nodes.iter().filter(|node| !node.is_discovered);
        self.preferred.extend(configured.map(|node| (node.name.clone(), node.address.clone())));
    }

    /// Looks for each of the two members at the address that the other has had so far.
    pub fn swap(&mut self, first: &Member, second: &Member) {
        let first_address = self.of(first).clone();
        let second_address = self.of(second).clone();
        self.move_to(first, second_address);
        self.move_to(second, first_address);
    }

    fn move_to(&mut self, member: &Member, actual: Address) {
        let listed = self.listed(member).clone();
        if listed == actual {
            self.moved.remove(&member.name);
        } else {
            self.moved.insert(member.name.clone(), Moved { listed, actual, boot: member.boot });
        }
    }

    /// Drops the addresses of nodes that are not members of `view`, and the moves that are invalid
    /// in `view`.
    pub fn drop_outdated(&mut self, view: &View) {
        self.preferred.retain(|name, _| view.position(name).is_some());
        // Dropping one move changes which addresses are taken, and so can invalidate another move.
        while let Some(name) = self.moved.keys().find(|name| !self.is_move_valid(name, view)) {
            self.moved.remove(&name.clone());
        }
        for (name, moved) in &mut self.moved {
            moved.boot = view.member(name).and_then(|member| member.boot);
        }
    }

    /// Whether the member called `name` should still be looked for at the address that it has moved
    /// to. That is never so if its listed address has changed, or if another member is looked for
    /// at the same address.
    fn is_move_valid(&self, name: &str, view: &View) -> bool {
        let (Some(member), Some(moved)) = (view.member(name), self.moved.get(name)) else {
            return false;
        };
        let is_taken = |address: &Address| {
            view.members.iter().any(|other| other.name != name && self.of(other) == address)
        };
        if *self.listed(member) != moved.listed || is_taken(&moved.actual) {
            return false;
        }
        let is_unchanged = !member.down && member.boot == moved.boot;
        if is_unchanged {
            return true;
        }
        // The member is down or has a new process. Other routers may know nothing of the move, so
        // this router returns to the listed address if that is free. Otherwise router A would admit
        // the process at one address, router B the process at the other, and so on in turns. It
        // also gives up an address that is no member's listed address, since no other router looks
        // there.
        let is_listed_for_a_member =
            view.members.iter().any(|other| *self.listed(other) == moved.actual);
        if !is_listed_for_a_member {
            log::trace!("a moved member is no longer looked for at a former member's address");
            return false;
        }
        is_taken(&moved.listed)
    }
}
