//! How does an answer differ from the view, and has it for long enough?

use super::dns::{Answer, Listed};
use crate::address::NodeSpec;
use crate::cluster::change::Change;
use crate::cluster::view::{Member, Role, View};

/// A difference counts once so many answers in a row have shown it.
const ANSWERS_IN_A_ROW: u32 = 3;

#[derive(Clone, PartialEq)]
enum Difference {
    /// The node is to be a member, at this address.
    Wanted(NodeSpec),
    /// The member of this name is to be drained.
    Gone(String),
}

/// The differences that the latest answer showed, each with how many in a row have.
#[derive(Default)]
pub struct Steadiness(Vec<(Difference, u32)>);

impl Steadiness {
    /// Takes in an answer, or the lack of one. Returns the change that is now due.
    pub fn observe(&mut self, answer: Option<&Answer>, view: &View) -> Option<Change> {
        let count = |difference: Difference| {
            let before = self.0.iter().find(|(earlier, _)| *earlier == difference);
            (difference, before.map_or(0, |(_, count)| *count).saturating_add(1))
        };
        self.0 =
            answer.into_iter().flat_map(|answer| differences(answer, view)).map(count).collect();
        let (mut nodes, mut removed) = (Vec::new(), Vec::new());
        for (difference, _) in self.0.iter().filter(|(_, count)| *count >= ANSWERS_IN_A_ROW) {
            match difference.clone() {
                Difference::Wanted(node) => nodes.push(node),
                Difference::Gone(name) => removed.push(name),
            }
        }
        leave_out_clashes(&mut nodes, view);
        let remains =
            |member: &Member| member.role != Role::Leaving && !removed.contains(&member.name);
        if nodes.is_empty() && !view.members.iter().any(remains) {
            // The last member stays until another can join.
            removed.pop();
        }
        (!nodes.is_empty() || !removed.is_empty()).then_some(Change::Reload { nodes, removed })
    }
}

/// Adds the nodes of `answer` to a list, but for those whose name or address it has.
pub fn add_to_list(answer: &Answer, nodes: &mut Vec<NodeSpec>) {
    for node in answer.nodes.iter().filter_map(|listed| spec(listed, None, 1)) {
        if nodes.iter().all(|other| other.name != node.name && other.address != node.address) {
            nodes.push(node);
        }
    }
}

/// A `member` keeps its name, and its address if that is still among the listed ones.
fn spec(listed: &Listed, member: Option<&Member>, weight: u32) -> Option<NodeSpec> {
    let kept =
        member.map(|member| &member.address).filter(|address| listed.addresses.contains(address));
    let name = member.map_or(&listed.name, |member| &member.name).clone();
    let node =
        NodeSpec::new(kept.or(listed.addresses.first())?.clone(), Some(name), Some(weight)).ok()?;
    Some(NodeSpec { is_discovered: true, ..node })
}

fn member_for<'a>(listed: &Listed, view: &'a View) -> Option<&'a Member> {
    let is_this_one = |member: &&Member| {
        let goes_by_another_name =
            !member.is_discovered || listed.alias.as_ref() == Some(&member.name);
        goes_by_another_name && listed.addresses.contains(&member.address)
    };
    view.member(&listed.name).or_else(|| view.members.iter().find(is_this_one))
}

fn differences(answer: &Answer, view: &View) -> Vec<Difference> {
    let is_staying = |member: &Member| member.role != Role::Leaving || member.next_weight.is_some();
    let (mut differences, mut listed_members) = (Vec::new(), Vec::new());
    for listed in &answer.nodes {
        let member = member_for(listed, view);
        listed_members.extend(member.map(|member| &member.name));
        if listed.addresses.is_empty() {
            listed_members.extend(&listed.alias);
        }
        let wanted = match member {
            Some(member) if !member.is_discovered => None,
            Some(member) => spec(listed, Some(member), member.weight)
                .filter(|node| node.address != member.address || !is_staying(member)),
            None => spec(listed, None, view.former_weight(&listed.name)),
        };
        differences.extend(wanted.map(Difference::Wanted));
    }
    for member in view.members.iter().filter(|member| member.is_discovered && is_staying(member)) {
        if answer.covers(&member.name) && !listed_members.contains(&&member.name) {
            differences.push(Difference::Gone(member.name.clone()));
        }
    }
    differences
}

/// Two members cannot share an address. A node whose address is taken waits until it is free.
fn leave_out_clashes(nodes: &mut Vec<NodeSpec>, view: &View) {
    let clashes = |nodes: &[NodeSpec], at: usize| {
        let keeps_its_address = |member: &Member| nodes.iter().all(|node| node.name != member.name);
        let mut holders = view.members.iter().filter(|member| member.address == nodes[at].address);
        holders.any(keeps_its_address)
            || nodes[..at].iter().any(|earlier| earlier.address == nodes[at].address)
    };
    while let Some(at) = (0..nodes.len()).find(|&at| clashes(nodes, at)) {
        nodes.remove(at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Items are `name=address`. Members whose names start with `hand` were given by hand.
    fn view(members: &str) -> View {
        let member = |node: NodeSpec| {
            serde_json::from_value(serde_json::json!({
                "name": node.name, "address": node.address, "weight": 1, "role": "serving", "down": false, "boot": 1,
                "changed_at": 1, "served_at": 1, "ejected_at": 1, "voided_at": 1, "is_discovered": !node.name.starts_with("hand"),
            }))
        };
        let members =
            NodeSpec::parse_list(members).unwrap().into_iter().map(|node| member(node).unwrap());
        View { members: members.collect(), ..View::default() }
    }

    /// The change that each answer brings. An empty one is a failure.
    fn changes(members: &str, answers: &[&str]) -> Vec<String> {
        let (view, mut steadiness) = (view(members), Steadiness::default());
        let observe = |answer: &&str| {
            let listed = |node: NodeSpec| Listed {
                name: node.name,
                alias: None,
                addresses: vec![node.address],
            };
            let nodes =
                Vec::from_iter(NodeSpec::parse_list(answer).unwrap().into_iter().map(listed));
            let answer = (!nodes.is_empty()).then_some(Answer { nodes, is_silent_on: None });
            let Some(Change::Reload { nodes, removed }) =
                steadiness.observe(answer.as_ref(), &view)
            else {
                return String::new();
            };
            let wanted = nodes.iter().map(|node| format!("+{}={}", node.name, node.address));
            Vec::from_iter(wanted.chain(removed.iter().map(|name| format!("-{name}")))).join(" ")
        };
        answers.iter().map(observe).collect()
    }

    #[test]
    fn only_a_difference_that_lasts_changes_anything() {
        let (same, other) = ("a=h:1 b=h:2", "a=h:1 c=h:3");
        assert_eq!(
            changes(same, &[other, other, same, other, other, "", other, other]).concat(),
            ""
        );
        assert_eq!(changes(same, &[other, other, other]), ["", "", "+c=h:3 -b"]);
        // One record that comes and goes does not hold up another's change.
        assert_eq!(changes(same, &["a=h:1", "a=h:1 c=h:3", "a=h:1"]), ["", "", "-b"]);
    }

    #[test]
    fn addresses_move_and_are_never_shared() {
        for (members, answer, change) in [
            ("a=h:1 b=h:2", "a=h:2 b=h:1", "+a=h:2 +b=h:1"),
            ("a=h:1 b=h:2", "a=h:1 c=h:2", "-b"),
            ("a=h:1 b=h:2", "c=h:1 d=h:2", "-a"),
            ("a=h:1", "a=h:1 b=h:2 c=h:2", "+b=h:2"),
            ("a=h:1 hand=h:2", "b=h:2 c=h:3", "+c=h:3 -a"),
        ] {
            assert_eq!(changes(members, &[answer; 3])[2], change, "{members} to {answer}");
        }
    }
}
