//! Empties a group for a client that does not wait for a reply.
//!
//! That client, or another, goes on at once and assumes that the group is empty. But emptying a
//! group takes a change of view, which would also wipe the writes that came meanwhile. So a gate
//! holds back all commands until the view has changed.

use super::Commands;
use super::gates::{ClosedGate, Scope};
use crate::cluster::change::Change;
use ringcache_common::error::Error;
use std::collections::BTreeSet;

/// A router's flushes that have not begun, and whether a task is there to carry them out.
#[derive(Default)]
pub struct Flushes {
    /// The flush that waits for the task. All requests that arrive during one change of view are
    /// merged here, and share the next change.
    next: Option<Flush>,
    has_task: bool,
}

/// The groups that one change of view is to empty, and the gate that stays closed until then.
struct Flush {
    groups: BTreeSet<String>,
    _gate: ClosedGate,
}

impl Flushes {
    /// Takes the next flush for the task. After `None` the task must end, because the next request
    /// will spawn a new task.
    fn take(&mut self) -> Option<Flush> {
        self.has_task = self.next.is_some();
        self.next.take()
    }
}

impl Commands {
    /// Begins to empty `group`, and returns at once. Later commands through this router wait until
    /// the change of view has been made. A failure is only logged.
    pub fn start_flush(&self, group: String) {
        let cache = self.cache.clone();
        let mut flushes = self.cache.flushes.lock();
        let flush = flushes.next.get_or_insert_with(|| {
            let (gate, _earlier_gates) = cache.gates.close(Scope::Everything);
            Flush { groups: BTreeSet::new(), _gate: gate }
        });
        flush.groups.insert(group);
        if flushes.has_task {
            return;
        }
        flushes.has_task = true;
        tokio::task::spawn_local(async move {
            // The closure unlocks the mutex before the body of the loop awaits.
            let take = || cache.flushes.lock().take();
            while let Some(Flush { groups, _gate }) = take() {
                let change = Change::Empty(groups.into_iter().collect());
                if let Err(error) = cache.cluster.change(change).await {
                    log::warn!("a flush that asked for no reply has failed: {error}");
                }
            }
        });
    }

    /// Waits for the flushes that have been started, and fails if they take too long. This is for
    /// commands that name no key, since [`Self::start`] makes the other commands wait.
    pub async fn wait_for_flushes(&self) -> Result<(), Error> {
        self.cache.gates.ahead_of_all().wait().await
    }
}
