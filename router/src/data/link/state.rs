//! What a link and its couriers share, and how many batches of what size they may send.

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

/// The most batches that a link has in flight.
const WIDTH: usize = 16;

/// What a link is tied to. If any of it changes, the link is closed.
#[derive(Clone, PartialEq)]
pub struct Target {
    pub peer: Arc<Peer>,
    pub address: Address,
    pub boot: BootId,
    pub session: Session,
}

pub struct LinkState {
    pub context: Rc<LinkContext>,
    pub target: Target,
    pub connection: Box<dyn Connection>,
    /// Of any batch, since each may be waiting behind another.
    pub progress: Progress,
    pub window: RefCell<Window>,
    /// For each slot that has been used, what wakes its task and what ends it.
    pub senders: RefCell<Vec<(Rc<Notify>, AbortHandle)>>,
    pub is_open: Cell<bool>,
    /// The bytes of the last reply, for each of its outcomes.
    outcome_bytes: Cell<usize>,
}

impl LinkState {
    pub fn new(context: Rc<LinkContext>, target: Target) -> Self {
        let connection = context.network.connect(&target.address);
        let (progress, window, senders, outcome_bytes) = Default::default();
        let is_open = true.into();
        Self { context, target, connection, progress, window, senders, is_open, outcome_bytes }
    }

    /// How many batches may be in flight now.
    #[inline]
    pub fn width(&self) -> usize {
        if self.connection.overlaps_batches() && !self.context.budget.is_half_used() {
            WIDTH
        } else {
            1
        }
    }

    pub fn note_reply(&self, bytes: usize, outcomes: usize) {
        self.outcome_bytes.set(bytes / outcomes);
    }

    /// The ops that find no room in a reply must be sent again, which takes a further round trip.
    /// So where outcomes are large, the ops that wait are spread over the free slots.
    pub fn ops_for_one_batch(&self) -> usize {
        let window = self.window.borrow();
        let fitting = BATCH_BYTES.div_ceil(self.outcome_bytes.get().max(1));
        if window.waiting() <= fitting {
            return fitting;
        }
        let free_slots = self.width().saturating_sub(window.batches_in_flight()).max(1);
        fitting.max(window.waiting().div_ceil(free_slots))
    }
}
