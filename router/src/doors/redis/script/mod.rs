//! Lua scripts.
//!
//! A script runs on the drafts of its keys, as the edit of an update, so it is atomic. It first
//! runs *in place*, under small limits, in the interpreter that its thread keeps. If it passes
//! those, it starts again in an interpreter of its own, on a thread that serves no connection.
//!
//! | module | job |
//! |---|---|
//! | `source` | the texts of scripts, and those that are kept |
//! | `reach` | whether a script can use keys that it does not declare |
//! | `invocation` | a script with its keys and arguments |
//! | `interpreter`, `prelude.lua` | a Lua state, and what a script finds in it |
//! | `watch` | the limits of one run |
//! | `calls` | `redis.call` |
//! | `convert`, `numbers` | replies to Lua values, and back |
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
use interpreter::{Failure, Interpreter, Tenancy, Words};
use parking_lot::Mutex;
use ringcache_common::budget::{Budget, Reservation};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use source::{Kept, Script, Shebang};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use watch::{Bounds, Stop};

/// For one run on one key, and for all the runs of a script on several keys.
const TIME_LIMIT: Duration = Duration::from_millis(750);
/// What any script may have in use. It may take more by a multiple of its value and its arguments.
const MEMORY: u64 = 8 << 20;
const MEMORY_FOR_EACH_BYTE: u64 = 4;
/// So many scripts run apart at once, and another waits this long at most.
const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);

/// What the runs of a script on several keys have used up.
#[derive(Default)]
pub struct Runs {
    /// A script that has shared its update with others may start again in an update of its own.
    update_id: u64,
    time: Duration,
}

/// How work on another thread has ended.
struct Apart<T> {
    /// It fails if there was no memory even for the interpreter.
    result: Result<T, Failure>,
    took: Duration,
    /// The memory that it was allowed.
    memory: u64,
}

/// The scripts of a router.
pub struct Scripts {
    kept: Kept,
    turns: Semaphore,
}

impl Default for Scripts {
    fn default() -> Self {
        Self { kept: Kept::default(), turns: Semaphore::new(AT_ONCE) }
    }
}

impl Scripts {
    /// Reads `script-or-hash numkeys key ... arg ...`.
    pub fn invocation(&self, eval: Eval, args: &mut Args) -> Result<Arc<Invocation>, Refusal> {
        let word = args.word()?;
        let keys = usize::try_from(args.integer()?)
            .map_err(|_| Refusal::new("Number of keys can't be negative"))?;
        let too_few = || Refusal::new("Number of keys can't be greater than number of args");
        let named = args.rest().get(..keys).ok_or_else(too_few)?;
        // One that is no valid key, such as an empty prefix, is an error only if the script uses it.
        let mut declared =
            Vec::from_iter(named.iter().filter_map(|key| Key::new(key.clone()).ok()));
        declared.sort_unstable();
        declared.dedup();
        let unknown = || Refusal::coded("NOSCRIPT No matching script. Please use EVAL.");
        let script = match eval.is_by_hash {
            true => self.kept.find(&word).ok_or_else(unknown)?,
            // At once, since an `EVALSHA` of it may be read before it has run.
            false => self.kept.keep(&word)?,
        };
        if eval.is_read_only && script.shebang == Shebang::MayWrite {
            return Err(Refusal::new(
                "Can not execute a script with write flag using *_ro command.",
            ));
        }
        let may_write = !eval.is_read_only && script.shebang != Shebang::NoWrites;
        let words = Words { all: args.rest().to_vec(), keys };
        Ok(Arc::new(Invocation { script, keys: declared, words, may_write }))
    }

    /// Keeps the script of a `SCRIPT LOAD` that has yet to run, for the rest of its transaction.
    pub fn expect_load(&self, args: &Args) {
        if let [subcommand, text] = args.rest()
            && subcommand.eq_ignore_ascii_case(b"load")
        {
            let _ = self.kept.keep(text);
        }
    }

    /// `SCRIPT LOAD | EXISTS | FLUSH`
    pub async fn manage(&self, mut args: Args, limits: &Limits) -> Answer {
        match args.option().unwrap_or_default().as_str() {
            "LOAD" => {
                args.expect("load", 1..=1)?;
                let script = self.kept.keep(&args.word()?)?;
                let own = script.clone();
                let compile =
                    move |lua: &mut Interpreter, bounds| lua.prepare(&own, bounds).map(drop);
                let compiled = self.apart(&script, 0, TIME_LIMIT, limits, compile).await?;
                compiled
                    .result
                    .flatten()
                    .map_err(|failure| self.refusal(failure, &script, MEMORY))?;
                Ok(Reply::bulk(script.sha.to_vec()))
            }
            "EXISTS" => {
                args.expect("exists", 1..)?;
                let is_kept = |sha: &Bytes| Reply::yes_or_no(self.kept.find(sha).is_some());
                Ok(Reply::Array(args.rest().iter().map(is_kept).collect()))
            }
            "FLUSH" => {
                args.flush_mode()?;
                self.kept.clear();
                Ok(Reply::OK)
            }
            "KILL" => {
                Err(Refusal::coded("NOTBUSY a script that runs too long is stopped by itself"))
            }
            other => Err(args.unknown_subcommand(other)),
        }
    }

    /// Runs a script on the `draft` of its one key, and grows `held` to cover its reply. A script that
    /// is stopped, or whose reply has no room, leaves the draft as it was.
    pub async fn run(
        &self,
        invocation: &Arc<Invocation>,
        draft: &mut Draft,
        limits: &Limits,
        held: &mut Reservation,
    ) -> Answer {
        let ran = self.run_on_a_copy(invocation, draft, limits).await;
        let charged = ran.and_then(|(reply, edited)| {
            held.grow_by(reply.weight())?;
            Ok((reply, edited))
        });
        let (reply, edited) =
            charged.inspect_err(|refusal| match *refusal == Invocation::strays() {
                true => invocation.script.has_strayed.store(true, Relaxed),
                false => draft.note_abandoned_copy(),
            })?;
        *draft = edited;
        if invocation.may_write {
            // It may have found nothing to change only because the key's node is out.
            draft.count_as_write();
        }
        // A long line of scripts would otherwise keep the thread.
        tokio::task::coop::consume_budget().await;
        Ok(reply)
    }

    async fn run_on_a_copy(
        &self,
        invocation: &Arc<Invocation>,
        draft: &Draft,
        limits: &Limits,
    ) -> Result<(Reply, Draft), Refusal> {
        let key = invocation.sole_key().ok_or_else(Invocation::strays)?;
        let mut keys = Keys::One(key.clone(), draft.clone());
        let reset = |keys: &mut Keys| *keys = Keys::One(key.clone(), draft.clone());
        let reply =
            self.run_once(invocation, &mut keys, reset, &mut Runs::default(), limits).await?;
        let Keys::One(_, edited) = keys else { return Err(abandoned().into()) };
        Ok((reply, edited))
    }

    /// Runs a script on any keys of `group`. One that is stopped, or whose reply has no room in `held`,
    /// leaves the `drafts` as they were.
    pub async fn run_on_several(
        &self,
        invocation: &Arc<Invocation>,
        group: &GroupName,
        drafts: &mut Drafts,
        runs: &mut Runs,
        limits: &Limits,
        held: &mut Reservation,
    ) -> Answer {
        if runs.update_id != drafts.update_id() {
            *runs = Runs { update_id: drafts.update_id(), time: Duration::ZERO };
        }
        for key in &invocation.keys {
            drafts.announce(&(group.clone(), key.clone()), Need::PerhapsValue)?;
        }
        if drafts.is_incomplete() && invocation.script.uses_only_declared_keys {
            // This run does not count, and could name no further key.
            return Ok(Reply::Null);
        }
        drafts.set_savepoint();
        let mut keys = Keys::Any(group.clone(), std::mem::take(drafts));
        let reset = |keys: &mut Keys| {
            if let Keys::Any(_, drafts) = keys {
                drafts.roll_back();
            }
        };
        let answer = self.run_once(invocation, &mut keys, reset, runs, limits).await;
        let Keys::Any(_, edited) = keys else {
            drafts.mark_as_lost();
            return Err(abandoned().into());
        };
        *drafts = edited;
        let answer = charge(answer, held);
        match answer {
            Err(_) => drafts.abandon_edit(),
            Ok(_) if invocation.may_write => drafts.count_as_writes(),
            Ok(_) => {}
        }
        tokio::task::coop::consume_budget().await;
        answer
    }

    /// Runs a script in place, or else apart. `reset` takes back what a try in place has done to `keys`.
    async fn run_once(
        &self,
        invocation: &Arc<Invocation>,
        keys: &mut Keys,
        reset: impl FnOnce(&mut Keys),
        runs: &mut Runs,
        limits: &Limits,
    ) -> Answer {
        let (script, input_bytes) = (&invocation.script, invocation.input_bytes(keys));
        if runs.time >= TIME_LIMIT {
            return Err(self.refusal(Failure::Stopped(Stop::OutOfTime), script, MEMORY));
        }
        if invocation.may_run_in_place(input_bytes) {
            let began = Instant::now();
            let result = invocation.run_in_place(keys, limits);
            // The thread may have been taken away for longer, which is not the script's doing.
            runs.time += began.elapsed().min(invocation::TIME_IN_PLACE);
            match result {
                Some(result) => return result.map_err(|it| self.refusal(it, script, MEMORY)),
                None => reset(keys),
            }
        }
        // The keys stay here if the script is refused before it runs.
        let shared = Arc::new(Mutex::new(std::mem::replace(keys, Keys::None)));
        let (call, own_keys, own_limits) = (invocation.clone(), shared.clone(), limits.clone());
        let run = move |lua: &mut Interpreter, bounds| {
            call.run(lua, &mut own_keys.lock(), own_limits, bounds)
        };
        let time_left = TIME_LIMIT.saturating_sub(runs.time);
        let ran = Box::pin(self.apart(script, input_bytes, time_left, limits, run)).await;
        *keys = std::mem::replace(&mut shared.lock(), Keys::None);
        let Apart { result, took, memory } = ran?;
        runs.time += took;
        result.flatten().map_err(|failure| self.refusal(failure, script, memory))
    }

    /// Hands `work` an interpreter of its own, on another thread, for so much `time`.
    async fn apart<T: Send + 'static>(
        &self,
        script: &Script,
        input_bytes: u64,
        time: Duration,
        limits: &Limits,
        work: impl FnOnce(&mut Interpreter, Bounds) -> T + Send + 'static,
    ) -> Result<Apart<T>, Refusal> {
        let busy =
            |_| Error::Overloaded(format!("other scripts kept this one waiting for {PATIENCE:?}"));
        let _turn = tokio::time::timeout(PATIENCE, self.turns.acquire()).await.map_err(busy)?;
        let more = MEMORY_FOR_EACH_BYTE * (input_bytes + script.code.len() as u64);
        let (_held, memory) = (limits.budget.reserve(more)?, MEMORY + more);
        let task = tokio::task::spawn_blocking(move || {
            let began = Instant::now();
            let bounds = Bounds { deadline: began + time, memory };
            let result = match Interpreter::new(Tenancy::Own, bounds) {
                Ok(mut interpreter) => Ok(work(&mut interpreter, bounds)),
                Err(_) if began.elapsed() >= time => Err(Failure::Stopped(Stop::OutOfTime)),
                Err(_) => Err(Failure::Stopped(Stop::OutOfMemory)),
            };
            Apart { result, took: began.elapsed(), memory }
        });
        Ok(task.await.map_err(|_| abandoned())?)
    }

    fn refusal(&self, failure: Failure, script: &Script, memory: u64) -> Refusal {
        match failure {
            Failure::DoesNotCompile(refusal) => {
                self.kept.forget(&script.sha);
                refusal
            }
            Failure::Stopped(Stop::Refused(refusal)) => refusal,
            Failure::Stopped(Stop::OutOfMemory) => {
                Error::too_large("the memory of this script", memory).into()
            }
            Failure::Stopped(Stop::OutOfTime | Stop::NeedsItsOwn) => Refusal::unsupported(format!(
                "the script was stopped at its limit of {TIME_LIMIT:?}"
            )),
        }
    }
}

fn abandoned() -> Error {
    Error::Unavailable("the script was abandoned".into())
}

/// Runs a script that has no key, in place, for the fuzz targets. Returns whether it gave 1, unless
/// it was refused or stopped.
pub fn evaluate(text: &[u8], arguments: &[&[u8]]) -> Option<bool> {
    let all = arguments.iter().copied().map(Bytes::copy_from_slice).collect();
    let (script, words) = (Arc::new(Script::new(text).ok()?), Words { all, keys: 0 });
    let invocation = Invocation { script, keys: Vec::new(), words, may_write: false };
    let limits = Limits { max_queue: 1, max_value: MEMORY, budget: Budget::new(MEMORY) };
    let reply = invocation.run_in_place(&mut Keys::None, &limits)?.ok()?;
    Some(reply == Reply::Integer(1))
}
