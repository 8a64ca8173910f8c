//! Empties a protected group after a write of one of its indexes has failed.
//!
//! An index is a key that lists other keys, so that an application can invalidate them together.
//! Many frameworks ignore a failed write of an index, and go on to store the entry that the index
//! was to list. No invalidation would ever find that entry.

use super::gates::{ClosedGate, Scope};
use super::{AndThen, Cache, Commands, Effect, Request};
use crate::cluster::rules::{Loss, LossKind};
use crate::group::Group;
use log::Level;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// A group is emptied for failed writes at most this often. A failure that comes sooner is acted on
/// when the interval is over.
///
/// The delay is safe because nodes keep no ordinary entry of the group for two seconds after such
/// an emptying. So no entry is stored while the next emptying is put off.
const MIN_EMPTYING_INTERVAL: Duration = Duration::from_secs(1);

/// Has an item for each group that has a task to empty it, by the group's name. The value is the
/// first loss of an index that has come since the task began its latest emptying, if any.
#[derive(Default)]
pub struct PendingLosses(BTreeMap<String, Option<Loss>>);

impl PendingLosses {
    /// Takes the next loss for the task of `group`. After `None` the task must end, because the
    /// next loss will spawn a new task.
    fn take(&mut self, group: &str) -> Option<Loss> {
        let loss = self.0.get_mut(group)?.take();
        if loss.is_none() {
            self.0.remove(group);
        }
        loss
    }
}

impl<T> Request<T> {
    /// Whether `group` is protected, and must be emptied if this request on `key` fails. That is so
    /// if the failure could leave an index without something that the client takes it to have.
    #[inline]
    pub fn may_write_an_index(&self, group: &Group, key: &Key) -> bool {
        if !group.is_protected() {
            return false;
        }
        match self {
            Self::Get | Self::GetAnyKind | Self::GetWhole | Self::Describe | Self::GetOr(_) => {
                false
            }
            Self::Members(members) => members.effect() != Effect::OnlyRemoves,
            Self::Update(update) => update.effect() != Effect::OnlyRemoves,
            Self::Write(write, _) => {
                may_store_an_index(write, group) || group.matches_index_keys(key.as_bytes())
            }
            Self::GetAnd(AndThen::Expire(None)) => true,
            Self::GetAnd(_) => group.matches_index_keys(key.as_bytes()),
        }
    }
}

/// Whether `write` may leave an entry that a protected group takes for an index whatever its key: a
/// set, a sorted set, or an entry with no expiry.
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
    /// Has `group` emptied, if it is protected, because a write that may have been of an index has
    /// failed with `cause`. A door calls this for the writes that it refuses by itself.
    ///
    /// The group's later commands through this router wait until the group is empty. If an emptying
    /// for this reason began less than a second ago, the next emptying waits for the rest of that
    /// second.
    pub fn note_refused_index(&self, group: &Group, cause: impl Display) {
        if !group.is_protected() {
            return;
        }
        let loss = LossKind::WriteRefused.because(format!("a write was refused ({cause})"));
        let mut pending_losses = self.cache.pending_losses.lock();
        if let Some(pending) = pending_losses.0.get_mut(&group.name) {
            pending.get_or_insert(loss);
            return;
        }
        pending_losses.0.insert(group.name.clone(), None);
        let scope = Scope::all_of(group);
        let (gate, _earlier_gates) = self.cache.gates.close(scope);
        tokio::task::spawn_local(empty_for_each_loss(
            self.cache.clone(),
            group.name.clone(),
            scope,
            loss,
            gate,
        ));
    }
}

/// The task that empties `group` for `loss`, and then for each further loss until an interval
/// passes without one. A gate on `scope` is closed during each emptying, and `gate` is the first of
/// these.
async fn empty_for_each_loss(
    cache: Arc<Cache>,
    group: String,
    scope: Scope,
    mut loss: Loss,
    mut gate: ClosedGate,
) {
    loop {
        let next_at = Instant::now() + MIN_EMPTYING_INTERVAL;
        if let Ok(serial) = cache.cluster.lose_indexes(group.clone(), loss).await {
            cache.cluster.settled(serial).await;
        }
        drop(gate);
        sleep_until(next_at).await;
        let Some(next_loss) = cache.pending_losses.lock().take(&group) else { return };
        loss = next_loss;
        (gate, _) = cache.gates.close(scope);
    }
}

impl Cache {
    /// Logs a warning if a set or a sorted set is written in a `group` that is not protected. Such
    /// a collection is often an index, which the group may lose. A router warns only once.
    #[inline]
    pub(super) fn warn_if_index_is_unprotected(&self, kind: EntryKind, group: &Group) {
        if kind.is_always_an_index()
            && !group.is_protected()
            && !self.has_warned_of_sets.load(Relaxed)
            && !self.has_warned_of_sets.swap(true, Relaxed)
        {
            let warning = format!(
                "a set or a sorted set was written in group {}, which lacks protect_indexes: \
                if it lists tagged entries, they can outlive it and be served stale",
                group.name
            );
            self.cluster.journal.note(Level::Warn, warning);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::link::Rules;

    #[test]
    fn a_read_that_removes_the_expiry_makes_an_index_and_other_changing_reads_do_not() {
        let mut group = Group::default();
        group.set_rules(Rules { protects_indexes: true, ..Rules::default() }).unwrap();
        let key = Key::new("k").unwrap();
        let changes =
            [AndThen::Expire(None), AndThen::Expire(Some(Duration::MAX)), AndThen::Delete];
        let verdicts = changes.map(|then| <Request>::GetAnd(then).may_write_an_index(&group, &key));
        assert_eq!(verdicts, [true, false, false]);
    }
}
