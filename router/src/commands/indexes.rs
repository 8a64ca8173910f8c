//! Empties a protected group after a write of one of its indexes has failed.
//!
//! Many frameworks ignore that error, and go on to store the entry that the index was to list. No
//! invalidation would then find that entry.

use super::gates::Scope;
use super::{Cache, Commands, Effect, Request};
use crate::cluster::rules::{Loss, LossKind};
use crate::group::Group;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::key::Key;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// A group is emptied for refused writes at most this often. It is well within the quiet time, so no
/// entry is kept while an emptying is put off.
const SPACING: Duration = Duration::from_secs(1);

/// The groups that a task is emptying, each with a further loss if there has been one meanwhile.
#[derive(Default)]
pub struct Refusals(BTreeMap<String, Option<Loss>>);

impl Refusals {
    /// The next loss for a group's task. The task must end if there is none.
    fn take(&mut self, group: &str) -> Option<Loss> {
        let loss = self.0.get_mut(group)?.take();
        if loss.is_none() {
            self.0.remove(group);
        }
        loss
    }
}

impl<T> Request<T> {
    /// Whether a protected `group` would lack a part of an index if this request on `key` failed.
    #[inline]
    pub fn may_write_an_index(&self, group: &Group, key: &Key) -> bool {
        let may_store_an_index = match self {
            _ if !group.is_protected() => return false,
            Self::Get | Self::GetAnyKind | Self::GetWhole | Self::Describe | Self::GetOr(_) => {
                return false;
            }
            Self::Members(members) => return members.effect() != Effect::OnlyRemoves,
            Self::Update(update) => return update.effect() != Effect::OnlyRemoves,
            Self::Write(write, _) => may_store_an_index(write, group),
            Self::GetAnd(_) => false,
        };
        may_store_an_index || group.names_as_index(key.as_bytes())
    }
}

#[inline]
fn may_store_an_index(write: &Write, group: &Group) -> bool {
    match write {
        Write::Set { flags, .. } if flags.kind.is_always_an_index() => true,
        Write::Set { ttl: Ttl::For(_), .. } | Write::Delete => false,
        Write::Set { ttl: Ttl::OfGroup, flags, .. } => group.ttl.is_none() || flags.is_collection(),
        Write::Set { ttl: Ttl::Unlimited | Ttl::Kept, .. } => true,
        Write::Fill { ttl, .. } | Write::Increment { ttl, .. } => ttl.or(group.ttl).is_none(),
        Write::Expire { ttl } => ttl.is_none(),
    }
}

impl Commands {
    /// Says that a write which may have been of an index has failed. A door calls this for what it
    /// refuses by itself. No later command of the group runs through this router before the group is empty.
    pub fn note_refused_index(&self, group: &Group, cause: impl Display) {
        if !group.is_protected() {
            return;
        }
        let loss = LossKind::WriteRefused.because(format!("a write was refused ({cause})"));
        let mut refusals = self.cache.refusals.lock();
        if let Some(further) = refusals.0.get_mut(&group.name) {
            further.get_or_insert(loss);
            return;
        }
        refusals.0.insert(group.name.clone(), None);
        let (cache, name, scope) = (self.cache.clone(), group.name.clone(), Scope::all_of(group));
        let mut gate = cache.gates.close(scope);
        tokio::task::spawn_local(async move {
            let mut loss = loss;
            loop {
                let next_at = Instant::now() + SPACING;
                empty(&cache, &name, loss).await;
                drop(gate);
                sleep_until(next_at).await;
                let Some(further) = cache.refusals.lock().take(&name) else { return };
                (loss, gate) = (further, cache.gates.close(scope));
            }
        });
    }
}

async fn empty(cache: &Cache, group: &str, loss: Loss) {
    if let Ok(serial) = cache.cluster.lose_indexes(group.into(), loss).await {
        cache.cluster.settled(serial).await;
    }
}
