//! Lua scripts.
//!
//! A script runs on a [`Draft`] of its one key, as the edit of an update, so it is atomic. It first
//! runs *in place*, under small limits, in the interpreter that its thread keeps. If it passes
//! those, it starts again in an interpreter of its own, on a thread that serves no connection.
//!
//! | module | job |
//! |---|---|
//! | `source` | the texts of scripts, and those that are kept |
//! | `interpreter`, `prelude.lua` | a Lua state, and what a script finds in it |
//! | `watch` | the limits of one run |
//! | `calls` | `redis.call` |
//! | `convert`, `numbers` | replies to Lua values, and back |
//! | `library` | patterns, `cjson`, `cmsgpack`, `struct`, `bit` and random numbers |

mod calls;
mod convert;
mod interpreter;
mod library;
mod numbers;
mod source;
mod watch;

use super::args::Args;
use super::reply::{Answer, Refusal, Reply, Resp};
use super::table::Eval;
use crate::commands::Draft;
use crate::data::Limits;
use crate::group::Group;
use bytes::Bytes;
use calls::Scope;
use interpreter::{Failure, Interpreter, Tenancy, Words};
use ringcache_common::budget::{Budget, Reservation};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use source::{Kept, Script, Shebang};
use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use watch::{Bounds, Stop};

/// The limits of a run in place, and the most that it is tried with.
const TIME_IN_PLACE: Duration = Duration::from_millis(1);
const MEMORY_IN_PLACE: u64 = 512 * 1024;
const CODE_IN_PLACE: usize = 16 * 1024;
const INPUT_IN_PLACE: u64 = 64 * 1024;

const TIME_LIMIT: Duration = Duration::from_millis(750);
/// What any script may have in use. It may take more by a multiple of its value and its arguments.
const MEMORY: u64 = 8 << 20;
const MEMORY_FOR_EACH_BYTE: u64 = 4;
/// So many scripts run apart at once, and another waits this long at most.
const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);

/// A script, and what it is called with.
#[derive(Clone)]
pub struct Invocation {
    script: Arc<Script>,
    /// The one key that it may use.
    pub key: Option<Key>,
    words: Words,
    may_write: bool,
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

impl Invocation {
    /// Whether the arguments of an `EVAL` or its kin declare a key.
    pub fn has_a_key(args: &Args) -> bool {
        args.rest().get(1).is_some_and(|count| count != "0")
    }

    fn run(
        &self,
        interpreter: &mut Interpreter,
        draft: Draft,
        limits: Limits,
        bounds: Bounds,
    ) -> Result<(Reply, Draft), Failure> {
        let (key, may_write) = (self.key.clone(), self.may_write);
        let scope = Scope { draft, key, may_write, resp: Resp::Two, limits };
        interpreter.run(&self.script, &self.words, scope, bounds)
    }

    /// `None` if it must run apart.
    fn run_in_place(
        &self,
        draft: &Draft,
        limits: &Limits,
    ) -> Option<Result<(Reply, Draft), Failure>> {
        thread_local!(static KEPT: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) });
        let bounds =
            || Bounds { deadline: Instant::now() + TIME_IN_PLACE, memory: MEMORY_IN_PLACE };
        let new = || Interpreter::new(Tenancy::Shared, bounds()).ok().map(Box::new);
        let mut interpreter = KEPT.take().or_else(new)?;
        let result = self.run(&mut interpreter, draft.clone(), limits.clone(), bounds());
        KEPT.set(Some(interpreter).filter(|interpreter| !interpreter.is_worn_out()));
        match result {
            Err(Failure::Stopped(Stop::OutOfTime | Stop::OutOfMemory | Stop::NeedsItsOwn)) => None,
            result => Some(result),
        }
    }
}

impl Scripts {
    /// Reads `script-or-hash numkeys key ... arg ...`.
    pub fn invocation(&self, eval: Eval, args: &mut Args) -> Result<Invocation, Refusal> {
        let word = args.word()?;
        let keys = usize::try_from(args.integer()?)
            .map_err(|_| Refusal::new("Number of keys can't be negative"))?;
        let too_few = || Refusal::new("Number of keys can't be greater than number of args");
        let named = args.rest().get(..keys).ok_or_else(too_few)?;
        if named.iter().any(|key| *key != named[0]) {
            return Err(Refusal::not_atomic("a script on several keys"));
        }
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
        let key = named.first().cloned().map(Key::new).transpose()?;
        Ok(Invocation { script, key, words: Words { all: args.rest().to_vec(), keys }, may_write })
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
                self.apart(&script, 0, limits, compile).await?;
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

    /// Runs a script on `draft`, and grows `held` to cover its reply. A script that is stopped, or
    /// whose reply has no room, leaves the draft as it was.
    pub async fn run(
        &self,
        invocation: &Invocation,
        draft: &mut Draft,
        limits: &Limits,
        held: &mut Reservation,
    ) -> Answer {
        let ran = self.run_on_a_copy(invocation, draft, limits).await;
        let charged = ran.and_then(|(reply, edited)| {
            held.grow_by(reply.weight())?;
            Ok((reply, edited))
        });
        let (reply, edited) = charged.inspect_err(|_| draft.note_abandoned_copy())?;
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
        invocation: &Invocation,
        draft: &Draft,
        limits: &Limits,
    ) -> Result<(Reply, Draft), Refusal> {
        let sizes = invocation.words.all.iter().map(Bytes::len).chain([draft.size()]);
        let (script, input_bytes) = (&invocation.script, sizes.map(|size| size as u64 + 16).sum());
        let is_small = input_bytes <= INPUT_IN_PLACE && script.code.len() <= CODE_IN_PLACE;
        if let Some(result) = is_small.then(|| invocation.run_in_place(draft, limits)).flatten() {
            return result.map_err(|failure| self.refusal(failure, script, MEMORY));
        }
        let (call, copy, own_limits) = (invocation.clone(), draft.clone(), limits.clone());
        let run = move |lua: &mut Interpreter, bounds| call.run(lua, copy, own_limits, bounds);
        Box::pin(self.apart(script, input_bytes, limits, run)).await
    }

    /// Hands `work` an interpreter of its own, on another thread.
    async fn apart<T: Send + 'static>(
        &self,
        script: &Script,
        input_bytes: u64,
        limits: &Limits,
        work: impl FnOnce(&mut Interpreter, Bounds) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Refusal> {
        let busy =
            |_| Error::Overloaded(format!("other scripts kept this one waiting for {PATIENCE:?}"));
        let _turn = tokio::time::timeout(PATIENCE, self.turns.acquire()).await.map_err(busy)?;
        let more = MEMORY_FOR_EACH_BYTE * (input_bytes + script.code.len() as u64);
        let (_held, memory) = (limits.budget.reserve(more)?, MEMORY + more);
        let task = tokio::task::spawn_blocking(move || {
            let bounds = Bounds { deadline: Instant::now() + TIME_LIMIT, memory };
            let interpreter = Interpreter::new(Tenancy::Own, bounds);
            work(&mut interpreter.map_err(|_| Failure::Stopped(Stop::OutOfMemory))?, bounds)
        });
        let result =
            task.await.map_err(|_| Error::Unavailable("the script was abandoned".into()))?;
        result.map_err(|failure| self.refusal(failure, script, memory))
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

/// Runs a script that has no key, in place, for the fuzz targets. Returns whether it gave 1, unless
/// it was refused or stopped.
pub fn evaluate(text: &[u8], arguments: &[&[u8]]) -> Option<bool> {
    let all = arguments.iter().copied().map(Bytes::copy_from_slice).collect();
    let (script, words) = (Arc::new(Script::new(text).ok()?), Words { all, keys: 0 });
    let invocation = Invocation { script, key: None, words, may_write: false };
    let limits = Limits { max_queue: 1, max_value: MEMORY, budget: Budget::new(MEMORY) };
    let (reply, _) =
        invocation.run_in_place(&Draft::new(None, &Group::default()), &limits)?.ok()?;
    Some(reply == Reply::Integer(1))
}
