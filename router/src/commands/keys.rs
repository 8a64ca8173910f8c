//! The commands on one key.
//!
//! Each has a `start_` form that queues its op and returns at once. A door that has several
//! requests at hand starts them all before it waits for any, so that they share a batch.
//! That holds for requests on one key too: the later one is started `_after` the [`Lead`] of the
//! earlier one.

use super::Commands;
use crate::data::{Lead, Reading, Writing};
use crate::group::Group;
use ringcache_common::command::{Lookup, Write, Written, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, Entry, Op, Outcome};
use std::rc::Rc;
use tokio::task::{JoinHandle, spawn_local};

/// A read that has begun.
pub enum PendingGet {
    /// In a group with no origin.
    Plain(Reading),
    /// In a group with one, or behind a flush.
    InTask(JoinHandle<Result<Lookup, Error>>),
}

/// A write that has begun.
pub enum PendingWrite {
    /// It is on its way to the nodes.
    Sent(Writing),
    /// It waits behind a flush, or an update of its key that other writes keep overtaking.
    InLine(JoinHandle<Result<Outcome, Error>>),
    /// Its value is over `--max-value`.
    TooLarge,
}

impl PendingGet {
    /// It as the lead of a later op on its key, if it can be one.
    pub fn lead(&self) -> Option<Lead<'_>> {
        let Self::Plain(reading) = self else { return None };
        reading.lead()
    }
}

impl PendingWrite {
    /// It as the lead of a later op on its key, if it can be one.
    pub fn lead(&self) -> Option<Lead<'_>> {
        let Self::Sent(writing) = self else { return None };
        writing.lead()
    }
}

/// What a read has found, for a caller that has no use for expired values.
pub(super) fn entry_of(outcome: Outcome) -> Result<Option<Entry>, Error> {
    match outcome {
        Outcome::Found(entry) => Ok(Some(entry)),
        Outcome::Miss | Outcome::Expired { .. } | Outcome::KnownAbsent => Ok(None),
        other => Err(unexpected(&other)),
    }
}

impl Commands {
    /// Reads a key. In a group with an origin, that loads it if need be.
    pub async fn get(&self, group: &Rc<Group>, key: Key) -> Result<Lookup, Error> {
        self.finish_get(self.start_get(group, key)).await
    }

    /// Begins [`Self::get`].
    #[inline(always)]
    pub fn start_get(&self, group: &Rc<Group>, key: Key) -> PendingGet {
        self.count(group, &key);
        let flush = self.cache.flushes.ahead();
        if group.origin.is_none() && flush.is_none() {
            return PendingGet::Plain(self.loader.client.start_read(group.op(key, Action::GET)));
        }
        let (cache, loader, group) = (self.cache.clone(), self.loader.clone(), group.clone());
        PendingGet::InTask(spawn_local(async move {
            cache.flushes.wait(flush).await?;
            match &group.origin {
                Some(origin) => loader.read(&group, origin, key).await,
                None => {
                    Lookup::without_origin(loader.client.read(group.op(key, Action::GET)).await?)
                }
            }
        }))
    }

    /// The same, to run after `lead` if there is one. The group must then have no origin.
    #[inline(always)]
    pub fn start_get_after(&self, lead: Option<Lead>, group: &Rc<Group>, key: Key) -> PendingGet {
        match lead {
            None => self.start_get(group, key),
            lead => PendingGet::Plain(self.start_peek_after(lead, group, key)),
        }
    }

    /// Waits for a read.
    #[inline]
    pub async fn finish_get(&self, pending: PendingGet) -> Result<Lookup, Error> {
        match pending {
            PendingGet::Plain(reading) => {
                Lookup::without_origin(self.loader.client.finish_read(reading).await?)
            }
            PendingGet::InTask(task) => task
                .await
                .unwrap_or_else(|_| Err(Error::Unavailable("the read was abandoned".into()))),
        }
    }

    /// Changes a key if `condition` holds, and returns once all its owners have the result.
    pub async fn write(
        &self,
        group: &Group,
        key: Key,
        write: Write,
        condition: Condition,
    ) -> Result<Written, Error> {
        self.finish_write(self.start_write(group, key, write, condition)).await
    }

    /// Begins [`Self::write`].
    #[inline(always)]
    pub fn start_write(
        &self,
        group: &Group,
        key: Key,
        write: Write,
        condition: Condition,
    ) -> PendingWrite {
        self.start_write_after(None, group, key, write, condition)
    }

    /// The same, to run after `lead` if there is one.
    #[inline(always)]
    pub fn start_write_after(
        &self,
        lead: Option<Lead>,
        group: &Group,
        key: Key,
        write: Write,
        condition: Condition,
    ) -> PendingWrite {
        self.count(group, &key);
        if matches!(&write, Write::Set { value, .. } if self.cache.limits.check_value(value.len()).is_err())
        {
            return PendingWrite::TooLarge;
        }
        let action = write.into_action(condition, |ttl| group.terms(ttl));
        self.start_op(lead, group.op(key, action))
    }

    #[inline(always)]
    pub(super) fn start_op(&self, lead: Option<Lead>, op: Op) -> PendingWrite {
        if let Some(lead) = lead {
            return PendingWrite::Sent(self.loader.client.start_write_after(lead, op));
        }
        let (flush, is_starving) = (self.cache.flushes.ahead(), self.cache.turns.is_starving(&op));
        if flush.is_none() && !is_starving {
            return PendingWrite::Sent(self.loader.client.start_write(op));
        }
        let (cache, client) = (self.cache.clone(), self.loader.client.clone());
        PendingWrite::InLine(spawn_local(async move {
            cache.flushes.wait(flush).await?;
            let _turn = if is_starving { Some(cache.turns.wait(&op).await?) } else { None };
            client.write(op).await
        }))
    }

    /// Waits for a write.
    #[inline]
    pub async fn finish_write(&self, pending: PendingWrite) -> Result<Written, Error> {
        self.finish_op(pending).await?.try_into()
    }

    #[inline]
    pub(super) async fn finish_op(&self, pending: PendingWrite) -> Result<Outcome, Error> {
        match pending {
            PendingWrite::Sent(writing) => self.loader.client.finish_write(writing).await,
            PendingWrite::TooLarge => {
                Err(Error::too_large("--max-value", self.cache.limits.max_value))
            }
            PendingWrite::InLine(task) => task.await.unwrap_or(Err(Error::InDoubt)),
        }
    }

    /// Begins to read what the cache has under a key. It never asks an origin.
    #[inline]
    pub fn start_peek(&self, group: &Group, key: Key) -> Reading {
        self.start_peek_after(None, group, key)
    }

    /// The same, to run after `lead` if there is one.
    #[inline]
    pub fn start_peek_after(&self, lead: Option<Lead>, group: &Group, key: Key) -> Reading {
        self.count(group, &key);
        let (client, op) = (&self.loader.client, group.op(key, Action::GET));
        match lead {
            None => client.start_read(op),
            Some(lead) => client.start_read_after(lead, op),
        }
    }

    /// Waits for that.
    pub async fn finish_peek(&self, reading: Reading) -> Result<Option<Entry>, Error> {
        entry_of(self.loader.client.finish_read(reading).await?)
    }

    /// What a key has, of any kind. It asks no origin.
    pub async fn peek(&self, group: &Group, key: &Key) -> Result<Option<Entry>, Error> {
        self.finish_peek(self.start_peek(group, key.clone())).await
    }

    #[inline]
    pub(super) fn count(&self, group: &Group, key: &Key) {
        self.sampler.see(&self.cache.hot_keys, self.door, group, key.as_bytes());
    }
}
