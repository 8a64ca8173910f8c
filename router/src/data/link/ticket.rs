//! An op on a link, and the way back to whoever waits for it.

use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Op, Outcome};
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use tokio::time::Instant;

/// What became of an op. It comes back too, so that a retry needs no copy of it.
#[derive(Debug, PartialEq)]
pub enum Delivery {
    /// The node ran it.
    Answered { op: Op, outcome: Outcome },
    /// The link was closed, the node is at another view, or the op had to let an earlier one go
    /// first. It did not run, and never will.
    NotRun(Op),
    /// The link was closed, and the op may have run.
    Unknown(Op),
    /// There is no use in trying again, and this is the client's answer.
    Refused(Error),
}

/// An op, and what has become of it. It is written once and then stays in place, since moving
/// something of this size from queue to queue would be much of what an op costs.
struct Ticket {
    op: Op,
    status: RefCell<Status>,
    /// A later op on its key travels behind it.
    is_followed: Cell<bool>,
    /// A batch has taken it from the queue.
    has_left: Cell<bool>,
}

enum Status {
    /// With the task that waits for it.
    Open(Option<Waker>),
    Answered(Outcome),
    /// Nothing has failed, but it may be sent only when the op before it on its key has ended.
    Postponed,
    /// With when that became known.
    NotRun(Instant),
    Unknown(Instant),
    Refused(Error),
}

/// An op that has been queued. Dropping this does not cancel it. Only one clone may wait for it.
#[derive(Clone)]
pub struct Pending(Rc<Ticket>);

impl Pending {
    pub fn op(&self) -> &Op {
        &self.0.op
    }

    /// Waits until it has ended, and takes its outcome if it has one that `is_final`. Otherwise
    /// [`Self::delivery`] has the rest.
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

    /// The same, for an outcome that needs no further op.
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        self.poll_outcome(cx, |outcome| !outcome.calls_for_another_try())
    }

    /// Is ready once the op has ended.
    pub fn poll_ended(&self, cx: &Context) -> Poll<()> {
        self.poll_outcome(cx, |_| false).map(drop)
    }

    /// Whether the op still waits for a batch.
    pub fn is_queued(&self) -> bool {
        !self.0.has_left.get() && matches!(*self.0.status.borrow(), Status::Open(_))
    }

    /// Whether a later op on its key may have run with it, so that it cannot simply run again.
    pub fn is_followed(&self) -> bool {
        self.0.is_followed.get()
    }

    /// When its link failed, if that has happened.
    pub fn failed_at(&self) -> Option<Instant> {
        match *self.0.status.borrow() {
            Status::NotRun(at) | Status::Unknown(at) => Some(at),
            _ => None,
        }
    }

    /// Waits until it has ended.
    pub async fn delivery(self) -> Delivery {
        poll_fn(|cx| self.poll_ended(cx)).await;
        // A clone must not take it for an op that still waits.
        let status = self.0.status.replace(Status::Postponed);
        let op = Rc::try_unwrap(self.0).map_or_else(|shared| shared.op.clone(), |ticket| ticket.op);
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
    ticket: Rc<Ticket>,
    pub hash: u32,
    pub epoch: Epoch,
    /// It must not overtake the op before it in the queue.
    pub is_joined: bool,
    /// While in flight, the position in the batch of the op that answers it.
    pub position: usize,
    /// While in flight: it was not sent, since an equal read before it was.
    pub shares_earlier_read: bool,
    /// How often the node has said that the op's key is held.
    pub times_locked_out: u16,
}

impl QueuedOp {
    #[inline(always)]
    pub fn new(op: Op, hash: u32, epoch: Epoch) -> (Self, Pending) {
        let (status, is_followed) = (RefCell::new(Status::Open(None)), Cell::new(false));
        let ticket = Rc::new(Ticket { op, status, is_followed, has_left: Cell::new(false) });
        let pending = Pending(ticket.clone());
        (
            Self {
                ticket,
                hash,
                epoch,
                is_joined: false,
                position: 0,
                shares_earlier_read: false,
                times_locked_out: 0,
            },
            pending,
        )
    }

    #[inline]
    pub fn op(&self) -> &Op {
        &self.ticket.op
    }

    pub fn is_for(&self, pending: &Pending) -> bool {
        Rc::ptr_eq(&self.ticket, &pending.0)
    }

    /// See [`Pending::is_followed`].
    #[inline]
    pub fn is_followed(&self) -> bool {
        self.ticket.is_followed.get()
    }

    pub fn mark_followed(&self) {
        self.ticket.is_followed.set(true);
    }

    #[inline]
    pub fn mark_left(&self) {
        self.ticket.has_left.set(true);
    }

    #[inline]
    pub fn answer(self, outcome: Outcome) {
        self.end(Status::Answered(outcome));
    }

    pub fn postpone(self) {
        self.end(Status::Postponed);
    }

    pub fn not_run(self) {
        self.end(Status::NotRun(Instant::now()));
    }

    pub fn unknown(self) {
        self.end(Status::Unknown(Instant::now()));
    }

    pub fn refuse(self, error: Error) {
        self.end(Status::Refused(error));
    }

    #[inline]
    fn end(self, status: Status) {
        if let Status::Open(Some(waker)) = self.ticket.status.replace(status) {
            waker.wake();
        }
    }
}
