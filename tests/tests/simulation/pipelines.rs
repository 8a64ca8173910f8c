//! A client that sends several commands on one key without waiting, as a door would start them.

use crate::history::{Effect, Read, Turn};
use crate::traffic::{COUNTERS, MAX_INCREMENTS, Mix, User, as_value, named, number};
use ringcache_common::command::{Lookup, Ttl, Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, Digits, Flags};
use ringcache_router::commands::{
    AndThen, Draft, PendingGet, PendingGetAnd, PendingUpdate, PendingWrite,
};
use ringcache_router::data::{Lead, Reading};
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Command {
    Get,
    Write(Effect),
    GetAndDelete,
    GetAndExpire,
    /// An update that returns what it found. With no effect, it writes nothing.
    Update(Option<Effect>),
}

enum Running {
    Get(PendingGet),
    Peek(Reading),
    Write(PendingWrite),
    GetAnd(PendingGetAnd),
    /// It gives the value before and after.
    Update(PendingUpdate<[Option<(u64, Flags)>; 2]>),
}

struct Started {
    running: Running,
    turn: Turn,
    /// Its number in the history, if it writes.
    write: Option<usize>,
    changes_a_value: bool,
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

impl Running {
    fn lead(&self) -> Option<Lead<'_>> {
        match self {
            Self::Get(get) => get.lead(),
            Self::Peek(reading) => reading.lead(),
            Self::Write(write) => write.lead(),
            Self::GetAnd(get) => get.lead(),
            Self::Update(_) => None,
        }
    }

    fn can_lead(&self, command: Command) -> bool {
        match command {
            Command::Update(_) => matches!(self, Self::Update(_)),
            _ => self.lead().is_some(),
        }
    }
}

impl User {
    pub async fn pipeline(&self, key: usize, mix: &Mix) {
        let may_be_unrepeatable = mix.has_unrepeatable_writes;
        let (began, mut round) = (self.world.history.now(), Vec::<Started>::new());
        let are_updates = may_be_unrepeatable && fastrand::u8(..3) == 0;
        for index in 0..fastrand::usize(2..6) {
            let mut command = self.pick(key, are_updates, may_be_unrepeatable);
            if round.last().is_some_and(|last| !last.running.can_lead(command)) {
                self.finish_all(key, std::mem::take(&mut round)).await;
                if !mix.is_running.get() {
                    return;
                }
                // Another client may have taken its digit meanwhile.
                command = self.pick(key, are_updates, may_be_unrepeatable);
            }
            let lead = round.last().and_then(|last| last.running.lead());
            let started = self.start(key, command, Turn { began, index }, lead);
            round.push(started);
        }
        self.finish_all(key, round).await;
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
            _ if is_an_update => Command::Update(effect),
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

    fn start(&self, key: usize, command: Command, turn: Turn, lead: Option<Lead>) -> Started {
        let (history, commands, group) = (&self.world.history, &self.commands, &Rc::default());
        let effect = match command {
            Command::Write(effect) | Command::Update(Some(effect)) => Some(effect),
            // While a change of expiry is under way or has failed, the copies may differ.
            Command::GetAndDelete | Command::GetAndExpire => Some(Effect::Deletes),
            Command::Get | Command::Update(None) => None,
        };
        let write = effect.map(|effect| history.begin(Some(key), effect, self.router));
        write.inspect(|&write| history.writes.borrow_mut()[write].turn = Some(turn));
        self.world.note(format_args!("{turn:?} of {key} begins: {command:?}, as write {write:?}"));
        let (name, own) = (named(key), write.unwrap_or(0) as u64);
        let flags = self.world.flags_of(key, own);
        let get_and = |then| Running::GetAnd(commands.start_get_and(lead, group, named(key), then));
        let running = match command {
            Command::Get if self.world.is_mixed(key) => {
                Running::Peek(commands.start_peek_after(lead, group, name))
            }
            Command::Get => Running::Get(commands.start_get_after(lead, group, name)),
            Command::GetAndDelete => get_and(AndThen::Delete),
            Command::GetAndExpire => get_and(AndThen::Expire(None)),
            Command::Write(effect) => {
                let write = write_for(effect, own, flags);
                Running::Write(commands.start_write_after(
                    lead,
                    group,
                    name,
                    write,
                    Condition::Always,
                ))
            }
            Command::Update(effect) => {
                let edit = async move |draft: &mut Draft| edit(draft, effect, own, flags);
                Running::Update(commands.start_update(group, name, edit))
            }
        };
        Started { running, turn, write, changes_a_value: command != Command::GetAndExpire }
    }

    async fn finish_all(&self, key: usize, round: Vec<Started>) {
        let history = &self.world.history;
        for Started { running, turn, write, changes_a_value } in round {
            let result = self.finish(key, running).await;
            self.world.note(format_args!("{turn:?} of {key}: {result:?}"));
            if let Ok(Found::Value(value)) = result {
                let (start, end) = (turn.began, history.now());
                history.reads.borrow_mut().push(Read { key, start, end, value, turn: Some(turn) });
            }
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

    async fn finish(&self, key: usize, running: Running) -> Result<Found, Error> {
        let commands = &self.commands;
        let value = match running {
            Running::Get(get) => commands.finish_get(get).await?.into_value(),
            Running::Peek(reading) => commands.finish_peek(reading).await?.map(as_value),
            Running::GetAnd(get) => match commands.finish_get_and(get).await? {
                Lookup::WrongKind => return Ok(Found::AHash),
                lookup => lookup.into_value(),
            },
            Running::Write(write) => {
                let Written::Counted { sum, .. } = commands.finish_write(write).await? else {
                    return Ok(Found::Untold);
                };
                return Ok(Found::Value(Some(sum as u64)));
            }
            Running::Update(update) => {
                let updated = update.finish().await?;
                let [before, after] = updated.result;
                after.inspect(|&(after, _)| self.world.history.saw_tag(key, updated.tag, after));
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
        Effect::Deletes | Effect::Sweeps => Write::Delete,
        Effect::Stores | Effect::Loaded => {
            Write::Set { value: own.to_string().into(), ttl: Ttl::OfGroup, flags }
        }
    }
}

fn edit(
    draft: &mut Draft,
    effect: Option<Effect>,
    own: u64,
    flags: Flags,
) -> [Option<(u64, Flags)>; 2] {
    let content = |draft: &Draft| draft.content().map(|(bytes, flags)| (number(bytes), flags));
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
    [before, content(draft)]
}
