//! Copies or moves an entry to another key while a node or a router of version 0.3 runs. That
//! version knows no locks, so an update of several keys is not possible.
//!
//! The new key is written first, so that a failure loses nothing. If the old key has changed by the
//! time that it is to be deleted, the new key gets its former entry back, and the move starts over.
//! The move is not atomic: a reader may find the entry under both keys.

use super::gates::Scope;
use super::update::TIME_LIMIT;
use super::{Commands, Request};
use crate::data::{GroupKey, contended};
use ringcache_common::command::{Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, Entry};
use tokio::time::Instant;

/// A request to copy or move an entry from one key to another.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The key that has the entry.
    pub from: GroupKey,
    /// The key that gets the value, with its flags and what is left of its TTL.
    pub to: GroupKey,
    /// Whether the transfer goes ahead if `to` has a value already.
    pub may_replace: bool,
    /// Whether `from` is deleted afterwards.
    pub is_a_move: bool,
}

/// How a [`Transfer`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transferred {
    /// The new key has the entry.
    Done,
    /// The old key has no value.
    NoValue,
    /// Nothing has changed, because the new key has a value that may not be replaced, or is the
    /// same key as the old key.
    Occupied,
}

/// Returns the write that stores an entry's value with its flags and its remaining TTL.
fn write_of(Entry { value, ttl, flags, .. }: Entry) -> Write {
    Write::Set { value, ttl: ttl.map_or(Ttl::Unlimited, Ttl::For), flags }
}

impl Commands {
    /// Carries out `transfer` by separate reads and writes, whose effects other clients can see.
    /// Meanwhile a gate holds back this router's other writes of the old key. Fails if other writes
    /// keep interfering until the time limit.
    pub async fn transfer_without_locks(&self, transfer: &Transfer) -> Result<Transferred, Error> {
        let scope = Scope::writes_of(&*self.group_of(&transfer.from.0)?, &transfer.from.1);
        let (_gate, earlier_gates) = self.cache.gates.close(scope);
        let began = Instant::now();
        earlier_gates.wait().await?;
        while began.elapsed() < TIME_LIMIT {
            if let Some(transferred) = self.try_transfer(transfer).await? {
                return Ok(transferred);
            }
        }
        Err(contended(TIME_LIMIT))
    }

    /// Tries the transfer once. Returns `None` if another write of either key has come between, so
    /// that the caller must try again.
    async fn try_transfer(&self, transfer: &Transfer) -> Result<Option<Transferred>, Error> {
        let Transfer { from, to, may_replace, is_a_move } = transfer;
        let (entry, replaced) =
            futures_util::future::try_join(self.read_whole_entry(from), self.read_whole_entry(to))
                .await?;
        let Some(entry) = entry else {
            if *is_a_move {
                // The old key may have a value on a node that is out. The delete keeps that value
                // from coming back with the node.
                self.write_past_gates(from, Write::Delete, Condition::Absent).await?;
            }
            return Ok(Some(Transferred::NoValue));
        };
        if from == to || replaced.is_some() && !may_replace {
            return Ok(Some(Transferred::Occupied));
        }
        self.cache.limits.check_value(entry.value.len())?;
        let as_read = replaced
            .as_ref()
            .map_or(Condition::Absent, |replaced| Condition::Matches(vec![replaced.tag]));
        let unchanged = Condition::Unchanged(entry.version);
        let Written::Stored { tag, .. } =
            self.write_past_gates(to, write_of(entry), as_read).await?
        else {
            return Ok(None);
        };
        if !is_a_move {
            return Ok(Some(Transferred::Done));
        }
        if let Written::Deleted { .. } =
            self.write_past_gates(from, Write::Delete, unchanged).await?
        {
            return Ok(Some(Transferred::Done));
        }
        // The old key has changed. Undo the write of the new key, unless that key has changed too.
        let undo = replaced.map_or(Write::Delete, write_of);
        self.write_past_gates(to, undo, Condition::Matches(vec![tag])).await?;
        Ok(None)
    }

    async fn read_whole_entry(&self, (group, key): &GroupKey) -> Result<Option<Entry>, Error> {
        self.run(&self.group_of(group)?, key.clone(), Request::GetWhole).await?.into_entry()
    }

    /// Writes a key without waiting at any gate. Otherwise a transfer would wait at its own gate,
    /// and two transfers in opposite directions would each wait at the other's gate.
    async fn write_past_gates(
        &self,
        (group, key): &GroupKey,
        write: Write,
        condition: Condition,
    ) -> Result<Written, Error> {
        let op = self.group_of(group)?.write_op(key.clone(), write, condition);
        self.loader.client.write(op).await?.try_into()
    }
}
