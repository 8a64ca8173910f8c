//! Sends an op again after its node has said that an update of several keys holds its key.

use super::courier::Courier;
use super::state::State;
use super::ticket::Waiter;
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
pub async fn pause_while_held(tries: u16) {
    if let Some(slow_tries) = tries.checked_sub(TRIES_AT_ONCE) {
        let longest_ms = (1 + slow_tries / 4).min(LONGEST_PAUSE_MS);
        sleep(Duration::from_millis(fastrand::u16(..=longest_ms).into())).await;
    }
}

/// Queues `waiters` on `link` again after a pause.
pub fn send_again(link: &Rc<State>, waiters: Vec<Waiter>) {
    let tries = waiters.iter().map(|waiter| waiter.times_held).min().unwrap_or(0);
    if tries == TRIES_AT_ONCE + 4 * LONGEST_PAUSE_MS {
        // If the hold has been abandoned, a probe leads to the emptying that ends it.
        link.target.peer.poke();
    }
    let link = link.clone();
    tokio::task::spawn_local(async move {
        pause_while_held(tries).await;
        let may_send = link.is_open.get() && link.thread.cluster.snapshot().is_leased();
        for mut waiter in waiters {
            (waiter.times_held, waiter.is_joined) = (waiter.times_held + 1, false);
            if waiter.times_held > MAX_TRIES {
                let cause = "updates of several keys have kept this key held for too long";
                waiter.refuse(Error::Overloaded(cause.into()));
            } else if may_send {
                link.window.borrow_mut().push(waiter);
            } else {
                waiter.not_run();
            }
        }
        Courier::call(&link);
    });
}
