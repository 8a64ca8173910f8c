//! The *coordinator* is the one task that changes a router's view.
//!
//! It runs in a loop. It passes [`Event`]s to [`Membership`], commits the views that `Membership`
//! and operators ask for, and publishes the result as a snapshot.
//!
//! | module | job |
//! |---|---|
//! | `commit` | proposes views, stores them in etcd if there is one, and adopts them |
//! | `publish` | shows the current state to the worker threads, and answers requests for changes |

mod commit;
mod publish;

use super::clock::Moment;
use super::etcd::Etcd;
use super::events::{Event, Reply, Request};
use super::follower::follow;
use super::membership::Membership;
use super::rules::Loss;
use super::settings::Settings;
use super::shared::Cluster;
use super::view::View;
use crate::metrics::Counters;
use crate::net::Network;
use crate::text::counted;
use commit::Swaps;
use log::Level;
use ringcache_common::ids::Epoch;
use ringcache_common::program::Fatal;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::timeout;

/// The capacity of the queue of events. When it is full, an operator's change is refused, and most
/// other senders wait.
const MAX_EVENTS: usize = 4096;
/// The most operators' changes that may wait to be made. Further ones are refused.
const MAX_REQUESTS: usize = 64;

/// The one task that changes a router's view.
pub struct Coordinator {
    /// The shared state in which the coordinator publishes snapshots.
    pub cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    /// `None` without etcd, in which case a view is committed as soon as it is proposed.
    etcd: Option<Rc<dyn Etcd>>,
    membership: Membership,
    events: mpsc::Receiver<Event>,
    /// The operators' changes that have yet to be made, oldest first.
    requests: VecDeque<Request>,
    /// The replies for changes that have been committed. They are sent once the view is published.
    replies: Vec<Reply>,
    /// The callers that wait for a protected group to be emptied.
    loss_waiters: Vec<LossWaiter>,
    /// The epoch of the view that `membership` has last asked for. The next commit clears it.
    proposed: Option<Epoch>,
    swaps: Swaps,
}

/// A caller that has reported a lost index, and waits for a view that empties the group.
struct LossWaiter {
    group: String,
    reply: Reply,
}

impl Coordinator {
    /// Returns a coordinator that starts from `view`, and logs the router's start.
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
        log_start(&cluster, membership.view());
        Self {
            cluster,
            network,
            etcd,
            membership,
            events,
            requests: VecDeque::new(),
            replies: Vec::new(),
            loss_waiters: Vec::new(),
            proposed: None,
            swaps: Swaps::default(),
        }
    }

    /// Runs until the router has to exit, and returns the reason. This spawns the supervisors, and
    /// the task that reads etcd, on the current thread.
    pub async fn run(mut self) -> Fatal {
        if let Some(etcd) = &self.etcd {
            spawn_local(follow(self.cluster.clone(), etcd.clone()));
        }
        self.start_supervisors(None);
        loop {
            let now = self.now();
            // Some changes wait for a settled view, so settling comes before proposing. Without
            // etcd, proposing changes the view at once, so settling and publishing follow it too.
            self.membership.try_to_settle(now);
            self.publish();
            self.propose(now);
            let settles_at = self.membership.try_to_settle(now);
            self.publish();
            if let Some(fatal) = self.reason_to_exit() {
                return fatal;
            }
            let retries_at = Some(self.swaps.not_before).filter(|&time| time > now);
            let mut event = match settles_at.into_iter().chain(retries_at).min() {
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

    /// Returns an error if this router has no etcd and routers with etcd have taken its nodes over,
    /// or if every node has failed and the router is not to keep running.
    fn reason_to_exit(&self) -> Option<Fatal> {
        if let (None, Some(name)) = (&self.etcd, &self.membership.view().cluster) {
            let cause =
                format!("routers with --etcd have taken over these nodes, as cluster {name}");
            return Some(Fatal::Runtime(format!("{cause}: give this router --etcd too")));
        }
        if self.cluster.settings.keep_running {
            return None;
        }
        let causes = self.membership.roster.final_failures()?;
        Some(Fatal::Runtime(format!("no nodes left ({causes})")))
    }

    fn handle(&mut self, event: Event, now: Moment) {
        match event {
            Event::Probed(probe) => {
                if let Some(view) = self.membership.record_probe(probe, now) {
                    self.adopt(view, now);
                }
            }
            Event::Filled(epoch) => self.membership.filled = Some(epoch),
            // Dropping the request closes its reply channel, which the caller takes as a refusal.
            Event::ChangeRequested(_) if self.requests.len() >= MAX_REQUESTS => {}
            Event::ChangeRequested(request) => self.requests.push_back(request),
            Event::RulesConfigured(rules) => self.membership.want_rules(rules),
            Event::IndexLost { group, loss, reply } => {
                self.record_loss(group.clone(), loss);
                self.loss_waiters.retain(|waiter| !waiter.reply.is_closed());
                self.loss_waiters.push(LossWaiter { group, reply });
            }
            Event::MustEmpty { epoch, groups, loss } => {
                if epoch == self.membership.view().epoch {
                    for group in groups {
                        self.record_loss(group, loss.clone());
                    }
                }
            }
            Event::EtcdRead { sent_at, result: Ok(stored) } => {
                self.handle_etcd_read(stored, sent_at, now)
            }
            Event::EtcdRead { result: Err(cause), .. } => self.mark_etcd_failed(cause),
            Event::EtcdSwapped { view, request, result } => {
                self.handle_swap_result(view, request, result, now)
            }
        }
    }

    /// Makes the next view empty `group` because of `loss`, if the group is protected.
    fn record_loss(&mut self, group: String, loss: Loss) {
        if self.membership.view().protects(&group) {
            self.membership.pending_losses.entry(group).or_insert(loss);
        }
    }
}

fn log_start(cluster: &Cluster, view: &View) {
    let nodes = counted(view.members.len(), "node");
    cluster.journal.note(Level::Info, format!("router started with {nodes}"));
    cluster.journal.note_shortfall(view);
    // A view that lists no routers was made by this router's start, so no other router has logged
    // its losses.
    if view.routers.is_empty() {
        cluster.journal.note_losses(view, |serial| serial == view.serial(), &cluster.counters);
    }
}
