//! The *supervisor* is the task that probes one node, and brings the node up to date with the view.
//!
//! A node counts as failed when a probe fails, or when a link reports that its batches keep failing
//! ([`Peer::report_failure`]). Probes have their own connection and run on their own thread, so a
//! long queue or a large value cannot be mistaken for a failure.
//!
//! A probe also carries whatever the node lacks: its assignment for the current view, this router's
//! report of the writes that it has missed, and the groups' budgets.

use super::events::Event;
use super::foreign_node::{ForeignNode, is_foreign};
use super::peer::Peer;
use super::placement::Placement;
use super::probe::{Answer, Failure, Finding, Probe, decode_view, send_probe};
use super::rules::{Loss, LossKind};
use super::shared::Cluster;
use super::snapshot::{Snapshot, lacks_rules};
use super::view::{Member, View};
use crate::address::Address;
use crate::net::{CallError, Connection, Network};
use crate::timeouts::time_to_send;
use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::link::{Control, GroupBudget, GroupName, Level, Report, Status};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// The pause between probes of a node that is about to be ready, such as one that waits for another
/// router's report.
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(10);
/// The longest pause between probes with etcd, whatever `--probe-interval` says. While etcd is
/// unreachable, the nodes' answers are what keeps the router's lease running.
pub const MAX_SHARED_PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// A node process, and the epoch of the view that it has.
#[derive(Clone, Copy, PartialEq)]
struct Position {
    boot: BootId,
    epoch: Epoch,
}

impl Position {
    fn of(status: &Status) -> Self {
        Self { boot: status.boot, epoch: status.epoch }
    }
}

/// The groups' memory budgets, and the process that they were sent to.
#[derive(PartialEq)]
struct Budgets {
    boot: Option<BootId>,
    groups: Arc<[GroupBudget]>,
}

/// The task that probes the member called `name`.
pub struct Supervisor {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    name: String,
    peer: Arc<Peer>,
    /// The connection for probes, with the address that it leads to.
    connection: Option<(Address, Box<dyn Connection>)>,
    /// The node's position in its last answer.
    last_seen: Option<Position>,
    /// The node's position when it last applied a report of this router.
    reported_to: Option<Position>,
    /// The budgets as of the last answered probe. They are sent again when they or the process
    /// change.
    budgets_given: Option<Budgets>,
    /// Set if the node that last answered has the view of another cluster.
    foreign_node: Option<ForeignNode>,
}

impl Supervisor {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Rc<dyn Network>,
        name: String,
        peer: Arc<Peer>,
    ) -> Self {
        Self {
            cluster,
            network,
            name,
            peer,
            connection: None,
            last_seen: None,
            reported_to: None,
            budgets_given: None,
            foreign_node: None,
        }
    }

    /// Probes the node again and again, and sends each finding to the coordinator. Returns when the
    /// node has left the view.
    pub async fn run(mut self) {
        loop {
            let snapshot = self.cluster.snapshot();
            let view = &snapshot.placement.view;
            let Some(index) = view.position(&self.name) else { return };
            if snapshot.nodes[index].peer != self.peer {
                // The node has been removed and added again, and so has a new supervisor.
                return;
            }
            let sent_at = self.cluster.settings.clock.now();
            let seen_before = self.last_seen;
            let reported_failure = self.peer.reported_failure.lock().take();
            let finding = match reported_failure {
                Some(cause) => Some(Finding::Failed(Failure::because(cause))),
                None => self.probe(&snapshot, index).await,
            };
            let pause = match &finding {
                Some(Finding::Answered { answer, .. })
                    if is_catching_up(answer, &view.members[index], view.epoch) =>
                {
                    // If the probe has revealed a new position, the next step can follow at once.
                    if self.last_seen == seen_before { CATCH_UP_INTERVAL } else { Duration::ZERO }
                }
                _ => self.interval(),
            };
            if let Some(finding) = finding {
                let probe = Probe {
                    name: self.name.clone(),
                    address: snapshot.nodes[index].address.clone(),
                    sent_at,
                    serial: view.serial(),
                    finding,
                };
                if self.cluster.events.send(Event::Probed(probe)).await.is_err() {
                    return;
                }
            }
            drop(snapshot);
            if !pause.is_zero() {
                let _ = timeout(pause, self.peer.probe_requested.notified()).await;
            }
        }
    }

    /// The usual pause between two probes.
    fn interval(&self) -> Duration {
        let settings = &self.cluster.settings;
        match settings.cluster {
            Some(_) => settings.probe_interval.min(MAX_SHARED_PROBE_INTERVAL),
            None => settings.probe_interval,
        }
    }

    /// Probes member `index` once. Returns `None` if that has shown nothing about the node: the
    /// view changed before the probe could be sent, or the router or the node was overloaded.
    async fn probe(&mut self, snapshot: &Snapshot, index: usize) -> Option<Finding> {
        let view = &snapshot.placement.view;
        let member = &view.members[index];
        let target = self.target(member, view.epoch);
        let mut control = self.prepare_control(&snapshot.placement, index, target)?;
        let budgets = Budgets { boot: control.boot, groups: self.cluster.budgets.lock().clone() };
        if self.budgets_given.as_ref() != Some(&budgets) {
            control.budgets = budgets.groups.to_vec();
        }

        let result = self.send(&snapshot.nodes[index].address, &control).await;
        let position = result.as_ref().ok().map(Position::of);
        let reached = target.filter(|&target| position == Some(target));
        self.finish_report(control, reached, snapshot, index);
        let status = match result {
            Ok(status) => status,
            Err(CallError::Overloaded(_)) => return None,
            Err(error) => {
                let is_gone = matches!(error, CallError::Gone);
                return Some(Finding::Failed(Failure { cause: error.to_string(), is_gone }));
            }
        };
        let finding = self.handle_status(&status, view, member, target, budgets);
        Some(finding.unwrap_or_else(Finding::Failed))
    }

    /// The position that the node should reach: the member's process, at the view `epoch`.
    ///
    /// Returns `None` if the member has no process yet, or if the node at its address belongs to
    /// another cluster. The probe then names neither this router nor a process, so it only reads
    /// the node's status.
    fn target(&self, member: &Member, epoch: Epoch) -> Option<Position> {
        if self.foreign_node.is_some_and(|foreign_node| !foreign_node.is_ours_now(member)) {
            return None;
        }
        member.boot.map(|boot| Position { boot, epoch })
    }

    /// Builds the probe for member `index`, with the assignment and the report that take its node
    /// to `target`, if they are due. Returns `None` if the view has changed, so that no report can
    /// be taken for it.
    fn prepare_control(
        &self,
        placement: &Placement,
        index: usize,
        target: Option<Position>,
    ) -> Option<Control> {
        let view = &placement.view;
        let mut control = Control {
            router: target.map(|_| self.cluster.settings.id),
            epoch: view.epoch,
            boot: target.map(|target| target.boot),
            level: Level::LATEST,
            ..Control::default()
        };
        let needs_report = !view.members[index].down && self.reported_to != target;
        // An assignment depends on the view that the node has, so an earlier probe of the same
        // process must have shown that view.
        if let Some(seen) = self.last_seen
            && Some(seen.boot) == control.boot
            && needs_report
        {
            if seen.epoch < view.epoch {
                control.assignment = Some(placement.assignment(index, seen.epoch));
            }
            control.report =
                Some(self.cluster.while_epoch_is(view.epoch, || self.peer.take_report())?);
            self.withhold_if_indexes_would_be_lost(&mut control, placement, index);
        }
        Some(control)
    }

    /// Removes the assignment and the report from `control` if they could make a serving member
    /// forget an index, and asks the coordinator for a view that empties the affected groups. The
    /// node is brought up to date under that view instead.
    ///
    /// In the usual cases, the view that loses an index empties the group by itself. This check is
    /// for a report that comes late, and for a node that has missed a view.
    fn withhold_if_indexes_would_be_lost(
        &self,
        control: &mut Control,
        placement: &Placement,
        index: usize,
    ) {
        let groups = groups_at_risk(control, placement, index);
        if groups.is_empty() {
            return;
        }
        control.assignment = None;
        if let Some(report) = control.report.take() {
            self.peer.restore(report);
        }
        let cause = format!("node {} must forget entries", self.name);
        self.ask_to_empty(&placement.view, groups, LossKind::NodeEmptied.because(cause));
    }

    /// Deals with the report in `control`, if there is one, once the probe has ended. `reached` is
    /// the probe's target if the node has answered from there, and so has applied the report.
    /// Otherwise the report goes back on record, to be sent again.
    fn finish_report(
        &mut self,
        control: Control,
        reached: Option<Position>,
        snapshot: &Snapshot,
        index: usize,
    ) {
        let Some(report) = control.report else { return };
        if reached.is_some() {
            self.reported_to = reached;
            let assignment = control.assignment.as_ref();
            self.cluster.journal.note_what_is_forgotten(snapshot, index, assignment, &report);
        } else {
            self.peer.restore(report);
        }
    }

    /// Acts on the node's answer to a probe that was meant to take it to `target`, and to give it
    /// `budgets`. Fails if this router may not use the node.
    fn handle_status(
        &mut self,
        status: &Status,
        view: &View,
        member: &Member,
        target: Option<Position>,
        budgets: Budgets,
    ) -> Result<Finding, Failure> {
        if !view.rules.is_empty() && status.level < Level::Tables {
            return Err(Failure {
                cause: format!("it {}", lacks_rules(status.level)),
                is_gone: true,
            });
        }
        let position = Position::of(status);
        let is_at_target = Some(position) == target;
        if is_at_target && !status.abandoned.is_empty() {
            let cause =
                format!("an update of several keys was left unfinished on node {}", self.name);
            let groups = status.abandoned.iter().map(GroupName::label).collect();
            self.ask_to_empty(view, groups, LossKind::UpdateAbandoned.because(cause));
        }
        self.warn_of_other_routers(status, member);
        self.last_seen = Some(position);
        self.budgets_given = Some(budgets);

        let answer = Answer {
            boot: status.boot,
            resumes: status.resumes,
            epoch: status.epoch,
            is_ready: is_at_target && self.reported_to == target && !status.awaits_reports,
            level: status.level,
        };
        let unknown_view = self.examine_view(status, view, member)?;
        Ok(Finding::Answered { answer, unknown_view })
    }

    /// Asks the coordinator for a successor of `view` that empties the protected `groups`.
    fn ask_to_empty(&self, view: &View, groups: Vec<String>, loss: Loss) {
        // If the coordinator's queue is full, the next probe asks again.
        let _ = self.cluster.events.try_send(Event::MustEmpty { epoch: view.epoch, groups, loss });
    }

    /// Compares the node's view with this router's view `ours`.
    ///
    /// Fails if the node's view cannot be decoded, or if the node is foreign and must be left
    /// alone. Otherwise returns the node's view if the coordinator must consider it: if `ours` does
    /// not come from it, and it either belongs to this cluster or has diverged from an ancestor of
    /// `ours`.
    fn examine_view(
        &mut self,
        status: &Status,
        ours: &View,
        member: &Member,
    ) -> Result<Option<Box<View>>, Failure> {
        let theirs = if is_known_view(status, ours, member) {
            None
        } else {
            Some(decode_view(status).map_err(Failure::because)?)
        };
        if theirs.as_ref().is_some_and(|theirs| is_foreign(theirs, ours)) {
            self.check_takeover(status, member)?;
            // A foreign view can still be a fork of ours. If router B is started with only node c
            // of this cluster's nodes a, b and c, it continues the view on c under a new identity,
            // and may write keys of which a and b have older values.
            return Ok(theirs.filter(|theirs| ours.has_diverged_from(theirs)).map(Box::new));
        }
        self.foreign_node = None;
        self.cluster.observe_timestamp(status.clock);
        Ok(theirs.filter(|theirs| !ours.comes_from(theirs.epoch)).map(Box::new))
    }

    /// Records that a foreign node has answered with `status`, and fails unless this router may
    /// take the node over.
    fn check_takeover(&mut self, status: &Status, member: &Member) -> Result<(), Failure> {
        let now = self.cluster.settings.clock.now();
        let foreign_node = ForeignNode::judge(self.foreign_node, status, member, now);
        self.foreign_node = Some(foreign_node);
        match foreign_node.objection {
            // A foreign node serves no router of this cluster, just as if nothing listened there.
            Some(cause) => Err(Failure { cause: cause.into(), is_gone: true }),
            None => Ok(()),
        }
    }

    /// Sends `control` to `address`, on a new connection if the address has changed. A long report
    /// gets extra time.
    async fn send(&mut self, address: &Address, control: &Control) -> Result<Status, CallError> {
        self.connection.take_if(|(connected, _)| connected != address);
        let (_, connection) =
            self.connection.get_or_insert_with(|| (address.clone(), self.network.connect(address)));
        let report_bytes = match &control.report {
            Some(Report::Known { keys, .. }) => size_of_val(&keys[..]),
            _ => 0,
        };
        let limit = self.cluster.settings.timeout + time_to_send(report_bytes);
        send_probe(&**connection, control, limit, &self.peer.heard).await
    }

    /// Without etcd, warns if another router has probed the node since this router's last probe.
    fn warn_of_other_routers(&self, status: &Status, member: &Member) {
        let settings = &self.cluster.settings;
        // The first probes of a process name no router. Until this router has probed in its own
        // name, `previous_router` may be a router that ended before this one started.
        let has_probed_it_before = self.foreign_node.is_none()
            && member.boot == Some(status.boot)
            && self.reported_to.is_some_and(|reported| reported.boot == status.boot);
        let another_came_between =
            status.previous_router.is_some_and(|router| router != settings.id);
        if settings.cluster.is_none() && has_probed_it_before && another_came_between {
            self.cluster.journal.warn_of_other_router(&self.name);
        }
    }
}

/// Whether the node is in the ring, and is not ready only because it lacks the assignment for the
/// view `epoch` or a report.
fn is_catching_up(answer: &Answer, member: &Member, epoch: Epoch) -> bool {
    member.is_in_ring_as(answer.boot) && answer.epoch <= epoch && !answer.is_ready
}

/// Whether the epoch in `status` is enough to show that the node is not foreign: the node has no
/// view, or has the view `ours` or one of its ancestors.
///
/// An ancestor is not enough if the node is in use and is not the member's process, because another
/// cluster may be running on that ancestor. A router that starts with only a few nodes of a cluster
/// makes a new cluster, whose history includes the views of the old one.
fn is_known_view(status: &Status, ours: &View, member: &Member) -> bool {
    let may_serve_another_cluster = status.is_in_use && member.boot != Some(status.boot);
    status.epoch == Epoch::default()
        || status.epoch == ours.epoch
        || ours.comes_from(status.epoch) && !may_serve_another_cluster
}

/// The protected groups of which member `index` could forget an index by applying `control`,
/// without the group being emptied too. There are none if the member does not serve.
fn groups_at_risk(control: &Control, placement: &Placement, index: usize) -> Vec<String> {
    let view = &placement.view;
    if !view.members[index].serves() || view.protected_groups().next().is_none() {
        return Vec::new();
    }
    let lossy_assignment = control
        .assignment
        .as_ref()
        .filter(|assignment| placement.forgets_served_keys(index, assignment));
    // An assignment does no harm to a group that it empties altogether.
    let is_hit_by_assignment = |name: &str| {
        lossy_assignment.is_some_and(|assignment| !view.has_emptied(name, assignment.from.serial()))
    };
    // A report can do harm even if the assignment empties the group. Another router may have
    // brought the node up to date already. The node then ignores the assignment but applies the
    // report, which can name an index that was written after the emptying. A fingerprint does not
    // tell its group, so any reported key counts against every group.
    let is_hit_by_report = |name: &str| match &control.report {
        Some(Report::Known { keys, groups }) => {
            !keys.is_empty() || groups.contains(&GroupName::new(name))
        }
        _ => true,
    };
    let is_at_risk = |name: &&String| {
        let is_emptied_by_this_view = view.emptied_at.get(*name) == Some(&view.serial());
        !is_emptied_by_this_view && (is_hit_by_assignment(name) || is_hit_by_report(name))
    };
    view.protected_groups().filter(is_at_risk).cloned().collect()
}
