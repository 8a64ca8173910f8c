//! `POST /batch`: many ops in one JSON request. Ops on different keys run in parallel, and ops on
//! one key in the order given.
//!
//! Such a batch is the client's, and has nothing to do with the batches on a link.
//!
//! | module | job |
//! |---|---|
//! | `request` | parses and checks the body |
//! | `reply` | writes the results as JSON, within a limit on their size |

mod reply;
mod request;

use super::json::expect_no_query;
use crate::commands::{Commands, Request, Response};
use actix_web::HttpResponse;
use actix_web::body::SizedStream;
use actix_web::http::StatusCode;
use ahash::AHashMap;
use bytes::Bytes;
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

/// The largest body of a batch, in bytes. A larger one is refused with 413.
const MAX_REQUEST: u64 = 32 << 20;
/// About how much memory each op takes while its batch runs.
const OP_BYTES: u64 = 1024;
/// The most keys of one batch that are worked on at a time. The others wait for their turn.
const MAX_KEYS_IN_FLIGHT: usize = 512;

/// The jobs on one key, in order, each with its index in the batch.
type Chain = SmallVec<[(usize, Job); 1]>;

/// Answers `POST /batch`. An op that fails has its own status in the results, under an overall 200.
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
    let _reservation = budget.reserve(items.len() as u64 * OP_BYTES)?;
    let mut reply = Reply::new(items.len(), budget);
    let mut jobs = Vec::with_capacity(items.len());
    for (index, item) in items.into_iter().enumerate() {
        match item {
            Ok(job) => jobs.push((index, job)),
            Err(refusal) => reply.add(index, Err(refusal)),
        }
    }
    if jobs.len() <= MAX_KEYS_IN_FLIGHT && jobs.iter().all(|(_, job)| job.write.is_none()) {
        read_all(commands, jobs, &mut reply).await;
    } else {
        run_all(commands, jobs, &mut reply).await;
    }
    Ok(json_response(&reply.finish()))
}

/// Builds the response whose body is `pieces`, one after the other.
#[inline]
fn json_response(pieces: &[Bytes]) -> HttpResponse {
    if let [whole] = pieces {
        return response(StatusCode::OK, "application/json", whole.clone());
    }
    let length = pieces.iter().map(|piece| piece.len() as u64).sum();
    let pieces = stream::iter(Vec::from(pieces).into_iter().map(Ok::<_, Infallible>));
    response(StatusCode::OK, "application/json", SizedStream::new(length, pieces))
}

/// Runs a batch that has only reads. Reads need no order among themselves, so all are started at
/// once, without a future for each key.
async fn read_all(commands: &Commands, jobs: Vec<(usize, Job)>, reply: &mut Reply) {
    let start = |(index, job): (usize, Job)| {
        (index, commands.start(&job.group, job.key, <Request>::Get, None))
    };
    for (index, running) in Vec::from_iter(jobs.into_iter().map(start)) {
        let lookup = commands.finish(running).await.and_then(Response::into_lookup);
        reply.add(index, lookup.map_err(Refusal::from).and_then(value_of).map(Answer::Read));
    }
}

/// Sorts the jobs into one chain for each key of each group.
#[inline]
fn chains_by_key(jobs: Vec<(usize, Job)>) -> Vec<Chain> {
    let mut chains = Vec::<Chain>::new();
    let mut chain_indexes = AHashMap::new();
    for (index, job) in jobs {
        let chain_index = *chain_indexes
            .entry((job.group.name_on_nodes().clone(), job.key.clone()))
            .or_insert(chains.len());
        if chain_index == chains.len() {
            chains.push(Chain::new());
        }
        chains[chain_index].push((index, job));
    }
    chains
}

/// Runs any batch. Each job waits for the one before it on the same key.
async fn run_all(commands: &Commands, jobs: Vec<(usize, Job)>, reply: &mut Reply) {
    let chains = chains_by_key(jobs);
    let reply = RefCell::new(reply);
    let run_chain = async |chain: Chain| {
        for (index, job) in chain {
            let result = run(commands, job).await;
            reply.borrow_mut().add(index, result);
        }
    };
    stream::iter(chains).for_each_concurrent(MAX_KEYS_IN_FLIGHT, run_chain).await;
}

async fn run(commands: &Commands, Job { group, key, write }: Job) -> Result<Answer, Refusal> {
    match write {
        None => value_of(commands.run(&group, key, Request::Get).await?.into_lookup()?)
            .map(Answer::Read),
        Some((write, condition)) => {
            // A receipt only needs to know whether the write is a change of expiry.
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
