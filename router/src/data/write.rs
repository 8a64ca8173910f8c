//! Writes run on a key's first owner, whose result is then copied to the others.
//!
//! The first owner gives each result an order from its clock, and the others keep the latest. So
//! copies agree however writes interleave, also through different routers.

use super::Client;
use super::link::Failure;
use super::routes::Routes;
use crate::cluster::placement::{Owners, Placement};
use crate::cluster::view::Member;
use actix_web::http::StatusCode;
use futures_util::future::join_all;
use ringcache_common::key::fingerprint;
use ringcache_common::ring::key_hash;
use ringcache_common::server::Refusal;
use ringcache_common::wire::{Code, Condition, Kind, Op, Outcome};
use std::rc::Rc;
use std::time::Duration;

/// How often to read a key again for an owner that is unsure of its copy. It has none meanwhile.
const RECOPIES: u32 = 3;

/// Where an op may be sent now.
pub(super) struct Plan {
    pub routes: Rc<Routes>,
    pub owners: Owners,
}

impl Plan {
    fn placement(&self) -> &Placement {
        &self.routes.snapshot.placement
    }

    fn first(&self) -> &Member {
        &self.placement().view.members[self.owners.all[0]]
    }

    fn includes(&self, other: &Member) -> bool {
        self.owners.all.iter().any(|&at| self.placement().view.members[at].boot == other.boot)
    }
}

/// How copying ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Copied {
    /// Every owner has this result or a later one, or cannot hold the value.
    Everywhere,
    /// An owner has no entry, and could not tell whether this one is out of date.
    Unsure,
    /// An owner failed, or the view changed.
    Interrupted,
}

fn in_doubt() -> Refusal {
    Refusal::unavailable("the key's node changed meanwhile: the write may or may not have happened")
}

impl Client {
    /// Runs an op that changes a key, and resolves once all its owners have the result.
    pub fn write(self: &Rc<Self>, op: Op) -> impl Future<Output = Result<Outcome, Refusal>> {
        let (hash, routes) = (key_hash(&op.key), self.routes());
        // A task of its own, or a client that hung up would leave the copies apart.
        let in_full = move |op, failed| {
            let client = self.clone();
            tokio::task::spawn_local(async move { client.write_to_all(op, hash, failed).await })
        };
        let snapshot = &routes.snapshot;
        let sole_owner = snapshot.placement.sole_owner(hash).filter(|&at| routes.is_ready(at));
        let started = match sole_owner.filter(|_| snapshot.is_settled() && snapshot.is_leased()) {
            Some(at) => Ok(self.send(&routes, at, op, hash)),
            None => Err(in_full(op, None)),
        };
        async move {
            let task = match started {
                Err(task) => task,
                Ok(ticket) => match ticket.await {
                    (_, Ok(outcome)) => return Ok(outcome),
                    (op, Err(failure)) => {
                        let owners = routes.snapshot.placement.owners(hash);
                        in_full(op, Some((Plan { owners, routes }, failure)))
                    }
                },
            };
            task.await.unwrap_or_else(|_| Err(in_doubt()))
        }
    }

    async fn write_to_all(
        &self,
        mut op: Op,
        hash: u32,
        mut failed: Option<(Plan, Failure)>,
    ) -> Result<Outcome, Refusal> {
        let is_repeatable = op.kind() != Kind::Incr && op.condition() == Condition::Always;
        let (mut waited, mut doubted) = (Duration::ZERO, None);
        loop {
            if let Some((plan, failure)) = failed.take() {
                if let Failure::Refused(refusal) = failure {
                    return Err(refusal);
                }
                self.wait(&plan.routes, &mut waited).await?;
                if matches!(failure, Failure::Unknown) && !is_repeatable {
                    doubted = Some(plan);
                }
            }
            let plan = self.plan(&op, hash, true, &mut waited).await?;
            if doubted.as_ref().is_some_and(|before| !has_left_no_trace(before, &plan)) {
                return Err(in_doubt());
            }
            let result;
            (op, result) = self.send(&plan.routes, plan.owners.all[0], op, hash).await;
            let outcome = match result {
                Ok(outcome) => outcome,
                Err(failure) => {
                    failed = Some((plan, failure));
                    continue;
                }
            };
            let Some(copy) = copy_of(&op, &outcome) else { return Ok(outcome) };
            match self.copy_to(&plan.routes, &plan.owners.all[1..], &copy, hash).await {
                Copied::Everywhere => {}
                Copied::Unsure => self.recopy(copy, hash, None, &mut waited).await?,
                Copied::Interrupted if is_repeatable && op.kind() != Kind::Fill => {
                    failed = Some((plan, Failure::Unknown));
                    continue;
                }
                Copied::Interrupted => self.recopy(copy, hash, Some(plan), &mut waited).await?,
            }
            return Ok(outcome);
        }
    }

    /// Waits until all owners of the key are ready, and notes the write for those that are down.
    async fn plan(
        &self,
        op: &Op,
        hash: u32,
        must_be_settled: bool,
        waited: &mut Duration,
    ) -> Result<Plan, Refusal> {
        loop {
            let routes = self.routes();
            let (snapshot, owners) = (&routes.snapshot, routes.snapshot.placement.owners(hash));
            let note_missed = || {
                let fingerprint = fingerprint(&op.group, &op.key);
                owners.skipped.iter().for_each(|&at| snapshot.nodes[at].peer.miss(fingerprint));
            };
            let is_missed =
                !owners.skipped.is_empty() && !matches!(op.kind(), Kind::Lease | Kind::Release);
            if owners.serving > 0
                && owners.all.iter().all(|&at| routes.is_ready(at))
                && snapshot.is_leased()
                && (!must_be_settled || snapshot.is_settled() || snapshot.is_unmoved(hash, &owners))
                && (!is_missed
                    || snapshot.is_witness
                        && self
                            .cluster
                            .while_at(snapshot.placement.view.epoch, note_missed)
                            .is_some())
            {
                return Ok(Plan { routes, owners });
            }
            self.wait(&routes, waited).await?;
        }
    }

    /// Sends `copy` to `members`.
    pub(super) async fn copy_to(
        &self,
        routes: &Routes,
        members: &[usize],
        copy: &Op,
        hash: u32,
    ) -> Copied {
        let send = async |&at: &usize| {
            let mut result = self.send(routes, at, copy.clone(), hash).await.1;
            let is_too_large = match &result {
                Ok(outcome) => matches!(outcome.code(), Code::OverCapacity | Code::OverMaxValue),
                Err(failure) => {
                    matches!(failure, Failure::Refused(no) if no.status == StatusCode::PAYLOAD_TOO_LARGE)
                }
            };
            if is_too_large {
                result = self
                    .send(routes, at, Op { order: copy.order, ..copy.sibling(Kind::Drop) }, hash)
                    .await
                    .1;
            }
            match result.map(|outcome| outcome.code()) {
                Ok(Code::Ok | Code::Superseded | Code::Overtaken) => Copied::Everywhere,
                Ok(Code::Unsure) => Copied::Unsure,
                _ => Copied::Interrupted,
            }
        };
        join_all(members.iter().map(send)).await.into_iter().max().unwrap_or(Copied::Everywhere)
    }

    /// Makes the other owners agree with the first as it is now.
    ///
    /// With `ran_under`, `copy` is the result of a write that cannot be run again, and whose
    /// copying was interrupted. It is carried from view to view until all owners of one have it.
    /// That does not wait for a view to settle, so that it comes before the writes that do.
    pub(super) async fn recopy(
        &self,
        mut copy: Op,
        hash: u32,
        mut ran_under: Option<Plan>,
        waited: &mut Duration,
    ) -> Result<(), Refusal> {
        let mut unsure = 0;
        loop {
            let plan = self.plan(&copy, hash, ran_under.is_none(), waited).await?;
            let (routes, owners) = (plan.routes.clone(), plan.owners.all.clone());
            let first_has_it = match &ran_under {
                Some(before) => self.carry(&copy, hash, before, &plan).await?,
                None => true,
            };
            let mut copied = Copied::Interrupted;
            let fetch = Op { limit: self.limits.max_value, ..copy.sibling(Kind::Fetch) };
            if first_has_it && let (_, Ok(now)) = self.send(&routes, owners[0], fetch, hash).await {
                copy.set_kind(if now.code() == Code::Ok { Kind::Put } else { Kind::Drop });
                let Outcome { value, tag, ttl_ms, order, .. } = now;
                copy = Op { value, tag, ttl_ms, order, negative: false, ..copy };
                ran_under = ran_under.and(Some(plan));
                copied = self.copy_to(&routes, &owners[1..], &copy, hash).await;
            }
            match copied {
                Copied::Interrupted => self.wait(&routes, waited).await?,
                Copied::Unsure if unsure + 1 < RECOPIES => unsure += 1,
                // Like any write, it is acknowledged only once no old owner can be read.
                Copied::Unsure | Copied::Everywhere => {
                    return self.plan(&copy, hash, true, waited).await.map(drop);
                }
            }
        }
    }

    /// Sees to it that the first owner `now` has `copy` or a result that follows from it.
    /// Returns false if that should be tried again.
    async fn carry(
        &self,
        copy: &Op,
        hash: u32,
        before: &Plan,
        now: &Plan,
    ) -> Result<bool, Refusal> {
        let (view, then) = (&now.placement().view, before.placement().view.serial());
        let (first, is_next_view) = (now.first(), view.serial() <= then + 1);
        let has_stayed = is_next_view || first.changed_at <= then && view.synced_at <= then;
        if first.boot == before.first().boot && has_stayed {
            return Ok(true);
        } else if !is_next_view || !before.includes(first) {
            return Err(in_doubt());
        }
        match self
            .send(&now.routes, now.owners.all[0], copy.clone(), hash)
            .await
            .1
            .map(|outcome| outcome.code())
        {
            Ok(Code::Ok | Code::Superseded) => Ok(true),
            Ok(_) | Err(Failure::Refused(_)) => Err(in_doubt()),
            Err(Failure::NotRun | Failure::Unknown) => Ok(false),
        }
    }
}

/// Whether an op that may have run `before` can run again `now`: it ran on one node, which has
/// lost the key, and nothing can have copied its result anywhere.
fn has_left_no_trace(before: &Plan, now: &Plan) -> bool {
    let (old, new) = (before.placement(), now.placement());
    old.is_plain
        && new.is_plain
        && old.view.synced_at == new.view.synced_at
        && !now.includes(before.first())
}

/// What the other owners need in order to match the first, if `op` changed anything.
fn copy_of(op: &Op, outcome: &Outcome) -> Option<Op> {
    let value = match (outcome.code(), op.kind()) {
        (Code::Ok, Kind::Set | Kind::Fill) => &op.value,
        (Code::Ok, Kind::Incr) => &outcome.value,
        (Code::Ok, Kind::Delete) => {
            return Some(Op { order: outcome.order, ..op.sibling(Kind::Drop) });
        }
        _ => return None,
    };
    let &Op { grace_ms, limit, negative, .. } = op;
    let (tag, order, ttl_ms) = (outcome.tag, outcome.tag, outcome.ttl_ms);
    Some(Op {
        value: value.clone(),
        tag,
        order,
        ttl_ms,
        grace_ms,
        limit,
        negative,
        ..op.sibling(Kind::Put)
    })
}
