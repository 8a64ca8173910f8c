//! Writes run on a key's first owner, whose result is then copied to the others.
//!
//! The first owner gives each result an order from its clock, and the others keep the latest. So
//! copies agree however writes interleave, also through different routers.
//!
//! | module | question |
//! |---|---|
//! | `plan` | where may this write go now? |
//! | `attempts` | after a failure, may it run again? |
//! | `copies` | did every other owner get its result? |
//! | `repair` | if not, how do they come to agree? |

mod attempts;
mod copies;
mod plan;
mod repair;

pub(super) use copies::Copied;
pub(super) use plan::Writer;

use super::client::{Client, Lead, Waited};
use super::link::{Delivery, Pending};
use super::routes::Routes;
use attempts::Setback;
use futures_util::FutureExt;
use plan::Plan;
use ringcache_common::error::Error;
use ringcache_common::link::{Op, Outcome};
use ringcache_common::ring::key_hash;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use tokio::task::{JoinHandle, spawn_local};

/// A write that has begun. Dropping this does not cancel it.
pub struct Writing(Stage);

impl Writing {
    /// The handle by which a later op on the key joins this write's batch, unless that has left.
    pub fn lead(&self) -> Option<Lead<'_>> {
        let Stage::Direct { pending, .. } = &self.0 else { return None };
        Lead::of(pending)
    }

    /// Is ready once nothing further happens until [`Client::finish_write`] is called.
    pub fn poll_ready(&mut self, cx: &mut Context) -> Poll<()> {
        match &mut self.0 {
            Stage::Direct { pending, .. } => ready!(pending.poll_ended(cx)),
            Stage::InTask(task) => {
                let result = ready!(task.poll_unpin(cx)).unwrap_or(Err(Error::InDoubt));
                self.0 = Stage::Ended(Box::new(result));
            }
            Stage::Ended(_) => {}
        }
        Poll::Ready(())
    }
}

enum Stage {
    /// The key has one owner and all is well, so one op does it.
    Direct { pending: Pending, routes: Rc<Routes>, hash: u32 },
    /// It has a task of its own, or a client that hung up would leave the copies apart.
    InTask(JoinHandle<Result<Outcome, Error>>),
    /// That task has given this result.
    Ended(Box<Result<Outcome, Error>>),
}

impl Client {
    /// Runs an op that changes a key, and resolves once all its owners have the result.
    pub async fn write(self: &Rc<Self>, op: Op) -> Result<Outcome, Error> {
        self.finish_write(self.start_write(op, None)).await
    }

    /// Begins a write without waiting, so that many can share a batch. It runs after `lead`.
    #[inline(always)]
    pub fn start_write(self: &Rc<Self>, op: Op, lead: Option<Lead>) -> Writing {
        let (hash, routes) = (key_hash(op.key.as_bytes()), self.routes());
        let pending = if let Some(lead) = lead {
            self.follow(lead, &routes, op, hash)
        } else if let Some(at) = routes.sole_writer(hash, &op) {
            self.send(&routes, at, op, hash)
        } else {
            return Writing(Stage::InTask(self.spawn_write(op, hash, None, Waited::default())));
        };
        Writing(Stage::Direct { pending, routes, hash })
    }

    /// Waits until all owners have the result.
    #[inline]
    pub async fn finish_write(self: &Rc<Self>, Writing(stage): Writing) -> Result<Outcome, Error> {
        if let Stage::Direct { pending, .. } = &stage
            && let Some(outcome) = poll_fn(|cx| pending.poll_outcome(cx, |_| true)).await
        {
            return Ok(outcome);
        }
        // Boxed, so that the usual write carries none of it.
        Box::pin(self.finish_in_task(stage)).await
    }

    async fn finish_in_task(self: &Rc<Self>, stage: Stage) -> Result<Outcome, Error> {
        let task = match stage {
            Stage::Ended(result) => return *result,
            Stage::InTask(task) => task,
            Stage::Direct { pending, routes, hash } => {
                let (failed_at, is_followed) = (pending.failed_at(), pending.is_followed());
                let (op, may_have_run) = match pending.delivery().await {
                    Delivery::Answered { outcome, .. } => return Ok(outcome),
                    Delivery::Refused(error) => return Err(error),
                    Delivery::NotRun(op) => (op, false),
                    Delivery::Unknown(op) => (op, true),
                };
                // One that was only postponed has had no setback.
                let plan = failed_at.map(|_| Plan::new(routes, hash));
                let setback = plan.map(|plan| Setback { plan, may_have_run, is_followed });
                self.spawn_write(op, hash, setback, self.waited_in_line(failed_at))
            }
        };
        task.await.unwrap_or(Err(Error::InDoubt))
    }

    fn spawn_write(
        self: &Rc<Self>,
        op: Op,
        hash: u32,
        setback: Option<Setback>,
        waited: Waited,
    ) -> JoinHandle<Result<Outcome, Error>> {
        let client = self.clone();
        spawn_local(
            async move { Writer::new(&client, hash).having(waited).write(op, setback).await },
        )
    }
}
