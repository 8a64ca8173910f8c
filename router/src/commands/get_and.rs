//! Reads a string, and atomically removes it or changes its expiry.
//!
//! That takes one op, unless the value is too large for a batch or the node is too old to know the
//! op. In those cases an update does the work.

use super::{AndThen, Commands, Draft, Update, Updated};
use crate::data::Writing;
use crate::group::Group;
use ringcache_common::command::{Lookup, Value, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Op, Outcome, Terms};
use std::rc::Rc;

/// How many times in all a change of expiry is tried as an update, while each try ends in doubt.
/// After that, the caller gets the error.
const MAX_TRIES_IN_DOUBT: u32 = 4;

/// A [`Request::GetAnd`](super::Request::GetAnd) with its key and its group.
pub struct GetAnd {
    pub group: Rc<Group>,
    pub key: Key,
    pub then: AndThen,
}

impl GetAnd {
    /// Returns the op that does both the read and the change on the node.
    pub fn op(&self) -> Op {
        let action = match self.then {
            AndThen::Delete => Action::GetAndDelete,
            AndThen::Expire(ttl) => {
                // A `ttl` of `None` means no expiry here, and must not become the group's TTL.
                Action::GetAndExpire { terms: Terms { ttl, ..self.group.terms(ttl) } }
            }
        };
        self.group.op(self.key.clone(), action)
    }

    /// Waits for the value that was read. After a change of expiry, the value has its new TTL.
    /// `writing` is the started [`Self::op`].
    pub async fn finish(&self, commands: &Commands, writing: Writing) -> Result<Lookup, Error> {
        match commands.loader.client.finish_write(writing).await? {
            Outcome::Found(entry) | Outcome::Taken { entry, .. } => return Ok(entry.into()),
            Outcome::WrongKind => return Ok(Lookup::WrongKind),
            Outcome::Removed { .. } | Outcome::NoValue { .. } => return Ok(Lookup::Miss),
            Outcome::OverReplyLimit { .. } | Outcome::Unsupported => {}
            other => return Err(unexpected(&other)),
        }
        let mut result = self.by_update(commands).await;
        for _ in 1..MAX_TRIES_IN_DOUBT {
            // Unlike most updates, a change of expiry is harmless if it is applied twice.
            if let (Err(Error::InDoubt), AndThen::Expire(_)) = (&result, self.then) {
                log::trace!(
                    "an update that only changes the expiry was left in doubt, and runs again"
                );
                result = self.by_update(commands).await;
            }
        }
        result
    }

    /// Does the read and the change as an update.
    async fn by_update(&self, commands: &Commands) -> Result<Lookup, Error> {
        let then = self.then;
        let update = Update::new(async move |draft: &mut Draft| {
            let before = draft.current();
            if before.is_none() && draft.content().is_some() {
                return Lookup::WrongKind;
            }
            match then {
                AndThen::Delete => draft.delete(),
                AndThen::Expire(ttl) => draft.expire(ttl),
            }
            draft.current().or(before).map_or(Lookup::Miss, Lookup::Hit)
        });
        Ok(match commands.queue_update(&self.group, self.key.clone(), update).await? {
            Updated { result: Lookup::Hit(value), tag } => {
                Lookup::Hit(Value { tag: tag.or(value.tag), ..value })
            }
            Updated { result, .. } => result,
        })
    }
}
