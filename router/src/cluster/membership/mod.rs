//! Decides on the next view. Events and the time go in; views and snapshots come out.
//!
//! | module | question |
//! |---|---|
//! | `roster`, `health` | who are the members, and what have their probes shown? |
//! | `addresses` | where does this router reach each of them? |
//! | `admission` | which nodes may enter the ring now? |
//! | `ejection` | which failed nodes may be taken out of it now? |
//! | `settling` | has everyone moved on to the current view? |
//! | `lease` | until when may this router serve from that view? |
//! | `rules` | which rules of groups should the view have, and which groups must wait? |
//! | `etcd_state` | what did etcd last say? |

mod addresses;
mod admission;
mod ejection;
mod etcd_state;
mod health;
mod lease;
mod roster;
mod rules;
mod settling;
#[cfg(test)]
mod tests;

pub use lease::LEASE;

use super::clock::{Clock, Moment};
use super::probe::{Failure, Finding, Probe};
use super::rules::{Loss, RulesByGroup};
use super::snapshot::{Lease, NodeState, Snapshot, Stuck};
use super::view::View;
use crate::address::NodeSpec;
use admission::{Admission, Candidate};
use etcd_state::EtcdState;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;
use roster::{Answerer, Roster, Row};
use settling::Settling;
use std::collections::BTreeMap;

pub struct Membership {
    pub roster: Roster,
    pub etcd: EtcdState,
    settling: Settling,
    admission: Admission,
    /// The views on our nodes that have gone another way than ours, by the node's name.
    pub forks: BTreeMap<String, Epoch>,
    /// The latest view whose owners the mover has filled.
    pub filled: Option<Epoch>,
    /// The rules of the groups in this router's config.
    wanted_rules: RulesByGroup,
    /// Some view has had just those.
    has_had_own_rules: bool,
    /// The groups that the next view must empty, and why.
    pub losses: BTreeMap<String, Loss>,
}

impl Membership {
    pub fn new(router: RouterId, view: View, nodes: &[NodeSpec]) -> Self {
        Self {
            admission: Admission { router, first_serial: view.serial() },
            roster: Roster::new(view, nodes),
            etcd: EtcdState::default(),
            settling: Settling::default(),
            forks: BTreeMap::new(),
            filled: None,
            wanted_rules: RulesByGroup::new(),
            has_had_own_rules: false,
            losses: BTreeMap::new(),
        }
    }

    pub fn view(&self) -> &View {
        self.roster.view()
    }

    /// Takes in a probe. Returns a view to adopt, if the node had a successor of ours.
    pub fn probed(&mut self, probe: Probe, now: Moment) -> Option<View> {
        let Row { at, member, .. } = self.roster.find(&probe.name)?;
        if probe.address != *self.roster.address(at) {
            return None;
        }
        // A probe that was sent before the member's latest change must not undo that change. The
        // one exception is a failed probe of a member that is down anyway.
        let is_outdated = probe.serial < member.changed_at;
        if is_outdated && !(member.down && matches!(probe.finding, Finding::Failed(_))) {
            return None;
        }
        let (result, unknown_view) = match probe.finding {
            Finding::Failed(failure) => (Err(failure), None),
            Finding::Answered { answer, unknown_view } => match self.roster.identify(at, answer) {
                Answerer::Itself => (Ok(answer), unknown_view),
                Answerer::SameAs(other) => {
                    (Err(Failure::because(format!("it is the same node as {other}"))), unknown_view)
                }
                Answerer::Undecided => {
                    self.roster.await_other_member(at);
                    return None;
                }
                Answerer::Moved { member } => {
                    self.roster.swap_addresses(at, member);
                    return None;
                }
            },
        };
        self.roster.record(at, result, probe.asked, now);
        self.successor(*unknown_view?, at)
    }

    /// Judges the view that member `at` has. If it is a fork, that is noted.
    fn successor(&mut self, theirs: View, at: usize) -> Option<View> {
        let (ours, row) = (self.roster.view(), self.roster.row(at));
        let is_of_this_cluster = theirs.cluster == ours.cluster || !ours.is_in_etcd();
        if ours.comes_from(theirs.epoch) {
            return None;
        } else if is_of_this_cluster && theirs.comes_from(ours.epoch) {
            return Some(ours.go_on_from(theirs));
        }
        // A router that started without this node has gone on from a view that the node had left
        // behind. No view of ours has reached the node since, however long ago that was.
        let went_on_while_out = row.member.down && theirs.serial() >= row.member.ejected_at;
        if row.health.answer().is_some() && (!ours.has_outlived(&theirs) || went_on_while_out) {
            self.forks.insert(row.member.name.clone(), theirs.epoch);
        }
        None
    }

    /// Makes `view` the current one.
    pub fn adopt(&mut self, view: View, now: Moment) {
        self.forks.retain(|_, fork| !view.comes_from(*fork));
        self.losses.retain(|name, _| view.protects(name));
        self.has_had_own_rules |=
            [self.view(), &view].iter().any(|it| it.rules == self.wanted_rules);
        let old = self.roster.adopt(view, now);
        self.settling.begin(old, self.roster.view());
    }

    /// The view that should follow the current one, if it calls for a change.
    pub fn next(&self, now: Moment) -> Option<View> {
        self.repair(now).or_else(|| self.next_step())
    }

    /// The view that deals with nodes and routers that have come or gone, with lost indexes and
    /// with new rules, if there are any.
    fn repair(&self, now: Moment) -> Option<View> {
        let (view, own) = (self.view(), self.admission.router);
        let routers = self.etcd.routers_to_list(view, own);
        let candidates = self.admission.candidates(&self.roster, now);
        let ejected = ejection::to_eject(&self.roster, &candidates, &self.settling.older_views);
        // A router that reaches no node may be the one at fault. It lets others readmit the nodes
        // that it ejected.
        let gives_up_its_say = self.roster.is_cut_off()
            && candidates.is_empty()
            && view.members.iter().any(|member| member.ejected_by == Some(own));
        let rules = self.rules_to_set();
        let has_news = routers.is_some()
            || rules.is_some()
            || !self.forks.is_empty()
            || !self.losses.is_empty()
            || gives_up_its_say;
        if !has_news && candidates.is_empty() && ejected.is_empty() {
            return None;
        }

        // A node takes only a view that is later than the one it has.
        let latest_elsewhere = candidates
            .iter()
            .map(|candidate| candidate.answer.epoch)
            .chain(self.forks.values().copied())
            .max();
        let mut next = view.draft_beyond(latest_elsewhere.unwrap_or_default());
        if let Some(routers) = routers {
            next.set_routers(routers);
        }
        self.forks.values().for_each(|&fork| next.supersede(fork));
        if gives_up_its_say {
            next.members
                .iter_mut()
                .for_each(|member| _ = member.ejected_by.take_if(|router| *router == own));
        }
        for Candidate { at, answer } in candidates {
            // A router of version 0.1 would repeat an increment that the saved state already has.
            let resumes = answer
                .resumes
                .filter(|_| self.etcd.other_routers.lowest_level != Some(Level::Basic));
            next.admit(at, answer.boot, resumes);
        }
        let by = next.routers.contains(&own).then_some(own);
        ejected.into_iter().for_each(|at| next.eject(at, by));
        self.losses.iter().for_each(|(name, loss)| next.lose_indexes_of(name, loss));
        if let Some(rules) = rules {
            next.set_rules(rules);
        }
        Some(next.conclude())
    }

    /// The next step of a join, a drain or a change of weight, if one is due.
    fn next_step(&self) -> Option<View> {
        let view = self.view();
        let to_reweigh = view.next_to_reweigh().filter(|_| self.settling.is_settled());
        if to_reweigh.is_none() && self.filled != Some(view.epoch) {
            return None;
        }
        let mut next = view.draft();
        match to_reweigh {
            Some(at) => next.reweigh(at),
            None => next.finish_sync(),
        }
        Some(next.conclude())
    }

    /// Whether an operator's change may go ahead. Hard on the heels of another, it would make
    /// nodes miss a view and forget, and catch writes that are still being carried over. But a
    /// view with a failed node in its ring may never settle, and the change may be the remedy.
    pub fn may_change(&self) -> bool {
        self.settling.is_settled() || self.roster.has_failure_in_ring()
    }

    /// Settles the current view if its time has come. Otherwise returns that time, if known.
    pub fn settle(&mut self, now: Moment) -> Option<Moment> {
        self.settling.advance(&self.roster, now)
    }

    pub fn leased_until(&self) -> Option<Moment> {
        lease::end(&self.roster, self.etcd.confirmed)
    }

    pub fn snapshot(&self, version: u64, clock: &Clock) -> Snapshot {
        let (view, own) = (self.view(), self.admission.router);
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
            is_reporter: !view.is_in_etcd() || view.routers.contains(&own),
            is_mover: !view.is_in_etcd() || self.etcd.is_mover(own),
            stuck,
            level: oldest.map_or(Level::LATEST, |(level, _)| level),
            oldest_node: oldest.map(|(_, row)| row.member.name.clone()).unwrap_or_default(),
            other_routers: self.etcd.other_routers,
            held_back: [self.groups_without_rules(), self.groups_being_emptied()].concat(),
            lease: view.is_in_etcd().then(|| Lease::new(clock.clone())),
        }
    }

    fn node_state(&self, row: Row) -> NodeState {
        let Row { at, health, .. } = row;
        let has_restarted =
            row.is_in_ring() && health.answer().is_some() && row.answer_from_ring().is_none();
        NodeState {
            peer: health.peer.clone(),
            address: self.roster.address(at).clone(),
            failed: row.has_failed() || has_restarted,
            cause: health.failure().map(|failure| failure.cause.clone()),
            ready: self.roster.is_ready(row),
            session: health.session,
            level: health.answer().map(|answer| answer.level).unwrap_or_default(),
        }
    }
}
