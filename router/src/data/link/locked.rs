//! Sends an op again after its node has answered that an update has locked the op's key.
//!
//! Nodes keep no queue of the ops that wait for a lock, so the router polls.

use super::pending::QueuedOp;
use super::sender::BatchSender;
use super::state::LinkState;
use ringcache_common::error::Error;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::sleep;

/// The number of retries that are made without a pause, since a lock usually lasts for only one
/// round trip.
const TRIES_AT_ONCE: u16 = 3;
/// The upper bound of the pause grows by 1 ms after each this many further tries.
const TRIES_PER_MS: u16 = 4;
/// The upper bound of the pause stops growing at this many milliseconds.
const LONGEST_PAUSE_MS: u16 = 8;
/// After this many tries, the node is probed. If the key's lock has lapsed in a protected group,
/// the probe finds that out and has the group emptied, which ends the lock.
const TRIES_BEFORE_PROBE: u16 = TRIES_AT_ONCE + TRIES_PER_MS * LONGEST_PAUSE_MS;
/// After this many tries, which take about five seconds, the op fails as overloaded.
const MAX_TRIES: u16 = 1000;

/// Pauses before the next try of a key that earlier `tries` have found locked. The pause is random,
/// because a key that is locked in a steady rhythm could otherwise be locked at every try.
pub async fn pause_while_locked(tries: u16) {
    if let Some(slow_tries) = tries.checked_sub(TRIES_AT_ONCE) {
        let longest_ms = (1 + slow_tries / TRIES_PER_MS).min(LONGEST_PAUSE_MS);
        sleep(Duration::from_millis(fastrand::u16(..=longest_ms).into())).await;
    }
}

/// Spawns a task that pauses, and then queues `queued_ops` on `link` again. If the link has been
/// closed or the router's lease has run out by then, the ops end as not run.
pub fn send_again(link: &Rc<LinkState>, queued_ops: Vec<QueuedOp>) {
    let tries = queued_ops.iter().map(|queued_op| queued_op.times_locked_out).min().unwrap_or(0);
    if tries == TRIES_BEFORE_PROBE {
        link.target.peer.request_probe();
    }
    let link = link.clone();
    tokio::task::spawn_local(async move {
        pause_while_locked(tries).await;
        let may_send = link.is_open.get() && link.context.cluster.snapshot().is_leased();
        for mut queued_op in queued_ops {
            queued_op.times_locked_out += 1;
            // The op goes to the back of the queue, where the op before it is unrelated.
            queued_op.is_joined = false;
            if queued_op.times_locked_out > MAX_TRIES {
                let cause = "updates of several keys have kept this key locked for too long";
                queued_op.refuse(Error::Overloaded(cause.into()));
            } else if may_send {
                link.window.borrow_mut().push(queued_op);
            } else {
                queued_op.not_run();
            }
        }
        BatchSender::wake(&link);
    });
}
