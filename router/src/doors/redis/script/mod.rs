//! Lua scripts: `EVAL`, its variants, and `SCRIPT`.
//!
//! A script runs on the drafts of its keys, as the edit of an update, so it is atomic. Like any
//! edit, it may run several times before one run counts. A script that declares one key is first
//! tried as an update of that key. If it declares none or several, or turns out to use another key,
//! it runs as an update of several keys.
//!
//! Each run happens in one of two places:
//!
//! - *In place*: on the connection's own thread, in an interpreter that the thread keeps for all
//!   scripts. The limits of time and memory are small, because the thread serves nobody else
//!   meanwhile.
//! - *In the background*: in a new interpreter, on a thread that serves no connections. A script
//!   starts again there if it has passed the small limits, and goes there at once if it or its
//!   input is large.
//!
//! | module | job |
//! |---|---|
//! | `source` | a script's text, and the cache of scripts for `EVALSHA` |
//! | `reach` | tells from the text whether a script can use keys that it does not declare |
//! | `invocation` | a script with its keys and arguments |
//! | `interpreter`, `prelude.lua` | a Lua state, and the globals that a script finds in it |
//! | `watch` | enforces the limits of one run (it has nothing to do with `WATCH`) |
//! | `calls` | `redis.call` |
//! | `convert`, `numbers` | convert replies to Lua values, and back |
//! | `library` | patterns, `cjson`, `cmsgpack`, `struct`, `bit` and random numbers |

mod calls;
mod convert;
mod interpreter;
mod invocation;
mod library;
mod numbers;
mod reach;
mod source;
mod watch;

pub use invocation::Invocation;

use super::args::Args;
use super::chains::charge;
use super::reply::{Answer, Refusal, Reply};
use super::table::Eval;
use crate::commands::{Draft, Drafts, Need};
use crate::data::Limits;
use bytes::Bytes;
use calls::Keys;
use interpreter::{Failure, Interpreter, ScriptArgs, Tenancy};
use parking_lot::Mutex;
use ringcache_common::budget::{Budget, Reservation};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use source::{Script, ScriptCache, Shebang};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use watch::{Bounds, Stop};

/// A script is stopped after this time. On one key, the limit applies to each run. On several keys,
/// it applies to all the runs of one update together.
const TIME_LIMIT: Duration = Duration::from_millis(750);
/// The bytes that any script may have in use in the background. A script that passes its memory
/// limit is stopped.
const BASE_MEMORY: u64 = 8 << 20;
/// The memory limit grows by this many bytes for each byte of the script, its arguments and the
/// values of its keys.
const MEMORY_PER_INPUT_BYTE: u64 = 4;
/// The most scripts that run in the background at once. Further scripts wait for a turn.
const MAX_IN_BACKGROUND: usize = 4;
/// The longest wait for a turn in the background. After that, the script fails as overloaded.
const TURN_TIMEOUT: Duration = Duration::from_secs(10);

/// How much of [`TIME_LIMIT`] the runs of one script have used so far.
#[derive(Default)]
pub struct TimeUsed {
    /// The update in which `time` was used. A script that has shared an update with other clients
    /// may start again in an update of its own, and then gets the full time again.
    update_id: u64,
    time: Duration,
}

/// The result of work in the background.
struct BackgroundRun<T> {
    /// The work's result, or a failure if the interpreter could not even be set up within the
    /// limits.
    result: Result<T, Failure>,
    took: Duration,
    /// The memory limit that the work had, in bytes.
    memory: u64,
}

/// A router's cache of scripts, and its means to run them. All threads share it.
pub struct Scripts {
    cache: ScriptCache,
    /// Has one permit for each script that may run in the background.
    turns: Semaphore,
}

impl Default for Scripts {
    fn default() -> Self {
        Self { cache: ScriptCache::default(), turns: Semaphore::new(MAX_IN_BACKGROUND) }
    }
}

impl Scripts {
    /// Parses the arguments of `EVAL` or one of its variants:
    /// `script-or-hash numkeys key ... arg ...`.
    pub fn invocation(&self, eval: Eval, args: &mut Args) -> Result<Arc<Invocation>, Refusal> {
        let word = args.word()?;
        let key_count = usize::try_from(args.integer()?)
            .map_err(|_| Refusal::new("Number of keys can't be negative"))?;
        let too_few = || Refusal::new("Number of keys can't be greater than number of args");
        let named = args.rest().get(..key_count).ok_or_else(too_few)?;
        // A declared name that is not a valid key, such as an empty prefix, is left out here. It is
        // an error only if the script uses it as a key.
        let mut declared =
            Vec::from_iter(named.iter().filter_map(|key| Key::new(key.clone()).ok()));
        declared.sort_unstable();
        declared.dedup();
        let unknown = || Refusal::coded("NOSCRIPT No matching script. Please use EVAL.");
        let script = if eval.is_by_hash {
            self.cache.find(&word).ok_or_else(unknown)?
        } else {
            // The script is cached now, and not when it runs, because a later `EVALSHA` in the same
            // pipeline may be parsed before then.
            self.cache.keep(&word)?
        };
        if eval.is_read_only && script.shebang == Shebang::MayWrite {
            return Err(Refusal::new(
                "Can not execute a script with write flag using *_ro command.",
            ));
        }
        let may_write = !eval.is_read_only && script.shebang != Shebang::NoWrites;
        let words = ScriptArgs { all: args.rest().to_vec(), key_count };
        Ok(Arc::new(Invocation { script, keys: declared, words, may_write }))
    }

    /// Caches the script of a `SCRIPT LOAD` before that command runs. All the commands of a
    /// transaction are parsed before any runs, so an `EVALSHA` later in the transaction would
    /// otherwise not find the script. Any error is reported when the `SCRIPT LOAD` runs.
    pub fn load_early(&self, args: &Args) {
        if let [subcommand, text] = args.rest()
            && subcommand.eq_ignore_ascii_case(b"load")
        {
            let _ = self.cache.keep(text);
        }
    }

    /// `SCRIPT LOAD | EXISTS | FLUSH | KILL`
    pub async fn manage(&self, mut args: Args, limits: &Limits) -> Answer {
        match args.option().unwrap_or_default().as_str() {
            "LOAD" => {
                args.expect("load", 1..=1)?;
                let script = self.cache.keep(&args.word()?)?;
                self.check_compilation(&script, limits).await?;
                Ok(Reply::bulk(script.sha.to_vec()))
            }
            "EXISTS" => {
                args.expect("exists", 1..)?;
                let is_cached = |sha: &Bytes| Reply::yes_or_no(self.cache.find(sha).is_some());
                Ok(Reply::Array(args.rest().iter().map(is_cached).collect()))
            }
            "FLUSH" => {
                args.flush_mode()?;
                self.cache.clear();
                Ok(Reply::OK)
            }
            "KILL" => {
                Err(Refusal::coded("NOTBUSY a script that runs too long is stopped by itself"))
            }
            other => Err(args.unknown_subcommand(other)),
        }
    }

    /// Compiles `script` in the background, only to report an error in it. The compiled code is
    /// dropped.
    async fn check_compilation(
        &self,
        script: &Arc<Script>,
        limits: &Limits,
    ) -> Result<(), Refusal> {
        let to_compile = script.clone();
        let compile =
            move |lua: &mut Interpreter, bounds| lua.prepare(&to_compile, bounds).map(drop);
        let compiled = self.run_in_background(script, 0, TIME_LIMIT, limits, compile).await?;
        compiled.result.flatten().map_err(|failure| self.refusal_for(failure, script, BASE_MEMORY))
    }

    /// Runs a script on the `draft` of its one declared key, and grows `reservation` to cover the
    /// reply.
    ///
    /// An `Err` leaves the draft's value as it was: the script did not compile, was stopped, used
    /// another key, or has a reply that does not fit in the budget. An error that the script itself
    /// raises is an `Ok` with an error reply, and keeps the script's writes so far, as in Redis.
    pub async fn run(
        &self,
        invocation: &Arc<Invocation>,
        draft: &mut Draft,
        limits: &Limits,
        reservation: &mut Reservation,
    ) -> Answer {
        let answer = self.run_on_a_copy(invocation, draft, limits, reservation).await;
        if let Err(refusal) = &answer {
            if *refusal == Invocation::needs_other_keys() {
                invocation.script.has_used_other_keys.store(true, Relaxed);
            } else {
                draft.note_abandoned_copy();
            }
            return answer;
        }
        if invocation.may_write {
            // The script may have found nothing to change only because the key's node is out.
            // Counting a write keeps that node from bringing the old value back.
            draft.count_as_write();
        }
        // A long queue of scripts on one key must let other tasks run too.
        tokio::task::coop::consume_budget().await;
        answer
    }

    /// Runs a script on a copy of `draft`. The copy replaces `draft` only if the script ends within
    /// its limits and `reservation` can grow to cover the reply.
    async fn run_on_a_copy(
        &self,
        invocation: &Arc<Invocation>,
        draft: &mut Draft,
        limits: &Limits,
        reservation: &mut Reservation,
    ) -> Answer {
        let key = invocation.sole_key().ok_or_else(Invocation::needs_other_keys)?;
        let mut keys = Keys::One(key.clone(), draft.clone());
        let reset = |keys: &mut Keys| *keys = Keys::One(key.clone(), draft.clone());
        let reply =
            self.run_once(invocation, &mut keys, reset, &mut TimeUsed::default(), limits).await?;
        let Keys::One(_, edited) = keys else { return Err(abandoned().into()) };
        reservation.grow_by(reply.weight())?;
        *draft = edited;
        Ok(reply)
    }

    /// Runs a script within an update of several keys, where it may use any key of `group`.
    /// `reservation` grows to cover the reply.
    ///
    /// An `Err` means that the script did not compile, was stopped, or has a reply that does not
    /// fit in the budget. None of the script's edits is then written.
    pub async fn run_on_several(
        &self,
        invocation: &Arc<Invocation>,
        group: &GroupName,
        drafts: &mut Drafts,
        time_used: &mut TimeUsed,
        limits: &Limits,
        reservation: &mut Reservation,
    ) -> Answer {
        if time_used.update_id != drafts.update_id() {
            *time_used = TimeUsed { update_id: drafts.update_id(), time: Duration::ZERO };
        }
        for key in &invocation.keys {
            drafts.announce(&(group.clone(), key.clone()), Need::PerhapsValue)?;
        }
        if drafts.is_incomplete() && invocation.script.uses_only_declared_keys {
            // Some keys are not locked yet, so this run will not count. Running the script would
            // only serve to find further keys, and this script uses none.
            return Ok(Reply::Null);
        }
        drafts.set_savepoint();
        let mut keys = Keys::Any(group.clone(), std::mem::take(drafts));
        let reset = |keys: &mut Keys| {
            if let Keys::Any(_, drafts) = keys {
                drafts.roll_back();
            }
        };
        let answer = self.run_once(invocation, &mut keys, reset, time_used, limits).await;
        let Keys::Any(_, edited) = keys else {
            // The drafts were lost with the background thread.
            drafts.mark_as_lost();
            return Err(abandoned().into());
        };
        *drafts = edited;
        let answer = charge(answer, reservation);
        match answer {
            Err(_) => drafts.abandon_edit(),
            Ok(_) if invocation.may_write => drafts.count_as_writes(),
            Ok(_) => {}
        }
        tokio::task::coop::consume_budget().await;
        answer
    }

    /// Runs a script in place if it is small enough, and otherwise in the background. If the try in
    /// place passes its limits, `reset` must undo what that try has done to `keys`. The time taken
    /// is added to `time_used`.
    async fn run_once(
        &self,
        invocation: &Arc<Invocation>,
        keys: &mut Keys,
        reset: impl FnOnce(&mut Keys),
        time_used: &mut TimeUsed,
        limits: &Limits,
    ) -> Answer {
        let script = &invocation.script;
        let input_bytes = invocation.input_bytes(keys);
        if time_used.time >= TIME_LIMIT {
            return Err(self.refusal_for(Failure::Stopped(Stop::OutOfTime), script, BASE_MEMORY));
        }
        if invocation.may_run_in_place(input_bytes) {
            let began = Instant::now();
            let result = invocation.run_in_place(keys, limits);
            // The try counts with at most its own limit. If it took longer, the operating system
            // has probably paused the thread, which is not the script's fault.
            time_used.time += began.elapsed().min(invocation::TIME_IN_PLACE);
            match result {
                Some(result) => {
                    return result
                        .map_err(|failure| self.refusal_for(failure, script, BASE_MEMORY));
                }
                None => reset(keys),
            }
        }
        // The keys are shared with the closure, and not moved into it. If the script gets no turn,
        // the closure is dropped without running, and the caller must still get the keys back.
        let shared_keys = Arc::new(Mutex::new(std::mem::replace(keys, Keys::None)));
        let run = {
            let (invocation, keys, limits) =
                (invocation.clone(), shared_keys.clone(), limits.clone());
            move |lua: &mut Interpreter, bounds| {
                invocation.run(lua, &mut keys.lock(), limits, bounds)
            }
        };
        let time_left = TIME_LIMIT.saturating_sub(time_used.time);
        let ran =
            Box::pin(self.run_in_background(script, input_bytes, time_left, limits, run)).await;
        *keys = std::mem::replace(&mut shared_keys.lock(), Keys::None);
        let BackgroundRun { result, took, memory } = ran?;
        time_used.time += took;
        result.flatten().map_err(|failure| self.refusal_for(failure, script, memory))
    }

    /// Waits for a turn, and then calls `work` with a new interpreter on a background thread.
    /// `time` is the work's time limit. Fails if no turn comes in time, if the extra memory for the
    /// input does not fit in the budget, or if the thread panics.
    async fn run_in_background<T: Send + 'static>(
        &self,
        script: &Script,
        input_bytes: u64,
        time: Duration,
        limits: &Limits,
        work: impl FnOnce(&mut Interpreter, Bounds) -> T + Send + 'static,
    ) -> Result<BackgroundRun<T>, Refusal> {
        let busy = |_| {
            Error::Overloaded(format!("other scripts kept this one waiting for {TURN_TIMEOUT:?}"))
        };
        let _turn = tokio::time::timeout(TURN_TIMEOUT, self.turns.acquire()).await.map_err(busy)?;
        let extra_memory = MEMORY_PER_INPUT_BYTE * (input_bytes + script.code.len() as u64);
        let _reservation = limits.budget.reserve(extra_memory)?;
        let memory = BASE_MEMORY + extra_memory;
        let task = tokio::task::spawn_blocking(move || {
            let began = Instant::now();
            let bounds = Bounds { deadline: began + time, memory };
            let result = match Interpreter::new(Tenancy::Dedicated, bounds) {
                Ok(mut interpreter) => Ok(work(&mut interpreter, bounds)),
                Err(_) if began.elapsed() >= time => Err(Failure::Stopped(Stop::OutOfTime)),
                Err(_) => Err(Failure::Stopped(Stop::OutOfMemory)),
            };
            BackgroundRun { result, took: began.elapsed(), memory }
        });
        Ok(task.await.map_err(|_| abandoned())?)
    }

    /// Returns the client's error for `failure`, and removes a script that does not compile from
    /// the cache. `memory` is the limit to name if the script ran out of memory.
    fn refusal_for(&self, failure: Failure, script: &Script, memory: u64) -> Refusal {
        match failure {
            Failure::DoesNotCompile(refusal) => {
                self.cache.forget(&script.sha);
                refusal
            }
            Failure::Stopped(Stop::Refused(refusal)) => refusal,
            Failure::Stopped(Stop::OutOfMemory) => {
                Error::too_large("the memory of this script", memory).into()
            }
            Failure::Stopped(Stop::OutOfTime | Stop::NeedsDedicatedInterpreter) => {
                Refusal::unsupported(format!(
                    "the script was stopped at its limit of {TIME_LIMIT:?}"
                ))
            }
        }
    }
}

/// Returns the error for a run whose result was lost, as when its background thread panics.
fn abandoned() -> Error {
    Error::Unavailable("the script was abandoned".into())
}

/// Runs a script with no keys on the calling thread, for the fuzz targets. Returns whether the
/// script returned 1, or `None` if it was refused, did not compile or was stopped.
pub fn evaluate(text: &[u8], arguments: &[&[u8]]) -> Option<bool> {
    let all = arguments.iter().copied().map(Bytes::copy_from_slice).collect();
    let script = Arc::new(Script::new(text).ok()?);
    let words = ScriptArgs { all, key_count: 0 };
    let invocation = Invocation { script, keys: Vec::new(), words, may_write: false };
    let limits = Limits { max_queue: 1, max_value: BASE_MEMORY, budget: Budget::new(BASE_MEMORY) };
    let reply = invocation.run_in_place(&mut Keys::None, &limits)?.ok()?;
    Some(reply == Reply::Integer(1))
}
