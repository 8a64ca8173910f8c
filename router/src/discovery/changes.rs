//! How does an answer differ from the view, and has it for long enough?

use super::absences::Absences;
use super::dns::{Answer, Listed};
use crate::address::NodeSpec;
use crate::cluster::change::Change;
use crate::cluster::view::{Member, Role, View};
use std::time::Duration;

/// A new node, or a new address, counts once so many answers have shown it.
const SIGHTINGS: u32 = 3;

/// What the answers so far speak for.
pub struct Evidence {
    /// The time between answers.
    interval: Duration,
    candidates: Vec<Candidate>,
    absences: Absences,
}

/// A node that is to be a member, at this address.
struct Candidate {
    node: NodeSpec,
    sightings: u32,
    /// Answers since the last of them.
    misses: u32,
}

impl Evidence {
    pub fn new(interval: Duration) -> Self {
        Self { interval, candidates: Vec::new(), absences: Absences::default() }
    }

    /// Takes in an answer, and returns the change that is now due. The members called `down` have
    /// been in the ring, and do not answer now.
    pub fn observe(&mut self, answer: &Answer, view: &View, down: &[&str]) -> Option<Change> {
        let repeats = answer.ttl.div_duration_f64(self.interval);
        self.absences.begin_answer(repeats, |name| view.member(name).is_some_and(is_staying));
        let listed = listed_members(answer, view);
        listed.iter().for_each(|name| self.absences.listed(name));
        let mut nodes = self.due_candidates(wanted(answer, view), &listed);
        let mut removed = Vec::new();
        for member in view.members.iter().filter(|member| member.is_discovered) {
            let name = member.name.as_str();
            let is_missing = is_staying(member) && answer.covers(name) && !listed.contains(&name);
            if is_missing && self.absences.missing(name, down.contains(&name)) {
                removed.push(member.name.clone());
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

    /// Those of the `wanted` nodes that have been seen often enough.
    fn due_candidates(&mut self, wanted: Vec<NodeSpec>, listed_members: &[&str]) -> Vec<NodeSpec> {
        let patience = self.absences.patience();
        self.candidates.retain_mut(|Candidate { node, misses, .. }| {
            *misses += 1;
            let is_listed_otherwise = listed_members.contains(&node.name.as_str());
            wanted.contains(node) || !is_listed_otherwise && *misses < patience
        });
        for node in wanted {
            match self.candidates.iter_mut().find(|candidate| candidate.node == node) {
                Some(known) => (known.sightings, known.misses) = (known.sightings + 1, 0),
                None => self.candidates.push(Candidate { node, sightings: 1, misses: 0 }),
            }
        }
        let is_due = |known: &&Candidate| known.misses == 0 && known.sightings >= SIGHTINGS;
        self.candidates.iter().filter(is_due).map(|known| known.node.clone()).collect()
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

fn is_staying(member: &Member) -> bool {
    member.role != Role::Leaving || member.next_weight.is_some()
}

/// The names of the members that `answer` has a record for.
fn listed_members<'a>(answer: &'a Answer, view: &'a View) -> Vec<&'a str> {
    let mut names = Vec::new();
    for listed in &answer.nodes {
        names.extend(member_for(listed, view).map(|member| member.name.as_str()));
        if listed.addresses.is_empty() {
            names.extend(listed.alias.as_deref());
        }
    }
    names
}

/// The nodes of `answer` that are no members, are leaving, or have another address.
fn wanted(answer: &Answer, view: &View) -> Vec<NodeSpec> {
    let difference = |listed: &Listed| match member_for(listed, view) {
        Some(member) if !member.is_discovered => None,
        Some(member) => spec(listed, Some(member), member.weight)
            .filter(|node| node.address != member.address || !is_staying(member)),
        None => spec(listed, None, view.former_weight(&listed.name)),
    };
    answer.nodes.iter().filter_map(difference).collect()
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

    fn answer(nodes: &str, ttl: Duration) -> Answer {
        let listed =
            |node: NodeSpec| Listed { name: node.name, alias: None, addresses: vec![node.address] };
        let nodes = NodeSpec::parse_list(nodes).unwrap().into_iter().map(listed).collect();
        Answer { nodes, is_silent_on: None, ttl }
    }

    /// An answer, how often it is given, and the members that are down meanwhile.
    type Spell<'a> = (&'a str, usize, &'a [&'a str]);

    /// The first change, after the number of the answer that brings it.
    fn first_change(members: &str, spells: &[Spell], ttl: Duration) -> String {
        let (view, mut evidence) = (view(members), Evidence::new(Duration::from_secs(5)));
        let answers = spells.iter().flat_map(|&(nodes, count, down)| vec![(nodes, down); count]);
        for (number, (nodes, down)) in (1..).zip(answers) {
            if let Some(Change::Reload { nodes, removed }) =
                evidence.observe(&answer(nodes, ttl), &view, down)
            {
                let wanted = nodes.iter().map(|node| format!(" +{}={}", node.name, node.address));
                let gone = removed.iter().map(|name| format!(" -{name}"));
                return format!("{number}:{}", String::from_iter(wanted.chain(gone)));
            }
        }
        String::new()
    }

    const BOTH: &str = "a=h:1 b=h:2";
    const ONLY_A: &str = "a=h:1";

    #[track_caller]
    fn assert_change(spells: &[Spell], expected: &str) {
        assert_eq!(first_change(BOTH, spells, Duration::ZERO), expected);
    }

    #[test]
    fn a_record_counts_when_it_has_been_seen_three_times_or_missed_twelve() {
        let with_c = ("a=h:1 b=h:2 c=h:3", 1, &[][..]);
        assert_change(&[with_c, (BOTH, 5, &[]), with_c, (BOTH, 5, &[]), with_c], "13: +c=h:3");
        assert_change(&[with_c, with_c, (BOTH, 12, &[]), with_c, with_c], "");
        assert_change(&[(ONLY_A, 20, &[])], "12: -b");
        let moved = ("a=h:1 b=h:3", 2, &[][..]);
        assert_change(&[moved, (BOTH, 1, &[]), moved], "");
    }

    #[test]
    fn a_member_that_may_be_restarting_gets_longer_and_then_the_full_time() {
        assert_change(&[(ONLY_A, 200, &["b"])], "120: -b");
        assert_change(&[(ONLY_A, 100, &["b"]), (ONLY_A, 20, &[])], "112: -b");
        assert_change(&[(ONLY_A, 100, &["b"]), (BOTH, 1, &[]), (ONLY_A, 20, &[])], "113: -b");
    }

    #[test]
    fn gaps_and_caches_make_it_more_patient_for_a_while() {
        let (gap, gone) = ((ONLY_A, 5, &[][..]), (ONLY_A, 200, &[][..]));
        assert_change(&[gap, (BOTH, 1, &[]), gone], "41: -b");
        assert_change(&[gap, (BOTH, 200, &[]), gone], "217: -b");
        assert_eq!(first_change(BOTH, &[gone], Duration::from_secs(60)), "24: -b");
        assert_eq!(first_change(BOTH, &[gone], Duration::from_secs(86_400)), "120: -b");
    }

    #[test]
    fn answers_that_list_a_random_few_change_nothing() {
        for (listed, count) in [(8, 12), (8, 100), (1, 3)] {
            let mut nodes = Vec::from_iter((100..100 + count).map(|n| format!("n{n}=h:{n}")));
            let (members, mut random) = (nodes.join(" "), fastrand::Rng::with_seed(count));
            let answers = Vec::from_iter((0..2000).map(|_| {
                random.shuffle(&mut nodes);
                nodes[..listed].join(" ")
            }));
            let spells = Vec::from_iter(answers.iter().map(|nodes| (nodes.as_str(), 1, &[][..])));
            assert_eq!(first_change(&members, &spells, Duration::ZERO), "", "{listed} of {count}");
        }
    }

    #[test]
    fn addresses_move_and_are_never_shared() {
        for (members, answer, change) in [
            (BOTH, "a=h:2 b=h:1", "3: +a=h:2 +b=h:1"),
            (BOTH, "a=h:1 c=h:2", "12: -b"),
            (BOTH, "c=h:1 d=h:2", "12: -a"),
            (ONLY_A, "a=h:1 b=h:2 c=h:2", "3: +b=h:2"),
            ("a=h:1 hand=h:2", "b=h:2 c=h:3", "3: +c=h:3"),
        ] {
            assert_eq!(first_change(members, &[(answer, 20, &[])], Duration::ZERO), change);
        }
    }
}
