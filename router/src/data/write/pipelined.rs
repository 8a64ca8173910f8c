//! Lets several edits of one key share a batch, although the key has copies.
//!
//! A write of such a key is usually sent by its own task, and the connection's next write of the
//! key waits until the first has been copied. A pipeline that builds a collection would then take
//! two round trips for each member. So an edit is queued at once, before its task starts, and later
//! writes of the key can be queued behind it.

use super::attempts::{FailedAttempt, is_repeatable};
use super::plan::{KeyWriter, Plan};
use super::verdict::Verdict;
use crate::data::client::{Client, Predecessor};
use crate::data::link::{Delivery, Pending};
use ringcache_common::error::Error;
use ringcache_common::link::{Op, Outcome};
use std::rc::Rc;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::Instant;

/// The state in which a write is left for its caller.
#[allow(clippy::large_enum_variant, reason = "it takes the place of a far larger future")]
pub enum Ending {
    /// The write is over, and this is the client's answer.
    Finished(Result<Outcome, Error>),
    /// The op has yet to run, or must run again. It must not overtake the earlier writes of its
    /// key, so it is sent only when the caller, having finished those writes, finishes this one.
    Deferred {
        op: Op,
        /// The op's last attempt, or `None` if the op has only been postponed.
        failed_attempt: Option<FailedAttempt>,
        /// When the op's link failed, if that has happened.
        failed_at: Option<Instant>,
    },
}

impl Client {
    /// Queues `op` for its primary, behind `predecessor` if there is one, and spawns the task that
    /// copies its result. Returns the queued op and the task, or gives `op` back as the error if
    /// `op` cannot be sent at once.
    #[allow(clippy::result_large_err, reason = "the caller goes on with the op")]
    pub(super) fn start_pipelined(
        self: &Rc<Self>,
        op: Op,
        hash: u32,
        predecessor: Option<Predecessor>,
    ) -> Result<(Pending, JoinHandle<Ending>), Op> {
        let Some(plan) = KeyWriter::new(self, hash).plan_at_once(&op) else { return Err(op) };
        let earlier = predecessor.map(|Predecessor(earlier)| earlier);
        let pending = self.send_after(earlier, &plan.routes, plan.primary_index(), op, hash);
        let has_predecessor = predecessor.is_some();
        let task = spawn_local({
            let (client, pending) = (self.clone(), pending.clone());
            async move {
                KeyWriter::new(&client, hash).finish_pipelined(pending, plan, has_predecessor).await
            }
        });
        Ok((pending, task))
    }
}

impl KeyWriter<'_> {
    /// Waits for an op that was queued under `plan`, and copies its result. If the op has to be
    /// sent again, this sends it, unless the op has a predecessor that it could overtake.
    async fn finish_pipelined(
        mut self,
        pending: Pending,
        plan: Plan,
        has_predecessor: bool,
    ) -> Ending {
        std::future::poll_fn(|cx| pending.poll_ended(cx)).await;
        let failed_at = pending.failed_at();
        let is_followed = pending.is_followed();
        let (op, may_have_run) = match pending.delivery().await {
            Delivery::Answered { op, outcome } => {
                let may_start_over = is_repeatable(&op.action) && !is_followed;
                match self.copy_result(&op, &outcome, &plan, may_start_over).await {
                    Ok(Verdict::Acknowledge) => return Ending::Finished(Ok(outcome)),
                    Ok(Verdict::StartOver) => (op, true),
                    Err(error) => return Ending::Finished(Err(error)),
                }
            }
            Delivery::Refused(error) => return Ending::Finished(Err(error)),
            Delivery::NotRun(op) => (op, false),
            Delivery::Unknown(op) => (op, true),
        };
        // An op that was only postponed has not failed, and need not wait before it runs.
        let has_failed = failed_at.is_some() || may_have_run;
        let failed_attempt =
            has_failed.then_some(FailedAttempt { plan, may_have_run, is_followed });
        if has_predecessor {
            return Ending::Deferred { op, failed_attempt, failed_at };
        }
        // Boxed, to keep the state of the retries out of the usual write's future.
        Ending::Finished(Box::pin(self.write(op, failed_attempt)).await)
    }
}
