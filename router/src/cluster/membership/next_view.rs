//! Which view should follow the current one?
//!
//! *Repairs* come first. They are the changes that react to events, such as the failure of a node.
//! When no repair is due, a join, a drain or a change of weight may take its next step.

use super::Membership;
use super::admission::Candidate;
use super::ejection;
use crate::cluster::clock::Moment;
use crate::cluster::rules::{Loss, RulesByGroup};
use crate::cluster::view::View;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;
use std::collections::BTreeMap;

/// The repairs that are due, all of which go into one view.
struct Repairs<'a> {
    /// The new list of routers, if it has changed.
    routers: Option<Vec<RouterId>>,
    /// The forks to supersede, by the name of the node that has each.
    forks: &'a BTreeMap<String, Epoch>,
    /// Whether to let other routers readmit the members that this router has ejected.
    lets_others_readmit: bool,
    to_admit: Vec<Candidate>,
    /// The indices of the members to eject.
    to_eject: Vec<usize>,
    /// The protected groups to empty, each with the reason.
    losses: &'a BTreeMap<String, Loss>,
    /// The new rules of the groups, if they have changed.
    rules: Option<RulesByGroup>,
}

impl Repairs<'_> {
    fn is_empty(&self) -> bool {
        self.routers.is_none()
            && self.forks.is_empty()
            && !self.lets_others_readmit
            && self.to_admit.is_empty()
            && self.to_eject.is_empty()
            && self.losses.is_empty()
            && self.rules.is_none()
    }

    /// The highest epoch on the nodes that are to be admitted or that have a fork. The next view
    /// must be newer, because a node accepts only a view that is newer than its own.
    fn highest_epoch_on_nodes(&self) -> Epoch {
        let of_candidates = self.to_admit.iter().map(|candidate| candidate.answer.epoch);
        of_candidates.chain(self.forks.values().copied()).max().unwrap_or_default()
    }
}

impl Membership {
    /// The view that should follow the current one, or `None` if no change is due.
    pub fn next_view(&self, now: Moment) -> Option<View> {
        let repairs = self.due_repairs(now);
        if repairs.is_empty() { self.next_resize_step() } else { Some(self.view_with(repairs)) }
    }

    fn due_repairs(&self, now: Moment) -> Repairs<'_> {
        let view = self.view();
        let this_router = self.admission.router;
        let to_admit = self.admission.candidates(&self.roster, now);
        let to_eject = ejection::to_eject(&self.roster, &to_admit, &self.settling.older_views);
        // If this router reaches no node, the fault may be its own, and the nodes that it has
        // ejected may be healthy. It must then not keep the other routers from readmitting them.
        let lets_others_readmit = self.roster.is_cut_off()
            && to_admit.is_empty()
            && view.members.iter().any(|member| member.ejected_by == Some(this_router));
        Repairs {
            routers: self.etcd.routers_to_list(view, this_router),
            forks: &self.forks,
            lets_others_readmit,
            to_admit,
            to_eject,
            losses: &self.pending_losses,
            rules: self.rules_to_set(),
        }
    }

    /// Returns the successor of the current view that makes `repairs`.
    fn view_with(&self, repairs: Repairs) -> View {
        let this_router = self.admission.router;
        let mut next = self.view().draft_beyond(repairs.highest_epoch_on_nodes());
        if let Some(routers) = repairs.routers {
            next.set_routers(routers);
        }
        for &fork in repairs.forks.values() {
            next.supersede(fork);
        }
        if repairs.lets_others_readmit {
            for member in &mut next.members {
                member.ejected_by.take_if(|router| *router == this_router);
            }
        }
        for Candidate { index, answer } in repairs.to_admit {
            next.admit(index, answer.boot, answer.resumes.filter(|_| self.trusts_state_files()));
        }
        // Only a router that the view lists may reserve the readmission for itself.
        let ejected_by = next.routers.contains(&this_router).then_some(this_router);
        for index in repairs.to_eject {
            next.eject(index, ejected_by);
        }
        for (group, loss) in repairs.losses {
            next.lose_indexes_of(group, loss);
        }
        if let Some(rules) = repairs.rules {
            next.set_rules(rules);
        }
        next.finalize()
    }

    /// Whether a restarted node may keep the entries from its state file. It may not while a router
    /// of version 0.1 is live, because that router would send the new process an increment again
    /// that the saved state already includes.
    fn trusts_state_files(&self) -> bool {
        self.etcd.other_routers.lowest_level != Some(Level::Basic)
    }

    /// The view that begins a change of weight, or that completes the joins and drains once the
    /// mover has finished. `None` if neither is due.
    fn next_resize_step(&self) -> Option<View> {
        let view = self.view();
        let to_reweigh = view.next_to_reweigh().filter(|_| self.settling.is_settled());
        if to_reweigh.is_none() && self.filled != Some(view.epoch) {
            return None;
        }
        let mut next = view.draft();
        match to_reweigh {
            Some(index) => next.reweigh(index),
            None => next.finish_sync(),
        }
        Some(next.finalize())
    }
}
