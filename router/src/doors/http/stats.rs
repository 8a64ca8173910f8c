//! `/stats` and `/metrics`, which ask the nodes for their counts.

use super::HttpDoor;
use crate::cluster::{State, StatusPoll};
use actix_web::HttpResponse;
use ringcache_common::http::{Refusal, metrics_response};
use ringcache_common::link::{Sizing, Stats};
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{LATENCY_BOUNDS, counters, gauge, gauges, group_metrics};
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

/// The hit rate of the recent reads, had the nodes had other capacities.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HitRates {
    /// Pairs of a multiple of today's capacity and a rate from 0 to 1.
    ByCapacity([(f64, f64); 4]),
    /// Why there is no estimate.
    Unknown(&'static str),
}

impl HitRates {
    /// With fewer sampled reads, an estimate would often be off by more than a point or two.
    const LEAST_SAMPLES: u64 = 1000;

    pub fn estimate(poll: &StatusPoll) -> Self {
        let Some(sizing @ Sizing { reads, sampled_reads, .. }) = poll.sizing() else {
            return Self::Unknown("a node is of a version before 0.4");
        };
        if sampled_reads < Self::LEAST_SAMPLES {
            return Self::Unknown(match reads {
                ..Self::LEAST_SAMPLES => "there is too little traffic",
                _ => {
                    "there is too little traffic for a cache of this size, or the groups have their own capacity"
                }
            });
        }
        Self::ByCapacity(sizing.hit_rates())
    }

    fn register(&self, registry: &prometheus::Registry) -> prometheus::Result<()> {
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

/// The figures of the whole cluster, as [`StatusPoll::groups`] explains them, and each node's own.
pub fn summary(shared: &Shared, poll: &StatusPoll) -> ClusterStats {
    let members = poll.snapshot.placement.view.members.iter().enumerate();
    let nodes: BTreeMap<_, _> = members
        .filter_map(|(at, member)| Some((member.name.clone(), poll.status(at)?.stats?)))
        .collect();
    let groups = poll.groups();
    let (requests, within) = shared.metrics.traffic();
    let protocols = shared.metrics.requests_by_protocol();
    let latency = LATENCY_BOUNDS.into_iter().zip(within).collect();
    ClusterStats { total: poll.totals(), requests, protocols, latency, nodes, groups }
}

pub async fn metrics(door: &HttpDoor) -> Result<HttpResponse, Refusal> {
    let HttpDoor { commands, shared, records, .. } = door;
    let poll = commands.poll_nodes().await;
    let snapshot = &poll.snapshot;
    metrics_response(shared.scrape(|registry| {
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
                    .set(f64::from(state == poll.state(at)));
            }
        }
        let levels = [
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
        for (name, help, level) in levels {
            gauge(registry, name, help, level)?;
        }
        let slow = counters(
            registry,
            "slow_requests_total",
            "Entries of the list of slow requests.",
            &[],
        )?;
        slow.with_label_values::<&str>(&[]).inc_by(records.slow.count_ever());
        HitRates::estimate(&poll).register(registry)?;
        group_metrics(registry, &poll.groups())
    }))
}
