//! Changes a key in any way, atomically, with nodes that know nothing of the change.
//!
//! An update edits a [`Draft`] of the entry here, and writes that back if the entry is unchanged.
//! If another write came between, it starts over. The updates of one key that wait on a thread
//! share that write, and the entry is guessed where it can be, so that one round trip may do.
//!
//! | module | job |
//! |---|---|
//! | `draft` | an entry while it is edited |
//! | `line` | the edits of a key that wait on one thread |
//! | `writer` | the task that runs them, and writes the result |
//! | `turns` | has the threads take turns on a key |
//! | `guesses` | the entries that updates have seen last |

mod draft;
mod guesses;
mod line;
mod turns;
mod writer;

pub use draft::Draft;
pub(super) use guesses::Guesses;
pub(super) use line::Lines;
pub use line::{PendingUpdate, Updated};
pub(super) use turns::{PATIENCE, TRIES_AMONG_PLAIN_WRITES, Turn, Turns, contended};

use super::Commands;
use crate::group::Group;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::Condition;
use std::rc::Rc;
use writer::LineWriter;

impl Commands {
    /// Runs `edit` on the key's entry. It may run several times, also on an entry that the key does
    /// not have, and only the last run counts. If it fails, it must leave the draft as it was.
    /// It makes any new value with [`Limits::new_value`](crate::data::Limits::new_value).
    ///
    /// The edits of one key run in the order in which this thread started them.
    pub fn start_update<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        edit: impl AsyncFnMut(&mut Draft) -> T + 'static,
    ) -> PendingUpdate<T> {
        self.count(group, &key);
        let (pending, new_line) = self.lines.join(group.name_on_nodes(), &key, edit);
        if let Some(line) = new_line {
            let (cache, client) = (self.cache.clone(), self.loader.client.clone());
            tokio::task::spawn_local(LineWriter::new(cache, client, group.clone(), line).run());
        }
        pending
    }

    /// Runs an edit that begins by replacing whatever is there. That needs no read, and can be
    /// repeated after a failure.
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
