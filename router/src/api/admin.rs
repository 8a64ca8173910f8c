//! The routes under `/admin/`.

use super::{Api, expect_no_query, find_group, parse_json};
use crate::cluster::Snapshot;
use crate::cluster::change::Command;
use crate::config::address::{Address, NodeSpec};
use actix_web::HttpResponse;
use actix_web::http::Method;
use ringcache_common::key::{Key, unescape};
use ringcache_common::ring::key_hash;
use ringcache_common::server::{Exchange, Refusal};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::timeout;

const MAX_BODY: u64 = 8 * 1024;
/// The wedges in the status page's picture of the ring.
const RING_SAMPLES: u32 = 180;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewNode {
    address: Address,
    name: Option<String>,
    weight: Option<u32>,
}

impl Api {
    pub(super) async fn admin(
        &self,
        path: &str,
        exchange: &mut Exchange<'_>,
    ) -> Result<HttpResponse, Refusal> {
        let is_drain = path.starts_with("nodes/") && exchange.request.method() == Method::DELETE;
        if !is_drain {
            expect_no_query(exchange)?;
        }
        let cluster = &self.app.cluster;
        match path.split_once('/').map_or((path, None), |(route, rest)| (route, Some(rest))) {
            ("nodes", None | Some("")) if exchange.request.method() == Method::POST => {
                let body = exchange.body(MAX_BODY, "an admin request").await?;
                let NewNode { address, name, weight } = parse_json(&body)?;
                cluster
                    .command(Command::Add(
                        NodeSpec::new(address, name, weight).map_err(Refusal::bad)?,
                    ))
                    .await?;
                Ok(HttpResponse::Accepted().json(self.nodes(&cluster.snapshot())))
            }
            ("nodes", None | Some("")) => {
                exchange.expect_read().map_err(|_| Refusal::method("GET, HEAD, POST"))?;
                Ok(HttpResponse::Ok().json(self.nodes(&cluster.snapshot())))
            }
            ("nodes", Some(name)) => {
                exchange.expect("DELETE")?;
                let command = match exchange.request.query_string() {
                    "" | "force=false" => Command::Drain,
                    "force=true" => Command::ForceOut,
                    _ => return Err(Refusal::bad("unknown parameter: a drain takes force=true")),
                };
                cluster.command(command(String::from_utf8_lossy(&unescape(name)?).into())).await?;
                Ok(HttpResponse::Accepted().json(self.nodes(&cluster.snapshot())))
            }
            ("locate", Some(key)) => {
                exchange.expect_read()?;
                let placement = &cluster.snapshot().placement;
                let owners = placement.owners(key_hash(Key::from_path(key)?.as_bytes()));
                let names =
                    owners.all[..owners.serving].iter().map(|&at| &placement.view.members[at].name);
                Ok(HttpResponse::Ok().json(json!({"nodes": names.collect::<Vec<_>>()})))
            }
            ("groups", Some(name)) => {
                exchange.expect("DELETE")?;
                let name = find_group(&self.groups(), &unescape(name)?)?.name.clone();
                let serial = cluster.command(Command::Empty(name)).await?;
                let patience = 2 * cluster.settings.timeout + Duration::from_secs(3);
                match timeout(patience, cluster.settled(serial)).await {
                    Ok(()) => Ok(HttpResponse::Ok().finish()),
                    Err(_) => Err(Refusal::unavailable(
                        "the group will be emptied, but not every node has confirmed it",
                    )),
                }
            }
            ("status", None) => {
                exchange.expect_read()?;
                Ok(HttpResponse::Ok().json(self.status().await))
            }
            _ => Err(Refusal::no_route(exchange.request.uri().path())),
        }
    }

    fn nodes(&self, snapshot: &Snapshot) -> Value {
        let nodes = snapshot.placement.view.members.iter().enumerate().map(|(at, member)| {
            json!({
                "name": member.name,
                "address": snapshot.nodes[at].address,
                "weight": member.weight,
                "state": snapshot.state(at),
                "error": snapshot.nodes[at].cause,
            })
        });
        let view = &snapshot.placement.view;
        json!({
            "nodes": nodes.collect::<Vec<_>>(),
            "copies": view.copies,
            "synced": !view.needs_sync(),
            "moving": *self.app.cluster.moving.lock(),
        })
    }

    /// All that the status page shows.
    async fn status(&self) -> Value {
        let stats = self.stats().await;
        let snapshot = self.app.cluster.snapshot();
        let mut status = self.nodes(&snapshot);
        status["shares"] = snapshot.placement.shares().into();
        status["ring"] = snapshot.placement.sample(RING_SAMPLES).collect();
        status["stats"] = json!(stats);
        status["hot_keys"] = json!(self.app.hot.hottest());
        status["events"] = json!(self.app.cluster.journal.entries());
        status
    }
}
