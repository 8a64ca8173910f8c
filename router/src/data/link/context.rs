//! What all links of one thread share, and the decision to delay a batch so that it can grow.
//!
//! A batch costs as much as several requests. So before a batch sender packs a batch, it *gathers*:
//! it yields, so that the thread can read the requests that have already arrived. Gathering never
//! waits for a timer or for I/O. It is skipped while the thread seems to have a *lone client*,
//! which sends one request at a time and so has nothing to gather.

use crate::cluster::Cluster;
use crate::net::Network;
use ringcache_common::budget::Budget;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

/// Gathering ends once the thread has queued about this many more ops, on any of its links.
const GATHER_OPS: u64 = 256;
/// Gathering is skipped after this many batches in a row that seem to come from a lone client.
const LONE_BATCHES: u32 = 8;

pub struct LinkContext {
    pub cluster: Arc<Cluster>,
    pub network: Rc<dyn Network>,
    pub budget: Budget,
    /// `--max-queue`: how many ops may be queued on one link.
    pub max_queue: usize,
    /// The number of ops that the thread has queued, plus the number of replies that it has read.
    activity: Cell<u64>,
    /// The value of `activity` when the thread last packed a batch.
    activity_at_last_batch: Cell<u64>,
    /// How many more batches must look like a lone client's before gathering is skipped. Any other
    /// batch resets this to [`LONE_BATCHES`].
    lone_batches_to_go: Cell<u32>,
}

impl LinkContext {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Rc<dyn Network>,
        budget: Budget,
        max_queue: usize,
    ) -> Self {
        Self {
            cluster,
            network,
            budget,
            max_queue,
            activity: Cell::new(0),
            activity_at_last_batch: Cell::new(0),
            lone_batches_to_go: Cell::new(0),
        }
    }

    /// Records that the thread has queued an op or read a reply.
    #[inline]
    pub fn note_activity(&self) {
        self.activity.update(|count| count + 1);
    }

    /// Records that a batch of this many `ops` is being packed.
    #[inline]
    pub(super) fn note_batch(&self, ops: usize) {
        let activity = self.activity.get();
        let since_last_batch = activity - self.activity_at_last_batch.replace(activity);
        // Between two batches of a lone client there is exactly one reply, and one new op.
        let is_lone = since_last_batch == 2 && ops == 1;
        self.lone_batches_to_go
            .update(|to_go| if is_lone { to_go.saturating_sub(1) } else { LONE_BATCHES });
    }

    /// Yields to the thread's other tasks for as long as they keep queueing ops or reading replies,
    /// up to [`GATHER_OPS`]. `queued` is the number of ops that the caller's link already has.
    pub(super) async fn gather(&self, queued: usize) {
        let has_a_lone_client = queued == 1 && self.lone_batches_to_go.get() == 0;
        let is_a_good_batch_already = queued as u64 >= GATHER_OPS / 4;
        if has_a_lone_client || is_a_good_batch_already {
            return;
        }
        let start = self.activity.get();
        loop {
            let before = self.activity.get();
            tokio::task::yield_now().await;
            if self.activity.get() == before || self.activity.get() - start >= GATHER_OPS {
                return;
            }
        }
    }
}
