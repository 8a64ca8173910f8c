//! An op on a link, and the way back to whoever waits for its outcome.
//!
//! The two ends work like a oneshot channel. The link keeps a [`QueuedOp`], through which it ends
//! the op. The caller keeps a [`Pending`], from which it gets the [`Delivery`].

use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Op, Outcome};
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use tokio::time::Instant;

/// What became of an op. The op itself is handed back, so that a retry needs no clone.
#[derive(Debug, PartialEq)]
pub enum Delivery {
    /// The node has answered the op.
    Answered { op: Op, outcome: Outcome },
    /// The op did not run, and never will unless the caller sends it again. Its link was closed,
    /// the node is at another view, or the op was postponed.
    NotRun(Op),
    /// The op may have run, but its outcome is lost, usually because its link was closed.
    Unknown(Op),
    /// The op or its outcome was turned down, and should not be tried again. The error is the
    /// client's answer.
    Refused(Error),
}

/// The state that both ends of an op share. It stays in one allocation, because moving an op and
/// its outcome from queue to queue would be a large part of what an op costs.
struct SharedOp {
    op: Op,
    status: RefCell<Status>,
    /// Whether a later op on the same key has been queued behind this op.
    is_followed: Cell<bool>,
    /// Whether the op has been moved from the link's queue into a slot.
    has_left_queue: Cell<bool>,
}

/// Whether an op has ended, and how.
enum Status {
    /// The op has not ended. The waker belongs to the task that waits for the op, if there is one.
    Open(Option<Waker>),
    Answered(Outcome),
    /// Nothing has failed, but the op could not run right behind its predecessor. The caller must
    /// send the op again once the predecessor has been finished.
    Postponed,
    /// The op failed at this time, and has not run.
    NotRun(Instant),
    /// The op failed at this time, and may have run.
    Unknown(Instant),
    Refused(Error),
}

/// The caller's end of an op that has been queued. Dropping it does not cancel the op. There is
/// only one waker, so only one clone may wait for the op.
#[derive(Clone)]
pub struct Pending(Rc<SharedOp>);

impl Pending {
    pub fn op(&self) -> &Op {
        &self.0.op
    }

    /// Is ready once the op has ended. If the op has an outcome that `is_final` accepts, takes that
    /// outcome. Otherwise gives `None`, and [`Self::delivery`] tells what became of the op.
    #[inline]
    fn poll_outcome(
        &self,
        cx: &Context,
        is_final: impl Fn(&Outcome) -> bool,
    ) -> Poll<Option<Outcome>> {
        match &mut *self.0.status.borrow_mut() {
            Status::Answered(outcome) if is_final(outcome) => {
                Poll::Ready(Some(std::mem::replace(outcome, Outcome::Done)))
            }
            Status::Open(waker) => {
                *waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(None),
        }
    }

    /// Is ready once the op has ended, and takes the outcome if that calls for no further op.
    /// Otherwise gives `None`, and [`Self::delivery`] tells what became of the op.
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        self.poll_outcome(cx, |outcome| !outcome.calls_for_another_try())
    }

    /// Takes the string that the op has found, if its answer has arrived and is such a hit.
    #[inline(always)]
    pub fn take_hit(&self) -> Option<Value> {
        let Status::Answered(Outcome::Found(entry)) = &mut *self.0.status.borrow_mut() else {
            return None;
        };
        if entry.flags.is_collection() {
            return None;
        }
        let bytes = std::mem::take(&mut entry.value);
        Some(Value { bytes, tag: Some(entry.tag), ttl: entry.ttl, flags: entry.flags })
    }

    /// Whether the node's answer has arrived, and says that the op has stored its value.
    #[inline]
    pub fn has_stored(&self) -> bool {
        matches!(*self.0.status.borrow(), Status::Answered(Outcome::Stored { .. }))
    }

    /// Is ready once the op has ended. The outcome stays in place.
    pub fn poll_ended(&self, cx: &Context) -> Poll<()> {
        self.poll_outcome(cx, |_| false).map(drop)
    }

    /// Whether the op still waits for a batch.
    pub fn is_queued(&self) -> bool {
        !self.0.has_left_queue.get() && matches!(*self.0.status.borrow(), Status::Open(_))
    }

    /// Whether a later op on the same key was queued behind this op. If this op has run, the later
    /// op may have run too, so this op cannot simply be repeated.
    pub fn is_followed(&self) -> bool {
        self.0.is_followed.get()
    }

    /// When the op failed, or `None` if it is still open or was answered, refused or postponed.
    pub fn failed_at(&self) -> Option<Instant> {
        match *self.0.status.borrow() {
            Status::NotRun(time) | Status::Unknown(time) => Some(time),
            _ => None,
        }
    }

    /// Waits until the op has ended, and returns what became of it.
    pub async fn delivery(self) -> Delivery {
        poll_fn(|cx| self.poll_ended(cx)).await;
        // The status that is left behind must not be `Open`, or a clone of this handle could take
        // the op for one that is still queued.
        let status = self.0.status.replace(Status::Postponed);
        let op = Rc::try_unwrap(self.0).map_or_else(|shared| shared.op.clone(), |owned| owned.op);
        match status {
            Status::Answered(outcome) => Delivery::Answered { op, outcome },
            Status::NotRun(_) | Status::Postponed => Delivery::NotRun(op),
            Status::Unknown(_) | Status::Open(_) => Delivery::Unknown(op),
            Status::Refused(error) => Delivery::Refused(error),
        }
    }
}

/// The link's end of a [`Pending`] op.
pub struct QueuedOp {
    shared: Rc<SharedOp>,
    /// The ring hash of the op's key.
    pub hash: u32,
    /// The epoch of the view under which the op's node was chosen.
    pub epoch: Epoch,
    /// Whether the op must not overtake the op before it in the queue.
    pub is_joined: bool,
    /// While the op is in flight, the index of its outcome in the batch's reply.
    pub outcome_index: usize,
    /// While the op is in flight, whether it was left out of the batch because it gets the outcome
    /// of an equal read earlier in the batch.
    pub shares_earlier_read: bool,
    /// How often the node has answered that the op's key is locked.
    pub times_locked_out: u16,
}

impl QueuedOp {
    /// Creates both ends of `op`.
    #[inline(always)]
    pub fn new(op: Op, hash: u32, epoch: Epoch) -> (Self, Pending) {
        let shared = Rc::new(SharedOp {
            op,
            status: RefCell::new(Status::Open(None)),
            is_followed: Cell::new(false),
            has_left_queue: Cell::new(false),
        });
        let pending = Pending(shared.clone());
        let queued_op = Self {
            shared,
            hash,
            epoch,
            is_joined: false,
            outcome_index: 0,
            shares_earlier_read: false,
            times_locked_out: 0,
        };
        (queued_op, pending)
    }

    #[inline]
    pub fn op(&self) -> &Op {
        &self.shared.op
    }

    /// Whether `pending` is the other end of this op.
    pub fn is_for(&self, pending: &Pending) -> bool {
        Rc::ptr_eq(&self.shared, &pending.0)
    }

    /// See [`Pending::is_followed`].
    #[inline]
    pub fn is_followed(&self) -> bool {
        self.shared.is_followed.get()
    }

    pub fn mark_followed(&self) {
        self.shared.is_followed.set(true);
    }

    /// Records that the op has been moved into a slot, so that no later op tries to follow it.
    #[inline]
    pub fn mark_left_queue(&self) {
        self.shared.has_left_queue.set(true);
    }

    #[inline]
    pub fn answer(self, outcome: Outcome) {
        self.end(Status::Answered(outcome));
    }

    /// Ends the op as [`Status::Postponed`].
    pub fn postpone(self) {
        self.end(Status::Postponed);
    }

    /// Ends the op as failed, without having run.
    pub fn not_run(self) {
        self.end(Status::NotRun(Instant::now()));
    }

    /// Ends the op as failed, although it may have run.
    pub fn unknown(self) {
        self.end(Status::Unknown(Instant::now()));
    }

    pub fn refuse(self, error: Error) {
        self.end(Status::Refused(error));
    }

    #[inline]
    fn end(self, status: Status) {
        if let Status::Open(Some(waker)) = self.shared.status.replace(status) {
            waker.wake();
        }
    }
}
