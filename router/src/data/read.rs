//! Sends a read to its key's primary, or to the next serving owner if the primary has failed.
//!
//! A read is tried again if its node fails or the view changes. A large value takes two tries: the
//! node first answers with the size, and the router reserves that much memory and asks again.

use super::client::{Client, Predecessor};
use super::link::{Delivery, Pending};
use super::routes::Routes;
use ringcache_common::budget::Pace;
use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Op, Outcome};
use ringcache_common::ring::key_hash;
use std::future::poll_fn;
use std::task::{Context, Poll};
use tokio::time::Instant;

/// A read that has been started. [`Client::finish_read`] gives its outcome.
pub struct Reading {
    /// The ring hash of the key.
    hash: u32,
    stage: Stage,
}

impl Reading {
    /// Returns a handle that lets a later op on the same key join this read's batch, or `None` if
    /// the read is not waiting in a link's queue.
    pub fn predecessor(&self) -> Option<Predecessor<'_>> {
        let Stage::Sent(pending) = &self.stage else { return None };
        Predecessor::of(pending)
    }

    /// Polls the read's first try, and takes its outcome if that is final. `None` means that the
    /// read needs more work, for which the caller must call [`Client::finish_read`].
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        let Stage::Sent(pending) = &self.stage else { return Poll::Ready(None) };
        pending.poll_usual_outcome(cx)
    }

    /// Takes the string that the first try has found, if that answer has arrived. The read is then
    /// over, and must not be finished.
    #[inline(always)]
    pub fn take_hit(&self) -> Option<Value> {
        let Stage::Sent(pending) = &self.stage else { return None };
        pending.take_hit()
    }

    /// Is ready once the read can get no further without a call of [`Client::finish_read`].
    pub fn poll_ready(&self, cx: &Context) -> Poll<()> {
        let Stage::Sent(pending) = &self.stage else { return Poll::Ready(()) };
        pending.poll_ended(cx)
    }
}

/// What has become of one try of a read.
enum Stage {
    /// The op has been queued on a link, or postponed.
    Sent(Pending),
    /// No owner could take the op. It is boxed to keep the usual [`Reading`] small.
    Unsent(Box<Unsent>),
}

struct Unsent {
    op: Op,
    /// When the router found that no owner could take the op.
    since: Instant,
}

impl Stage {
    fn unsent(op: Op) -> Self {
        Self::Unsent(Box::new(Unsent { op, since: Instant::now() }))
    }

    async fn delivery(self) -> Delivery {
        match self {
            Self::Sent(pending) => pending.delivery().await,
            Self::Unsent(unsent) => Delivery::NotRun(unsent.op),
        }
    }

    /// When the try failed or could not be sent, or `None` if neither has happened.
    fn stalled_since(&self) -> Option<Instant> {
        match self {
            Self::Sent(pending) => pending.failed_at(),
            Self::Unsent(unsent) => Some(unsent.since),
        }
    }
}

impl Client {
    /// Runs an [`Action::Get`], an [`Action::Query`] or an [`Action::Describe`].
    pub async fn read(&self, op: Op) -> Result<Outcome, Error> {
        self.finish_read(self.start_read(op, None)).await
    }

    /// Runs a read for a caller that will use further memory to work on the value.
    ///
    /// While the budget is busy, reads of large values take turns. If this read has needed a turn,
    /// the turn is left in `pace`, and lasts until the caller drops `pace`.
    pub async fn read_at_pace(&self, op: Op, pace: &mut Option<Pace>) -> Result<Outcome, Error> {
        self.finish_read_at_pace(self.start_read(op, None), pace).await
    }

    /// Queues a read without waiting for it, so that many reads can share a batch. If there is a
    /// `predecessor`, the read runs after that op.
    #[inline(always)]
    pub fn start_read(&self, op: Op, predecessor: Option<Predecessor>) -> Reading {
        let hash = key_hash(op.key.as_bytes());
        let routes = self.routes();
        if let Some(predecessor) = predecessor {
            return Reading {
                hash,
                stage: Stage::Sent(self.follow(predecessor, &routes, op, hash)),
            };
        }
        let stage = match routes.snapshot.placement.sole_owner(hash) {
            Some(owner)
                if routes.is_ready(owner)
                    && routes.snapshot.is_leased()
                    && !routes.snapshot.holds_back(&op.group) =>
            {
                Stage::Sent(self.send(&routes, owner, op, hash))
            }
            _ => self.dispatch_read(&routes, op, hash),
        };
        Reading { hash, stage }
    }

    /// Waits for the outcome of a read, and tries the read again if necessary.
    pub async fn finish_read(&self, reading: Reading) -> Result<Outcome, Error> {
        self.finish_read_at_pace(reading, &mut None).await
    }

    async fn finish_read_at_pace(
        &self,
        reading: Reading,
        pace: &mut Option<Pace>,
    ) -> Result<Outcome, Error> {
        if let Some(outcome) = poll_fn(|cx| reading.poll_usual_outcome(cx)).await {
            return Ok(outcome);
        }
        // Boxed, to keep the state of the retries out of the usual read's future.
        Box::pin(self.read_again(reading.stage, reading.hash, pace)).await
    }

    /// Finishes a read whose first try failed, was not sent, or found a value that is too large to
    /// come without memory reserved for it.
    async fn read_again(
        &self,
        first_try: Stage,
        hash: u32,
        pace: &mut Option<Pace>,
    ) -> Result<Outcome, Error> {
        let mut waited = self.waited_in_line(first_try.stalled_since());
        let is_followed = matches!(&first_try, Stage::Sent(pending) if pending.is_followed());
        let mut delivery = first_try.delivery().await;
        if is_followed && let Delivery::Unknown(op) = &delivery {
            return self.answer_without_retry(op);
        }
        let mut reservation = None;
        // The routes of the latest retry. There is no wait before the first retry.
        let mut last_routes = None;
        loop {
            let op = match delivery {
                Delivery::Answered { mut op, outcome: Outcome::OverReplyLimit { size } }
                    if op.action.can_raise_reply_limit(size) =>
                {
                    drop(reservation.take());
                    reservation = Some(self.limits.reserve_in_turn(size, pace).await?);
                    op.action.raise_reply_limit(size);
                    op
                }
                Delivery::Answered { mut outcome, .. } => {
                    if let Some((reservation, value)) = reservation.zip(outcome.value_mut()) {
                        *value = reservation.attach(std::mem::take(value));
                    }
                    return Ok(outcome);
                }
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(op) | Delivery::Unknown(op) => {
                    if let Some(routes) = last_routes.as_deref() {
                        self.routes().snapshot.check_rules(&op.group)?;
                        self.wait(routes, &mut waited).await?;
                    }
                    op
                }
            };
            let routes = last_routes.insert(self.routes());
            delivery = self.dispatch_read(routes, op, hash).delivery().await;
        }
    }

    /// Answers a read whose batch got no reply, and which had a later op on its key behind it.
    ///
    /// Such a read must not be tried again. In the pipeline `GET k`, `SET k 2`, the `SET` may have
    /// run, and a second `GET` would then return 2. A cache may always miss, so the read misses.
    /// In a group with rules it fails instead: there the key may be an index, which must not seem
    /// to be gone, or the node may need to count every miss.
    fn answer_without_retry(&self, op: &Op) -> Result<Outcome, Error> {
        if self.routes().snapshot.has_rules_for(&op.group) {
            return Err(Error::Unavailable("the key's node has failed during the read".into()));
        }
        Ok(Outcome::Miss)
    }

    /// Sends a read to the first serving owner of its key that has not failed, unless the read has
    /// to wait.
    ///
    /// No serving owner has an outdated value, so any of them can answer. But in a group with rules
    /// only the primary may: another owner may still lack an index, and a miss that it counted
    /// would be unknown to the primary, which runs the write that follows the miss.
    fn dispatch_read(&self, routes: &Routes, op: Op, hash: u32) -> Stage {
        let snapshot = &routes.snapshot;
        // Without a lease, another router may have moved the key and overwritten it on its new
        // owner.
        if !snapshot.is_leased() || snapshot.holds_back(&op.group) {
            return Stage::unsent(op);
        }
        let owners = snapshot.placement.owners(hash);
        let serving = &owners.all[..owners.serving];
        let may_answer = |owner| owner == owners.all[0] || !snapshot.has_rules_for(&op.group);
        let chosen = match serving.iter().find(|&&owner| !snapshot.nodes[owner].failed) {
            Some(&owner) if routes.is_ready(owner) && may_answer(owner) => owner,
            _ => return Stage::unsent(op),
        };
        // The other owners never see the key being read. Unless they are told of each read, they
        // evict the hottest keys as if nobody used them.
        for &owner in &owners.all {
            if owner != chosen && routes.is_ready(owner) {
                drop(self.send(routes, owner, op.with(Action::MarkUsed), hash));
            }
        }
        Stage::Sent(self.send(routes, chosen, op, hash))
    }
}
