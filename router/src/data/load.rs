//! Reads through a group's origin.
//!
//! A load needs a *lease* from the key's first owner, which grants one at a time. So a crowd of
//! misses makes one load however many routers it is spread over. Any write or delete cancels the
//! lease, and with it the right to store the result. A caller shares a load only after seeing
//! that its lease still stands, so it never gets a value from before an acknowledged write.

use super::Client;
use super::backoff::Backoffs;
use crate::config::group::{Group, OriginUrl};
use crate::net::{FetchError, Fetched, Lifetime, Origins};
use actix_web::http::StatusCode;
use bytes::Bytes;
use ringcache_common::flight::Flights;
use ringcache_common::key::fingerprint;
use ringcache_common::server::Refusal;
use ringcache_common::wire::{Code, Condition, Kind, Op, Outcome};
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

/// What the threads of a router know of each other's loads. Clones share it.
#[derive(Clone, Default)]
pub struct Loads {
    /// By lease ticket and key.
    flights: Flights<(u64, Bytes), Result<Outcome, Refusal>>,
    backoffs: Backoffs,
}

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
    /// An expired value can be served if the load fails, so a failing origin can be left alone.
    has_fallback: bool,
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
        let is_within = |outcome: &Outcome, grace: Duration| {
            outcome.code() == Code::Stale && Duration::from_millis(outcome.ttl_ms) < grace
        };
        let job = Job {
            loader: self.clone(),
            group: group.clone(),
            origin: origin.clone(),
            url,
            get: get.clone(),
            has_fallback: is_within(&cached, group.grace()),
        };
        if job.reason_to_hold_off().is_some() {
            return Ok((cached, Source::Stale));
        }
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
        let mut awaited = None;
        while Instant::now() < deadline {
            let lease = client
                .write(Op { ttl_ms: term.as_millis() as u64, ..self.get.sibling(Kind::Lease) })
                .await?;
            let flight = (lease.tag, self.get.key.clone());
            let passenger = match lease.code() {
                Code::Held if !waits => break,
                Code::Held if *awaited.get_or_insert(lease.tag) == lease.tag => {
                    loads.flights.join(&flight)
                }
                // Held here means that the awaited load stored nothing, and another has begun.
                // Waiting for one after another could take for ever, so this loads alongside.
                Code::Granted | Code::Held => {
                    let (passenger, pilot) = loads.flights.board(&flight);
                    if let Some(pilot) = pilot {
                        pilot.land(self.load(&lease).await);
                    }
                    Some(passenger)
                }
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

    fn fingerprint(&self) -> u64 {
        fingerprint(&self.get.group, &self.get.key)
    }

    fn reason_to_hold_off(&self) -> Option<Refusal> {
        self.loader.loads.backoffs.recent_failure(self.fingerprint()).filter(|_| self.has_fallback)
    }

    async fn load(&self, lease: &Outcome) -> Result<Outcome, Refusal> {
        // Asked again, since a load may have failed while this one waited for its lease.
        let fetched = match self.reason_to_hold_off() {
            Some(failure) => Err(failure),
            None => self.fetch().await,
        };
        match fetched {
            Ok(fetched) => Ok(self.store(fetched, lease.tag).await),
            Err(failure) => {
                if lease.code() == Code::Granted {
                    self.release(lease.tag).await;
                }
                Err(failure)
            }
        }
    }

    /// Asks the origin, and keeps track of how that went.
    async fn fetch(&self) -> Result<Fetched, Refusal> {
        let (Loader { client, origins, loads }, group) = (&self.loader, &self.group);
        let fetched = timeout(group.origin_timeout, origins.fetch(&self.origin, &self.url)).await;
        let result = match &fetched {
            Ok(Ok(Fetched { value: Some(_), .. })) => "ok",
            Ok(Ok(Fetched { value: None, .. })) => "not_found",
            Ok(Err(_)) => "error",
            Err(_) => "timeout",
        };
        client.cluster.counters.loads.with_label_values(&[&*group.name, result]).inc();
        match fetched.unwrap_or_else(|_| Err(FetchError::from(self.timed_out()))) {
            Ok(fetched) => {
                loads.backoffs.succeeded(self.fingerprint());
                Ok(fetched)
            }
            Err(error) => {
                client.cluster.journal.warn_of_origin(&group.name, &error.refusal.cause);
                if self.has_fallback {
                    loads.backoffs.failed(self.fingerprint(), &error);
                }
                Err(error.refusal)
            }
        }
    }

    /// Stores the origin's answer if it may and can. The callers get it either way.
    async fn store(&self, fetched: Fetched, ticket: u64) -> Outcome {
        let mut loaded = match &fetched.value {
            Some(value) => Outcome { value: value.clone(), ..Code::Ok.into() },
            None => Code::Negative.into(),
        };
        let stored = match self.fill(fetched, ticket) {
            Some(fill) => self.loader.client.write(fill).await.ok(),
            None => None,
        };
        match stored {
            Some(stored) if stored.code() == Code::Ok => {
                (loaded.tag, loaded.ttl_ms) = (stored.tag, stored.ttl_ms)
            }
            // A write came first, and has cancelled the lease.
            Some(stored) if stored.code() == Code::Failed => {}
            _ if self.has_fallback => self.drop_expired_value().await,
            _ => self.release(ticket).await,
        }
        loaded
    }

    /// The op that stores `fetched`, unless the origin forbids that.
    fn fill(&self, Fetched { value, lifetime }: Fetched, ticket: u64) -> Option<Op> {
        let stated = match lifetime {
            _ if !self.group.origin_cache_control => None,
            Lifetime::Unstated => None,
            Lifetime::For(ttl) => Some(ttl),
            Lifetime::DoNotStore => return None,
        };
        let ttl = match value {
            Some(_) => stated.unwrap_or_default(),
            None => {
                // Even with no `negative_ttl` the entry is needed: to replace an expired value, and
                // for long enough that other routers' waiting reads see it.
                let is_shared = self.loader.client.cluster.settings.cluster.is_some();
                let least = if is_shared { 2 * MAX_POLL } else { Duration::from_millis(1) };
                self.group.negative_ttl.min(stated.unwrap_or(Duration::MAX)).max(least)
            }
        };
        let mut fill = Op {
            tag: ticket,
            ttl_ms: ttl.as_millis() as u64,
            negative: value.is_none(),
            value: value.unwrap_or_default(),
            ..self.get.sibling(Kind::Fill)
        };
        self.group.adopt(&mut fill);
        Some(fill)
    }

    async fn release(&self, ticket: u64) {
        let _ =
            self.loader.client.write(Op { tag: ticket, ..self.get.sibling(Kind::Release) }).await;
    }

    /// The origin has a newer value, so the expired one must not be served again. This ends the
    /// lease too.
    async fn drop_expired_value(&self) {
        let mut delete = self.get.sibling(Kind::Delete);
        delete.set_condition(Condition::Absent);
        let _ = self.loader.client.write(delete).await;
    }

    fn timed_out(&self) -> Refusal {
        let cause = format!(
            "the origin did not answer in {:?} (origin_timeout)",
            self.group.origin_timeout
        );
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, cause)
    }
}
