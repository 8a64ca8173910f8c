//! How a view becomes this router's current view.
//!
//! Without etcd, a proposed view is committed at once. With etcd it is first offered in a
//! compare-and-swap, and committed only if the swap wins. The router also adopts the newer views
//! that other routers have made, when it reads them from etcd or finds them on a node.

use super::Coordinator;
use crate::cluster::change::Change;
use crate::cluster::clock::Moment;
use crate::cluster::etcd::{OtherRouters, Stored, Swap};
use crate::cluster::events::{Event, Request};
use crate::cluster::shared::Cluster;
use crate::cluster::view::View;
use log::Level;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use std::time::Duration;
use tokio::task::spawn_local;

/// The pause before the next proposal after a swap has lost or failed. Adopting a newer view ends
/// the pause.
const PROPOSAL_RETRY: Duration = Duration::from_millis(200);
/// The pause between test writes to an etcd that answers reads but fails writes, as it does when it
/// is over its quota.
const TEST_WRITE_INTERVAL: Duration = Duration::from_secs(1);
const GROUPS_DIFFER: &str =
    "the groups differ between the routers of this cluster: give them all the same [groups]";
const ANOTHER_CLUSTER: &str =
    "etcd holds the view of another cluster: give each its own --cluster, or restart this router";

/// Decides when the next view may be offered to etcd.
#[derive(Default)]
pub struct Swaps {
    /// Whether a swap is in flight. There is at most one at a time.
    is_in_flight: bool,
    /// The earliest time for the next proposal.
    pub not_before: Moment,
    /// When to test etcd by storing the current view again. This is set from a failed write until a
    /// write succeeds, and for that long a successful read does not make etcd count as usable.
    next_test_write: Option<Moment>,
}

impl Coordinator {
    /// Offers the views that are due: first those that [`Membership`](super::Membership) asks for,
    /// and then the operators' changes. While etcd cannot be used, the operators' changes are
    /// refused.
    pub(super) fn propose(&mut self, now: Moment) {
        if let Some(cause) = &self.membership.etcd.fault {
            let error = Error::Unavailable(format!("the view cannot change, because {cause}"));
            for request in self.requests.drain(..) {
                request.refuse(error.clone());
            }
            return;
        }
        while !self.swaps.is_in_flight && now >= self.swaps.not_before {
            if let Some(next) = self.membership.next_view(now) {
                self.proposed = Some(next.epoch);
                self.offer(self.membership.view().epoch, next, None, now);
            } else if let Some(request) =
                self.requests.pop_front_if(|_| self.membership.allows_operator_change())
            {
                self.carry_out(request, now);
            } else {
                return;
            }
        }
    }

    /// Offers a view with an operator's change, or refuses the change if it is invalid. A change
    /// that leaves the view as it is succeeds without a new view.
    fn carry_out(&mut self, request: Request, now: Moment) {
        let view = self.membership.view();
        let unchanged = view.draft();
        let mut next = unchanged.clone();
        let applied =
            if request.was_carried_out(view) { Ok(()) } else { next.apply(&request.change) };
        match applied {
            Err(error) => request.refuse(error),
            Ok(()) if next == unchanged => self.commit(view.clone(), Some(request), now),
            Ok(()) => self.offer(view.epoch, next.finalize(), Some(request), now),
        }
    }

    /// Starts a swap that stores `view` in etcd in place of the epoch `expected`. The result
    /// arrives as an event. Without etcd, this commits `view` at once.
    fn offer(&mut self, expected: Epoch, view: View, request: Option<Request>, now: Moment) {
        let Some(etcd) = self.etcd.clone() else { return self.commit(view, request, now) };
        self.swaps.is_in_flight = true;
        let events = self.cluster.events.clone();
        spawn_local(async move {
            let result = etcd.swap(expected, &view).await;
            let _ = events.send(Event::EtcdSwapped { view, request, result }).await;
        });
    }

    /// Commits `view` if its swap has won. If the swap has lost, the operator's `request` goes back
    /// to the front of the queue, to be applied to the view that won.
    pub(super) fn handle_swap_result(
        &mut self,
        view: View,
        request: Option<Request>,
        result: Result<Swap, String>,
        now: Moment,
    ) {
        self.swaps.is_in_flight = false;
        if result != Ok(Swap::Won) && view.epoch > self.membership.view().epoch {
            self.swaps.not_before = now + PROPOSAL_RETRY;
        }
        let swap = match result {
            Ok(swap) => swap,
            Err(cause) => return self.handle_swap_error(request, cause, now),
        };
        self.swaps.next_test_write = None;
        self.mark_etcd_working();
        match (swap, request) {
            (Swap::Won, request) => self.commit(view, request, now),
            (Swap::Lost, Some(request)) => {
                self.requests.push_front(Request { offered: Some(view.epoch), ..request })
            }
            (Swap::Lost, None) => {}
        }
    }

    /// Marks etcd as unusable until a test write succeeds. The first test write follows the next
    /// successful read.
    fn handle_swap_error(&mut self, request: Option<Request>, cause: String, now: Moment) {
        if let Some(request) = request {
            let text = format!("the change may or may not have been made, because {cause}");
            request.refuse(Error::Unavailable(text));
        }
        let is_first_failure = self.swaps.next_test_write.is_none();
        self.swaps.next_test_write =
            Some(if is_first_failure { now } else { now + TEST_WRITE_INTERVAL });
        self.mark_etcd_failed(cause);
    }

    /// Adopts a view that this router has offered, and queues the reply to the operator's
    /// `request`.
    fn commit(&mut self, view: View, request: Option<Request>, now: Moment) {
        // Only this router's own proposal clears pending losses. Another router's view may have
        // emptied the same group, but possibly before the loss that this router has seen.
        if self.proposed.take() == Some(view.epoch) {
            let is_emptied_by_view = |name: &String| {
                view.losses.get(name).is_some_and(|latest| latest.at == view.serial())
            };
            self.membership.pending_losses.retain(|name, _| !is_emptied_by_view(name));
        }
        self.adopt(view, now);
        if let Some(Request { change, reply, .. }) = request {
            if let Change::Reload { nodes, .. } = &change {
                self.membership.roster.prefer_addresses(nodes);
            }
            self.replies.push(reply);
        }
    }

    /// Makes `view` the current view and logs what has changed, unless the current view is at least
    /// as new.
    pub(super) fn adopt(&mut self, view: View, now: Moment) {
        let old = self.membership.roster.placement.clone();
        if view.epoch <= old.view.epoch {
            return;
        }
        let Cluster { journal, counters, .. } = &*self.cluster;
        for (node, &fork) in &self.membership.forks {
            if view.comes_from(fork) {
                journal.note_fork(node);
            }
        }
        self.membership.adopt(view, now);
        journal.note_view_change(&old.view, &self.membership.roster, counters);
        self.swaps.not_before = now;
    }

    /// Takes in a successful read of etcd, which was sent at `sent_at`.
    pub(super) fn handle_etcd_read(&mut self, stored: Stored, sent_at: Moment, now: Moment) {
        let Stored { epoch, view, routers, other_routers } = stored;
        if view.as_ref().is_some_and(|view| self.is_of_another_cluster(view)) {
            return self.mark_etcd_failed(ANOTHER_CLUSTER.into());
        }
        if self.swaps.next_test_write.is_none() {
            self.mark_etcd_working();
        }
        if let Some(view) = view {
            self.adopt(view, now);
        }
        self.record_other_routers(other_routers);
        self.membership.etcd.record_read(epoch, routers, sent_at, self.membership.roster.view());
        self.store_view_again_if_due(epoch, now);
    }

    /// Whether the view in etcd is unrelated to this router's view, as when two clusters were given
    /// the same `--cluster`.
    fn is_of_another_cluster(&self, stored: &View) -> bool {
        let ours = self.membership.view();
        !ours.is_same_cluster_as(stored) && !ours.is_ancestor_or_descendant_of(stored)
    }

    /// Records what etcd says about the other routers, and logs when their groups begin or cease to
    /// differ from this router's.
    fn record_other_routers(&mut self, new: OtherRouters) {
        let old = std::mem::replace(&mut self.membership.etcd.other_routers, new);
        let journal = &self.cluster.journal;
        if new.one_has_other_groups && !old.one_has_other_groups {
            journal.note(Level::Warn, GROUPS_DIFFER.into());
        } else if old.one_has_other_groups && !new.one_has_other_groups {
            journal.note(Level::Info, "all routers have the same groups again".into());
        }
    }

    /// Offers the current view to etcd in place of the `stored` epoch, if a test write is due or if
    /// etcd is behind this router.
    fn store_view_again_if_due(&mut self, stored: Epoch, now: Moment) {
        let is_due = match self.swaps.next_test_write {
            Some(due) => now >= due,
            // If etcd has lost data, the swap restores the view. If the read is merely out of date,
            // the swap loses and does no harm.
            None => stored < self.membership.view().epoch,
        };
        if is_due && !self.swaps.is_in_flight {
            self.offer(stored, self.membership.view().clone(), None, now);
        }
    }

    fn mark_etcd_working(&mut self) {
        if self.membership.etcd.fault.take().is_some() {
            self.cluster.journal.note(Level::Info, "etcd is reachable again".into());
        }
    }

    /// Records that etcd cannot be used, which stops all proposals. Only the first failure in a row
    /// is logged.
    pub(super) fn mark_etcd_failed(&mut self, cause: String) {
        if self.membership.etcd.fault.is_none() {
            let effect = if self.membership.view().strict {
                "the view cannot change, and is served only while etcd confirms it"
            } else {
                "serving on the last view"
            };
            self.cluster.journal.note(Level::Warn, format!("{effect}, because {cause}"));
        }
        self.membership.etcd.fault = Some(cause);
    }
}
