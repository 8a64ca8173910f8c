//! The counts of commands that `stats` shows.

use super::command::{Action, Answer, Count, Delta, Done};
use parking_lot::Mutex;
use ringcache_common::program::counter::ThreadCounter;
use ringcache_common::program::metrics::Operation;
use std::sync::Arc;

/// What a command counts as.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The nodes count these.
    Get,
    Set,
    Cas,
    Touch,
    Incr,
    Decr,
    Delete,
    Flush,
}
const KINDS: usize = Kind::Flush as usize + 1;

/// What it found.
#[derive(Clone, Copy)]
enum Finding {
    Hit,
    Miss,
    Changed,
    Other,
}
const FINDINGS: usize = Finding::Other as usize + 1;

impl Kind {
    #[inline]
    pub fn of(action: &Action) -> Self {
        match action {
            Action::Get | Action::Fetch { touch: None, .. } => Self::Get,
            Action::Fetch { .. } | Action::Touch(_) => Self::Touch,
            Action::Store(store) if store.cas.is_some() => Self::Cas,
            Action::Store(_) | Action::FailedSet(..) => Self::Set,
            Action::Delete { .. } => Self::Delete,
            Action::Count(Count { delta: Delta::Up(_), .. }) => Self::Incr,
            Action::Count(_) => Self::Decr,
        }
    }

    /// The command that stands for its kind, whichever dialect and variant the client has used.
    #[inline]
    pub fn name(self) -> &'static str {
        ["get", "set", "cas", "touch", "incr", "decr", "delete", "flush_all"][self as usize]
    }

    /// What it counts as in the router's metrics.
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

/// One thread's. No other writes to them, so they need no lock.
#[derive(Default)]
pub struct ThreadCounts([[ThreadCounter; FINDINGS]; KINDS]);

impl ThreadCounts {
    #[inline]
    pub fn add(&self, kind: Kind, answer: &Answer) {
        let finding = match answer {
            Ok(Done::Found(_) | Done::Stored(_) | Done::Ok) => Finding::Hit,
            Ok(Done::NotFound | Done::Created(_)) => Finding::Miss,
            Ok(Done::Changed) => Finding::Changed,
            _ => Finding::Other,
        };
        self.0[kind as usize][finding as usize].add(1);
    }
}

/// Those of all threads.
#[derive(Default)]
pub struct Counts(Mutex<Vec<Arc<ThreadCounts>>>);

impl Counts {
    pub fn for_a_new_thread(&self) -> Arc<ThreadCounts> {
        self.0.lock().push_mut(Arc::default()).clone()
    }

    /// The sums, under the names that memcached uses.
    pub fn figures(&self) -> [(&'static str, u64); 14] {
        let threads = self.0.lock();
        let counts = |kind: Kind| threads.iter().map(move |thread| &thread.0[kind as usize]);
        let all = |kind| counts(kind).flatten().map(ThreadCounter::get).sum::<u64>();
        let with = |kind, finding: Finding| {
            counts(kind).map(|counts| counts[finding as usize].get()).sum()
        };
        [
            ("cmd_set", all(Kind::Set) + all(Kind::Cas)),
            ("cmd_flush", all(Kind::Flush)),
            ("cmd_touch", all(Kind::Touch)),
            ("delete_hits", with(Kind::Delete, Finding::Hit)),
            ("delete_misses", with(Kind::Delete, Finding::Miss)),
            ("incr_hits", with(Kind::Incr, Finding::Hit)),
            ("incr_misses", with(Kind::Incr, Finding::Miss)),
            ("decr_hits", with(Kind::Decr, Finding::Hit)),
            ("decr_misses", with(Kind::Decr, Finding::Miss)),
            ("cas_hits", with(Kind::Cas, Finding::Hit)),
            ("cas_misses", with(Kind::Cas, Finding::Miss)),
            ("cas_badval", with(Kind::Cas, Finding::Changed)),
            ("touch_hits", with(Kind::Touch, Finding::Hit)),
            ("touch_misses", with(Kind::Touch, Finding::Miss)),
        ]
    }
}
