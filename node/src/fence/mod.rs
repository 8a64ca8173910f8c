//! The *fence* decides which batches may run. A batch runs only if it belongs to the node's current
//! epoch, has not run before, and is not late. A batch is late if a later batch of its link has
//! run, or if its router has begun a new *session*, which a router does when it gives up on the
//! batches that it has in flight to the node.
//!
//! A *link*, in this module, is a series of numbered batches of which only one is in flight at a
//! time: one slot of a router's connection. The fence remembers the last batch of each link, so
//! that a repeat of that batch is answered from a [`Record`] and does not run again.

mod records;

pub use records::Record;

use ahash::AHashMap;
use bytes::Bytes;
use records::{RecordId, Records};
use ringcache_common::ids::{Epoch, RouterId, Session};
use ringcache_common::link::{Assignment, Batch, BatchHead, Outcome, Reply};

/// How long a node that returns to the ring waits for the routers' reports. After this time it
/// forgets all its entries and serves without the reports.
const REPORT_TIMEOUT_MS: u64 = 500;
/// The most links that the fence tracks. At this limit, a batch on a new link fails with
/// [`TooManyLinks`]. A hundred routers of 64 threads need 204,800 links, since each thread has two
/// connections with 16 slots each.
pub const MAX_LINKS: usize = 229_376;
/// When the epoch changes, the fence keeps at most this many of the most recently used links.
///
/// Dropping a link is safe then, because no batch of an earlier epoch can run. A kept link only
/// lets the router of a repeated batch learn what the first run did. The epoch changes whenever a
/// router starts or ends, so this limit is what clears out the links of dead routers.
const LINKS_KEPT_ACROSS_EPOCHS: usize = 8192;
/// Within one epoch, the fence tracks an idle link for at least this long.
const LINK_MEMORY_MS: u64 = 10 * 60 * 1000;
/// How often the fence looks for idle links. The search takes milliseconds if there are many links.
const IDLE_CHECK_MS: u64 = 30_000;

/// The node's current epoch, and what the node remembers of the batches that have run.
#[derive(Default)]
pub struct Fence {
    /// The epoch of the node's assignment, or the default if the node has never had one.
    pub epoch: Epoch,
    /// The encoded view of `epoch`. The node never decodes it, and only hands it back to routers.
    pub view: Bytes,
    /// The routers that have yet to report which keys they wrote while this node was out of the
    /// ring. The node runs no batch until this list is empty.
    reporters: Vec<RouterId>,
    /// When the node stops waiting for `reporters`.
    reports_due_ms: u64,
    /// The latest session that each router has used in this epoch.
    sessions: AHashMap<RouterId, Session>,
    links: AHashMap<LinkId, LastBatch>,
    pub records: Records,
    /// When [`Self::forget_idle_links`] next searches the links.
    idle_check_due_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LinkId {
    router: RouterId,
    link: u64,
}

/// The latest batch that has run on a link.
#[derive(Default)]
struct LastBatch {
    number: u64,
    ran_at_ms: u64,
    /// The record of the batch's outcomes, or `None` if all its ops are safe to run again.
    record: Option<RecordId>,
}

/// The error for a batch on a new link when the fence already tracks [`MAX_LINKS`] links or
/// routers.
#[derive(Debug, PartialEq)]
pub struct TooManyLinks;

impl Fence {
    /// Creates a fence that starts at `epoch`, for a node that has loaded a state file.
    pub fn at_epoch(epoch: Epoch, view: Bytes) -> Self {
        Self { epoch, view, ..Self::default() }
    }

    /// Moves the fence to `epoch` and returns `true`. Returns `false`, and changes nothing, if
    /// `assignment` was not computed from the current epoch or `epoch` is not a later one.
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

    /// Notes that the report of `router` has been applied.
    pub fn reported(&mut self, router: RouterId) {
        self.reporters.retain(|&reporter| reporter != router);
    }

    pub fn awaits_reports(&self) -> bool {
        !self.reporters.is_empty()
    }

    /// Stops waiting for reports if they are overdue, and returns `true` if so. The caller must
    /// then forget all entries, because any of them may be stale.
    pub fn give_up_waiting(&mut self, now_ms: u64) -> bool {
        let is_overdue = self.awaits_reports() && now_ms >= self.reports_due_ms;
        if is_overdue {
            self.reporters = Vec::new();
        }
        is_overdue
    }

    /// Returns whether the node may answer a request that was made under `epoch`.
    pub fn serves(&self, epoch: Epoch) -> bool {
        let has_assignment = self.epoch != Epoch::default();
        has_assignment && epoch == self.epoch && !self.awaits_reports()
    }

    /// Calls `run` if the batch may run. `run` must fill in the batch's record and the reply's
    /// outcomes.
    ///
    /// A repeat of a link's last batch does not run. It gets its outcomes from the record, or
    /// [`Reply::has_run_before`] if the record has been evicted. A batch is refused, and its reply
    /// left without outcomes, if it is late, if it belongs to another epoch, or if the node still
    /// awaits reports.
    pub fn pass(
        &mut self,
        Batch { head, ops, .. }: &Batch,
        now_ms: u64,
        reply: &mut Reply,
        run: impl FnOnce(&mut Record, &mut Vec<Outcome>),
    ) -> Result<(), TooManyLinks> {
        let link = LinkId { router: head.router, link: head.link };
        match self.links.get(&link) {
            // A repeat is answered whatever its epoch, so that the router learns the outcomes.
            // After a refusal, the batch's writes would be in doubt.
            Some(last) if head.number == last.number => {
                self.answer_repeat(last, ops.len(), reply);
                return Ok(());
            }
            Some(last) if head.number < last.number => return Ok(()),
            _ if !self.serves(head.epoch) => return Ok(()),
            None if self.links.len().max(self.sessions.len()) >= MAX_LINKS => {
                return Err(TooManyLinks);
            }
            _ => {}
        }
        if self.admit_session(head) {
            let last = self.links.entry(link).or_default();
            let mut record = last.record.and_then(|id| self.records.take(id)).unwrap_or_default();
            record.reuse(ops.len());
            run(&mut record, &mut reply.outcomes);
            let record = self.records.add(record);
            *last = LastBatch { number: head.number, ran_at_ms: now_ms, record };
        }
        Ok(())
    }

    /// Fills in the reply to a repeat of the batch `last`, which has `op_count` ops.
    fn answer_repeat(&self, last: &LastBatch, op_count: usize, reply: &mut Reply) {
        let Some(id) = last.record else {
            reply.outcomes.resize(op_count, Outcome::Again);
            return;
        };
        match self.records.get(id) {
            Some(record) => record.repeat(&mut reply.outcomes),
            None => reply.has_run_before = true,
        }
    }

    /// Remembers the batch's session if it is its router's latest. Returns `false` if the router
    /// has already used a later session, and so has given up on this batch.
    fn admit_session(&mut self, head: &BatchHead) -> bool {
        let latest = self.sessions.entry(head.router).or_default();
        *latest = head.session.max(*latest);
        *latest == head.session
    }

    /// Drops the links that have been idle for [`LINK_MEMORY_MS`]. Does nothing if the last search
    /// was less than [`IDLE_CHECK_MS`] ago.
    pub fn forget_idle_links(&mut self, now_ms: u64) {
        if now_ms >= self.idle_check_due_ms {
            self.idle_check_due_ms = now_ms + IDLE_CHECK_MS;
            self.forget_links(|last| now_ms >= last.ran_at_ms + LINK_MEMORY_MS);
        }
    }

    fn forget_all_but_the_latest_links(&mut self) {
        if self.links.len() > LINKS_KEPT_ACROSS_EPOCHS {
            let mut times = Vec::from_iter(self.links.values().map(|last| last.ran_at_ms));
            let surplus = times.len() - LINKS_KEPT_ACROSS_EPOCHS;
            let (_, &mut too_old_ms, _) = times.select_nth_unstable(surplus - 1);
            self.forget_links(|last| last.ran_at_ms <= too_old_ms);
        }
    }

    /// Drops the links for which `is_old` returns `true`, along with their records.
    fn forget_links(&mut self, is_old: impl Fn(&LastBatch) -> bool) {
        for (_, last) in self.links.extract_if(|_, last| is_old(last)) {
            if let Some(id) = last.record {
                self.records.take(id);
            }
        }
        self.links.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests;
