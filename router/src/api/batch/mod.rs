//! `POST /batch`: many ops in one request, run in parallel except on one key.

mod reply;
mod request;

use super::{Api, expect_no_query};
use crate::config::group::Group;
use crate::data::without_origin;
use actix_web::HttpResponse;
use actix_web::body::SizedStream;
use actix_web::http::StatusCode;
use ahash::AHashMap;
use futures_util::{StreamExt, stream};
use reply::Reply;
use ringcache_common::server::metrics::Operation;
use ringcache_common::server::refusal::response;
use ringcache_common::server::{Exchange, Refusal};
use ringcache_common::wire::{Kind, Op};
use smallvec::SmallVec;
use std::cell::RefCell;
use std::convert::Infallible;

const MAX_OPS: usize = 10_000;
const MAX_REQUEST: u64 = 32 << 20;
const MAX_REPLY: u64 = 32 << 20;
/// Roughly what an op takes in memory while its batch runs.
const OP_BYTES: u64 = 1024;
/// Keys in flight at once.
const WINDOW: usize = 512;

/// An op that can run, with its position in the batch.
type Job<'a> = (usize, &'a Group, Op);

/// The ops on one key.
type Chain<'a> = SmallVec<[Job<'a>; 1]>;

impl Api {
    pub(super) async fn batch(&self, exchange: &mut Exchange<'_>) -> Result<HttpResponse, Refusal> {
        exchange.operation = Operation::Batch;
        exchange.expect("POST")?;
        expect_no_query(exchange)?;
        let body = exchange.body(MAX_REQUEST, "the body of a batch").await?;
        let groups = self.groups();
        let items = request::parse(&body, &groups, &self.app.limits)?;

        let _ops = self.app.limits.budget.reserve(items.len() as u64 * OP_BYTES)?;
        let mut reply = Reply::new(items.len(), &self.app.limits.budget);
        let mut jobs = Vec::with_capacity(items.len());
        for (at, item) in items.into_iter().enumerate() {
            match item {
                Ok((group, op)) => {
                    self.sampler.see(&self.app.hot, group, &op.key);
                    jobs.push((at, group, op));
                }
                Err(refusal) => reply.add(at, Kind::Get, Err(refusal)),
            }
        }
        if jobs.len() <= WINDOW
            && jobs.iter().all(|(_, group, op)| op.kind() == Kind::Get && group.origin.is_none())
        {
            self.read_all(jobs, &mut reply).await;
        } else {
            self.run_all(jobs, &mut reply).await;
        }
        Ok(match &reply.finish()[..] {
            [whole] => response(StatusCode::OK, "application/json", whole.clone()),
            pieces => {
                let length = pieces.iter().map(|piece| piece.len() as u64).sum();
                let pieces = stream::iter(Vec::from(pieces).into_iter().map(Ok::<_, Infallible>));
                response(StatusCode::OK, "application/json", SizedStream::new(length, pieces))
            }
        })
    }

    /// Plain reads have no order among themselves, and need no future each.
    async fn read_all(&self, jobs: Vec<Job<'_>>, reply: &mut Reply) {
        let client = &self.loader.client;
        let readings: Vec<_> =
            jobs.into_iter().map(|(at, _, op)| (at, client.start_read(op))).collect();
        for (at, reading) in readings {
            let result = client.finish_read(reading).await;
            reply.add(at, Kind::Get, result.map(|outcome| without_origin(outcome).0));
        }
    }

    async fn run_all(&self, jobs: Vec<Job<'_>>, reply: &mut Reply) {
        let (mut chains, mut positions) = (Vec::<Chain>::new(), AHashMap::new());
        for job in jobs {
            let position =
                *positions.entry((&job.1.name, job.2.key.clone())).or_insert(chains.len());
            chains.resize_with(chains.len().max(position + 1), Chain::new);
            chains[position].push(job);
        }
        let reply = RefCell::new(reply);
        let run = async |chain: Chain| {
            for (at, group, op) in chain {
                let kind = op.kind();
                let result = match kind {
                    Kind::Get => self.loader.read(group, op).await.map(|(outcome, _)| outcome),
                    _ => self.loader.client.write(op).await,
                };
                reply.borrow_mut().add(at, kind, result);
            }
        };
        stream::iter(chains).for_each_concurrent(WINDOW, run).await;
    }
}
