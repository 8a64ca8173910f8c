//! Empties a group for a client that does not wait for a reply.
//!
//! That client, or another, goes on at once, and takes the group for empty. But emptying it takes a
//! change of view. So commands that arrive meanwhile wait for that, or it would wipe their writes.

use super::Commands;
use crate::cluster::change::Change;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Flushes {
    asked: Mutex<Asked>,
    /// Changes only with `asked` locked. While it is false, a command takes no lock.
    is_under_way: AtomicBool,
    done: watch::Sender<Ticket>,
}

#[derive(Default)]
struct Asked {
    /// Those that no change of view has been begun for.
    groups: BTreeSet<String>,
    latest: Ticket,
}

/// Counts the flushes.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Ticket(u64);

impl Flushes {
    /// The flush that a command which arrives now must wait for, if there is one.
    #[inline]
    pub fn ahead(&self) -> Option<Ticket> {
        self.is_under_way.load(Relaxed).then(|| self.asked.lock().latest)
    }

    pub async fn wait(&self, ahead: Option<Ticket>) -> Result<(), Error> {
        let Some(ticket) = ahead else { return Ok(()) };
        let mut done = self.done.subscribe();
        match Box::pin(timeout(PATIENCE, done.wait_for(|done| *done >= ticket))).await {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::Overloaded(format!("an earlier flush has taken {PATIENCE:?}"))),
        }
    }

    /// The groups to empty next, and the last flush that this covers.
    fn take(&self) -> Option<(Vec<String>, Ticket)> {
        let Asked { groups, latest } = &mut *self.asked.lock();
        self.is_under_way.store(!groups.is_empty(), Relaxed);
        (!groups.is_empty()).then(|| (Vec::from_iter(std::mem::take(groups)), *latest))
    }
}

impl Commands {
    /// Begins to empty a group. No later command through this router runs before that is done.
    pub fn start_flush(&self, group: String) {
        let mut asked = self.cache.flushes.asked.lock();
        asked.groups.insert(group);
        asked.latest.0 += 1;
        if self.cache.flushes.is_under_way.swap(true, Relaxed) {
            return;
        }
        let cache = self.cache.clone();
        tokio::task::spawn_local(async move {
            while let Some((groups, ticket)) = cache.flushes.take() {
                if let Err(error) = cache.cluster.change(Change::Empty(groups)).await {
                    log::warn!("a flush that asked for no reply has failed: {error}");
                }
                cache.flushes.done.send_replace(ticket);
            }
        });
    }

    /// Waits for the flushes that have been started.
    pub async fn after_flushes(&self) -> Result<(), Error> {
        self.cache.flushes.wait(self.cache.flushes.ahead()).await
    }
}
