//! The routes under `/admin/`. The caller has checked the admin token.

use super::json::{expect_no_query, parse_json};
use super::{HttpDoor, import, on_call, stats};
use crate::address::Address;
use crate::cluster::StatusPoll;
use crate::commands::{Commands, Drain, Pattern};
use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use ringcache_common::http::keys::{bad_parameter, pairs};
use ringcache_common::http::{Exchange, Refusal, response};
use ringcache_common::key::{Key, escape, unescape};
use ringcache_common::link::DEFAULT_GROUP;
use serde::Deserialize;
use serde_json::{Value, json};

/// The largest body of a request that adds a node, in bytes. A larger one is refused with 413.
const MAX_BODY: u64 = 8 * 1024;
/// The count that `/admin/keys` passes to each call of [`Commands::scan`].
const KEYS_PER_PAGE: u32 = 1000;
/// How many wedges the status page's picture of the ring has.
const RING_SAMPLES: u32 = 180;
/// How many of the latest slow requests the status page shows.
const SLOW_REQUESTS_SHOWN: usize = 10;

/// The body of `POST /admin/nodes`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with an \"address\"")]
struct NewNode {
    address: Address,
    name: Option<String>,
    weight: Option<u32>,
}

/// Answers a request for `/admin/<path>`.
pub async fn answer(
    door: &HttpDoor,
    path: &str,
    exchange: &mut Exchange<'_>,
) -> Result<HttpResponse, Refusal> {
    let commands = &*door.commands;
    let is_drain = path.starts_with("nodes/") && exchange.request.method() == Method::DELETE;
    if !is_drain && !["keys", "usage", "import"].contains(&path) {
        expect_no_query(exchange)?;
    }
    match path.split_once('/').map_or((path, None), |(route, rest)| (route, Some(rest))) {
        ("nodes", None | Some("")) if exchange.request.method() == Method::POST => {
            let body = exchange.body(MAX_BODY, "an admin request").await?;
            let NewNode { address, name, weight } = parse_json(&body)?;
            commands.add_node(address, name, weight).await?;
            Ok(HttpResponse::Accepted().json(listing(commands, &commands.poll_nodes().await)))
        }
        ("nodes", None | Some("")) => {
            exchange.expect_read().map_err(|_| Refusal::method("GET, HEAD, POST"))?;
            Ok(HttpResponse::Ok().json(listing(commands, &commands.poll_nodes().await)))
        }
        ("nodes", Some(name)) => {
            exchange.expect("DELETE")?;
            drain(commands, name, exchange.request.query_string()).await
        }
        ("locate", Some(key)) => {
            exchange.expect_read()?;
            Ok(HttpResponse::Ok().json(json!({"nodes": commands.locate(&Key::from_path(key)?)})))
        }
        ("groups", Some(name)) => {
            exchange.expect("DELETE")?;
            commands.empty_group(&unescape(name)?).await?;
            Ok(HttpResponse::Ok().finish())
        }
        ("keys", None) => {
            exchange.expect_read()?;
            list_keys(commands, exchange.request.query_string()).await
        }
        ("clients", None) => {
            exchange.expect_read()?;
            Ok(response(StatusCode::OK, "application/json", on_call::clients(&door.shared)?))
        }
        ("slow", None) => {
            exchange.expect_read()?;
            Ok(HttpResponse::Ok().json(on_call::slow(door, usize::MAX)))
        }
        ("usage", None) => {
            exchange.expect_read()?;
            Ok(HttpResponse::Ok()
                .json(on_call::usage(commands, exchange.request.query_string()).await?))
        }
        ("import", None) => import::answer(commands, exchange).await,
        ("status", None) => {
            exchange.expect_read()?;
            Ok(HttpResponse::Ok().json(status(door).await))
        }
        _ => Err(Refusal::no_route(exchange.request.uri().path())),
    }
}

/// Answers `GET /admin/keys` with one page of a group's keys, and the cursor of the next page.
async fn list_keys(commands: &Commands, query: &str) -> Result<HttpResponse, Refusal> {
    let mut group = DEFAULT_GROUP.into();
    let mut pattern = Pattern::everything();
    let mut cursor = 0;
    for (name, value) in pairs(query).filter(|(_, value)| !value.is_empty()) {
        match name {
            "group" => group = unescape(value)?,
            "match" => pattern = Pattern::new(&unescape(value)?)?,
            "cursor" => {
                cursor = value
                    .parse()
                    .map_err(|_| bad_parameter(name, "give the last answer's, or 0"))?
            }
            _ => {
                return Err(bad_parameter(
                    name,
                    "unknown; the parameters are group, match and cursor",
                ));
            }
        }
    }
    let page = commands.scan(&*commands.group(&group)?, cursor, &pattern, KEYS_PER_PAGE).await?;
    let keys = Vec::from_iter(page.keys.iter().map(|key| escape(key.as_bytes()).to_string()));
    Ok(HttpResponse::Ok().json(json!({"keys": keys, "cursor": page.cursor.to_string()})))
}

/// Answers `DELETE /admin/nodes/<name>`.
async fn drain(commands: &Commands, name: &str, query: &str) -> Result<HttpResponse, Refusal> {
    let how = match query {
        "" | "force=false" => Drain::Gently,
        "force=true" => Drain::ByForce,
        _ => return Err(Refusal::bad("unknown parameter: a drain takes force=true")),
    };
    let warning =
        commands.drain_node(String::from_utf8_lossy(&unescape(name)?).into(), how).await?;
    let mut listing = listing(commands, &commands.poll_nodes().await);
    if let Some(warning) = warning {
        listing["warning"] = warning.into();
    }
    Ok(HttpResponse::Accepted().json(listing))
}

/// Returns the JSON of `/admin/nodes`: each node with its state, and the state of the cluster.
fn listing(commands: &Commands, poll: &StatusPoll) -> Value {
    let snapshot = &poll.snapshot;
    let nodes = snapshot.placement.view.members.iter().enumerate().map(|(member_index, member)| {
        json!({
            "name": member.name,
            "address": snapshot.nodes[member_index].address,
            "weight": member.weight,
            "state": poll.state(member_index).name(),
            "error": poll.error(member_index),
            "evictions": poll.status(member_index).and_then(|status| Some(status.stats?.evictions)),
        })
    });
    let view = &snapshot.placement.view;
    json!({
        "nodes": nodes.collect::<Vec<_>>(),
        "copies": view.copies,
        "strict": view.strict,
        "synced": poll.is_synced(),
        "moving": *commands.cache.cluster.moving.lock(),
    })
}

/// Returns the JSON of `/admin/status`, which has all that the status page shows.
async fn status(door: &HttpDoor) -> Value {
    let HttpDoor { commands, shared, .. } = door;
    // The events are read before the nodes are polled, so that the page lists no event that its
    // picture of the cluster does not show yet.
    let events = commands.cache.cluster.journal.entries();
    let poll = commands.poll_nodes().await;
    let snapshot = &poll.snapshot;
    let mut status = listing(commands, &poll);
    status["shares"] = snapshot.placement.shares().into();
    status["ring"] = snapshot.placement.sample(RING_SAMPLES).collect();
    status["stats"] = json!(stats::summary(shared, &poll));
    status["hot_keys"] = json!(commands.hot_keys());
    status["keys"] = poll.keys_by_group().values().sum::<u64>().into();
    status["clients"] = json!(shared.clients.busiest(on_call::BUSIEST_SOURCES));
    status["slow"] = on_call::slow(door, SLOW_REQUESTS_SHOWN);
    status["estimate"] = json!(stats::HitRates::estimate(&poll));
    status["stuck"] = json!(snapshot.stuck.map(|stuck| stuck.to_string()));
    status["router"] = commands.cache.cluster.settings.id.0.to_string().into();
    status["routers"] = snapshot.placement.view.routers.len().into();
    status["groups_differ"] = snapshot.other_routers.one_has_other_groups.into();
    status["events"] = json!(events);
    status
}
