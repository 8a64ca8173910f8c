//! Changes any number of keys atomically, on any nodes.
//!
//! As in an update of one key, an edit works on drafts, and may run several times. The router first
//! locks the keys that the edit uses, and each lock's grant brings the key's entry. The router then
//! runs the edit and writes the drafts, and each write ends its key's lock. That takes two round
//! trips. If a run uses further keys, the router locks those too, and runs the edit again.
//!
//! Nobody else reads or writes a key between its lock and its write. The update therefore takes
//! effect at one moment: when all its keys are locked.
//!
//! | module | job |
//! |---|---|
//! | `drafts` | the entries while they are edited, and a record of what a run has lacked |
//! | `entries` | locks the keys, and fetches what a run has lacked |
//! | `commit` | writes the drafts |
//! | `runner` | runs the waiting edits until a run counts |

mod commit;
mod drafts;
mod entries;
mod runner;

pub use drafts::{Drafts, MAX_KEYS, Need, too_many_keys};

use super::Update;
use super::queue::WaitingEdit;
use crate::commands::Commands;
use crate::data::GroupKey;
use crate::group::Group;
use ringcache_common::error::Error;
use runner::SeveralKeysRunner;

impl Commands {
    /// Runs `edit` as an atomic update of several keys, for a client of `group`, and returns the
    /// result of its last run. The edit must follow the rules of [`Update::new`].
    ///
    /// `lowest_key` is the lowest of the keys that the edit is known to use, or `None` if no key is
    /// known before the edit runs. Updates with the same lowest key wait in one queue, and share
    /// their locks and their writes.
    pub async fn update_several<T: Send + 'static>(
        &self,
        group: &Group,
        lowest_key: Option<GroupKey>,
        edit: impl AsyncFnMut(&mut Drafts) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let gates = match &lowest_key {
            Some((name, key)) => {
                let group = self.group_of(name)?;
                self.sampler.note_request(&self.cache.hot_keys, self.door, &group, key.as_bytes());
                self.cache.gates.ahead_of(&group, key, true)
            }
            None => self.cache.gates.ahead_of_group(group),
        };
        gates.wait().await?;
        let Update { edit, hints, result } = Update::new(edit);
        let commands = self.clone();
        // The update runs in a task of its own, so that a client that hangs up leaves no key
        // locked.
        match lowest_key {
            Some(lowest_key) => {
                let turn = self.cache.updates_of_several.join(lowest_key, edit, hints);
                tokio::task::spawn_local(async move {
                    if let Ok(turn) = turn.await {
                        Box::pin(SeveralKeysRunner::new(commands).run_turn(turn)).await;
                    }
                })
            }
            None => {
                let alone = WaitingEdit::alone(edit, hints);
                tokio::task::spawn_local(Box::pin(
                    SeveralKeysRunner::new(commands).run_alone(alone),
                ))
            }
        };
        Ok(result.await.unwrap_or(Err(Error::InDoubt))?.result)
    }

    /// Waits for the closed gates of `group`. [`Self::update_several`] waits for the gates of only
    /// one group, so its caller must call this for each further group that the update will use.
    pub async fn pass_gates_of(&self, group: &Group) -> Result<(), Error> {
        self.cache.gates.ahead_of_group(group).wait().await
    }

    /// Fails if some node or router is too old for updates of several keys. The error says what to
    /// upgrade.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        self.loader.client.check_lock_support()
    }
}
