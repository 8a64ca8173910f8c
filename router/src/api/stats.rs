//! `/stats` and `/metrics`, which ask the nodes for their counts.

use super::Api;
use crate::cluster::{NodeState, ask};
use crate::config::address::Address;
use crate::net::{Connection, Network};
use crate::patience::Progress;
use actix_web::HttpResponse;
use futures_util::future::join_all;
use ringcache_common::server::Refusal;
use ringcache_common::server::metrics::{LATENCY_BOUNDS, gauges, group_metrics};
use ringcache_common::wire::{Control, Stats, Status};
use serde::Serialize;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::sync::Mutex;

/// How long to wait for a node's counts before leaving them out.
const PATIENCE: Duration = Duration::from_millis(300);

/// A connection to each node. The lock makes callers take turns, so one each is enough.
pub type Probes = Mutex<Vec<(Address, Box<dyn Connection>)>>;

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
    pub(super) async fn stats(&self) -> ClusterStats {
        let mut probes = self.probes.lock().await;
        let snapshot = self.app.cluster.snapshot();
        let members = snapshot.placement.view.members.iter().zip(&snapshot.nodes);
        let (members, nodes): (Vec<_>, Vec<&NodeState>) =
            members.filter(|(member, node)| !member.down && !node.failed).unzip();
        if !probes.iter().map(|(address, _)| address).eq(nodes.iter().map(|node| &node.address)) {
            *probes = nodes
                .iter()
                .map(|node| (node.address.clone(), self.app.access.nodes.connect(&node.address)))
                .collect();
        }
        let (control, none) = (
            Control {
                epoch: snapshot.placement.view.epoch,
                wants_stats: true,
                ..Control::default()
            },
            Progress::default(),
        );
        let answers = join_all(
            probes.iter().map(|(_, connection)| ask(&**connection, &control, PATIENCE, &none)),
        )
        .await;

        let (mut nodes, mut groups) = (BTreeMap::new(), BTreeMap::<String, Stats>::new());
        for (member, answer) in members.iter().zip(answers) {
            let Ok(Status { stats: Some(stats), groups: theirs, .. }) = answer else { continue };
            nodes.insert(member.name.clone(), stats);
            for (name, stats) in theirs {
                let sum = groups.entry(name).or_default();
                *sum = [*sum, stats].into_iter().sum();
            }
        }
        let (requests, within) = self.app.shared.metrics.traffic();
        let latency = LATENCY_BOUNDS.into_iter().zip(within).collect();
        ClusterStats { total: nodes.values().copied().sum(), requests, latency, nodes, groups }
    }

    pub(super) async fn metrics(&self) -> Result<HttpResponse, Refusal> {
        let (stats, snapshot) = (self.stats().await, self.app.cluster.snapshot());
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
                        .set(f64::from(state == snapshot.state(at)));
                }
            }
            let levels = [
                ("view_serial", "Rises with each change of the view.", f64::from(view.serial())),
                ("synced", "1 if every owner has all its keys.", f64::from(!view.needs_sync())),
                (
                    "view_stuck",
                    "1 if etcd, or every node, is unreachable.",
                    f64::from(snapshot.stuck.is_some()),
                ),
            ];
            for (name, help, level) in levels {
                gauges(registry, name, help, &[])?.with_label_values::<&str>(&[]).set(level);
            }
            group_metrics(registry, &stats.groups)
        })
    }
}
