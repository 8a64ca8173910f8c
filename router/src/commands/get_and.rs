//! Reads a value, and in the same step removes it or changes its expiry.

use super::keys::PendingWrite;
use super::update::{PendingUpdate, Updated};
use super::{Commands, Draft};
use crate::data::Lead;
use crate::group::Group;
use ringcache_common::command::{Lookup, Value, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Outcome, Terms};
use std::rc::Rc;
use std::time::Duration;

/// What to do with the value that is read.
#[derive(Clone, Copy, Debug)]
pub enum AndThen {
    /// Remove it.
    Delete,
    /// Give it this TTL, or keep it for ever.
    Expire(Option<Duration>),
}

/// How often a change of expiry that goes as an update is tried, while it ends in doubt.
const TRIES_IN_DOUBT: u32 = 4;

/// Such a read that has begun.
pub struct PendingGetAnd {
    way: Way,
    // What a further update would need.
    group: Rc<Group>,
    key: Key,
    then: AndThen,
}

enum Way {
    AsOneOp(PendingWrite),
    AsUpdate(PendingUpdate<Lookup>),
}

impl PendingGetAnd {
    /// It as the lead of a later op on its key, if it can be one.
    pub fn lead(&self) -> Option<Lead<'_>> {
        let Way::AsOneOp(write) = &self.way else { return None };
        write.lead()
    }
}

impl Commands {
    /// Begins one. With `lead`, it runs after that.
    pub fn start_get_and(
        &self,
        lead: Option<Lead>,
        group: &Rc<Group>,
        key: Key,
        then: AndThen,
    ) -> PendingGetAnd {
        let way = if lead.is_none() && !self.loader.client.has_one_trip_nodes() {
            Way::AsUpdate(self.get_and_by_update(group, key.clone(), then))
        } else {
            self.count(group, &key);
            let action = match then {
                AndThen::Delete => Action::GetAndDelete,
                AndThen::Expire(ttl) => {
                    Action::GetAndExpire { terms: Terms { ttl, ..group.terms(ttl) } }
                }
            };
            Way::AsOneOp(self.start_op(lead, group.op(key.clone(), action)))
        };
        PendingGetAnd { way, group: group.clone(), key, then }
    }

    /// Waits for the value, which has its new TTL if it stays.
    pub async fn finish_get_and(&self, pending: PendingGetAnd) -> Result<Lookup, Error> {
        let PendingGetAnd { way, group, key, then } = pending;
        let new_update = || self.get_and_by_update(&group, key.clone(), then);
        let update = match way {
            Way::AsUpdate(update) => update,
            Way::AsOneOp(write) => match self.finish_op(write).await? {
                Outcome::Found(entry) | Outcome::Taken { entry, .. } => {
                    return Ok(entry.into());
                }
                Outcome::WrongKind => return Ok(Lookup::WrongKind),
                Outcome::Removed { .. } | Outcome::NoValue { .. } => return Ok(Lookup::Miss),
                Outcome::NeedsRoom { .. } | Outcome::Unsupported => new_update(),
                other => return Err(unexpected(&other)),
            },
        };
        let mut result = update.finish().await;
        for _ in 1..TRIES_IN_DOUBT {
            // Unlike most updates, this one may run twice.
            if let (Err(Error::InDoubt), AndThen::Expire(_)) = (&result, then) {
                result = new_update().finish().await;
            }
        }
        Ok(match result? {
            Updated { result: Lookup::Hit(value), tag } => {
                Lookup::Hit(Value { tag: tag.or(value.tag), ..value })
            }
            Updated { result, .. } => result,
        })
    }

    fn get_and_by_update(
        &self,
        group: &Rc<Group>,
        key: Key,
        then: AndThen,
    ) -> PendingUpdate<Lookup> {
        self.start_update(group, key, async move |draft: &mut Draft| {
            let before = draft.current();
            if before.is_none() && draft.content().is_some() {
                return Lookup::WrongKind;
            }
            match then {
                AndThen::Delete => draft.delete(),
                AndThen::Expire(ttl) => draft.expire(ttl),
            }
            draft.current().or(before).map_or(Lookup::Miss, Lookup::Hit)
        })
    }
}
