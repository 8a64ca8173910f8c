//! The ops on a link, and the way back to whoever waits for each.

use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Op, Outcome};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::sync::{Notify, oneshot};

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

/// An op that has been queued. Dropping this does not cancel it.
pub struct Pending(oneshot::Receiver<Delivery>);

impl Future for Pending {
    type Output = Delivery;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Delivery> {
        let delivery = Pin::new(&mut self.0).poll(cx);
        delivery.map(|delivery| delivery.unwrap_or(Delivery::Refused(Error::InDoubt)))
    }
}

pub struct Waiter {
    pub op: Op,
    pub hash: u32,
    pub epoch: Epoch,
    /// While in flight, the position in the batch of the op that answers it.
    pub position: usize,
    /// While in flight: it was not sent, since an equal read before it was.
    pub is_riding_along: bool,
    reply: oneshot::Sender<Delivery>,
}

impl Waiter {
    #[inline]
    pub fn new(op: Op, hash: u32, epoch: Epoch) -> (Self, Pending) {
        let (reply, pending) = oneshot::channel();
        (Self { op, hash, epoch, position: 0, is_riding_along: false, reply }, Pending(pending))
    }

    #[inline]
    pub fn answer(self, outcome: Outcome) {
        let _ = self.reply.send(Delivery::Answered { op: self.op, outcome });
    }

    pub fn not_run(self) {
        let _ = self.reply.send(Delivery::NotRun(self.op));
    }

    fn unknown(self) {
        let _ = self.reply.send(Delivery::Unknown(self.op));
    }

    pub fn refuse(self, error: Error) {
        let _ = self.reply.send(Delivery::Refused(error));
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
