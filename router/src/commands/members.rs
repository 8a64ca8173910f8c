//! Runs one step on a collection, as one op on the node that has the table.
//!
//! While some node or router is too old to know such ops, the router fetches the whole table, runs
//! the step itself, and writes the table back if the step has changed it.

use super::{Commands, Draft, Effect, Update};
use crate::data::{Reading, Writing};
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::budget::{Budget, SMALL};
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Edit, Edited, Entry, EntryKind, Op, Outcome, Query};
use ringcache_common::table::{Put, Step, StepResult, Target};
use std::rc::Rc;

/// A step, and the kind of collection that it is for.
#[derive(Clone, Debug)]
pub struct OnMembers {
    /// The kind that the key must have, if it has a value.
    pub kind: EntryKind,
    /// The step to run on the table.
    pub step: Step,
}

/// The result of running a step on a key.
#[derive(Clone, Debug, PartialEq)]
pub enum Members {
    /// The step's result. A key with no value counts as an empty table.
    Found(StepResult),
    /// The key has a value of another kind.
    WrongKind,
}

impl OnMembers {
    /// Counts the step's list of members against `budget` for as long as the list lives, unless the
    /// list is small.
    #[inline]
    pub fn charge_to(&mut self, budget: &Budget) {
        if let Some(Target::Put(Put { members: list, .. }) | Target::Names(list)) =
            &mut self.step.target
        {
            *list = charged(std::mem::take(list), budget);
        }
    }

    /// Classifies the step by what its failure would mean for an index in a protected group.
    pub fn effect(&self) -> Effect {
        match &self.step {
            step if step.adds() => Effect::Sets,
            // A client that pops members goes on to invalidate the entries that they name. If the
            // pop is applied but its reply is lost, those entries are in no index.
            step if step.removes && step.returns_names => Effect::Any,
            _ => Effect::OnlyRemoves,
        }
    }
}

/// Counts `bytes` against `budget` for as long as they live, unless they are small. This never
/// fails: the bytes are a copy of what a client has sent already, so it is too late to refuse them.
#[inline]
pub(super) fn charged(bytes: Bytes, budget: &Budget) -> Bytes {
    match bytes.len() as u64 {
        ..=SMALL => bytes,
        size => budget.charge(size).attach(bytes),
    }
}

/// A step on a collection, with the key and the group of that collection.
pub struct KeyStep {
    pub group: Rc<Group>,
    pub key: Key,
    pub members: OnMembers,
}

impl KeyStep {
    /// Returns the op that runs the step on the key's node: an edit if the step may change the
    /// table, and otherwise a query.
    #[inline]
    pub fn op(&self, commands: &Commands) -> Op {
        let group = &self.group;
        let OnMembers { kind, step } = &self.members;
        let steps = charged(Step::encode_all([step].into_iter()), &commands.cache.limits.budget);
        let action = if step.writes() {
            Action::Edit(Edit {
                steps,
                terms: group.terms_of_collection(*kind),
                keeps_ttl: true,
                reply_limit: None,
                max_size: commands.cache.limits.max_size(),
                expects: None,
                // An edit that is repeated after a failure may report a wrong count of changed
                // members. That is better than an error only in a protected group, which an error
                // would empty.
                is_repeatable: group.is_protected() && step.is_repeatable(),
            })
        } else {
            let counts_miss = group.counts_misses();
            Action::Query(Query { kind: *kind, steps, reply_limit: None, counts_miss })
        };
        group.op(self.key.clone(), action)
    }

    /// Waits for the result of a step that only reads. `reading` is the started [`Self::op`]. If
    /// the node does not know that op, fetches the table instead.
    pub async fn finish_read(
        &self,
        commands: &Commands,
        reading: Reading,
    ) -> Result<Members, Error> {
        match commands.loader.client.finish_read(reading).await? {
            Outcome::Unsupported => Box::pin(self.read_whole(commands)).await,
            outcome => members_from(outcome),
        }
    }

    /// Waits for the result of a step that may change the table. `writing` is the started
    /// [`Self::op`].
    ///
    /// If the result is larger than the reply could carry, reserves memory for it and sends the op
    /// again. If the node does not know the op, runs the step as an update.
    pub async fn finish_edit(
        &self,
        commands: &Commands,
        writing: Writing,
    ) -> Result<Members, Error> {
        let client = &commands.loader.client;
        match client.finish_write(writing).await? {
            Outcome::OverReplyLimit { size } => members_from(
                Box::pin(client.write_with_reserved_reply(self.op(commands), size)).await?,
            ),
            Outcome::Unsupported => Box::pin(self.by_update(commands)).await,
            outcome => members_from(outcome),
        }
    }

    /// Fetches the whole table, and runs the step in the router. The step must change nothing.
    pub async fn read_whole(&self, commands: &Commands) -> Result<Members, Error> {
        let counts_miss = self.group.counts_misses();
        let get = Action::Get { reply_limit: None, counts_miss, wants_whole: true };
        let read = commands.loader.client.read(self.group.op(self.key.clone(), get));
        let mut draft = Draft::new(read.await?.into_entry()?, &self.group);
        // Running the step can take milliseconds, and one client may have queued many such reads.
        // Yielding lets other requests run between them.
        tokio::task::yield_now().await;
        draft.run(&self.members, &commands.cache.limits)
    }

    /// Queues the step as an update of its key, and returns a future for its result.
    pub fn by_update(
        &self,
        commands: &Commands,
    ) -> impl Future<Output = Result<Members, Error>> + use<> {
        let members = self.members.clone();
        let limits = commands.cache.limits.clone();
        let update = Update::new(async move |draft: &mut Draft| draft.run(&members, &limits));
        let update = update.with_effect(self.members.effect());
        let updated = commands.queue_update(&self.group, self.key.clone(), update);
        async { updated.await?.result }
    }
}

/// Turns the outcome of a [`KeyStep::op`] into the step's result.
#[inline]
pub(super) fn members_from(outcome: Outcome) -> Result<Members, Error> {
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
