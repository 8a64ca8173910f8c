//! Which batches may run: those of the current epoch, each at most once, and none late.

use bytes::Bytes;
use ringcache_common::wire::{Assignment, Batch, Outcome};
use std::collections::HashMap;

/// How long a returning node waits for the routers' reports before it starts empty instead.
const REPORT_PATIENCE_MS: u64 = 500;
/// The most links on record, and how long an idle one stays there at least.
const MAX_LINKS: usize = 16_384;
const LINK_MEMORY_MS: u64 = 10 * 60 * 1000;

#[derive(Default)]
pub struct Fence {
    pub epoch: u64,
    pub view: Bytes,
    /// Routers that have yet to say what they wrote while this node was out.
    witnesses: Vec<u64>,
    reports_due_ms: u64,
    sessions: HashMap<u64, u64>,
    links: HashMap<(u64, u64), LastBatch>,
}

/// What a link's latest batch did, in case it is sent again.
#[derive(Default)]
pub struct LastBatch {
    number: u64,
    at_ms: u64,
    /// The outcomes of the ops that must not run twice, by position in the batch.
    pub writes: Vec<(usize, Outcome)>,
    /// How many ops ran. `None` until the batch has run.
    pub ran: Option<usize>,
}

impl Fence {
    /// Moves to `epoch`, if `assignment` was made for the current one. Returns whether it did.
    pub fn advance(&mut self, epoch: u64, assignment: &Assignment, now_ms: u64) -> bool {
        if assignment.from_epoch != self.epoch || epoch <= self.epoch {
            return false;
        }
        self.epoch = epoch;
        self.view = Bytes::copy_from_slice(&assignment.view);
        self.sessions.clear();
        if !assignment.witnesses.is_empty() {
            self.witnesses.extend(&assignment.witnesses);
            self.witnesses.sort_unstable();
            self.witnesses.dedup();
            self.reports_due_ms = now_ms + REPORT_PATIENCE_MS;
        }
        true
    }

    pub fn reported(&mut self, router: u64) {
        self.witnesses.retain(|&witness| witness != router);
    }

    pub fn is_awaiting(&self) -> bool {
        !self.witnesses.is_empty()
    }

    /// Stops waiting if reports are overdue. The caller must then forget everything.
    pub fn give_up_waiting(&mut self, now_ms: u64) -> bool {
        let is_overdue = self.is_awaiting() && now_ms >= self.reports_due_ms;
        if is_overdue {
            self.witnesses = Vec::new();
        }
        is_overdue
    }

    pub fn serves(&self, epoch: u64) -> bool {
        epoch == self.epoch && epoch != 0 && !self.is_awaiting()
    }

    /// The record for `batch`, if it may run or has run already.
    ///
    /// A repeat is answered at any epoch: refusing it would tell the router that it never ran.
    pub fn admit(&mut self, batch: &Batch, now_ms: u64) -> Option<&mut LastBatch> {
        let link = (batch.router, batch.link);
        let known = self.links.get(&link).map(|last| last.number);
        if known >= Some(batch.number) {
            return self.links.get_mut(&link).filter(|last| last.number == batch.number);
        } else if known.is_none() && self.links.len() >= MAX_LINKS {
            self.forget_idle_links(now_ms);
        }
        if !self.serves(batch.epoch)
            || known.is_none() && self.links.len().max(self.sessions.len()) >= MAX_LINKS
        {
            return None;
        }
        let session = self.sessions.entry(batch.router).or_default();
        if batch.session < *session {
            return None;
        }
        *session = batch.session;
        let last = self.links.entry(link).or_default();
        (last.number, last.at_ms, last.ran) = (batch.number, now_ms, None);
        last.writes.clear();
        last.writes.shrink_to(batch.ops.len().max(64));
        Some(last)
    }

    pub fn forget_idle_links(&mut self, now_ms: u64) {
        self.links.retain(|_, last| now_ms < last.at_ms + LINK_MEMORY_MS);
    }
}
