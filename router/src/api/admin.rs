//! The routes under `/admin/`.

use super::{Api, expect_no_query, find_group, parse_json};
use crate::cluster::Census;
use crate::cluster::change::Command;
use crate::config::address::{Address, NodeSpec};
use actix_web::HttpResponse;
use actix_web::http::Method;
use log::Level;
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
#[serde(deny_unknown_fields, expecting = "an object with an \"address\"")]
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
                let mut node = NodeSpec::new(address, name, weight).map_err(Refusal::bad)?;
                let former = cluster.snapshot().placement.view.former_weight(&node.name);
                node.weight = weight.unwrap_or(former);
                cluster.command(Command::Add(node)).await?;
                Ok(HttpResponse::Accepted().json(self.nodes(&self.census.take().await)))
            }
            ("nodes", None | Some("")) => {
                exchange.expect_read().map_err(|_| Refusal::method("GET, HEAD, POST"))?;
                Ok(HttpResponse::Ok().json(self.nodes(&self.census.take().await)))
            }
            ("nodes", Some(name)) => {
                exchange.expect("DELETE")?;
                let command = match exchange.request.query_string() {
                    "" | "force=false" => Command::Drain,
                    "force=true" => Command::ForceOut,
                    _ => return Err(Refusal::bad("unknown parameter: a drain takes force=true")),
                };
                let name = String::from_utf8_lossy(&unescape(name)?).into_owned();
                let warning = self.census.take().await.lack_of_room(&name);
                cluster.command(command(name)).await?;
                if let Some(warning) = &warning {
                    cluster.journal.note(Level::Warn, warning.clone());
                }
                let mut listing = self.nodes(&self.census.take().await);
                if let Some(warning) = warning {
                    listing["warning"] = warning.into();
                }
                Ok(HttpResponse::Accepted().json(listing))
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
                let name = self.group_to_empty(&unescape(name)?).await?;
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

    /// The name of a group in the config, or of one that an older config left on the nodes.
    async fn group_to_empty(&self, name: &[u8]) -> Result<String, Refusal> {
        let unknown = match find_group(&self.groups(), name) {
            Ok(group) => return Ok(group.name.clone()),
            Err(unknown) => unknown,
        };
        let mut groups = self.census.take().await.groups().into_iter();
        let left = groups.find(|(left, stats)| left.as_bytes() == name && stats.items > 0);
        left.map(|(name, _)| name).ok_or(unknown)
    }

    fn nodes(&self, census: &Census) -> Value {
        let snapshot = &census.snapshot;
        let nodes = snapshot.placement.view.members.iter().enumerate().map(|(at, member)| {
            json!({
                "name": member.name,
                "address": snapshot.nodes[at].address,
                "weight": member.weight,
                "state": census.state(at),
                "error": census.error(at),
                "evictions": census.status(at).and_then(|status| Some(status.stats?.evictions)),
            })
        });
        let view = &snapshot.placement.view;
        json!({
            "nodes": nodes.collect::<Vec<_>>(),
            "copies": view.copies,
            "strict": view.strict,
            "synced": census.is_synced(),
            "moving": *self.app.cluster.moving.lock(),
        })
    }

    /// All that the status page shows.
    async fn status(&self) -> Value {
        let census = self.census.take().await;
        let (snapshot, mut status) = (&census.snapshot, self.nodes(&census));
        status["shares"] = snapshot.placement.shares().into();
        status["ring"] = snapshot.placement.sample(RING_SAMPLES).collect();
        status["stats"] = json!(self.stats(&census));
        status["hot_keys"] = json!(self.app.hot.hottest());
        status["events"] = json!(self.app.cluster.journal.entries());
        status
    }
}
