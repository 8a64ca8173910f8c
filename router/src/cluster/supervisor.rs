//! Probes one node, and brings it up to date with the view.
//!
//! Only a probe finds a node dead. Probes have their own connection and their own thread, so a
//! long queue or a large value cannot be mistaken for a failure.

use super::events::Event;
use super::foreign_node::{ForeignNode, is_foreign};
use super::peer::Peer;
use super::placement::Placement;
use super::probe::{Answer, Failure, Finding, Probe, ask, view_in};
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

/// The time between probes of a node that is about to be ready.
const EAGER: Duration = Duration::from_millis(10);
/// With etcd, probes keep the lease alive while that is away, so they come at least this often.
pub const MAX_SHARED_PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// A node process, and the view that it is at.
#[derive(Clone, Copy, PartialEq)]
struct Position {
    boot: BootId,
    epoch: Epoch,
}

/// The groups' budgets, as they were given to a process.
#[derive(PartialEq)]
struct Budgets {
    boot: Option<BootId>,
    groups: Arc<[GroupBudget]>,
}

pub struct Supervisor {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    name: String,
    peer: Arc<Peer>,
    connection: Option<(Address, Box<dyn Connection>)>,
    /// Where the node was when it last answered.
    last_seen: Option<Position>,
    /// Where it was when it last took this router's report.
    reported_to: Option<Position>,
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

    /// Runs for as long as the node is a member.
    pub async fn run(mut self) {
        loop {
            let snapshot = self.cluster.snapshot();
            let view = &snapshot.placement.view;
            let Some(at) = view.position(&self.name) else { return };
            if snapshot.nodes[at].peer != self.peer {
                // It has left and been added again, and has a new supervisor.
                return;
            }
            let (asked, seen_before) = (self.cluster.settings.clock.now(), self.last_seen);
            let reported_failure = self.peer.reported_failure.lock().take();
            let finding = match reported_failure {
                Some(cause) => Some(Finding::Failed(Failure::because(cause))),
                None => self.probe(&snapshot, at).await,
            };
            let pause = match &finding {
                Some(Finding::Answered { answer, .. })
                    if is_catching_up(answer, &view.members[at], view.epoch) =>
                {
                    if self.last_seen == seen_before { EAGER } else { Duration::ZERO }
                }
                _ => self.interval(),
            };
            if let Some(finding) = finding {
                let (name, address) = (self.name.clone(), snapshot.nodes[at].address.clone());
                let probe = Probe { name, address, asked, serial: view.serial(), finding };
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

    fn interval(&self) -> Duration {
        let settings = &self.cluster.settings;
        match settings.cluster {
            Some(_) => settings.probe_interval.min(MAX_SHARED_PROBE_INTERVAL),
            None => settings.probe_interval,
        }
    }

    /// `None` if the probe showed nothing about the node.
    async fn probe(&mut self, snapshot: &Snapshot, at: usize) -> Option<Finding> {
        let (view, member) = (&snapshot.placement.view, &snapshot.placement.view.members[at]);
        // A node that may be another cluster's is only looked at.
        let own_boot =
            member.boot.filter(|_| self.foreign_node.is_none_or(|other| other.is_ours_now(member)));
        let wanted = own_boot.map(|boot| Position { boot, epoch: view.epoch });
        let mut control = Control {
            router: own_boot.map(|_| self.cluster.settings.id),
            epoch: view.epoch,
            boot: own_boot,
            level: Level::LATEST,
            ..Control::default()
        };
        let is_owed_an_update = !member.down && self.reported_to != wanted;
        // An assignment depends on the view that the node is at, so that must be known first.
        if let Some(seen) = self.last_seen
            && Some(seen.boot) == own_boot
            && is_owed_an_update
        {
            if seen.epoch < view.epoch {
                control.assignment = Some(snapshot.placement.assignment(at, seen.epoch));
            }
            control.report = Some(self.cluster.while_at(view.epoch, || self.peer.take_report())?);
            self.hold_back_if_indexes_would_go(&mut control, &snapshot.placement, at);
        }
        let budgets = Budgets { boot: own_boot, groups: self.cluster.budgets.lock().clone() };
        if self.budgets_given.as_ref() != Some(&budgets) {
            control.budgets = budgets.groups.to_vec();
        }

        let result = self.send(&snapshot.nodes[at].address, &control).await;
        let position =
            result.as_ref().ok().map(|status| Position { boot: status.boot, epoch: status.epoch });
        let is_where_wanted = position.is_some() && position == wanted;
        match control.report {
            Some(report) if is_where_wanted => {
                self.reported_to = wanted;
                let (journal, assignment) = (&self.cluster.journal, control.assignment.as_ref());
                journal.note_what_is_forgotten(snapshot, at, assignment, &report);
            }
            Some(report) => self.peer.restore(report),
            None => {}
        }
        let status = match result {
            Ok(status) => status,
            Err(CallError::Overloaded(_)) => return None,
            Err(error) => {
                let is_gone = matches!(error, CallError::Gone);
                return Some(Finding::Failed(Failure { cause: error.to_string(), is_gone }));
            }
        };
        if !view.rules.is_empty() && status.level < Level::Tables {
            let cause = format!("it {}", lacks_rules(status.level));
            return Some(Finding::Failed(Failure { cause, is_gone: true }));
        }
        if is_where_wanted && !status.abandoned.is_empty() {
            let cause =
                format!("an update of several keys was left unfinished on node {}", self.name);
            let groups = status.abandoned.iter().map(GroupName::label).collect();
            self.ask_to_empty(view, groups, LossKind::UpdateAbandoned.because(cause));
        }
        self.warn_of_other_routers(&status, member);
        (self.last_seen, self.budgets_given) = (position, Some(budgets));

        let answer = Answer {
            boot: status.boot,
            resumes: status.resumes,
            epoch: status.epoch,
            is_ready: is_where_wanted && self.reported_to == wanted && !status.awaits_reports,
            level: status.level,
        };
        Some(match self.examine_view(&status, view, member) {
            Ok(unknown_view) => Finding::Answered { answer, unknown_view },
            Err(failure) => Finding::Failed(failure),
        })
    }

    /// A member that serves must not forget an index unless the same view empties its group. If
    /// `control` would make it do so, this asks for such a view, and leaves only the probe.
    ///
    /// The view's own steps foresee the usual cases. This is for a late report, or a node that has
    /// missed a view.
    fn hold_back_if_indexes_would_go(
        &self,
        control: &mut Control,
        placement: &Placement,
        at: usize,
    ) {
        let view = &placement.view;
        if !view.members[at].serves() || view.protected_groups().next().is_none() {
            return;
        }
        let lossy_assignment =
            control.assignment.as_ref().filter(|it| placement.forgets_served_keys(at, it));
        let is_reported = |name: &str| match &control.report {
            Some(Report::Known { keys, groups }) => {
                !keys.is_empty() || groups.contains(&GroupName::new(name))
            }
            _ => true,
        };
        // Another router may have brought the node up to date. The node then ignores the assignment,
        // but takes the report, which can name an index that was written after an earlier emptying.
        let is_at_risk = |name: &&String| {
            let is_emptied_now = view.emptied_at.get(*name) == Some(&view.serial());
            let is_dropped =
                lossy_assignment.is_some_and(|it| !view.has_emptied(name, it.from.serial()));
            !is_emptied_now && (is_dropped || is_reported(name))
        };
        let at_risk = view.protected_groups().filter(is_at_risk);
        let groups = Vec::from_iter(at_risk.cloned());
        if !groups.is_empty() {
            control.assignment = None;
            control.report.take().into_iter().for_each(|report| self.peer.restore(report));
            let cause = format!("node {} must forget entries", self.name);
            self.ask_to_empty(view, groups, LossKind::NodeEmptied.because(cause));
        }
    }

    fn ask_to_empty(&self, view: &View, groups: Vec<String>, loss: Loss) {
        // If there is no room for it, the next probe asks again.
        let _ = self.cluster.events.try_send(Event::MustEmpty { epoch: view.epoch, groups, loss });
    }

    /// Fails if the node's view rules out using it. Returns that view if it is of this cluster, or
    /// has a past in common with ours, and ours does not come from it.
    fn examine_view(
        &mut self,
        status: &Status,
        ours: &View,
        member: &Member,
    ) -> Result<Option<Box<View>>, Failure> {
        // Another cluster may be running on a view that this one comes from.
        let may_be_taken = status.is_in_use && member.boot != Some(status.boot);
        let is_known = [Epoch::default(), ours.epoch].contains(&status.epoch)
            || ours.comes_from(status.epoch) && !may_be_taken;
        let theirs = (!is_known).then(|| view_in(status)).transpose().map_err(Failure::because)?;
        if theirs.as_ref().is_some_and(|theirs| is_foreign(theirs, ours)) {
            let now = self.cluster.settings.clock.now();
            let foreign_node = self.foreign_node.insert(ForeignNode::judge(
                self.foreign_node,
                status,
                member,
                now,
            ));
            // As when nothing listens there: it serves no router of this cluster.
            let failure = |cause: &str| Failure { cause: cause.into(), is_gone: true };
            foreign_node.objection.map(failure).map_or(Ok(()), Err)?;
            // A router that started with only a few nodes of a cluster has made a new one of them.
            return Ok(theirs.filter(|theirs| ours.has_parted_from(theirs)).map(Box::new));
        }
        self.foreign_node = None;
        self.cluster.observe(status.clock);
        Ok(theirs.filter(|theirs| !ours.comes_from(theirs.epoch)).map(Box::new))
    }

    async fn send(&mut self, address: &Address, control: &Control) -> Result<Status, CallError> {
        self.connection.take_if(|(connected, _)| connected != address);
        let (_, connection) =
            self.connection.get_or_insert_with(|| (address.clone(), self.network.connect(address)));
        let report_bytes = match &control.report {
            Some(Report::Known { keys, .. }) => size_of_val(&keys[..]),
            _ => 0,
        };
        let limit = self.cluster.settings.timeout + time_to_send(report_bytes);
        ask(&**connection, control, limit, &self.peer.heard).await
    }

    fn warn_of_other_routers(&self, status: &Status, member: &Member) {
        let settings = &self.cluster.settings;
        // A node is first looked at, and only then probed in this router's name.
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

/// Whether the node is in the ring, and lacks only an assignment or a report.
fn is_catching_up(answer: &Answer, member: &Member, epoch: Epoch) -> bool {
    member.is_in_ring_as(answer.boot) && answer.epoch <= epoch && !answer.is_ready
}
