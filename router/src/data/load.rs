//! Reads through a group's origin.
//!
//! A load needs a *permit* from the key's primary, which grants one at a time. So a crowd of
//! misses makes one load however many routers it is spread over. Any write or delete cancels the
//! permit, and with it the right to store the result. A caller shares a load only after seeing
//! that its permit still stands, so it never gets a value from before an acknowledged write.

use super::backoff::Backoffs;
use super::client::Client;
use crate::group::Group;
use crate::net::{FetchError, Fetched, Lifetime, Origins};
use crate::origin_url::OriginUrl;
use ringcache_common::command::{Lookup, Value, unexpected};
use ringcache_common::error::Error;
use ringcache_common::flight::Flights;
use ringcache_common::ids::Permit;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, Content, Flags, Op, Outcome, Terms};
use std::rc::Rc;
use std::time::Duration;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

/// How much longer than its origin's timeout a permit lasts.
const PERMIT_SLACK: Duration = Duration::from_secs(1);
/// The longest pause between looks at a key that another router is loading.
const MAX_POLL: Duration = Duration::from_millis(50);

/// What the threads of a router know of each other's loads. Clones share it.
#[derive(Clone, Default)]
pub struct Loads {
    flights: Flights<(Permit, Key), Result<Lookup, Error>>,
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
    group: Rc<Group>,
    origin: OriginUrl,
    url: String,
    get: Op,
    /// An expired value can be served if the load fails, so a failing origin can be left alone.
    has_fallback: bool,
}

/// What to do about a load that someone else has begun.
#[derive(Clone, Copy, PartialEq)]
enum IfBusy {
    Wait,
    Leave,
}

impl Loader {
    /// Reads `key`. If there is no fresh value, loads it from the group's origin, if it has one.
    pub async fn read(&self, group: &Rc<Group>, key: Key) -> Result<Lookup, Error> {
        let get = group.op(key, Action::GET);
        let cached = self.client.read(get.clone()).await?;
        let Some(origin) = &group.origin else { return Lookup::without_origin(cached) };
        if !matches!(cached, Outcome::Miss | Outcome::Expired { .. }) {
            return fresh(cached);
        }
        let fallback = stale_within(&cached, group.grace());
        let job = Job {
            loader: self.clone(),
            group: group.clone(),
            origin: origin.clone(),
            url: origin.for_key(get.key.as_bytes())?,
            get: get.clone(),
            has_fallback: fallback.is_some(),
        };
        if let (Some(stale), Some(_)) = (fallback, job.reason_to_hold_off()) {
            return Ok(stale);
        }
        // In a task of its own, so that the load goes on for the others if this caller hangs up.
        if let Some(stale) = stale_within(&cached, group.stale_while_revalidate) {
            spawn_local(job.run(IfBusy::Leave));
            return Ok(stale);
        }
        match spawn_local(job.run(IfBusy::Wait)).await.unwrap_or_else(|_| Err(abandoned())) {
            // Read again: the value may have been deleted or replaced during the load.
            Err(failure) if stale_within(&cached, group.stale_if_error).is_some() => {
                match self.client.read(get).await? {
                    Outcome::Found(entry) => Ok(entry.into()),
                    cached => stale_within(&cached, group.stale_if_error).ok_or(failure),
                }
            }
            answer => answer,
        }
    }
}

/// The answer for an outcome that needs no load.
fn fresh(outcome: Outcome) -> Result<Lookup, Error> {
    match outcome {
        Outcome::Found(entry) => Ok(entry.into()),
        Outcome::KnownAbsent => Ok(Lookup::NotAtOrigin { was_cached: true }),
        other => Err(unexpected(&other)),
    }
}

/// The value in `outcome`, if it expired less than `grace` ago.
fn stale_within(outcome: &Outcome, grace: Duration) -> Option<Lookup> {
    match outcome {
        Outcome::Expired { value, tag, flags, ago } if *ago < grace => Some(Lookup::Stale(Value {
            bytes: value.clone(),
            tag: Some(*tag),
            ttl: Some(Duration::ZERO),
            flags: *flags,
        })),
        _ => None,
    }
}

fn abandoned() -> Error {
    Error::Unavailable("the load was abandoned".into())
}

impl Job {
    /// Loads the key, or shares the load of whoever has its permit.
    async fn run(self, if_busy: IfBusy) -> Result<Lookup, Error> {
        let Loader { client, loads, .. } = &self.loader;
        let term = self.group.origin_timeout + PERMIT_SLACK;
        let (deadline, mut pause) = (Instant::now() + 2 * term, Duration::from_millis(1));
        let mut awaited = None;
        while Instant::now() < deadline {
            let answer = client.write(self.get.with(Action::AskToLoad { term })).await?;
            let waiter = match answer {
                Outcome::PermitHeld(_) if if_busy == IfBusy::Leave => break,
                Outcome::PermitHeld(permit) if *awaited.get_or_insert(permit) == permit => {
                    loads.flights.join(&(permit, self.get.key.clone()))
                }
                // Held here means that the awaited load stored nothing, and another has begun.
                // Waiting for one after another could take for ever, so this loads alongside.
                Outcome::PermitGranted(permit) | Outcome::PermitHeld(permit) => {
                    let (waiter, leader) =
                        loads.flights.join_or_start(&(permit, self.get.key.clone()));
                    if let Some(leader) = leader {
                        let result = self.load(permit).await;
                        if result.is_err() && answer == Outcome::PermitGranted(permit) {
                            self.give_up(permit).await;
                        }
                        leader.finish(result);
                    }
                    Some(waiter)
                }
                Outcome::NeedsRoom { .. } => match client.read(self.get.clone()).await? {
                    Outcome::Found(entry) => return Ok(entry.into()),
                    _ => None,
                },
                other => return fresh(other),
            };
            if let Some(waiter) = waiter {
                return waiter.wait().await.ok_or_else(abandoned)?;
            }
            sleep(pause).await;
            pause = MAX_POLL.min(pause * 2);
        }
        Err(Error::OriginTimedOut(self.group.origin_timeout))
    }

    fn reason_to_hold_off(&self) -> Option<Error> {
        let backoffs = &self.loader.loads.backoffs;
        if self.has_fallback { backoffs.recent_failure(self.get.fingerprint()) } else { None }
    }

    async fn load(&self, permit: Permit) -> Result<Lookup, Error> {
        // Asked again, since a load may have failed while this one waited for its permit.
        if let Some(failure) = self.reason_to_hold_off() {
            return Err(failure);
        }
        Ok(self.store(self.fetch().await?, permit).await)
    }

    /// Asks the origin, and keeps track of how that went.
    async fn fetch(&self) -> Result<Fetched, Error> {
        let (Loader { client, origins, loads }, group) = (&self.loader, &self.group);
        let fetched = timeout(group.origin_timeout, origins.fetch(&self.origin, &self.url)).await;
        let result = match &fetched {
            Ok(Ok(Fetched { value: Some(_), .. })) => "ok",
            Ok(Ok(Fetched { value: None, .. })) => "not_found",
            Ok(Err(_)) => "error",
            Err(_) => "timeout",
        };
        client.cluster.counters.loads.with_label_values(&[&*group.name, result]).inc();
        let timed_out = FetchError::from(Error::OriginTimedOut(group.origin_timeout));
        match fetched.unwrap_or(Err(timed_out)) {
            Ok(fetched) => {
                loads.backoffs.succeeded(self.get.fingerprint());
                Ok(fetched)
            }
            Err(failure) => {
                client.cluster.journal.warn_of_origin(&group.name, &failure.error.to_string());
                if self.has_fallback {
                    loads.backoffs.failed(self.get.fingerprint(), &failure);
                }
                Err(failure.error)
            }
        }
    }

    /// Stores the origin's answer if it may and can. The callers get it either way.
    async fn store(&self, fetched: Fetched, permit: Permit) -> Lookup {
        let stored = match self.fill(fetched.clone(), permit) {
            Some(fill) => self.loader.client.write(self.get.with(fill)).await.ok(),
            None => None,
        };
        let (mut tag, mut ttl) = (None, None);
        match stored {
            Some(Outcome::Stored { tag: given, ttl: left }) => (tag, ttl) = (Some(given), left),
            // A write came first, and has cancelled the permit.
            Some(Outcome::ConditionFailed) => {}
            _ if self.has_fallback => self.drop_expired_value().await,
            _ => self.give_up(permit).await,
        }
        match fetched.value {
            Some(bytes) => Lookup::Loaded(Value { bytes, tag, ttl, flags: Flags::NONE }),
            None => Lookup::NotAtOrigin { was_cached: false },
        }
    }

    /// The action that stores `fetched`, unless the origin forbids that.
    fn fill(&self, Fetched { value, lifetime }: Fetched, permit: Permit) -> Option<Action> {
        let stated = match lifetime {
            _ if !self.group.origin_cache_control => None,
            Lifetime::Unstated => None,
            Lifetime::For(ttl) => Some(ttl),
            Lifetime::DoNotStore => return None,
        };
        if let Some(value) = value {
            return Some(Action::Fill {
                permit,
                content: Content::Value(value),
                terms: self.group.terms(stated),
            });
        }
        // Even with no `negative_ttl` the entry is needed: to replace an expired value, and for
        // long enough that other routers' waiting reads see it.
        let has_other_routers = self.loader.client.cluster.settings.cluster.is_some();
        let least = if has_other_routers { 2 * MAX_POLL } else { Duration::from_millis(1) };
        let ttl = self.group.negative_ttl.min(stated.unwrap_or(Duration::MAX)).max(least);
        let terms = Terms { grace: Duration::ZERO, ..self.group.terms(Some(ttl)) };
        Some(Action::Fill { permit, content: Content::Absence, terms })
    }

    async fn give_up(&self, permit: Permit) {
        let _ = self.loader.client.write(self.get.with(Action::GiveUpLoad { permit })).await;
    }

    /// The origin has a newer value, so the expired one must not be served again. This ends the
    /// permit too.
    async fn drop_expired_value(&self) {
        let delete = Action::Delete { condition: Condition::Absent };
        let _ = self.loader.client.write(self.get.with(delete)).await;
    }
}
