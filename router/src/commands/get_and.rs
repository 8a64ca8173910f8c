//! Reads a value, and in the same step removes it or changes its expiry.

use super::keys::PendingWrite;
use super::update::PendingUpdate;
use super::{Commands, Draft};
use crate::data::Lead;
use crate::group::Group;
use ringcache_common::command::{Value, unexpected};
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

/// Such a read that has begun.
pub struct PendingGetAnd(Way);

enum Way {
    /// With what an update would need, should the node have no room to send the value.
    AsOneOp(PendingWrite, Rc<Group>, Key, AndThen),
    AsUpdate(PendingUpdate<Option<Value>>),
}

impl PendingGetAnd {
    /// It as the lead of a later op on its key, if it can be one.
    pub fn lead(&self) -> Option<Lead<'_>> {
        let Way::AsOneOp(write, ..) = &self.0 else { return None };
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
        if lead.is_none() && !self.loader.client.has_one_trip_nodes() {
            return PendingGetAnd(Way::AsUpdate(self.get_and_by_update(group, key, then)));
        }
        self.count(group, &key);
        let action = match then {
            AndThen::Delete => Action::GetAndDelete,
            AndThen::Expire(ttl) => {
                Action::GetAndExpire { terms: Terms { ttl, ..group.terms(ttl) } }
            }
        };
        let write = self.start_op(lead, group.op(key.clone(), action));
        PendingGetAnd(Way::AsOneOp(write, group.clone(), key, then))
    }

    /// Waits for the value, which has its new TTL if it stays.
    pub async fn finish_get_and(&self, pending: PendingGetAnd) -> Result<Option<Value>, Error> {
        let update = match pending.0 {
            Way::AsUpdate(update) => update,
            Way::AsOneOp(write, group, key, then) => match self.finish_op(write).await? {
                Outcome::Found(entry) | Outcome::Taken { entry, .. } => {
                    return Ok(Some(entry.into()));
                }
                Outcome::Removed { .. } | Outcome::NoValue { .. } => return Ok(None),
                Outcome::NeedsRoom { .. } | Outcome::Unsupported => {
                    self.get_and_by_update(&group, key, then)
                }
                other => return Err(unexpected(&other)),
            },
        };
        let updated = update.finish().await?;
        Ok(updated.result.map(|value| Value { tag: updated.tag.or(value.tag), ..value }))
    }

    fn get_and_by_update(
        &self,
        group: &Rc<Group>,
        key: Key,
        then: AndThen,
    ) -> PendingUpdate<Option<Value>> {
        self.start_update(group, key, async move |draft: &mut Draft| {
            let before = draft.current();
            match then {
                AndThen::Delete => draft.delete(),
                AndThen::Expire(ttl) => draft.expire(ttl),
            }
            draft.current().or(before)
        })
    }
}
