//! Sends `100 Continue` only once the handler asks for the body.
//!
//! A client that sends `Expect: 100-continue` wants to learn of a refusal before it uploads. actix
//! queues the interim reply before it calls the handler, with no way to leave the reply out. So the
//! socket holds those bytes back, and then writes or drops them.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// What actix queues.
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    /// Whatever actix writes goes to the client.
    #[default]
    Passing,
    /// A request has an expectation, and actix may still hold the end of the previous response.
    Flushing,
    /// The next bytes that actix writes are the interim reply, and the handler has yet to decide.
    Held,
    /// The handler has answered without asking for the body.
    Unwanted,
}

/// The interim reply of a connection's current request.
#[derive(Default)]
pub(super) struct Interim {
    state: Cell<State>,
    /// Wakes [`Self::hold`].
    flushed: Cell<Option<Waker>>,
}

impl Interim {
    /// Call this before actix queues an interim reply. It returns once actix has written all
    /// earlier output, so that the socket knows which bytes to hold back.
    pub async fn hold(&self) {
        self.state.set(State::Flushing);
        poll_fn(|cx| {
            if self.state.get() != State::Flushing {
                return Poll::Ready(());
            }
            self.flushed.set(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    /// Notes that actix has nothing left to write.
    pub fn note_flush(&self) {
        if self.state.get() == State::Flushing {
            self.state.set(State::Held);
            self.flushed.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Whether the client has asked to be told before it sends the body, and has not been told.
    pub fn is_held(&self) -> bool {
        self.state.get() == State::Held
    }

    /// Lets a held reply go to the client.
    pub fn send(&self) {
        if self.is_held() {
            self.state.set(State::Passing);
        }
    }

    /// Drops a held reply.
    pub fn cancel(&self) {
        if self.is_held() {
            self.state.set(State::Unwanted);
        }
    }

    /// The result of a write of `bytes` that must not reach the client, or `None` for any other.
    ///
    /// `Pending` needs no waker: the handler runs in the connection's task, and actix tries the
    /// write again whenever it has polled the handler.
    pub fn intercept(&self, bytes: &[u8]) -> Option<Poll<usize>> {
        match self.state.get() {
            State::Passing | State::Flushing => None,
            State::Held => Some(Poll::Pending),
            State::Unwanted => {
                self.state.set(State::Passing);
                bytes.starts_with(CONTINUE).then_some(Poll::Ready(CONTINUE.len()))
            }
        }
    }
}
