//! The log of the latest slow requests, which `SLOWLOG` and `/admin/slow` show.
//!
//! Of a request's arguments, only a key is ever kept, and never a value.

use crate::commands::Commands;
use crate::doors::words::unix_time;
use crate::text::shortened_key;
use parking_lot::Mutex;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;
use ringcache_common::program::clients::Client;
use std::collections::VecDeque;
use std::time::Duration;

/// How many requests the log keeps, which is also Redis's default. The oldest is dropped first.
const MAX_ENTRIES: usize = 128;
/// A key of more bytes than this is shortened in the log, as it is in Redis.
const KEY_BYTES: usize = 128;

/// What a door knows about a slow request.
pub struct Subject<'a> {
    pub command: &'static str,
    /// The request's key. If it has several, this is the key that was waited for last.
    pub key: Option<&'a Key>,
    /// How many keys the request has besides `key`.
    pub other_keys: usize,
    pub group: Option<&'a str>,
    /// Whether the request may be a write. A write waits for all the owners of its key, and a read
    /// only for the primary.
    pub may_write: bool,
    pub client: &'a Client,
}

/// An entry of the log.
#[derive(Clone, serde::Serialize)]
pub struct SlowRequest {
    /// How many slow requests there had been before this one.
    pub id: u64,
    /// When the request ended, in milliseconds since 1970.
    pub time_ms: u64,
    pub duration_us: u64,
    pub protocol: &'static str,
    pub command: &'static str,
    pub key: Option<String>,
    /// How many keys the request had besides `key`.
    pub other_keys: usize,
    pub group: Option<String>,
    /// The names of the nodes that were asked for the key. Any that was ejected during the request
    /// comes first.
    pub nodes: Vec<String>,
    /// The client's address.
    pub client: String,
    pub client_name: String,
}

pub struct SlowLog {
    /// A request that takes at least this long is slow. This is `--slow-after`.
    pub limit: Duration,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// The latest slow requests, the newest first.
    requests: VecDeque<SlowRequest>,
    count_ever: u64,
}

impl SlowLog {
    pub fn new(limit: Duration) -> Self {
        Self { limit, entries: Mutex::default() }
    }

    /// Adds a request that has just ended. The caller has checked that the request was slow.
    #[cold]
    pub fn add(&self, commands: &Commands, subject: Subject, Timing { began, took }: Timing) {
        let Subject { command, key, other_keys, group, may_write, client } = subject;
        let mut request = SlowRequest {
            id: 0,
            time_ms: unix_time().as_millis() as u64,
            duration_us: took.as_micros() as u64,
            protocol: client.protocol.name(),
            command,
            key: key.map(|key| shortened_key(key.as_bytes(), KEY_BYTES)),
            other_keys,
            group: group.map(String::from),
            nodes: key.map(|key| commands.nodes_asked(key, may_write, began)).unwrap_or_default(),
            client: client.endpoints.peer.clone(),
            client_name: client.choices().name.to_string(),
        };
        let entries = &mut *self.entries.lock();
        request.id = entries.count_ever;
        entries.count_ever += 1;
        entries.requests.truncate(MAX_ENTRIES - 1);
        entries.requests.push_front(request);
    }

    /// Returns up to `count` slow requests, the newest first.
    pub fn latest(&self, count: usize) -> Vec<SlowRequest> {
        self.entries.lock().requests.iter().take(count).cloned().collect()
    }

    /// Returns how many requests are in the log.
    pub fn count(&self) -> usize {
        self.entries.lock().requests.len()
    }

    /// Returns how many slow requests there have been, including those that have left the log.
    pub fn count_ever(&self) -> u64 {
        self.entries.lock().count_ever
    }

    pub fn clear(&self) {
        self.entries.lock().requests.clear();
    }
}
