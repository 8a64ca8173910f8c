//! The connection loop of every protocol that is not HTTP: Redis, memcached, and the link's frames.
//!
//! It works in *rounds*. A round starts every whole request that has arrived, up to one that must
//! wait for an earlier one and cannot travel with it, and then writes their replies in order. Replies go out when no further
//! request is at hand, or they are many. While a client is slow to take them, the loop reads on up to a bound, since
//! many clients send a whole pipeline before they read.
//!
//! | module | job |
//! |---|---|
//! | `claims` | which requests must not overlap |
//! | `input`, `output` | the bytes from and to the client, within the budget |
//! | `wire` | moves them, and keeps the timeouts |

mod claims;
mod input;
mod output;
mod wire;

pub use claims::Claims;
pub use input::{Input, Line};
pub use output::Output;

use crate::budget::Reservation;
use crate::error::Error;
use crate::program::metrics::{Ending, Operation, Tally};
use crate::program::server::{Accepted, Context};
use claims::Need;
use std::time::Instant;
use wire::{Awaiting, Wire};

/// A round ends at about this many requests.
const MAX_ROUND: usize = 1024;
/// A round of up to this many requests is a part of what any connection costs.
const FREE_ROUND: usize = 16;
/// Beyond that, room is reserved for so many at a time.
const RESERVED_AT_ONCE: usize = 128;
/// Roughly what a request takes in memory while it runs.
const REQUEST_BYTES: u64 = 512;

/// One client's connection, in some protocol.
pub trait Conversation {
    /// A request that has been read. Broken framing is one too, whose answer closes.
    type Request;
    /// One that has begun.
    type Pending;

    /// Takes the next request, if all of it is there.
    fn parse(&mut self, input: &mut Input) -> Option<Self::Request>;
    /// Whether `parse` has taken a part of one.
    fn is_in_a_request(&self) -> bool;
    /// Says what the request must not overlap with.
    fn claim(&self, request: &Self::Request, claims: &mut Claims);
    /// Whether it can begin now and still run after `earlier`, the last request on its key.
    fn can_follow(&self, _request: &Self::Request, _earlier: &Self::Pending) -> bool {
        false
    }
    /// Begins it without waiting. `earlier` is given if it follows that.
    fn start(&mut self, request: Self::Request, earlier: Option<&Self::Pending>) -> Self::Pending;
    /// Waits for it, and writes its reply.
    fn finish(
        &mut self,
        pending: Self::Pending,
        output: &mut Output,
    ) -> impl Future<Output = Finished>;
    /// Writes the reply for a client that is turned away. `input` has its first bytes.
    fn turn_away(&mut self, error: &Error, input: &Input, output: &mut Output);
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
enum Round {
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
    claims: Claims,
    started: Vec<C::Pending>,
    counts: Vec<(Operation, Ending)>,
}

/// Serves a client until it has gone.
pub async fn serve(
    conversation: impl Conversation,
    client: Accepted,
    context: &Context,
    tally: &Tally,
) {
    let budget = &context.shared.budget;
    let (input, output) = (Input::new(client.unread, budget.clone()), Output::new(budget.clone()));
    let (held, claims, started, counts) = Default::default();
    let mut state =
        Loop { conversation, context, tally, input, output, held, claims, started, counts };
    let mut wire = Wire::new(client.stream, context);
    if client.is_surplus {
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
                Round::Closes => return,
                Round::MayHaveMore if !self.output.is_worth_sending() => continue,
                Round::MayHaveMore => Awaiting::Room,
                Round::NeedsInput
                    if self.input.is_empty() && !self.conversation.is_in_a_request() =>
                {
                    self.started.shrink_to(FREE_ROUND);
                    Awaiting::NextRequest
                }
                Round::NeedsInput => Awaiting::RestOfRequest,
            };
            if !wire.exchange(&mut self.input, &mut self.output, awaiting).await {
                return;
            }
        }
    }

    /// `reservation` comes to cover them.
    async fn start_requests(
        &mut self,
        wire: &mut Wire<'_>,
        reservation: &mut Option<Reservation>,
    ) -> Round {
        let mut covered = FREE_ROUND + 1;
        loop {
            let count = self.started.len();
            if count >= covered {
                let held = reservation.get_or_insert_with(|| self.context.shared.budget.charge(0));
                covered += RESERVED_AT_ONCE;
                if count >= MAX_ROUND
                    || held.grow_by(RESERVED_AT_ONCE as u64 * REQUEST_BYTES).is_err()
                {
                    return Round::MayHaveMore;
                }
            }
            let next = self.held.take().or_else(|| self.conversation.parse(&mut self.input));
            let Some(request) = next else {
                // A long pipeline takes several reads, and need not take several round trips.
                if count > 0 && self.input.may_have_more() && wire.top_up(&mut self.input).await {
                    continue;
                }
                return Round::NeedsInput;
            };
            let need = self.claims.of(count, |claims| self.conversation.claim(&request, claims));
            let earlier = match need {
                Need::After(at) => Some(&self.started[at]),
                _ => None,
            };
            let follows = earlier.is_some_and(|it| self.conversation.can_follow(&request, it));
            if need != Need::Nothing && count > 0 && !follows {
                self.held = Some(request);
                return Round::MayHaveMore;
            }
            let pending = self.conversation.start(request, earlier);
            self.started.push(pending);
            if need == Need::Alone {
                return Round::MayHaveMore;
            }
        }
    }

    async fn round(&mut self, wire: &mut Wire<'_>) -> Round {
        let (began, mut reservation) = (Instant::now(), None);
        let mut end = self.start_requests(wire, &mut reservation).await;
        if self.started.is_empty() {
            return end;
        }
        for pending in self.started.drain(..) {
            let finished = self.conversation.finish(pending, &mut self.output).await;
            self.output.end_reply();
            self.counts.extend(finished.counts_as);
            // A large value is fetched only now, so this keeps a round of them to the client's pace.
            let is_lost = self.output.is_worth_sending()
                && !wire.exchange(&mut self.input, &mut self.output, Awaiting::Room).await;
            if finished.closes || is_lost {
                end = Round::Closes;
            }
        }
        wire.note_round(began);
        self.tally.record_all(self.counts.drain(..), began.elapsed(), self.input.take_received());
        // Requests that need no node would otherwise keep the thread for as long as they come.
        tokio::task::coop::consume_budget().await;
        end
    }
}
