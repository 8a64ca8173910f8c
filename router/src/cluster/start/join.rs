//! Joins a cluster whose view is kept in etcd.
//!
//! The first router *seeds* etcd: it works out a view from the nodes, and stores it. Every later
//! router takes the stored view.

use super::survey::{RETRY, Survey};
use super::view_from_nodes;
use crate::address::NodeSpec;
use crate::cluster::etcd::{Etcd, Registration, Swap};
use crate::cluster::settings::Settings;
use crate::cluster::view::View;
use crate::net::Network;
use ringcache_common::ids::Epoch;
use ringcache_common::program::Fatal;
use tokio::time::{Instant, sleep};

/// Why one attempt to join has failed.
enum JoinError {
    /// The settings or the nodes rule out a start, so trying again would not help.
    Fatal(Fatal),
    /// The swap that seeds etcd has lost, most likely to another router that is starting.
    LostSwap,
    /// etcd cannot be used, or has no view and this router has no nodes to make one from.
    Temporary(String),
}

impl From<Fatal> for JoinError {
    fn from(fatal: Fatal) -> Self {
        Self::Fatal(fatal)
    }
}

/// Returns the view in etcd, after seeding etcd if it has none. Temporary failures are retried
/// until `--startup-timeout` has passed.
pub async fn join(
    settings: &mut Settings,
    network: &dyn Network,
    etcd: &dyn Etcd,
) -> Result<View, Fatal> {
    let mut deadline = Instant::now() + settings.startup_timeout;
    loop {
        let cause = match try_to_join(settings, network, etcd, &mut deadline).await {
            Ok(view) => return Ok(view),
            Err(JoinError::Fatal(fatal)) => return Err(fatal),
            // The winner's view can be read at once, and is worth a try even just after the
            // deadline.
            Err(JoinError::LostSwap) if Instant::now() < deadline + RETRY => continue,
            Err(JoinError::LostSwap) => "etcd has an epoch but no view for this --cluster".into(),
            Err(JoinError::Temporary(cause)) => cause,
        };
        if Instant::now() >= deadline {
            return Err(Fatal::Runtime(cause));
        }
        sleep(RETRY).await;
    }
}

/// Reads etcd once, and either takes its view or seeds it.
async fn try_to_join(
    settings: &mut Settings,
    network: &dyn Network,
    etcd: &dyn Etcd,
    deadline: &mut Instant,
) -> Result<View, JoinError> {
    let read = etcd.read(Epoch::default(), Registration::Renew).await;
    let Some(view) = read.map_err(JoinError::Temporary)?.view else {
        return seed(settings, network, etcd, deadline).await;
    };
    check_settings_agree(settings, &view)?;
    warn_of_ignored_nodes(settings, &view);
    // The survey only checks that the router may start on these nodes. The view stays as it is.
    let nodes = members_at_own_addresses(settings, &view);
    Survey::run(&nodes, settings, network).await.usable_by(Some(&view))?;
    Ok(view)
}

/// Works out a view from the nodes, and stores it in an etcd that has none. The wait for the nodes
/// has its own timeout, so `deadline` is put off by the time that it takes.
async fn seed(
    settings: &mut Settings,
    network: &dyn Network,
    etcd: &dyn Etcd,
    deadline: &mut Instant,
) -> Result<View, JoinError> {
    if settings.nodes.is_empty() {
        let cause = "etcd has no view for this --cluster yet: give the first router its nodes";
        return Err(JoinError::Temporary(cause.into()));
    }
    let started = Instant::now();
    let view = view_from_nodes(settings, network).await?;
    *deadline += started.elapsed();
    match etcd.swap(Epoch::default(), &view).await.map_err(JoinError::Temporary)? {
        Swap::Won => Ok(view),
        Swap::Lost => Err(JoinError::LostSwap),
    }
}

/// Fails if `--vnodes`, `--copies` or `--strict` was given, and differs from the stored `view`.
fn check_settings_agree(settings: &Settings, view: &View) -> Result<(), Fatal> {
    for (flag, ours, theirs) in
        [("--vnodes", settings.vnodes, view.vnodes), ("--copies", settings.copies, view.copies)]
    {
        if let Some(ours) = ours.filter(|&ours| ours != theirs) {
            return Err(Fatal::Usage(format!(
                "{flag} is {ours} here, but the cluster in etcd has {theirs}"
            )));
        }
    }
    if settings.strict.is_some_and(|ours| ours != view.strict) {
        let (ours, theirs) = if view.strict { ("off", "strict") } else { ("on", "not") };
        return Err(Fatal::Usage(format!(
            "--strict is {ours} here, but the cluster in etcd is {theirs}"
        )));
    }
    Ok(())
}

/// Warns of each configured node that the stored `view` lacks, or has with another weight.
fn warn_of_ignored_nodes(settings: &Settings, view: &View) {
    for node in settings.nodes.iter().filter(|node| !node.is_discovered) {
        if view.member(&node.name).is_none_or(|member| member.weight != node.weight) {
            log::warn!(
                "etcd decides the members, and has no node {} of weight {}",
                node.name,
                node.weight
            );
        }
    }
}

/// The members of `view`. A member that is in this router's node list has the address given there.
fn members_at_own_addresses(settings: &Settings, view: &View) -> Vec<NodeSpec> {
    let nodes = view.members.iter().map(|member| {
        let ours = settings.nodes.iter().find(|node| node.name == member.name);
        let address = ours.map_or(&member.address, |node| &node.address).clone();
        NodeSpec { address, ..member.spec() }
    });
    nodes.collect()
}
