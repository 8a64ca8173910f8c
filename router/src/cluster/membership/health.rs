//! What have the probes of one node shown?

use crate::address::Address;
use crate::cluster::clock::Moment;
use crate::cluster::peer::Peer;
use crate::cluster::probe::{Answer, Failure};
use ringcache_common::ids::{BootId, Session};
use std::sync::Arc;
use std::time::Duration;

/// An ejection this soon after a return counts as flapping.
const FLAP_WINDOW: Duration = Duration::from_secs(30);
/// So many ejections in a row cost nothing. Each further one doubles the hold, from 2 s to 16 s.
const FREE_STRIKES: u32 = 3;

#[derive(Debug, Default)]
pub struct Health {
    pub peer: Arc<Peer>,
    /// `None` before the first probe, and once a change of the member has outdated the last.
    pub last: Option<Observation>,
    pub session: Session,
    /// Since `last`, another member has answered at its address.
    pub leads_to_another: bool,
    /// Where it is probed.
    address: Option<Address>,
    /// Ejections in a row, each soon after a return.
    strikes: u32,
    returned: Option<Moment>,
}

/// The latest probe of a node.
#[derive(Debug)]
pub struct Observation {
    result: Result<Answer, Failure>,
    /// When it was sent.
    pub asked: Moment,
    /// When the node began to answer, or to fail.
    pub since: Moment,
}

impl Health {
    pub fn answer(&self) -> Option<Answer> {
        self.last.as_ref()?.result.as_ref().ok().copied()
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.last.as_ref()?.result.as_ref().err()
    }

    /// When the latest probe was sent.
    pub fn asked(&self) -> Option<Moment> {
        Some(self.last.as_ref()?.asked)
    }

    /// Returns whether the node has just begun to answer, or to fail.
    pub fn record(&mut self, result: Result<Answer, Failure>, asked: Moment, now: Moment) -> bool {
        self.leads_to_another = false;
        let unchanged = self.last.take().filter(|last| last.result.is_ok() == result.is_ok());
        let has_turned = unchanged.is_none();
        if has_turned && result.is_err() {
            self.session.0 += 1;
        }
        self.last =
            Some(Observation { result, asked, since: unchanged.map_or(now, |last| last.since) });
        has_turned
    }

    /// From now on it is probed at `address`. Nothing that was seen or sent elsewhere counts.
    pub fn look_at(&mut self, address: &Address) {
        if self.address.as_ref() != Some(address) && self.address.replace(address.clone()).is_some()
        {
            (self.last, self.leads_to_another) = (None, false);
            self.session.0 += 1;
            self.peer.request_probe();
        }
    }

    /// It is out of the ring, and only a later answer can bring it back.
    pub fn ejected(&mut self, now: Moment) {
        self.last.take_if(|last| last.result.is_ok());
        let is_flapping = self.returned.is_some_and(|returned| now < returned + FLAP_WINDOW);
        self.strikes = if is_flapping { self.strikes.saturating_add(1) } else { 1 };
    }

    /// It is in the ring, perhaps on another router's word, so older evidence no longer counts.
    pub fn admitted(&mut self, boot: Option<BootId>, now: Moment) {
        self.returned = Some(now);
        let agrees = self.answer().is_some_and(|answer| Some(answer.boot) == boot);
        if !agrees {
            self.last = None;
        }
    }

    /// How long it must answer before it returns.
    pub fn readmission_delay(&self) -> Duration {
        match self.strikes.saturating_sub(FREE_STRIKES) {
            0 => Duration::ZERO,
            excess => Duration::from_secs(1 << excess.min(4)),
        }
    }

    pub fn has_waited_out_delay(&self, now: Moment) -> bool {
        self.last.as_ref().is_some_and(|last| now >= last.since + self.readmission_delay())
    }
}
