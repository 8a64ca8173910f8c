//! Has a member's record been missing for long enough to give the member up?
//!
//! A missing record is weak evidence. Some servers list only a few of their records in each answer,
//! and some hide a node's record while the node restarts. Time is counted here in answers.

use std::collections::BTreeMap;

const SHORTEST_WAIT: u32 = 12;
const LONGEST_WAIT: u32 = 1200;
/// For a member that is down, and so may be restarting.
const WAIT_WHILE_DOWN: u32 = 120;
/// A record must be missing for this many times as long as any has been that then came back.
const MARGIN: f64 = 10.0;
/// How much of that longest gap is remembered from one answer to the next.
const MEMORY: f64 = 0.99;

#[derive(Default)]
pub struct Absences {
    /// By the member's name.
    missing: BTreeMap<String, Absence>,
    longest_gap: f64,
}

#[derive(Default)]
struct Absence {
    answers: u32,
    is_down: bool,
    /// The gap has a reason, and so says nothing about the server.
    has_been_down: bool,
}

impl Absences {
    /// Begins on an answer. A cache may repeat it, gaps and all, for `repeats` answers.
    pub fn begin_answer(&mut self, repeats: f64, is_member: impl Fn(&str) -> bool) {
        self.missing.retain(|name, _| is_member(name));
        let two_fresh_answers = (2.0 * repeats).min(WAIT_WHILE_DOWN.into());
        self.longest_gap = (self.longest_gap * MEMORY).max(two_fresh_answers / MARGIN);
    }

    /// For how many answers in a row a record must be missing.
    pub fn patience(&self) -> u32 {
        ((self.longest_gap * MARGIN) as u32).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }

    /// The answer lists this member.
    pub fn listed(&mut self, name: &str) {
        if let Some(gap) = self.missing.remove(name).filter(|gap| !gap.has_been_down) {
            self.longest_gap = self.longest_gap.max(gap.answers.into());
        }
    }

    /// The answer lacks this member. Returns whether it is to be given up.
    pub fn missing(&mut self, name: &str, is_down: bool) -> bool {
        let patience = self.patience().max(if is_down { WAIT_WHILE_DOWN } else { 0 });
        let absence = self.missing.entry(name.into()).or_default();
        if absence.is_down && !is_down {
            // It has returned, and its record gets the full time to follow.
            absence.answers = 0;
        }
        absence.answers = absence.answers.saturating_add(1);
        (absence.is_down, absence.has_been_down) = (is_down, absence.has_been_down || is_down);
        absence.answers >= patience
    }
}
