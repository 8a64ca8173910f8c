//! `/admin/clients`, `/admin/slow` and `/admin/usage`.

use super::HttpDoor;
use crate::commands::Commands;
use crate::doors::records::clients_to_list;
use ringcache_common::http::Refusal;
use ringcache_common::http::keys::{bad_parameter, pairs};
use ringcache_common::key::unescape;
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::Shared;
use ringcache_common::program::clients::{BusySource, Client};
use serde::Serialize;
use serde_json::{Value, json};
use std::cmp::Reverse;

pub const BUSIEST_SENDERS: usize = 10;

#[derive(Serialize)]
struct Connection {
    id: u64,
    protocol: &'static str,
    address: String,
    name: String,
    library: String,
    age_seconds: u64,
    idle_seconds: u64,
    last_command: &'static str,
    requests: u64,
    recent_requests: u64,
    bytes_received: u64,
    bytes_sent: u64,
}

impl Connection {
    fn of(client: &Client) -> Self {
        let (choices, activity, bytes) =
            (client.choices(), client.activity(), client.transferred());
        Self {
            id: client.id,
            protocol: client.protocol.name(),
            address: client.endpoints.peer.clone(),
            name: choices.name.to_string(),
            library: format!("{} {}", choices.library, choices.library_version).trim().into(),
            age_seconds: client.opened.elapsed().as_secs(),
            idle_seconds: activity.last_at.elapsed().as_secs(),
            last_command: activity.last_command,
            requests: activity.requests,
            recent_requests: client.recent_requests(),
            bytes_received: bytes.received,
            bytes_sent: bytes.sent,
        }
    }
}

#[derive(Serialize)]
struct Connections {
    open: usize,
    busiest: Vec<BusySource>,
    /// The busiest first.
    clients: Vec<Connection>,
}

/// The JSON of `/admin/clients`, which is charged to the budget since it can be long.
pub fn clients(shared: &Shared) -> Result<bytes::Bytes, Refusal> {
    /// Roughly the most that a connection takes in the list and in its text, without a long name.
    const LISTED_BYTES: u64 = 1024;

    let open = shared.clients.open();
    let (count, listed) = (open.len(), clients_to_list(open));
    let mut held = shared.budget.reserve(listed.len() as u64 * LISTED_BYTES)?;
    let mut clients = Vec::from_iter(listed.iter().map(|client| Connection::of(client)));
    clients.sort_by_key(|client| Reverse((client.recent_requests, client.requests)));
    let all =
        Connections { open: count, busiest: shared.clients.busiest(BUSIEST_SENDERS), clients };
    let text = serde_json::to_vec(&all).unwrap_or_default();
    held.grow_to(text.len() as u64)?;
    Ok(held.attach(text))
}

/// Up to `count` slow requests.
pub fn slow(door: &HttpDoor, count: usize) -> Value {
    let log = &door.records.slow;
    json!({"slow_after_ms": log.limit.as_millis() as u64, "requests": log.latest(count)})
}

pub async fn usage(commands: &Commands, query: &str) -> Result<Value, Refusal> {
    let mut group = DEFAULT_GROUP.into();
    for (name, value) in pairs(query) {
        match name {
            "group" => group = unescape(value)?,
            _ => return Err(bad_parameter(name, "unknown; the only parameter is group")),
        }
    }
    Ok(json!(commands.usage(&*commands.group(&group)?).await?))
}
