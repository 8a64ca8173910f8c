//! Which of the listed nodes answer, and which of those may this router use?

use crate::address::NodeSpec;
use crate::cluster::foreign_node::IN_USE;
use crate::cluster::probe::{look_at, view_in};
use crate::cluster::settings::Settings;
use crate::cluster::view::{Member, View};
use crate::net::Network;
use futures_util::future::join_all;
use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::link::IN_USE_FOR;
use ringcache_common::program::Fatal;
use std::time::Duration;
use tokio::time::{Instant, sleep};

pub const RETRY: Duration = Duration::from_millis(50);
/// How often to look again at a node that seems to be in use, in case its router has just ended.
const SECOND_LOOKS: u32 = 2;

/// A node that answered at start.
#[derive(Clone)]
pub struct Found {
    /// Under which it is listed.
    pub node: NodeSpec,
    pub boot: BootId,
    pub resumes: Option<BootId>,
    pub view: Option<View>,
    /// Some router is using it.
    is_in_use: bool,
}

impl Found {
    /// Whether it has the keys of `member`.
    pub fn continues(&self, member: &Member) -> bool {
        member.is_continued_by(self.boot, self.resumes)
    }

    /// Whether it is in use by another cluster than that of `ours`.
    fn is_taken(&self, ours: Option<&View>) -> bool {
        let is_foreign = |theirs: &View| ours.is_none_or(|ours| !ours.is_same_cluster_as(theirs));
        self.is_in_use && self.view.as_ref().is_some_and(is_foreign)
    }

    /// Fails if it is in use by the routers of an etcd cluster that this router is not of.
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

/// What a look at the listed nodes has shown.
pub struct Survey<'a> {
    settings: &'a Settings,
    network: &'a dyn Network,
    listed: &'a [NodeSpec],
    found: Vec<Found>,
    /// Why each of the others cannot be used.
    missing: Vec<String>,
    /// The views of the processes that have answered, and have been replaced since.
    departed: Vec<View>,
}

impl<'a> Survey<'a> {
    /// Probes the nodes in parallel, each until it answers or the time is up.
    pub async fn of(
        listed: &'a [NodeSpec],
        settings: &'a Settings,
        network: &'a dyn Network,
    ) -> Self {
        let (found, missing, departed) = Default::default();
        let mut survey = Self { settings, network, listed, found, missing, departed };
        let started = Instant::now();
        for result in join_all(listed.iter().map(|node| survey.find(node, started))).await {
            match result {
                Ok(found) => survey.found.push(found),
                Err(cause) => survey.missing.push(cause),
            }
        }
        // Another router may have changed the view while this one waited for the slowest node.
        if started.elapsed() > RETRY {
            survey.look_again().await;
        }
        survey
    }

    async fn find(&self, node: &NodeSpec, started: Instant) -> Result<Found, String> {
        let mut found = self.look(node).await;
        while found.is_err() && started.elapsed() < self.settings.startup_timeout {
            sleep(RETRY).await;
            found = self.look(node).await;
        }
        let NodeSpec { name, address, .. } = node;
        match &found {
            Ok(_) => log::info!("node {name} at {address} answered"),
            Err(cause) => log::warn!("node {name} at {address} did not answer: {cause}"),
        }
        found.map_err(|cause| format!("{name}: {cause}"))
    }

    async fn look(&self, node: &NodeSpec) -> Result<Found, String> {
        let status = look_at(self.network, &node.address, self.settings.timeout).await;
        let status = status.map_err(|error| error.to_string())?;
        Ok(Found {
            node: node.clone(),
            boot: status.boot,
            resumes: status.resumes,
            view: (status.epoch != Epoch::default()).then(|| view_in(&status)).transpose()?,
            is_in_use: status.is_in_use,
        })
    }

    async fn look_again(&mut self) {
        let results = join_all(self.found.iter().map(|found| self.look(&found.node))).await;
        for (first, result) in self.found.iter_mut().zip(results) {
            let Ok(mut second) = result else { continue };
            if second.boot != first.boot {
                self.departed.extend(first.view.clone());
            }
            // A node that has restarted meanwhile may have no view now, or an older one.
            let epoch = |found: &Found| found.view.as_ref().map(|view| view.epoch);
            if epoch(first) > epoch(&second) && !second.is_in_use {
                (second.view, second.is_in_use) = (first.view.take(), first.is_in_use);
            }
            *first = second;
        }
    }

    /// For a router that has no view yet: the nodes that it may use, and a view of their cluster.
    pub async fn choose_cluster(mut self) -> Result<(Vec<Found>, Option<View>), Fatal> {
        for _ in 0..SECOND_LOOKS {
            let ours = self.likeliest_view();
            if !self.found.iter().any(|found| found.is_taken(ours)) {
                break;
            }
            sleep(IN_USE_FOR + 2 * RETRY).await;
            self.look_again().await;
        }
        let ours = self.likeliest_view().map(|view| self.latest_seen(view).clone());
        Ok((self.usable_by(ours.as_ref())?, ours))
    }

    /// `ours`, or a later view of its cluster whose node has gone during the survey. That node's address
    /// may lead to another cluster by now, but its view still says which of the others are out of date.
    pub fn latest_seen<'v>(&'v self, ours: &'v View) -> &'v View {
        let later =
            self.departed.iter().filter(|view| view.epoch > ours.epoch && view.goes_on_from(ours));
        later.max_by_key(|view| view.epoch).unwrap_or(ours)
    }

    /// Of the views on the nodes, the one that has the most members among the listed nodes. One
    /// whose cluster is running and mostly elsewhere is not this router's to continue.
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

    /// The nodes that a router with the view `ours` may use, unless the findings rule out a start.
    pub fn usable_by(self, ours: Option<&View>) -> Result<Vec<Found>, Fatal> {
        let Self { settings, found, mut missing, .. } = self;
        let (taken, usable): (Vec<_>, Vec<_>) =
            without_repeats(found)?.into_iter().partition(|found| found.is_taken(ours));
        for found in if usable.is_empty() { &taken } else { &usable } {
            found.check_cluster_name(settings)?;
        }
        for Found { node, .. } in taken {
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

/// Whether most members of `view` are among the `listed` nodes.
pub fn is_mostly_listed(view: &View, listed: &[NodeSpec], found: &[Found]) -> bool {
    2 * count_listed(view, listed, found) > view.members.len()
}

fn count_listed(view: &View, listed: &[NodeSpec], found: &[Found]) -> usize {
    let is_listed = |member: &&Member| {
        listed.iter().any(|node| node.address == member.address)
            || found.iter().any(|found| found.continues(member))
    };
    view.members.iter().filter(is_listed).count()
}

fn without_repeats(all: Vec<Found>) -> Result<Vec<Found>, Fatal> {
    let mut distinct = Vec::<Found>::new();
    for found in all {
        match distinct.iter().find(|other| other.boot == found.boot) {
            // DNS may give two addresses of one node. The second is never admitted.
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
