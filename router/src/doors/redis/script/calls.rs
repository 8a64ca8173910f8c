//! `redis.call`: runs a command on the drafts of the script's keys.

use super::Invocation;
use super::numbers;
use super::watch::Watch;
use crate::commands::{Draft, Drafts};
use crate::data::{Limits, UNCHARGED_VALUE};
use crate::doors::redis::args::{Args, Words};
use crate::doors::redis::connection::time_reply;
use crate::doors::redis::database::Listing;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Answer, Refusal, Resp};
use crate::doors::redis::several::OnKeys;
use crate::doors::redis::step::Step;
use crate::doors::redis::table::{Call, Kind};
use crate::doors::words::unix_time;
use bytes::Bytes;
use mlua::{Table, Value};
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;

/// The keys that a run of a script may use.
#[allow(clippy::large_enum_variant, reason = "the large variant is the usual one")]
pub enum Keys {
    None,
    /// This key alone. A run that uses another is stopped with [`Invocation::strays`].
    One(Key, Draft),
    /// Any keys of this group.
    Any(GroupName, Drafts),
}

impl Keys {
    /// The bytes of their values that are here in the router.
    pub fn size(&self) -> usize {
        match self {
            Self::None => 0,
            Self::One(_, draft) => draft.size(),
            Self::Any(_, drafts) => drafts.size(),
        }
    }

    fn is_incomplete(&self) -> bool {
        matches!(self, Self::Any(_, drafts) if drafts.is_incomplete())
    }
}

/// What one run of a script works on.
pub struct Scope {
    pub keys: Keys,
    pub may_write: bool,
    pub has_halved_time: bool,
    pub resp: Resp,
    pub limits: Limits,
}

impl Scope {
    /// Runs the command whose `count` words are in `list`. An error stops the script. A refusal is
    /// the command's reply.
    pub fn call(&mut self, list: &Table, count: usize, watch: &Watch) -> mlua::Result<Answer> {
        let answer = self.run(list, count, watch)?;
        if self.keys.is_incomplete() && !std::mem::replace(&mut self.has_halved_time, true) {
            // It may loop for ever on a made-up value, and the next run needs time too.
            watch.halve_time();
        }
        match answer {
            // The script was written for Redis, which would go on. Half of it must not be stored.
            Err(refusal) if refusal.is_ringcaches_own() || refusal == Invocation::strays() => {
                Err(watch.refuse(refusal))
            }
            answer => Ok(answer),
        }
    }

    fn run(&mut self, list: &Table, count: usize, watch: &Watch) -> mlua::Result<Answer> {
        let (mut words, mut bytes) = (Words::new(), 0);
        for at in 1..=count {
            let argument: Value = list.raw_get(at)?;
            let word = match (&argument, numbers::of(&argument)) {
                (Value::String(text), _) => self.copy(&text.as_bytes()),
                (_, Some(number)) => float::print(number, 17).into(),
                _ => {
                    let cause = "Lua redis lib command arguments must be strings or integers";
                    return Ok(Err(Refusal::new(cause)));
                }
            };
            bytes += word.len();
            watch.allow(bytes).and_then(|()| watch.spend(word.len()))?;
            words.push(word);
        }
        if words.is_empty() {
            return Ok(Err(Refusal::new(
                "Please specify at least one argument for this redis lib call",
            )));
        }
        let Call { kind, mut args } = match Call::new(words) {
            Ok(call) => call,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let answer = self.answer(kind, &mut args);
        // A step may have copied all of a value, or made one of any size.
        let size = self.keys.size();
        watch.allow(size).and_then(|()| watch.spend(size)).map(|()| answer)
    }

    fn answer(&mut self, kind: Kind, args: &mut Args) -> Answer {
        let limits = &self.limits;
        match (kind, &mut self.keys) {
            (Kind::Writes(_) | Kind::Across(_), _) if !self.may_write => {
                Err(Refusal::new("Write commands are not allowed from read-only scripts."))
            }
            (Kind::Plain(_), keys) if args.name == "time" => Ok(time_reply(match keys {
                Keys::None => unix_time(),
                Keys::One(_, draft) => draft.steady_time(unix_time()),
                Keys::Any(_, drafts) => drafts.steady_time(unix_time()),
            })),
            (Kind::Plain(run), _) => run(args),
            (Kind::Reads(keys) | Kind::Writes(keys), Keys::One(key, draft)) => {
                apply_to_one(keys, args, key, draft, limits)
            }
            (Kind::Reads(keys) | Kind::Writes(keys), Keys::Any(group, drafts)) => {
                let steps = keys.steps_in(group, args, limits)?;
                let apply = |(place, step): &(_, Step)| step.apply_among(drafts, place, limits);
                // All are applied, also after one has failed, so that the run names all its keys.
                keys.combine(Vec::from_iter(steps.iter().map(apply)), limits)
            }
            (Kind::Across(command), Keys::Any(group, drafts)) => {
                command.read(args, group, None, limits)?.apply(drafts, limits)
            }
            (Kind::Database(command), Keys::Any(group, drafts)) if command.lists_keys() => {
                let listing = Listing::read(command, args)?.ok_or_else(Refusal::syntax)?;
                listing.apply(drafts, group)
            }
            (Kind::Reads(_) | Kind::Writes(_) | Kind::Across(_), _) => Err(Invocation::strays()),
            (Kind::Database(command), _) if command.lists_keys() => Err(Invocation::strays()),
            _ => Err(Refusal::unsupported(format!("'{}' is not allowed from a script", args.name))),
        }
    }

    fn copy(&self, word: &[u8]) -> Bytes {
        if word.len() <= UNCHARGED_VALUE {
            return Bytes::copy_from_slice(word);
        }
        self.limits.budget.charge(word.len() as u64).attach(word.to_vec())
    }
}

fn apply_to_one(
    keys: OnKeys,
    args: &mut Args,
    key: &Key,
    draft: &mut Draft,
    limits: &Limits,
) -> Answer {
    let steps = keys.steps(args, limits)?;
    if steps.iter().any(|(other, _)| other != key) {
        return Err(Invocation::strays());
    }
    let answer = keys.combine(steps.iter().map(|(_, step)| step.apply(draft, limits)), limits);
    if draft.will_run_again() {
        // No client sees this. It ends a loop that waits for a result which is only predicted.
        return Err(Refusal::new("this run does not count"));
    }
    answer
}
