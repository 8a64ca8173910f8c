//! Sends an op again after its node has said that an update of several keys holds its key.

use super::sender::BatchSender;
use super::state::LinkState;
use super::ticket::QueuedOp;
use ringcache_common::error::Error;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::sleep;

/// A hold usually lasts one round trip, so the first tries need no pause.
const TRIES_AT_ONCE: u16 = 3;
const LONGEST_PAUSE_MS: u16 = 8;
/// So many tries take about five seconds.
const MAX_TRIES: u16 = 1000;

/// Waits before the next try of a key that has been held for so many `tries`. The pauses are random,
/// or a key that is held in a steady rhythm could be held at every try.
pub async fn pause_while_locked(tries: u16) {
    if let Some(slow_tries) = tries.checked_sub(TRIES_AT_ONCE) {
        let longest_ms = (1 + slow_tries / 4).min(LONGEST_PAUSE_MS);
        sleep(Duration::from_millis(fastrand::u16(..=longest_ms).into())).await;
    }
}

/// Queues `queued_ops` on `link` again after a pause.
pub fn send_again(link: &Rc<LinkState>, queued_ops: Vec<QueuedOp>) {
    let tries = queued_ops.iter().map(|queued_op| queued_op.times_locked_out).min().unwrap_or(0);
    if tries == TRIES_AT_ONCE + 4 * LONGEST_PAUSE_MS {
        // If the hold has been abandoned, a probe leads to the emptying that ends it.
        link.target.peer.request_probe();
    }
    let link = link.clone();
    tokio::task::spawn_local(async move {
        pause_while_locked(tries).await;
        let may_send = link.is_open.get() && link.context.cluster.snapshot().is_leased();
        for mut queued_op in queued_ops {
            (queued_op.times_locked_out, queued_op.is_joined) =
                (queued_op.times_locked_out + 1, false);
            if queued_op.times_locked_out > MAX_TRIES {
                let cause = "updates of several keys have kept this key locked for too long";
                queued_op.refuse(Error::Overloaded(cause.into()));
            } else if may_send {
                link.window.borrow_mut().push(queued_op);
            } else {
                queued_op.not_run();
            }
        }
        BatchSender::call(&link);
    });
}
