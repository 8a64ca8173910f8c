//! Compares one DNS answer with the members of the view. Nothing here remembers earlier answers.

use super::dns::{Answer, ListedNode};
use crate::address::NodeSpec;
use crate::cluster::view::{Member, Role, View};

/// Appends the nodes of `answer` to `nodes`, with a weight of 1. A node whose name or address is in
/// the list already is skipped.
pub fn add_new_nodes(answer: &Answer, nodes: &mut Vec<NodeSpec>) {
    for node in answer.nodes.iter().filter_map(|listed| node_spec(listed, None, 1)) {
        if nodes.iter().all(|other| other.name != node.name && other.address != node.address) {
            nodes.push(node);
        }
    }
}

/// Returns the names of the members that `answer` has a record for.
pub fn listed_members<'a>(answer: &'a Answer, view: &'a View) -> Vec<&'a str> {
    let mut names = Vec::new();
    for listed in &answer.nodes {
        names.extend(matching_member(listed, view).map(|member| member.name.as_str()));
        // If the look-up of an SRV target's addresses has failed, a member that goes by the
        // target's alias cannot be matched by its address. Its SRV record is there all the same.
        if listed.addresses.is_empty() {
            names.extend(listed.alias.as_deref());
        }
    }
    names
}

/// Returns the nodes of `answer` that call for a change of the view: those that are not members,
/// are being drained, or have a new address. Members that were given by hand are never among them.
pub fn nodes_to_add_or_update(answer: &Answer, view: &View) -> Vec<NodeSpec> {
    let difference = |listed: &ListedNode| match matching_member(listed, view) {
        Some(member) if !member.is_discovered => None,
        Some(member) => node_spec(listed, Some(member), member.weight)
            .filter(|node| node.address != member.address || is_being_drained(member)),
        None => node_spec(listed, None, view.former_weight(&listed.name)),
    };
    answer.nodes.iter().filter_map(difference).collect()
}

/// Returns whether `member` is leaving for good, and not just to join again with a new weight.
pub fn is_being_drained(member: &Member) -> bool {
    member.role == Role::Leaving && member.next_weight.is_none()
}

/// Removes from `nodes` each node whose address is taken, since the view would refuse the whole
/// change if two members shared an address. A later answer brings the node in once the address is
/// free.
///
/// An address is taken if an earlier entry of `nodes` has it, or if a member has it and is not
/// among `nodes` itself. So two members can swap their addresses in one change.
pub fn remove_address_conflicts(nodes: &mut Vec<NodeSpec>, view: &View) {
    let has_conflict = |nodes: &[NodeSpec], index: usize| {
        let address = &nodes[index].address;
        let keeps_its_address = |member: &Member| nodes.iter().all(|node| node.name != member.name);
        view.members.iter().any(|member| member.address == *address && keeps_its_address(member))
            || nodes[..index].iter().any(|earlier| earlier.address == *address)
    };
    // Each search starts over: a member whose move is removed stays at its old address, which
    // another of the nodes may have been about to take.
    while let Some(index) = (0..nodes.len()).find(|&index| has_conflict(nodes, index)) {
        nodes.remove(index);
    }
}

/// Returns the member that `listed` stands for. That is the member of the same name, or else a
/// member at one of the listed addresses that was named by hand or goes by the listed alias.
fn matching_member<'a>(listed: &ListedNode, view: &'a View) -> Option<&'a Member> {
    let matches_by_address = |member: &&Member| {
        let may_have_another_name =
            !member.is_discovered || listed.alias.as_ref() == Some(&member.name);
        may_have_another_name && listed.addresses.contains(&member.address)
    };
    view.member(&listed.name).or_else(|| view.members.iter().find(matches_by_address))
}

/// Describes `listed` as a discovered node, or returns `None` if it has no address or a bad name.
///
/// If the node is a `member` already, it keeps the member's name, which decides its place on the
/// ring. It also keeps the member's address for as long as DNS lists that address.
fn node_spec(listed: &ListedNode, member: Option<&Member>, weight: u32) -> Option<NodeSpec> {
    let kept_address =
        member.map(|member| &member.address).filter(|address| listed.addresses.contains(address));
    let address = kept_address.or(listed.addresses.first())?.clone();
    let name = member.map_or(&listed.name, |member| &member.name).clone();
    let node = NodeSpec::new(address, Some(name), Some(weight)).ok()?;
    Some(NodeSpec { is_discovered: true, ..node })
}
