//! Writes run on a key's primary, whose result is then copied to the others.
//!
//! The primary gives each result an order from its clock, and the others keep the latest. So
//! copies agree however writes interleave, also through different routers.
//!
//! | module | question |
//! |---|---|
//! | `plan` | where may this write go now? |
//! | `pipelined` | how do the edits of one key share a batch, although it has copies? |
//! | `attempts` | after a failure, may it run again? |
//! | `copies` | did every other owner get its result? |
//! | `repair` | if not, how do they come to agree? |

mod attempts;
mod copies;
mod pipelined;
mod plan;
mod repair;

pub(super) use copies::Copied;
pub(super) use plan::{KeyWriter, Plan};

use super::client::{Client, Predecessor, Waited};
use super::link::{Delivery, Pending};
use super::routes::Routes;
use attempts::FailedAttempt;
use futures_util::FutureExt;
use pipelined::Ending;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Op, Outcome};
use ringcache_common::ring::key_hash;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use tokio::task::{JoinHandle, spawn_local};

/// A write that has begun. Dropping this does not cancel it.
pub struct Writing(Stage);

impl Writing {
    /// The handle by which a later op on the key joins this write's batch, unless that has left.
    pub fn predecessor(&self) -> Option<Predecessor<'_>> {
        match &self.0 {
            Stage::Direct { pending, .. } | Stage::Pipelined { pending: Some(pending), .. } => {
                Predecessor::of(pending)
            }
            _ => None,
        }
    }

    /// Whether its result is copied to other owners, so that only a write can follow it in its batch.
    pub fn is_copied(&self) -> bool {
        matches!(self.0, Stage::Pipelined { .. })
    }

    /// Takes the outcome of a write that is one op. After `None`, call [`Client::finish_write`].
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        let Stage::Direct { pending, .. } = &self.0 else { return Poll::Ready(None) };
        pending.poll_usual_outcome(cx)
    }

    /// Is ready once nothing further happens until [`Client::finish_write`] is called.
    pub fn poll_ready(&mut self, cx: &mut Context) -> Poll<()> {
        match &mut self.0 {
            Stage::Direct { pending, .. } => ready!(pending.poll_ended(cx)),
            Stage::InTask(task) => {
                let result = ready!(task.poll_unpin(cx)).unwrap_or(Err(Error::InDoubt));
                self.0 = Stage::Ended(Box::new(Ending::Written(result)));
            }
            Stage::Pipelined { task, .. } => {
                self.0 = Stage::Ended(Box::new(ready!(task.poll_unpin(cx)).unwrap_or(ABANDONED)));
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
    /// The same, and its op is queued already. Later writes may follow that op if it is an edit.
    Pipelined { pending: Option<Pending>, task: JoinHandle<Ending> },
    /// Its task has ended.
    Ended(Box<Ending>),
}

const ABANDONED: Ending = Ending::Written(Err(Error::InDoubt));

impl Client {
    /// Runs an op that changes a key, and resolves once all its owners have the result.
    pub async fn write(self: &Rc<Self>, op: Op) -> Result<Outcome, Error> {
        self.finish_write(self.start_write(op, None)).await
    }

    /// Begins a write without waiting, so that many can share a batch. It runs after `predecessor`.
    #[inline(always)]
    pub fn start_write(self: &Rc<Self>, op: Op, predecessor: Option<Predecessor>) -> Writing {
        let (hash, routes) = (key_hash(op.key.as_bytes()), self.routes());
        let pending = match (routes.sole_writer(hash, &op), predecessor) {
            (Some(at), None) => self.send(&routes, at, op, hash),
            (Some(_), Some(predecessor)) => self.follow(predecessor, &routes, op, hash),
            (None, _) => return Writing(self.start_with_copies(op, hash, predecessor)),
        };
        Writing(Stage::Direct { pending, routes, hash })
    }

    /// Begins a write of a key that has several owners, or whose owner is not ready.
    fn start_with_copies(
        self: &Rc<Self>,
        mut op: Op,
        hash: u32,
        predecessor: Option<Predecessor>,
    ) -> Stage {
        // Any other op that is followed could not start over, and a single crash would fail it.
        let may_be_followed = matches!(op.action, Action::Edit(_));
        if predecessor.map_or(may_be_followed, |predecessor| predecessor.is_an_edit())
            && self.edits_in_place()
        {
            op = match self.start_pipelined(op, hash, predecessor) {
                Ok((pending, task)) => {
                    return Stage::Pipelined { pending: may_be_followed.then_some(pending), task };
                }
                Err(op) => op,
            };
        }
        match predecessor {
            Some(_) => Stage::Ended(Box::new(Ending::InItsTurn(op, None, None))),
            None => Stage::InTask(self.spawn_write(op, hash, None, Waited::default())),
        }
    }

    /// Waits until all owners have the result.
    pub async fn finish_write(self: &Rc<Self>, writing: Writing) -> Result<Outcome, Error> {
        if let Some(outcome) = poll_fn(|cx| writing.poll_usual_outcome(cx)).await {
            return Ok(outcome);
        }
        // Boxed, so that the usual write carries none of it.
        Box::pin(self.finish_in_task(writing.0)).await
    }

    async fn finish_in_task(self: &Rc<Self>, stage: Stage) -> Result<Outcome, Error> {
        let task = match stage {
            Stage::Ended(ending) => return self.finish_in_turn(*ending).await,
            Stage::Pipelined { pending, task } => {
                drop(pending);
                return self.finish_in_turn(task.await.unwrap_or(ABANDONED)).await;
            }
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
                let failed_attempt =
                    plan.map(|plan| FailedAttempt { plan, may_have_run, is_followed });
                self.spawn_write(op, hash, failed_attempt, self.waited_in_line(failed_at))
            }
        };
        task.await.unwrap_or(Err(Error::InDoubt))
    }

    async fn finish_in_turn(self: &Rc<Self>, ending: Ending) -> Result<Outcome, Error> {
        match ending {
            Ending::Written(result) => result,
            Ending::InItsTurn(op, failed_attempt, held_up_since) => {
                let (hash, waited) =
                    (key_hash(op.key.as_bytes()), self.waited_in_line(held_up_since));
                self.spawn_write(op, hash, failed_attempt, waited)
                    .await
                    .unwrap_or(Err(Error::InDoubt))
            }
        }
    }

    /// As [`Self::write`], but an edit whose results have had no room runs again with room.
    pub async fn write_with_any_room(self: &Rc<Self>, op: Op) -> Result<Outcome, Error> {
        let edit = matches!(op.action, Action::Edit(_)).then(|| op.clone());
        match (self.write(op).await?, edit) {
            (Outcome::NeedsRoom { size }, Some(edit)) => {
                Box::pin(self.write_with_room(edit, size)).await
            }
            (outcome, _) => Ok(outcome),
        }
    }

    /// Runs an edit whose results have had no room, once there is room for `size` bytes.
    pub async fn write_with_room(
        self: &Rc<Self>,
        mut op: Op,
        mut size: u64,
    ) -> Result<Outcome, Error> {
        let mut pace = None;
        while op.action.can_use_room(size) {
            let reservation = self.find_room(size, &mut pace).await?;
            op.action.ask_for_room(size);
            match self.write(op.clone()).await? {
                Outcome::NeedsRoom { size: grown } => size = grown,
                mut outcome => {
                    if let Some(results) = outcome.value_mut() {
                        *results = reservation.attach(std::mem::take(results));
                    }
                    return Ok(outcome);
                }
            }
        }
        Ok(Outcome::NeedsRoom { size })
    }

    fn spawn_write(
        self: &Rc<Self>,
        op: Op,
        hash: u32,
        failed_attempt: Option<FailedAttempt>,
        waited: Waited,
    ) -> JoinHandle<Result<Outcome, Error>> {
        let client = self.clone();
        spawn_local(async move {
            KeyWriter::new(&client, hash).having(waited).write(op, failed_attempt).await
        })
    }
}
