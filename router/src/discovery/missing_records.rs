//! Decides how long a member may be missing from DNS before it is drained.
//!
//! A missing record does not prove that the node has been removed. Some DNS servers put only a few
//! of their records in each answer, some hide a node's record while the node restarts, and a cache
//! repeats an incomplete answer until its TTL is over. So a member is drained only when its record
//! has been missing from a number of answers in a row. That number, the *threshold*, is the highest
//! of those that apply here. The times are for the default `--discover-interval` of 5 s.
//!
//! | case | threshold, in answers | time |
//! |---|---|---|
//! | always | 12 | 1 min |
//! | the records have a TTL | as many as take twice the TTL, up to 120 | 2 min for a TTL of 60 s |
//! | the member is down, and may be restarting | 120 | 10 min |
//! | a record has been missing and has come back | ten times that gap, up to 1,200 | see below |
//!
//! The last case adapts to a server that leaves out records of live nodes. A *gap* is a run of
//! answers without some member's record, after which the record is back. Say that node `a` is
//! missing from 5 answers (25 s), and is listed again at 12:00:00. That gap raises the threshold
//! for all members to 50 answers. The raised threshold then shrinks by 1% with each answer, unless
//! another gap renews it:
//!
//! - If node `b` is missing from 12:00:05 on, the threshold has shrunk to 35 by the time that `b`
//!   has been missing from 35 answers. So `b` is drained at 12:02:55, and not at 12:01:00.
//! - By about 12:11 the threshold is back at 12.

use std::collections::BTreeMap;

/// The lowest threshold, in answers.
const MIN_THRESHOLD: u32 = 12;
/// The highest threshold, in answers, however long the gaps have been.
const MAX_THRESHOLD: u32 = 1200;
/// The lowest threshold for a member that is down, in answers. This gives it time to restart.
const MIN_THRESHOLD_WHILE_DOWN: u32 = 120;
/// The highest threshold that a long TTL can bring about, in answers.
const MAX_THRESHOLD_FOR_TTL: f64 = 120.0;
/// The threshold is this many times the longest recent gap.
const GAP_FACTOR: f64 = 10.0;
/// Each answer multiplies the remembered gap by this factor, which halves it in about 70 answers.
const GAP_DECAY: f64 = 0.99;

/// Counts, for each member, the answers in a row that have lacked its record.
#[derive(Default)]
pub struct MissingRecords {
    /// The members whose records are missing at present, by name.
    missing: BTreeMap<String, MissingRecord>,
    /// The longest recent gap, in answers, after decay. The records' TTL sets a lower bound on it.
    longest_gap: f64,
}

#[derive(Default)]
struct MissingRecord {
    /// How many answers in a row have lacked the record.
    answers: u32,
    /// Whether the member was down at the latest of those answers.
    is_down: bool,
    /// Whether the member was down at any time while its record was missing. The outage then
    /// explains the gap, so the gap is no sign of an unreliable server and raises no threshold.
    has_been_down: bool,
}

impl MissingRecords {
    /// Updates the threshold for a new answer, and forgets the names for which `is_member` is
    /// false. Call this before reporting the answer's members as listed or missing.
    ///
    /// `answers_per_ttl` is the answer's TTL divided by the time between answers: a cache may
    /// repeat one incomplete answer that many times.
    pub fn begin_answer(&mut self, answers_per_ttl: f64, is_member: impl Fn(&str) -> bool) {
        self.missing.retain(|name, _| is_member(name));
        // Within twice the TTL, a cache has to ask the server twice.
        let threshold_for_ttl = (2.0 * answers_per_ttl).min(MAX_THRESHOLD_FOR_TTL);
        self.longest_gap = (self.longest_gap * GAP_DECAY).max(threshold_for_ttl / GAP_FACTOR);
    }

    /// Returns how many answers in a row must lack a record before the record counts as removed.
    /// [`Self::note_missing`] may wait longer for a member that is down.
    pub fn threshold(&self) -> u32 {
        ((self.longest_gap * GAP_FACTOR) as u32).clamp(MIN_THRESHOLD, MAX_THRESHOLD)
    }

    /// Records that the current answer lists the member `name`, which ends its gap if it had one.
    pub fn note_listed(&mut self, name: &str) {
        if let Some(gap) = self.missing.remove(name).filter(|gap| !gap.has_been_down) {
            self.longest_gap = self.longest_gap.max(gap.answers.into());
        }
    }

    /// Records that the current answer lacks the member `name`. Returns `true` if the record has
    /// been missing for so long that the member should be drained.
    pub fn note_missing(&mut self, name: &str, is_down: bool) -> bool {
        let threshold = self.threshold().max(if is_down { MIN_THRESHOLD_WHILE_DOWN } else { 0 });
        let record = self.missing.entry(name.into()).or_default();
        if record.is_down && !is_down {
            // The node has just come back, and DNS needs time to list it again. Without a fresh
            // count, the answers from during its restart would have it drained at once.
            record.answers = 0;
        }
        record.answers = record.answers.saturating_add(1);
        record.is_down = is_down;
        record.has_been_down |= is_down;
        record.answers >= threshold
    }
}
