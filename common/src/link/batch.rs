//! The call that runs ops: a batch, and the node's reply.
//!
//! A router that gets no reply sends the batch again. The node recognises such a *repeat* by its
//! link and its number, and does not run the ops a second time.

use super::{Level, Op, Outcome};
use crate::ids::{BootId, Epoch, RouterId, Session, Timestamp};

/// Ops for a node to run in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// Who sends the batch, to which process, and under which view.
    pub head: BatchHead,
    /// The ops. Decoding gives `None` for an op that is invalid or not known to this version, so
    /// that the node can answer that op alone with [`Outcome::Unsupported`].
    pub ops: Vec<Option<Op>>,
    /// When several clients ask for the same read, it travels as one op. This list has that op's
    /// index in `ops` once for each client after the first, so that the node can count those
    /// clients' hits and misses. Decoding keeps at most [`BATCH_OPS`](super::BATCH_OPS) items.
    pub shared_reads: Vec<usize>,
}

/// What a node needs in order to decide whether a batch may run, and how to answer it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BatchHead {
    /// The epoch of the view by which the router chose this node. A node runs only batches of its
    /// own epoch.
    pub epoch: Epoch,
    /// The node process that the batch is meant for. Any other process refuses the batch.
    pub boot: BootId,
    /// The router process that sends the batch.
    pub router: RouterId,
    /// The router's session with this node. The node refuses the batch if it has seen a later
    /// session of the same router.
    pub session: Session,
    /// Tells this sequence of batches from the router's other sequences. Each has one batch in
    /// flight at a time, and the node remembers the last batch of each.
    pub link: u64,
    /// Rises with each batch that has the same `link`. A repeat has the same number, and gets the
    /// outcomes that its writes had the first time.
    pub number: u64,
    /// The latest timestamp that the router has seen from any node. The node moves its own clock
    /// past this, so that its next writes count as later.
    pub clock: Timestamp,
    /// The router's protocol level.
    pub level: Level,
    /// The size in bytes of the largest value that an outcome may carry, for ops that name no such
    /// size of their own. The node caps it at [`BATCH_BYTES`](super::BATCH_BYTES). A plain read may
    /// always bring [`LARGE_VALUE`](super::LARGE_VALUE) bytes.
    pub reply_limit: u64,
    /// Whether some op must run after an earlier op on its key. Such a batch [may end
    /// early](Outcome::ends_an_ordered_batch). A repeat of it also gets the first outcomes of its
    /// reads, since a read that was sent again could see a write that was meant to come after the
    /// read.
    pub is_ordered: bool,
}

/// The answer to a [`Batch`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reply {
    /// The node's clock. No entry on the node has a later tag.
    pub clock: Timestamp,
    /// The outcome of each op, in order. The list is empty if the node refused the batch. If the
    /// list is shorter than the batch, the reply filled up or an ordered batch ended early, and the
    /// remaining ops did not run.
    pub outcomes: Vec<Outcome>,
    /// Whether the batch is a repeat that has run, and whose outcomes the node has since dropped
    /// for lack of memory. `outcomes` is then empty, although the batch was not refused.
    pub has_run_before: bool,
    /// Whether the batch was refused because it is meant for another process, such as the one that
    /// had this address before a restart.
    pub is_from_another_process: bool,
}

/// Estimates the work of a batch that has `ops` ops and has moved `bytes` bytes. The unit is the
/// work of one small op.
#[inline]
pub fn work_of(ops: usize, bytes: usize) -> u64 {
    /// Moving this many bytes costs about as much as an op.
    const BYTES_OF_AN_OP: usize = 8 * 1024;
    (ops + bytes / BYTES_OF_AN_OP) as u64
}
