//! Counts refused commands by name, and logs the first refusal of each name.
//!
//! Many frameworks ignore an error, so these counts may be the only sign that an application needs
//! a command which the router does not serve.

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};
use ringcache_common::program::clients::Client;
use ringcache_common::program::metrics::counters;
use ringcache_common::text::printable;
use std::collections::BTreeSet;
use std::fmt::Display;

/// The most unknown commands that get a label of their own, so that clients cannot make the metrics
/// grow without bound. Further ones count as [`OTHER`].
const MAX_UNKNOWN_NAMES: usize = 64;
/// The longest word that is taken for the name of a command or a subcommand. A longer word counts
/// as [`OTHER`], since it may well be a token or a value that was sent by mistake.
const MAX_NAME_BYTES: usize = 24;
/// The label shared by all commands that get no label of their own.
pub const OTHER: &str = "other";

/// The metric `ringcache_refused_commands_total`, which has a label for each command's name.
pub struct RefusedCommands {
    counts: IntCounterVec,
    labels: Mutex<Labels>,
}

#[derive(Default)]
struct Labels {
    /// The labels that have been counted, and so logged, at least once.
    all: BTreeSet<String>,
    /// How often an unknown name has asked for a new label, whether or not it got one.
    unknown_count: usize,
}

impl RefusedCommands {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let help = "Commands that were refused as not served, unknown or over a limit.";
        let counts = counters(registry, "refused_commands_total", help, &["command"])?;
        // This creates the series, so that the metric is there before the first refusal.
        counts.with_label_values(&[OTHER]);
        Ok(Self { counts, labels: Mutex::default() })
    }

    /// Counts a refusal under the label `name`, and logs `cause` if it is the first for that label.
    /// `name` must come from one of the router's own lists, and not from a client.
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

    /// Counts a word that a client has sent as a command, and that the router does not know. The
    /// word gets its own label if it looks like a name, and if there are not too many labels.
    pub fn add_unknown(&self, word: &[u8], client: &Client) {
        let name = looks_like_a_name(word).then(|| printable(word).to_ascii_lowercase());
        let name = name.filter(|name| self.labels.lock().allow_label(name));
        self.add_known(name.as_deref().unwrap_or(OTHER), client, "it is unknown");
    }
}

/// Whether `word` could be the name of a command, or of a subcommand in the form `command|sub`.
fn looks_like_a_name(word: &[u8]) -> bool {
    let is_name_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
    word.splitn(2, |&byte| byte == b'|').all(|part| part.len() <= MAX_NAME_BYTES)
        && word.first().is_some_and(u8::is_ascii_alphabetic)
        && word.iter().all(is_name_byte)
}

impl Labels {
    /// Returns whether `unknown_name` may be a label. A new name uses up one of the
    /// [`MAX_UNKNOWN_NAMES`].
    fn allow_label(&mut self, unknown_name: &str) -> bool {
        if self.all.contains(unknown_name) {
            return true;
        }
        self.unknown_count = self.unknown_count.saturating_add(1);
        self.unknown_count <= MAX_UNKNOWN_NAMES
    }
}
