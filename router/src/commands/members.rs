//! Runs one step on a collection, as one op on the table where it lies.
//!
//! Beside a node or a router that has no such op, the table is fetched, and written back if the step
//! has changed it.

use super::{Commands, Draft, Effect, Update};
use crate::data::{Reading, Writing};
use crate::group::Group;
use bytes::Bytes;
use log::Level;
use ringcache_common::budget::{Budget, SMALL};
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Edit, Edited, Entry, EntryKind, Op, Outcome, Query};
use ringcache_common::table::{Put, Step, StepResult, Target};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// A step, and the kind of collection that it is for.
#[derive(Clone, Debug)]
pub struct OnMembers {
    /// The kind that the key must have, if it has a value.
    pub kind: EntryKind,
    /// What to do.
    pub step: Step,
}

/// What such a step has found.
#[derive(Clone, Debug, PartialEq)]
pub enum Members {
    /// Its result. For a key with no value, that is the result on an empty table.
    Found(StepResult),
    /// The key has a value of another kind.
    WrongKind,
}

impl OnMembers {
    /// Counts a long list of members against `budget`, for as long as the step lives.
    #[inline]
    pub fn charge_to(&mut self, budget: &Budget) {
        if let Some(Target::Put(Put { members: list, .. }) | Target::Names(list)) =
            &mut self.step.target
        {
            *list = charged(std::mem::take(list), budget);
        }
    }

    /// What the step does, as far as an index is concerned.
    pub fn effect(&self) -> Effect {
        match &self.step {
            step if step.adds() => Effect::Sets,
            // Its client was to invalidate the entries that those members name.
            step if step.removes && step.returns_names => Effect::Any,
            _ => Effect::OnlyRemoves,
        }
    }
}

/// These bytes are a copy of words that a client has sent, so it is too late to refuse them.
#[inline]
pub(super) fn charged(bytes: Bytes, budget: &Budget) -> Bytes {
    match bytes.len() as u64 {
        ..=SMALL => bytes,
        size => budget.charge(size).attach(bytes),
    }
}

/// A step with its key.
pub struct KeyStep {
    pub group: Rc<Group>,
    pub key: Key,
    pub members: OnMembers,
}

impl KeyStep {
    #[inline]
    pub fn op(&self, commands: &Commands) -> Op {
        let (group, OnMembers { kind, step }) = (&self.group, &self.members);
        let steps = charged(Step::encode_all([step].into_iter()), &commands.cache.limits.budget);
        let action = match step.writes() {
            false => {
                let counts_miss = group.counts_misses();
                Action::Query(Query { kind: *kind, steps, room: None, counts_miss })
            }
            true => Action::Edit(Edit {
                steps,
                terms: group.terms_of_collection(*kind),
                keeps_ttl: true,
                room: None,
                max_size: commands.cache.limits.max_size(),
                expects: None,
                // A second run may miscount. That is better than an error only if that empties the group.
                is_repeatable: group.is_protected() && step.is_repeatable(),
            }),
        };
        group.op(self.key.clone(), action)
    }

    /// Waits for the result of [`Self::op`], which is a read.
    pub async fn finish_read(
        &self,
        commands: &Commands,
        reading: Reading,
    ) -> Result<Members, Error> {
        match commands.loader.client.finish_read(reading).await? {
            Outcome::Unsupported => Box::pin(self.read_whole(commands)).await,
            outcome => members_in(outcome),
        }
    }

    /// The same, for an edit.
    pub async fn finish_edit(
        &self,
        commands: &Commands,
        writing: Writing,
    ) -> Result<Members, Error> {
        let client = &commands.loader.client;
        match client.finish_write(writing).await? {
            Outcome::NeedsRoom { size } => {
                members_in(Box::pin(client.write_with_room(self.op(commands), size)).await?)
            }
            Outcome::Unsupported => Box::pin(self.by_update(commands)).await,
            outcome => members_in(outcome),
        }
    }

    /// Fetches the table, and runs a step that changes nothing.
    pub async fn read_whole(&self, commands: &Commands) -> Result<Members, Error> {
        let counts_miss = self.group.counts_misses();
        let get = Action::Get { room: None, counts_miss, wants_whole: true };
        let read = commands.loader.client.read(self.group.op(self.key.clone(), get));
        let mut draft = Draft::new(read.await?.into_entry()?, &self.group);
        // One client may have queued many of these, and each can take milliseconds.
        tokio::task::yield_now().await;
        draft.run(&self.members, &commands.cache.limits)
    }

    /// Queues the step among the updates of its key.
    pub fn by_update(
        &self,
        commands: &Commands,
    ) -> impl Future<Output = Result<Members, Error>> + use<> {
        let (members, limits) = (self.members.clone(), commands.cache.limits.clone());
        let update = Update::new(async move |draft: &mut Draft| draft.run(&members, &limits));
        let update = update.having(self.members.effect());
        let updated = commands.queue_update(&self.group, self.key.clone(), update);
        async { updated.await?.result }
    }
}

#[inline]
pub(super) fn members_in(outcome: Outcome) -> Result<Members, Error> {
    match outcome {
        Outcome::Found(Entry { mut value, .. })
        | Outcome::Edited(Edited { entry: Entry { mut value, .. }, .. }) => {
            StepResult::take(&mut value)
                .map(Members::Found)
                .ok_or_else(|| unexpected(&Outcome::Done))
        }
        Outcome::Miss => Ok(Members::Found(StepResult::default())),
        Outcome::WrongKind => Ok(Members::WrongKind),
        other => Err(unexpected(&other)),
    }
}

impl super::Cache {
    /// Warns, once, that a collection of this `kind` is written in a group which may lose it.
    #[inline]
    pub(super) fn note_written(&self, kind: EntryKind, group: &Group) {
        if kind.is_always_an_index()
            && !group.is_protected()
            && !self.has_warned_of_sets.load(Relaxed)
            && !self.has_warned_of_sets.swap(true, Relaxed)
        {
            let warning = format!(
                "a set or a sorted set was written in group {}, which lacks protect_indexes: \
                if it lists tagged entries, they can outlive it and be served stale",
                group.name
            );
            self.cluster.journal.note(Level::Warn, warning);
        }
    }
}
