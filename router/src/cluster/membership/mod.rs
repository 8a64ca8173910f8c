//! Decides on the next view.
//!
//! [`Membership`] takes in probes, reads of etcd and the current time, and gives out views and
//! snapshots. It does no I/O and reads no clock.
//!
//! | module | question |
//! |---|---|
//! | `roster`, `health` | who are the members, and what have their probes shown? |
//! | `addresses` | at which address does this router reach each member? |
//! | `admission` | which nodes may enter the ring now? |
//! | `ejection` | which failed nodes may be taken out of the ring now? |
//! | `rules` | which rules of groups should the view have, and which groups must wait? |
//! | `next_view` | given those answers, which view should follow the current one? |
//! | `settling` | have all nodes and routers moved on to the current view? |
//! | `lease` | until when may this router serve from the current view? |
//! | `etcd_state` | what did the last read of etcd show? |

mod addresses;
mod admission;
mod ejection;
mod etcd_state;
mod health;
mod lease;
mod next_view;
mod roster;
mod rules;
mod settling;
#[cfg(test)]
mod tests;

pub use health::Health;
pub use lease::LEASE;
pub use roster::Roster;
pub use settling::HANDOVER;

use super::clock::{Clock, Moment};
use super::probe::{Failure, Finding, Probe};
use super::rules::{Loss, RulesByGroup};
use super::snapshot::{Lease, NodeState, Snapshot, Stuck};
use super::view::View;
use crate::address::NodeSpec;
use admission::Admission;
use etcd_state::EtcdState;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;
use roster::{Answerer, Row};
use settling::Settling;
use std::collections::BTreeMap;

/// The current view, and all that this router knows that bears on the next one.
pub struct Membership {
    pub roster: Roster,
    pub etcd: EtcdState,
    settling: Settling,
    admission: Admission,
    /// The epochs of the forks that were found on nodes, by the node's name. A fork is a view that
    /// has diverged from this router's view. The next view supersedes them, and empties every node.
    pub forks: BTreeMap<String, Epoch>,
    /// The epoch of the latest view whose owners the mover has filled.
    pub filled: Option<Epoch>,
    /// The rules of the groups in this router's config.
    wanted_rules: RulesByGroup,
    /// Whether the view has had exactly `wanted_rules` at some time since they were set. This is
    /// updated when a view is adopted.
    view_had_wanted_rules: bool,
    /// The protected groups that the next view must empty, each with the reason.
    pub pending_losses: BTreeMap<String, Loss>,
}

impl Membership {
    /// Starts from `view`. `nodes` are the nodes that this router was started with, whose addresses
    /// it prefers to those in the view.
    pub fn new(router: RouterId, view: View, nodes: &[NodeSpec]) -> Self {
        Self {
            admission: Admission { router, first_serial: view.serial() },
            roster: Roster::new(view, nodes),
            etcd: EtcdState::default(),
            settling: Settling::default(),
            forks: BTreeMap::new(),
            filled: None,
            wanted_rules: RulesByGroup::new(),
            view_had_wanted_rules: false,
            pending_losses: BTreeMap::new(),
        }
    }

    pub fn view(&self) -> &View {
        self.roster.view()
    }

    /// Takes in the result of a probe. Returns a view for the coordinator to adopt, if the node had
    /// a successor of the current view.
    pub fn record_probe(&mut self, probe: Probe, now: Moment) -> Option<View> {
        let Row { index, member, .. } = self.roster.find(&probe.name)?;
        if probe.address != *self.roster.address(index) {
            return None;
        }
        // A probe that was sent before the member's latest change must not undo that change, so it
        // is ignored. A failed probe of a member that is down undoes nothing, and is kept.
        let is_outdated = probe.serial < member.changed_at;
        if is_outdated && !(member.down && matches!(probe.finding, Finding::Failed(_))) {
            return None;
        }
        let (answer, unknown_view) = match probe.finding {
            Finding::Answered { answer, unknown_view } => (answer, unknown_view),
            Finding::Failed(failure) => {
                self.roster.record(index, Err(failure), probe.sent_at, now);
                return None;
            }
        };
        let result = match self.roster.identify(index, answer) {
            Answerer::Itself => Ok(answer),
            Answerer::SameAs(other) => {
                Err(Failure::because(format!("it is the same node as {other}")))
            }
            Answerer::Undecided => {
                self.roster.note_other_member_at(index);
                return None;
            }
            Answerer::Moved { other_index } => {
                self.roster.swap_addresses(index, other_index);
                return None;
            }
        };
        self.roster.record(index, result, probe.sent_at, now);
        self.judge_unknown_view(*unknown_view?, index)
    }

    /// Deals with the view `theirs`, which was found on the node of member `index`. If it is a
    /// successor of the current view, this returns the view to adopt. If it is a fork, this records
    /// it in `forks`.
    fn judge_unknown_view(&mut self, theirs: View, index: usize) -> Option<View> {
        let ours = self.roster.view();
        let row = self.roster.row(index);
        let is_of_this_cluster = theirs.cluster == ours.cluster || !ours.is_in_etcd();
        if ours.comes_from(theirs.epoch) {
            return None;
        } else if is_of_this_cluster && theirs.comes_from(ours.epoch) {
            return Some(ours.catch_up_with(theirs));
        }
        // A view from before our history usually counts as an ancestor. It cannot be one if its
        // serial number is at least that of the node's ejection, because no view of ours has
        // reached the node since. For example, only node c has view 12. A router starts while c is
        // unreachable, finds view 10 on the other nodes, and ejects c in its own view 11. View 12
        // is then a fork, however many views later c answers.
        let diverged_while_out = row.member.down && theirs.serial() >= row.member.ejected_at;
        if row.health.answer().is_some()
            && (!ours.history_starts_after(&theirs) || diverged_while_out)
        {
            self.forks.insert(row.member.name.clone(), theirs.epoch);
        }
        None
    }

    /// Makes `view` the current view, which then has to settle.
    pub fn adopt(&mut self, view: View, now: Moment) {
        self.forks.retain(|_, fork| !view.comes_from(*fork));
        self.pending_losses.retain(|name, _| view.protects(name));
        self.view_had_wanted_rules |=
            self.view().rules == self.wanted_rules || view.rules == self.wanted_rules;
        let old = self.roster.adopt(view, now);
        self.settling.begin(old, self.roster.view());
    }

    /// Whether an operator's change may go ahead now.
    ///
    /// A change normally waits until the current view has settled. Otherwise some nodes would miss
    /// a view and have to forget entries, and writes that are still being handed to new owners
    /// would be interrupted. But a view with a failed node in its ring may never settle, and the
    /// operator's change may be the remedy, so then it does not wait.
    pub fn allows_operator_change(&self) -> bool {
        self.settling.is_settled() || self.roster.has_failure_in_ring()
    }

    /// Marks the current view as settled if it is due. If only time has yet to pass, this returns
    /// the moment at which to call again.
    pub fn try_to_settle(&mut self, now: Moment) -> Option<Moment> {
        self.settling.advance(&self.roster, now)
    }

    /// The end of this router's lease on the current view, or `None` if neither etcd nor the nodes
    /// have confirmed the view.
    pub fn leased_until(&self) -> Option<Moment> {
        lease::end(&self.roster, self.etcd.confirmed)
    }

    /// Builds a snapshot of the current state. With etcd, its lease is not running until the caller
    /// extends it.
    pub fn snapshot(&self, version: u64, clock: &Clock) -> Snapshot {
        let view = self.view();
        let this_router = self.admission.router;
        let stuck = match self.roster.final_failures() {
            Some(_) => Some(Stuck::NoNode),
            None => self.etcd.fault.as_ref().map(|_| Stuck::NoEtcd),
        };
        let answers = self.roster.ring().filter_map(|row| Some((row.health.answer()?.level, row)));
        let oldest = answers.min_by_key(|(level, _)| *level);
        Snapshot {
            version,
            placement: self.roster.placement.clone(),
            nodes: self.roster.rows().map(|row| self.node_state(row)).collect(),
            settled: self.settling.last_settled.clone(),
            is_reporter: !view.is_in_etcd() || view.routers.contains(&this_router),
            is_mover: !view.is_in_etcd() || self.etcd.is_mover(this_router),
            stuck,
            level: oldest.map_or(Level::LATEST, |(level, _)| level),
            oldest_node: oldest.map(|(_, row)| row.member.name.clone()).unwrap_or_default(),
            other_routers: self.etcd.other_routers,
            held_back: [self.groups_without_rules(), self.groups_being_emptied()].concat(),
            lease: view.is_in_etcd().then(|| Lease::new(clock.clone())),
        }
    }

    fn node_state(&self, row: Row) -> NodeState {
        let Row { index, health, .. } = row;
        let has_restarted =
            row.is_in_ring() && health.answer().is_some() && row.answer_from_ring().is_none();
        NodeState {
            peer: health.peer.clone(),
            address: self.roster.address(index).clone(),
            failed: row.has_failed() || has_restarted,
            cause: health.failure().map(|failure| failure.cause.clone()),
            ready: self.roster.is_ready(row),
            session: health.session,
            level: health.answer().map(|answer| answer.level).unwrap_or_default(),
        }
    }
}
