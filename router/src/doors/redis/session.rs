//! One connection: decides which of its requests may overlap, and keeps its transaction.

use super::RedisDoor;
use super::answered::{Answered, Label};
use super::args::Args;
use super::atomic::Watched;
use super::connection::{Connection, not_signed_in};
use super::parser::{Parsed, Parser, WORD_BYTES};
use super::reply::{Answer, Refusal, Reply};
use super::run::{OnKey, Started};
use super::script::Invocation;
use super::several::OnKeys;
use super::step::Step;
use super::table::{self, Call, Command, CommandId, Control, Kind};
use super::transaction::{Plan, run_script};
use super::{indexes, unserved};
use crate::commands::{self, MAX_KEYS, too_many_keys};
use crate::doors::access::Rights;
use ahash::AHashSet;
use bytes::Bytes;
use ringcache_common::budget::{Reservation, SMALL};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::pipeline::{
    Claims, Conversation, Finished, Input, Output, Starter, Timing, noting_wait,
};
use ringcache_common::program::clients::Client;
use ringcache_common::program::metrics::{Ending, Operation};
use std::collections::btree_map::Entry;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

/// A command with more arguments runs alone, a part at a time.
const MAX_OVERLAPPING: usize = 1024;
/// Roughly what a queued command takes in memory besides its words, with its reply.
const QUEUED_BYTES: u64 = 256;
/// The same for one that describes the router or its commands.
const QUEUED_DESCRIPTION_BYTES: u64 = 256 * 1024;
/// Roughly what a watched key takes besides its bytes.
const WATCHED_BYTES: u64 = 128;

pub struct Session<'a> {
    door: &'a RedisDoor,
    parser: Parser,
    /// Those of the request that is being read.
    args: Args,
    connection: Connection,
    /// Between `MULTI` and `EXEC`.
    queue: Option<Queue>,
    /// A `WATCH` that failed stays here, so that `EXEC` does not run unguarded.
    watched: Option<Result<Watching, Refusal>>,
    answered: Answered,
}

/// The keys that a connection watches, and their room in the budget.
struct Watching {
    keys: Watched,
    held: Reservation,
}

struct Queue {
    /// `None` once a command could not be queued.
    calls: Option<Vec<Call>>,
    held: Reservation,
}

/// A reservation in any of these covers the words of a command that has very many.
pub enum Request {
    OnKey(OnKey, Operation, Option<Reservation>),
    OnKeys(OnKeys, Vec<OnKey>, Option<Reservation>),
    /// With its update, if it is first tried on its one key.
    Script(Arc<Invocation>, Option<OnKey>, Option<Reservation>),
    /// It runs after all before it, and before all after it.
    Alone(Box<Call>, Option<Reservation>),
    Answered(Answer),
    Broken(Refusal),
}

pub enum Pending {
    OnKey(Started, Operation, Option<Reservation>),
    OnKeys(OnKeys, Vec<Started>, Option<Reservation>),
    Script(Arc<Invocation>, Option<Started>, Option<Reservation>),
    Alone(Box<Call>, Option<Reservation>),
    Answered(Answer),
    Broken(Refusal),
}

impl Request {
    #[inline]
    fn steps(&self) -> &[OnKey] {
        match self {
            Self::OnKey(step, ..) => std::slice::from_ref(step),
            Self::OnKeys(_, steps, _) => steps,
            Self::Script(script, step, _) if script.stays_on_one_key() => step.as_slice(),
            _ => &[],
        }
    }
}

impl Pending {
    /// Its step, if it has just one.
    fn only_step(&self) -> Option<&Started> {
        match self {
            Self::OnKey(step, ..) => Some(step),
            Self::OnKeys(_, steps, _) if steps.len() == 1 => steps.first(),
            Self::Script(_, step, _) => step.as_ref(),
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
            queue: None,
            watched: None,
            answered: Answered::default(),
        }
    }

    /// Checks that the request which has been read is a call of `command` that this client may make.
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

    #[inline(always)]
    fn sort(&mut self, kind: Kind, held: Option<Reservation>) -> Result<Request, Refusal> {
        let (limits, args) = (&self.door.commands.cache.limits, &mut self.args);
        if let Some(queue) = &mut self.queue
            && !matches!(kind, Kind::Control(control) if control != Control::Unwatch)
        {
            queue.push(Call { kind, args: std::mem::take(args) })?;
            return Ok(Request::Answered(Ok(Reply::status("QUEUED"))));
        }
        let keys = match kind {
            Kind::Reads(OnKeys::One(read)) | Kind::Writes(OnKeys::One(read)) => {
                let (key, mut step) = (args.key()?, read(args)?);
                if let Step::Members(members, _) = &mut step {
                    members.charge_to(&limits.budget);
                }
                let operation = step.counts_as();
                return Ok(Request::OnKey(OnKey::step(key, step, limits), operation, held));
            }
            Kind::Script(eval) => {
                let script = self.door.port.scripts.invocation(eval, args)?;
                let has_lock_support = || self.door.commands.check_lock_support().is_ok();
                let key =
                    script.sole_key().filter(|_| !script.has_strayed() || !has_lock_support());
                let step = key.map(|key| OnKey::script(key.clone(), script.clone(), self.door));
                return Ok(Request::Script(script, step, held));
            }
            Kind::Reads(keys) if args.rest().len() <= MAX_OVERLAPPING => keys,
            Kind::Writes(keys)
                if args.rest().len() <= MAX_OVERLAPPING && !names_a_key_twice(keys, args) =>
            {
                keys
            }
            _ => {
                return Ok(Request::Alone(
                    Box::new(Call { kind, args: std::mem::take(args) }),
                    held,
                ));
            }
        };
        let steps = keys.steps(args, limits)?.into_iter();
        let steps = steps.map(|(key, step)| OnKey::step(key, step, limits));
        Ok(Request::OnKeys(keys, steps.collect(), held))
    }

    /// The request that is being read was refused, which also discards its transaction.
    #[cold]
    fn note_refusal(&self, refusal: &Refusal) {
        if let Ok(group) = self.connection.group(self.door)
            && self.connection.rights > Rights::None
            && refusal.is_ringcaches_own()
            && (self.queue.is_some() || indexes::may_have_added(&self.args.words, &group))
        {
            self.door.commands.note_refused_index(&group, &refusal.text);
        }
    }

    async fn run_on_several_keys(&self, script: Arc<Invocation>, held: &mut Reservation) -> Answer {
        let (group, may_write) = (self.connection.group(self.door)?, script.may_write);
        let answer = run_script(self.door, group.name_on_nodes(), script, held).await;
        if let Some(refusal) =
            answer.as_ref().err().filter(|it| may_write && it.is_ringcaches_own())
        {
            self.door.commands.note_refused_index(&group, &refusal.text);
        }
        answer
    }

    async fn run_alone(&mut self, call: Call, held: &mut Reservation) -> Answer {
        let Kind::Control(control) = call.kind else {
            let plan = Plan::new(self.door, self.connection.clone(), [call]);
            self.connection = plan.connection.clone();
            let replies = plan.run(Watched::new(), held).await?;
            return Ok(replies.and_then(|mut replies| replies.pop()).unwrap_or(Reply::Null));
        };
        match (control, self.queue.is_some()) {
            (Control::Multi, true) => return Err(Refusal::new("MULTI calls can not be nested")),
            (Control::Watch, true) => {
                return Err(Refusal::new("WATCH inside MULTI is not allowed"));
            }
            (Control::Discard, false) => return Err(Refusal::new("DISCARD without MULTI")),
            (Control::Exec, _) => return self.exec(held).await,
            (Control::Multi, false) => {
                let held = self.door.commands.cache.limits.budget.charge(0);
                self.queue = Some(Queue { calls: Some(Vec::new()), held });
            }
            (Control::Watch, false) => {
                let earlier = self.watched.take();
                let watched = self.watch(earlier, call.args).await;
                self.watched.insert(watched).as_ref().map_err(Refusal::clone)?;
            }
            (Control::Discard | Control::Unwatch, _) => (self.queue, self.watched) = (None, None),
            (Control::Reset, _) => {
                (self.queue, self.watched) = (None, None);
                self.connection = Connection::new(self.door, self.connection.client.clone());
                return Ok(Reply::status("RESET"));
            }
            (Control::Quit, _) => {}
        }
        Ok(Reply::OK)
    }

    /// Adds the keys of `args` to those that are watched. A key that is watched already keeps its version.
    async fn watch(
        &self,
        earlier: Option<Result<Watching, Refusal>>,
        args: Args,
    ) -> Result<Watching, Refusal> {
        let (commands, group) = (&self.door.commands, self.connection.group(self.door)?);
        let none =
            || Watching { keys: Watched::new(), held: commands.cache.limits.budget.charge(0) };
        let Watching { mut keys, mut held } = earlier.transpose()?.unwrap_or_else(none);
        for words in args.rest().chunks(MAX_OVERLAPPING) {
            let mut reads = Vec::new();
            for word in words {
                let key = Key::new(Bytes::copy_from_slice(word))?;
                let read =
                    commands.start::<()>(&group, key.clone(), commands::Request::Describe, None);
                reads.push(((group.name_on_nodes().clone(), key), read));
            }
            for (place, read) in reads {
                let version = commands.finish(read).await?.into_description()?.map(|it| it.version);
                if let Entry::Vacant(free) = keys.entry(place) {
                    held.grow_by(WATCHED_BYTES + free.key().1.as_bytes().len() as u64)?;
                    free.insert(version);
                }
            }
            if keys.len() > MAX_KEYS {
                return Err(too_many_keys().into());
            }
        }
        if keys.len() > 1 {
            commands.check_lock_support()?;
        }
        Ok(Watching { keys, held })
    }

    async fn exec(&mut self, held: &mut Reservation) -> Answer {
        let queue = self.queue.take().ok_or_else(|| Refusal::new("EXEC without MULTI"))?;
        let (watched, calls) = (self.watched.take(), queue.calls);
        *held = queue.held;
        let calls = calls.ok_or_else(|| {
            Refusal::coded("EXECABORT Transaction discarded because of previous errors.")
        })?;
        let (watched, _held) = watched.transpose()?.map(|it| (it.keys, it.held)).unzip();
        let plan = Plan::new(self.door, self.connection.clone(), calls);
        let connection = plan.connection.clone();
        let replies = plan.run(watched.unwrap_or_default(), held).await?;
        let Some(replies) = replies else { return Ok(Reply::NullArray) };
        self.connection = connection;
        for reply in &replies {
            if let Reply::Error(refusal) = reply {
                self.answered.note_error(self.door, &self.connection, refusal);
            }
        }
        Ok(Reply::Array(replies))
    }

    #[inline]
    fn reply(&self, answer: Answer, operation: Operation, output: &mut Output) -> Finished {
        let reply = Reply::from(answer);
        reply.write(self.connection.resp(), output);
        Finished::counted(
            operation,
            match reply {
                Reply::Error(refusal) => {
                    self.answered.note_failure(self.door, &self.connection, &refusal);
                    refusal.ending
                }
                Reply::Null if operation == Operation::Set => Ending::Conflict,
                Reply::Null if operation != Operation::Batch => Ending::Miss,
                Reply::NullArray => Ending::Conflict,
                _ => Ending::Ok,
            },
        )
    }
}

/// Two writes of one key must not overlap.
fn names_a_key_twice(keys: OnKeys, args: &Args) -> bool {
    let (stride, mut seen) = (if matches!(keys, OnKeys::Set) { 2 } else { 1 }, AHashSet::new());
    args.rest().len() > stride && !args.rest().iter().step_by(stride).all(|key| seen.insert(key))
}

impl Queue {
    fn push(&mut self, mut call: Call) -> Result<(), Refusal> {
        let Some(calls) = &mut self.calls else { return Ok(()) };
        let words = call.args.rest().iter().map(|word| WORD_BYTES + (word.len() as u64).min(SMALL));
        let is_a_description = matches!(call.args.name, "command" | "info" | "config" | "slowlog");
        self.held.grow_by(
            words.sum::<u64>()
                + if is_a_description { QUEUED_DESCRIPTION_BYTES } else { QUEUED_BYTES },
        )?;
        call.args.detach(SMALL as usize);
        calls.push(call);
        Ok(())
    }
}

impl Starter for Session<'_> {
    type Request = Request;
    type Pending = Pending;

    #[inline]
    fn claim(&self, request: &Request, claims: &mut Claims) {
        match request {
            Request::Alone(..) | Request::Broken(_) => return claims.everything(),
            Request::Script(..) if request.steps().is_empty() => return claims.everything(),
            _ => {}
        }
        for OnKey { key, request, .. } in request.steps() {
            claims.key(key.as_bytes(), request.writes());
        }
    }

    fn can_follow(&self, request: &Request, earlier: &Pending) -> bool {
        match (request.steps(), earlier.only_step(), self.connection.group(self.door)) {
            ([next], Some(earlier), Ok(group)) => {
                earlier.running.can_be_followed_by(&group, &next.request)
            }
            _ => false,
        }
    }

    #[inline]
    fn start(&mut self, request: Request, earlier: Option<&Pending>) -> Pending {
        let (commands, earlier) = (&self.door.commands, earlier.and_then(Pending::only_step));
        match (request, self.connection.group(self.door)) {
            (Request::OnKey(step, operation, held), Ok(group)) => {
                self.answered.note_started_step(&step.key);
                Pending::OnKey(step.start(commands, &group, earlier), operation, held)
            }
            (Request::OnKeys(keys, steps, held), Ok(group)) => {
                steps.iter().for_each(|step| self.answered.note_started_step(&step.key));
                let started = steps.into_iter().map(|step| step.start(commands, &group, earlier));
                Pending::OnKeys(keys, started.collect(), held)
            }
            (Request::Script(script, step, held), Ok(group)) => Pending::Script(
                script,
                step.map(|step| step.start(commands, &group, earlier)),
                held,
            ),
            (Request::OnKey(..) | Request::OnKeys(..) | Request::Script(..), Err(refusal)) => {
                Pending::Answered(Err(refusal))
            }
            (Request::Alone(call, held), _) => Pending::Alone(call, held),
            (Request::Answered(answer), _) => Pending::Answered(answer),
            (Request::Broken(refusal), _) => Pending::Broken(refusal),
        }
    }
}

impl Conversation for Session<'_> {
    #[inline]
    fn parse(&mut self, input: &mut Input) -> Option<Request> {
        let is_signed_in = self.connection.rights > Rights::None;
        let held = match self.parser.parse(input, &mut self.args.words, is_signed_in)? {
            Parsed::Request(held) => Ok(held),
            Parsed::Refused(refusal) => Err(refusal),
            Parsed::Broken(refusal) => {
                self.args.end();
                self.answered.note_read(Label::default());
                return Some(Request::Broken(refusal));
            }
        };
        let command = self.args.words.first().and_then(|name| table::find(name));
        let id = command.and_then(|command| CommandId::of(command, &self.args.words));
        // A client that has not signed in gets no say in the labels of a metric.
        if id.is_none() && is_signed_in {
            let (client, refused) = (&self.connection.client, &self.door.port.records.refused);
            unserved::count(&self.args.words, command.is_some(), client, refused);
        }
        let admitted = held.and_then(|held| Ok((self.admit(command)?, held)));
        self.answered.note_read(Label { command: id, is_rejected: admitted.is_err() });
        let request = admitted.and_then(|(kind, held)| self.sort(kind, held));
        if let Err(refusal) = &request {
            self.note_refusal(refusal);
        }
        self.args.end();
        Some(request.unwrap_or_else(|refusal| {
            if let Some(queue) = &mut self.queue {
                *queue = Queue { calls: None, held: input.budget().charge(0) };
            }
            Request::Answered(Err(refusal))
        }))
    }

    fn is_in_a_request(&self) -> bool {
        self.parser.is_in_a_request()
    }

    fn poll_ready(pending: &mut Pending, cx: &mut Context) -> Poll<()> {
        let first = match pending {
            Pending::OnKey(step, ..) => Some(step),
            Pending::OnKeys(_, steps, _) => steps.first_mut(),
            Pending::Script(_, step, _) => step.as_mut(),
            _ => None,
        };
        first.map_or(Poll::Ready(()), |step| step.running.poll_ready(cx))
    }

    #[inline]
    async fn finish(&mut self, pending: Pending, output: &mut Output) -> Finished {
        let commands = &self.door.commands;
        self.answered.begin(match &pending {
            Pending::OnKey(..) => 1,
            Pending::OnKeys(_, steps, _) => steps.len(),
            _ => 0,
        });
        match pending {
            Pending::OnKey(step, operation, _held) => {
                self.reply(step.finish(commands).await, operation, output)
            }
            Pending::OnKeys(keys, steps, _held) => {
                let mut answers = Vec::with_capacity(steps.len());
                for step in steps {
                    let (answer, has_waited) = noting_wait(pin!(step.finish(commands))).await;
                    if has_waited {
                        self.answered.note_wait_for_step(answers.len());
                    }
                    answers.push(answer);
                }
                self.reply(keys.combine(answers, &commands.cache.limits), keys.counts_as(), output)
            }
            Pending::Script(script, step, held) => {
                self.answered.note_named_keys(&script.keys);
                let answer = match step {
                    Some(step) => step.finish(commands).await,
                    None => Err(Invocation::strays()),
                };
                if !answer.as_ref().is_err_and(|refusal| *refusal == Invocation::strays()) {
                    return self.reply(answer, Operation::Batch, output);
                }
                let mut held = held.unwrap_or_else(|| commands.cache.limits.budget.charge(0));
                let answer = Box::pin(self.run_on_several_keys(script, &mut held)).await;
                self.reply(answer, Operation::Batch, output)
            }
            Pending::Alone(call, held) => {
                let closes = matches!(call.kind, Kind::Control(Control::Quit));
                let operation = match call.kind {
                    Kind::Reads(keys) | Kind::Writes(keys) => keys.counts_as(),
                    Kind::Across(_) => Operation::Set,
                    Kind::Control(Control::Exec) => Operation::Batch,
                    _ => Operation::Other,
                };
                let mut held = held.unwrap_or_else(|| commands.cache.limits.budget.charge(0));
                let group = self.connection.group(self.door).ok();
                let at_risk = group.filter(|it| it.is_protected() && indexes::may_add(call.kind));
                self.answered.note_named_keys(call.first_key().as_slice());
                let answer = Box::pin(self.run_alone(*call, &mut held)).await;
                self.connection.publish();
                if let Some(group) = at_risk
                    && let Some(refusal) = indexes::own_refusal_in(&answer)
                {
                    commands.note_refused_index(&group, &refusal.text);
                }
                Finished { closes, ..self.reply(answer, operation, output) }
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
        self.answered.note_slow(self.door, &self.connection, timing);
    }

    #[inline]
    fn end_round(&mut self, _counted: usize, timing: Timing) {
        self.answered.end_round(self.door, &self.connection, timing);
    }

    fn turn_away(&mut self, _: &Error, _: &Input, output: &mut Output) {
        // Clients know just this text. The log says which limit it is.
        let refusal = Refusal::new("max number of clients reached");
        Reply::Error(refusal).write(self.connection.resp(), output);
    }
}
