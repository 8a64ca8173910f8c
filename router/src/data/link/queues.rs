//! The ops on a link, and the way back to whoever waits for each.

use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Op, Outcome};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use tokio::sync::Notify;
use tokio::time::Instant;

/// What became of an op. It comes back too, so that a retry needs no copy of it.
pub enum Delivery {
    /// The node ran it.
    Answered { op: Op, outcome: Outcome },
    /// The link was closed, or the node is at another view. The op did not run, and never will.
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
    fate: RefCell<Fate>,
}

enum Fate {
    /// With the task that waits for it.
    Open(Option<Waker>),
    Answered(Outcome),
    /// With when that became known.
    NotRun(Instant),
    Unknown(Instant),
    Refused(Error),
}

/// An op that has been queued. Dropping this does not cancel it.
pub struct Pending(Rc<Ticket>);

impl Pending {
    /// Waits until it has ended, and takes its outcome if it has one that `is_final`. Otherwise
    /// [`Self::delivery`] has the rest.
    #[inline]
    pub fn poll_outcome(
        &self,
        cx: &Context,
        is_final: impl Fn(&Outcome) -> bool,
    ) -> Poll<Option<Outcome>> {
        match &mut *self.0.fate.borrow_mut() {
            Fate::Answered(outcome) if is_final(outcome) => {
                Poll::Ready(Some(std::mem::replace(outcome, Outcome::Done)))
            }
            Fate::Open(waker) => {
                *waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(None),
        }
    }

    /// When its link failed, if that has happened.
    pub fn failed_at(&self) -> Option<Instant> {
        match *self.0.fate.borrow() {
            Fate::NotRun(at) | Fate::Unknown(at) => Some(at),
            _ => None,
        }
    }

    /// Waits until it has ended.
    pub async fn delivery(self) -> Delivery {
        poll_fn(|cx| self.poll_outcome(cx, |_| false)).await;
        let fate = self.0.fate.replace(Fate::Open(None));
        let op = Rc::try_unwrap(self.0).map_or_else(|shared| shared.op.clone(), |ticket| ticket.op);
        match fate {
            Fate::Answered(outcome) => Delivery::Answered { op, outcome },
            Fate::NotRun(_) => Delivery::NotRun(op),
            Fate::Unknown(_) | Fate::Open(_) => Delivery::Unknown(op),
            Fate::Refused(error) => Delivery::Refused(error),
        }
    }
}

/// The link's end of a [`Pending`] op.
pub struct Waiter {
    ticket: Rc<Ticket>,
    pub hash: u32,
    pub epoch: Epoch,
    /// While in flight, the position in the batch of the op that answers it.
    pub position: usize,
    /// While in flight: it was not sent, since an equal read before it was.
    pub is_riding_along: bool,
}

impl Waiter {
    #[inline(always)]
    pub fn new(op: Op, hash: u32, epoch: Epoch) -> (Self, Pending) {
        let ticket = Rc::new(Ticket { op, fate: RefCell::new(Fate::Open(None)) });
        (
            Self { ticket: ticket.clone(), hash, epoch, position: 0, is_riding_along: false },
            Pending(ticket),
        )
    }

    #[inline]
    pub fn op(&self) -> &Op {
        &self.ticket.op
    }

    #[inline]
    pub fn answer(self, outcome: Outcome) {
        self.end(Fate::Answered(outcome));
    }

    pub fn not_run(self) {
        self.end(Fate::NotRun(Instant::now()));
    }

    fn unknown(self) {
        self.end(Fate::Unknown(Instant::now()));
    }

    pub fn refuse(self, error: Error) {
        self.end(Fate::Refused(error));
    }

    #[inline]
    fn end(self, fate: Fate) {
        if let Fate::Open(Some(waker)) = self.ticket.fate.replace(fate) {
            waker.wake();
        }
    }
}

#[derive(Default)]
pub struct Queues {
    pub waiting: RefCell<VecDeque<Waiter>>,
    pub flying: RefCell<Vec<Waiter>>,
    /// Some try of the batch in flight may have reached the node.
    pub may_have_run: Cell<bool>,
    pub is_open: Cell<bool>,
    pub has_work: Notify,
}

impl Queues {
    pub fn fail_waiting(&self) {
        self.waiting.take().into_iter().for_each(Waiter::not_run);
    }

    pub fn fail_flying(&self) {
        let fail = if self.may_have_run.get() { Waiter::unknown } else { Waiter::not_run };
        self.flying.borrow_mut().drain(..).for_each(fail);
    }
}
