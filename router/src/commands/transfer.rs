//! Copies or moves an entry to another key. The two keys change at different instants.

use super::{Commands, Draft};
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Entry, Flags};
use std::rc::Rc;
use std::time::Duration;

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

fn write_of(value: Bytes, ttl: Option<Duration>, flags: Flags) -> Write {
    Write::Set { value, ttl: ttl.map_or(Ttl::Unlimited, Ttl::For), flags }
}

impl Commands {
    /// Writes the new key before the old one goes, so that a failure between them loses nothing.
    pub async fn transfer(&self, transfer: &Transfer) -> Result<Transferred, Error> {
        let Transfer { from, to, may_replace, is_a_move } = transfer;
        let write = async |at: &Location, write, condition| {
            self.write(&at.group, at.key.clone(), write, condition).await
        };
        let entry = self.finish_peek(self.start_peek(&from.group, from.key.clone())).await?;
        let Some(Entry { value, ttl, flags, version, .. }) = entry else {
            if *is_a_move {
                // Its value may be on a node that is out, and must then not come back.
                write(from, Write::Delete, Condition::Absent).await?;
            }
            return Ok(Transferred::NoValue);
        };
        let condition = if *may_replace { Condition::Always } else { Condition::Absent };
        if write(to, write_of(value, ttl, flags), condition).await? == Written::ConditionFailed {
            return Ok(Transferred::Occupied);
        } else if !is_a_move {
            return Ok(Transferred::Done);
        }
        let removal = match write(from, Write::Delete, Condition::Unchanged(version)).await {
            // It is the removal of a value that is safe elsewhere, so it can be made again.
            Err(Error::InDoubt) => Written::ConditionFailed,
            removal => removal?,
        };
        if removal == Written::ConditionFailed {
            // The old key was written meanwhile. That write moves along, or it would be lost.
            let take = async |draft: &mut Draft| {
                let (content, ttl) = (draft.content(), draft.ttl());
                let latest = content.map(|(value, flags)| write_of(value.clone(), ttl, flags));
                draft.delete();
                latest
            };
            let taken = self.start_update(&from.group, from.key.clone(), take).finish().await?;
            if let Some(latest) = taken.result {
                write(to, latest, Condition::Always).await?;
            }
        }
        Ok(Transferred::Done)
    }
}
