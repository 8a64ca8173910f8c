//! A script with its keys and arguments, and one run of it.

use super::calls::{Keys, Scope};
use super::interpreter::{Failure, Interpreter, Tenancy, Words};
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

/// The limits of a run in place, and the most that it is tried with.
pub(super) const TIME_IN_PLACE: Duration = Duration::from_millis(1);
const MEMORY_IN_PLACE: u64 = 512 * 1024;
const CODE_IN_PLACE: usize = 16 * 1024;
const INPUT_IN_PLACE: u64 = 64 * 1024;

/// A script, and what it is called with.
pub struct Invocation {
    pub(super) script: Arc<Script>,
    /// The keys that it declares, in order and each once.
    pub keys: Vec<Key>,
    pub(super) words: Words,
    pub may_write: bool,
}

impl Invocation {
    /// The answer of a run on one key that has used another, and has changed nothing. No client gets
    /// this: the script must run as an update of several keys.
    pub fn strays() -> Refusal {
        Refusal::coded("STRAYS")
    }

    /// The key that it declares, if that is just one.
    pub fn sole_key(&self) -> Option<&Key> {
        self.keys.first().filter(|_| self.keys.len() == 1)
    }

    /// Whether it is known to use at most one key, and which.
    pub fn stays_on_one_key(&self) -> bool {
        self.keys.len() <= 1 && self.script.uses_only_declared_keys && !self.has_strayed()
    }

    /// Whether an earlier run of the script, with one declared key, has used another.
    pub fn has_strayed(&self) -> bool {
        self.script.has_strayed.load(Relaxed)
    }

    /// The size of its arguments and of the values of `keys`.
    pub(super) fn input_bytes(&self, keys: &Keys) -> u64 {
        let sizes = self.words.all.iter().map(Bytes::len).chain([keys.size()]);
        sizes.map(|size| size as u64 + 16).sum()
    }

    pub(super) fn may_run_in_place(&self, input_bytes: u64) -> bool {
        input_bytes <= INPUT_IN_PLACE && self.script.code.len() <= CODE_IN_PLACE
    }

    /// Leaves `keys` as far as the script has got, also if it fails.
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
        let result;
        (result, *keys) = interpreter.run(&self.script, &self.words, scope, bounds);
        result
    }

    /// `None` if it must run apart.
    pub(super) fn run_in_place(
        &self,
        keys: &mut Keys,
        limits: &Limits,
    ) -> Option<Result<Reply, Failure>> {
        thread_local!(static KEPT: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) });
        let bounds =
            || Bounds { deadline: Instant::now() + TIME_IN_PLACE, memory: MEMORY_IN_PLACE };
        let new = || Interpreter::new(Tenancy::Shared, bounds()).ok().map(Box::new);
        let mut interpreter = KEPT.take().or_else(new)?;
        let result = self.run(&mut interpreter, keys, limits.clone(), bounds());
        KEPT.set(Some(interpreter).filter(|interpreter| !interpreter.is_worn_out()));
        match result {
            Err(Failure::Stopped(Stop::OutOfTime | Stop::OutOfMemory | Stop::NeedsItsOwn)) => None,
            result => Some(result),
        }
    }
}
