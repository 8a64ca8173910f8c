//! Reads go to a key's first owner.

use super::Client;
use super::link::{Failure, Ticket};
use super::routes::Routes;
use ringcache_common::ring::key_hash;
use ringcache_common::server::Refusal;
use ringcache_common::wire::{Code, Kind, MAX_VALUE, Op, Outcome};
use std::time::Duration;

/// A read that has been queued, or that has to wait for a node first.
pub struct Reading {
    hash: u32,
    state: Result<Ticket, Box<Op>>,
}

impl Client {
    /// Runs a [`Kind::Get`].
    pub async fn read(&self, op: Op) -> Result<Outcome, Refusal> {
        self.finish_read(self.start_read(op)).await
    }

    /// Queues a [`Kind::Get`] without waiting, so that many can share a batch.
    #[inline]
    pub fn start_read(&self, op: Op) -> Reading {
        let hash = key_hash(&op.key);
        Reading { hash, state: self.dispatch_read(&self.routes(), op, hash) }
    }

    /// Waits for a read, and tries again if need be.
    pub async fn finish_read(&self, Reading { hash, state }: Reading) -> Result<Outcome, Refusal> {
        let again = match state {
            Ok(ticket) => match ticket.await {
                (_, Ok(outcome)) if outcome.code() != Code::Large => return Ok(outcome),
                (op, result) => Box::pin(self.read_again(op, result, hash)),
            },
            Err(op) => Box::pin(self.read_again(*op, Err(Failure::NotRun), hash)),
        };
        again.await
    }

    /// Goes on after a failure, or after the node said that the value is large.
    async fn read_again(
        &self,
        mut op: Op,
        mut result: Result<Outcome, Failure>,
        hash: u32,
    ) -> Result<Outcome, Refusal> {
        let (mut waited, mut reservation, mut tried) = (Duration::ZERO, None, None);
        loop {
            match result {
                Ok(outcome)
                    if outcome.code() == Code::Large
                        && (op.limit + 1..=MAX_VALUE).contains(&outcome.size) =>
                {
                    drop(reservation.take());
                    reservation = Some(self.limits.budget.reserve(outcome.size)?);
                    op.limit = outcome.size;
                }
                Ok(mut outcome) => {
                    if let Some(reservation) = reservation {
                        outcome.value = reservation.attach(outcome.value);
                    }
                    return Ok(outcome);
                }
                Err(Failure::Refused(refusal)) => return Err(refusal),
                Err(Failure::NotRun | Failure::Unknown) => {
                    if let Some(routes) = tried.as_deref() {
                        self.wait(routes, &mut waited).await?;
                    }
                }
            }
            let routes = tried.insert(self.routes());
            (op, result) = match self.dispatch_read(routes, op, hash) {
                Ok(ticket) => ticket.await,
                Err(op) => (*op, Err(Failure::NotRun)),
            };
        }
    }

    /// Every owner that serves has every acknowledged write, so any of them will do.
    #[inline]
    fn dispatch_read(&self, routes: &Routes, op: Op, hash: u32) -> Result<Ticket, Box<Op>> {
        let snapshot = &routes.snapshot;
        if !snapshot.is_leased() {
            return Err(Box::new(op));
        } else if let Some(at) =
            snapshot.placement.sole_owner(hash).filter(|&at| routes.is_ready(at))
        {
            return Ok(self.send(routes, at, op, hash));
        }
        let owners = snapshot.placement.owners(hash);
        let first = owners.all[..owners.serving].iter().find(|&&at| !snapshot.nodes[at].failed);
        let Some(&first) = first.filter(|&&at| routes.is_ready(at)) else {
            return Err(Box::new(op));
        };
        // The other owners would otherwise evict the hottest keys first, never seeing them read.
        for &other in owners.all.iter().filter(|&&at| at != first && routes.is_ready(at)) {
            drop(self.send(routes, other, op.sibling(Kind::Touch), hash));
        }
        Ok(self.send(routes, first, op, hash))
    }
}
