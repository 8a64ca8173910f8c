//! Changes any number of keys in one step, on any nodes.
//!
//! As for one key, an edit works on drafts, and may run several times. The router first *holds* the
//! keys that the edit uses, which also brings their entries. It then runs the edit, and writes the
//! result, which releases the keys. That takes two round trips. If a run uses further keys, those are
//! held too, and the edit runs again.
//!
//! Nobody else reads or writes a key between its hold and its write. The update therefore takes effect
//! at one moment: when all its keys are held.
//!
//! | module | job |
//! |---|---|
//! | `drafts` | the entries while they are edited, and what a run has lacked |
//! | `entries` | holds the keys, and fetches what a run has lacked |
//! | `commit` | writes the drafts |
//! | `runner` | runs the waiting edits until a run counts |

mod commit;
mod drafts;
mod entries;
mod runner;

pub use drafts::{Drafts, MAX_KEYS, Need, too_many_keys};

use super::Update;
use super::queue::Waiting;
use crate::commands::Commands;
use crate::data::GroupKey;
use crate::group::Group;
use ringcache_common::error::Error;
use runner::UpdateRunner;

impl Commands {
    /// Runs `edit` for a client of `group`. The terms of [`Update::new`] apply.
    ///
    /// `first` is the lowest of the keys that the edit is known to use. Updates with the same `first`
    /// key wait in one queue, and share their holds and their writes.
    pub async fn update_several<T: Send + 'static>(
        &self,
        group: &Group,
        first: Option<GroupKey>,
        edit: impl AsyncFnMut(&mut Drafts) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let gates = match &first {
            Some((name, key)) => {
                let group = self.group_of(name)?;
                self.sampler.see(&self.cache.hot_keys, self.door, &group, key.as_bytes());
                self.cache.gates.ahead_of(&group, key, true)
            }
            None => self.cache.gates.ahead_of_group(group),
        };
        gates.wait().await?;
        let (Update { edit, hints, result }, commands) = (Update::new(edit), self.clone());
        // In a task, so that a client that hangs up leaves no key held.
        match first {
            Some(first) => {
                let turn = self.cache.updates_of_several.join(first, edit, hints);
                tokio::task::spawn_local(async move {
                    if let Ok(turn) = turn.await {
                        Box::pin(UpdateRunner::new(commands).run_turn(turn)).await;
                    }
                })
            }
            None => {
                let alone = Waiting::alone(edit, hints);
                tokio::task::spawn_local(Box::pin(UpdateRunner::new(commands).run_alone(alone)))
            }
        };
        Ok(result.await.unwrap_or(Err(Error::InDoubt))?.result)
    }

    /// Waits at the gates of a further `group` that an update is about to use.
    pub async fn pass_gates_of(&self, group: &Group) -> Result<(), Error> {
        self.cache.gates.ahead_of_group(group).wait().await
    }

    /// Refuses, with what to upgrade, if a node or a router cannot take part in such updates.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        self.loader.client.check_lock_support()
    }
}
