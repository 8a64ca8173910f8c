//! Finds the view to start from: in etcd, or else on the nodes.

use super::coordinator::Coordinator;
use super::etcd::{Etcd, Registration, Swap};
use super::probe::{ask, view_in};
use super::settings::Settings;
use super::view::View;
use crate::address::NodeSpec;
use crate::metrics::Counters;
use crate::net::Network;
use crate::patience::Progress;
use futures_util::future::join_all;
use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::link::Control;
use ringcache_common::program::Fatal;
use ringcache_common::ring::DEFAULT_POINTS;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const RETRY: Duration = Duration::from_millis(50);

/// A node that answered at start.
struct Found {
    name: String,
    is_discovered: bool,
    boot: BootId,
    resumes: Option<BootId>,
    view: Option<View>,
    /// Some router is probing it.
    is_in_use: bool,
}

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
    let mut found = survey(settings, &settings.nodes, network).await?;
    let newest = newest_view(&found);
    if settings.discovers && newest.members.iter().any(|member| member.is_discovered) {
        let mut nodes = settings.nodes.clone();
        nodes.retain(|node| !node.is_discovered || newest.member(&node.name).is_some());
        for member in newest.members.iter().filter(|member| member.is_discovered) {
            let is_taken =
                |node: &NodeSpec| node.name == member.name || node.address == member.address;
            if !nodes.iter().any(is_taken) {
                nodes.push(member.spec());
            }
        }
        if nodes != settings.nodes {
            let first = std::mem::replace(&mut found, survey(settings, &nodes, network).await?);
            // The newest view may be on a node that is no member by this name.
            for node in first {
                if found.iter().all(|other| other.name != node.name) {
                    found.push(node);
                }
            }
            settings.nodes = nodes;
        }
    }
    Ok(resume(settings, &found))
}

fn newest_view(found: &[Found]) -> View {
    found
        .iter()
        .filter_map(|node| node.view.as_ref())
        .max_by_key(|view| view.epoch)
        .cloned()
        .unwrap_or_default()
}

/// Probes `nodes` in parallel, each until it answers or the time is up.
async fn survey(
    settings: &Settings,
    nodes: &[NodeSpec],
    network: &dyn Network,
) -> Result<Vec<Found>, Fatal> {
    let look = async |node: &NodeSpec| {
        let connection = network.connect(&node.address);
        let status =
            ask(&*connection, &Control::default(), settings.timeout, &Progress::default()).await;
        let status = status.map_err(|error| error.to_string())?;
        let view = (status.epoch != Epoch::default()).then(|| view_in(&status)).transpose()?;
        Ok(Found {
            name: node.name.clone(),
            is_discovered: node.is_discovered,
            boot: status.boot,
            resumes: status.resumes,
            view,
            is_in_use: status.is_in_use,
        })
    };
    let started = Instant::now();
    let find = async |node: &NodeSpec| {
        let mut found: Result<Found, String> = look(node).await;
        while found.is_err() && started.elapsed() < settings.startup_timeout {
            sleep(RETRY).await;
            found = look(node).await;
        }
        match &found {
            Ok(_) => log::info!("node {} at {} answered", node.name, node.address),
            Err(cause) => {
                log::warn!("node {} at {} did not answer: {cause}", node.name, node.address)
            }
        }
        found.map_err(|cause| format!("{}: {cause}", node.name))
    };
    let mut results = join_all(nodes.iter().map(find)).await;
    // Another router may have changed the view while this one waited for the slowest node.
    if started.elapsed() > RETRY {
        let refresh = async |(result, node): (&mut Result<Found, String>, &NodeSpec)| {
            if let Ok(first) = result
                && let Ok(second) = look(node).await
            {
                // A node that has restarted meanwhile may have no view now, or an older one.
                let views = first.view.take().into_iter().chain(second.view);
                *first = Found { view: views.max_by_key(|view| view.epoch), ..second };
            }
        };
        join_all(results.iter_mut().zip(nodes).map(refresh)).await;
    }
    check_findings(settings, results)
}

/// The nodes that answered, unless what was found rules out a start.
fn check_findings(
    settings: &Settings,
    results: Vec<Result<Found, String>>,
) -> Result<Vec<Found>, Fatal> {
    let (mut found, mut missing) = (Vec::<Found>::new(), Vec::new());
    for result in results {
        match result {
            Err(cause) => missing.push(cause),
            Ok(node) => match found.iter().find(|other| other.boot == node.boot) {
                // DNS may give two addresses of one node. The second is never admitted.
                Some(_) if node.is_discovered => {}
                Some(first) => {
                    return Err(Fatal::Usage(format!(
                        "{} and {} are the same node",
                        first.name, node.name
                    )));
                }
                None => found.push(node),
            },
        }
    }
    for node in found.iter().filter(|node| node.is_in_use) {
        let theirs = node.view.as_ref().and_then(|view| view.cluster.as_ref());
        if let Some(theirs) = theirs.filter(|&theirs| Some(theirs) != settings.cluster.as_ref()) {
            let cause = format!("node {} is in use by the routers of an etcd cluster", node.name);
            return Err(Fatal::Usage(format!(
                "{cause}: join them with --etcd and --cluster {theirs}"
            )));
        }
    }
    if settings.require_all && !missing.is_empty() {
        Err(Fatal::Runtime(format!(
            "--require-all is set, and not every node answered ({})",
            missing.join("; ")
        )))
    } else if found.is_empty() && !settings.keep_running {
        Err(Fatal::Runtime(format!("no nodes answered ({})", missing.join("; "))))
    } else {
        Ok(found)
    }
}

/// The successor of the newest view on the nodes. It is a new epoch even if nothing else
/// changed, which shuts out any batch of the previous router that is still on its way.
fn resume(settings: &Settings, found: &[Found]) -> View {
    let views = || found.iter().filter_map(|node| node.view.as_ref());
    let newest = newest_view(found);
    let mut view = newest.draft();
    view.cluster.clone_from(&settings.cluster);
    view.strict = settings.strict.unwrap_or(false);
    view.resumed_by = view.strict.then_some(settings.id);
    view.restart(
        &settings.nodes,
        settings.vnodes.unwrap_or(DEFAULT_POINTS),
        settings.copies.unwrap_or(1),
    );
    for at in 0..view.members.len() {
        let member = &view.members[at];
        match found.iter().find(|node| node.name == member.name) {
            Some(node) if !member.is_in_ring_as(node.boot) => {
                view.admit(at, node.boot, node.resumes)
            }
            None if !member.down => view.eject(at, None),
            _ => {}
        }
    }
    // A view from before the history that we know of is merely old.
    let horizon = newest.history.first().map(|oldest| oldest.serial()).unwrap_or_default();
    for fork in views().filter(|other| !newest.comes_from(other.epoch) && other.serial() >= horizon)
    {
        log::warn!("the nodes come from different views, so all of them start empty");
        view.supersede(fork.epoch);
    }
    if view.strict && !is_surely_the_latest(&newest, settings, found) {
        if newest.epoch != Epoch::default() {
            log::warn!(
                "--strict: all nodes start empty, since they are not exactly those of the last view"
            );
        }
        view.void_all();
    }
    view.conclude()
}

/// Whether no later view than `newest` can have been used for a write. Such a view would be on one
/// of this one's members, so they must all be listed, be here, and have forgotten nothing.
fn is_surely_the_latest(newest: &View, settings: &Settings, found: &[Found]) -> bool {
    let is_unchanged = |node: &Found| {
        newest.member(&node.name).is_some_and(|member| member.boot == Some(node.boot))
            && node.view.as_ref().is_none_or(|view| newest.comes_from(view.epoch))
    };
    let count = newest.members.len();
    settings.nodes.len() == count && found.len() == count && found.iter().all(is_unchanged)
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
                survey(settings, &agreed_nodes(settings, &view)?, network).await?;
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
