//! Decides from a series of DNS answers when a node joins, gets a new address, or is drained.

use super::diff::{self, is_being_drained};
use super::dns::Answer;
use super::missing_records::MissingRecords;
use crate::address::NodeSpec;
use crate::cluster::change::Change;
use crate::cluster::view::{Member, Role, View};
use std::time::Duration;

/// A new node, or a member's new address, is accepted once this many answers have listed it. The
/// answers need not be consecutive, since some servers list only a few of their records each time.
const ANSWERS_TO_ACCEPT: u32 = 3;

/// Remembers how recent answers have differed from the view, until a difference has lasted long
/// enough to act on.
pub struct ChangeTracker {
    /// The time between answers.
    interval: Duration,
    candidates: Vec<Candidate>,
    missing_records: MissingRecords,
}

/// A node that DNS has listed, and that the view lacks, is draining, or has at another address.
struct Candidate {
    node: NodeSpec,
    /// How many answers have listed the node at this address.
    times_listed: u32,
    /// How many answers have come since the last one that did.
    answers_since_listed: u32,
}

impl ChangeTracker {
    /// Creates a tracker that will be given an answer every `interval`.
    pub fn new(interval: Duration) -> Self {
        Self { interval, candidates: Vec::new(), missing_records: MissingRecords::default() }
    }

    /// Counts one more answer, and returns the change of members that is due, if any is. A change
    /// that the caller fails to make is returned again for a later answer that still calls for it.
    ///
    /// `down` names the members that have been in the ring and have stopped answering.
    pub fn observe(&mut self, answer: &Answer, view: &View, down: &[&str]) -> Option<Change> {
        let answers_per_ttl = answer.ttl.div_duration_f64(self.interval);
        let is_member =
            |name: &str| view.member(name).is_some_and(|member| !is_being_drained(member));
        self.missing_records.begin_answer(answers_per_ttl, is_member);
        let listed_members = diff::listed_members(answer, view);
        for name in &listed_members {
            self.missing_records.note_listed(name);
        }

        self.count_candidates(diff::nodes_to_add_or_update(answer, view), &listed_members);
        let mut nodes = self.accepted_candidates();
        diff::remove_address_conflicts(&mut nodes, view);

        let mut removed = self.count_missing_members(answer, view, &listed_members, down);
        let remains =
            |member: &Member| member.role != Role::Leaving && !removed.contains(&member.name);
        if nodes.is_empty() && !view.members.iter().any(remains) {
            // The view refuses to drain its last member, so one stays until another node can join.
            removed.pop();
        }
        (!nodes.is_empty() || !removed.is_empty()).then_some(Change::Reload { nodes, removed })
    }

    /// Updates the candidates for an answer in which the nodes `wanted` differ from the view.
    ///
    /// A candidate that is not among `wanted` is forgotten once it has been missing for as long as
    /// would get a member drained. It is forgotten at once if its name is in `listed_members`:
    /// either the change has been made, or the answer contradicts the candidate's address.
    fn count_candidates(&mut self, wanted: Vec<NodeSpec>, listed_members: &[&str]) {
        let threshold = self.missing_records.threshold();
        self.candidates.retain_mut(|Candidate { node, answers_since_listed, .. }| {
            *answers_since_listed += 1;
            let is_listed_as_member = listed_members.contains(&node.name.as_str());
            wanted.contains(node) || (!is_listed_as_member && *answers_since_listed < threshold)
        });
        for node in wanted {
            if let Some(known) = self.candidates.iter_mut().find(|known| known.node == node) {
                known.times_listed += 1;
                known.answers_since_listed = 0;
            } else {
                self.candidates.push(Candidate { node, times_listed: 1, answers_since_listed: 0 });
            }
        }
    }

    /// Returns the candidates that are in the latest answer and have been listed often enough.
    fn accepted_candidates(&self) -> Vec<NodeSpec> {
        let is_accepted = |candidate: &&Candidate| {
            candidate.answers_since_listed == 0 && candidate.times_listed >= ANSWERS_TO_ACCEPT
        };
        self.candidates.iter().filter(is_accepted).map(|candidate| candidate.node.clone()).collect()
    }

    /// Counts `answer` against each discovered member that it lacks. Returns the names of the
    /// members that have been missing for long enough to be drained.
    fn count_missing_members(
        &mut self,
        answer: &Answer,
        view: &View,
        listed_members: &[&str],
        down: &[&str],
    ) -> Vec<String> {
        let mut to_drain = Vec::new();
        for member in view.members.iter().filter(|member| member.is_discovered) {
            let name = member.name.as_str();
            let is_missing =
                !is_being_drained(member) && answer.covers(name) && !listed_members.contains(&name);
            if is_missing && self.missing_records.note_missing(name, down.contains(&name)) {
                to_drain.push(member.name.clone());
            }
        }
        to_drain
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::discovery::dns::ListedNode;

    /// Builds a view from `name=address` items. All members count as discovered, except those whose
    /// names start with `hand`.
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
        let listed = |node: NodeSpec| ListedNode {
            name: node.name,
            alias: None,
            addresses: vec![node.address],
        };
        let nodes = NodeSpec::parse_list(nodes).unwrap().into_iter().map(listed).collect();
        Answer { nodes, failed_query: None, ttl }
    }

    /// The nodes that DNS lists, for how many answers in a row, and the members that are down then.
    type Phase<'a> = (&'a str, usize, &'a [&'a str]);

    /// Describes the first change that `phases` bring about, or returns "" if there is none. For
    /// example, "3: +c=h:3 -b" says that the third answer adds `c` and drains `b`.
    fn first_change(members: &str, phases: &[Phase], ttl: Duration) -> String {
        let view = view(members);
        let mut tracker = ChangeTracker::new(Duration::from_secs(5));
        let answers = phases.iter().flat_map(|&(nodes, count, down)| vec![(nodes, down); count]);
        for (number, (nodes, down)) in (1..).zip(answers) {
            if let Some(Change::Reload { nodes, removed }) =
                tracker.observe(&answer(nodes, ttl), &view, down)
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
    fn assert_change(phases: &[Phase], expected: &str) {
        assert_eq!(first_change(BOTH, phases, Duration::ZERO), expected);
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
    fn a_down_member_is_kept_longer_and_counted_afresh_once_it_is_back() {
        assert_change(&[(ONLY_A, 200, &["b"])], "120: -b");
        assert_change(&[(ONLY_A, 100, &["b"]), (ONLY_A, 20, &[])], "112: -b");
        assert_change(&[(ONLY_A, 100, &["b"]), (BOTH, 1, &[]), (ONLY_A, 20, &[])], "113: -b");
    }

    #[test]
    fn recent_gaps_and_long_ttls_delay_a_drain() {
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
            let phases = Vec::from_iter(answers.iter().map(|nodes| (nodes.as_str(), 1, &[][..])));
            assert_eq!(first_change(&members, &phases, Duration::ZERO), "", "{listed} of {count}");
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
