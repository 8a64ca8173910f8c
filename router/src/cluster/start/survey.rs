//! Which of the listed nodes answer, and which of those may this router use?
//!
//! A *survey* is the round of probes that a router sends before it has a view. The probes name no
//! router, so they do not make a node count as in use.

use crate::address::NodeSpec;
use crate::cluster::foreign_node::IN_USE;
use crate::cluster::probe::{decode_view, fetch_status};
use crate::cluster::settings::Settings;
use crate::cluster::view::{Member, View};
use crate::net::Network;
use futures_util::future::join_all;
use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::link::IN_USE_FOR;
use ringcache_common::program::Fatal;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The pause before a starting router tries a node, or etcd, again.
pub const RETRY: Duration = Duration::from_millis(50);
/// How many times to wait and probe again while a node seems to be in use by another cluster. A
/// node still says that it is in use for [`IN_USE_FOR`] after its router has ended.
const IN_USE_RECHECKS: u32 = 2;

/// A node that has answered the survey.
#[derive(Clone)]
pub struct FoundNode {
    /// The entry of the node list at whose address the node has answered.
    pub node: NodeSpec,
    pub boot: BootId,
    /// The process whose state file the node has loaded, if any.
    pub resumes: Option<BootId>,
    /// The node's view, or `None` if no router has given it one.
    pub view: Option<View>,
    /// Whether a router has used the node within [`IN_USE_FOR`].
    is_in_use: bool,
}

impl FoundNode {
    /// Whether this node is the process of `member`, or has loaded that process's state file.
    pub fn has_entries_of(&self, member: &Member) -> bool {
        member.has_entries_in(self.boot, self.resumes)
    }

    /// Whether the node is in use by another cluster than that of the view `ours`. If `ours` is
    /// `None`, every cluster is another.
    fn is_used_by_another_cluster(&self, ours: Option<&View>) -> bool {
        let is_foreign = |theirs: &View| ours.is_none_or(|ours| !ours.is_same_cluster_as(theirs));
        self.is_in_use && self.view.as_ref().is_some_and(is_foreign)
    }

    /// Fails if the node is in use by the routers of an etcd cluster, and this router has no
    /// `--etcd` or another `--cluster`.
    fn check_cluster_name(&self, settings: &Settings) -> Result<(), Fatal> {
        match self.view.as_ref().and_then(|view| view.cluster.as_ref()) {
            Some(theirs) if self.is_in_use && Some(theirs) != settings.cluster.as_ref() => {
                let (name, advice) = (&self.node.name, "join them with --etcd and --cluster");
                Err(Fatal::Usage(format!(
                    "node {name} is in use by the routers of an etcd cluster: {advice} {theirs}"
                )))
            }
            _ => Ok(()),
        }
    }
}

/// The cluster that a starting router is to continue.
pub struct ChosenCluster {
    /// The nodes that the router may use.
    pub usable: Vec<FoundNode>,
    /// A view of the cluster, or `None` if the router starts a new cluster.
    pub view: Option<View>,
}

/// The results of probing the listed nodes at start.
pub struct Survey<'a> {
    settings: &'a Settings,
    network: &'a dyn Network,
    listed: &'a [NodeSpec],
    found: Vec<FoundNode>,
    /// For each listed node that was not found, its name and the reason.
    missing: Vec<String>,
    /// The views of the processes that answered the survey, and were replaced by another process
    /// before it ended.
    views_of_ended_processes: Vec<View>,
}

impl<'a> Survey<'a> {
    /// Probes the `listed` nodes in parallel, each until it answers or `--startup-timeout` has
    /// passed.
    pub async fn run(
        listed: &'a [NodeSpec],
        settings: &'a Settings,
        network: &'a dyn Network,
    ) -> Self {
        let mut survey = Self {
            settings,
            network,
            listed,
            found: Vec::new(),
            missing: Vec::new(),
            views_of_ended_processes: Vec::new(),
        };
        let started = Instant::now();
        for result in join_all(listed.iter().map(|node| survey.wait_for(node, started))).await {
            match result {
                Ok(found) => survey.found.push(found),
                Err(cause) => survey.missing.push(cause),
            }
        }
        // Another router may have changed the view while this one waited for the slowest node.
        if started.elapsed() > RETRY {
            survey.probe_again().await;
        }
        survey
    }

    /// Probes `node` until it answers or the survey's time is up, and logs the result.
    async fn wait_for(&self, node: &NodeSpec, started: Instant) -> Result<FoundNode, String> {
        let mut found = self.probe(node).await;
        while found.is_err() && started.elapsed() < self.settings.startup_timeout {
            sleep(RETRY).await;
            found = self.probe(node).await;
        }
        let NodeSpec { name, address, .. } = node;
        match &found {
            Ok(_) => log::info!("node {name} at {address} answered"),
            Err(cause) => log::warn!("node {name} at {address} did not answer: {cause}"),
        }
        found.map_err(|cause| format!("{name}: {cause}"))
    }

    async fn probe(&self, node: &NodeSpec) -> Result<FoundNode, String> {
        let status = fetch_status(self.network, &node.address, self.settings.timeout).await;
        let status = status.map_err(|error| error.to_string())?;
        Ok(FoundNode {
            node: node.clone(),
            boot: status.boot,
            resumes: status.resumes,
            view: (status.epoch != Epoch::default()).then(|| decode_view(&status)).transpose()?,
            is_in_use: status.is_in_use,
        })
    }

    /// Probes the found nodes once more, and updates what is known about those that answer.
    async fn probe_again(&mut self) {
        let results = join_all(self.found.iter().map(|found| self.probe(&found.node))).await;
        for (first, result) in self.found.iter_mut().zip(results) {
            let Ok(mut second) = result else { continue };
            if second.boot != first.boot {
                self.views_of_ended_processes.extend(first.view.clone());
            }
            // A node that has restarted meanwhile may have no view now, or an older one. Its first
            // view is kept then, since it may be the only evidence of the cluster's latest view.
            let epoch = |found: &FoundNode| found.view.as_ref().map(|view| view.epoch);
            if epoch(first) > epoch(&second) && !second.is_in_use {
                second.view = first.view.take();
                second.is_in_use = first.is_in_use;
            }
            *first = second;
        }
    }

    /// Decides which cluster a router with no view yet continues, and which nodes it may use. Fails
    /// as [`Self::usable_by`] does.
    pub async fn choose_cluster(mut self) -> Result<ChosenCluster, Fatal> {
        for _ in 0..IN_USE_RECHECKS {
            let ours = self.likeliest_view();
            if !self.found.iter().any(|found| found.is_used_by_another_cluster(ours)) {
                break;
            }
            sleep(IN_USE_FOR + 2 * RETRY).await;
            self.probe_again().await;
        }
        let ours = self.likeliest_view().map(|view| self.latest_seen(view).clone());
        Ok(ChosenCluster { usable: self.usable_by(ours.as_ref())?, view: ours })
    }

    /// Returns `ours`, or a later view of the same cluster that was on a process which ended during
    /// the survey.
    ///
    /// That process's address may lead to another cluster's node by now, but its view still tells
    /// which of the other nodes have stale entries.
    pub fn latest_seen<'v>(&'v self, ours: &'v View) -> &'v View {
        let later = self
            .views_of_ended_processes
            .iter()
            .filter(|view| view.epoch > ours.epoch && view.may_replace(ours));
        let Some(latest) = later.max_by_key(|view| view.epoch) else { return ours };
        log::trace!("the newest view was on a node that has gone during the survey");
        latest
    }

    /// Of the views on the found nodes, the one that has the most members among the listed nodes.
    ///
    /// A view is passed over if its cluster is in use and at most half of its members are listed.
    /// Such a view belongs to another cluster, which merely has some of the listed addresses.
    fn likeliest_view(&self) -> Option<&View> {
        let is_running = |view: &View| {
            let in_use = self.found.iter().filter(|found| found.is_in_use);
            in_use
                .filter_map(|found| found.view.as_ref())
                .any(|theirs| theirs.is_same_cluster_as(view))
        };
        let mut views = Vec::from_iter(self.found.iter().filter_map(|found| found.view.as_ref()));
        views.sort_by_key(|view| view.epoch);
        views.dedup_by_key(|view| view.epoch);
        views.retain(|view| is_mostly_listed(view, self.listed, &self.found) || !is_running(view));
        views.into_iter().max_by_key(|view| count_listed(view, self.listed, &self.found))
    }

    /// Returns the found nodes that a router with the view `ours` may use, which are those that no
    /// other cluster is using.
    ///
    /// Fails if two configured nodes are the same process, or if the nodes belong to an etcd
    /// cluster that this router is not a part of. It also fails if a node is missing under
    /// `--require-all`, or if no node is usable and the router is not to keep running.
    pub fn usable_by(self, ours: Option<&View>) -> Result<Vec<FoundNode>, Fatal> {
        let Self { settings, found, mut missing, .. } = self;
        let (taken, usable): (Vec<_>, Vec<_>) = without_duplicates(found)?
            .into_iter()
            .partition(|found| found.is_used_by_another_cluster(ours));
        // Nodes that another cluster is using are simply left out. But if no node remains, the name
        // of their etcd cluster makes for the more helpful error.
        let to_check = if usable.is_empty() { &taken } else { &usable };
        for found in to_check {
            found.check_cluster_name(settings)?;
        }
        for FoundNode { node, .. } in taken {
            log::warn!("node {} is not used: {IN_USE}", node.name);
            missing.push(format!("{}: {IN_USE}", node.name));
        }
        let missing = missing.join("; ");
        if settings.require_all && !missing.is_empty() {
            let cause = "--require-all is set, and not every node answered";
            Err(Fatal::Runtime(format!("{cause} ({missing})")))
        } else if usable.is_empty() && !settings.keep_running {
            Err(Fatal::Runtime(format!("no nodes answered ({missing})")))
        } else {
            Ok(usable)
        }
    }
}

/// Whether more than half of the members of `view` are among the `listed` nodes.
pub fn is_mostly_listed(view: &View, listed: &[NodeSpec], found: &[FoundNode]) -> bool {
    2 * count_listed(view, listed, found) > view.members.len()
}

/// The number of members of `view` whose address is listed, or whose entries a `found` node has.
fn count_listed(view: &View, listed: &[NodeSpec], found: &[FoundNode]) -> usize {
    let is_listed = |member: &&Member| {
        listed.iter().any(|node| node.address == member.address)
            || found.iter().any(|found| found.has_entries_of(member))
    };
    view.members.iter().filter(is_listed).count()
}

/// Returns the nodes with each process only once. A configured node that repeats an earlier node's
/// process is an error.
fn without_duplicates(all: Vec<FoundNode>) -> Result<Vec<FoundNode>, Fatal> {
    let mut distinct = Vec::<FoundNode>::new();
    for found in all {
        match distinct.iter().find(|other| other.boot == found.boot) {
            // DNS may give two addresses of one node. The second is dropped here, and its member is
            // never admitted.
            Some(_) if found.node.is_discovered => {}
            Some(first) => {
                let (first, second) = (&first.node.name, &found.node.name);
                return Err(Fatal::Usage(format!("{first} and {second} are the same node")));
            }
            None => distinct.push(found),
        }
    }
    Ok(distinct)
}
