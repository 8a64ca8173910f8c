//! A client that sends several commands on one key without waiting. They go through the code that
//! orders a real connection's requests.

use crate::history::{Effect, Read, Turn};
use crate::sabotage::Sabotage;
use crate::traffic::{COUNTERS, MAX_INCREMENTS, Mix, User, as_value, named, number};
use ringcache_common::command::{Lookup, Ttl, Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, Digits, Flags};
use ringcache_common::pipeline::{Claims, Offered, Round, Starter};
use ringcache_router::commands::{AndThen, Draft, Request, Response, Running, Update};
use ringcache_router::group::Group;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Command {
    Get,
    Write(Effect),
    Describe,
    GetAndDelete,
    GetAndExpire,
    /// A change of expiry, which joins an update that comes just before it.
    Expire,
    /// The same as an update that leaves the value on the node.
    ExpireByUpdate,
    /// An update that returns what it found. With no effect, it writes nothing.
    Update(Option<Effect>),
}

/// What an update gives: the value before and after, unless it does not look at the value.
type Edited = Option<[Option<(u64, Flags)>; 2]>;

/// A command on its way. `Work` is first its request, and then that request once it has begun.
struct Sent<Work> {
    work: Work,
    command: Command,
    turn: Turn,
    /// Its number in the history, if it writes.
    write: Option<usize>,
}

/// The connection that carries a pipeline.
struct Connection<'a> {
    user: &'a User,
    group: Rc<Group>,
    key: usize,
}

/// What a command has found.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Found {
    /// It does not read.
    Untold,
    Value(Option<u64>),
    /// It needs a string, and has left a hash as it was.
    AHash,
}

impl Starter for Connection<'_> {
    type Request = Sent<Request<Edited>>;
    type Pending = Sent<Running<Edited>>;

    fn claim(&self, request: &Self::Request, claims: &mut Claims) {
        if self.user.world.sabotage != Sabotage::NoClaims {
            claims.key(named(self.key).as_bytes(), request.work.writes());
        }
    }

    /// A door says no where that saves round trips. The order must hold whatever it says.
    fn can_follow(&self, request: &Self::Request, earlier: &Self::Pending) -> bool {
        earlier.work.can_be_followed_by(&self.group, &request.work) || fastrand::u8(..4) == 0
    }

    fn start(&mut self, request: Self::Request, earlier: Option<&Self::Pending>) -> Self::Pending {
        let (Sent { work, command, turn, write }, after) = (request, earlier.map(|it| &it.work));
        let work = self.user.commands.start(&self.group, named(self.key), work, after);
        Sent { work, command, turn, write }
    }
}

impl User {
    pub async fn pipeline(&self, key: usize, mix: &Mix) {
        let may_be_unrepeatable = mix.has_unrepeatable_writes;
        let (began, mut round) = (self.world.history.now(), Round::default());
        let mut connection = Connection { user: self, group: Rc::default(), key };
        let share_of_updates =
            if may_be_unrepeatable { [0, 0, 1, 4][fastrand::usize(..4)] } else { 0 };
        for index in 0..fastrand::usize(2..6) {
            let command = self.pick(key, fastrand::u8(..4) < share_of_updates, may_be_unrepeatable);
            let mut request = self.prepare(key, command, Turn { began, index });
            while let Offered::MustWait(held) = round.offer(&mut connection, request) {
                self.finish_all(key, &mut round).await;
                request = held;
            }
            if !mix.is_running.get() {
                break;
            }
        }
        self.finish_all(key, &mut round).await;
    }

    fn pick(&self, key: usize, is_an_update: bool, may_be_unrepeatable: bool) -> Command {
        let (is_counter, digit) = (COUNTERS.contains(&key), self.world.history.increments(key));
        let effect = match fastrand::u8(..6) {
            ..2 => None,
            _ if is_counter => {
                (may_be_unrepeatable && digit < MAX_INCREMENTS).then_some(Effect::Adds(digit))
            }
            2 => Some(Effect::Deletes),
            _ => Some(Effect::Stores),
        };
        match effect {
            None if may_be_unrepeatable && fastrand::u8(..4) == 0 => {
                if is_an_update {
                    Command::ExpireByUpdate
                } else {
                    Command::Expire
                }
            }
            _ if is_an_update => Command::Update(effect),
            None if fastrand::u8(..4) == 0 => Command::Describe,
            // Where the node has no room for the value, these two become updates.
            None if may_be_unrepeatable && !is_counter && fastrand::u8(..4) == 0 => {
                Command::GetAndExpire
            }
            Some(Effect::Deletes) if may_be_unrepeatable && fastrand::bool() => {
                Command::GetAndDelete
            }
            None => Command::Get,
            Some(effect) => Command::Write(effect),
        }
    }

    fn prepare(&self, key: usize, command: Command, turn: Turn) -> Sent<Request<Edited>> {
        let history = &self.world.history;
        let effect = match command {
            Command::Write(effect) | Command::Update(Some(effect)) => Some(effect),
            Command::Get | Command::Describe | Command::Update(None) => None,
            // While a change of expiry is under way or has failed, the copies may differ.
            _ => Some(Effect::Deletes),
        };
        let write = effect.map(|effect| history.begin(Some(key), effect, self.router));
        write.inspect(|&write| history.writes.borrow_mut()[write].turn = Some(turn));
        self.world.note(format_args!("{turn:?} of {key} begins: {command:?}, as write {write:?}"));
        let own = write.unwrap_or(0) as u64;
        let flags = self.world.flags_of(key, own);
        let work = match command {
            Command::Get if self.world.is_mixed(key) => Request::GetAnyKind,
            Command::Get => Request::Get,
            Command::Describe => Request::Describe,
            Command::GetAndDelete => Request::GetAnd(AndThen::Delete),
            Command::GetAndExpire => Request::GetAnd(AndThen::Expire(None)),
            Command::Expire => Request::Write(Write::Expire { ttl: None }, Condition::Always),
            Command::ExpireByUpdate => {
                let update = Update::new(async |draft: &mut Draft| {
                    draft.expire(None);
                    None
                });
                Request::Update(update.needing_value(false))
            }
            Command::Write(effect) => {
                Request::Write(write_for(effect, own, flags), Condition::Always)
            }
            Command::Update(effect) => {
                Request::update(async move |draft: &mut Draft| edit(draft, effect, own, flags))
            }
        };
        Sent { work, command, turn, write }
    }

    async fn finish_all(&self, key: usize, round: &mut Round<Sent<Running<Edited>>>) {
        let history = &self.world.history;
        for Sent { work, command, turn, write } in std::mem::take(&mut round.started) {
            let result = self.finish(key, work).await;
            self.world.note(format_args!("{turn:?} of {key}: {result:?}"));
            if let Ok(Found::Value(value)) = result {
                let (start, end) = (turn.began, history.now());
                let (router, turn) = (self.router, Some(turn));
                history.reads.borrow_mut().push(Read { key, start, end, router, value, turn });
            }
            let changes_a_value = !matches!(
                command,
                Command::GetAndExpire | Command::Expire | Command::ExpireByUpdate
            );
            match (write, result) {
                (Some(write), result) => {
                    self.end(write, result.map(|found| changes_a_value && found != Found::AHash))
                }
                (None, Err(error)) => {
                    history.errors.borrow_mut().push(format!("{turn:?}: {error}"))
                }
                (None, Ok(_)) => {}
            }
        }
    }

    async fn finish(&self, key: usize, running: Running<Edited>) -> Result<Found, Error> {
        let history = &self.world.history;
        let value = match self.commands.finish(running).await? {
            Response::Lookup(Lookup::WrongKind) => return Ok(Found::AHash),
            Response::Lookup(lookup) => lookup.into_value(),
            Response::Entry(entry) => entry.map(as_value),
            Response::Description(None) => None,
            // Its tag says which value it is, if some client has seen that.
            Response::Description(Some(found)) => {
                let value = history.value_with_tag(key, found.tag);
                return Ok(value.map_or(Found::Untold, |value| Found::Value(Some(value))));
            }
            Response::Written(Written::Counted { sum, .. }) => {
                return Ok(Found::Value(Some(sum as u64)));
            }
            Response::Written(_) | Response::Members(_) => return Ok(Found::Untold),
            Response::Updated(updated) => {
                let Some([before, after]) = updated.result else { return Ok(Found::Untold) };
                after.inspect(|&(after, _)| history.saw_tag(key, updated.tag, after));
                let bytes = |value: u64| value.to_string().into();
                before.map(|(it, flags)| Value { bytes: bytes(it), tag: None, ttl: None, flags })
            }
        };
        Ok(Found::Value(value.map(|value| self.world.saw(key, &value))))
    }
}

/// A stored value is the write's `own` number.
pub fn write_for(effect: Effect, own: u64, flags: Flags) -> Write {
    match effect {
        Effect::Adds(digit) => {
            Write::Increment { by: 1 << (2 * digit), digits: Digits::Canonical, ttl: None }
        }
        Effect::Deletes | Effect::Sweeps | Effect::Flushes => Write::Delete,
        Effect::Stores | Effect::Loaded => {
            Write::Set { value: own.to_string().into(), ttl: Ttl::OfGroup, flags }
        }
    }
}

fn edit(draft: &mut Draft, effect: Option<Effect>, own: u64, flags: Flags) -> Edited {
    // After some lost tries a hash stays on its node, and the draft has none of its bytes.
    let is_told = draft.content().is_none_or(|(bytes, _)| !bytes.is_empty());
    let content = |draft: &Draft| {
        draft.content().filter(|_| is_told).map(|(bytes, flags)| (number(bytes), flags))
    };
    let before = content(draft);
    match effect {
        None => {}
        Some(Effect::Deletes) => draft.delete(),
        Some(Effect::Adds(digit)) => {
            let sum = before.map_or(0, |(sum, _)| sum) + (1 << (2 * digit));
            draft.modify(sum.to_string().into())
        }
        Some(_) => draft.set(own.to_string().into(), Ttl::OfGroup, flags),
    }
    is_told.then(|| [before, content(draft)])
}
