//! Finds the view that a router starts from: the view in etcd if there is one, and otherwise a
//! successor of the views on the nodes.
//!
//! | module | question |
//! |---|---|
//! | `survey` | which of the listed nodes answer, and which of those may this router use? |
//! | `resume` | which view follows from the views that those nodes have? |
//! | `join` | with etcd, does this router take the stored view, or store the first one? |

mod join;
mod resume;
mod survey;

use super::coordinator::Coordinator;
use super::etcd::Etcd;
use super::settings::Settings;
use super::view::View;
use crate::address::NodeSpec;
use crate::metrics::Counters;
use crate::net::Network;
use join::join;
use resume::{newest_view, resume};
use ringcache_common::program::Fatal;
use std::rc::Rc;
use survey::{ChosenCluster, Survey};

/// Probes the nodes, finds the view to start from, and returns the coordinator for it. The router
/// can serve nothing until the caller runs the coordinator.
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

/// Works out the router's first view from the views that the nodes have.
///
/// If the newest view has members that DNS found, they stay members whatever DNS says now, and
/// `settings.nodes` is changed to match. Following DNS at the start would change the members at
/// once and lose their keys, whereas discovery later adds and drains nodes with a handover.
async fn view_from_nodes(settings: &mut Settings, network: &dyn Network) -> Result<View, Fatal> {
    let survey = Survey::run(&settings.nodes, settings, network).await;
    let ChosenCluster { usable: mut found, view } = survey.choose_cluster().await?;
    let mut newest = newest_view(view, &found);
    if settings.discovers && newest.members.iter().any(|member| member.is_discovered) {
        let nodes = with_discovered_members(&settings.nodes, &newest);
        if nodes != settings.nodes {
            let survey = Survey::run(&nodes, settings, network).await;
            newest = survey.latest_seen(&newest).clone();
            let found_again = survey.usable_by(Some(&newest))?;
            // Keep the nodes that only the first survey has found. They are not members under those
            // names, but one of them may have the newest view.
            found
                .retain(|first| found_again.iter().all(|again| again.node.name != first.node.name));
            found.extend(found_again);
            newest = newest_view(Some(newest), &found);
            settings.nodes = nodes;
        }
    }
    Ok(resume(settings, &newest, &found))
}

/// Returns the `listed` nodes, but with the discovered members of `view` in place of the nodes that
/// DNS gives now. A node that is both keeps its listed address.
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
