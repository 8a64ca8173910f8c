//! `redis.call`: runs a command on the drafts of the script's keys.

use super::Invocation;
use super::numbers;
use super::watch::Watch;
use crate::commands::{Draft, Drafts};
use crate::data::{Limits, UNCHARGED_VALUE};
use crate::doors::redis::action::KeyAction;
use crate::doors::redis::args::{Args, Words};
use crate::doors::redis::connection::time_reply;
use crate::doors::redis::database::Listing;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Answer, Refusal, Resp};
use crate::doors::redis::several::OnKeys;
use crate::doors::redis::table::{Call, Kind};
use crate::doors::words::unix_time;
use bytes::Bytes;
use mlua::{Table, Value};
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;

/// The keys that a run of a script may use, with their drafts.
#[allow(clippy::large_enum_variant, reason = "the large variant is the usual one")]
pub enum Keys {
    /// No key. This is also the placeholder while the drafts have been moved elsewhere.
    None,
    /// Only this key. A run that uses another key is stopped with [`Invocation::needs_other_keys`].
    One(Key, Draft),
    /// Any key of this group, within an update of several keys.
    Any(GroupName, Drafts),
}

impl Keys {
    /// Returns how many bytes of values the drafts have in the router.
    pub fn size(&self) -> usize {
        match self {
            Self::None => 0,
            Self::One(_, draft) => draft.size(),
            Self::Any(_, drafts) => drafts.size(),
        }
    }

    /// Whether the run has needed a key or a value that the update does not have yet, so that the
    /// run will not count.
    fn is_incomplete(&self) -> bool {
        matches!(self, Self::Any(_, drafts) if drafts.is_incomplete())
    }
}

/// The state of one run of a script, which its `redis.call`s work on.
pub struct Scope {
    pub keys: Keys,
    pub may_write: bool,
    /// The run has turned out to be incomplete, and its remaining time has been halved for that.
    pub has_halved_time: bool,
    /// The protocol version that the script has chosen with `redis.setresp`.
    pub resp: Resp,
    pub limits: Limits,
}

impl Scope {
    /// Runs the command whose `count` words are in the Lua table `list`. The outer error stops the
    /// script, and cannot be caught. The inner `Answer` goes to the script, even if it is a
    /// refusal.
    pub fn call(&mut self, list: &Table, count: usize, watch: &Watch) -> mlua::Result<Answer> {
        let answer = self.run(list, count, watch)?;
        if self.keys.is_incomplete() && !self.has_halved_time {
            self.has_halved_time = true;
            // From here on the script sees made-up values, and may loop forever on them. All the
            // runs share one time limit, so some time must be left for the next run.
            watch.halve_time();
        }
        match answer {
            // Redis would have run this command, so the script is not prepared for the error. If it
            // caught the error or ended with it, half of its writes would be stored. Stopping the
            // script discards them all.
            Err(refusal)
                if refusal.is_ringcaches_own() || refusal == Invocation::needs_other_keys() =>
            {
                Err(watch.refuse(refusal))
            }
            answer => Ok(answer),
        }
    }

    /// Converts the Lua arguments to words, and runs the command. Fails if the script passes a
    /// limit of time or memory.
    fn run(&mut self, list: &Table, count: usize, watch: &Watch) -> mlua::Result<Answer> {
        let mut words = Words::new();
        let mut bytes = 0;
        for index in 1..=count {
            let argument: Value = list.raw_get(index)?;
            let word = match (&argument, numbers::of(&argument)) {
                (Value::String(text), _) => self.copy_word(&text.as_bytes()),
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
        // The command may have copied a whole value, or made one of any size, so the drafts' size
        // counts against both the memory limit and the time limit.
        let size = self.keys.size();
        watch.allow(size).and_then(|()| watch.spend(size)).map(|()| answer)
    }

    /// Runs one command on the drafts, if a script may call it.
    fn answer(&mut self, kind: Kind, args: &mut Args) -> Answer {
        let limits = &self.limits;
        match (kind, &mut self.keys) {
            (Kind::Writes(_) | Kind::Across(_), _) if !self.may_write => {
                Err(Refusal::new("Write commands are not allowed from read-only scripts."))
            }
            // The drafts supply a time that stands still for a moment, so that repeated runs of the
            // script come to the same keys and steps.
            (Kind::Stateless(_), keys) if args.name == "time" => Ok(time_reply(match keys {
                Keys::None => unix_time(),
                Keys::One(_, draft) => draft.steady_time(unix_time()),
                Keys::Any(_, drafts) => drafts.steady_time(unix_time()),
            })),
            (Kind::Stateless(run), _) => run(args),
            (Kind::Reads(on_keys) | Kind::Writes(on_keys), Keys::One(key, draft)) => {
                apply_to_one(on_keys, args, key, draft, limits)
            }
            (Kind::Reads(on_keys) | Kind::Writes(on_keys), Keys::Any(group, drafts)) => {
                let actions = on_keys.parse_in_group(group, args, limits)?;
                let apply = |(group_key, action): &(_, KeyAction)| {
                    action.apply_to_drafts(drafts, group_key, limits)
                };
                // Every action is applied, even after one has failed, so that this run names all
                // the keys that the update must lock.
                on_keys.combine(Vec::from_iter(actions.iter().map(apply)), limits)
            }
            (Kind::Across(command), Keys::Any(group, drafts)) => {
                command.parse(args, group, None, limits)?.apply(drafts, limits)
            }
            (Kind::Database(command), Keys::Any(group, drafts)) if command.lists_keys() => {
                let listing = Listing::parse(command, args)?.ok_or_else(Refusal::syntax)?;
                listing.apply(drafts, group)
            }
            (Kind::Reads(_) | Kind::Writes(_) | Kind::Across(_), _) => {
                Err(Invocation::needs_other_keys())
            }
            (Kind::Database(command), _) if command.lists_keys() => {
                Err(Invocation::needs_other_keys())
            }
            _ => Err(Refusal::unsupported(format!("'{}' is not allowed from a script", args.name))),
        }
    }

    /// Copies an argument out of Lua's memory. A long argument is charged to the budget.
    fn copy_word(&self, word: &[u8]) -> Bytes {
        if word.len() <= UNCHARGED_VALUE {
            return Bytes::copy_from_slice(word);
        }
        self.limits.budget.charge(word.len() as u64).attach(word.to_vec())
    }
}

/// Runs a command in a script that has only the draft of `key`. If the command names any other key,
/// nothing is applied, and the answer is [`Invocation::needs_other_keys`].
fn apply_to_one(
    on_keys: OnKeys,
    args: &mut Args,
    key: &Key,
    draft: &mut Draft,
    limits: &Limits,
) -> Answer {
    let answer = if let OnKeys::One(_) = on_keys {
        // Most calls have one key, and need no list of actions.
        let (named_key, action) = on_keys.parse_next(args, limits)?;
        if named_key != *key {
            return Err(Invocation::needs_other_keys());
        }
        action.apply(draft, limits)
    } else {
        let actions = on_keys.parse(args, limits)?;
        if actions.iter().any(|(named_key, _)| named_key != key) {
            return Err(Invocation::needs_other_keys());
        }
        on_keys.combine(actions.iter().map(|(_, action)| action.apply(draft, limits)), limits)
    };
    if draft.will_run_again() {
        // The update will run the script again with the whole collection, so no client sees this
        // error. It ends the script early, which might otherwise loop forever on a result that is
        // only a prediction.
        return Err(Refusal::new("this run does not count"));
    }
    answer
}
