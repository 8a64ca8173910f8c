//! `/stats` and `/metrics`, which ask the nodes for their counts.

use crate::cluster::{Census, State};
use crate::commands::Commands;
use actix_web::HttpResponse;
use ringcache_common::http::{Refusal, metrics_response};
use ringcache_common::link::Stats;
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{LATENCY_BOUNDS, gauges, group_metrics};
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct ClusterStats {
    #[serde(flatten)]
    total: Stats,
    /// Cache requests that this router has answered.
    requests: u64,
    /// The same, by door.
    protocols: BTreeMap<&'static str, u64>,
    /// Pairs of a time in seconds and the requests that took no longer.
    latency: Vec<(f64, u64)>,
    nodes: BTreeMap<String, Stats>,
    groups: BTreeMap<String, Stats>,
}

/// Sums up the nodes that are in the ring and answer.
pub fn summary(shared: &Shared, census: &Census) -> ClusterStats {
    let members = census.snapshot.placement.view.members.iter().enumerate();
    let nodes: BTreeMap<_, _> = members
        .filter_map(|(at, member)| Some((member.name.clone(), census.status(at)?.stats?)))
        .collect();
    let groups = census.groups();
    let (requests, within) = shared.metrics.traffic();
    let protocols = shared.metrics.requests_by_protocol();
    let latency = LATENCY_BOUNDS.into_iter().zip(within).collect();
    ClusterStats {
        total: nodes.values().copied().sum(),
        requests,
        protocols,
        latency,
        nodes,
        groups,
    }
}

pub async fn metrics(commands: &Commands, shared: &Shared) -> Result<HttpResponse, Refusal> {
    let census = commands.census().await;
    let snapshot = &census.snapshot;
    metrics_response(shared.metrics.scrape(&shared.budget, |registry| {
        let view = &snapshot.placement.view;
        let states = gauges(
            registry,
            "node_state",
            "1 for the state that a node is in.",
            &["node", "state"],
        )?;
        for (at, member) in view.members.iter().enumerate() {
            // Made here, so that an alert on its increase sees the first ejection.
            commands.cache.cluster.counters.ejections.with_label_values(&[&member.name]);
            for state in State::ALL {
                states
                    .with_label_values(&[&*member.name, state.name()])
                    .set(f64::from(state == census.state(at)));
            }
        }
        let levels = [
            ("view_serial", "Rises with each change of the view.", f64::from(view.serial().0)),
            ("synced", "1 if every owner has all its keys.", f64::from(census.is_synced())),
            (
                "groups_differ",
                "1 if another router of the cluster has other groups.",
                f64::from(snapshot.colleagues.one_has_other_groups),
            ),
            (
                "view_stuck",
                "1 if etcd cannot be used, or every node is unreachable.",
                f64::from(snapshot.stuck.is_some()),
            ),
        ];
        for (name, help, level) in levels {
            gauges(registry, name, help, &[])?.with_label_values::<&str>(&[]).set(level);
        }
        group_metrics(registry, &census.groups())
    }))
}
