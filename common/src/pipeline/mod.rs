//! The connection loop of every protocol that is not HTTP: Redis, memcached, and the link's frames.
//!
//! It works in *rounds*. A round starts every whole request that has arrived, up to one that must
//! wait for an earlier one, and then writes their replies in order. Replies go out when no further
//! request is at hand, or they are many. While a client is slow to take them, the loop reads on up to a bound, since
//! many clients send a whole pipeline before they read.
//!
//! | module | job |
//! |---|---|
//! | `input`, `output` | the bytes from and to the client, within the budget |
//! | `wire` | moves them, and keeps the timeouts |

mod input;
mod output;
mod wire;

pub use input::{Input, Line};
pub use output::Output;

use crate::error::Error;
use crate::program::metrics::{Ending, Operation, Tally};
use crate::program::server::{Accepted, Context};
use ahash::AHashMap;
use std::time::Instant;
use wire::{Awaiting, Wire};

const MAX_ROUND: usize = 256;
/// A round of up to this many requests is a part of what any connection costs.
const FREE_ROUND: usize = 16;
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
    /// Begins it without waiting.
    fn start(&mut self, request: Self::Request) -> Self::Pending;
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

/// The keys that the requests of a round use.
#[derive(Default)]
pub struct Claims {
    /// By a hash of the key, whether some request writes it.
    keys: AHashMap<u64, bool>,
    /// The latest request clashes with an earlier one.
    has_clash: bool,
    is_exclusive: bool,
}

impl Claims {
    /// The request uses `key`. It waits for earlier ones on that key, unless they all only read.
    #[inline]
    pub fn key(&mut self, key: &[u8], writes: bool) {
        let hash = self.keys.hasher().hash_one(key);
        if let Some(was_written) = self.keys.insert(hash, writes) {
            self.has_clash |= was_written || writes;
        }
    }

    /// The request runs after all those before it, and before all those after it.
    pub fn everything(&mut self) {
        (self.has_clash, self.is_exclusive) = (true, true);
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

    async fn round(&mut self, wire: &mut Wire<'_>) -> Round {
        let (began, mut reservation) = (Instant::now(), None);
        self.claims.keys.clear();
        let mut end = loop {
            let count = self.started.len();
            if count == FREE_ROUND + 1 {
                reservation =
                    self.context.shared.budget.reserve(MAX_ROUND as u64 * REQUEST_BYTES).ok();
            }
            if count == MAX_ROUND || count > FREE_ROUND && reservation.is_none() {
                break Round::MayHaveMore;
            }
            let next = self.held.take().or_else(|| self.conversation.parse(&mut self.input));
            let Some(request) = next else { break Round::NeedsInput };
            (self.claims.has_clash, self.claims.is_exclusive) = (false, false);
            self.conversation.claim(&request, &mut self.claims);
            if self.claims.has_clash && count > 0 {
                self.held = Some(request);
                break Round::MayHaveMore;
            }
            self.started.push(self.conversation.start(request));
            if self.claims.is_exclusive {
                break Round::MayHaveMore;
            }
        };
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
