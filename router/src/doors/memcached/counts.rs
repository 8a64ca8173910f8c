//! Counts the door's commands by kind and result, for `stats`.

use super::command::{Action, Answer, Arithmetic, Delta, Done};
use parking_lot::Mutex;
use ringcache_common::program::counter::ThreadCounter;
use ringcache_common::program::metrics::Operation;
use std::sync::Arc;

/// The kind of command that a request is counted as, whichever dialect it came in.
#[derive(Clone, Copy)]
pub enum CommandKind {
    /// `stats` does not show the door's count of these, but the nodes' hits and misses.
    Get,
    Set,
    Cas,
    Touch,
    Incr,
    Decr,
    Delete,
    Flush,
}
const KINDS: usize = CommandKind::Flush as usize + 1;

/// What a command found at its key.
#[derive(Clone, Copy)]
enum Finding {
    Hit,
    Miss,
    CasMismatch,
    Other,
}
const FINDINGS: usize = Finding::Other as usize + 1;

impl CommandKind {
    #[inline]
    pub fn of(action: &Action) -> Self {
        match action {
            Action::Get | Action::Fetch { touch: None, .. } => Self::Get,
            Action::Fetch { .. } | Action::Touch(_) => Self::Touch,
            Action::Store(store) if store.cas.is_some() => Self::Cas,
            Action::Store(_) | Action::FailedSet(..) => Self::Set,
            Action::Delete { .. } => Self::Delete,
            Action::Arithmetic(Arithmetic { delta: Delta::Up(_), .. }) => Self::Incr,
            Action::Arithmetic(_) => Self::Decr,
        }
    }

    /// Returns the name under which the slow log and the list of clients show commands of this
    /// kind.
    #[inline]
    pub fn name(self) -> &'static str {
        ["get", "set", "cas", "touch", "incr", "decr", "delete", "flush_all"][self as usize]
    }

    /// Returns the operation that commands of this kind count as in the router's metrics.
    #[inline]
    pub fn operation(self) -> Operation {
        match self {
            Self::Get => Operation::Get,
            Self::Set | Self::Cas => Operation::Set,
            Self::Touch => Operation::Touch,
            Self::Incr | Self::Decr => Operation::Incr,
            Self::Delete => Operation::Delete,
            Self::Flush => Operation::Other,
        }
    }
}

/// The counts of one thread, by kind and finding. No other thread adds to them, so they need no
/// lock.
#[derive(Default)]
pub struct ThreadCounts([[ThreadCounter; FINDINGS]; KINDS]);

impl ThreadCounts {
    #[inline]
    pub fn add(&self, kind: CommandKind, answer: &Answer) {
        let finding = match answer {
            Ok(Done::Found(_) | Done::Stored(_) | Done::Ok) => Finding::Hit,
            Ok(Done::NotFound | Done::Created(_)) => Finding::Miss,
            Ok(Done::CasMismatch) => Finding::CasMismatch,
            _ => Finding::Other,
        };
        self.0[kind as usize][finding as usize].add(1);
    }
}

/// The counts of all threads.
#[derive(Default)]
pub struct Counts(Mutex<Vec<Arc<ThreadCounts>>>);

impl Counts {
    /// Makes the counts for one more thread.
    pub fn add_thread(&self) -> Arc<ThreadCounts> {
        self.0.lock().push_mut(Arc::default()).clone()
    }

    /// Returns the sums over all threads, under the names that memcached uses.
    pub fn figures(&self) -> [(&'static str, u64); 14] {
        let threads = self.0.lock();
        let counts = |kind: CommandKind| threads.iter().map(move |thread| &thread.0[kind as usize]);
        let all = |kind| counts(kind).flatten().map(ThreadCounter::get).sum::<u64>();
        let with = |kind, finding: Finding| {
            counts(kind).map(|counts| counts[finding as usize].get()).sum()
        };
        [
            ("cmd_set", all(CommandKind::Set) + all(CommandKind::Cas)),
            ("cmd_flush", all(CommandKind::Flush)),
            ("cmd_touch", all(CommandKind::Touch)),
            ("delete_hits", with(CommandKind::Delete, Finding::Hit)),
            ("delete_misses", with(CommandKind::Delete, Finding::Miss)),
            ("incr_hits", with(CommandKind::Incr, Finding::Hit)),
            ("incr_misses", with(CommandKind::Incr, Finding::Miss)),
            ("decr_hits", with(CommandKind::Decr, Finding::Hit)),
            ("decr_misses", with(CommandKind::Decr, Finding::Miss)),
            ("cas_hits", with(CommandKind::Cas, Finding::Hit)),
            ("cas_misses", with(CommandKind::Cas, Finding::Miss)),
            ("cas_badval", with(CommandKind::Cas, Finding::CasMismatch)),
            ("touch_hits", with(CommandKind::Touch, Finding::Hit)),
            ("touch_misses", with(CommandKind::Touch, Finding::Miss)),
        ]
    }
}
