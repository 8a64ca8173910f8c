//! Feeds [`Membership`], commits the views that it decides on, and publishes snapshots.

use super::change::Command;
use super::clock::Moment;
use super::journal::Journal;
use super::membership::{LEASE, Membership, NO_NODE, Probe};
use super::supervisor::Supervisor;
use super::view::View;
use super::{Cluster, Settings, Snapshot};
use crate::config::counted;
use crate::metrics::Counters;
use crate::net::{Network, Registry, Stored};
use log::Level;
use parking_lot::Mutex;
use ringcache_common::server::{Fatal, Refusal};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::timeout;

const MAX_EVENTS: usize = 4096;
const MAX_COMMANDS: usize = 64;
/// How soon to propose again after a lost or failed swap, if no new view comes first.
const RETRY: Duration = Duration::from_millis(200);
/// How often to try a registry that answers reads, but has refused a write.
const WRITE_RETRY: Duration = Duration::from_secs(1);

type Reply = oneshot::Sender<Result<u32, Refusal>>;

/// An operator's command that awaits its answer.
pub(super) struct Request {
    command: Command,
    reply: Reply,
    /// The epoch of the last view that was offered to the registry for it.
    offered: Option<u64>,
}

impl Request {
    /// Whether the offer was taken after all, and only the registry's reply was lost.
    ///
    /// Another router may have offered the very same view, earlier. That is as good, except for
    /// emptying a group, which must come after the request. It does no harm to do that again.
    fn was_carried_out(&self, view: &View) -> bool {
        !matches!(self.command, Command::Empty(_))
            && self.offered.is_some_and(|epoch| view.comes_from(epoch))
    }
}

pub(super) enum Event {
    Probed(Probe),
    Synced(u64),
    Command(Command, Reply),
    /// The registry was asked at this time.
    Read(Moment, Result<Stored, String>),
    /// This view was offered to the registry, for this command.
    Swapped(View, Option<Request>, Result<bool, String>),
}

/// The one task that changes a router's view.
pub struct Coordinator {
    /// What it publishes to.
    pub cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    /// Without one, a view is committed as soon as it is decided on.
    registry: Option<Rc<dyn Registry>>,
    membership: Membership,
    events: mpsc::Receiver<Event>,
    commands: VecDeque<Request>,
    /// Replies to send once the current view is published.
    replies: Vec<Reply>,
    /// Why the registry cannot be used, if it cannot.
    registry_fault: Option<String>,
    is_swapping: bool,
    not_before: Moment,
    /// A write to the registry has failed, and none has worked since. This is when to try one.
    next_trial_write: Option<Moment>,
}

impl Coordinator {
    pub(super) fn new(
        settings: Settings,
        counters: Counters,
        view: View,
        network: Rc<dyn Network>,
        registry: Option<Rc<dyn Registry>>,
    ) -> Self {
        let now = settings.clock.now();
        let membership = Membership::new(settings.id, view, &settings.nodes);
        let snapshot = membership.snapshot(0, &settings.clock);
        let (sender, events) = mpsc::channel(MAX_EVENTS);
        let cluster = Arc::new(Cluster {
            settings,
            counters,
            snapshot: Mutex::new(Arc::new(snapshot)),
            version: 0.into(),
            changed: Default::default(),
            events: sender,
            clock: 0.into(),
            journal: Journal::new(),
            moving: Mutex::default(),
            budgets: Mutex::default(),
            links: 0.into(),
            traffic: 0.into(),
        });
        cluster.journal.note(
            Level::Info,
            format!("router started with {}", counted(membership.view().members.len(), "node")),
        );
        cluster.journal.note_shortfall(membership.view());
        let (commands, replies) = Default::default();
        Self {
            cluster,
            network,
            registry,
            membership,
            events,
            commands,
            replies,
            registry_fault: None,
            is_swapping: false,
            not_before: now,
            next_trial_write: None,
        }
    }

    /// Runs until the router has to exit, and says why. It spawns tasks on the current thread.
    pub async fn run(mut self) -> Fatal {
        if let Some(registry) = &self.registry {
            spawn_local(follow(self.cluster.clone(), registry.clone()));
        }
        self.supervise(None);
        loop {
            let now = self.cluster.settings.clock.now();
            self.membership.settle(now);
            self.publish();
            self.propose(now);
            let settles = self.membership.settle(now);
            self.publish();
            if let Some(fatal) = self.reason_to_exit() {
                return fatal;
            }
            let wake =
                settles.into_iter().chain(Some(self.not_before).filter(|&time| time > now)).min();
            let mut event = match wake {
                Some(wake) => timeout(wake.since(now), self.events.recv()).await.ok().flatten(),
                None => self.events.recv().await,
            };
            while let Some(next) = event {
                self.handle(next, self.cluster.settings.clock.now());
                event = self.events.try_recv().ok();
            }
        }
    }

    fn reason_to_exit(&self) -> Option<Fatal> {
        if let (None, Some(name)) = (&self.registry, &self.membership.view().cluster) {
            let cause =
                format!("routers with --etcd have taken over these nodes, as cluster {name}");
            return Some(Fatal::Runtime(format!("{cause}: give this router --etcd too")));
        }
        let causes =
            self.membership.final_failures().filter(|_| !self.cluster.settings.keep_running)?;
        Some(Fatal::Runtime(format!("no nodes left ({causes})")))
    }

    fn handle(&mut self, event: Event, now: Moment) {
        match event {
            Event::Probed(probe) => {
                if let Some(view) = self.membership.probed(probe, now) {
                    self.adopt(view, now);
                }
            }
            Event::Synced(epoch) => self.membership.synced(epoch),
            // Dropping the reply refuses the command.
            Event::Command(..) if self.commands.len() >= MAX_COMMANDS => {}
            Event::Command(command, reply) => {
                self.commands.push_back(Request { command, reply, offered: None })
            }
            Event::Read(asked, Ok(stored)) => self.registry_read(stored, asked, now),
            Event::Read(_, Err(cause)) => self.registry_failed(&cause),
            Event::Swapped(view, command, result) => {
                self.is_swapping = false;
                if result != Ok(true) && view.epoch > self.membership.view().epoch {
                    self.not_before = now + RETRY;
                }
                match result {
                    Ok(has_won) => {
                        self.next_trial_write = None;
                        self.registry_works();
                        if has_won {
                            self.commit(view, command, now);
                        } else if let Some(request) = command {
                            self.commands
                                .push_front(Request { offered: Some(view.epoch), ..request });
                        }
                    }
                    Err(cause) => {
                        if let Some(request) = command {
                            let text = format!(
                                "the change may or may not have been made, because {cause}"
                            );
                            let _ = request.reply.send(Err(Refusal::unavailable(text)));
                        }
                        let is_first = self.next_trial_write.is_none();
                        self.next_trial_write =
                            Some(if is_first { now } else { now + WRITE_RETRY });
                        self.registry_failed(&cause);
                    }
                }
            }
        }
    }

    fn registry_read(&mut self, stored: Stored, asked: Moment, now: Moment) {
        if self.next_trial_write.is_none() {
            self.registry_works();
        }
        if let Some(view) = stored.view {
            self.adopt(view, now);
        }
        self.membership.registry_read(stored.epoch, stored.routers, asked);
        // Either the read is out of date, and the swap will fail, or etcd has lost data.
        let is_behind = stored.epoch < self.membership.view().epoch;
        let is_worth_a_write = self.next_trial_write.map_or(is_behind, |due| now >= due);
        if is_worth_a_write && !self.is_swapping {
            self.swap(stored.epoch, self.membership.view().clone(), None, now);
        }
    }

    fn registry_works(&mut self) {
        self.registry_fault = None;
        if std::mem::take(&mut self.membership.registry_is_down) {
            self.cluster.journal.note(Level::Info, "etcd is reachable again".into());
        }
    }

    fn registry_failed(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.membership.registry_is_down, true) {
            let effect = match self.membership.view().strict {
                true => "the view cannot change, and is served only while etcd confirms it",
                false => "serving on the last view",
            };
            self.cluster.journal.note(Level::Warn, format!("{effect}, because {cause}"));
        }
        self.registry_fault = Some(cause.into());
    }

    fn propose(&mut self, now: Moment) {
        if let Some(cause) = &self.registry_fault {
            for Request { reply, .. } in self.commands.drain(..) {
                let text = format!("the view cannot change, because {cause}");
                let _ = reply.send(Err(Refusal::unavailable(text)));
            }
        }
        while !self.is_swapping && now >= self.not_before && !self.membership.registry_is_down {
            let view = self.membership.view();
            if let Some(next) = self.membership.next(now) {
                self.swap(view.epoch, next, None, now);
                continue;
            }
            let is_due = |_: &mut _| self.membership.is_calm() || self.membership.is_blocked();
            let Some(request) = self.commands.pop_front_if(is_due) else { return };
            let unchanged = view.draft(0);
            let mut next = unchanged.clone();
            let applied =
                if request.was_carried_out(view) { Ok(()) } else { next.apply(&request.command) };
            match applied {
                Err(refusal) => drop(request.reply.send(Err(refusal))),
                Ok(()) if next == unchanged => self.commit(view.clone(), Some(request), now),
                Ok(()) => self.swap(view.epoch, next.conclude(), Some(request), now),
            }
        }
    }

    fn swap(&mut self, expected: u64, view: View, command: Option<Request>, now: Moment) {
        let Some(registry) = self.registry.clone() else { return self.commit(view, command, now) };
        self.is_swapping = true;
        let events = self.cluster.events.clone();
        spawn_local(async move {
            let result = registry.swap(expected, &view).await;
            let _ = events.send(Event::Swapped(view, command, result)).await;
        });
    }

    fn commit(&mut self, view: View, command: Option<Request>, now: Moment) {
        self.adopt(view, now);
        if let Some(Request { command, reply, .. }) = command {
            if let Command::Reload { nodes, .. } = &command {
                self.membership.prefer_addresses(nodes);
            }
            self.replies.push(reply);
        }
    }

    fn adopt(&mut self, view: View, now: Moment) {
        let old = self.membership.placement.clone();
        if view.epoch > old.view.epoch {
            self.membership.adopt(view, now);
            self.cluster.journal.compare(&old.view, &self.membership, &self.cluster.counters);
            self.not_before = now;
        }
    }

    fn publish(&mut self) {
        let old = self.cluster.snapshot();
        let new = self.membership.snapshot(old.version + 1, &self.cluster.settings.clock);
        let has_new_view = !Arc::ptr_eq(&old.placement, &new.placement);
        let facts =
            |snapshot: &Snapshot| (snapshot.is_settled(), snapshot.is_mover, snapshot.stuck);
        let is_news = has_new_view || new.nodes != old.nodes || facts(&new) != facts(&old);
        if let Some(lease) = if is_news { &new.lease } else { &old.lease } {
            self.membership.leased_until().inspect(|&until| lease.extend(until));
        }
        if new.stuck == Some(NO_NODE)
            && old.stuck != new.stuck
            && let Some(causes) = self.membership.final_failures()
        {
            self.cluster.journal.note(Level::Error, format!("{NO_NODE} ({causes})"));
        }
        if is_news {
            self.cluster.journal.note_absentees(&old, &new);
            self.cluster.publish(new);
        }
        if has_new_view {
            self.supervise(Some(&old));
            self.membership.poke_all();
        }
        for reply in self.replies.drain(..) {
            let _ = reply.send(Ok(self.membership.view().serial()));
        }
    }

    /// Starts a supervisor for each member that `old` did not have.
    fn supervise(&self, old: Option<&Snapshot>) {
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

/// Reads the registry whenever it changes, and often enough besides to keep the lease. The watch
/// only says when to look, so a broken or compacted one costs time and nothing else.
async fn follow(cluster: Arc<Cluster>, registry: Rc<dyn Registry>) {
    loop {
        let asked = cluster.settings.clock.now();
        // A router with no node lets its lease run out, so that another can move the data.
        let snapshot = cluster.snapshot();
        let stored =
            registry.read(snapshot.placement.view.epoch, snapshot.stuck != Some(NO_NODE)).await;
        if cluster.events.send(Event::Read(asked, stored)).await.is_err() {
            return;
        }
        let _ = timeout(LEASE / 3, registry.changed()).await;
    }
}
