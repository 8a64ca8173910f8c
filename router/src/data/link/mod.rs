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
//! | `courier` | the task that sends the batches of one slot of the window |
//! | `held` | sends an op again whose key was held |
//! | `state`, `thread` | what a link's couriers share, and what a thread's links do |
//! | `values` | finds room for what a reply brings |

mod courier;
mod held;
mod state;
mod thread;
mod ticket;
mod values;
mod window;

pub use held::pause_while_held;
pub use state::Target;
pub use thread::Thread;
pub use ticket::{Delivery, Pending, Waiter};
pub use values::UNCHARGED_VALUE;

use courier::Courier;
use ringcache_common::error::Error;
use ringcache_common::link::Action;
use state::State;
use std::rc::Rc;

/// It has no state if it was closed before it was ever used.
pub struct Link(Option<Rc<State>>);

impl Link {
    pub fn open(thread: &Rc<Thread>, target: Target) -> Self {
        Self(Some(Rc::new(State::new(thread.clone(), target))))
    }

    pub fn closed() -> Self {
        Self(None)
    }

    /// Queues an op. With `earlier`, it runs after that op or is handed back unsent.
    #[inline]
    pub fn send(&self, waiter: Waiter, earlier: Option<&Pending>) {
        let Some(link) = self.0.as_ref().filter(|link| link.is_open.get()) else {
            return waiter.not_run();
        };
        let (mut window, max_queue) = (link.window.borrow_mut(), link.thread.max_queue);
        let queued = window.waiting();
        // An update that has begun to write must finish. Its holds bound the number of its ops.
        let finishes_an_update =
            || waiter.op().hold.is_some() && !matches!(waiter.op().action, Action::Hold(_));
        if queued >= max_queue && !finishes_an_update() {
            let cause = format!("a node's queue is full (--max-queue is {max_queue})");
            return waiter.refuse(Error::Overloaded(cause));
        }
        match earlier {
            Some(earlier) => window.push_behind(earlier, waiter),
            // The writes that it is to make time for may fill the queue.
            None if matches!(waiter.op().action, Action::Renew) => window.push_first(waiter),
            None => window.push(waiter),
        }
        drop(window);
        // If others wait, a courier has been called, or will be when the next batch lands.
        if queued == 0 {
            Courier::call(link);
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
            link.couriers.borrow().iter().for_each(|(_, task)| task.abort());
            link.window.borrow_mut().fail_flying();
        }
        self.retire();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}
