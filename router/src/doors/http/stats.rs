//! `/stats` and `/metrics`. Each request to them polls the nodes for their current counts.

use super::HttpDoor;
use crate::cluster::{State, StatusPoll};
use crate::commands::Commands;
use actix_web::HttpResponse;
use prometheus::Registry;
use ringcache_common::http::{Refusal, metrics_response};
use ringcache_common::link::{Sizing, Stats};
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{LATENCY_BOUNDS, counters, gauge, gauges, group_metrics};
use serde::Serialize;
use std::collections::BTreeMap;

/// The JSON of `/stats`.
#[derive(Serialize)]
pub struct ClusterStats {
    /// The figures of all groups and nodes together.
    #[serde(flatten)]
    total: Stats,
    /// How many cache requests this router has answered.
    requests: u64,
    /// How many cache requests this router has answered in each protocol.
    protocols: BTreeMap<&'static str, u64>,
    /// Pairs of a time in seconds and the number of requests that took no longer than that time.
    latency: Vec<(f64, u64)>,
    nodes: BTreeMap<String, Stats>,
    groups: BTreeMap<String, Stats>,
}

/// An estimate of the hit rate that the recent reads would have had with less or more memory.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HitRates {
    /// Pairs of a multiple of the current capacity and the hit rate at that capacity, from 0 to 1.
    ByCapacity([(f64, f64); 4]),
    /// There is no estimate, for this reason.
    Unknown(&'static str),
}

impl HitRates {
    /// The fewest sampled reads for which an estimate is given. With fewer, it would often be off
    /// by more than one or two percentage points.
    const MIN_SAMPLED_READS: u64 = 1000;

    pub fn estimate(poll: &StatusPoll) -> Self {
        let Some(sizing @ Sizing { reads, sampled_reads, .. }) = poll.sizing() else {
            return Self::Unknown("a node is of a version before 0.4");
        };
        if sampled_reads < Self::MIN_SAMPLED_READS {
            return Self::Unknown(match reads {
                ..Self::MIN_SAMPLED_READS => "there is too little traffic",
                _ => {
                    "there is too little traffic for a cache of this size, or the groups have their own capacity"
                }
            });
        }
        Self::ByCapacity(sizing.hit_rates())
    }

    fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        let rates: &[_] = if let Self::ByCapacity(rates) = self { rates } else { &[] };
        let help = "The hit rate of recent reads, estimated at a multiple of today's capacity.";
        let estimates = gauges(registry, "estimated_hit_ratio", help, &["capacity"])?;
        for (multiple, rate) in rates {
            estimates.with_label_values(&[multiple.to_string()]).set(*rate);
        }
        let help =
            "0 if the hit rate cannot be estimated: there is too little traffic, or an old node.";
        gauge(registry, "hit_ratio_is_estimated", help, f64::from(!rates.is_empty()))
    }
}

/// Returns the figures of the whole cluster, of each group, and of each node that has answered.
/// [`StatusPoll::groups`] explains which time the figures of the cluster and the groups cover.
pub fn summary(shared: &Shared, poll: &StatusPoll) -> ClusterStats {
    let members = poll.snapshot.placement.view.members.iter().enumerate();
    let nodes: BTreeMap<_, _> = members
        .filter_map(|(member_index, member)| {
            Some((member.name.clone(), poll.status(member_index)?.stats?))
        })
        .collect();
    let groups = poll.groups();
    let (requests, within) = shared.metrics.traffic();
    let protocols = shared.metrics.requests_by_protocol();
    let latency = LATENCY_BOUNDS.into_iter().zip(within).collect();
    ClusterStats { total: poll.totals(), requests, protocols, latency, nodes, groups }
}

/// Answers `GET /metrics`.
pub async fn metrics(door: &HttpDoor) -> Result<HttpResponse, Refusal> {
    let HttpDoor { commands, shared, records, .. } = door;
    let poll = commands.poll_nodes().await;
    metrics_response(shared.scrape(|registry| {
        register_node_states(registry, commands, &poll)?;
        register_cluster_state(registry, &poll)?;
        let help = "Entries of the list of slow requests.";
        let slow = counters(registry, "slow_requests_total", help, &[])?;
        slow.with_label_values::<&str>(&[]).inc_by(records.slow.count_ever());
        HitRates::estimate(&poll).register(registry)?;
        group_metrics(registry, &poll.groups())
    }))
}

fn register_node_states(
    registry: &Registry,
    commands: &Commands,
    poll: &StatusPoll,
) -> prometheus::Result<()> {
    let help = "1 for the state that a node is in.";
    let states = gauges(registry, "node_state", help, &["node", "state"])?;
    for (member_index, member) in poll.snapshot.placement.view.members.iter().enumerate() {
        // This creates the node's series at 0, so that an alert on its increase sees the first
        // ejection.
        commands.cache.cluster.counters.ejections.with_label_values(&[&member.name]);
        for state in State::ALL {
            states
                .with_label_values(&[&*member.name, state.name()])
                .set(f64::from(state == poll.state(member_index)));
        }
    }
    Ok(())
}

fn register_cluster_state(registry: &Registry, poll: &StatusPoll) -> prometheus::Result<()> {
    let snapshot = &poll.snapshot;
    let view = &snapshot.placement.view;
    let figures = [
        ("view_serial", "Rises with each change of the view.", f64::from(view.serial().0)),
        ("synced", "1 if every owner has all its keys.", f64::from(poll.is_synced())),
        (
            "groups_differ",
            "1 if another router of the cluster has other groups.",
            f64::from(snapshot.other_routers.one_has_other_groups),
        ),
        (
            "view_stuck",
            "1 if etcd cannot be used, or every node is unreachable.",
            f64::from(snapshot.stuck.is_some()),
        ),
    ];
    for (name, help, value) in figures {
        gauge(registry, name, help, value)?;
    }
    Ok(())
}
