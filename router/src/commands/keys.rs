//! The commands on one key.
//!
//! Each has a `start_` form that queues its op and returns at once. A door that has several
//! requests at hand starts them all before it waits for any, so that they share a batch.

use super::Commands;
use crate::data::{Reading, Writing};
use crate::group::Group;
use ringcache_common::command::{Lookup, Write, Written, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, Entry, Outcome};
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
        self.count(group, &key);
        if matches!(&write, Write::Set { value, .. } if self.cache.limits.check_value(value.len()).is_err())
        {
            return PendingWrite::TooLarge;
        }
        let action = write.into_action(condition, |ttl| group.terms(ttl));
        let op = group.op(key, action);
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
        match pending {
            PendingWrite::Sent(writing) => {
                self.loader.client.finish_write(writing).await?.try_into()
            }
            PendingWrite::TooLarge => {
                Err(Error::too_large("--max-value", self.cache.limits.max_value))
            }
            PendingWrite::InLine(task) => task.await.unwrap_or(Err(Error::InDoubt))?.try_into(),
        }
    }

    /// Begins to read what the cache has under a key. It never asks an origin.
    #[inline]
    pub fn start_peek(&self, group: &Group, key: Key) -> Reading {
        self.count(group, &key);
        self.loader.client.start_read(group.op(key, Action::GET))
    }

    /// Waits for that.
    pub async fn finish_peek(&self, reading: Reading) -> Result<Option<Entry>, Error> {
        match self.loader.client.finish_read(reading).await? {
            Outcome::Found(entry) => Ok(Some(entry)),
            Outcome::Miss | Outcome::Expired { .. } | Outcome::KnownAbsent => Ok(None),
            other => Err(unexpected(&other)),
        }
    }

    #[inline]
    pub(super) fn count(&self, group: &Group, key: &Key) {
        self.sampler.see(&self.cache.hot_keys, self.door, group, key.as_bytes());
    }
}
