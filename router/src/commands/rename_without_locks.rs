//! Copies or moves an entry beside a node or a router of version 0.3, which knows no holds.
//!
//! The new key is written first, so that a failure loses nothing. If the old key has changed by then,
//! the new one gets its former entry back, and the move starts over. A reader may see both keys.

use super::gates::Scope;
use super::update::TIME_LIMIT;
use super::{Commands, Request};
use crate::data::{GroupKey, contended};
use ringcache_common::command::{Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, Entry};
use tokio::time::Instant;

/// What to take where.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The key that has the entry.
    pub from: GroupKey,
    /// The key that gets it, with its flags and what is left of its TTL.
    pub to: GroupKey,
    /// Whether that may have a value already.
    pub may_replace: bool,
    /// Whether the old key is then removed.
    pub is_a_move: bool,
}

/// How a [`Transfer`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transferred {
    /// The new key has the entry.
    Done,
    /// The old key has no value.
    NoValue,
    /// The new key has one, which stays.
    Occupied,
}

fn store(Entry { value, ttl, flags, .. }: Entry) -> Write {
    Write::Set { value, ttl: ttl.map_or(Ttl::Unlimited, Ttl::For), flags }
}

impl Commands {
    /// Does a transfer in steps that other clients can see.
    pub async fn transfer_without_locks(&self, transfer: &Transfer) -> Result<Transferred, Error> {
        let scope = Scope::writes_of(&*self.group_of(&transfer.from.0)?, &transfer.from.1);
        let ((_gate, ahead), began) = (self.cache.gates.close(scope), Instant::now());
        ahead.wait().await?;
        while began.elapsed() < TIME_LIMIT {
            if let Some(transferred) = self.try_transfer(transfer).await? {
                return Ok(transferred);
            }
        }
        Err(contended(TIME_LIMIT))
    }

    /// `None` if another write has come between.
    async fn try_transfer(&self, transfer: &Transfer) -> Result<Option<Transferred>, Error> {
        let Transfer { from, to, may_replace, is_a_move } = transfer;
        let (entry, former) =
            futures_util::future::try_join(self.entry_at(from), self.entry_at(to)).await?;
        let Some(entry) = entry else {
            if *is_a_move {
                // Its value may be on a node that is out, and must then not come back.
                self.write_at(from, Write::Delete, Condition::Absent).await?;
            }
            return Ok(Some(Transferred::NoValue));
        };
        if from == to || former.is_some() && !may_replace {
            return Ok(Some(Transferred::Occupied));
        }
        self.cache.limits.check_value(entry.value.len())?;
        let as_read =
            former.as_ref().map_or(Condition::Absent, |it| Condition::Matches(vec![it.tag]));
        let unchanged = Condition::Unchanged(entry.version);
        let Written::Stored { tag, .. } = self.write_at(to, store(entry), as_read).await? else {
            return Ok(None);
        };
        if !is_a_move
            || matches!(
                self.write_at(from, Write::Delete, unchanged).await?,
                Written::Deleted { .. }
            )
        {
            return Ok(Some(Transferred::Done));
        }
        self.write_at(to, former.map_or(Write::Delete, store), Condition::Matches(vec![tag]))
            .await?;
        Ok(None)
    }

    async fn entry_at(&self, (group, key): &GroupKey) -> Result<Option<Entry>, Error> {
        self.run(&self.group_of(group)?, key.clone(), Request::GetWhole).await?.into_entry()
    }

    /// It passes no gate: two renames in opposite directions would wait for each other.
    async fn write_at(
        &self,
        (group, key): &GroupKey,
        write: Write,
        condition: Condition,
    ) -> Result<Written, Error> {
        let op = self.group_of(group)?.write_op(key.clone(), write, condition);
        self.loader.client.write(op).await?.try_into()
    }
}
