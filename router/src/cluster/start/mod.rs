//! Finds the view to start from: in etcd, or else on the nodes.
//!
//! | module | question |
//! |---|---|
//! | `survey` | which of the listed nodes answer, and which of those may this router use? |
//! | `resume` | which view follows from those that they have? |

mod resume;
mod survey;

use super::coordinator::Coordinator;
use super::etcd::{Etcd, Registration, Swap};
use super::settings::Settings;
use super::view::View;
use crate::address::NodeSpec;
use crate::metrics::Counters;
use crate::net::Network;
use resume::{newest_view, resume};
use ringcache_common::ids::Epoch;
use ringcache_common::program::Fatal;
use std::rc::Rc;
use survey::{RETRY, Survey};
use tokio::time::{Instant, sleep};

/// Probes the nodes and joins the cluster. Nothing is served until the coordinator runs.
pub async fn start(
    mut settings: Settings,
    counters: Counters,
    network: Rc<dyn Network>,
    etcd: Option<Rc<dyn Etcd>>,
) -> Result<Coordinator, Fatal> {
    let view = match &etcd {
        None => view_from_nodes(&mut settings, &*network).await?,
        Some(etcd) => join(&mut settings, &*network, &**etcd).await?,
    };
    Ok(Coordinator::new(settings, counters, view, network, etcd))
}

/// Works out a view from those that the nodes have.
///
/// Where DNS has found the members before, they stay as they were, whatever it says just now.
/// Discovery then adds and drains nodes in the way that loses no key.
async fn view_from_nodes(settings: &mut Settings, network: &dyn Network) -> Result<View, Fatal> {
    let survey = Survey::of(&settings.nodes, settings, network).await;
    let (mut found, ours) = survey.choose_cluster().await?;
    let mut newest = newest_view(ours, &found);
    if settings.discovers && newest.members.iter().any(|member| member.is_discovered) {
        let nodes = with_discovered_members(&settings.nodes, &newest);
        if nodes != settings.nodes {
            let survey = Survey::of(&nodes, settings, network).await;
            newest = survey.latest_seen(&newest).clone();
            let second = survey.usable_by(Some(&newest))?;
            // The newest view may be on a node that is no member by this name.
            found.retain(|first| second.iter().all(|found| found.node.name != first.node.name));
            found.extend(second);
            newest = newest_view(Some(newest), &found);
            settings.nodes = nodes;
        }
    }
    Ok(resume(settings, &newest, &found))
}

/// The `listed` nodes, with those that DNS had found for `view` in place of those that it has now.
fn with_discovered_members(listed: &[NodeSpec], view: &View) -> Vec<NodeSpec> {
    let mut nodes = listed.to_vec();
    nodes.retain(|node| !node.is_discovered || view.member(&node.name).is_some());
    for member in view.members.iter().filter(|member| member.is_discovered) {
        let is_taken = |node: &NodeSpec| node.name == member.name || node.address == member.address;
        if !nodes.iter().any(is_taken) {
            nodes.push(member.spec());
        }
    }
    nodes
}

/// Takes the view in etcd, or seeds it.
async fn join(
    settings: &mut Settings,
    network: &dyn Network,
    etcd: &dyn Etcd,
) -> Result<View, Fatal> {
    let mut deadline = Instant::now() + settings.startup_timeout;
    loop {
        let cause = match etcd
            .read(Epoch::default(), Registration::Renew)
            .await
            .map(|stored| stored.view)
        {
            Ok(Some(view)) => {
                let nodes = agreed_nodes(settings, &view)?;
                Survey::of(&nodes, settings, network).await.usable_by(Some(&view))?;
                return Ok(view);
            }
            Ok(None) if settings.nodes.is_empty() => {
                "etcd has no view for this --cluster yet: give the first router its nodes".into()
            }
            Ok(None) => {
                let started = Instant::now();
                let view = view_from_nodes(settings, network).await?;
                deadline += started.elapsed();
                match etcd.swap(Epoch::default(), &view).await {
                    Ok(Swap::Won) => return Ok(view),
                    Ok(Swap::Lost) if Instant::now() < deadline + RETRY => continue,
                    Ok(Swap::Lost) => "etcd has an epoch but no view for this --cluster".into(),
                    Err(cause) => cause,
                }
            }
            Err(cause) => cause,
        };
        if Instant::now() >= deadline {
            return Err(Fatal::Runtime(cause));
        }
        sleep(RETRY).await;
    }
}

/// The members of `view` at the addresses that this router uses, if its settings agree.
fn agreed_nodes(settings: &Settings, view: &View) -> Result<Vec<NodeSpec>, Fatal> {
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
    for node in settings.nodes.iter().filter(|node| !node.is_discovered) {
        if view.member(&node.name).is_none_or(|member| member.weight != node.weight) {
            log::warn!(
                "etcd decides the members, and has no node {} of weight {}",
                node.name,
                node.weight
            );
        }
    }
    let nodes = view.members.iter().map(|member| {
        let ours = settings.nodes.iter().find(|node| node.name == member.name);
        let address = ours.map_or(&member.address, |node| &node.address).clone();
        NodeSpec { address, ..member.spec() }
    });
    Ok(nodes.collect())
}
