//! What a protocol must provide in order to be served by the connection loop.

use super::{Input, Output, Starter};
use crate::error::Error;
use crate::program::metrics::{Ending, Operation};
use std::task::{self, Poll};
use std::time::{Duration, Instant};

/// The protocol's side of one client's connection. The loop parses each request, starts it through
/// [`Starter`], and later finishes it.
pub trait Conversation: Starter {
    /// Takes the next request from `input`. Returns `None` if the request has not arrived in full.
    fn parse(&mut self, input: &mut Input) -> Option<Self::Request>;
    /// Returns whether `parse` has consumed a part of a request, and is waiting for the rest.
    fn is_in_a_request(&self) -> bool;
    /// Polls a started request, without finishing it. The loop reads further requests for as long
    /// as the round's first request is pending. So return `Pending` only if the request is under
    /// way, and will make progress before `finish` is called.
    fn poll_ready(_pending: &mut Self::Pending, _cx: &mut task::Context) -> Poll<()> {
        Poll::Ready(())
    }
    /// Writes the reply to a request that needs no wait and no further work, or else gives the
    /// request back for [`Self::finish`]. Most requests of a pipeline have their result by the
    /// time that their turn comes, and making a future for each would cost a twentieth of the
    /// speed.
    fn finish_at_once(
        &mut self,
        pending: Self::Pending,
        _output: &mut Output,
    ) -> Result<Finished, Self::Pending> {
        Err(pending)
    }
    /// Waits for a started request to end, and writes its reply to `output`.
    fn finish(
        &mut self,
        pending: Self::Pending,
        output: &mut Output,
    ) -> impl Future<Output = Finished>;
    /// Returns the duration from which a request counts as slow, or `None` if slow requests are not
    /// recorded.
    fn slow_after(&self) -> Option<Duration> {
        None
    }
    /// Called after a slow request has been finished. Within a pipeline, this is called only for
    /// the requests that the connection had to wait for, and not for those that were ready behind
    /// them.
    fn note_slow(&mut self, _timing: Timing) {}
    /// Called when all the requests of a round have been finished. `counted` is how many of them
    /// count in the metrics.
    fn end_round(&mut self, _counted: usize, _timing: Timing) {}
    /// Writes the reply for a client that is refused because there are too many connections.
    /// `input` has the first bytes that the client sent, if any.
    fn turn_away(&mut self, error: &Error, input: &Input, output: &mut Output);
}

/// The timing of a round, or of one request in it.
#[derive(Clone, Copy)]
pub struct Timing {
    /// When the round began, at which time its first request had arrived.
    pub began: Instant,
    /// The time from `began` until the request's reply, or the round's last reply, was ready.
    pub took: Duration,
}

/// What the loop must know about a request that has been finished.
#[derive(Clone, Copy)]
pub struct Finished {
    /// What the request counts as in the metrics, or `None` if it is not counted.
    pub counts_as: Option<(Operation, Ending)>,
    /// Whether the connection is to be closed after the request's reply.
    pub closes: bool,
}

impl Finished {
    /// Describes a request that counts in the metrics, and after which the connection stays open.
    #[inline]
    pub fn counted(operation: Operation, ending: Ending) -> Self {
        Self { counts_as: Some((operation, ending)), closes: false }
    }
}
