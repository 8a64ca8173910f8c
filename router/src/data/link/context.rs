//! What the links of one thread share, and when a batch is worth waiting for.

use crate::cluster::Cluster;
use crate::net::Network;
use ringcache_common::budget::Budget;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

/// Gathering ends once the thread has queued this many more ops, on any of its links.
const GATHER_OPS: u64 = 256;
/// After so many batches in a row that seem to be a lone client's, gathering is not worth a look.
const LONE_BATCHES: u32 = 8;

pub struct LinkContext {
    pub cluster: Arc<Cluster>,
    pub network: Rc<dyn Network>,
    pub budget: Budget,
    pub max_queue: usize,
    /// Counts the ops queued and the replies read.
    activity: Cell<u64>,
    /// Set when ops overlap, and counted down by each batch that seems to be a lone client's.
    crowd: Cell<u32>,
    /// The activity when the last batch was packed.
    packed_at: Cell<u64>,
}

impl LinkContext {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Rc<dyn Network>,
        budget: Budget,
        max_queue: usize,
    ) -> Self {
        let (activity, crowd, packed_at) = Default::default();
        Self { cluster, network, budget, max_queue, activity, crowd, packed_at }
    }

    #[inline]
    pub fn note_activity(&self) {
        self.activity.update(|count| count + 1);
    }

    /// Between two batches of a lone client there is exactly one reply, and one new op.
    #[inline]
    pub(super) fn note_batch(&self, ops: usize) {
        let is_lone =
            self.activity.get() - self.packed_at.replace(self.activity.get()) == 2 && ops == 1;
        self.crowd.update(|crowd| if is_lone { crowd.saturating_sub(1) } else { LONE_BATCHES });
    }

    /// Lets the thread read the requests that have already arrived, for as long as that brings
    /// more ops than the `queued` ones. A batch costs as much as several requests, and this waits
    /// for nothing.
    pub(super) async fn gather(&self, queued: usize) {
        let has_a_lone_client = queued == 1 && self.crowd.get() == 0;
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
