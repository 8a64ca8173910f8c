//! Makes the coordinator's state known to the rest of the router.

use super::{Coordinator, LossWaiter};
use crate::cluster::snapshot::{Snapshot, Stuck};
use crate::cluster::supervisor::Supervisor;
use log::Level;
use std::sync::Arc;
use tokio::task::spawn_local;

impl Coordinator {
    /// Publishes a new snapshot if anything has changed, extends the lease, and answers the callers
    /// whose changes are now visible.
    pub(super) fn publish(&mut self) {
        let old = self.cluster.snapshot();
        let new = self.membership.snapshot(old.version + 1, &self.cluster.settings.clock);
        let has_new_view = !Arc::ptr_eq(&old.placement, &new.placement);
        let has_changed = has_new_view || has_state_changed(&old, &new);
        self.extend_lease(if has_changed { &new } else { &old });
        self.log_total_outage(&old, &new);
        if has_changed {
            self.cluster.journal.note_node_changes(&old, &new);
            self.cluster.publish(new);
        }
        if has_new_view {
            self.start_supervisors(Some(&old));
            self.membership.roster.request_all_probes();
        }
        self.send_replies();
    }

    /// Extends the lease of `snapshot`, which must have the current view, as far as etcd and the
    /// nodes have confirmed that view.
    fn extend_lease(&self, snapshot: &Snapshot) {
        if let Some(lease) = &snapshot.lease
            && let Some(until) = self.membership.leased_until()
        {
            lease.extend(until);
        }
    }

    /// Logs the beginning and the end of a time in which every node has failed.
    fn log_total_outage(&self, old: &Snapshot, new: &Snapshot) {
        if old.stuck == new.stuck {
            return;
        }
        if let Some(causes) = self.membership.roster.final_failures() {
            self.cluster.journal.note(Level::Error, format!("{} ({causes})", Stuck::NoNode));
        }
        if old.stuck == Some(Stuck::NoNode) {
            let text = "a node is available again, after all were down";
            self.cluster.journal.note(Level::Info, text.into());
        }
    }

    /// Spawns a supervisor for each member of the published snapshot that is new since the snapshot
    /// `old`, or for every member if `old` is `None`.
    pub(super) fn start_supervisors(&self, old: Option<&Snapshot>) {
        let snapshot = self.cluster.snapshot();
        for (member, node) in snapshot.placement.view.members.iter().zip(&snapshot.nodes) {
            let before =
                old.and_then(|old| Some(&old.nodes[old.placement.view.position(&member.name)?]));
            if before.is_none_or(|before| before.peer != node.peer) {
                let supervisor = Supervisor::new(
                    self.cluster.clone(),
                    self.network.clone(),
                    member.name.clone(),
                    node.peer.clone(),
                );
                spawn_local(supervisor.run());
            }
        }
    }

    /// Sends the current view's serial number to the operators whose changes have been committed,
    /// and to the callers whose groups have been emptied.
    fn send_replies(&mut self) {
        let is_done =
            |waiter: &mut LossWaiter| !self.membership.pending_losses.contains_key(&waiter.group);
        let emptied = self.loss_waiters.extract_if(.., is_done).map(|waiter| waiter.reply);
        for reply in self.replies.drain(..).chain(emptied) {
            let _ = reply.send(Ok(self.membership.view().serial()));
        }
    }
}

/// Whether two snapshots of the same view differ in a way that calls for publishing the new one.
fn has_state_changed(old: &Snapshot, new: &Snapshot) -> bool {
    new.nodes != old.nodes
        || new.held_back != old.held_back
        || new.is_settled() != old.is_settled()
        || new.is_mover != old.is_mover
        || new.stuck != old.stuck
        || new.other_routers != old.other_routers
}
