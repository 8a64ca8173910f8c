//! Runs a write on its key's primary, and then copies the result to the key's other owners.
//!
//! The primary gives each result a timestamp from its clock, and every other owner keeps the result
//! with the latest timestamp. So the owners end up agreeing however writes interleave, even if the
//! writes come through different routers.
//!
//! In the usual case a key has one owner, and a write is a single op. The submodules deal with the
//! other cases: several owners, failures, and changes of view.
//!
//! | module | question |
//! |---|---|
//! | `plan` | may the write be sent now, and to which nodes? |
//! | `pipelined` | how do several edits of one key share a batch, although the key has copies? |
//! | `attempts` | after a failure, may the write run again? |
//! | `verdict` | once the primary has answered, can the write be acknowledged? |
//! | `copies` | what is sent to the other owners, and did they all take it? |
//! | `repair` | if they did not, how do the owners come to agree? |

mod attempts;
mod copies;
mod pipelined;
mod plan;
mod repair;
mod verdict;

pub(super) use copies::Copied;
pub(super) use plan::{KeyWriter, Plan};

use super::client::{Client, Predecessor};
use super::link::{Delivery, Pending};
use super::routes::Routes;
use super::waiting::Waited;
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

/// A write that has been started. [`Client::finish_write`] gives its outcome. Dropping this handle
/// does not cancel an op that has been queued, nor the copying of its result.
pub struct Writing(Stage);

impl Writing {
    /// Returns a handle that lets a later op on the same key join this write's batch. Returns
    /// `None` if the write has left its link's queue, or is of a kind that no op may follow.
    pub fn predecessor(&self) -> Option<Predecessor<'_>> {
        match &self.0 {
            Stage::Direct { pending, .. } | Stage::Pipelined { pending: Some(pending), .. } => {
                Predecessor::of(pending)
            }
            _ => None,
        }
    }

    /// Whether the write's op was queued at once although its result may have to be copied to other
    /// owners. Only a write can follow such an op in its batch, and a read cannot.
    pub fn is_pipelined(&self) -> bool {
        matches!(self.0, Stage::Pipelined { .. })
    }

    /// Polls a write that is a single op, and takes its outcome if that is final. `None` means that
    /// the write needs more work, for which the caller must call [`Client::finish_write`].
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        let Stage::Direct { pending, .. } = &self.0 else { return Poll::Ready(None) };
        pending.poll_usual_outcome(cx)
    }

    /// Whether the write is a single op, and its key's only owner has stored the value. The write
    /// is then over, and need not be finished.
    #[inline]
    pub fn has_stored(&self) -> bool {
        matches!(&self.0, Stage::Direct { pending, .. } if pending.has_stored())
    }

    /// Is ready once the write can get no further without a call of [`Client::finish_write`].
    pub fn poll_ready(&mut self, cx: &mut Context) -> Poll<()> {
        match &mut self.0 {
            Stage::Direct { pending, .. } => ready!(pending.poll_ended(cx)),
            Stage::InTask(task) => {
                let result = ready!(task.poll_unpin(cx)).unwrap_or(Err(Error::InDoubt));
                self.0 = Stage::Ended(Box::new(Ending::Finished(result)));
            }
            Stage::Pipelined { task, .. } => {
                self.0 = Stage::Ended(Box::new(ready!(task.poll_unpin(cx)).unwrap_or(ABANDONED)));
            }
            Stage::Ended(_) => {}
        }
        Poll::Ready(())
    }
}

/// How a write is being carried out.
enum Stage {
    /// The key has one owner, which is ready, so the write is a single op and needs no task.
    Direct { pending: Pending, routes: Rc<Routes>, hash: u32 },
    /// A task runs the write. Without a task, a client that hung up between the write on the
    /// primary and the copying would leave the owners with different values.
    InTask(JoinHandle<Result<Outcome, Error>>),
    /// The op has been queued for the primary, and a task will copy its result. `pending` is kept
    /// only for an edit, since later writes may follow no other op of a key that has copies.
    Pipelined { pending: Option<Pending>, task: JoinHandle<Ending> },
    /// Nothing is in progress: the write has finished, or is deferred until its caller finishes it.
    Ended(Box<Ending>),
}

/// The ending of a write whose task has panicked or been cancelled.
const ABANDONED: Ending = Ending::Finished(Err(Error::InDoubt));

impl Client {
    /// Runs an op that changes a key, and returns its outcome once all owners have the result.
    /// [`Error::InDoubt`] means that the write may or may not have happened.
    pub async fn write(self: &Rc<Self>, op: Op) -> Result<Outcome, Error> {
        self.finish_write(self.start_write(op, None)).await
    }

    /// Starts a write without waiting for it, so that many writes can share a batch. If there is a
    /// `predecessor`, the write runs after that op.
    #[inline(always)]
    pub fn start_write(self: &Rc<Self>, op: Op, predecessor: Option<Predecessor>) -> Writing {
        let hash = key_hash(op.key.as_bytes());
        let routes = self.routes();
        let pending = match (routes.sole_writer(hash, &op), predecessor) {
            (Some(owner), None) => self.send(&routes, owner, op, hash),
            (Some(_), Some(predecessor)) => self.follow(predecessor, &routes, op, hash),
            (None, _) => return Writing(self.start_indirect(op, hash, predecessor)),
        };
        Writing(Stage::Direct { pending, routes, hash })
    }

    /// Starts a write that cannot be [`Stage::Direct`], because its key may have several owners or
    /// the cluster is not ready for the write.
    fn start_indirect(
        self: &Rc<Self>,
        mut op: Op,
        hash: u32,
        predecessor: Option<Predecessor>,
    ) -> Stage {
        // Only an edit may be followed. Any other op loses the right to run again once a later op
        // travels behind it, so the crash of a single node would leave it in doubt.
        let may_be_followed = matches!(op.action, Action::Edit(_));
        let may_pipeline = match predecessor {
            Some(predecessor) => predecessor.is_an_edit(),
            None => may_be_followed,
        };
        if may_pipeline && self.supports_tables_and_locks() {
            op = match self.start_pipelined(op, hash, predecessor) {
                Ok((pending, task)) => {
                    return Stage::Pipelined { pending: may_be_followed.then_some(pending), task };
                }
                Err(op) => op,
            };
        }
        if predecessor.is_some() {
            Stage::Ended(Box::new(Ending::Deferred { op, failed_attempt: None, failed_at: None }))
        } else {
            Stage::InTask(self.spawn_write(op, hash, None, Waited::default()))
        }
    }

    /// Waits until all owners have the result of a write, and returns the write's outcome.
    pub async fn finish_write(self: &Rc<Self>, writing: Writing) -> Result<Outcome, Error> {
        if let Some(outcome) = poll_fn(|cx| writing.poll_usual_outcome(cx)).await {
            return Ok(outcome);
        }
        // Boxed, to keep the state of the other cases out of the usual write's future.
        Box::pin(self.finish_in_task(writing.0)).await
    }

    /// Finishes a write that needs more than one op. This waits for the write's task, and first
    /// spawns a task if the write was deferred or its single op got no answer.
    async fn finish_in_task(self: &Rc<Self>, stage: Stage) -> Result<Outcome, Error> {
        let task = match stage {
            Stage::Ended(ending) => return self.run_if_deferred(*ending).await,
            Stage::Pipelined { pending, task } => {
                drop(pending);
                return self.run_if_deferred(task.await.unwrap_or(ABANDONED)).await;
            }
            Stage::InTask(task) => task,
            Stage::Direct { pending, routes, hash } => {
                let failed_at = pending.failed_at();
                let is_followed = pending.is_followed();
                let (op, may_have_run) = match pending.delivery().await {
                    Delivery::Answered { outcome, .. } => return Ok(outcome),
                    Delivery::Refused(error) => return Err(error),
                    Delivery::NotRun(op) => (op, false),
                    Delivery::Unknown(op) => (op, true),
                };
                // An op that was only postponed has not failed, and need not wait before it runs.
                let failed_attempt = failed_at.is_some().then(|| FailedAttempt {
                    plan: Plan::new(routes, hash),
                    may_have_run,
                    is_followed,
                });
                self.spawn_write(op, hash, failed_attempt, self.waited_in_line(failed_at))
            }
        };
        task.await.unwrap_or(Err(Error::InDoubt))
    }

    /// Returns the result of a finished write, or runs a deferred write. Callers finish the writes
    /// of a key in order, so the writes that a deferred write had to wait for have ended.
    async fn run_if_deferred(self: &Rc<Self>, ending: Ending) -> Result<Outcome, Error> {
        match ending {
            Ending::Finished(result) => result,
            Ending::Deferred { op, failed_attempt, failed_at } => {
                let hash = key_hash(op.key.as_bytes());
                let waited = self.waited_in_line(failed_at);
                let task = self.spawn_write(op, hash, failed_attempt, waited);
                task.await.unwrap_or(Err(Error::InDoubt))
            }
        }
    }

    /// Runs a write as [`Self::write`] does. If the write is an edit whose results are too large
    /// for the reply, runs the edit again with [`Self::write_with_reserved_reply`].
    pub async fn write_allowing_large_reply(self: &Rc<Self>, op: Op) -> Result<Outcome, Error> {
        let edit = matches!(op.action, Action::Edit(_)).then(|| op.clone());
        match (self.write(op).await?, edit) {
            (Outcome::OverReplyLimit { size }, Some(edit)) => {
                Box::pin(self.write_with_reserved_reply(edit, size)).await
            }
            (outcome, _) => Ok(outcome),
        }
    }

    /// Runs an edit that the node has turned down because its results take `size` bytes.
    ///
    /// This reserves that much memory in the budget, and lets the reply carry that much. If the
    /// results have grown meanwhile, it does so again. The outcome is [`Outcome::OverReplyLimit`]
    /// only if asking for `size` bytes cannot help.
    pub async fn write_with_reserved_reply(
        self: &Rc<Self>,
        mut op: Op,
        mut size: u64,
    ) -> Result<Outcome, Error> {
        let mut pace = None;
        while op.action.can_raise_reply_limit(size) {
            let reservation = self.limits.reserve_in_turn(size, &mut pace).await?;
            op.action.raise_reply_limit(size);
            match self.write(op.clone()).await? {
                Outcome::OverReplyLimit { size: grown } => size = grown,
                mut outcome => {
                    if let Some(results) = outcome.value_mut() {
                        *results = reservation.attach(std::mem::take(results));
                    }
                    return Ok(outcome);
                }
            }
        }
        Ok(Outcome::OverReplyLimit { size })
    }

    /// Spawns the task that runs [`KeyWriter::write`] for `op`.
    fn spawn_write(
        self: &Rc<Self>,
        op: Op,
        hash: u32,
        failed_attempt: Option<FailedAttempt>,
        waited: Waited,
    ) -> JoinHandle<Result<Outcome, Error>> {
        let client = self.clone();
        spawn_local(async move {
            KeyWriter::new(&client, hash).having_waited(waited).write(op, failed_attempt).await
        })
    }
}
