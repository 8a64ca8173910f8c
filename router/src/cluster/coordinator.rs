//! Feeds [`Membership`], commits the views that it decides on, and publishes snapshots.

use super::change::Change;
use super::clock::Moment;
use super::etcd::{Etcd, Stored, Swap};
use super::events::{Event, Reply, Request};
use super::follower::follow;
use super::membership::Membership;
use super::rules::Loss;
use super::settings::Settings;
use super::shared::Cluster;
use super::snapshot::{Snapshot, Stuck};
use super::supervisor::Supervisor;
use super::view::View;
use crate::metrics::Counters;
use crate::net::Network;
use crate::text::counted;
use log::Level;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::program::Fatal;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::timeout;

const MAX_EVENTS: usize = 4096;
const MAX_REQUESTS: usize = 64;
/// How soon to propose again after a lost or failed swap, if no new view comes first.
const RETRY: Duration = Duration::from_millis(200);
/// How often to try an etcd that answers reads, but has refused a write.
const WRITE_RETRY: Duration = Duration::from_secs(1);
const GROUPS_DIFFER: &str =
    "the groups differ between the routers of this cluster: give them all the same [groups]";
const ANOTHER_CLUSTER: &str =
    "etcd holds the view of another cluster: give each its own --cluster, or restart this router";

/// The one task that changes a router's view.
pub struct Coordinator {
    /// What it publishes to.
    pub cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    /// Without it, a view is committed as soon as it is decided on.
    etcd: Option<Rc<dyn Etcd>>,
    membership: Membership,
    events: mpsc::Receiver<Event>,
    /// Operators' changes that have yet to be made.
    requests: VecDeque<Request>,
    /// Those that have been made, and are answered once the view is published.
    replies: Vec<Reply>,
    /// Those that wait for a protected group to be emptied, each with the group's name.
    awaiting_losses: Vec<(String, Reply)>,
    /// The latest view that membership has called for, until some view is committed.
    proposed: Option<Epoch>,
    swaps: Swaps,
}

/// When may the next view be offered to etcd?
#[derive(Default)]
struct Swaps {
    is_one_in_flight: bool,
    not_before: Moment,
    /// A write has failed, and none has worked since. This is when to try one.
    next_trial: Option<Moment>,
}

impl Coordinator {
    pub(super) fn new(
        settings: Settings,
        counters: Counters,
        view: View,
        network: Rc<dyn Network>,
        etcd: Option<Rc<dyn Etcd>>,
    ) -> Self {
        let mut membership = Membership::new(settings.id, view, &settings.nodes);
        membership.want_rules(settings.rules.clone());
        let snapshot = membership.snapshot(0, &settings.clock);
        let (sender, events) = mpsc::channel(MAX_EVENTS);
        let cluster = Arc::new(Cluster::new(settings, counters, snapshot, sender));
        let nodes = counted(membership.view().members.len(), "node");
        cluster.journal.note(Level::Info, format!("router started with {nodes}"));
        cluster.journal.note_shortfall(membership.view());
        let view = membership.view();
        if view.routers.is_empty() {
            // This router has made the view itself.
            cluster.journal.note_losses(view, |at| at == view.serial(), &cluster.counters);
        }
        let (requests, replies, awaiting_losses, proposed, swaps) = Default::default();
        Self {
            cluster,
            network,
            etcd,
            membership,
            events,
            requests,
            replies,
            awaiting_losses,
            proposed,
            swaps,
        }
    }

    /// Runs until the router has to exit, and says why. It spawns tasks on the current thread.
    pub async fn run(mut self) -> Fatal {
        if let Some(etcd) = &self.etcd {
            spawn_local(follow(self.cluster.clone(), etcd.clone()));
        }
        self.start_supervisors(None);
        loop {
            let now = self.now();
            self.membership.settle(now);
            self.publish();
            self.propose(now);
            let settles = self.membership.settle(now);
            self.publish();
            if let Some(fatal) = self.reason_to_exit() {
                return fatal;
            }
            let retries = Some(self.swaps.not_before).filter(|&time| time > now);
            let mut event = match settles.into_iter().chain(retries).min() {
                Some(wake) => timeout(wake.since(now), self.events.recv()).await.ok().flatten(),
                None => self.events.recv().await,
            };
            while let Some(next) = event {
                self.handle(next, self.now());
                event = self.events.try_recv().ok();
            }
        }
    }

    fn now(&self) -> Moment {
        self.cluster.settings.clock.now()
    }

    fn reason_to_exit(&self) -> Option<Fatal> {
        if let (None, Some(name)) = (&self.etcd, &self.membership.view().cluster) {
            let cause =
                format!("routers with --etcd have taken over these nodes, as cluster {name}");
            return Some(Fatal::Runtime(format!("{cause}: give this router --etcd too")));
        } else if self.cluster.settings.keep_running {
            return None;
        }
        let causes = self.membership.roster.final_failures()?;
        Some(Fatal::Runtime(format!("no nodes left ({causes})")))
    }

    fn handle(&mut self, event: Event, now: Moment) {
        match event {
            Event::Probed(probe) => {
                if let Some(view) = self.membership.probed(probe, now) {
                    self.adopt(view, now);
                }
            }
            Event::Filled(epoch) => self.membership.filled = Some(epoch),
            // Dropping the request refuses it.
            Event::Asked(_) if self.requests.len() >= MAX_REQUESTS => {}
            Event::Asked(request) => self.requests.push_back(request),
            Event::Configured(rules) => self.membership.want_rules(rules),
            Event::Lost { group, loss, emptied } => {
                self.note_loss(group.clone(), loss);
                self.awaiting_losses.retain(|(_, waiter)| !waiter.is_closed());
                self.awaiting_losses.push((group, emptied));
            }
            Event::MustEmpty { epoch, groups, loss } if epoch == self.membership.view().epoch => {
                groups.into_iter().for_each(|group| self.note_loss(group, loss.clone()));
            }
            Event::MustEmpty { .. } => {}
            Event::EtcdRead { asked, result: Ok(stored) } => self.etcd_was_read(stored, asked, now),
            Event::EtcdRead { result: Err(cause), .. } => self.etcd_failed(cause),
            Event::EtcdSwapped { view, request, result } => {
                self.swap_ended(view, request, result, now)
            }
        }
    }

    fn note_loss(&mut self, group: String, loss: Loss) {
        if self.membership.view().protects(&group) {
            self.membership.losses.entry(group).or_insert(loss);
        }
    }

    fn etcd_was_read(&mut self, stored: Stored, asked: Moment, now: Moment) {
        let ours = self.membership.view();
        let is_foreign =
            |theirs: &View| !ours.is_same_cluster_as(theirs) && !ours.is_in_line_with(theirs);
        if stored.view.as_ref().is_some_and(is_foreign) {
            return self.etcd_failed(ANOTHER_CLUSTER.into());
        }
        if self.swaps.next_trial.is_none() {
            self.etcd_works();
        }
        if let Some(view) = stored.view {
            self.adopt(view, now);
        }
        let Membership { etcd, roster, .. } = &mut self.membership;
        match (etcd.other_routers.one_has_other_groups, stored.other_routers.one_has_other_groups) {
            (false, true) => self.cluster.journal.note(Level::Warn, GROUPS_DIFFER.into()),
            (true, false) => self
                .cluster
                .journal
                .note(Level::Info, "all routers have the same groups again".into()),
            _ => {}
        }
        etcd.other_routers = stored.other_routers;
        etcd.record(stored.epoch, stored.routers, asked, roster.view());
        // Either the read is out of date, and the swap will fail, or etcd has lost data.
        let is_behind = stored.epoch < roster.view().epoch;
        let is_worth_a_write = self.swaps.next_trial.map_or(is_behind, |due| now >= due);
        if is_worth_a_write && !self.swaps.is_one_in_flight {
            self.offer(stored.epoch, self.membership.view().clone(), None, now);
        }
    }

    fn swap_ended(
        &mut self,
        view: View,
        request: Option<Request>,
        result: Result<Swap, String>,
        now: Moment,
    ) {
        self.swaps.is_one_in_flight = false;
        if result != Ok(Swap::Won) && view.epoch > self.membership.view().epoch {
            self.swaps.not_before = now + RETRY;
        }
        let swap = match result {
            Ok(swap) => swap,
            Err(cause) => {
                if let Some(request) = request {
                    let text = format!("the change may or may not have been made, because {cause}");
                    request.refuse(Error::Unavailable(text));
                }
                let is_first_failure = self.swaps.next_trial.is_none();
                self.swaps.next_trial =
                    Some(if is_first_failure { now } else { now + WRITE_RETRY });
                return self.etcd_failed(cause);
            }
        };
        self.swaps.next_trial = None;
        self.etcd_works();
        match (swap, request) {
            (Swap::Won, request) => self.commit(view, request, now),
            (Swap::Lost, Some(request)) => {
                self.requests.push_front(Request { offered: Some(view.epoch), ..request })
            }
            (Swap::Lost, None) => {}
        }
    }

    fn etcd_works(&mut self) {
        if self.membership.etcd.fault.take().is_some() {
            self.cluster.journal.note(Level::Info, "etcd is reachable again".into());
        }
    }

    fn etcd_failed(&mut self, cause: String) {
        if self.membership.etcd.fault.is_none() {
            let effect = match self.membership.view().strict {
                true => "the view cannot change, and is served only while etcd confirms it",
                false => "serving on the last view",
            };
            self.cluster.journal.note(Level::Warn, format!("{effect}, because {cause}"));
        }
        self.membership.etcd.fault = Some(cause);
    }

    /// Offers the views that are due: first those that membership calls for, then operators'.
    fn propose(&mut self, now: Moment) {
        if let Some(cause) = &self.membership.etcd.fault {
            let error = Error::Unavailable(format!("the view cannot change, because {cause}"));
            return self.requests.drain(..).for_each(|request| request.refuse(error.clone()));
        }
        while !self.swaps.is_one_in_flight && now >= self.swaps.not_before {
            if let Some(next) = self.membership.next(now) {
                self.proposed = Some(next.epoch);
                self.offer(self.membership.view().epoch, next, None, now);
            } else if let Some(request) =
                self.requests.pop_front_if(|_| self.membership.may_change())
            {
                self.carry_out(request, now);
            } else {
                return;
            }
        }
    }

    fn carry_out(&mut self, request: Request, now: Moment) {
        let view = self.membership.view();
        let unchanged = view.draft();
        let mut next = unchanged.clone();
        let applied =
            if request.was_carried_out(view) { Ok(()) } else { next.apply(&request.change) };
        match applied {
            Err(error) => request.refuse(error),
            Ok(()) if next == unchanged => self.commit(view.clone(), Some(request), now),
            Ok(()) => self.offer(view.epoch, next.conclude(), Some(request), now),
        }
    }

    /// Asks etcd to store `view` in place of the epoch `expected`.
    fn offer(&mut self, expected: Epoch, view: View, request: Option<Request>, now: Moment) {
        let Some(etcd) = self.etcd.clone() else { return self.commit(view, request, now) };
        self.swaps.is_one_in_flight = true;
        let events = self.cluster.events.clone();
        spawn_local(async move {
            let result = etcd.swap(expected, &view).await;
            let _ = events.send(Event::EtcdSwapped { view, request, result }).await;
        });
    }

    fn commit(&mut self, view: View, request: Option<Request>, now: Moment) {
        // Only a new view of this router's own is known to have come after the losses that it has seen.
        if self.proposed.take() == Some(view.epoch) {
            let is_new =
                |name: &String| view.losses.get(name).is_some_and(|it| it.at == view.serial());
            self.membership.losses.retain(|name, _| !is_new(name));
        }
        self.adopt(view, now);
        if let Some(Request { change, reply, .. }) = request {
            if let Change::Reload { nodes, .. } = &change {
                self.membership.roster.prefer_addresses(nodes);
            }
            self.replies.push(reply);
        }
    }

    fn adopt(&mut self, view: View, now: Moment) {
        let old = self.membership.roster.placement.clone();
        if view.epoch > old.view.epoch {
            let forks = self.membership.forks.iter().filter(|(_, fork)| view.comes_from(**fork));
            forks.for_each(|(node, _)| self.cluster.journal.note_fork(node));
            self.membership.adopt(view, now);
            self.cluster.journal.compare(&old.view, &self.membership, &self.cluster.counters);
            self.swaps.not_before = now;
        }
    }

    /// Shows the worker threads what has changed, if anything has, and extends their lease.
    fn publish(&mut self) {
        let old = self.cluster.snapshot();
        let new = self.membership.snapshot(old.version + 1, &self.cluster.settings.clock);
        let has_new_view = !Arc::ptr_eq(&old.placement, &new.placement);
        let facts = |snapshot: &Snapshot| {
            (snapshot.is_settled(), snapshot.is_mover, snapshot.stuck, snapshot.other_routers)
        };
        let is_news = has_new_view
            || new.nodes != old.nodes
            || new.held_back != old.held_back
            || facts(&new) != facts(&old);
        if let Some(lease) = if is_news { &new.lease } else { &old.lease }
            && let Some(until) = self.membership.leased_until()
        {
            lease.extend(until);
        }
        if old.stuck != new.stuck
            && let Some(causes) = self.membership.roster.final_failures()
        {
            self.cluster.journal.note(Level::Error, format!("{} ({causes})", Stuck::NoNode));
        }
        if old.stuck == Some(Stuck::NoNode) && new.stuck != old.stuck {
            let text = "a node is available again, after all were down";
            self.cluster.journal.note(Level::Info, text.into());
        }
        if is_news {
            self.cluster.journal.compare_nodes(&old, &new);
            self.cluster.publish(new);
        }
        if has_new_view {
            self.start_supervisors(Some(&old));
            self.membership.roster.request_all_probes();
        }
        let is_emptied =
            |(group, _): &mut (String, Reply)| !self.membership.losses.contains_key(group);
        let emptied = self.awaiting_losses.extract_if(.., is_emptied).map(|(_, reply)| reply);
        for reply in self.replies.drain(..).chain(emptied) {
            let _ = reply.send(Ok(self.membership.view().serial()));
        }
    }

    /// Starts one for each member that `old` did not have.
    fn start_supervisors(&self, old: Option<&Snapshot>) {
        let snapshot = self.cluster.snapshot();
        for (member, node) in snapshot.placement.view.members.iter().zip(&snapshot.nodes) {
            let before =
                old.and_then(|old| Some(&old.nodes[old.placement.view.position(&member.name)?]));
            if before.is_none_or(|before| before.peer != node.peer) {
                let (cluster, network) = (self.cluster.clone(), self.network.clone());
                spawn_local(
                    Supervisor::new(cluster, network, member.name.clone(), node.peer.clone()).run(),
                );
            }
        }
    }
}
