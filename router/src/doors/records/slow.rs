//! The latest slow requests. No value, and no other argument than a key, is ever kept here.

use crate::commands::Commands;
use crate::doors::words::unix_time;
use crate::text::shortened_key;
use parking_lot::Mutex;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;
use ringcache_common::program::clients::Client;
use std::collections::VecDeque;
use std::time::Duration;

/// As many as Redis keeps by default.
const MAX_ENTRIES: usize = 128;
/// As in Redis, a longer key is not kept whole.
const KEY_BYTES: usize = 128;

/// What a door knows of a request.
pub struct Subject<'a> {
    pub command: &'static str,
    /// Of several keys, this is the one that was waited for last.
    pub key: Option<&'a Key>,
    pub other_keys: usize,
    pub group: Option<&'a str>,
    /// Whether the request has waited for all the owners of its key, and not only for the first.
    pub may_write: bool,
    pub client: &'a Client,
}

#[derive(Clone, serde::Serialize)]
pub struct SlowRequest {
    pub id: u64,
    /// When it ended, in milliseconds since 1970.
    pub time_ms: u64,
    pub duration_us: u64,
    pub protocol: &'static str,
    pub command: &'static str,
    pub key: Option<String>,
    pub other_keys: usize,
    pub group: Option<String>,
    /// The nodes that its key was asked of. One that was ejected meanwhile comes first.
    pub nodes: Vec<String>,
    pub client: String,
    pub client_name: String,
}

pub struct SlowLog {
    /// `--slow-after`.
    pub limit: Duration,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    /// The newest first.
    requests: VecDeque<SlowRequest>,
    count_ever: u64,
}

impl SlowLog {
    pub fn new(limit: Duration) -> Self {
        Self { limit, kept: Mutex::default() }
    }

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
        let kept = &mut *self.kept.lock();
        request.id = kept.count_ever;
        kept.count_ever += 1;
        kept.requests.truncate(MAX_ENTRIES - 1);
        kept.requests.push_front(request);
    }

    /// Up to `count` of them, the newest first.
    pub fn latest(&self, count: usize) -> Vec<SlowRequest> {
        self.kept.lock().requests.iter().take(count).cloned().collect()
    }

    /// How many are kept now.
    pub fn count(&self) -> usize {
        self.kept.lock().requests.len()
    }

    /// How many there have been.
    pub fn count_ever(&self) -> u64 {
        self.kept.lock().count_ever
    }

    pub fn clear(&self) {
        self.kept.lock().requests.clear();
    }
}
