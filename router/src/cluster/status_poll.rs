//! Polls the nodes for their current status, on behalf of an operator.
//!
//! A node's last probe may be a quarter of a second old, and a script can restart a node in less
//! time than that. So what an operator is told about the nodes comes from a *status poll*, which is
//! sent after the operator's request has arrived.

use super::node_counters::{CountsByGroup, without_counts};
use super::probe::send_probe;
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

/// The longest wait for a node's answer, however long `--timeout` is. A slower node is shown as
/// down.
const MAX_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs the status polls of one thread.
pub struct StatusPoller {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    /// A connection for each member, with the address that it leads to. The lock makes concurrent
    /// polls take turns, so one connection to each node is enough.
    connections: Mutex<Vec<(Address, Box<dyn Connection>)>>,
}

/// The result of a status poll: a snapshot, and the answers that its nodes gave after it was taken.
pub struct StatusPoll {
    /// The snapshot that was current when the poll was sent.
    pub snapshot: Arc<Snapshot>,
    /// Each member's answer. It is `None` for a member that was not asked, because it is down or
    /// known to have failed.
    answers: Vec<Option<Result<Status, CallError>>>,
    /// The hits, misses, evictions and expiries of each group since this router started.
    counts: CountsByGroup,
}

impl StatusPoller {
    pub fn new(cluster: Arc<Cluster>, network: Rc<dyn Network>) -> Self {
        Self { cluster, network, connections: Mutex::default() }
    }

    /// Asks all live members for their status, in parallel. A member that fails to answer, or has
    /// restarted, is probed at once so that the view catches up.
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
        let ask_member = async |index: usize| {
            let (member, node) = (&view.members[index], &snapshot.nodes[index]);
            if member.down || node.failed {
                return None;
            }
            let (_, connection) = &connections[index];
            let answer =
                send_probe(&**connection, &control, time_limit, &Progress::default()).await;
            if !answer.as_ref().is_ok_and(|status| Some(status.boot) == member.boot) {
                node.peer.request_probe();
            }
            Some(answer)
        };
        let answers = join_all((0..view.members.len()).map(ask_member)).await;
        let members = Vec::from_iter(view.members.iter().filter_map(|member| member.boot));
        let mut poll = StatusPoll { snapshot, answers, counts: CountsByGroup::new() };
        poll.counts = self.cluster.node_counters.lock().record(&members, poll.statuses());
        poll
    }
}

impl StatusPoll {
    /// The answer of member `index`. `None` if the member gave none, or if the answer came from
    /// another process than the view names.
    pub fn status(&self, index: usize) -> Option<&Status> {
        let status = self.answers[index].as_ref()?.as_ref().ok()?;
        (Some(status.boot) == self.snapshot.placement.view.members[index].boot).then_some(status)
    }

    /// Why member `index` is down. `None` if it is not, or if the reason is unknown.
    pub fn error(&self, index: usize) -> Option<String> {
        match &self.answers[index] {
            None => self.snapshot.nodes[index].cause.clone(),
            Some(Ok(_)) => self.status(index).is_none().then(|| "it has just restarted".into()),
            Some(Err(CallError::Overloaded(_))) => None,
            Some(Err(error)) => Some(error.to_string()),
        }
    }

    /// The state of member `index`. A member that has failed this poll is down, even if the
    /// snapshot does not show that yet.
    pub fn state(&self, index: usize) -> State {
        match self.snapshot.state(index) {
            State::Up | State::Joining if self.error(index).is_some() => State::Down,
            state => state,
        }
    }

    /// Whether the cluster is at rest: the view has settled and is on every live node, every owner
    /// has all its keys, and no node is joining, leaving or waiting for a new weight.
    pub fn is_synced(&self) -> bool {
        let view = &self.snapshot.placement.view;
        let is_at_rest = |index: usize| {
            let member = &view.members[index];
            let has_this_view = self.status(index).is_some_and(|status| status.epoch == view.epoch);
            ![State::Joining, State::Leaving].contains(&self.state(index))
                && (member.down || has_this_view && member.next_weight.is_none())
        };
        self.snapshot.is_settled() && !view.needs_sync() && (0..view.members.len()).all(is_at_rest)
    }

    fn statuses(&self) -> impl Iterator<Item = &Status> {
        (0..self.answers.len()).filter_map(|index| self.status(index))
    }

    /// The stats of each group, by its name.
    ///
    /// The numbers of entries and bytes are sums over the nodes that answered this poll. Hits,
    /// misses, evictions and expiries are counted since this router started, and never fall.
    pub fn groups(&self) -> BTreeMap<String, Stats> {
        let mut groups = BTreeMap::<String, Stats>::new();
        let mut add = |name: &String, stats: Stats| {
            let sum = groups.entry(name.clone()).or_default();
            *sum = [*sum, stats].into_iter().sum();
        };
        for (name, stats) in self.statuses().flat_map(|status| &status.groups) {
            add(name, without_counts(*stats));
        }
        for (name, counts) in &self.counts {
            add(name, counts.to_stats());
        }
        groups
    }

    /// The stats of all groups together, summed in the same way as in [`Self::groups`].
    pub fn totals(&self) -> Stats {
        let gauges = self.statuses().filter_map(|status| status.stats).map(without_counts);
        let counts = self.counts.values().map(|counts| counts.to_stats());
        gauges.chain(counts).sum()
    }

    /// The sum of the nodes' recent reads and of their hit-rate estimates for other capacities.
    /// `None` if a node's version is too old to make estimates.
    pub fn sizing(&self) -> Option<Sizing> {
        self.statuses().map(|status| status.sizing).sum()
    }

    /// Estimates the number of keys in each group, on the assumption that every key has all its
    /// copies.
    pub fn keys_by_group(&self) -> BTreeMap<String, u64> {
        let view = &self.snapshot.placement.view;
        let live = view.members.iter().filter(|member| !member.down).count() as u64;
        let copies = live.min(view.copies.into()).max(1);
        self.groups()
            .into_iter()
            .map(|(name, stats)| (name, stats.items.div_ceil(copies)))
            .collect()
    }

    /// Whether some node's stats still include entries that it has forgotten but not yet freed.
    pub fn is_any_forgetting(&self) -> bool {
        self.statuses().any(|status| status.is_forgetting)
    }

    /// Returns a warning if draining the node called `name` would make the other nodes evict
    /// entries. `None` if its entries fit, or if that cannot be told.
    pub fn lack_of_room(&self, name: &str) -> Option<String> {
        let view = &self.snapshot.placement.view;
        let leaving_index = view.position(name)?;
        let leaving = self.status(leaving_index)?;
        if view.members[leaving_index].role == Role::Joining {
            // A joining member hands nothing over.
            return None;
        }
        let remaining: Vec<_> = (0..view.members.len())
            .filter(|&index| index != leaving_index && view.members[index].stays())
            .filter_map(|index| Some((view.members[index].weight, self.status(index)?)))
            .collect();
        if remaining.len() < view.copies as usize {
            // Each remaining node has a copy of every key already.
            return None;
        }
        let total_weight = remaining.iter().map(|(weight, _)| weight).sum();
        let excess = remaining
            .iter()
            .map(|&(weight, receiver)| excess_bytes(leaving, receiver, weight, total_weight))
            .fold(0, u64::saturating_add);
        (excess > 0).then(|| {
            let unit = if excess >= 10 << 20 { 1 << 20 } else { 1 << 10 };
            format!(
                "the other nodes have no room for all the entries of {name}: about {} will be evicted",
                format_size(excess.div_ceil(unit).saturating_mul(unit))
            )
        })
    }
}

/// Estimates how many bytes the node `receiver` must evict when it takes over its share of the
/// entries of the node `leaving`. That share is `weight` out of `total_weight`.
///
/// Both the groups' budgets and the node's capacity bound its memory, so the result is the larger
/// of the two excesses.
fn excess_bytes(leaving: &Status, receiver: &Status, weight: u32, total_weight: u32) -> u64 {
    let excess = |source: &Stats, target: &Stats| {
        let share = source.used_bytes / u64::from(total_weight) * u64::from(weight);
        share.saturating_add(target.used_bytes).saturating_sub(target.capacity_bytes)
    };
    let over_budgets = leaving
        .groups
        .iter()
        .filter_map(|(name, stats)| Some(excess(stats, receiver.groups.get(name)?)))
        .fold(0, u64::saturating_add);
    let over_capacity =
        excess(&leaving.stats.unwrap_or_default(), &receiver.stats.unwrap_or_default());
    over_budgets.max(over_capacity)
}
