//! The steps that an edit runs on the collection of its draft. Nothing here does I/O.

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

/// The largest hash that a router of version 0.3 can read. It has at most [`MAX_IN_ORDER`] fields too.
pub const MAX_OLD_HASH: usize = 4 << 20;

/// A table that the router has, and its room in the budget.
pub struct LocalTable {
    pub table: Table,
    held: Reservation,
}

impl Clone for LocalTable {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), held: self.held.duplicate() }
    }
}

impl LocalTable {
    /// Reads `packed`, which is empty for a new table.
    fn open(kind: EntryKind, packed: &Bytes, limits: &Limits) -> Result<Self, Error> {
        // An index is usually about twice as large as its members.
        let mut held = limits.budget.reserve(2 * packed.len() as u64)?;
        let table = match packed.is_empty() {
            true => Some(Table::new(kind.sorting())),
            false => Table::open(kind.sorting(), packed.clone()),
        };
        let damaged = || Error::Conflict("the collection is damaged, or of a later version".into());
        let table = table.ok_or_else(damaged)?;
        held.grow_to(table.memory() as u64)?;
        Ok(Self { table, held })
    }

    /// Runs a step. One that fails leaves the table as it was.
    fn run(
        &mut self,
        step: &Step,
        has_old_limits: bool,
        limits: &Limits,
    ) -> Result<StepResult, Error> {
        let (mut results, mut undo) =
            (Results::with_room(Results::limit(limits.max_value)), Undo::default());
        let has_grown = self.table.run(step, &mut results, &mut undo) && step.adds();
        let within_limits =
            if has_grown { self.check_size(has_old_limits, limits) } else { Ok(()) };
        let result = within_limits.and_then(|()| charged(results, limits));
        if result.is_err() {
            self.table.undo(undo);
        }
        result
    }

    fn check_size(&mut self, has_old_limits: bool, limits: &Limits) -> Result<(), Error> {
        limits.check_value(self.table.size())?;
        if has_old_limits && (self.table.size() > MAX_OLD_HASH || self.table.len() > MAX_IN_ORDER) {
            return Err(Error::TooLarge(format!(
                "a hash may have {MAX_IN_ORDER} fields and 4 MiB at most, while a node or a router \
                of version 0.3 runs: upgrade it"
            )));
        }
        Ok(self.held.grow_to(self.table.memory() as u64)?)
    }

    /// Its bytes, which take over its room.
    pub fn into_packed(self) -> Bytes {
        self.held.attach(self.table.to_packed())
    }
}

/// The one result among `results`, with its room in the budget.
fn charged(results: Results, limits: &Limits) -> Result<StepResult, Error> {
    let too_large =
        || Error::too_large("--max-value, for the members of one reply", limits.max_value);
    let mut bytes = results.into_bytes().ok_or_else(too_large)?;
    if bytes.len() > crate::data::UNCHARGED_VALUE {
        bytes = limits.budget.reserve(bytes.len() as u64)?.attach(bytes);
    }
    StepResult::take(&mut bytes).ok_or_else(too_large)
}

impl Draft {
    /// Runs a step on the collection, which it makes if the key has no value. The key has none again
    /// once the last member has gone.
    pub fn run(
        &mut self,
        OnMembers { kind, step }: &OnMembers,
        limits: &Limits,
    ) -> Result<Members, Error> {
        let seeded = self.with_own_seed(step);
        let step = seeded.as_ref().unwrap_or(step);
        self.counts_as_write |= step.writes();
        self.has_written_members |= step.writes();
        let result = match &mut self.now {
            Some(held) if held.flags.kind != *kind => return Ok(Members::WrongKind),
            None if !step.adds() => StepResult::default(),
            None => {
                let mut table = LocalTable::open(*kind, &Bytes::new(), limits)?;
                let result = table.run(step, self.has_old_limits, limits)?;
                if result.has_changed {
                    let (bytes, table) = (Bytes::new(), Some(Arc::new(table)));
                    self.now = Some(DraftValue {
                        bytes,
                        table,
                        ttl: Ttl::OfGroup,
                        flags: Flags::of(*kind),
                    });
                }
                result
            }
            Some(held) if held.is_remote() => self.run_remotely(step, limits),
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
            self.now = None;
        }
        Ok(Members::Found(result))
    }

    /// `step` with the draft's next seed, if it is a random step and the draft has seeds.
    fn with_own_seed(&mut self, step: &Step) -> Option<Step> {
        let (Some(seed), Some(Target::Sample(sample))) = (&mut self.seed, &step.target) else {
            return None;
        };
        *seed = seed.wrapping_add(1);
        Some(Step {
            target: Some(Target::Sample(Sample { seed: *seed, ..*sample })),
            ..step.clone()
        })
    }

    /// The time to tell an edit that asks at `now`. If steps are predicted, it stands still for a moment.
    pub fn steady_time(&self, now: Duration) -> Duration {
        self.remote_steps.as_ref().map_or(now, |steps| steps.steady_time(now))
    }

    /// Whether no result of this run will count, so that an edit may as well stop.
    pub fn will_run_again(&self) -> bool {
        self.needs_whole_table
    }

    /// Whether further edits should wait for the next write, so that the steps fit into one op.
    pub(super) fn has_many_remote_steps(&self) -> bool {
        self.remote_steps.as_ref().is_some_and(|steps| steps.bytes() > BATCH_BYTES)
    }

    fn run_remotely(&mut self, step: &Step, limits: &Limits) -> StepResult {
        let steps = self.remote_steps.get_or_insert_with(|| Steps::new(KnownResults::none()));
        if steps.len() == Step::MAX_IN_AN_OP
            || steps.bytes() + step.size() > limits.max_value as usize
        {
            // No result of this run will count.
            self.needs_whole_table = true;
            return StepResult::default();
        }
        steps.add(step.clone())
    }
}
