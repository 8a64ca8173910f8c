//! A script with its keys and arguments, and one run of it.

use super::calls::{Keys, Scope};
use super::interpreter::{Failure, Interpreter, ScriptArgs, Tenancy};
use super::source::Script;
use super::watch::{Bounds, Stop};
use crate::data::Limits;
use crate::doors::redis::reply::{Refusal, Reply, Resp};
use bytes::Bytes;
use ringcache_common::key::Key;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The time limit of a run in place. A script that passes it starts again in the background.
pub(super) const TIME_IN_PLACE: Duration = Duration::from_millis(1);
/// The memory limit of a run in place, in bytes. A script that passes it starts again in the
/// background.
const MEMORY_IN_PLACE: u64 = 512 * 1024;
/// A script with more bytes of code than this is not tried in place.
const CODE_IN_PLACE: usize = 16 * 1024;
/// A script whose arguments and values have more bytes than this is not tried in place.
const INPUT_IN_PLACE: u64 = 64 * 1024;

/// A script, with the keys and arguments of one call.
pub struct Invocation {
    pub(super) script: Arc<Script>,
    /// The valid keys that the call declares, sorted and without duplicates.
    pub keys: Vec<Key>,
    pub(super) words: ScriptArgs,
    /// False for `EVAL_RO` and `EVALSHA_RO`, and for a script with the `no-writes` flag.
    pub may_write: bool,
}

impl Invocation {
    /// Returns the internal refusal that ends a run on one key when the script uses another key.
    /// That run has changed nothing. The caller must not send this refusal to the client, but run
    /// the script as an update of several keys, or report an error of its own.
    pub fn needs_other_keys() -> Refusal {
        Refusal::coded("STRAYS")
    }

    /// Returns the declared key, or `None` unless the call declares exactly one.
    pub fn sole_key(&self) -> Option<&Key> {
        self.keys.first().filter(|_| self.keys.len() == 1)
    }

    /// Whether the call declares at most one key, and the script is known to use no undeclared key.
    pub fn stays_on_one_key(&self) -> bool {
        self.keys.len() <= 1 && self.script.uses_only_declared_keys && !self.has_used_other_keys()
    }

    /// Whether any earlier call of this script was tried on its one declared key, and used another
    /// key.
    pub fn has_used_other_keys(&self) -> bool {
        self.script.has_used_other_keys.load(Relaxed)
    }

    /// Estimates the size of the call's words and of the values in `keys`, in bytes.
    pub(super) fn input_bytes(&self, keys: &Keys) -> u64 {
        let sizes = self.words.all.iter().map(Bytes::len).chain([keys.size()]);
        sizes.map(|size| size as u64 + 16).sum()
    }

    /// Whether the script and its input are small enough to be tried in place.
    pub(super) fn may_run_in_place(&self, input_bytes: u64) -> bool {
        input_bytes <= INPUT_IN_PLACE && self.script.code.len() <= CODE_IN_PLACE
    }

    /// Runs the script in `interpreter`. Even after a failure, `keys` has the edits that the script
    /// has made so far, so the caller must undo them.
    pub(super) fn run(
        &self,
        interpreter: &mut Interpreter,
        keys: &mut Keys,
        limits: Limits,
        bounds: Bounds,
    ) -> Result<Reply, Failure> {
        let taken = std::mem::replace(keys, Keys::None);
        let scope = Scope {
            keys: taken,
            may_write: self.may_write,
            has_halved_time: false,
            resp: Resp::Two,
            limits,
        };
        let (result, edited) = interpreter.run(&self.script, &self.words, scope, bounds);
        *keys = edited;
        result
    }

    /// Runs the script in this thread's shared interpreter. Returns `None` if the script must run
    /// in the background instead, in which case `keys` may be partly edited.
    pub(super) fn run_in_place(
        &self,
        keys: &mut Keys,
        limits: &Limits,
    ) -> Option<Result<Reply, Failure>> {
        thread_local!(static INTERPRETER: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) });
        let bounds =
            || Bounds { deadline: Instant::now() + TIME_IN_PLACE, memory: MEMORY_IN_PLACE };
        let new = || Interpreter::new(Tenancy::Shared, bounds()).ok().map(Box::new);
        let mut interpreter = INTERPRETER.take().or_else(new)?;
        let result = self.run(&mut interpreter, keys, limits.clone(), bounds());
        INTERPRETER.set(Some(interpreter).filter(|interpreter| !interpreter.should_be_replaced()));
        match result {
            Err(Failure::Stopped(
                Stop::OutOfTime | Stop::OutOfMemory | Stop::NeedsDedicatedInterpreter,
            )) => None,
            result => Some(result),
        }
    }
}
