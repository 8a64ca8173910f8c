//! Runs one connection's pipeline, and decides which of its requests may overlap.
//!
//! The loop in [`ringcache_common::pipeline`] takes each request through these methods:
//!
//! 1. `parse` reads the request, and classifies it as a [`Request`].
//! 2. `claim` names the keys that the request uses, so that the round can keep the order on each
//!    key.
//! 3. `start` sends the request to the cache without waiting, which gives a [`Pending`].
//! 4. `finish` waits for the result and writes the reply, in the order of the requests.
//!
//! Only reads and writes of independent keys, and scripts that stay on their one declared key, can
//! overlap. Any other command runs *alone*: after all earlier requests have finished, and before
//! the next request is parsed. So `SELECT`, `AUTH` and `MULTI` take effect exactly between their
//! neighbours in the pipeline. The module `alone` runs those commands.

mod alone;

use super::RedisDoor;
use super::action::KeyAction;
use super::args::Args;
use super::connection::{Connection, no_such_database, not_signed_in};
use super::parser::{Parsed, Parser};
use super::reply::{Answer, Refusal, Reply};
use super::run::{KeyRequest, Started};
use super::script::Invocation;
use super::several::OnKeys;
use super::table::{self, Call, Command, CommandId, Control, Kind};
use super::tracker::{Label, Tracker};
use super::transaction::Transaction;
use super::{indexes, unserved};
use crate::doors::access::Rights;
use ahash::AHashSet;
use ringcache_common::budget::{Budget, Reservation};
use ringcache_common::error::Error;
use ringcache_common::pipeline::{
    Claims, Conversation, Finished, Input, Output, Starter, Timing, noting_wait,
};
use ringcache_common::program::clients::Client;
use ringcache_common::program::metrics::{Ending, Operation};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

/// The most arguments that a command on several keys may have, and still overlap with other
/// requests. A longer command runs alone, and works on a limited number of its keys at a time.
const MAX_OVERLAPPING_ARGS: usize = 1024;

/// The state of one client's connection.
pub struct Session<'a> {
    door: &'a RedisDoor,
    parser: Parser,
    /// The words of the request that is being parsed.
    args: Args,
    connection: Connection,
    transaction: Transaction,
    tracker: Tracker,
}

/// A request that has been parsed, and not yet started.
///
/// The reservation in a variant comes from the parser. It covers the words of a large request in
/// the budget until the reply has been written.
pub enum Request {
    /// A command on one key, with the operation under which the metrics count it.
    OnKey(KeyRequest, Operation, Option<Reservation>),
    /// A command such as `MGET`, with one request for each key.
    OnKeys(OnKeys, Vec<KeyRequest>, Option<Reservation>),
    /// A script. If there is a [`KeyRequest`], the script is first tried as an update of its one
    /// declared key. Otherwise it runs as an update of several keys.
    Script(Arc<Invocation>, Option<KeyRequest>, Option<Reservation>),
    /// A command that runs alone. Its arguments are parsed only when its turn comes.
    Alone(Box<Call>, Option<Reservation>),
    /// The answer is known already, because the command was refused or was queued in a transaction.
    Answered(Answer),
    /// The framing is broken. The connection closes after this error reply.
    Broken(Refusal),
}

/// A [`Request`] that has been started, and whose reply has not been written yet. Each variant
/// stands for the variant of [`Request`] that has the same name.
pub enum Pending {
    OnKey(Started, Operation, Option<Reservation>),
    OnKeys(OnKeys, Vec<Started>, Option<Reservation>),
    Script(Arc<Invocation>, Option<Started>, Option<Reservation>),
    Alone(Box<Call>, Option<Reservation>),
    Answered(Answer),
    Broken(Refusal),
}

impl Request {
    /// Returns the key requests that may overlap with the rest of the round. A script that may use
    /// undeclared keys has none, even if it is first tried on one key.
    #[inline]
    fn overlapping_parts(&self) -> &[KeyRequest] {
        match self {
            Self::OnKey(part, ..) => std::slice::from_ref(part),
            Self::OnKeys(_, parts, _) => parts,
            Self::Script(script, part, _) if script.stays_on_one_key() => part.as_slice(),
            _ => &[],
        }
    }
}

impl Pending {
    /// Returns the started key request, or `None` unless there is exactly one.
    fn only_part(&self) -> Option<&Started> {
        match self {
            Self::OnKey(part, ..) => Some(part),
            Self::OnKeys(_, parts, _) if parts.len() == 1 => parts.first(),
            Self::Script(_, part, _) => part.as_ref(),
            _ => None,
        }
    }
}

impl<'a> Session<'a> {
    pub fn new(door: &'a RedisDoor, client: Arc<Client>) -> Self {
        Self {
            door,
            parser: Parser::new(door.commands.cache.limits.max_value),
            args: Args::default(),
            connection: Connection::new(door, client),
            transaction: Transaction::default(),
            tracker: Tracker::default(),
        }
    }

    /// Returns the kind of the call in `self.args`. Fails if the table has no row for it (`command`
    /// is `None`), if the number of words is wrong, or if the client must sign in first.
    #[inline(always)]
    fn admit(&mut self, command: Option<&Command>) -> Result<Kind, Refusal> {
        let command = command.ok_or_else(|| unserved::command(&self.args.words))?;
        let kind = command.begin(&mut self.args)?;
        let is_open_to_all =
            matches!(kind, Kind::SignIn(_) | Kind::Control(Control::Quit | Control::Reset));
        if self.connection.rights == Rights::None && !is_open_to_all {
            return Err(not_signed_in());
        }
        Ok(kind)
    }

    /// Decides how the admitted call in `self.args` will run, or queues it in the open transaction.
    /// Fails if the call's arguments are parsed here and are wrong, or if the queue does not fit in
    /// the budget.
    #[inline(always)]
    fn classify(
        &mut self,
        kind: Kind,
        reservation: Option<Reservation>,
    ) -> Result<Request, Refusal> {
        let limits = &self.door.commands.cache.limits;
        let args = &mut self.args;
        if self.transaction.must_queue(kind) {
            self.transaction.push(Call { kind, args: std::mem::take(args) })?;
            return Ok(Request::Answered(Ok(Reply::status("QUEUED"))));
        }
        let on_keys = match kind {
            Kind::Reads(OnKeys::One(parse)) | Kind::Writes(OnKeys::One(parse)) => {
                let key = args.key()?;
                let mut action = parse(args)?;
                if let KeyAction::Members(members, _) = &mut action {
                    members.charge_to(&limits.budget);
                }
                let operation = action.counts_as();
                return Ok(Request::OnKey(
                    KeyRequest::for_action(key, action, limits),
                    operation,
                    reservation,
                ));
            }
            Kind::Script(eval) => {
                let script = self.door.port.scripts.invocation(eval, args)?;
                // An update of one key is cheaper, so it is tried first unless this script has
                // needed other keys before. Without locks it is the only way to run the script.
                let has_lock_support = || self.door.commands.check_lock_support().is_ok();
                let key = script
                    .sole_key()
                    .filter(|_| !script.has_used_other_keys() || !has_lock_support());
                let part =
                    key.map(|key| KeyRequest::for_script(key.clone(), script.clone(), self.door));
                return Ok(Request::Script(script, part, reservation));
            }
            Kind::Reads(on_keys) if args.rest().len() <= MAX_OVERLAPPING_ARGS => on_keys,
            Kind::Writes(on_keys)
                if args.rest().len() <= MAX_OVERLAPPING_ARGS
                    && !names_a_key_twice(on_keys, args) =>
            {
                on_keys
            }
            _ => {
                let call = Box::new(Call { kind, args: std::mem::take(args) });
                return Ok(Request::Alone(call, reservation));
            }
        };
        let actions = on_keys.parse(args, limits)?.into_iter();
        let parts = actions.map(|(key, action)| KeyRequest::for_action(key, action, limits));
        Ok(Request::OnKeys(on_keys, parts.collect(), reservation))
    }

    /// Returns `refusal` as the answer to the request in `self.args`, and aborts any open
    /// transaction.
    ///
    /// Has a protected group emptied if the refusal may have lost a write of an index. Within a
    /// transaction any command counts, since the refusal discards the other queued commands too.
    #[cold]
    fn refuse(&mut self, refusal: Refusal, budget: &Budget) -> Answer {
        if let Ok(group) = self.connection.group(self.door)
            && self.connection.rights > Rights::None
            && refusal.is_ringcaches_own()
            && (self.transaction.is_open() || indexes::may_have_added(&self.args.words, &group))
        {
            self.door.commands.note_refused_index(&group, &refusal.text);
        }
        self.transaction.abort(budget);
        Err(refusal)
    }

    /// Writes `answer` to `output`, and returns how the metrics count the request.
    #[inline]
    fn reply(&self, answer: Answer, operation: Operation, output: &mut Output) -> Finished {
        let reply = Reply::from(answer);
        reply.write(self.connection.resp(), output);
        let ending = match reply {
            Reply::Error(refusal) => {
                self.tracker.note_failure(self.door, &self.connection, &refusal);
                refusal.ending
            }
            Reply::Null if operation == Operation::Set => Ending::Conflict,
            Reply::Null if operation != Operation::Batch => Ending::Miss,
            Reply::NullArray => Ending::Conflict,
            _ => Ending::Ok,
        };
        Finished::counted(operation, ending)
    }
}

/// Whether a write such as `MSET` or `DEL` names the same key more than once. The keys of an
/// overlapping command are all sent at once, so two writes of one key could run in either order.
/// Such a command must run alone.
fn names_a_key_twice(on_keys: OnKeys, args: &Args) -> bool {
    let words_per_key = if matches!(on_keys, OnKeys::Set) { 2 } else { 1 };
    let mut seen = AHashSet::new();
    args.rest().len() > words_per_key
        && !args.rest().iter().step_by(words_per_key).all(|key| seen.insert(key))
}

impl Starter for Session<'_> {
    type Request = Request;
    type Pending = Pending;

    #[inline]
    fn claim(&self, request: &Request, claims: &mut Claims) {
        match request {
            Request::Alone(..) | Request::Broken(_) => return claims.everything(),
            Request::Script(..) if request.overlapping_parts().is_empty() => {
                return claims.everything();
            }
            _ => {}
        }
        for KeyRequest { key, request, .. } in request.overlapping_parts() {
            claims.key(key.as_bytes(), request.writes());
        }
    }

    fn can_follow(&self, request: &Request, earlier: &Pending) -> bool {
        match (request.overlapping_parts(), earlier.only_part(), self.connection.group(self.door)) {
            ([next], Some(earlier), Ok(group)) => {
                earlier.running.can_be_followed_by(&group, &next.request)
            }
            _ => false,
        }
    }

    #[inline(always)]
    fn start(&mut self, request: Request, earlier: Option<&Pending>) -> Pending {
        let commands = &self.door.commands;
        let earlier = earlier.and_then(Pending::only_part);
        let group = self.connection.group(self.door).ok();
        // Guards are used because a match on the pair of request and group would copy the request.
        match request {
            Request::OnKey(part, operation, reservation) if let Some(group) = &group => {
                self.tracker.note_started_key(&part.key);
                Pending::OnKey(part.start(commands, group, earlier), operation, reservation)
            }
            Request::OnKeys(on_keys, parts, reservation) if let Some(group) = &group => {
                for part in &parts {
                    self.tracker.note_started_key(&part.key);
                }
                let started = parts.into_iter().map(|part| part.start(commands, group, earlier));
                Pending::OnKeys(on_keys, started.collect(), reservation)
            }
            Request::Script(script, part, reservation) if let Some(group) = &group => {
                let started = part.map(|part| part.start(commands, group, earlier));
                Pending::Script(script, started, reservation)
            }
            Request::OnKey(..) | Request::OnKeys(..) | Request::Script(..) => {
                Pending::Answered(Err(no_such_database()))
            }
            Request::Alone(call, reservation) => Pending::Alone(call, reservation),
            Request::Answered(answer) => Pending::Answered(answer),
            Request::Broken(refusal) => Pending::Broken(refusal),
        }
    }
}

impl Conversation for Session<'_> {
    #[inline]
    fn parse(&mut self, input: &mut Input) -> Option<Request> {
        let is_signed_in = self.connection.rights > Rights::None;
        let parsed = match self.parser.parse(input, &mut self.args.words, is_signed_in)? {
            Parsed::Request(reservation) => Ok(reservation),
            Parsed::Refused(refusal) => Err(refusal),
            Parsed::Broken(refusal) => {
                self.args.end();
                self.tracker.note_parsed(Label::default());
                return Some(Request::Broken(refusal));
            }
        };
        let command = self.args.words.first().and_then(|name| table::find(name));
        let id = command.and_then(|command| CommandId::of(command, &self.args.words));
        // The name of an unserved command can become a label of a metric. A client that has not
        // signed in must not be able to create labels.
        if id.is_none() && is_signed_in {
            let refused = &self.door.port.records.refused;
            unserved::count(&self.args.words, command.is_some(), &self.connection.client, refused);
        }
        let admitted = parsed.and_then(|reservation| Ok((self.admit(command)?, reservation)));
        self.tracker.note_parsed(Label { command: id, is_rejected: admitted.is_err() });
        let request = admitted
            .and_then(|(kind, reservation)| self.classify(kind, reservation))
            .unwrap_or_else(|refusal| Request::Answered(self.refuse(refusal, input.budget())));
        self.args.end();
        Some(request)
    }

    fn is_in_a_request(&self) -> bool {
        self.parser.is_in_a_request()
    }

    fn poll_ready(pending: &mut Pending, cx: &mut Context) -> Poll<()> {
        let first = match pending {
            Pending::OnKey(part, ..) => Some(part),
            Pending::OnKeys(_, parts, _) => parts.first_mut(),
            Pending::Script(_, part, _) => part.as_mut(),
            _ => None,
        };
        first.map_or(Poll::Ready(()), |part| part.running.poll_ready(cx))
    }

    #[inline(always)]
    fn finish_at_once(
        &mut self,
        mut pending: Pending,
        output: &mut Output,
    ) -> Result<Finished, Pending> {
        let Pending::OnKey(part, operation, _) = &mut pending else { return Err(pending) };
        let reply = match part.running.take_hit() {
            Some(value) => Reply::Bulk(value.bytes),
            None if part.is_answered_with_ok() => Reply::OK,
            None => return Err(pending),
        };
        self.tracker.begin_finishing(1);
        reply.write(self.connection.resp(), output);
        Ok(Finished::counted(*operation, Ending::Ok))
    }

    // This future is made for most requests, so the large futures of the rarer paths are boxed.
    #[inline]
    async fn finish(&mut self, pending: Pending, output: &mut Output) -> Finished {
        let commands = &self.door.commands;
        self.tracker.begin_finishing(match &pending {
            Pending::OnKey(..) => 1,
            Pending::OnKeys(_, parts, _) => parts.len(),
            _ => 0,
        });
        match pending {
            Pending::OnKey(part, operation, _reservation) => {
                self.reply(part.finish(commands).await, operation, output)
            }
            Pending::OnKeys(on_keys, parts, _reservation) => {
                let mut answers = Vec::with_capacity(parts.len());
                for part in parts {
                    let (answer, has_waited) = noting_wait(pin!(part.finish(commands))).await;
                    if has_waited {
                        self.tracker.note_wait_for_key(answers.len());
                    }
                    answers.push(answer);
                }
                let answer = on_keys.combine(answers, &commands.cache.limits);
                self.reply(answer, on_keys.counts_as(), output)
            }
            Pending::Script(script, part, reservation) => {
                self.tracker.note_named_keys(&script.keys);
                let answer = match part {
                    Some(part) => part.finish(commands).await,
                    None => Err(Invocation::needs_other_keys()),
                };
                if !answer.as_ref().is_err_and(|refusal| *refusal == Invocation::needs_other_keys())
                {
                    return self.reply(answer, Operation::Batch, output);
                }
                let mut reservation =
                    reservation.unwrap_or_else(|| commands.cache.limits.budget.charge(0));
                let answer = Box::pin(self.run_on_several_keys(script, &mut reservation)).await;
                self.reply(answer, Operation::Batch, output)
            }
            Pending::Alone(call, reservation) => {
                Box::pin(self.finish_alone(*call, reservation, output)).await
            }
            Pending::Answered(answer) => self.reply(answer, Operation::Other, output),
            Pending::Broken(refusal) => {
                Finished { closes: true, ..self.reply(Err(refusal), Operation::Other, output) }
            }
        }
    }

    #[inline]
    fn slow_after(&self) -> Option<Duration> {
        Some(self.door.port.records.slow.limit)
    }

    fn note_slow(&mut self, timing: Timing) {
        self.tracker.note_slow(self.door, &self.connection, timing);
    }

    #[inline]
    fn end_round(&mut self, _counted: usize, timing: Timing) {
        self.tracker.end_round(self.door, &self.connection, timing);
    }

    fn turn_away(&mut self, _: &Error, _: &Input, output: &mut Output) {
        // Redis clients recognize only this exact text. The router's log names the limit that was
        // reached.
        let refusal = Refusal::new("max number of clients reached");
        Reply::Error(refusal).write(self.connection.resp(), output);
    }
}
