//! What have the probes of one node shown?
//!
//! A node is *flapping* if it keeps being ejected soon after it returns. Such a node must answer
//! for a while before it is readmitted.

use crate::address::Address;
use crate::cluster::clock::Moment;
use crate::cluster::peer::Peer;
use crate::cluster::probe::{Answer, Failure};
use ringcache_common::ids::{BootId, Session};
use std::sync::Arc;
use std::time::Duration;

/// An ejection within this time after the node's return continues a series of ejections. A later
/// one starts a new series.
const FLAP_WINDOW: Duration = Duration::from_secs(30);
/// The number of ejections in a series after which a node still returns at once. The next ejection
/// delays its return by 2 s, and each further one doubles the delay, up to 16 s.
const EJECTIONS_WITHOUT_DELAY: u32 = 3;

/// What this router has observed of one member.
#[derive(Debug, Default)]
pub struct Health {
    pub peer: Arc<Peer>,
    /// The latest probe. `None` before the first probe, and after an ejection, an admission or a
    /// new address has made the latest one obsolete.
    pub last: Option<Observation>,
    /// The session number for batches to the node. See [`Session`].
    pub session: Session,
    /// Whether another member has answered at this member's address since `last` was recorded.
    pub leads_to_other_member: bool,
    /// The address at which the member is probed.
    address: Option<Address>,
    /// The length of the current series of ejections, each within [`FLAP_WINDOW`] of a return.
    ejections_in_a_row: u32,
    /// When a view last admitted the member, or changed it while it was in the ring.
    admitted_at: Option<Moment>,
}

/// The latest probe of a node.
#[derive(Debug)]
pub struct Observation {
    result: Result<Answer, Failure>,
    /// When the probe was sent.
    pub sent_at: Moment,
    /// When the current unbroken run of answers, or of failures, was first recorded.
    pub since: Moment,
}

impl Health {
    /// The node's answer to the latest probe, if it gave one.
    pub fn answer(&self) -> Option<Answer> {
        self.last.as_ref()?.result.as_ref().ok().copied()
    }

    /// Why the latest probe failed, if it did.
    pub fn failure(&self) -> Option<&Failure> {
        self.last.as_ref()?.result.as_ref().err()
    }

    /// When the latest probe was sent.
    pub fn last_probe_sent_at(&self) -> Option<Moment> {
        Some(self.last.as_ref()?.sent_at)
    }

    /// Whether `result` shows that the node has begun to answer, or begun to fail. The first result
    /// on record always does.
    pub fn is_transition(&self, result: &Result<Answer, Failure>) -> bool {
        self.last.as_ref().is_none_or(|last| last.result.is_ok() != result.is_ok())
    }

    /// Records the result of a probe that was sent at `sent_at`. When the node begins to fail, this
    /// starts a new session.
    pub fn record(&mut self, result: Result<Answer, Failure>, sent_at: Moment, now: Moment) {
        self.leads_to_other_member = false;
        let is_transition = self.is_transition(&result);
        if is_transition && result.is_err() {
            self.session.0 += 1;
        }
        let since = match &self.last {
            Some(last) if !is_transition => last.since,
            _ => now,
        };
        self.last = Some(Observation { result, sent_at, since });
    }

    /// Sets the address at which the node is probed. If that replaces another address, this
    /// discards the last probe, starts a new session so that batches sent to the old address are
    /// refused, and requests a probe.
    pub fn set_address(&mut self, address: &Address) {
        if self.address.as_ref() == Some(address) {
            return;
        }
        let previous = self.address.replace(address.clone());
        if previous.is_some() {
            self.last = None;
            self.leads_to_other_member = false;
            self.session.0 += 1;
            self.peer.request_probe();
        }
    }

    /// Records that a view has ejected the member. An earlier answer is discarded, so that only a
    /// new answer can bring the member back.
    pub fn record_ejection(&mut self, now: Moment) {
        self.last.take_if(|last| last.result.is_ok());
        let is_flapping =
            self.admitted_at.is_some_and(|admitted_at| now < admitted_at + FLAP_WINDOW);
        self.ejections_in_a_row =
            if is_flapping { self.ejections_in_a_row.saturating_add(1) } else { 1 };
    }

    /// Records that a view has admitted the member as the process `boot`.
    ///
    /// Another router may have made that view, on newer evidence than this router has. So the
    /// latest probe is discarded, unless it is an answer from that process.
    pub fn record_admission(&mut self, boot: Option<BootId>, now: Moment) {
        self.admitted_at = Some(now);
        let is_from_admitted_process =
            self.answer().is_some_and(|answer| Some(answer.boot) == boot);
        if !is_from_admitted_process {
            self.last = None;
        }
    }

    /// How long the node must answer without a failure before it is readmitted.
    pub fn readmission_delay(&self) -> Duration {
        match self.ejections_in_a_row.saturating_sub(EJECTIONS_WITHOUT_DELAY) {
            0 => Duration::ZERO,
            excess => Duration::from_secs(1 << excess.min(4)),
        }
    }

    /// Whether the node's current run of answers has lasted for its readmission delay. The caller
    /// checks that the latest probe was answered.
    pub fn has_waited_out_delay(&self, now: Moment) -> bool {
        self.last.as_ref().is_some_and(|last| now >= last.since + self.readmission_delay())
    }
}
