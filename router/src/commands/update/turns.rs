//! Has a router's threads take turns to update a key, so that they do not make each other start over.

use ahash::AHashMap;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::link::Op;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

/// The longest wait for a turn, and for an update to succeed.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// After so many lost tries, plain writes of the key through this router wait.
pub const TRIES_AMONG_PLAIN_WRITES: u32 = 3;

#[derive(Default)]
pub struct Turns {
    /// By the key's fingerprint.
    lines: Mutex<AHashMap<u64, Line>>,
    /// How many lines are starving. While it is 0, a plain write takes no lock.
    starving: AtomicUsize,
}

#[derive(Default)]
struct Line {
    lock: Arc<tokio::sync::Mutex<()>>,
    /// Those who wait, and the one whose turn it is.
    people: usize,
    /// Plain writes keep overtaking the update whose turn it is, so they must get in line too.
    is_starving: bool,
}

/// A place in a key's line, which ends when this is dropped.
pub struct Turn<'a> {
    turns: &'a Turns,
    key: u64,
    guard: Option<OwnedMutexGuard<()>>,
}

pub fn contended() -> Error {
    Error::Overloaded(format!("other writes of this key kept this one waiting for {PATIENCE:?}"))
}

impl Turns {
    /// Waits for the turn of the key of `op`.
    pub async fn wait(&self, op: &Op) -> Result<Turn<'_>, Error> {
        let key = op.fingerprint();
        let lock = {
            let mut lines = self.lines.lock();
            let line = lines.entry(key).or_default();
            line.people += 1;
            line.lock.clone()
        };
        let mut turn = Turn { turns: self, key, guard: None };
        turn.guard = Some(timeout(PATIENCE, lock.lock_owned()).await.map_err(|_| contended())?);
        Ok(turn)
    }

    #[inline]
    pub fn is_starving(&self, op: &Op) -> bool {
        self.starving.load(Relaxed) > 0
            && self.lines.lock().get(&op.fingerprint()).is_some_and(|line| line.is_starving)
    }
}

impl Turn<'_> {
    /// Has plain writes of the key wait until this turn is over.
    pub fn hold_back_plain_writes(&self) {
        if let Some(line) = self.turns.lines.lock().get_mut(&self.key)
            && !std::mem::replace(&mut line.is_starving, true)
        {
            self.turns.starving.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut lines = self.turns.lines.lock();
        let Some(line) = lines.get_mut(&self.key) else { return };
        if self.guard.is_some() && std::mem::take(&mut line.is_starving) {
            self.turns.starving.fetch_sub(1, Relaxed);
        }
        line.people -= 1;
        if line.people == 0 {
            lines.remove(&self.key);
        }
    }
}
