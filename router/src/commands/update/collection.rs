//! Runs the steps of an edit on the collection in its draft. Nothing here does I/O.
//!
//! If the router has the collection's table, a step runs on that table at once. If the table has
//! stayed on its node, the step's result is predicted, as [`remote`](super::remote) describes.

use super::draft::{Draft, DraftValue};
use super::remote::{KnownResults, Steps};
use crate::commands::{Members, OnMembers};
use crate::data::Limits;
use bytes::Bytes;
use ringcache_common::budget::Reservation;
use ringcache_common::command::Ttl;
use ringcache_common::error::Error;
use ringcache_common::link::{BATCH_BYTES, EntryKind, Flags};
use ringcache_common::table::{
    MAX_IN_ORDER, Results, Sample, Step, StepResult, Table, Target, Undo,
};
use std::sync::Arc;
use std::time::Duration;

/// The size in bytes of the largest hash that a router of version 0.3 can read. Such a hash may
/// also have at most [`MAX_IN_ORDER`] fields.
pub const MAX_OLD_HASH: usize = 4 << 20;

/// A table in the router's memory, with that memory reserved in the budget.
pub struct LocalTable {
    pub table: Table,
    reservation: Reservation,
}

impl Clone for LocalTable {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), reservation: self.reservation.duplicate() }
    }
}

impl LocalTable {
    /// Makes an editable table from `packed`, or a new table if `packed` is empty. Fails if the
    /// budget is exhausted, or if `packed` cannot be read.
    fn open(kind: EntryKind, packed: &Bytes, limits: &Limits) -> Result<Self, Error> {
        // Reserve before building. An open table usually takes about twice the memory of its packed
        // members.
        let mut reservation = limits.budget.reserve(2 * packed.len() as u64)?;
        let table = if packed.is_empty() {
            Some(Table::new(kind.sorting()))
        } else {
            Table::open(kind.sorting(), packed.clone())
        };
        let damaged = || Error::Conflict("the collection is damaged, or of a later version".into());
        let table = table.ok_or_else(damaged)?;
        reservation.grow_to(table.memory() as u64)?;
        Ok(Self { table, reservation })
    }

    /// Runs `step`, and returns its result. If the table or the result would exceed a limit, fails
    /// and leaves the table as it was.
    fn run(
        &mut self,
        step: &Step,
        has_old_limits: bool,
        limits: &Limits,
    ) -> Result<StepResult, Error> {
        let mut results = Results::with_limit(Results::limit(limits.max_value));
        let mut undo = Undo::default();
        let has_grown = self.table.run(step, &mut results, &mut undo) && step.adds();
        let within_limits =
            if has_grown { self.check_size(has_old_limits, limits) } else { Ok(()) };
        let result = within_limits.and_then(|()| take_result(results, limits));
        if result.is_err() {
            self.table.undo(undo);
        }
        result
    }

    /// Fails if the table has grown too large. Otherwise grows the reservation to cover the table.
    fn check_size(&mut self, has_old_limits: bool, limits: &Limits) -> Result<(), Error> {
        limits.check_value(self.table.size())?;
        if has_old_limits && (self.table.size() > MAX_OLD_HASH || self.table.len() > MAX_IN_ORDER) {
            return Err(Error::TooLarge(format!(
                "a hash may have {MAX_IN_ORDER} fields and 4 MiB at most, while a node or a router \
                of version 0.3 runs: upgrade it"
            )));
        }
        Ok(self.reservation.grow_to(self.table.memory() as u64)?)
    }

    /// Packs the table. The reservation lasts for as long as the returned bytes do.
    pub fn into_packed(self) -> Bytes {
        self.reservation.attach(self.table.to_packed())
    }
}

/// Returns the result of the single step in `results`, with memory reserved in the budget if the
/// result is large. Fails if the result is over `--max-value`, or the budget is exhausted.
fn take_result(results: Results, limits: &Limits) -> Result<StepResult, Error> {
    let too_large =
        || Error::too_large("--max-value, for the members of one reply", limits.max_value);
    let mut bytes = results.into_bytes().ok_or_else(too_large)?;
    if bytes.len() > crate::data::UNCHARGED_VALUE {
        bytes = limits.budget.reserve(bytes.len() as u64)?.attach(bytes);
    }
    StepResult::take(&mut bytes).ok_or_else(too_large)
}

impl Draft {
    /// Runs a step on the drafted collection. A step that adds members creates the collection if
    /// the key has no value. A step that removes the last member leaves the key with no value.
    ///
    /// After an error for a limit or for the budget, the value is as it was.
    pub fn run(
        &mut self,
        OnMembers { kind, step }: &OnMembers,
        limits: &Limits,
    ) -> Result<Members, Error> {
        let seeded = self.with_next_seed(step);
        let step = seeded.as_ref().unwrap_or(step);
        self.counts_as_write |= step.writes();
        self.has_written_members |= step.writes();
        let result = match &mut self.drafted {
            Some(value) if value.flags.kind != *kind => return Ok(Members::WrongKind),
            None if !step.adds() => StepResult::default(),
            None => self.create_collection(*kind, step, limits)?,
            Some(value) if value.is_remote() => self.predict(step, limits),
            Some(DraftValue { bytes, table, .. }) => {
                let table = match table {
                    Some(table) => table,
                    None => table.insert(Arc::new(LocalTable::open(*kind, bytes, limits)?)),
                };
                Arc::make_mut(table).run(step, self.has_old_limits, limits)?
            }
        };
        self.revision += u64::from(result.has_changed);
        if result.has_emptied {
            self.drafted = None;
        }
        Ok(Members::Found(result))
    }

    /// Runs `step` on an empty table, which becomes the drafted value if the step adds a member.
    fn create_collection(
        &mut self,
        kind: EntryKind,
        step: &Step,
        limits: &Limits,
    ) -> Result<StepResult, Error> {
        let mut table = LocalTable::open(kind, &Bytes::new(), limits)?;
        let result = table.run(step, self.has_old_limits, limits)?;
        if result.has_changed {
            self.drafted = Some(DraftValue {
                bytes: Bytes::new(),
                table: Some(Arc::new(table)),
                ttl: Ttl::OfGroup,
                flags: Flags::of(kind),
            });
        }
        Ok(result)
    }

    /// Returns a copy of `step` with the draft's next seed. Returns `None` if the step picks no
    /// members at random, or if the draft has no seed.
    fn with_next_seed(&mut self, step: &Step) -> Option<Step> {
        let (Some(seed), Some(Target::Sample(sample))) = (&mut self.seed, &step.target) else {
            return None;
        };
        *seed = seed.wrapping_add(1);
        Some(Step {
            target: Some(Target::Sample(Sample { seed: *seed, ..*sample })),
            ..step.clone()
        })
    }

    /// Returns the time to show an edit that reads the clock at `now`. While steps are predicted,
    /// this time stands still for a moment, so that each run makes the same steps.
    pub fn steady_time(&self, now: Duration) -> Duration {
        self.remote_steps.as_ref().map_or(now, |steps| steps.steady_time(now))
    }

    /// Whether this run is already known not to count, so that an edit may as well stop early.
    pub fn will_run_again(&self) -> bool {
        self.needs_whole_table
    }

    /// Whether the steps so far fill a batch. Further edits should then wait for the next write, so
    /// that the steps of this run still fit into one op.
    pub(super) fn has_many_remote_steps(&self) -> bool {
        self.remote_steps.as_ref().is_some_and(|steps| steps.memory() > BATCH_BYTES)
    }

    /// Records `step` for the node, and returns its predicted result. If the steps would no longer
    /// fit into one op, asks for a run on the whole table and returns an empty result.
    fn predict(&mut self, step: &Step, limits: &Limits) -> StepResult {
        let steps = self.remote_steps.get_or_insert_with(|| Steps::new(KnownResults::none()));
        if steps.len() == Step::MAX_IN_AN_OP
            || steps.memory() + step.size() > limits.max_value as usize
        {
            self.needs_whole_table = true;
            return StepResult::default();
        }
        steps.add(step.clone())
    }
}
