//! Asks the nodes how things stand just now.
//!
//! The last probe of a node may be a quarter of a second old, and a script can restart a node in
//! less. So whatever an operator is told rests on answers to questions that were sent after theirs.

use super::ledger::Counted;
use super::probe::ask;
use super::shared::Cluster;
use super::snapshot::{Snapshot, State};
use super::view::Role;
use crate::address::Address;
use crate::net::{CallError, Connection, Network};
use crate::timeouts::Progress;
use futures_util::future::join_all;
use ringcache_common::link::{Control, Level, Sizing, Stats, Status};
use ringcache_common::units::format_size;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;

/// The longest wait for a node, however long `--timeout` is.
const MAX_TIMEOUT: Duration = Duration::from_secs(1);

/// Takes censuses on one thread.
pub struct StatusPoller {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    /// The lock makes callers take turns, so one connection to each node is enough.
    connections: Mutex<Vec<(Address, Box<dyn Connection>)>>,
}

/// A snapshot, and what its nodes said afterwards.
pub struct StatusPoll {
    /// The cluster when the questions were sent.
    pub snapshot: Arc<Snapshot>,
    /// By member. Those that are out of the ring, or known to have failed, were not asked.
    answers: Vec<Option<Result<Status, CallError>>>,
    /// By group, what the nodes have counted since this router started.
    counted: BTreeMap<String, Counted>,
}

impl StatusPoller {
    pub fn new(cluster: Arc<Cluster>, network: Rc<dyn Network>) -> Self {
        Self { cluster, network, connections: Mutex::default() }
    }

    pub async fn poll(&self) -> StatusPoll {
        let mut connections = self.connections.lock().await;
        let snapshot = self.cluster.snapshot();
        let addresses = || snapshot.nodes.iter().map(|node| &node.address);
        if !connections.iter().map(|(address, _)| address).eq(addresses()) {
            let connect = |address: &Address| (address.clone(), self.network.connect(address));
            *connections = addresses().map(connect).collect();
        }
        let view = &snapshot.placement.view;
        let control = Control {
            epoch: view.epoch,
            wants_stats: true,
            level: Level::LATEST,
            ..Control::default()
        };
        let time_limit = self.cluster.settings.timeout.min(MAX_TIMEOUT);
        let ask_member = async |at: usize| {
            let (member, node) = (&view.members[at], &snapshot.nodes[at]);
            if member.down || node.failed {
                return None;
            }
            let answer = ask(&*connections[at].1, &control, time_limit, &Progress::default()).await;
            if !answer.as_ref().is_ok_and(|status| Some(status.boot) == member.boot) {
                node.peer.request_probe();
            }
            Some(answer)
        };
        let answers = join_all((0..view.members.len()).map(ask_member)).await;
        let members = Vec::from_iter(view.members.iter().filter_map(|member| member.boot));
        let mut poll = StatusPoll { snapshot, answers, counted: BTreeMap::new() };
        poll.counted = self.cluster.ledger.lock().record(&members, poll.statuses());
        poll
    }
}

impl StatusPoll {
    /// The answer of member `at`, if it is still the process that the view names.
    pub fn status(&self, at: usize) -> Option<&Status> {
        let status = self.answers[at].as_ref()?.as_ref().ok()?;
        (Some(status.boot) == self.snapshot.placement.view.members[at].boot).then_some(status)
    }

    /// Why member `at` is down, if that is known.
    pub fn error(&self, at: usize) -> Option<String> {
        match &self.answers[at] {
            None => self.snapshot.nodes[at].cause.clone(),
            Some(Ok(_)) => self.status(at).is_none().then(|| "it has just restarted".into()),
            Some(Err(CallError::Overloaded(_))) => None,
            Some(Err(error)) => Some(error.to_string()),
        }
    }

    /// The state of member `at`.
    pub fn state(&self, at: usize) -> State {
        match self.snapshot.state(at) {
            State::Up | State::Joining if self.error(at).is_some() => State::Down,
            state => state,
        }
    }

    /// Whether every owner has all its keys, and no node is joining, leaving or about to.
    pub fn is_synced(&self) -> bool {
        let view = &self.snapshot.placement.view;
        let is_at_rest = |at: usize| {
            let member = &view.members[at];
            let has_this_view = self.status(at).is_some_and(|status| status.epoch == view.epoch);
            ![State::Joining, State::Leaving].contains(&self.state(at))
                && (member.down || has_this_view && member.next_weight.is_none())
        };
        self.snapshot.is_settled() && !view.needs_sync() && (0..view.members.len()).all(is_at_rest)
    }

    fn statuses(&self) -> impl Iterator<Item = &Status> {
        (0..self.answers.len()).filter_map(|at| self.status(at))
    }

    /// The figures of each group. Entries and bytes are those of the nodes that answered. Hits, misses,
    /// evictions and expiries are all since this router started, and never fall.
    pub fn groups(&self) -> BTreeMap<String, Stats> {
        let mut groups = BTreeMap::<String, Stats>::new();
        for (name, stats) in self.statuses().flat_map(|status| &status.groups) {
            let sum = groups.entry(name.clone()).or_default();
            *sum = Counted::default().beside([*sum, *stats].into_iter().sum());
        }
        for (name, counted) in &self.counted {
            let sum = groups.entry(name.clone()).or_default();
            *sum = counted.beside(*sum);
        }
        groups
    }

    /// The same figures, of all groups together.
    pub fn totals(&self) -> Stats {
        let levels = self.statuses().filter_map(|status| status.stats);
        let counted = self.counted.values().map(|counted| counted.beside(Stats::default()));
        levels.map(|stats| Counted::default().beside(stats)).chain(counted).sum()
    }

    /// The nodes' recent reads, and their estimates. `None` if a node is too old to make any.
    pub fn sizing(&self) -> Option<Sizing> {
        self.statuses().map(|status| status.sizing).sum()
    }

    /// The keys in each group, taking every key to have all its copies.
    pub fn keys_by_group(&self) -> BTreeMap<String, u64> {
        let view = &self.snapshot.placement.view;
        let live = view.members.iter().filter(|member| !member.down).count() as u64;
        let copies = live.min(view.copies.into()).max(1);
        self.groups()
            .into_iter()
            .map(|(name, stats)| (name, stats.items.div_ceil(copies)))
            .collect()
    }

    /// Whether some node still counts entries that it has forgotten.
    pub fn is_any_forgetting(&self) -> bool {
        self.statuses().any(|status| status.is_forgetting)
    }

    /// A warning, if the other nodes lack the room for the entries of node `name`.
    pub fn lack_of_room(&self, name: &str) -> Option<String> {
        let view = &self.snapshot.placement.view;
        let leaver = view.position(name)?;
        let status = self.status(leaver).filter(|_| view.members[leaver].role != Role::Joining)?;
        let stays = |&at: &usize| at != leaver && view.members[at].stays();
        let heirs = (0..view.members.len()).filter(stays);
        let heirs: Vec<_> =
            heirs.filter_map(|at| Some((view.members[at].weight, self.status(at)?))).collect();
        if heirs.len() < view.copies as usize {
            // Each of them has every key already.
            return None;
        }
        let weights: u32 = heirs.iter().map(|(weight, _)| weight).sum();
        let excess_on = |&(weight, heir): &(u32, &Status)| {
            let excess = |leaving: &Stats, there: &Stats| {
                let share = leaving.used_bytes / u64::from(weights) * u64::from(weight);
                share.saturating_add(there.used_bytes).saturating_sub(there.capacity_bytes)
            };
            let in_group = |(name, leaving)| Some(excess(leaving, heir.groups.get(name)?));
            let in_groups = status.groups.iter().filter_map(in_group).fold(0, u64::saturating_add);
            in_groups
                .max(excess(&status.stats.unwrap_or_default(), &heir.stats.unwrap_or_default()))
        };
        let excess = heirs.iter().map(excess_on).fold(0, u64::saturating_add);
        (excess > 0).then(|| {
            let unit = if excess >= 10 << 20 { 1 << 20 } else { 1 << 10 };
            format!(
                "the other nodes have no room for all the entries of {name}: about {} will be evicted",
                format_size(excess.div_ceil(unit).saturating_mul(unit))
            )
        })
    }
}
