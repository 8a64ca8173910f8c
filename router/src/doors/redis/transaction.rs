//! The state of `MULTI` and `WATCH` on one connection.
//!
//! Between `MULTI` and `EXEC`, commands are only queued. `WATCH` locks nothing: it records the
//! version of each key. `EXEC` hands the queue and those versions to a [`Plan`], which runs the
//! commands unless a version has changed.

use super::RedisDoor;
use super::args::Args;
use super::atomic::Watched;
use super::connection::Connection;
use super::parser::WORD_BYTES;
use super::plan::Plan;
use super::reply::{Answer, Refusal, Reply};
use super::table::{Call, Control, Kind};
use crate::commands::{MAX_KEYS, Request, too_many_keys};
use bytes::Bytes;
use ringcache_common::budget::{Budget, Reservation, SMALL};
use ringcache_common::key::Key;
use std::collections::btree_map::Entry;

/// `WATCH` reads the versions of this many keys at a time.
const KEYS_READ_AT_ONCE: usize = 1024;
/// Roughly how much memory a queued command and its reply take, besides the command's words.
const QUEUED_BYTES: u64 = 256;
/// The estimate that replaces [`QUEUED_BYTES`] for a command with a long reply, such as `INFO`.
const QUEUED_LONG_REPLY_BYTES: u64 = 256 * 1024;
/// Roughly how much memory a watched key takes, besides the key's own bytes.
const WATCHED_BYTES: u64 = 128;

/// What a connection has prepared for its next `EXEC`.
#[derive(Default)]
pub struct Transaction {
    /// The queued commands. This is `Some` from `MULTI` until the transaction ends.
    queue: Option<Queue>,
    /// The watched keys, or `None` if there has been no `WATCH`. If a `WATCH` has failed, its
    /// refusal is kept here and `EXEC` fails with it, because the commands would otherwise run
    /// without the guard that the client asked for.
    watched: Option<Result<WatchedKeys, Refusal>>,
}

struct Queue {
    /// The commands in order, or `None` once a command has been refused, so that `EXEC` must fail.
    calls: Option<Vec<Call>>,
    /// Covers the queued commands and their replies in the budget.
    reservation: Reservation,
}

struct WatchedKeys {
    versions: Watched,
    /// Covers `versions` in the budget.
    reservation: Reservation,
}

impl Transaction {
    /// Whether the connection is between `MULTI` and `EXEC`.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.queue.is_some()
    }

    /// Whether a command of this `kind` must be queued, and not run now.
    #[inline]
    pub fn must_queue(&self, kind: Kind) -> bool {
        self.is_open() && !matches!(kind, Kind::Control(control) if control != Control::Unwatch)
    }

    /// Queues `call`, or drops it if the transaction has been aborted. Fails if the budget is full.
    pub fn push(&mut self, mut call: Call) -> Result<(), Refusal> {
        let Some(Queue { calls: Some(calls), reservation }) = &mut self.queue else {
            return Ok(());
        };
        // A word of more than `SMALL` bytes carries a reservation of its own.
        let word_sizes =
            call.args.rest().iter().map(|word| WORD_BYTES + (word.len() as u64).min(SMALL));
        let has_long_reply = matches!(call.args.name, "command" | "info" | "config" | "slowlog");
        let overhead = if has_long_reply { QUEUED_LONG_REPLY_BYTES } else { QUEUED_BYTES };
        reservation.grow_by(word_sizes.sum::<u64>() + overhead)?;
        call.args.detach(SMALL as usize);
        calls.push(call);
        Ok(())
    }

    /// Drops the queued commands after a command has been refused. The transaction stays open, and
    /// its `EXEC` will fail with `EXECABORT`. Does nothing if no transaction is open.
    pub fn abort(&mut self, budget: &Budget) {
        if let Some(queue) = &mut self.queue {
            *queue = Queue { calls: None, reservation: budget.charge(0) };
        }
    }

    /// Closes the transaction, if one is open, and forgets the watched keys.
    pub fn clear(&mut self) {
        self.queue = None;
        self.watched = None;
    }

    /// Runs `MULTI`.
    pub fn multi(&mut self, budget: &Budget) -> Answer {
        if self.is_open() {
            return Err(Refusal::new("MULTI calls can not be nested"));
        }
        self.queue = Some(Queue { calls: Some(Vec::new()), reservation: budget.charge(0) });
        Ok(Reply::OK)
    }

    /// Runs `DISCARD`.
    pub fn discard(&mut self) -> Answer {
        if !self.is_open() {
            return Err(Refusal::new("DISCARD without MULTI"));
        }
        self.clear();
        Ok(Reply::OK)
    }

    /// Runs `WATCH` for the keys in `args`. After a failure, every further `WATCH` fails too, until
    /// the watched keys are forgotten.
    pub async fn watch(&mut self, door: &RedisDoor, connection: &Connection, args: Args) -> Answer {
        if self.is_open() {
            return Err(Refusal::new("WATCH inside MULTI is not allowed"));
        }
        let watched = add_watched_keys(door, connection, self.watched.take(), args).await;
        let answer = watched.as_ref().map(|_| Reply::OK).map_err(Refusal::clone);
        self.watched = Some(watched);
        answer
    }

    /// Runs `EXEC`, which closes the transaction and forgets the watched keys. Returns the replies
    /// of the queued commands, or `None` if a watched key has changed and nothing has run.
    ///
    /// Commands such as `SELECT` change `connection` only if replies are returned. `reservation` is
    /// replaced by the queue's reservation, and then grows to cover the replies.
    pub async fn exec(
        &mut self,
        door: &RedisDoor,
        connection: &mut Connection,
        reservation: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let queue = self.queue.take().ok_or_else(|| Refusal::new("EXEC without MULTI"))?;
        let watched = self.watched.take();
        *reservation = queue.reservation;
        let calls = queue.calls.ok_or_else(|| {
            Refusal::coded("EXECABORT Transaction discarded because of previous errors.")
        })?;
        let (versions, _watch_reservation) = match watched.transpose()? {
            Some(watched) => (watched.versions, Some(watched.reservation)),
            None => (Watched::new(), None),
        };
        let plan = Plan::new(door, connection.clone(), calls);
        let connection_afterwards = plan.connection.clone();
        let replies = plan.run(versions, reservation).await?;
        if replies.is_some() {
            *connection = connection_afterwards;
        }
        Ok(replies)
    }
}

/// Reads the current version of each key in `args`, and adds the keys to those watched `earlier`. A
/// key that is watched already keeps its first version, so that a change between two `WATCH`
/// commands is still noticed.
async fn add_watched_keys(
    door: &RedisDoor,
    connection: &Connection,
    earlier: Option<Result<WatchedKeys, Refusal>>,
    args: Args,
) -> Result<WatchedKeys, Refusal> {
    let commands = &door.commands;
    let group = connection.group(door)?;
    let no_keys = || WatchedKeys {
        versions: Watched::new(),
        reservation: commands.cache.limits.budget.charge(0),
    };
    let WatchedKeys { mut versions, mut reservation } =
        earlier.transpose()?.unwrap_or_else(no_keys);
    for words in args.rest().chunks(KEYS_READ_AT_ONCE) {
        let mut reads = Vec::new();
        for word in words {
            // The key is copied, so that watching it does not keep the input buffer alive.
            let key = Key::new(Bytes::copy_from_slice(word))?;
            let read = commands.start::<()>(&group, key.clone(), Request::Describe, None);
            reads.push(((group.name_on_nodes().clone(), key), read));
        }
        for (group_key, read) in reads {
            let description = commands.finish(read).await?.into_description()?;
            if let Entry::Vacant(vacant) = versions.entry(group_key) {
                let (_, key) = vacant.key();
                reservation.grow_by(WATCHED_BYTES + key.as_bytes().len() as u64)?;
                vacant.insert(description.map(|entry| entry.version));
            }
        }
        if versions.len() > MAX_KEYS {
            return Err(too_many_keys().into());
        }
    }
    // `EXEC` can check several keys at once only by locking them.
    if versions.len() > 1 {
        commands.check_lock_support()?;
    }
    Ok(WatchedKeys { versions, reservation })
}
