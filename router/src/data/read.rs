//! Reads go to a key's primary.

use super::client::{Client, Predecessor};
use super::link::{Delivery, Pending};
use super::routes::Routes;
use ringcache_common::budget::Pace;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Op, Outcome};
use ringcache_common::ring::key_hash;
use std::future::poll_fn;
use std::task::{Context, Poll};
use tokio::time::Instant;

/// A read that has begun.
pub struct Reading {
    hash: u32,
    stage: Stage,
}

impl Reading {
    /// The handle by which a later op on the key joins this read's batch, unless that has left.
    pub fn predecessor(&self) -> Option<Predecessor<'_>> {
        let Stage::Sent(pending) = &self.stage else { return None };
        Predecessor::of(pending)
    }

    /// Takes the outcome of the first try. After `None`, call [`Client::finish_read`].
    #[inline]
    pub fn poll_usual_outcome(&self, cx: &Context) -> Poll<Option<Outcome>> {
        let Stage::Sent(pending) = &self.stage else { return Poll::Ready(None) };
        pending.poll_usual_outcome(cx)
    }

    /// Is ready once nothing further happens until [`Client::finish_read`] is called.
    pub fn poll_ready(&self, cx: &Context) -> Poll<()> {
        let Stage::Sent(pending) = &self.stage else { return Poll::Ready(()) };
        pending.poll_ended(cx)
    }
}

enum Stage {
    Sent(Pending),
    /// No owner has been able to take it since then.
    Waiting(Box<(Op, Instant)>),
}

impl Stage {
    async fn delivery(self) -> Delivery {
        match self {
            Self::Sent(pending) => pending.delivery().await,
            Self::Waiting(waiting) => Delivery::NotRun(waiting.0),
        }
    }

    fn waiting(op: Op) -> Self {
        Self::Waiting(Box::new((op, Instant::now())))
    }

    fn held_up_since(&self) -> Option<Instant> {
        match self {
            Self::Sent(pending) => pending.failed_at(),
            Self::Waiting(waiting) => Some(waiting.1),
        }
    }
}

impl Client {
    /// Runs an [`Action::Get`], an [`Action::Query`] or an [`Action::Describe`].
    pub async fn read(&self, op: Op) -> Result<Outcome, Error> {
        self.finish_read(self.start_read(op, None)).await
    }

    /// The same, for a caller that will make more of the value. If the read had to wait for room,
    /// `pace` keeps other such reads waiting until the caller drops it.
    pub async fn read_at_pace(&self, op: Op, pace: &mut Option<Pace>) -> Result<Outcome, Error> {
        self.finish_read_at_pace(self.start_read(op, None), pace).await
    }

    /// Queues a read without waiting, so that many can share a batch. It runs after `predecessor`.
    #[inline(always)]
    pub fn start_read(&self, op: Op, predecessor: Option<Predecessor>) -> Reading {
        let (hash, routes) = (key_hash(op.key.as_bytes()), self.routes());
        if let Some(predecessor) = predecessor {
            return Reading {
                hash,
                stage: Stage::Sent(self.follow(predecessor, &routes, op, hash)),
            };
        }
        let stage = match routes.snapshot.placement.sole_owner(hash) {
            Some(at)
                if routes.is_ready(at)
                    && routes.snapshot.is_leased()
                    && !routes.snapshot.holds_back(&op.group) =>
            {
                Stage::Sent(self.send(&routes, at, op, hash))
            }
            _ => self.dispatch_read(&routes, op, hash),
        };
        Reading { hash, stage }
    }

    /// Waits for a read, and tries again if need be.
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
        // Boxed, so that the usual read carries none of it.
        Box::pin(self.read_again(reading.stage, reading.hash, pace)).await
    }

    /// Goes on after a failure, or after the node said that the value is large.
    async fn read_again(
        &self,
        stage: Stage,
        hash: u32,
        pace: &mut Option<Pace>,
    ) -> Result<Outcome, Error> {
        let mut waited = self.waited_in_line(stage.held_up_since());
        let is_followed = matches!(&stage, Stage::Sent(pending) if pending.is_followed());
        let (mut delivery, mut reservation, mut tried) = (stage.delivery().await, None, None);
        if let (true, Delivery::Unknown(op)) = (is_followed, &delivery) {
            // A second try could see a write that was to come after it. A miss is allowed, unless
            // the key may be an index, or its misses are counted.
            let needs_a_true_answer = self.routes().snapshot.has_rules_for(&op.group);
            let unanswered =
                || Error::Unavailable("the key's node has failed during the read".into());
            return if needs_a_true_answer { Err(unanswered()) } else { Ok(Outcome::Miss) };
        }
        loop {
            let op = match delivery {
                Delivery::Answered { mut op, outcome: Outcome::NeedsRoom { size } }
                    if op.action.can_use_room(size) =>
                {
                    drop(reservation.take());
                    reservation = Some(self.find_room(size, pace).await?);
                    op.action.ask_for_room(size);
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
                    if let Some(routes) = tried.as_deref() {
                        self.routes().snapshot.check_rules(&op.group)?;
                        self.wait(routes, &mut waited).await?;
                    }
                    op
                }
            };
            let routes = tried.insert(self.routes());
            delivery = self.dispatch_read(routes, op, hash).delivery().await;
        }
    }

    /// No owner that serves has an old value, so any of them will do. But in a group with rules only
    /// the first will: another may still lack an index, and would count a miss in vain.
    fn dispatch_read(&self, routes: &Routes, op: Op, hash: u32) -> Stage {
        let snapshot = &routes.snapshot;
        if !snapshot.is_leased() {
            // Another router may have moved the key, and overwritten it there.
            return Stage::waiting(op);
        } else if snapshot.holds_back(&op.group) {
            return Stage::waiting(op);
        }
        let owners = snapshot.placement.owners(hash);
        let is_fit = |at| at == owners.all[0] || !snapshot.has_rules_for(&op.group);
        let first =
            match owners.all[..owners.serving].iter().find(|&&at| !snapshot.nodes[at].failed) {
                Some(&first) if routes.is_ready(first) && is_fit(first) => first,
                _ => return Stage::waiting(op),
            };
        // The other owners would otherwise evict the hottest keys first, never seeing them read.
        for &other in owners.all.iter().filter(|&&at| at != first && routes.is_ready(at)) {
            drop(self.send(routes, other, op.with(Action::MarkUsed), hash));
        }
        Stage::Sent(self.send(routes, first, op, hash))
    }
}
