//! The limits of one run of a script. Nothing in the script can catch their being passed.

use crate::doors::redis::reply::Refusal;
use std::cell::{Cell, RefCell};
use std::time::Instant;

/// The time is looked at after so many steps, each of which is about a nanosecond's work or ten.
const STEPS_BETWEEN_LOOKS: usize = 1 << 14;
/// Making a string or setting a field can be slow: Lua chains those whose hashes collide.
const STEPS_OF_A_VALUE: usize = 1 << 10;

/// Why a script was stopped.
#[derive(Clone)]
pub enum Stop {
    OutOfTime,
    OutOfMemory,
    /// It asked for what only an interpreter of its own can give.
    NeedsItsOwn,
    Refused(Refusal),
}

#[derive(Clone, Copy)]
pub struct Bounds {
    pub deadline: Instant,
    /// The bytes that it may have in use.
    pub memory: u64,
}

pub struct Watch {
    bounds: Cell<Bounds>,
    steps: Cell<usize>,
    stopped_by: RefCell<Option<Stop>>,
}

impl Watch {
    pub fn new(bounds: Bounds) -> Self {
        Self { bounds: bounds.into(), steps: 0.into(), stopped_by: RefCell::default() }
    }

    /// Begins on the next run.
    pub fn reset(&self, bounds: Bounds) {
        self.bounds.set(bounds);
        self.stopped_by.take();
    }

    pub fn stopped_by(&self) -> Option<Stop> {
        self.stopped_by.borrow().clone()
    }

    /// Leaves the run half of its remaining time. This is for a run that will not count.
    pub fn halve_time(&self) {
        let (bounds, now) = (self.bounds.get(), Instant::now());
        let deadline = now + bounds.deadline.saturating_duration_since(now) / 2;
        self.bounds.set(Bounds { deadline, ..bounds });
    }

    /// Returns the error that ends the script.
    pub fn stop(&self, stop: Stop) -> mlua::Error {
        self.stopped_by.borrow_mut().get_or_insert(stop);
        mlua::Error::runtime("the script was stopped")
    }

    /// The same, with this refusal as the client's reply.
    pub fn refuse(&self, refusal: impl Into<Refusal>) -> mlua::Error {
        self.stop(Stop::Refused(refusal.into()))
    }

    /// The same, for something that Redis would do.
    pub fn unsupported(&self, cause: impl std::fmt::Display) -> mlua::Error {
        self.refuse(Refusal::unsupported(cause))
    }

    /// Fails if the script must stop.
    pub fn check(&self) -> mlua::Result<()> {
        let must_stop =
            self.stopped_by.borrow().is_some() || Instant::now() >= self.bounds.get().deadline;
        if must_stop { Err(self.stop(Stop::OutOfTime)) } else { Ok(()) }
    }

    /// Counts the work of a library function, and now and then does as [`Self::check`].
    #[inline]
    pub fn spend(&self, steps: usize) -> mlua::Result<()> {
        self.steps.update(|spent| spent + steps);
        if self.steps.get() < STEPS_BETWEEN_LOOKS {
            return Ok(());
        }
        self.steps.set(0);
        self.check()
    }

    /// Counts the making of one Lua value.
    #[inline]
    pub fn spend_on_a_value(&self) -> mlua::Result<()> {
        self.spend(STEPS_OF_A_VALUE)
    }

    /// Fails unless the script may have `bytes` outside Lua's own memory.
    #[inline]
    pub fn allow(&self, bytes: usize) -> mlua::Result<()> {
        let fits = bytes as u64 <= self.bounds.get().memory;
        if fits { Ok(()) } else { Err(self.stop(Stop::OutOfMemory)) }
    }
}
