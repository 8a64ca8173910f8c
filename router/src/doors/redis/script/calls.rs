//! `redis.call`: runs a command on the draft of the script's key.

use super::numbers;
use super::watch::Watch;
use crate::commands::Draft;
use crate::data::{Limits, UNCHARGED_VALUE};
use crate::doors::redis::args::Words;
use crate::doors::redis::connection::time_reply;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Answer, Refusal, Resp};
use crate::doors::redis::table::{Call, Kind};
use crate::doors::words::unix_time;
use bytes::Bytes;
use mlua::{Table, Value};
use ringcache_common::key::Key;

/// What one run of a script works on.
pub struct Scope {
    pub draft: Draft,
    /// The one key that it may use.
    pub key: Option<Key>,
    pub may_write: bool,
    pub resp: Resp,
    pub limits: Limits,
}

impl Scope {
    /// Runs the command whose `count` words are in `list`. An error stops the script. A refusal is
    /// the command's reply.
    pub fn call(&mut self, list: &Table, count: usize, watch: &Watch) -> mlua::Result<Answer> {
        match self.run(list, count, watch)? {
            // The script was written for Redis, which would go on. Half of it must not be stored.
            Err(refusal) if refusal.is_ringcaches_own() => Err(watch.refuse(refusal)),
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
        let (keys, mut args) = match Call::new(words) {
            Ok(Call { kind: Kind::Writes(_), .. }) if !self.may_write => {
                return Ok(Err(Refusal::new(
                    "Write commands are not allowed from read-only scripts.",
                )));
            }
            Ok(Call { kind: Kind::Reads(keys) | Kind::Writes(keys), args }) => (keys, args),
            Ok(Call { args, .. }) if args.name == "time" => {
                return Ok(Ok(time_reply(self.draft.steady_time(unix_time()))));
            }
            Ok(Call { kind: Kind::Plain(run), mut args }) => return Ok(run(&mut args)),
            Ok(Call { args, .. }) => {
                let cause = format!("'{}' is not allowed from a script", args.name);
                return Ok(Err(Refusal::unsupported(cause)));
            }
            Err(refusal) => return Ok(Err(refusal)),
        };
        let steps = match keys.steps(&mut args, &self.limits) {
            Ok(steps) => steps,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if steps.iter().any(|(key, _)| Some(key) != self.key.as_ref()) {
            let refusal = Refusal::not_atomic("a script that uses a key which it does not declare");
            return Ok(Err(refusal));
        }
        let answers = steps.iter().map(|(_, step)| step.apply(&mut self.draft, &self.limits));
        let answer = keys.combine(answers, &self.limits);
        if self.draft.will_run_again() {
            // No client sees this. It ends a loop that waits for a result which is only predicted.
            return Ok(Err(Refusal::new("this run does not count")));
        }
        // A step may have copied all of the value, or made one of any size.
        let size = self.draft.size();
        watch.allow(size).and_then(|()| watch.spend(size)).map(|()| answer)
    }

    fn copy(&self, word: &[u8]) -> Bytes {
        if word.len() <= UNCHARGED_VALUE {
            return Bytes::copy_from_slice(word);
        }
        self.limits.budget.charge(word.len() as u64).attach(word.to_vec())
    }
}
