//! `/stats` and `/metrics`, which ask the nodes for their counts.

use super::Api;
use crate::cluster::Census;
use actix_web::HttpResponse;
use ringcache_common::server::Refusal;
use ringcache_common::server::metrics::{LATENCY_BOUNDS, gauges, group_metrics};
use ringcache_common::wire::Stats;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct ClusterStats {
    #[serde(flatten)]
    total: Stats,
    /// Cache requests that this router has answered.
    requests: u64,
    /// Pairs of a time in seconds and the requests that took no longer.
    latency: Vec<(f64, u64)>,
    nodes: BTreeMap<String, Stats>,
    groups: BTreeMap<String, Stats>,
}

impl Api {
    /// Sums up the nodes that are in the ring and answer.
    pub(super) fn stats(&self, census: &Census) -> ClusterStats {
        let members = census.snapshot.placement.view.members.iter().enumerate();
        let nodes: BTreeMap<_, _> = members
            .filter_map(|(at, member)| Some((member.name.clone(), census.status(at)?.stats?)))
            .collect();
        let groups = census.groups();
        let (requests, within) = self.app.shared.metrics.traffic();
        let latency = LATENCY_BOUNDS.into_iter().zip(within).collect();
        ClusterStats { total: nodes.values().copied().sum(), requests, latency, nodes, groups }
    }

    pub(super) async fn metrics(&self) -> Result<HttpResponse, Refusal> {
        let census = self.census.take().await;
        let snapshot = &census.snapshot;
        self.app.shared.scrape(|registry| {
            let view = &snapshot.placement.view;
            let states = gauges(
                registry,
                "node_state",
                "1 for the state that a node is in.",
                &["node", "state"],
            )?;
            for (at, member) in view.members.iter().enumerate() {
                // Made here, so that an alert on its increase sees the first ejection.
                self.app.cluster.counters.ejections.with_label_values(&[&member.name]);
                for state in ["up", "down", "joining", "leaving"] {
                    states
                        .with_label_values(&[&*member.name, state])
                        .set(f64::from(state == census.state(at)));
                }
            }
            let levels = [
                ("view_serial", "Rises with each change of the view.", f64::from(view.serial())),
                ("synced", "1 if every owner has all its keys.", f64::from(census.is_synced())),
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
        })
    }
}
