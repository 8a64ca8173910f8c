//! Empties a group for a client that does not wait for a reply.
//!
//! That client, or another, goes on at once, and takes the group for empty. But emptying it takes a
//! change of view, which would wipe the writes that came meanwhile. So a gate holds them back.

use super::Commands;
use super::gates::{ClosedGate, Scope};
use crate::cluster::change::Change;
use ringcache_common::error::Error;
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Flushes {
    /// The flushes that arrive during one change of view share the next.
    next: Option<Flush>,
    has_task: bool,
}

struct Flush {
    groups: BTreeSet<String>,
    _gate: ClosedGate,
}

impl Flushes {
    /// The flush for the task to do next. The task must end if there is none.
    fn take(&mut self) -> Option<Flush> {
        self.has_task = self.next.is_some();
        self.next.take()
    }
}

impl Commands {
    /// Begins to empty a group. No later command through this router runs before that is done.
    pub fn start_flush(&self, group: String) {
        let (cache, mut flushes) = (self.cache.clone(), self.cache.flushes.lock());
        let new =
            || Flush { groups: BTreeSet::new(), _gate: cache.gates.close(Scope::Everything).0 };
        flushes.next.get_or_insert_with(new).groups.insert(group);
        if std::mem::replace(&mut flushes.has_task, true) {
            return;
        }
        tokio::task::spawn_local(async move {
            let take = || cache.flushes.lock().take();
            while let Some(Flush { groups, _gate }) = take() {
                let change = Change::Empty(groups.into_iter().collect());
                if let Err(error) = cache.cluster.change(change).await {
                    log::warn!("a flush that asked for no reply has failed: {error}");
                }
            }
        });
    }

    /// Waits for the flushes that have been started. It is for commands that name no key.
    pub async fn after_flushes(&self) -> Result<(), Error> {
        self.cache.gates.ahead_of_all().wait().await
    }
}
