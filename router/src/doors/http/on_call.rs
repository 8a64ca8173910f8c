//! The routes for an operator who is looking into a problem: `/admin/clients`, `/admin/slow` and
//! `/admin/usage`.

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

/// How many of the busiest sources of requests `/admin/clients` and the status page show.
pub const BUSIEST_SOURCES: usize = 10;

/// One connection in the JSON of `/admin/clients`.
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
        let choices = client.choices();
        let activity = client.activity();
        let bytes = client.transferred();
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
    /// How many connections are open, which may be more than `clients` lists.
    open: usize,
    busiest: Vec<BusySource>,
    /// The open connections, the busiest first.
    clients: Vec<Connection>,
}

/// Returns the JSON of `/admin/clients`. The text can be long, so its memory is reserved in the
/// budget until it has been sent.
pub fn clients(shared: &Shared) -> Result<bytes::Bytes, Refusal> {
    /// About the most memory that one connection takes in the list and in the text together, unless
    /// its name is long.
    const BYTES_PER_CONNECTION: u64 = 1024;

    let open = shared.clients.open();
    let count = open.len();
    let listed = clients_to_list(open);
    let mut reservation = shared.budget.reserve(listed.len() as u64 * BYTES_PER_CONNECTION)?;
    let mut clients = Vec::from_iter(listed.iter().map(|client| Connection::of(client)));
    clients.sort_by_key(|client| Reverse((client.recent_requests, client.requests)));
    let connections =
        Connections { open: count, busiest: shared.clients.busiest(BUSIEST_SOURCES), clients };
    let text = serde_json::to_vec(&connections).unwrap_or_default();
    reservation.grow_to(text.len() as u64)?;
    Ok(reservation.attach(text))
}

/// Returns the JSON of `/admin/slow`, with up to `count` requests, the newest first.
pub fn slow(door: &HttpDoor, count: usize) -> Value {
    let log = &door.records.slow;
    json!({"slow_after_ms": log.limit.as_millis() as u64, "requests": log.latest(count)})
}

/// Returns the JSON of `/admin/usage`, which says what takes the memory of the group in `query`.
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
