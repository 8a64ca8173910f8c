//! Copies or moves an entry to another key. The two keys change at different instants.

use super::gates::Scope;
use super::update::{TIME_LIMIT, contended};
use super::{Commands, Request};
use crate::group::Group;
use ringcache_common::command::{Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Entry};
use std::rc::Rc;
use tokio::time::Instant;

/// A key, and its group.
#[derive(Clone)]
pub struct Location {
    /// The group.
    pub group: Rc<Group>,
    /// The key.
    pub key: Key,
}

/// What to take where. The two keys differ.
pub struct Transfer {
    /// The key that has the entry.
    pub from: Location,
    /// The key that gets it, with its flags and what is left of its TTL.
    pub to: Location,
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

impl Commands {
    /// Writes the new key before the old one goes, so that a failure between them loses nothing.
    pub async fn transfer(&self, transfer: &Transfer) -> Result<Transferred, Error> {
        let Transfer { from, to, may_replace, is_a_move } = transfer;
        let mut _gate = None;
        if *is_a_move {
            let (gate, ahead) = self.cache.gates.close(Scope::writes_of(&from.group, &from.key));
            _gate = Some(gate);
            ahead.wait().await?;
        }
        let Some(entry) = self.entry_at(from).await? else {
            if *is_a_move {
                // Its value may be on a node that is out, and must then not come back.
                self.write_at(from, Write::Delete, Condition::Absent).await?;
            }
            return Ok(Transferred::NoValue);
        };
        let condition = if *may_replace { Condition::Always } else { Condition::Absent };
        match self.copy_to(to, &entry, condition).await? {
            None => Ok(Transferred::Occupied),
            Some(copy) if *is_a_move => self.remove_old_key(transfer, entry, copy).await,
            Some(_) => Ok(Transferred::Done),
        }
    }

    /// Ends a move, of which `entry` is at the new key under the tag `copy`. What others do to the
    /// old key meanwhile counts as having come first, so it is done to the new one too.
    async fn remove_old_key(
        &self,
        Transfer { from, to, .. }: &Transfer,
        mut entry: Entry,
        mut copy: Tag,
    ) -> Result<Transferred, Error> {
        let (began, mut may_have_removed_it) = (Instant::now(), false);
        let still_ours = |copy| Condition::Matches(vec![copy]);
        while began.elapsed() < TIME_LIMIT {
            match self.write_at(from, Write::Delete, Condition::Unchanged(entry.version)).await {
                Ok(Written::Deleted { .. }) => return Ok(Transferred::Done),
                Ok(_) => {}
                Err(Error::InDoubt) => may_have_removed_it = true,
                Err(error) => return Err(error),
            }
            entry = match self.entry_at(from).await? {
                Some(latest) => latest,
                None if may_have_removed_it => return Ok(Transferred::Done),
                // A session that was ended must not live on under its new name.
                None => {
                    self.write_at(to, Write::Delete, still_ours(copy)).await?;
                    return Ok(Transferred::NoValue);
                }
            };
            copy = match self.copy_to(to, &entry, still_ours(copy)).await? {
                Some(copy) => copy,
                // Both keys have been written since, and both of those writes stay.
                None => return Ok(Transferred::Done),
            };
        }
        Err(contended())
    }

    async fn entry_at(&self, at: &Location) -> Result<Option<Entry>, Error> {
        self.run(&at.group, at.key.clone(), Request::Export).await?.into_entry()
    }

    /// Returns the tag of the copy, if `condition` held.
    async fn copy_to(
        &self,
        at: &Location,
        Entry { value, ttl, flags, .. }: &Entry,
        condition: Condition,
    ) -> Result<Option<Tag>, Error> {
        self.cache.limits.check_value(value.len())?;
        let ttl = ttl.map_or(Ttl::Unlimited, Ttl::For);
        let write = Write::Set { value: value.clone(), ttl, flags: *flags };
        Ok(match self.write_at(at, write, condition).await? {
            Written::Stored { tag, .. } => Some(tag),
            _ => None,
        })
    }

    /// It passes no gate: two renames in opposite directions would wait for each other.
    async fn write_at(
        &self,
        Location { group, key }: &Location,
        write: Write,
        condition: Condition,
    ) -> Result<Written, Error> {
        self.loader.client.write(group.write_op(key.clone(), write, condition)).await?.try_into()
    }
}
