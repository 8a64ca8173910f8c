//! Changes a key in any way, atomically, with nodes that know nothing of the change.
//!
//! It reads the entry, edits a [`Draft`] of it here, and writes that back if the entry is
//! unchanged. If another write came between, it starts over.

use super::Commands;
use super::draft::Draft;
use super::turns::{PATIENCE, contended};
use crate::group::Group;
use ringcache_common::command::Written;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition};
use tokio::time::Instant;

/// After so many lost tries, plain writes of the key through this router wait.
const TRIES_AMONG_PLAIN_WRITES: u32 = 3;

/// How an update ended.
pub struct Updated<T> {
    /// What the edit returned, the last time that it ran.
    pub result: T,
    /// The tag of the value, if the update stored it or changed its expiry.
    pub tag: Option<Tag>,
}

impl Commands {
    /// Runs `edit` on the key's entry. It may run several times, and only the last counts.
    /// It makes any new value with [`Limits::new_value`](crate::data::Limits::new_value).
    pub async fn update<T>(
        &self,
        group: &Group,
        key: Key,
        mut edit: impl AsyncFnMut(&mut Draft) -> T,
    ) -> Result<Updated<T>, Error> {
        self.count(group, &key);
        self.after_flushes().await?;
        let (client, get) = (&self.loader.client, group.op(key, Action::GET));
        let turn = self.cache.turns.wait(&get).await?;
        let (deadline, mut tries) = (Instant::now() + PATIENCE, 0);
        while Instant::now() < deadline {
            let mut draft =
                Draft::new(self.finish_peek(client.start_read(get.clone())).await?, group);
            let (result, condition) = (edit(&mut draft).await, draft.condition());
            let Some(write) = draft.into_write() else { return Ok(Updated { result, tag: None }) };
            let action = write.into_action(condition, |ttl| group.terms(ttl));
            self.cache.limits.check_value(action.value().map_or(0, |value| value.len()))?;
            match client.write(get.with(action)).await?.try_into()? {
                Written::Stored { tag, .. } => return Ok(Updated { result, tag: Some(tag) }),
                Written::Deleted { .. } => return Ok(Updated { result, tag: None }),
                _ => tries += 1,
            }
            if tries == TRIES_AMONG_PLAIN_WRITES {
                turn.hold_back_plain_writes();
            }
        }
        Err(contended())
    }

    /// The same for an edit that begins by replacing whatever is there. That needs no read, and
    /// can be repeated after a failure.
    pub async fn overwrite<T>(
        &self,
        group: &Group,
        key: Key,
        edit: impl AsyncFnOnce(&mut Draft) -> T,
    ) -> Result<T, Error> {
        let mut draft = Draft::new(None, group);
        let result = edit(&mut draft).await;
        if let Some(write) = draft.into_write() {
            self.write(group, key, write, Condition::Always).await?;
        }
        Ok(result)
    }
}
