//! The connection loop of every protocol that is not HTTP: Redis, memcached, and the link's frames.
//!
//! It works in *rounds*. A round starts every whole request that has arrived, up to one that must
//! wait for an earlier one and cannot travel with it. While the first request is with its node, the
//! round reads on and starts more. Then it writes the replies in order.
//!
//! Replies go out when no further request is at hand, or when they are many. While a client is slow
//! to take them, the loop reads on up to a bound, since many clients send a whole pipeline before
//! they read.
//!
//! | module | job |
//! |---|---|
//! | `round`, `claims` | which requests may overlap |
//! | `input`, `output` | the bytes from and to the client, within the budget |
//! | `wire` | moves them, and keeps the timeouts |

mod claims;
mod input;
mod output;
mod round;
mod wire;

pub use claims::Claims;
pub use input::{Input, Line};
pub use output::Output;
pub use round::{Offered, Round, Starter};

use crate::budget::{Budget, Reservation};
use crate::error::Error;
use crate::program::metrics::{Ending, Operation, Tally};
use crate::program::server::{Accepted, Context};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{self, Poll};
use std::time::{Duration, Instant};
use wire::{Awaiting, Wire};

/// A round ends at this many requests, or at about this many keys or bytes.
const MAX_REQUESTS: usize = 1024;
const MAX_KEYS: usize = 16 * 1024;
const MAX_BYTES: u64 = 8 << 20;
/// A round of up to this many keys and bytes is a part of what any connection costs.
const FREE_ROUND: usize = 16;
const FREE_BYTES: u64 = 256 * 1024;
/// Beyond that, room is reserved for so many keys at a time.
const RESERVED_AT_ONCE: usize = 128;
/// Roughly what a request takes in memory for each of its keys while it runs.
const KEY_BYTES: u64 = 512;

/// One client's connection, in some protocol.
pub trait Conversation: Starter {
    /// Takes the next request, if all of it is there.
    fn parse(&mut self, input: &mut Input) -> Option<Self::Request>;
    /// Whether `parse` has taken a part of one.
    fn is_in_a_request(&self) -> bool;
    /// Is ready unless the request is under way, and makes progress before `finish` is called.
    fn poll_ready(_pending: &mut Self::Pending, _cx: &mut task::Context) -> Poll<()> {
        Poll::Ready(())
    }
    /// Waits for the request, and writes its reply.
    fn finish(
        &mut self,
        pending: Self::Pending,
        output: &mut Output,
    ) -> impl Future<Output = Finished>;
    /// The time from which a request counts as slow, if any does.
    fn slow_after(&self) -> Option<Duration> {
        None
    }
    /// The request that has just been finished was slow. Of a pipeline, this is said only of the
    /// requests that the connection had to wait for, and not of those that were ready behind them.
    fn note_slow(&mut self, _timing: Timing) {}
    /// All the requests of a round have been finished, and so many of them count in the metrics.
    fn end_round(&mut self, _counted: usize, _timing: Timing) {}
    /// Writes the reply for a client that is turned away. `input` has its first bytes.
    fn turn_away(&mut self, error: &Error, input: &Input, output: &mut Output);
}

/// When a round began, and the time since.
#[derive(Clone, Copy)]
pub struct Timing {
    /// When its first request had arrived.
    pub began: Instant,
    /// The time until the reply was ready.
    pub took: Duration,
}

/// Awaits `future`, and also gives whether that meant waiting.
#[inline]
pub fn noting_wait<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = (F::Output, bool)> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        let poll = future.as_mut().poll(cx);
        has_waited |= poll.is_pending();
        poll.map(|output| (output, has_waited))
    })
}

/// The part of the budget that a long round takes.
#[derive(Default)]
struct Allowance {
    reservation: Option<Reservation>,
    /// What that covers, beyond what is free.
    keys: usize,
    bytes: u64,
}

impl Allowance {
    /// Whether a round that has so many keys may start another request.
    #[inline]
    fn covers_keys(&mut self, keys: usize, budget: &Budget) -> bool {
        let missing =
            keys.saturating_sub(FREE_ROUND + self.keys).next_multiple_of(RESERVED_AT_ONCE);
        self.keys += missing;
        missing == 0 || keys < MAX_KEYS && self.grow(missing as u64 * KEY_BYTES, budget)
    }

    /// Whether a round that has read so many bytes may read more. Nothing else charges small values.
    fn covers_bytes(&mut self, bytes: u64, budget: &Budget) -> bool {
        let missing = bytes.saturating_sub(FREE_BYTES + self.bytes);
        self.bytes += missing;
        missing == 0 || bytes < MAX_BYTES && !budget.is_busy() && self.grow(missing, budget)
    }

    fn grow(&mut self, bytes: u64, budget: &Budget) -> bool {
        self.reservation.get_or_insert_with(|| budget.charge(0)).grow_by(bytes).is_ok()
    }
}

/// What became of a request.
#[derive(Clone, Copy)]
pub struct Finished {
    /// What it counts as in the metrics, if at all.
    pub counts_as: Option<(Operation, Ending)>,
    /// The connection ends after its reply.
    pub closes: bool,
}

impl Finished {
    /// One after which the connection goes on.
    #[inline]
    pub fn counted(operation: Operation, ending: Ending) -> Self {
        Self { counts_as: Some((operation, ending)), closes: false }
    }
}

/// Why a round ended.
#[derive(PartialEq)]
enum End {
    NeedsInput,
    MayHaveMore,
    Closes,
}

struct Loop<'a, C: Conversation> {
    conversation: C,
    context: &'a Context,
    tally: &'a Tally,
    input: Input,
    output: Output,
    /// A request that clashed with the last round, and opens the next.
    held: Option<C::Request>,
    round: Round<C::Pending>,
    counts: Vec<(Operation, Ending)>,
}

/// Serves a client until it has gone.
pub async fn serve(
    conversation: impl Conversation,
    accepted: Accepted,
    context: &Context,
    tally: &Tally,
) {
    let budget = &context.shared.budget;
    let (input, output) =
        (Input::new(accepted.unread, budget.clone()), Output::new(budget.clone()));
    let (held, round, counts) = Default::default();
    let mut state = Loop { conversation, context, tally, input, output, held, round, counts };
    let mut wire = Wire::new(accepted.stream, context);
    if accepted.is_surplus {
        wire.glance(&mut state.input, &mut state.output).await;
        let error = context.shared.connection_limit.refusal();
        state.conversation.turn_away(&error, &state.input, &mut state.output);
    } else {
        state.run(&mut wire).await;
    }
    wire.close(&mut state.input, &mut state.output).await;
}

impl<C: Conversation> Loop<'_, C> {
    async fn run(&mut self, wire: &mut Wire<'_>) {
        loop {
            let awaiting = match self.round(wire).await {
                End::Closes => return,
                End::MayHaveMore if !self.output.is_worth_sending() => continue,
                End::MayHaveMore => Awaiting::Room,
                End::NeedsInput
                    if self.input.is_empty() && !self.conversation.is_in_a_request() =>
                {
                    self.round.started.shrink_to(FREE_ROUND);
                    Awaiting::NextRequest
                }
                End::NeedsInput => Awaiting::RestOfRequest,
            };
            if !wire.exchange(&mut self.input, &mut self.output, awaiting).await {
                return;
            }
        }
    }

    /// `allowance` comes to cover them.
    async fn start_requests(&mut self, wire: &mut Wire<'_>, allowance: &mut Allowance) -> End {
        let budget = &self.context.shared.budget;
        loop {
            if self.round.started.len() == MAX_REQUESTS
                || !allowance.covers_keys(self.round.size(), budget)
            {
                return End::MayHaveMore;
            }
            let next = match self.held {
                Some(_) => self.held.take(),
                None => self.conversation.parse(&mut self.input),
            };
            let Some(request) = next else {
                if self.is_in_a_long_pipeline()
                    && allowance.covers_bytes(self.input.received(), budget)
                    && self.read_while_waiting(wire).await
                {
                    continue;
                }
                return End::NeedsInput;
            };
            match self.round.offer(&mut self.conversation, request) {
                Offered::Started => {}
                Offered::StartedAlone => return End::MayHaveMore,
                Offered::MustWait(request) => {
                    self.held = Some(request);
                    return End::MayHaveMore;
                }
            }
        }
    }

    /// Whether requests have begun, and there are signs that the client is sending more.
    #[inline]
    fn is_in_a_long_pipeline(&self) -> bool {
        !self.round.started.is_empty()
            && (self.input.may_have_more() || self.conversation.is_in_a_request())
    }

    /// Waits for more input, but only until the first reply is due. So a pipeline that takes several
    /// reads need not take several round trips. Returns whether anything came.
    async fn read_while_waiting(&mut self, wire: &mut Wire<'_>) -> bool {
        poll_fn(|cx| {
            match (wire.poll_top_up(cx, &mut self.input), self.round.started.first_mut()) {
                (Poll::Pending, Some(first)) => C::poll_ready(first, cx).map(|()| false),
                (read, _) => Poll::Ready(read == Poll::Ready(true)),
            }
        })
        .await
    }

    async fn round(&mut self, wire: &mut Wire<'_>) -> End {
        let (began, mut allowance) = (Instant::now(), Allowance::default());
        let mut end = self.start_requests(wire, &mut allowance).await;
        if self.round.started.is_empty() {
            return end;
        }
        let slow_after = self.conversation.slow_after();
        // The clock is read as seldom as can be: it would cost a pipeline a twentieth of its speed.
        let (mut latest_reading, mut waited_for_client) = (None, Duration::ZERO);
        for (at, pending) in self.round.started.drain(..).enumerate() {
            let (finished, has_waited) =
                noting_wait(pin!(self.conversation.finish(pending, &mut self.output))).await;
            self.output.end_reply();
            self.counts.extend(finished.counts_as);
            latest_reading = None;
            // The wait for the first request may have passed while the round was reading on.
            if let Some(limit) = slow_after.filter(|it| at == 0 || has_waited || it.is_zero()) {
                let took = latest_reading.insert(began.elapsed()).saturating_sub(waited_for_client);
                if took >= limit {
                    self.conversation.note_slow(Timing { began, took });
                }
            }
            // A large value is fetched only now, so this keeps a round of them to the client's pace.
            if self.output.is_worth_sending() {
                let before = Instant::now();
                if !wire.exchange(&mut self.input, &mut self.output, Awaiting::Room).await {
                    end = End::Closes;
                }
                waited_for_client += before.elapsed();
            }
            if finished.closes {
                end = End::Closes;
            }
        }
        let took = latest_reading.unwrap_or_else(|| began.elapsed());
        wire.note_round(began);
        self.input.end_round();
        self.conversation.end_round(self.counts.len(), Timing { began, took });
        self.tally.record_all(self.counts.drain(..), took);
        // Requests that need no node would otherwise keep the thread for as long as they come.
        tokio::task::coop::consume_budget().await;
        end
    }
}
