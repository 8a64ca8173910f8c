//! Changes a key atomically in any way, although nodes have no op for the change.
//!
//! An update's *edit* is a closure that changes a [`Draft`] of the key's entry, in the router. The
//! router then writes the draft back, on condition that the entry is unchanged. If another write
//! has come between, the edit runs again on the new entry. Each execution of the edits is a *run*,
//! and a run *counts* if its results are the ones that the callers get.
//!
//! All the updates that wait for one key run on one draft, and share one write. Where possible they
//! start from a *guess*, which is the entry as an earlier update left it. A right guess saves the
//! read, so that the update takes one round trip.
//!
//! | module | job |
//! |---|---|
//! | `draft` | an entry while it is edited |
//! | `collection` | runs steps on a draft's collection |
//! | `remote` | predicts the results of steps on a large table that stays on its node |
//! | `edit` | one update's closure, and the channel for its result |
//! | `queue` | the edits that wait for each key, and which task may run them |
//! | `runner` | runs the waiting edits, and retries until their result is written |
//! | `commit` | reads the entry, and writes the draft if the entry is unchanged |
//! | `guesses` | remembers the entries that recent updates have left |
//! | `several` | updates of several keys, which lock those keys |

mod collection;
mod commit;
mod draft;
mod edit;
mod guesses;
mod queue;
mod remote;
mod runner;
mod several;

pub use collection::MAX_OLD_HASH;
pub use draft::Draft;
pub use edit::{Effect, Update, Updated};
pub(super) use queue::Queues;
pub(super) use runner::TIME_LIMIT;
pub use several::{Drafts, MAX_KEYS, Need, too_many_keys};

use super::{Commands, Request};
use crate::group::Group;
use ringcache_common::command::Written;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::Condition;
use runner::UpdateRunner;
use std::rc::Rc;
use std::time::Duration;

impl Commands {
    /// Adds an update to the queue of `key`, and returns a future for its result.
    ///
    /// The edits of one key run in the order of these calls. The update goes ahead even if the
    /// future is dropped.
    pub(super) fn queue_update<T>(
        &self,
        group: &Rc<Group>,
        key: Key,
        Update { edit, hints, result }: Update<T>,
    ) -> impl Future<Output = Result<Updated<T>, Error>> + use<T> {
        let turn = self.cache.updates.join((group.name_on_nodes().clone(), key), edit, hints);
        let (cache, client) = (self.cache.clone(), self.loader.client.clone());
        let group = group.clone();
        tokio::task::spawn_local(async move {
            if let Ok(turn) = turn.await {
                // Boxed to keep the task small. On a busy key most tasks never get a turn, because
                // their edits are run during the turn of an earlier edit.
                // The box is allocated first, so that the large future is built in it, not copied.
                let runner = UpdateRunner::new(cache, client, group, turn);
                Box::into_pin(Box::write(Box::new_uninit(), runner.run())).await;
            }
        });
        async { result.await.unwrap_or(Err(Error::InDoubt)) }
    }

    /// Does the work of [`Write::Expire`](ringcache_common::command::Write::Expire) as an update,
    /// so that the new expiry is applied after the updates that are queued for `key`.
    pub(super) fn expire_by_update(
        &self,
        group: &Rc<Group>,
        key: Key,
        ttl: Option<Duration>,
    ) -> impl Future<Output = Result<Written, Error>> + use<> {
        let update = Update::new(async move |draft: &mut Draft| draft.expire(ttl));
        let updated = self.queue_update(group, key, update.needing_value(false));
        async move {
            Ok(updated.await?.tag.map_or(Written::NoValue, |tag| Written::Stored { tag, ttl }))
        }
    }

    /// Runs an `edit` whose first act is to replace whatever value the key has, and stores the
    /// result.
    ///
    /// The edit gets an empty draft, so the key is not read. The write has no condition, so it can
    /// be repeated after a node's failure.
    pub async fn overwrite<T>(
        &self,
        group: &Rc<Group>,
        key: Key,
        edit: impl AsyncFnOnce(&mut Draft) -> T,
    ) -> Result<T, Error> {
        let mut draft = Draft::new(None, group);
        draft.has_old_limits = !self.loader.client.supports_tables_and_locks();
        let result = edit(&mut draft).await;
        if let Some(write) = draft.into_write() {
            self.run(group, key, Request::Write(write, Condition::Always)).await?.into_written()?;
        }
        Ok(result)
    }
}
