//! Changes a key in any way, atomically, with nodes that know nothing of the change.
//!
//! An update edits a [`Draft`] of the entry here, and writes that back if the entry is unchanged.
//! If another write came between, it starts over. The updates that wait for one key share that
//! write, and the entry is guessed where it can be, so that one round trip may do.
//!
//! | module | job |
//! |---|---|
//! | `draft` | an entry while it is edited |
//! | `collection`, `remote` | the steps on its table, which may have stayed on the node |
//! | `edit` | one update, and the way back to its caller |
//! | `queue` | the edits that wait for each key, and whose turn it is |
//! | `runner` | runs the edits of one turn, until their result is written |
//! | `commit` | reads the entry for them, and writes their result if it is unchanged |
//! | `guesses` | the entries that updates have seen last |
//! | `several` | the same for an update of several keys |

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
    /// The edits of one key run in the order of these calls, even if the result is dropped.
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
                // Boxed, since most edits of a busy key never get a turn.
                Box::pin(UpdateRunner::new(cache, client, group, turn).run()).await;
            }
        });
        async { result.await.unwrap_or(Err(Error::InDoubt)) }
    }

    /// Does what [`Write::Expire`](ringcache_common::command::Write::Expire) would, as an update.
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

    /// Runs an edit that begins by replacing whatever is there. That needs no read, and can be
    /// repeated after a failure.
    pub async fn overwrite<T>(
        &self,
        group: &Rc<Group>,
        key: Key,
        edit: impl AsyncFnOnce(&mut Draft) -> T,
    ) -> Result<T, Error> {
        let mut draft = Draft::new(None, group);
        draft.has_old_limits = !self.loader.client.edits_in_place();
        let result = edit(&mut draft).await;
        if let Some(write) = draft.into_write() {
            self.run(group, key, Request::Write(write, Condition::Always)).await?.into_written()?;
        }
        Ok(result)
    }
}
