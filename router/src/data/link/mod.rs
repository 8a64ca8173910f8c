//! Batches the ops for one node.
//!
//! A link has one batch in flight. It sends whatever has queued as soon as it is free and the
//! thread has no more requests at hand; it never waits on a timer to fill a batch. It does not
//! judge the node: it asks for a probe, and keeps trying until it is closed.

mod queues;
mod sender;

pub use queues::{Delivery, Pending, Waiter};
pub use sender::{Target, Thread, UNCHARGED_VALUE};

use queues::Queues;
use ringcache_common::error::Error;
use sender::Sender;
use std::rc::Rc;
use tokio::task::AbortHandle;

pub struct Link {
    queues: Rc<Queues>,
    max_queue: usize,
    task: Option<AbortHandle>,
}

impl Link {
    pub fn open(thread: &Rc<Thread>, target: Target) -> Self {
        let queues = Rc::new(Queues { is_open: true.into(), ..Queues::default() });
        let sender = Sender::new(thread.clone(), queues.clone(), target);
        let task = tokio::task::spawn_local(sender.run()).abort_handle();
        Self { queues, max_queue: thread.max_queue, task: Some(task) }
    }

    pub fn closed() -> Self {
        Self { queues: Rc::default(), max_queue: 0, task: None }
    }

    #[inline]
    pub fn send(&self, waiter: Waiter) {
        let mut waiting = self.queues.waiting.borrow_mut();
        if !self.queues.is_open.get() {
            waiter.not_run();
        } else if waiting.len() >= self.max_queue {
            let cause = format!("a node's queue is full (--max-queue is {})", self.max_queue);
            waiter.refuse(Error::Overloaded(cause));
        } else {
            if waiting.is_empty() {
                self.queues.has_work.notify_one();
            }
            waiting.push_back(waiter);
        }
    }

    /// Takes no more ops, but lets the batch in flight finish.
    pub fn retire(&self) {
        self.queues.is_open.set(false);
        self.queues.fail_waiting();
    }

    /// Fails every op on the link.
    pub fn close(&self) {
        self.task.as_ref().inspect(|task| task.abort());
        self.queues.fail_flying();
        self.retire();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}
