//! Read-through: loads a key from its group's origin when the cache has no fresh value.
//!
//! A load needs a *permit* from the key's primary, which grants one permit for a key at a time. So
//! many misses of a key cause one load, however many routers they are spread over. Any write or
//! delete of the key cancels the permit, and with it the right to store the loaded value.
//!
//! A caller shares the result of a load only after the primary has told it that the load's permit
//! still stands. The caller therefore never gets a value that was loaded before a write which had
//! been acknowledged when the caller asked.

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

/// How much longer than the group's `origin_timeout` a permit lasts, which leaves time to store the
/// loaded value.
const PERMIT_SLACK: Duration = Duration::from_secs(1);
/// While another router is loading a key, the pause between polls of the key doubles up to this.
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(50);

/// What all threads of a router share about loads. Clones share the same state.
#[derive(Clone, Default)]
pub struct Loads {
    /// The loads in progress, which further callers can wait for.
    flights: Flights<(Permit, Key), Result<Lookup, Error>>,
    backoffs: Backoffs,
}

/// Reads keys for one thread, and loads from their origins the keys that are missing.
#[derive(Clone)]
pub struct Loader {
    /// The thread's way to the nodes.
    pub client: Rc<Client>,
    /// The thread's way to the origins.
    pub origins: Rc<dyn Origins>,
    /// The loads in progress and the recent failures, shared with the other threads.
    pub loads: Loads,
}

/// One caller's need to have a key loaded.
struct LoadJob {
    loader: Loader,
    group: Rc<Group>,
    origin: OriginUrl,
    /// The key's URL at the origin.
    url: String,
    /// A plain read of the key. The job's other ops are derived from this op.
    get: Op,
    /// Whether the key has an expired value that may be served instead. Only then does the job back
    /// off from a failing origin.
    has_fallback: bool,
}

/// What a job does if another caller already has the key's permit.
#[derive(Clone, Copy, PartialEq)]
enum IfBusy {
    /// Waits for the other caller's load, because a client needs the value.
    Wait,
    /// Ends, because the job's client has already been served a stale value.
    Leave,
}

/// Who was granted the permit that a load runs under.
#[derive(Clone, Copy, PartialEq)]
enum Grantee {
    ThisJob,
    AnotherCaller,
}

impl Loader {
    /// Reads `key`. If the key has no fresh value and the group has an origin, loads the key from
    /// there. An expired value is served as far as the group's `stale_while_revalidate` and
    /// `stale_if_error` allow.
    pub async fn read(&self, group: &Rc<Group>, key: Key) -> Result<Lookup, Error> {
        let get = group.op(key, Action::GET);
        let cached = self.client.read(get.clone()).await?;
        let Some(origin) = &group.origin else { return Lookup::without_origin(cached) };
        if !matches!(cached, Outcome::Miss | Outcome::Expired { .. }) {
            return fresh(cached);
        }
        let fallback = stale_within(&cached, group.grace());
        let job = LoadJob {
            loader: self.clone(),
            group: group.clone(),
            origin: origin.clone(),
            url: origin.for_key(get.key.as_bytes())?,
            get: get.clone(),
            has_fallback: fallback.is_some(),
        };
        if let Some(stale) = fallback
            && job.reason_to_back_off().is_some()
        {
            return Ok(stale);
        }
        // The job runs in a task of its own, so that the load goes on for the callers that share it
        // if this caller hangs up.
        if let Some(stale) = stale_within(&cached, group.stale_while_revalidate) {
            spawn_local(job.run(IfBusy::Leave));
            return Ok(stale);
        }
        match spawn_local(job.run(IfBusy::Wait)).await.unwrap_or_else(|_| Err(abandoned())) {
            // The expired value is read again, since it may have been deleted or replaced during
            // the load.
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

/// Turns an outcome that needs no load, which is a fresh value or a cached 404, into the caller's
/// answer. Any other outcome is an error.
fn fresh(outcome: Outcome) -> Result<Lookup, Error> {
    match outcome {
        Outcome::Found(entry) => Ok(entry.into()),
        Outcome::KnownAbsent => Ok(Lookup::NotAtOrigin { was_cached: true }),
        other => Err(unexpected(&other)),
    }
}

/// Returns the value in `outcome` as a stale answer, if the value expired less than `grace` ago.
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

/// The error for a load whose task ended without a result, as it does after a panic.
fn abandoned() -> Error {
    Error::Unavailable("the load was abandoned".into())
}

impl LoadJob {
    /// Asks the primary for a permit and loads the key, or else waits for the load of the caller
    /// that has the permit. A load on another router is awaited by asking the primary again and
    /// again, for up to two terms of a permit.
    async fn run(self, if_busy: IfBusy) -> Result<Lookup, Error> {
        let term = self.group.origin_timeout + PERMIT_SLACK;
        let deadline = Instant::now() + 2 * term;
        let mut pause = Duration::from_millis(1);
        // The first permit that the job has seen another caller hold.
        let mut awaited = None;
        while Instant::now() < deadline {
            let ask = self.get.with(Action::AskToLoad { term });
            let lookup = match self.loader.client.write(ask).await? {
                Outcome::PermitGranted(permit) => {
                    return self.lead_or_share_load(permit, Grantee::ThisJob).await;
                }
                Outcome::PermitHeld(_) if if_busy == IfBusy::Leave => break,
                Outcome::PermitHeld(permit) if *awaited.get_or_insert(permit) == permit => {
                    self.share_load(permit).await?
                }
                // The awaited load has stored nothing, and yet another caller has the next permit.
                // Waiting for one load after another could take for ever, so this router loads the
                // key too.
                Outcome::PermitHeld(permit) => {
                    return self.lead_or_share_load(permit, Grantee::AnotherCaller).await;
                }
                Outcome::OverReplyLimit { .. } => self.read_large_value().await?,
                other => return fresh(other),
            };
            if let Some(lookup) = lookup {
                return Ok(lookup);
            }
            sleep(pause).await;
            pause = LONGEST_POLL_PAUSE.min(pause * 2);
        }
        Err(Error::OriginTimedOut(self.group.origin_timeout))
    }

    /// Waits for the load that this router is running under `permit`, and returns its result.
    /// Returns `None` at once if this router is running no such load.
    async fn share_load(&self, permit: Permit) -> Result<Option<Lookup>, Error> {
        let waiter = self.loader.loads.flights.join(&(permit, self.get.key.clone()));
        let Some(waiter) = waiter else { return Ok(None) };
        waiter.wait().await.ok_or_else(abandoned)?.map(Some)
    }

    /// Loads the key under `permit`, for all callers on this router that wait for that permit. If
    /// one of those callers has already begun the load, this only waits for the result.
    async fn lead_or_share_load(&self, permit: Permit, grantee: Grantee) -> Result<Lookup, Error> {
        let (waiter, leader) =
            self.loader.loads.flights.join_or_start(&(permit, self.get.key.clone()));
        if let Some(leader) = leader {
            let result = self.load(permit).await;
            // Another caller's permit is left standing, since that caller's load may yet succeed.
            if result.is_err() && grantee == Grantee::ThisJob {
                self.give_up(permit).await;
            }
            leader.finish(result);
        }
        waiter.wait().await.ok_or_else(abandoned)?
    }

    /// Reads a fresh value that was too large to come with the answer to [`Action::AskToLoad`].
    /// Returns `None` if the value has gone or expired since.
    async fn read_large_value(&self) -> Result<Option<Lookup>, Error> {
        match self.loader.client.read(self.get.clone()).await? {
            Outcome::Found(entry) => Ok(Some(entry.into())),
            _ => Ok(None),
        }
    }

    /// Returns the error of the key's last load if the job should not ask the origin yet.
    fn reason_to_back_off(&self) -> Option<Error> {
        let backoffs = &self.loader.loads.backoffs;
        if self.has_fallback { backoffs.recent_failure(self.get.fingerprint()) } else { None }
    }

    /// Fetches the key from the origin, and stores the answer under `permit`.
    async fn load(&self, permit: Permit) -> Result<Lookup, Error> {
        // `Loader::read` has checked this too, but another load of the key may have failed while
        // this job waited for its permit.
        if let Some(failure) = self.reason_to_back_off() {
            return Err(failure);
        }
        Ok(self.store(self.fetch().await?, permit).await)
    }

    /// Asks the origin for the key, and records the result in the metrics and the backoffs. A
    /// failure also goes to the journal.
    async fn fetch(&self) -> Result<Fetched, Error> {
        let Loader { client, origins, loads } = &self.loader;
        let group = &self.group;
        let fetched = timeout(group.origin_timeout, origins.fetch(&self.origin, &self.url)).await;
        let label = match &fetched {
            Ok(Ok(Fetched { value: Some(_), .. })) => "ok",
            Ok(Ok(Fetched { value: None, .. })) => "not_found",
            Ok(Err(_)) => "error",
            Err(_) => "timeout",
        };
        client.cluster.counters.loads.with_label_values(&[&*group.name, label]).inc();
        let timed_out = FetchError::from(Error::OriginTimedOut(group.origin_timeout));
        match fetched.unwrap_or(Err(timed_out)) {
            Ok(fetched) => {
                loads.backoffs.note_success(self.get.fingerprint());
                Ok(fetched)
            }
            Err(failure) => {
                client.cluster.journal.warn_of_origin(&group.name, &failure.error.to_string());
                if self.has_fallback {
                    loads.backoffs.note_failure(self.get.fingerprint(), &failure);
                }
                Err(failure.error)
            }
        }
    }

    /// Stores the origin's answer if the origin allows that and the node accepts it, and ends the
    /// permit. Returns the answer for the callers, whether or not it was stored.
    async fn store(&self, fetched: Fetched, permit: Permit) -> Lookup {
        let stored = match self.fill(fetched.clone(), permit) {
            Some(fill) => self.loader.client.write(self.get.with(fill)).await.ok(),
            None => None,
        };
        let (tag, ttl) = match stored {
            Some(Outcome::Stored { tag, ttl }) => (Some(tag), ttl),
            _ => (None, None),
        };
        match stored {
            // Either the fill has used up the permit, or the permit had already ended, as it does
            // when a write comes first.
            Some(Outcome::Stored { .. } | Outcome::ConditionFailed) => {}
            _ if self.has_fallback => self.drop_expired_value().await,
            _ => self.give_up(permit).await,
        }
        match fetched.value {
            Some(bytes) => Lookup::Loaded(Value { bytes, tag, ttl, flags: Flags::NONE }),
            None => Lookup::NotAtOrigin { was_cached: false },
        }
    }

    /// Builds the action that stores the origin's value or its 404. Returns `None` if the origin
    /// forbids storing the answer, and the group obeys `Cache-Control`.
    fn fill(&self, Fetched { value, lifetime }: Fetched, permit: Permit) -> Option<Action> {
        let stated_ttl = match lifetime {
            _ if !self.group.origin_cache_control => None,
            Lifetime::Unstated => None,
            Lifetime::For(ttl) => Some(ttl),
            Lifetime::DoNotStore => return None,
        };
        if let Some(value) = value {
            return Some(Action::Fill {
                permit,
                content: Content::Value(value),
                terms: self.group.terms(stated_ttl),
            });
        }
        // A 404 is stored even if `negative_ttl` is zero. The entry must replace any expired value,
        // and must last long enough for the other routers that are polling the key to see it.
        let has_other_routers = self.loader.client.cluster.settings.cluster.is_some();
        let min_ttl =
            if has_other_routers { 2 * LONGEST_POLL_PAUSE } else { Duration::from_millis(1) };
        let ttl = self.group.negative_ttl.min(stated_ttl.unwrap_or(Duration::MAX)).max(min_ttl);
        let terms = Terms { grace: Duration::ZERO, ..self.group.terms(Some(ttl)) };
        Some(Action::Fill { permit, content: Content::Absence, terms })
    }

    /// Hands the permit back unused, so that the next load need not wait for the end of its term.
    async fn give_up(&self, permit: Permit) {
        let _ = self.loader.client.write(self.get.with(Action::GiveUpLoad { permit })).await;
    }

    /// Deletes the key's expired value, which must not be served again once the origin has given a
    /// newer answer. The condition spares a fresh value that a client has written meanwhile. Like
    /// any delete, this also cancels the permit.
    async fn drop_expired_value(&self) {
        let delete = Action::Delete { condition: Condition::Absent };
        let _ = self.loader.client.write(self.get.with(delete)).await;
    }
}
