//! Counts the refused commands by name, and logs the first of each name.
//!
//! Many frameworks ignore an error, so this may be the only sign that a command is not served.

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};
use ringcache_common::program::clients::Client;
use ringcache_common::program::metrics::counters;
use ringcache_common::text::printable;
use std::collections::BTreeSet;
use std::fmt::Display;

/// The most labels that come from what clients have sent.
const MAX_UNKNOWN_NAMES: usize = 64;
/// A longer word is no command or subcommand. It may well be a token or a value that was sent by mistake.
const MAX_NAME_BYTES: usize = 24;
/// The label of all the commands that get none of their own.
pub const OTHER: &str = "other";

pub struct RefusedCommands {
    counts: IntCounterVec,
    labels: Mutex<Labels>,
}

#[derive(Default)]
struct Labels {
    all: BTreeSet<String>,
    unknown_count: usize,
}

impl RefusedCommands {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let help = "Commands that were refused as not served, unknown or over a limit.";
        let counts = counters(registry, "refused_commands_total", help, &["command"])?;
        counts.with_label_values(&[OTHER]);
        Ok(Self { counts, labels: Mutex::default() })
    }

    /// Counts a command from one of the router's own lists. Each of those has its own label.
    pub fn add_known(&self, name: &str, client: &Client, cause: impl Display) {
        let is_first = self.labels.lock().all.insert(name.into());
        self.counts.with_label_values(&[name]).inc();
        if is_first {
            let (protocol, peer) = (client.protocol.name(), &client.endpoints.peer);
            let cause = printable(cause.to_string());
            log::warn!(
                "refused the {protocol} command '{name}' of {peer}: {cause} (further refusals of \
                that name are only counted, in ringcache_refused_commands_total)"
            );
        }
    }

    /// Counts a word that a client has sent as a command, and that is in none of those lists.
    pub fn add_unknown(&self, word: &[u8], client: &Client) {
        let is_of_a_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
        let looks_like_a_name =
            word.splitn(2, |&byte| byte == b'|').all(|part| part.len() <= MAX_NAME_BYTES)
                && word.first().is_some_and(u8::is_ascii_alphabetic)
                && word.iter().all(is_of_a_name);
        let name = looks_like_a_name.then(|| printable(word).to_ascii_lowercase());
        let name = name.filter(|name| self.labels.lock().finds_room_for(name));
        self.add_known(name.as_deref().unwrap_or(OTHER), client, "it is unknown");
    }
}

impl Labels {
    fn finds_room_for(&mut self, unknown_name: &str) -> bool {
        if self.all.contains(unknown_name) {
            return true;
        }
        self.unknown_count = self.unknown_count.saturating_add(1);
        self.unknown_count <= MAX_UNKNOWN_NAMES
    }
}
