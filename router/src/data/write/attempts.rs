//! Runs a write on the primary, and again after a failure if that cannot apply it twice.

use super::copies::{Copied, copy_of};
use super::plan::{KeyWriter, Plan, Until};
use crate::data::link::Delivery;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Condition, Op, Outcome};

/// An attempt that has no outcome.
pub struct FailedAttempt {
    pub plan: Plan,
    pub may_have_run: bool,
    /// If it has run, a later op on its key may have too, which a second run would undo.
    pub is_followed: bool,
}

impl FailedAttempt {
    fn new(plan: Plan, may_have_run: bool) -> Option<Self> {
        Some(Self { plan, may_have_run, is_followed: false })
    }
}

impl KeyWriter<'_> {
    /// Runs `op` until all owners have its result. `failed_attempt` is an earlier attempt's.
    pub(super) async fn write(
        mut self,
        mut op: Op,
        mut failed_attempt: Option<FailedAttempt>,
    ) -> Result<Outcome, Error> {
        // The plan under which it may have run, if it must not run twice.
        let mut doubt: Option<Plan> = None;
        let mut has_removed_a_value = false;
        loop {
            if let Some(FailedAttempt { plan, may_have_run, is_followed }) = failed_attempt.take() {
                self.wait(&plan).await?;
                if may_have_run {
                    op.action.mark_as_a_repeat();
                }
                // The ops that follow an edit are repeated after it, or else are in doubt themselves.
                let would_undo_another = is_followed && !matches!(op.action, Action::Edit(_));
                if may_have_run && (would_undo_another || !is_repeatable(&op.action)) {
                    doubt = Some(plan);
                }
            }
            let is_locked = op.lock.is_some();
            let plan =
                self.plan(&op, if is_locked { Until::Ready } else { Until::Settled }).await?;
            if is_locked && !self.client.edits_in_place() {
                // A node of version 0.3 has joined, and would run the write without its hold.
                return Err(Error::InDoubt);
            }
            if doubt.as_ref().is_some_and(|before| !has_left_no_trace(before, &plan)) {
                return Err(Error::InDoubt);
            }
            let mut outcome;
            (op, outcome) = match self.send_to_primary(&plan, op).delivery().await {
                Delivery::Answered { op, outcome } => (op, outcome),
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(unsent) => {
                    (op, failed_attempt) = (unsent, FailedAttempt::new(plan, false));
                    continue;
                }
                Delivery::Unknown(unanswered) => {
                    (op, failed_attempt) = (unanswered, FailedAttempt::new(plan, true));
                    continue;
                }
            };
            // A delete that starts over finds that it has removed the value already.
            if let Outcome::Removed { had_value: Some(had_value), .. } = &mut outcome {
                has_removed_a_value |= *had_value;
                *had_value = has_removed_a_value;
            }
            // The first run has ended the hold.
            let may_start_over = is_repeatable(&op.action) && !is_locked;
            if self.copy_result(&op, &outcome, &plan, may_start_over).await? {
                if is_locked && !plan.is_settled_for(&op.group, self.hash) {
                    self.plan(&op, Until::Settled).await?;
                }
                return Ok(outcome);
            }
            failed_attempt = FailedAttempt::new(plan, true);
        }
    }

    /// Has the other owners of `plan` follow the first, on which `op` has come to `outcome`. Returns
    /// false if `op` must run again for that, which it does only if it `may_start_over`.
    pub(super) async fn copy_result(
        &mut self,
        op: &Op,
        outcome: &Outcome,
        plan: &Plan,
        may_start_over: bool,
    ) -> Result<bool, Error> {
        if plan.other_owners().is_empty() {
            return Ok(true);
        }
        // Its result may lack a write that the new primary has acknowledged, and yet have the
        // later order, so it must not be handed to that owner.
        if self.has_been_succeeded(plan) && is_whole_result(op, outcome) {
            return if may_start_over { Ok(false) } else { Err(Error::InDoubt) };
        }
        let copy = match (&op.action, outcome) {
            // The others may lack the entry, or be about to get it, so they are sent all of it.
            (Action::Expire { terms, .. }, Outcome::Retimed { .. }) => {
                match self.fetch(plan, op, *terms).await {
                    Some(copy) => Some(copy),
                    None if may_start_over => return Ok(false),
                    None => {
                        self.carry_over(op.clone(), plan.clone(), Copied::Interrupted).await?;
                        return Ok(true);
                    }
                }
            }
            _ => copy_of(op, outcome),
        };
        let Some(copy) = copy else { return Ok(true) };
        // A second run of an edit would count nothing as new, and leave a gap in the copies' edits. A second
        // run of a delete would come too late for the edits before it, whose table no new owner will get.
        let is_better_carried_over = match outcome {
            Outcome::Edited(_) => true,
            Outcome::Removed { .. } => self.client.edits_in_place(),
            _ => false,
        };
        match self.copy_to(&plan.routes, plan.other_owners(), &copy).await {
            Copied::Everywhere => {}
            copied if is_better_carried_over => {
                match self.carry_over(copy, plan.clone(), copied).await {
                    Err(Error::InDoubt) if may_start_over => return Ok(false),
                    result => result?,
                }
            }
            Copied::Unsure => self.repair(copy).await?,
            // A fill has used up its permit, so it would fail the second time.
            Copied::Interrupted if may_start_over && !matches!(op.action, Action::Fill { .. }) => {
                return Ok(false);
            }
            Copied::Interrupted => self.carry_over(copy, plan.clone(), Copied::Interrupted).await?,
        }
        Ok(true)
    }
}

/// Whether the copy of `outcome` replaces an owner's entry, whichever version that has.
fn is_whole_result(op: &Op, outcome: &Outcome) -> bool {
    match copy_of(op, outcome).map(|copy| copy.action) {
        Some(edit @ Action::EditCopy(_)) => edit.makes_a_table(),
        copy => copy.is_some(),
    }
}

/// Whether running it twice is as good as running it once.
pub(super) fn is_repeatable(action: &Action) -> bool {
    match action {
        Action::Increment { .. } | Action::GetAndDelete => false,
        Action::Edit(edit) => edit.is_repeatable,
        // It removes no value, however often it runs.
        Action::Delete { condition: Condition::Absent } => true,
        Action::Delete { condition: Condition::NoString | Condition::AString }
        | Action::Expire { condition: Condition::AString, .. } => true,
        Action::Set { condition, .. }
        | Action::Delete { condition }
        | Action::Expire { condition, .. } => *condition == Condition::Always,
        Action::Get { .. }
        | Action::Describe
        | Action::GetAndExpire { .. }
        | Action::Exists
        | Action::MarkUsed
        | Action::Lock(_)
        | Action::Renew
        | Action::Release
        | Action::AskToLoad { .. }
        | Action::Fill { .. }
        | Action::GiveUpLoad { .. }
        | Action::Fetch { .. }
        | Action::Query(_)
        | Action::PutCopy(_)
        | Action::EditCopy(_)
        | Action::DropCopy { .. } => true,
    }
}

/// Whether an op that may have run `before` can run again `now`: it ran on one node, which has
/// lost the key, and nothing can have copied its result anywhere.
fn has_left_no_trace(before: &Plan, now: &Plan) -> bool {
    let (old, new) = (before.placement(), now.placement());
    let nothing_was_copied =
        old.is_plain && new.is_plain && old.view.synced_at == new.view.synced_at;
    // A new process has the result too, if it has read the state that the old one saved.
    let ran_on = before.primary();
    let has_its_entries = |&at: &usize| {
        let owner = &new.view.members[at];
        owner.boot == ran_on.boot
            || owner.name == ran_on.name && owner.voided_at == ran_on.voided_at
    };
    nothing_was_copied && !now.owners.all.iter().any(has_its_entries)
}
