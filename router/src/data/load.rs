//! Reads through a group's origin.
//!
//! A load needs a *lease* from the key's first owner, which grants one at a time. So a crowd of
//! misses makes one load however many routers it is spread over. Any write or delete cancels the
//! lease, and with it the right to store the result. A caller shares a load only after seeing
//! that its lease still stands, so it never gets a value from before an acknowledged write.

use super::Client;
use crate::config::group::{Group, OriginUrl};
use crate::net::Origins;
use actix_web::http::StatusCode;
use bytes::Bytes;
use ringcache_common::flight::Flights;
use ringcache_common::server::Refusal;
use ringcache_common::wire::{Code, Kind, Op, Outcome};
use std::rc::Rc;
use std::time::Duration;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

/// How much longer than its origin's timeout a lease lasts.
const LEASE_SLACK: Duration = Duration::from_secs(1);
/// The longest pause between looks at a key that another router is loading.
const MAX_POLL: Duration = Duration::from_millis(50);

/// Where the answer to a read came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The cache.
    Hit,
    /// The origin, just now, or nowhere.
    Miss,
    /// The cache, past its TTL.
    Stale,
}

type Answer = Result<(Outcome, Source), Refusal>;

/// The loads of all threads, by lease ticket and key.
pub type Loads = Flights<(u64, Bytes), Result<Outcome, Refusal>>;

/// One thread's read-through.
#[derive(Clone)]
pub struct Loader {
    /// Reaches the nodes.
    pub client: Rc<Client>,
    /// Reaches the origins.
    pub origins: Rc<dyn Origins>,
    /// Shared with the other threads.
    pub loads: Loads,
}

/// A key to load.
struct Job {
    loader: Loader,
    group: Group,
    origin: OriginUrl,
    url: String,
    get: Op,
}

impl Loader {
    /// Runs a [`Kind::Get`] of `group`, loading the value if there is an origin and no fresh one.
    pub async fn read(&self, group: &Group, get: Op) -> Answer {
        match &group.origin {
            None => Ok(without_origin(self.client.read(get).await?)),
            Some(origin) => Box::pin(self.read_through(group, origin, get)).await,
        }
    }

    async fn read_through(&self, group: &Group, origin: &OriginUrl, get: Op) -> Answer {
        let cached = self.client.read(get.clone()).await?;
        if !matches!(cached.code(), Code::Miss | Code::Stale) {
            return Ok((cached, Source::Hit));
        }
        let url = origin.for_key(&get.key)?;
        let job = Job {
            loader: self.clone(),
            group: group.clone(),
            origin: origin.clone(),
            url,
            get: get.clone(),
        };
        let is_within = |outcome: &Outcome, grace: Duration| {
            outcome.code() == Code::Stale && Duration::from_millis(outcome.ttl_ms) < grace
        };
        // In a task of its own, so that the load goes on for the others if this caller hangs up.
        if is_within(&cached, group.stale_while_revalidate) {
            spawn_local(job.run(false));
            return Ok((cached, Source::Stale));
        }
        match spawn_local(job.run(true)).await.unwrap_or_else(|_| Err(abandoned())) {
            Err(failure) if is_within(&cached, group.stale_if_error) => {
                // Read again: the value may have been deleted or replaced during the load.
                match self.client.read(get).await? {
                    cached if cached.code() == Code::Ok => Ok((cached, Source::Hit)),
                    cached if is_within(&cached, group.stale_if_error) => {
                        Ok((cached, Source::Stale))
                    }
                    _ => Err(failure),
                }
            }
            answer => answer,
        }
    }
}

/// The answer for a group that has no origin, and so no use for expired values.
#[inline]
pub(crate) fn without_origin(outcome: Outcome) -> (Outcome, Source) {
    match outcome.code() {
        Code::Miss | Code::Stale | Code::Negative => (Code::Miss.into(), Source::Miss),
        _ => (outcome, Source::Hit),
    }
}

fn abandoned() -> Refusal {
    Refusal::unavailable("the load was abandoned")
}

impl Job {
    /// Loads the key, or with `waits` also waits for whoever is loading it.
    async fn run(self, waits: bool) -> Answer {
        let Loader { client, loads, .. } = &self.loader;
        let term = self.group.origin_timeout + LEASE_SLACK;
        let (deadline, mut pause) = (Instant::now() + 2 * term, Duration::from_millis(1));
        while Instant::now() < deadline {
            let lease = client
                .write(Op { ttl_ms: term.as_millis() as u64, ..self.get.sibling(Kind::Lease) })
                .await?;
            let flight = (lease.tag, self.get.key.clone());
            let passenger = match lease.code() {
                Code::Granted => {
                    let (passenger, pilot) = loads.board(&flight);
                    if let Some(pilot) = pilot {
                        pilot.land(self.load(lease.tag).await);
                    }
                    Some(passenger)
                }
                Code::Held if !waits => break,
                Code::Held => loads.join(&flight),
                Code::Large => match client.read(self.get.clone()).await? {
                    cached if cached.code() == Code::Ok => return Ok((cached, Source::Hit)),
                    _ => None,
                },
                _ => return Ok((lease, Source::Hit)),
            };
            if let Some(passenger) = passenger {
                return Ok((passenger.arrive().await.ok_or_else(abandoned)??, Source::Miss));
            }
            sleep(pause).await;
            pause = MAX_POLL.min(pause * 2);
        }
        Err(self.timed_out())
    }

    async fn load(&self, ticket: u64) -> Result<Outcome, Refusal> {
        let (Loader { client, origins, .. }, group) = (&self.loader, &self.group);
        let fetched = timeout(group.origin_timeout, origins.fetch(&self.origin, &self.url)).await;
        let result = match &fetched {
            Ok(Ok(Some(_))) => "ok",
            Ok(Ok(None)) => "not_found",
            Ok(Err(_)) => "error",
            Err(_) => "timeout",
        };
        client.cluster.counters.loads.with_label_values(&[&*group.name, result]).inc();

        let mut fill = Op { tag: ticket, ..self.get.sibling(Kind::Fill) };
        let mut loaded = Outcome::from(Code::Ok);
        match fetched.unwrap_or_else(|_| Err(self.timed_out())) {
            Ok(Some(value)) => (fill.value, loaded.value) = (value.clone(), value),
            Ok(None) => {
                // Even with no `negative_ttl` the entry is needed: to replace an expired value, and
                // for long enough that other routers' waiting reads see it.
                let least = if client.cluster.settings.cluster.is_some() {
                    2 * MAX_POLL
                } else {
                    Duration::from_millis(1)
                };
                (fill.negative, fill.ttl_ms) =
                    (true, group.negative_ttl.max(least).as_millis() as u64);
                loaded.set_code(Code::Negative);
            }
            Err(failure) => {
                client.cluster.journal.warn_of_origin(&group.name, &failure.cause);
                fill.set_kind(Kind::Release);
                let _ = client.write(fill).await;
                return Err(failure);
            }
        }
        group.adopt(&mut fill);
        // The callers get the value even if it cannot be stored.
        match client.write(fill).await {
            Ok(stored) if stored.code() == Code::Ok => {
                (loaded.tag, loaded.ttl_ms) = (stored.tag, stored.ttl_ms)
            }
            Ok(_) => {}
            Err(_) => {
                drop(client.write(Op { tag: ticket, ..self.get.sibling(Kind::Release) }).await)
            }
        }
        Ok(loaded)
    }

    fn timed_out(&self) -> Refusal {
        let cause = format!(
            "the origin did not answer in {:?} (origin_timeout)",
            self.group.origin_timeout
        );
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, cause)
    }
}
