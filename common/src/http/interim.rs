//! Sends the interim reply `100 Continue` only once the handler asks for the body.
//!
//! A client that sends `Expect: 100-continue` wants to learn of a refusal before it uploads. But
//! actix queues the interim reply before it calls the handler, and has no way to leave that reply
//! out. So the socket holds those bytes back. It writes them if the handler asks for the body, and
//! drops them if the handler answers first.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// The exact bytes that actix queues as the interim reply.
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    /// Whatever actix writes goes to the client.
    #[default]
    Passing,
    /// A request with `Expect: 100-continue` has arrived, but actix may not have written the end of
    /// the previous response yet.
    Flushing,
    /// The next bytes that actix writes are the interim reply, and the handler has neither asked
    /// for the body nor answered.
    HeldBack,
    /// The handler has answered without asking for the body, so the interim reply is to be dropped.
    Unwanted,
}

/// The interim reply of a connection's current request.
#[derive(Default)]
pub(super) struct Interim {
    state: Cell<State>,
    /// Wakes the task that waits in [`Self::hold_back`].
    flush_waker: Cell<Option<Waker>>,
}

impl Interim {
    /// Prepares to hold an interim reply back. Call this before actix queues that reply. It returns
    /// once actix has written all earlier output, so that the interim reply is the next write.
    pub async fn hold_back(&self) {
        self.state.set(State::Flushing);
        poll_fn(|cx| {
            if self.state.get() != State::Flushing {
                return Poll::Ready(());
            }
            self.flush_waker.set(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    /// Notes that actix has nothing left to write.
    pub fn note_flush(&self) {
        if self.state.get() == State::Flushing {
            self.state.set(State::HeldBack);
            if let Some(waker) = self.flush_waker.take() {
                waker.wake();
            }
        }
    }

    /// Whether the client is waiting for a `100 Continue` that has not been sent.
    pub fn is_held_back(&self) -> bool {
        self.state.get() == State::HeldBack
    }

    /// Lets the interim reply go to the client, if one is held back.
    pub fn send(&self) {
        if self.is_held_back() {
            self.state.set(State::Passing);
        }
    }

    /// Arranges for the interim reply to be dropped, if one is held back.
    pub fn cancel(&self) {
        if self.is_held_back() {
            self.state.set(State::Unwanted);
        }
    }

    /// Decides about a write of `bytes` by actix. `None` means that the bytes go to the client.
    /// Otherwise the socket writes nothing, and gives actix the returned result: `Pending` while
    /// the interim reply is held back, or the reply's length in order to drop it.
    ///
    /// `Pending` needs no waker: the handler runs in the connection's task, and actix tries the
    /// write again whenever it has polled the handler.
    pub fn intercept(&self, bytes: &[u8]) -> Option<Poll<usize>> {
        match self.state.get() {
            State::Passing | State::Flushing => None,
            State::HeldBack => Some(Poll::Pending),
            State::Unwanted => {
                self.state.set(State::Passing);
                bytes.starts_with(CONTINUE).then_some(Poll::Ready(CONTINUE.len()))
            }
        }
    }
}
