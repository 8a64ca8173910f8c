//! The state that a link shares with its batch senders, and the limits on the number and the size
//! of its batches.

use super::context::LinkContext;
use super::window::Window;
use crate::address::Address;
use crate::cluster::Peer;
use crate::net::Connection;
use crate::timeouts::Progress;
use ringcache_common::ids::{BootId, Session};
use ringcache_common::link::BATCH_BYTES;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

/// The most batches that a link has in flight. Further ops stay queued until a batch completes.
const MAX_SLOTS: usize = 16;

/// The node process that a link leads to. If a new snapshot changes any field, the link is closed
/// and replaced.
#[derive(Clone, PartialEq)]
pub struct Target {
    pub peer: Arc<Peer>,
    pub address: Address,
    pub boot: BootId,
    /// Rises each time that the node begins to fail, so that the node can refuse late batches which
    /// this router has given up on.
    pub session: Session,
}

/// The handles on the task of one batch sender.
pub struct SenderTask {
    /// Tells the task that its slot has been reserved for the queued ops.
    pub wakeup: Rc<Notify>,
    pub abort_handle: AbortHandle,
}

pub struct LinkState {
    pub context: Rc<LinkContext>,
    pub target: Target,
    pub connection: Box<dyn Connection>,
    /// The progress of all the link's batches together. They share a connection, so a batch must
    /// not time out while the batch ahead of it is moving.
    pub progress: Progress,
    pub window: RefCell<Window>,
    /// The task of each slot that has been used, by the slot's index.
    pub senders: RefCell<Vec<SenderTask>>,
    /// False once the link has been retired or closed.
    pub is_open: Cell<bool>,
    /// The average size of an outcome in the last reply, in bytes.
    bytes_per_outcome: Cell<usize>,
}

impl LinkState {
    pub fn new(context: Rc<LinkContext>, target: Target) -> Self {
        let connection = context.network.connect(&target.address);
        Self {
            context,
            target,
            connection,
            progress: Progress::default(),
            window: RefCell::default(),
            senders: RefCell::default(),
            is_open: Cell::new(true),
            bytes_per_outcome: Cell::new(0),
        }
    }

    /// How many batches may be in flight now. That is only one if the connection cannot overlap
    /// batches, or if memory is short.
    #[inline]
    pub fn usable_slots(&self) -> usize {
        if self.connection.overlaps_batches() && !self.context.budget.is_half_used() {
            MAX_SLOTS
        } else {
            1
        }
    }

    /// Records the size of a reply and the number of its outcomes, which must not be zero.
    pub fn note_reply(&self, bytes: usize, outcomes: usize) {
        self.bytes_per_outcome.set(bytes / outcomes);
    }

    /// Returns the most ops that the next batch should take.
    ///
    /// A node ends a reply at [`BATCH_BYTES`], and the ops that are left over cost another round
    /// trip. So if the last reply suggests that the queued ops will not fit in one reply, they are
    /// spread over the free slots.
    pub fn max_ops_for_next_batch(&self) -> usize {
        let window = self.window.borrow();
        let ops_per_reply = BATCH_BYTES.div_ceil(self.bytes_per_outcome.get().max(1));
        if window.queue_len() <= ops_per_reply {
            return ops_per_reply;
        }
        let free_slots = self.usable_slots().saturating_sub(window.batches_in_flight()).max(1);
        ops_per_reply.max(window.queue_len().div_ceil(free_slots))
    }
}
