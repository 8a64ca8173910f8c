//! `POST /batch`: many ops in one request, run in parallel except on one key.

mod reply;
mod request;

use super::json::expect_no_query;
use crate::commands::{Commands, Request, Response};
use actix_web::HttpResponse;
use actix_web::body::SizedStream;
use actix_web::http::StatusCode;
use ahash::AHashMap;
use futures_util::{StreamExt, stream};
use reply::{Answer, Reply};
use request::Job;
use ringcache_common::command::Write;
use ringcache_common::http::keys::{Receipt, value_of};
use ringcache_common::http::{Exchange, Refusal, response};
use ringcache_common::program::metrics::Operation;
use smallvec::SmallVec;
use std::cell::RefCell;
use std::convert::Infallible;

const MAX_REQUEST: u64 = 32 << 20;
/// Roughly what an op takes in memory while its batch runs.
const OP_BYTES: u64 = 1024;
/// Keys in flight at once.
const WINDOW: usize = 512;

/// The jobs on one key, each with its position in the batch.
type Chain = SmallVec<[(usize, Job); 1]>;

pub async fn answer(
    commands: &Commands,
    exchange: &mut Exchange<'_>,
) -> Result<HttpResponse, Refusal> {
    exchange.operation = Operation::Batch;
    exchange.expect("POST")?;
    expect_no_query(exchange)?;
    let body = exchange.body(MAX_REQUEST, "the body of a batch").await?;
    let items = request::parse(&body, commands)?;

    let budget = &commands.cache.limits.budget;
    let _ops = budget.reserve(items.len() as u64 * OP_BYTES)?;
    let (mut reply, mut jobs) = (Reply::new(items.len(), budget), Vec::with_capacity(items.len()));
    for (at, item) in items.into_iter().enumerate() {
        match item {
            Ok(job) => jobs.push((at, job)),
            Err(refusal) => reply.add(at, Err(refusal)),
        }
    }
    if jobs.len() <= WINDOW && jobs.iter().all(|(_, job)| job.write.is_none()) {
        read_all(commands, jobs, &mut reply).await;
    } else {
        run_all(commands, jobs, &mut reply).await;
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

/// Reads have no order among themselves, and need no future each.
async fn read_all(commands: &Commands, jobs: Vec<(usize, Job)>, reply: &mut Reply) {
    let start =
        |(at, job): (usize, Job)| (at, commands.start(&job.group, job.key, <Request>::Get, None));
    for (at, running) in Vec::from_iter(jobs.into_iter().map(start)) {
        let lookup = commands.finish(running).await.and_then(Response::into_lookup);
        reply.add(at, lookup.map_err(Refusal::from).and_then(value_of).map(Answer::Read));
    }
}

async fn run_all(commands: &Commands, jobs: Vec<(usize, Job)>, reply: &mut Reply) {
    let (mut chains, mut positions) = (Vec::<Chain>::new(), AHashMap::new());
    for (at, job) in jobs {
        let position = *positions
            .entry((job.group.name_on_nodes().clone(), job.key.clone()))
            .or_insert(chains.len());
        chains.resize_with(chains.len().max(position + 1), Chain::new);
        chains[position].push((at, job));
    }
    let reply = RefCell::new(reply);
    let run_chain = async |chain: Chain| {
        for (at, job) in chain {
            let result = run(commands, job).await;
            reply.borrow_mut().add(at, result);
        }
    };
    stream::iter(chains).for_each_concurrent(WINDOW, run_chain).await;
}

async fn run(commands: &Commands, Job { group, key, write }: Job) -> Result<Answer, Refusal> {
    match write {
        None => value_of(commands.run(&group, key, Request::Get).await?.into_lookup()?)
            .map(Answer::Read),
        Some((write, condition)) => {
            let operation = if matches!(write, Write::Expire { .. }) {
                Operation::Touch
            } else {
                Operation::Set
            };
            let response = commands.run(&group, key, Request::Write(write, condition)).await?;
            Receipt::new(response.into_written()?, operation).map(Answer::Written)
        }
    }
}
