//! Which batches may run: those of the current epoch, each at most once, and none late.

mod records;

pub use records::Record;

use ahash::AHashMap;
use bytes::Bytes;
use records::{RecordId, Records};
use ringcache_common::ids::{Epoch, RouterId, Session};
use ringcache_common::link::{Assignment, Batch, BatchHead, Outcome, Reply};

/// How long a returning node waits for the routers' reports before it starts empty instead.
const REPORT_TIMEOUT_MS: u64 = 500;
/// The most links on record. A hundred routers of 64 threads have 204,800: each thread has two
/// connections, with 16 slots each.
pub const MAX_LINKS: usize = 229_376;
/// So many of the latest links stay on record when the epoch changes. No batch from before can run
/// any more, so that record only spares a repeat its doubt. A router's start or end changes the
/// epoch, so this is how the links of dead routers give way.
const LINKS_OF_EARLIER_EPOCHS: usize = 8192;
/// Within an epoch, an idle link stays on record for at least this long.
const LINK_MEMORY_MS: u64 = 10 * 60 * 1000;
/// How often to look for such links, which takes milliseconds if there are many.
const IDLE_CHECK_MS: u64 = 30_000;

#[derive(Default)]
pub struct Fence {
    pub epoch: Epoch,
    pub view: Bytes,
    /// Routers that have yet to say what they wrote while this node was out.
    reporters: Vec<RouterId>,
    reports_due_ms: u64,
    sessions: AHashMap<RouterId, Session>,
    links: AHashMap<LinkId, LastBatch>,
    pub records: Records,
    idle_check_due_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LinkId {
    router: RouterId,
    link: u64,
}

/// A link's latest batch.
#[derive(Default)]
struct LastBatch {
    number: u64,
    at_ms: u64,
    /// It has none if all its ops are safe to run again.
    record: Option<RecordId>,
}

/// The node has no room to record another link.
#[derive(Debug, PartialEq)]
pub struct TooManyLinks;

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
        self.sessions = AHashMap::new();
        self.forget_all_but_the_latest_links();
        if !assignment.reporters.is_empty() {
            self.reporters.extend(&assignment.reporters);
            self.reporters.sort_unstable();
            self.reporters.dedup();
            self.reports_due_ms = now_ms + REPORT_TIMEOUT_MS;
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

    /// Has `run` fill in the batch's outcomes and its record, if the batch may run. A repeat gets its
    /// outcomes from that record. Any other batch gets none: it is late or of another epoch, or this
    /// node still awaits reports.
    pub fn pass(
        &mut self,
        Batch { head, ops, .. }: &Batch,
        now_ms: u64,
        reply: &mut Reply,
        run: impl FnOnce(&mut Record, &mut Vec<Outcome>),
    ) -> Result<(), TooManyLinks> {
        let link = LinkId { router: head.router, link: head.link };
        match self.links.get(&link) {
            // At any epoch: refusing a repeat would tell the router that it never ran.
            Some(last) if head.number == last.number => {
                match last.record.map(|id| self.records.get(id)) {
                    None => reply.outcomes.resize(ops.len(), Outcome::Again),
                    Some(Some(record)) => record.repeat(&mut reply.outcomes),
                    Some(None) => reply.has_run_before = true,
                }
                return Ok(());
            }
            Some(last) if head.number < last.number => return Ok(()),
            _ if !self.serves(head.epoch) => return Ok(()),
            None if self.links.len().max(self.sessions.len()) >= MAX_LINKS => {
                return Err(TooManyLinks);
            }
            _ => {}
        }
        if self.is_of_latest_session(head) {
            let last = self.links.entry(link).or_default();
            let mut record = last.record.and_then(|id| self.records.take(id)).unwrap_or_default();
            record.reuse(ops.len());
            run(&mut record, &mut reply.outcomes);
            let record = self.records.add(record);
            *last = LastBatch { number: head.number, at_ms: now_ms, record };
        }
        Ok(())
    }

    fn is_of_latest_session(&mut self, head: &BatchHead) -> bool {
        let latest = self.sessions.entry(head.router).or_default();
        *latest = head.session.max(*latest);
        *latest == head.session
    }

    pub fn forget_idle_links(&mut self, now_ms: u64) {
        if now_ms >= self.idle_check_due_ms {
            self.idle_check_due_ms = now_ms + IDLE_CHECK_MS;
            self.forget_links(|last| now_ms >= last.at_ms + LINK_MEMORY_MS);
        }
    }

    fn forget_all_but_the_latest_links(&mut self) {
        if self.links.len() > LINKS_OF_EARLIER_EPOCHS {
            let mut times = Vec::from_iter(self.links.values().map(|last| last.at_ms));
            let surplus = times.len() - LINKS_OF_EARLIER_EPOCHS;
            let (_, &mut too_old_ms, _) = times.select_nth_unstable(surplus - 1);
            self.forget_links(|last| last.at_ms <= too_old_ms);
        }
    }

    fn forget_links(&mut self, is_old: impl Fn(&LastBatch) -> bool) {
        for (_, last) in self.links.extract_if(|_, last| is_old(last)) {
            last.record.and_then(|id| self.records.take(id));
        }
        self.links.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests;
