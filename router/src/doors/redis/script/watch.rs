//! Enforces the limits of time and memory on one run of a script. This has nothing to do with the
//! `WATCH` command.
//!
//! A script cannot get past a limit with `pcall`. The [`Watch`] remembers that the script was
//! stopped, and every later check fails again.

use crate::doors::redis::reply::Refusal;
use std::cell::{Cell, RefCell};
use std::time::Instant;

/// Library functions read the clock after this many units of work. A unit, such as handling one
/// byte, takes about 1 to 10 nanoseconds.
const WORK_BETWEEN_CHECKS: usize = 1 << 14;
/// The units of work that making one Lua value counts as. Making a string or setting a field can be
/// slow, because Lua searches a chain of all the entries whose hashes collide.
const WORK_OF_A_VALUE: usize = 1 << 10;

/// Why a script was stopped.
#[derive(Clone)]
pub enum Stop {
    OutOfTime,
    OutOfMemory,
    /// The script has called a function, such as `collectgarbage`, that a shared interpreter does
    /// not offer. It must start again in the background.
    NeedsDedicatedInterpreter,
    /// The script has met a limit or a missing feature of ringcache, or needs other keys. The
    /// refusal is the answer of the whole script.
    Refused(Refusal),
}

/// The limits of one run.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub deadline: Instant,
    /// The most bytes that the script may have in use.
    pub memory: u64,
}

/// The watchdog of one interpreter, which its hook and its library functions share.
pub struct Watch {
    bounds: Cell<Bounds>,
    /// The units of work since [`Self::spend`] last read the clock.
    unchecked_work: Cell<usize>,
    /// The first reason for which the current run was stopped.
    stopped_by: RefCell<Option<Stop>>,
}

impl Watch {
    pub fn new(bounds: Bounds) -> Self {
        Self { bounds: bounds.into(), unchecked_work: 0.into(), stopped_by: RefCell::default() }
    }

    /// Sets the limits of the next run, and forgets that the last run was stopped.
    pub fn reset(&self, bounds: Bounds) {
        self.bounds.set(bounds);
        self.stopped_by.take();
    }

    /// Returns why the current run was stopped, or `None` if it was not.
    pub fn stopped_by(&self) -> Option<Stop> {
        self.stopped_by.borrow().clone()
    }

    /// Halves the run's remaining time. This is for a run that will not count, so that time is left
    /// for the next run.
    pub fn halve_time(&self) {
        let (bounds, now) = (self.bounds.get(), Instant::now());
        let deadline = now + bounds.deadline.saturating_duration_since(now) / 2;
        self.bounds.set(Bounds { deadline, ..bounds });
    }

    /// Marks the run as stopped, and returns the Lua error that the caller must raise. If the run
    /// was stopped already, the first reason is kept.
    pub fn stop(&self, stop: Stop) -> mlua::Error {
        self.stopped_by.borrow_mut().get_or_insert(stop);
        mlua::Error::runtime("the script was stopped")
    }

    /// Stops the run as [`Self::stop`] does, with `refusal` as the script's answer.
    pub fn refuse(&self, refusal: impl Into<Refusal>) -> mlua::Error {
        self.stop(Stop::Refused(refusal.into()))
    }

    /// Stops the run with an `UNSUPPORTED` refusal, for something that Redis would do.
    pub fn unsupported(&self, cause: impl std::fmt::Display) -> mlua::Error {
        self.refuse(Refusal::unsupported(cause))
    }

    /// Fails if the run has been stopped, or has reached its deadline.
    pub fn check(&self) -> mlua::Result<()> {
        let must_stop =
            self.stopped_by.borrow().is_some() || Instant::now() >= self.bounds.get().deadline;
        if must_stop { Err(self.stop(Stop::OutOfTime)) } else { Ok(()) }
    }

    /// Counts units of `work` that a library function has done, during which Lua's hook does not
    /// run. Calls [`Self::check`] whenever enough work has added up.
    #[inline]
    pub fn spend(&self, work: usize) -> mlua::Result<()> {
        self.unchecked_work.update(|spent| spent + work);
        if self.unchecked_work.get() < WORK_BETWEEN_CHECKS {
            return Ok(());
        }
        self.unchecked_work.set(0);
        self.check()
    }

    /// Counts the work of making one Lua value.
    #[inline]
    pub fn spend_on_a_value(&self) -> mlua::Result<()> {
        self.spend(WORK_OF_A_VALUE)
    }

    /// Stops the run if `bytes` are more than its memory limit. This is for data outside Lua's own
    /// memory, which Lua's allocator does not see. Each call is checked by itself, so the caller
    /// passes a total.
    #[inline]
    pub fn allow(&self, bytes: usize) -> mlua::Result<()> {
        let fits = bytes as u64 <= self.bounds.get().memory;
        if fits { Ok(()) } else { Err(self.stop(Stop::OutOfMemory)) }
    }
}
