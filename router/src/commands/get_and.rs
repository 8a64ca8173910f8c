//! Reads a value, and in the same step removes it or changes its expiry.
//!
//! That is one op, unless the value is too large for a batch or the node lacks the op. An update
//! then does the same.

use super::{AndThen, Commands, Draft, Update, Updated};
use crate::data::Writing;
use crate::group::Group;
use ringcache_common::command::{Lookup, Value, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Op, Outcome, Terms};
use std::rc::Rc;

/// How often a change of expiry that goes as an update is tried, while it ends in doubt.
const TRIES_IN_DOUBT: u32 = 4;

pub struct GetAnd {
    pub group: Rc<Group>,
    pub key: Key,
    pub then: AndThen,
}

impl GetAnd {
    pub fn op(&self) -> Op {
        let action = match self.then {
            AndThen::Delete => Action::GetAndDelete,
            AndThen::Expire(ttl) => {
                Action::GetAndExpire { terms: Terms { ttl, ..self.group.terms(ttl) } }
            }
        };
        self.group.op(self.key.clone(), action)
    }

    /// Waits for the value, which has its new TTL if it stays. `writing` is that of [`Self::op`].
    pub async fn finish(&self, commands: &Commands, writing: Writing) -> Result<Lookup, Error> {
        match commands.loader.client.finish_write(writing).await? {
            Outcome::Found(entry) | Outcome::Taken { entry, .. } => return Ok(entry.into()),
            Outcome::WrongKind => return Ok(Lookup::WrongKind),
            Outcome::Removed { .. } | Outcome::NoValue { .. } => return Ok(Lookup::Miss),
            Outcome::NeedsRoom { .. } | Outcome::Unsupported => {}
            other => return Err(unexpected(&other)),
        }
        let mut result = self.by_update(commands).await;
        for _ in 1..TRIES_IN_DOUBT {
            // Unlike most updates, this one may run twice.
            if let (Err(Error::InDoubt), AndThen::Expire(_)) = (&result, self.then) {
                result = self.by_update(commands).await;
            }
        }
        result
    }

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
