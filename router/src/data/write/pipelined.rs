//! Sends an edit of a key that has copies at once, so that later writes of the key can share its batch.
//!
//! A pipeline that builds a collection would otherwise take two round trips for each member.

use super::attempts::{FailedAttempt, is_repeatable};
use super::plan::{KeyWriter, Plan};
use crate::data::client::{Client, Predecessor};
use crate::data::link::{Delivery, Pending};
use ringcache_common::error::Error;
use ringcache_common::link::{Op, Outcome};
use std::rc::Rc;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::Instant;

/// How the task of such a write ends.
#[allow(clippy::large_enum_variant, reason = "it takes the place of a far larger future")]
pub enum Ending {
    Written(Result<Outcome, Error>),
    /// The write must be sent again, but only once the writes before it have ended. It has been held
    /// up since that time, if a link has failed.
    InItsTurn(Op, Option<FailedAttempt>, Option<Instant>),
}

impl Client {
    /// Queues `op` for its primary, after `predecessor`, and spawns the task that copies its result.
    /// Gives `op` back if it cannot be sent at once.
    #[allow(clippy::result_large_err, reason = "the caller goes on with the op")]
    pub(super) fn start_pipelined(
        self: &Rc<Self>,
        op: Op,
        hash: u32,
        predecessor: Option<Predecessor>,
    ) -> Result<(Pending, JoinHandle<Ending>), Op> {
        let Some(plan) = KeyWriter::new(self, hash).plan_at_once(&op) else { return Err(op) };
        let earlier = predecessor.map(|Predecessor(earlier)| earlier);
        let pending = self.send_after(earlier, &plan.routes, plan.owners.all[0], op, hash);
        let (client, own, follows) = (self.clone(), pending.clone(), predecessor.is_some());
        let task = spawn_local(async move {
            KeyWriter::new(&client, hash).finish_pipelined(own, plan, follows).await
        });
        Ok((pending, task))
    }
}

impl KeyWriter<'_> {
    async fn finish_pipelined(mut self, pending: Pending, plan: Plan, follows: bool) -> Ending {
        std::future::poll_fn(|cx| pending.poll_ended(cx)).await;
        let (failed_at, is_followed) = (pending.failed_at(), pending.is_followed());
        let (op, may_have_run) = match pending.delivery().await {
            Delivery::Answered { op, outcome } => {
                let may_start_over = is_repeatable(&op.action) && !is_followed;
                match self.copy_result(&op, &outcome, &plan, may_start_over).await {
                    Ok(false) => (op, true),
                    result => return Ending::Written(result.map(|_| outcome)),
                }
            }
            Delivery::Refused(error) => return Ending::Written(Err(error)),
            Delivery::NotRun(op) => (op, false),
            Delivery::Unknown(op) => (op, true),
        };
        // One that was only postponed has had no setback.
        let failed_attempt = (failed_at.is_some() || may_have_run).then_some(FailedAttempt {
            plan,
            may_have_run,
            is_followed,
        });
        match follows {
            true => Ending::InItsTurn(op, failed_attempt, failed_at),
            // Boxed, so that the usual write carries none of it.
            false => Ending::Written(Box::pin(self.write(op, failed_attempt)).await),
        }
    }
}
