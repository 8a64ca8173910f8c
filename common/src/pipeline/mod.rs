//! The connection loop of every protocol that is not HTTP: Redis, memcached, and the link's frames.
//!
//! The loop works in *rounds*. A round starts every complete request that has arrived, without
//! waiting for any result. It stops at a request that must run after an earlier one and cannot join
//! that request's batch. While the round's first request is with its node, the round reads on and
//! starts more. Then it waits for the requests in order, and writes their replies.
//!
//! Replies are sent when no further request has arrived, or when many have piled up. While a client
//! is slow to read its replies, the loop goes on serving that client's requests, up to a limit.
//! Many clients send a whole pipeline before they read anything, and would otherwise deadlock.
//!
//! | module | job |
//! |---|---|
//! | `conversation` | what a protocol must provide |
//! | `round`, `claims` | decide which requests may run at the same time |
//! | `allowance` | reserves memory in the budget for a long round |
//! | `input`, `output` | buffer the bytes from and to the client, within the budget |
//! | `wire` | moves those bytes over the connection, and enforces the timeouts |

mod allowance;
mod claims;
mod conversation;
mod input;
mod output;
mod round;
mod wire;

pub use claims::Claims;
pub use conversation::{Conversation, Finished, Timing};
pub use input::{Input, Line};
pub use output::Output;
pub use round::{Offered, Round, Starter};

use crate::program::metrics::{Ending, Operation, Tally};
use crate::program::server::{Accepted, Context};
use allowance::{Allowance, FREE_KEYS};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, Instant};
use wire::{Awaiting, Wire};

/// The most requests in a round. Further requests wait for the next round.
const MAX_REQUESTS: usize = 1024;

/// Awaits `future`. Returns its output, and `true` if the future was not ready at the first poll.
#[inline]
pub fn noting_wait<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = (F::Output, bool)> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        let poll = future.as_mut().poll(cx);
        has_waited |= poll.is_pending();
        poll.map(|output| (output, has_waited))
    })
}

/// What the connection must do after a round.
#[derive(PartialEq)]
enum RoundEnd {
    /// The input has no further complete request, so more must be read.
    NeedsInput,
    /// The round stopped at a limit or a conflict, so further requests may be in the input already.
    MayHaveMore,
    /// The connection must be closed.
    Closes,
}

/// The state of one client's connection.
struct Connection<'a, C: Conversation> {
    conversation: C,
    context: &'a Context,
    tally: &'a Tally,
    input: Input,
    output: Output,
    /// A request that had to wait for a request of the last round, and that opens the next round.
    postponed: Option<C::Request>,
    round: Round<C::Pending>,
    /// What the finished requests of this round count as. They go into the metrics when the round
    /// ends.
    counts: Vec<(Operation, Ending)>,
}

/// Serves a client until its connection ends. A client that is over the connection limit only gets
/// an error.
pub async fn serve(
    conversation: impl Conversation,
    accepted: Accepted,
    context: &Context,
    tally: &Tally,
) {
    let budget = &context.shared.budget;
    let mut connection = Connection {
        conversation,
        context,
        tally,
        input: Input::new(accepted.unread, budget.clone()),
        output: Output::new(budget.clone()),
        postponed: None,
        round: Round::default(),
        counts: Vec::new(),
    };
    let mut wire = Wire::new(accepted.stream, context);
    if accepted.is_surplus {
        wire.read_first_bytes(&mut connection.input, &mut connection.output).await;
        let error = context.shared.connection_limit.refusal();
        connection.conversation.turn_away(&error, &connection.input, &mut connection.output);
    } else {
        connection.run(&mut wire).await;
    }
    wire.close(&mut connection.input, &mut connection.output).await;
}

impl<C: Conversation> Connection<'_, C> {
    /// Runs rounds until the connection is to be closed.
    async fn run(&mut self, wire: &mut Wire<'_>) {
        loop {
            let awaiting = match self.run_round(wire).await {
                RoundEnd::Closes => return,
                RoundEnd::MayHaveMore if !self.output.is_worth_sending() => continue,
                RoundEnd::MayHaveMore => Awaiting::OutputSpace,
                RoundEnd::NeedsInput
                    if self.input.is_empty() && !self.conversation.is_in_a_request() =>
                {
                    self.round.started.shrink_to(FREE_KEYS);
                    Awaiting::NextRequest
                }
                RoundEnd::NeedsInput => Awaiting::RestOfRequest,
            };
            if !wire.exchange(&mut self.input, &mut self.output, awaiting).await {
                return;
            }
        }
    }

    /// Starts as many requests as the round can take, and grows `allowance` to cover them. In a
    /// long pipeline, these include requests that arrive while the first is with its node.
    async fn start_requests(&mut self, wire: &mut Wire<'_>, allowance: &mut Allowance) -> RoundEnd {
        loop {
            let end = self.start_requests_in_input(allowance);
            let has_read_more = end == RoundEnd::NeedsInput
                && self.is_in_a_long_pipeline()
                && allowance.covers_bytes(self.input.received(), &self.context.shared.budget)
                && self.read_while_waiting(wire).await;
            if !has_read_more {
                return end;
            }
        }
    }

    /// Starts the requests that have arrived already, until the round can take no more.
    fn start_requests_in_input(&mut self, allowance: &mut Allowance) -> RoundEnd {
        let budget = &self.context.shared.budget;
        loop {
            if self.round.started.len() == MAX_REQUESTS
                || !allowance.covers_keys(self.round.size(), budget)
            {
                return RoundEnd::MayHaveMore;
            }
            let next = match self.postponed {
                Some(_) => self.postponed.take(),
                None => self.conversation.parse(&mut self.input),
            };
            let Some(request) = next else { return RoundEnd::NeedsInput };
            match self.round.offer(&mut self.conversation, request) {
                Offered::Started => {}
                Offered::StartedAlone => return RoundEnd::MayHaveMore,
                Offered::MustWait(request) => {
                    self.postponed = Some(request);
                    return RoundEnd::MayHaveMore;
                }
            }
        }
    }

    /// Returns whether the round has started requests, and there are signs that the client is still
    /// sending more.
    #[inline]
    fn is_in_a_long_pipeline(&self) -> bool {
        !self.round.started.is_empty()
            && (self.input.may_have_more() || self.conversation.is_in_a_request())
    }

    /// Waits for more input, but only until the round's first request is ready to be finished. A
    /// pipeline that arrives in several reads then need not take a round trip to the nodes for each
    /// read. Returns whether any input came.
    async fn read_while_waiting(&mut self, wire: &mut Wire<'_>) -> bool {
        poll_fn(|cx| {
            match (wire.poll_read_more(cx, &mut self.input), self.round.started.first_mut()) {
                (Poll::Pending, Some(first)) => C::poll_ready(first, cx).map(|()| false),
                (read, _) => Poll::Ready(read == Poll::Ready(true)),
            }
        })
        .await
    }

    /// Runs one round: starts requests, and then finishes them in order.
    async fn run_round(&mut self, wire: &mut Wire<'_>) -> RoundEnd {
        let began = Instant::now();
        let mut allowance = Allowance::default();
        let mut end = self.start_requests(wire, &mut allowance).await;
        if self.round.started.is_empty() {
            return end;
        }
        let slow_after = self.conversation.slow_after();
        // The clock is read as seldom as possible: a reading for each request would cost a pipeline
        // a twentieth of its speed. This is the time since `began`, if that was read after the
        // latest request finished.
        let mut latest_reading = None;
        // Time that is spent waiting for the client to read does not make a request slow.
        let mut waited_for_client = Duration::ZERO;
        for (position, pending) in self.round.started.drain(..).enumerate() {
            let (finished, has_waited) =
                match self.conversation.finish_at_once(pending, &mut self.output) {
                    Ok(finished) => (finished, false),
                    Err(pending) => {
                        noting_wait(pin!(self.conversation.finish(pending, &mut self.output))).await
                    }
                };
            self.output.queue_tail_if_full();
            self.counts.extend(finished.counts_as);
            latest_reading = None;
            // A request that was ready at once is not timed, unless every request counts as slow.
            // The first is always timed, since its wait may have passed while the round was reading
            // on.
            if let Some(limit) =
                slow_after.filter(|limit| position == 0 || has_waited || limit.is_zero())
            {
                let took = latest_reading.insert(began.elapsed()).saturating_sub(waited_for_client);
                if took >= limit {
                    self.conversation.note_slow(Timing { began, took });
                }
            }
            // A large value is fetched only when its request is finished. Sending between requests
            // therefore makes a round of large values go at the pace at which the client reads.
            if self.output.is_worth_sending() {
                let before = Instant::now();
                if !wire.exchange(&mut self.input, &mut self.output, Awaiting::OutputSpace).await {
                    end = RoundEnd::Closes;
                }
                waited_for_client += before.elapsed();
            }
            if finished.closes {
                end = RoundEnd::Closes;
            }
        }
        let took = latest_reading.unwrap_or_else(|| began.elapsed());
        self.record_round(wire, Timing { began, took });
        // Requests that need no node never wait. Without this chance to yield, a stream of them
        // would keep the thread from its other connections.
        tokio::task::coop::consume_budget().await;
        end
    }

    /// Reports a finished round to the timeouts, the protocol and the metrics.
    #[inline]
    fn record_round(&mut self, wire: &mut Wire<'_>, timing: Timing) {
        wire.note_round(timing.began);
        self.input.end_round();
        self.conversation.end_round(self.counts.len(), timing);
        self.tally.record_all(self.counts.drain(..), timing.took);
    }
}
