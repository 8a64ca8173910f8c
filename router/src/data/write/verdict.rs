//! Takes a write from the primary's answer to its acknowledgement.
//!
//! Usually the result is copied to the other owners, and the write is done. If copying fails, there
//! are three remedies: the write can start over, or the `repair` module can *repair* the copies or
//! *carry over* the result to the owners of a later view. This module picks the remedy.

use super::copies::{Copied, copy_of};
use super::plan::{KeyWriter, Plan};
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Action, Condition, Op, Outcome};

/// What to do with a write that the primary has answered.
pub enum Verdict {
    /// The other owners need nothing more, so the client can be given the outcome.
    Acknowledge,
    /// The result has not reached every owner, and the op must run again under a new plan.
    StartOver,
}

/// What a write does if its copy does not reach every owner.
#[derive(Clone, Copy)]
enum Recovery {
    /// Repairs the copies if an owner is unsure, and starts over if copying was interrupted.
    RepairOrStartOver,
    /// Repairs the copies if an owner is unsure, and carries the result over if copying was
    /// interrupted.
    RepairOrCarryOver,
    /// Carries the result over in both cases. If that ends in doubt, the write starts over if it
    /// may.
    CarryOverAlways { may_start_over: bool },
}

impl KeyWriter<'_> {
    /// Brings the other owners of `plan` in line with the primary, which has answered `op` with
    /// `outcome`. The verdict is [`Verdict::StartOver`] only if the write `may_start_over`.
    pub(super) async fn copy_result(
        &mut self,
        op: &Op,
        outcome: &Outcome,
        plan: &Plan,
        may_start_over: bool,
    ) -> Result<Verdict, Error> {
        if plan.other_owners().is_empty() {
            return Ok(Verdict::Acknowledge);
        }
        let has_new_primary = self.has_new_primary(plan);
        let recovery = self.choose_recovery(op, outcome, may_start_over);
        let copy = if let (Action::Expire { terms, .. }, Outcome::ExpiryChanged { version, .. }) =
            (&op.action, outcome)
        {
            // A new expiry is not enough for an owner that lacks the entry, or that is about to get
            // the entry with its old expiry. So the whole entry is fetched and copied.
            match self.fetch_copy(plan, op, *terms).await {
                Some(copy) => copy,
                None => {
                    let copy = expiry_as_its_own_copy(op.clone(), *version);
                    let recover = self.recover(recovery, copy, plan, Copied::Interrupted);
                    return Box::pin(recover).await;
                }
            }
        } else {
            match copy_of(op, outcome) {
                None => return Ok(Verdict::Acknowledge),
                Some(copy) if has_new_primary && could_undo_writes_of_new_primary(&copy.action) => {
                    log::trace!(
                        "a result has come from a former primary after its successor could take writes"
                    );
                    return may_start_over.then_some(Verdict::StartOver).ok_or(Error::InDoubt);
                }
                Some(copy) => copy,
            }
        };
        match self.copy_to(&plan.routes, plan.other_owners(), &copy).await {
            Copied::Everywhere => Ok(Verdict::Acknowledge),
            // Boxed, to keep the state of a recovery out of the usual write's future.
            copied => Box::pin(self.recover(recovery, copy, plan, copied)).await,
        }
    }

    /// Picks what the write will do if its copy does not reach every owner.
    fn choose_recovery(&self, op: &Op, outcome: &Outcome, may_start_over: bool) -> Recovery {
        match outcome {
            // A second run of an edit would miscount: `SADD k m` would find m in the set, and reply
            // 0. The second run would also build on the first run's version, which some owners
            // lack, so those owners could not apply its copy.
            Outcome::Edited(_) => Recovery::CarryOverAlways { may_start_over },
            // A second run of a delete would come too late for the edits before the delete. Say
            // that router A edits table k on the primary, router B then deletes k there, and a new
            // node Q takes over k. The mover has found no table to send to Q, so A's edit waits on
            // Q in vain. If B carries its delete over at once, Q tells A that the edit is
            // superseded. A second run of the delete would first wait for the view to settle, and
            // A's edit would end in doubt meanwhile.
            Outcome::Removed { .. } if self.client.supports_tables_and_locks() => {
                Recovery::CarryOverAlways { may_start_over }
            }
            // A fill has used up its permit, so a second run would fail.
            _ if matches!(op.action, Action::Fill { .. }) => Recovery::RepairOrCarryOver,
            _ if may_start_over => Recovery::RepairOrStartOver,
            _ => Recovery::RepairOrCarryOver,
        }
    }

    /// Applies `recovery` to a write whose `copy`, sent under `plan`, has ended as `copied`.
    async fn recover(
        &mut self,
        recovery: Recovery,
        copy: Op,
        plan: &Plan,
        copied: Copied,
    ) -> Result<Verdict, Error> {
        match recovery {
            Recovery::CarryOverAlways { may_start_over } => {
                if matches!(copy.action, Action::DropCopy { .. }) {
                    log::trace!("a delete is carried over to the next view");
                }
                match self.carry_over(copy, plan.clone(), copied).await {
                    Err(Error::InDoubt) if may_start_over => return Ok(Verdict::StartOver),
                    result => result?,
                }
            }
            _ if copied == Copied::Unsure => self.repair(copy).await?,
            Recovery::RepairOrStartOver => return Ok(Verdict::StartOver),
            Recovery::RepairOrCarryOver => {
                if matches!(copy.action, Action::Expire { .. }) {
                    log::trace!("a change of expiry is carried over to the next view");
                }
                self.carry_over(copy, plan.clone(), copied).await?
            }
        }
        Ok(Verdict::Acknowledge)
    }
}

/// Prepares the change of expiry `op`, which has made `version` on the primary, for a new primary.
///
/// Only an op that names the exact version before it may bring its own version along. Under any other
/// condition the op could meet an older entry, which would then seem to include all earlier writes.
fn expiry_as_its_own_copy(mut op: Op, version: Option<Timestamp>) -> Op {
    if let Action::Expire { condition: Condition::Unchanged(_), carried_version, .. } =
        &mut op.action
    {
        *carried_version = version;
    }
    op
}

/// Whether `copy`, which comes from a former primary, must be kept from the key's new primary.
///
/// Say that node P is drained, and node Q takes over key k. Router B writes k on Q, and that write
/// is acknowledged. Only then does router A's delayed op run on P, which knows nothing of B's
/// write. P's result has the later timestamp, so carrying it over would replace B's write on Q.
///
/// The only harmless copy is an edit of an existing table, which applies to one exact version.
fn could_undo_writes_of_new_primary(copy: &Action) -> bool {
    !matches!(copy, Action::EditCopy(_)) || copy.makes_a_table()
}
