//! What the probes of one node have shown.

use super::Peer;
use super::clock::Moment;
use std::sync::Arc;
use std::time::Duration;

/// An ejection this soon after a return counts as flapping.
const FLAP_WINDOW: Duration = Duration::from_secs(30);
/// So many ejections in a row cost nothing. Each further one doubles the hold, from 2 s to 16 s.
const FREE_STRIKES: u32 = 3;

/// A node's answer to a probe.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub boot: u64,
    pub epoch: u64,
    /// The node has this router's report for `epoch`, and needs no other.
    pub is_ready: bool,
}

/// Why a probe failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: String,
    /// Its host says that nothing listens there, which a partition would not.
    pub is_gone: bool,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, is_gone: false }
    }
}

#[derive(Debug, Default)]
pub struct Health {
    pub peer: Arc<Peer>,
    /// The latest probe's result, unless the member has changed since.
    pub last: Option<Result<Answer, Failure>>,
    /// When that probe was sent.
    pub asked: Option<Moment>,
    /// When the node began to answer, or to fail.
    pub since: Option<Moment>,
    pub session: u64,
    strikes: u32,
    returned: Option<Moment>,
}

impl Health {
    pub fn answer(&self) -> Option<Answer> {
        self.last.as_ref()?.as_ref().ok().copied()
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.last.as_ref()?.as_ref().err()
    }

    /// Returns whether the node has just begun to answer, or to fail.
    pub fn record(&mut self, result: Result<Answer, Failure>, asked: Moment, now: Moment) -> bool {
        let has_turned = self.last.as_ref().is_none_or(|last| last.is_ok() != result.is_ok());
        if has_turned {
            self.since = Some(now);
        }
        self.session += u64::from(has_turned && result.is_err());
        (self.last, self.asked) = (Some(result), Some(asked));
        has_turned
    }

    /// It is out of the ring, and only a later answer can bring it back.
    pub fn ejected(&mut self, now: Moment) {
        self.last.take_if(|last| last.is_ok());
        let is_flapping = self.returned.is_some_and(|returned| now < returned + FLAP_WINDOW);
        self.strikes = if is_flapping { self.strikes.saturating_add(1) } else { 1 };
    }

    /// It is in the ring, perhaps on another router's word, so older evidence no longer counts.
    pub fn admitted(&mut self, boot: u64, now: Moment) {
        self.returned = Some(now);
        self.last.take_if(|last| !last.as_ref().is_ok_and(|answer| answer.boot == boot));
    }

    /// How long it must answer before it returns.
    pub fn hold(&self) -> Duration {
        match self.strikes.saturating_sub(FREE_STRIKES) {
            0 => Duration::ZERO,
            excess => Duration::from_secs(1 << excess.min(4)),
        }
    }

    pub fn has_served_hold(&self, now: Moment) -> bool {
        self.since.is_some_and(|since| now >= since + self.hold())
    }
}
