//! A link queues one thread's ops for one node, and sends them in batches.
//!
//! A link sends whatever has queued up as soon as the thread has no more requests at hand. It waits
//! neither for a timer nor for its earlier batches, of which several may be in flight. When a batch
//! fails, the link asks for a probe of the node and sends the batch again, until the link is
//! closed. After several failures of one batch, the link reports the node as failed. Whether the
//! node is ejected is decided in the `cluster` module.
//!
//! | module | job |
//! |---|---|
//! | `pending` | an op on a link, and the way back to whoever waits for its outcome |
//! | `window` | the queue and the batches in flight, with no I/O |
//! | `sender` | the task that sends the batches of one slot of the window |
//! | `locked` | sends an op again if its key was locked |
//! | `state` | what a link shares with its batch senders |
//! | `context` | what all links of a thread share |
//! | `values` | reserves memory in the budget for the values in a reply |

mod context;
mod locked;
mod pending;
mod sender;
mod state;
mod values;
mod window;

pub use context::LinkContext;
pub use locked::pause_while_locked;
pub use pending::{Delivery, Pending, QueuedOp};
pub use state::Target;
pub use values::UNCHARGED_VALUE;

use ringcache_common::error::Error;
use ringcache_common::link::Action;
use sender::BatchSender;
use state::LinkState;
use std::rc::Rc;

/// A link to one node. It holds `None` if it was closed before its first use. Dropping a link
/// closes it.
pub struct Link(Option<Rc<LinkState>>);

impl Link {
    pub fn open(context: &Rc<LinkContext>, target: Target) -> Self {
        Self(Some(Rc::new(LinkState::new(context.clone(), target))))
    }

    /// Returns a link on which every op ends as not run.
    pub fn closed() -> Self {
        Self(None)
    }

    /// Queues an op. If an `earlier` op is given, the op either runs after that op or is postponed.
    /// The op ends at once if the link is no longer open, or if its queue is full.
    #[inline]
    pub fn send(&self, queued_op: QueuedOp, earlier: Option<&Pending>) {
        let Some(link) = self.0.as_ref().filter(|link| link.is_open.get()) else {
            return queued_op.not_run();
        };
        let mut window = link.window.borrow_mut();
        let max_queue = link.context.max_queue;
        let queued = window.queue_len();
        // Ops that run under a lock are exempt from the limit, because an update that has begun to
        // write must finish. The number of locks bounds the number of such ops.
        let finishes_an_update =
            || queued_op.op().lock.is_some() && !matches!(queued_op.op().action, Action::Lock(_));
        if queued >= max_queue && !finishes_an_update() {
            let cause = format!("a node's queue is full (--max-queue is {max_queue})");
            return queued_op.refuse(Error::Overloaded(cause));
        }
        match earlier {
            Some(earlier) => window.push_behind(earlier, queued_op),
            // A renewal goes first, since the queue may be full of the very writes for which it
            // extends the lock.
            None if matches!(queued_op.op().action, Action::Renew) => window.push_first(queued_op),
            None => window.push(queued_op),
        }
        drop(window);
        // If other ops were already queued, a batch sender has been woken for them, or will be
        // woken when the next batch completes.
        if queued == 0 {
            BatchSender::wake(link);
        }
    }

    /// Whether `op` is in this link's queue.
    pub fn has_queued(&self, op: &Pending) -> bool {
        self.0.as_ref().is_some_and(|link| link.window.borrow().index_in_queue(op).is_some())
    }

    /// Stops taking ops and fails the queued ops, but lets the batches in flight be answered.
    pub fn retire(&self) {
        if let Some(link) = &self.0 {
            link.is_open.set(false);
            link.window.borrow_mut().fail_queued();
        }
    }

    /// Stops taking ops, and fails every op that is queued or in flight.
    pub fn close(&self) {
        if let Some(link) = &self.0 {
            for sender in link.senders.borrow().iter() {
                sender.abort_handle.abort();
            }
            link.window.borrow_mut().fail_in_flight();
        }
        self.retire();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}
