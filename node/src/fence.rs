//! Which batches may run: those of the current epoch, each at most once, and none late.

use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::ids::{Epoch, RouterId, Session};
use ringcache_common::link::{Assignment, Batch, BatchHead, Outcome};
use ringcache_common::lru::MAX_INLINE;

/// How long a returning node waits for the routers' reports before it starts empty instead.
const REPORT_PATIENCE_MS: u64 = 500;
/// The most links on record, and how long an idle one stays there at least.
const MAX_LINKS: usize = 16_384;
const LINK_MEMORY_MS: u64 = 10 * 60 * 1000;
/// The most bytes of values in the records of all links together. One of up to `ALWAYS_KEPT` bytes
/// fits even then.
const KEPT_BYTES: usize = 4 << 20;
const ALWAYS_KEPT: usize = 32;

#[derive(Default)]
pub struct Fence {
    pub epoch: Epoch,
    pub view: Bytes,
    /// Routers that have yet to say what they wrote while this node was out.
    reporters: Vec<RouterId>,
    reports_due_ms: u64,
    sessions: AHashMap<RouterId, Session>,
    links: AHashMap<LinkId, LastBatch>,
    /// The sum of their `value_bytes`.
    kept_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LinkId {
    router: RouterId,
    link: u64,
}

/// What a link's latest batch did, in case it is sent again.
#[derive(Default)]
pub struct LastBatch {
    number: u64,
    at_ms: u64,
    /// The outcomes of the ops that must not run twice, by position in the batch.
    kept: Vec<(usize, Outcome)>,
    value_bytes: usize,
    /// How many ops ran.
    ran: usize,
}

impl LastBatch {
    /// Gives the answer to a repeat.
    pub fn repeat(&self, outcomes: &mut Vec<Outcome>) {
        outcomes.resize(self.ran, Outcome::Again);
        self.kept.iter().for_each(|(at, outcome)| outcomes[*at] = outcome.clone());
    }
}

/// Makes the record of the batch that is running.
pub struct Recorder<'a> {
    last: &'a mut LastBatch,
    kept_bytes: &'a mut usize,
}

impl Recorder<'_> {
    /// The largest value that can still be kept.
    pub fn room(&self) -> u64 {
        KEPT_BYTES.saturating_sub(*self.kept_bytes).max(ALWAYS_KEPT) as u64
    }

    /// The next op has run. With an `outcome`, it must not run again.
    #[inline]
    pub fn note(&mut self, outcome: Option<&Outcome>) {
        if let Some(mut outcome) = outcome.cloned() {
            if let Some(value) = outcome.value_mut() {
                // A small one is a slice of a larger buffer.
                if value.len() <= MAX_INLINE {
                    *value = Bytes::copy_from_slice(value);
                }
                self.last.value_bytes += value.len();
                *self.kept_bytes += value.len();
            }
            self.last.kept.push((self.last.ran, outcome));
        }
        self.last.ran += 1;
    }
}

/// What to do with a batch.
pub enum Verdict<'a> {
    /// Run it, and keep its record.
    Run(Recorder<'a>),
    /// It has run: answer from its record.
    Repeat(&'a LastBatch),
    /// It is of another epoch, late, or meant for another process. Or this node still awaits
    /// reports, or has no room to record another link.
    Refuse,
}

impl Fence {
    /// One that is at `epoch` already.
    pub fn at(epoch: Epoch, view: Bytes) -> Self {
        Self { epoch, view, ..Self::default() }
    }

    /// Moves to `epoch`, if `assignment` was made for the current one. Returns whether it did.
    pub fn advance(&mut self, epoch: Epoch, assignment: &Assignment, now_ms: u64) -> bool {
        if assignment.from != self.epoch || epoch <= self.epoch {
            return false;
        }
        self.epoch = epoch;
        self.view = Bytes::copy_from_slice(&assignment.view);
        self.sessions.clear();
        if !assignment.reporters.is_empty() {
            self.reporters.extend(&assignment.reporters);
            self.reporters.sort_unstable();
            self.reporters.dedup();
            self.reports_due_ms = now_ms + REPORT_PATIENCE_MS;
        }
        true
    }

    pub fn reported(&mut self, router: RouterId) {
        self.reporters.retain(|&reporter| reporter != router);
    }

    pub fn awaits_reports(&self) -> bool {
        !self.reporters.is_empty()
    }

    /// Stops waiting if reports are overdue. The caller must then forget everything.
    pub fn give_up_waiting(&mut self, now_ms: u64) -> bool {
        let is_overdue = self.awaits_reports() && now_ms >= self.reports_due_ms;
        if is_overdue {
            self.reporters = Vec::new();
        }
        is_overdue
    }

    pub fn serves(&self, epoch: Epoch) -> bool {
        let has_assignment = self.epoch != Epoch::default();
        has_assignment && epoch == self.epoch && !self.awaits_reports()
    }

    pub fn judge(&mut self, batch: &Batch, now_ms: u64) -> Verdict<'_> {
        let BatchHead { router, link, number, .. } = batch.head;
        let link = LinkId { router, link };
        let may_run = match self.links.get(&link).map(|last| last.number) {
            // At any epoch: refusing a repeat would tell the router that it never ran.
            Some(last) if number == last => return Verdict::Repeat(&self.links[&link]),
            Some(last) => number > last,
            None => self.has_room_for_a_link(now_ms),
        };
        if !may_run || !self.serves(batch.head.epoch) {
            return Verdict::Refuse;
        }
        let latest_session = self.sessions.entry(router).or_default();
        if batch.head.session < *latest_session {
            return Verdict::Refuse;
        }
        *latest_session = batch.head.session;
        let last = self.links.entry(link).or_default();
        (last.number, last.at_ms, last.ran) = (number, now_ms, 0);
        self.kept_bytes -= std::mem::take(&mut last.value_bytes);
        last.kept.clear();
        last.kept.shrink_to(batch.ops.len().max(64));
        Verdict::Run(Recorder { last, kept_bytes: &mut self.kept_bytes })
    }

    fn has_room_for_a_link(&mut self, now_ms: u64) -> bool {
        if self.links.len() >= MAX_LINKS {
            self.forget_idle_links(now_ms);
        }
        self.links.len() < MAX_LINKS && self.sessions.len() < MAX_LINKS
    }

    pub fn forget_idle_links(&mut self, now_ms: u64) {
        self.links.retain(|_, last| now_ms < last.at_ms + LINK_MEMORY_MS);
        self.kept_bytes = self.links.values().map(|last| last.value_bytes).sum();
    }
}
