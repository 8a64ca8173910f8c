//! Batches the ops for one node.
//!
//! A link sends whatever has queued as soon as the thread has no more requests at hand. It waits
//! neither for a timer nor for its earlier batches, of which several may be in flight. It does not
//! judge the node: it asks for a probe, and keeps trying until it is closed.
//!
//! | module | job |
//! |---|---|
//! | `ticket` | an op, and the way back to whoever waits for it |
//! | `window` | what waits and what is in flight, with no I/O |
//! | `sender` | the task that sends the batches of one slot of the window |
//! | `locked` | sends an op again whose key was held |
//! | `state`, `context` | what a link's couriers share, and what a thread's links do |
//! | `values` | finds room for what a reply brings |

mod context;
mod locked;
mod sender;
mod state;
mod ticket;
mod values;
mod window;

pub use context::LinkContext;
pub use locked::pause_while_locked;
pub use state::Target;
pub use ticket::{Delivery, Pending, QueuedOp};
pub use values::UNCHARGED_VALUE;

use ringcache_common::error::Error;
use ringcache_common::link::Action;
use sender::BatchSender;
use state::LinkState;
use std::rc::Rc;

/// It has no state if it was closed before it was ever used.
pub struct Link(Option<Rc<LinkState>>);

impl Link {
    pub fn open(context: &Rc<LinkContext>, target: Target) -> Self {
        Self(Some(Rc::new(LinkState::new(context.clone(), target))))
    }

    pub fn closed() -> Self {
        Self(None)
    }

    /// Queues an op. With `earlier`, it runs after that op or is handed back unsent.
    #[inline]
    pub fn send(&self, queued_op: QueuedOp, earlier: Option<&Pending>) {
        let Some(link) = self.0.as_ref().filter(|link| link.is_open.get()) else {
            return queued_op.not_run();
        };
        let (mut window, max_queue) = (link.window.borrow_mut(), link.context.max_queue);
        let queued = window.waiting();
        // An update that has begun to write must finish. Its holds bound the number of its ops.
        let finishes_an_update =
            || queued_op.op().lock.is_some() && !matches!(queued_op.op().action, Action::Lock(_));
        if queued >= max_queue && !finishes_an_update() {
            let cause = format!("a node's queue is full (--max-queue is {max_queue})");
            return queued_op.refuse(Error::Overloaded(cause));
        }
        match earlier {
            Some(earlier) => window.push_behind(earlier, queued_op),
            // The writes that it is to make time for may fill the queue.
            None if matches!(queued_op.op().action, Action::Renew) => window.push_first(queued_op),
            None => window.push(queued_op),
        }
        drop(window);
        // If others wait, a courier has been called, or will be when the next batch lands.
        if queued == 0 {
            BatchSender::call(link);
        }
    }

    /// Whether `op` waits here for a batch.
    pub fn has_queued(&self, op: &Pending) -> bool {
        self.0.as_ref().is_some_and(|link| link.window.borrow().place_of(op).is_some())
    }

    /// Takes no more ops, but lets the batches in flight finish.
    pub fn retire(&self) {
        if let Some(link) = &self.0 {
            link.is_open.set(false);
            link.window.borrow_mut().fail_waiting();
        }
    }

    /// Fails every op on the link.
    pub fn close(&self) {
        if let Some(link) = &self.0 {
            link.senders.borrow().iter().for_each(|(_, task)| task.abort());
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
