//! Runs a write on the primary, and runs it again after a failure if that is safe.
//!
//! When a link fails with a batch in flight, the router cannot tell whether the node ran the batch.
//! A plain `SET` can simply be sent again, but a second `INCR` could count twice. A write that may
//! have run, and that is not safe to repeat, fails with [`Error::InDoubt`].

use super::plan::{KeyWriter, Plan, Until};
use super::verdict::Verdict;
use crate::data::link::Delivery;
use ringcache_common::error::Error;
use ringcache_common::ids::BootId;
use ringcache_common::link::{Action, Condition, Op, Outcome};

/// An attempt at a write that cannot be acknowledged: the primary did not answer, or its result
/// could not be copied.
pub struct FailedAttempt {
    /// The plan that the op was sent under.
    pub plan: Plan,
    /// Whether the primary may have run the op.
    pub may_have_run: bool,
    /// Whether a later op on the same key travelled behind the op, and so may have run too.
    pub is_followed: bool,
}

impl FailedAttempt {
    /// Describes an attempt that no later op has followed.
    fn alone(plan: Plan, may_have_run: bool) -> Self {
        Self { plan, may_have_run, is_followed: false }
    }
}

/// What the earlier attempts at a write mean for the next attempt.
#[derive(Default)]
struct History {
    /// The plan of the latest attempt that may have run, if the op must not take effect twice.
    doubtful_plan: Option<Plan>,
    /// The process that may have run the latest attempt, if the op runs under a lock.
    process_of_locked_run: Option<BootId>,
    /// Whether an attempt at a delete has found a value and removed it.
    has_removed_a_value: bool,
}

impl History {
    /// Records a failed attempt at `op`. If the attempt may have run, this also marks the op's
    /// action as a repeat.
    fn note_failure(&mut self, attempt: FailedAttempt, op: &mut Op) {
        if !attempt.may_have_run {
            return;
        }
        if op.lock.is_some() {
            self.process_of_locked_run = attempt.plan.primary().boot;
        }
        let action = &mut op.action;
        action.mark_as_a_repeat();
        // Say that the pipeline `SET k 1`, `INCR k` went in one batch, and both ops have run. A
        // second `SET` would undo the `INCR`. An edit is exempt: the ops that follow an edit are
        // repeated after it, or else are reported as in doubt themselves.
        let would_undo_another = attempt.is_followed && !matches!(action, Action::Edit(_));
        if would_undo_another || !is_repeatable(action) {
            self.doubtful_plan = Some(attempt.plan);
        }
    }

    /// Whether the op can run under `plan` with no risk of taking effect twice.
    fn allows_running_under(&self, plan: &Plan) -> bool {
        // A write under a lock ends that lock only on the node that runs the write. Say that it has
        // run on primary P, and that another router has then written the key. If P fails, its
        // successor may still have the spare lock, and a second run would undo the later write.
        if self.process_of_locked_run.is_some_and(|boot| Some(boot) != plan.primary().boot) {
            log::trace!("a write under a lock may have run, and is not repeated on another node");
            return false;
        }
        self.doubtful_plan.as_ref().is_none_or(|before| has_left_no_trace(before, plan))
    }

    /// Makes the outcome of a delete say whether any attempt found a value. A delete that starts
    /// over finds nothing, because its own first run has removed the value.
    fn merge_removals(&mut self, outcome: &mut Outcome) {
        if let Outcome::Removed { had_value: Some(had_value), .. } = outcome {
            self.has_removed_a_value |= *had_value;
            *had_value = self.has_removed_a_value;
        }
    }
}

impl KeyWriter<'_> {
    /// Runs `op`, several times if necessary, until all owners have its result. If the caller has
    /// already tried `op` in vain, `failed_attempt` describes that try.
    pub(super) async fn write(
        mut self,
        mut op: Op,
        mut failed_attempt: Option<FailedAttempt>,
    ) -> Result<Outcome, Error> {
        let is_locked = op.lock.is_some();
        // A write under a lock ends that lock, so the same node would refuse a second run. On
        // another node, a second run could undo a later write.
        let may_start_over = is_repeatable(&op.action) && !is_locked;
        let mut history = History::default();
        loop {
            if let Some(attempt) = failed_attempt.take() {
                self.wait(&attempt.plan).await?;
                history.note_failure(attempt, &mut op);
            }
            let plan = if is_locked {
                self.plan_under_lock(&op).await?
            } else {
                self.plan(&op, Until::Settled).await?
            };
            // A node of version 0.3 may have joined since the lock was taken. Such a node would
            // ignore the lock, and run the write regardless.
            let may_ignore_lock = is_locked && !self.client.supports_tables_and_locks();
            if may_ignore_lock || !history.allows_running_under(&plan) {
                return Err(Error::InDoubt);
            }
            let mut outcome = match self.send_to_primary(&plan, op).delivery().await {
                Delivery::Answered { op: answered, outcome } => {
                    op = answered;
                    outcome
                }
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(unsent) => {
                    op = unsent;
                    failed_attempt = Some(FailedAttempt::alone(plan, false));
                    continue;
                }
                Delivery::Unknown(unanswered) => {
                    op = unanswered;
                    failed_attempt = Some(FailedAttempt::alone(plan, true));
                    continue;
                }
            };
            history.merge_removals(&mut outcome);
            match self.copy_result(&op, &outcome, &plan, may_start_over).await? {
                Verdict::Acknowledge => {
                    // A write under a lock did not wait for the view to settle before it ran, so
                    // its acknowledgement has to wait.
                    if is_locked && !plan.is_settled_for(&op.group, self.hash) {
                        self.plan(&op, Until::Settled).await?;
                    }
                    return Ok(outcome);
                }
                Verdict::StartOver => failed_attempt = Some(FailedAttempt::alone(plan, true)),
            }
        }
    }
}

/// Whether `action` may run a second time in place of a first run whose outcome is unknown.
///
/// Most conditional writes may not. If the first run of `SET k 1 NX` has stored the value, a second
/// run would tell the client that the key already existed.
pub(super) fn is_repeatable(action: &Action) -> bool {
    match action {
        Action::Increment { .. } | Action::GetAndDelete => false,
        Action::Edit(edit) => edit.is_repeatable,
        // This delete removes no fresh value, however often it runs.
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

/// Whether an op that may have run under the plan `before` is sure to have had no effect on the
/// owners of the plan `now`, so that even an op which is not repeatable can run again.
///
/// Say that `INCR k` was sent to node P, the only owner of k, and that P has died. Node Q takes
/// over k with no entry for it. Whether or not P ran the increment, the result has died with P, so
/// Q may run the increment. That would be wrong if the result could have reached Q, as a copy or
/// through the mover, or if P still had the key.
fn has_left_no_trace(before: &Plan, now: &Plan) -> bool {
    let (old, new) = (before.placement(), now.placement());
    let nothing_was_copied =
        old.is_plain && new.is_plain && old.view.synced_at == new.view.synced_at;
    let ran_on = before.primary();
    let may_have_result = |&index: &usize| {
        let owner = &new.view.members[index];
        // A restarted node has the result too if it has read the state file that the old process
        // saved. Its entries are then not invalidated, so `voided_at` stays the same.
        let has_kept_entries = owner.name == ran_on.name && owner.voided_at == ran_on.voided_at;
        owner.boot == ran_on.boot || has_kept_entries
    };
    nothing_was_copied && !now.owners.all.iter().any(may_have_result)
}
