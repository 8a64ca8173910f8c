//! Gates hold back the commands that arrive while something else must happen first, such as a
//! flush.
//!
//! A command waits only for the gates that were closed when it arrived, so gates that close later
//! cannot starve it. [`Commands::start`](super::Commands::start) checks the gates for every command
//! on a key. Gates are local to one router.

use crate::group::Group;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::key::{Key, fingerprint};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Which commands a gate holds back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// All commands, while a flush is under way.
    Everything,
    /// All commands of the group with this fingerprint, while the group is emptied because it may
    /// have lost an index.
    AllOf(u64),
    /// The writes of the key with this fingerprint, during a rename without locks, or during an
    /// update that keeps losing to other writes. Such a gate only saves retries. Nothing relies on
    /// it for safety, since the writes of other routers go on.
    WritesOf(u64),
}

impl Scope {
    pub fn all_of(group: &Group) -> Self {
        Self::AllOf(fingerprint(&group.name_on_nodes().0, b""))
    }

    pub fn writes_of(group: &Group, key: &Key) -> Self {
        Self::WritesOf(fingerprint(&group.name_on_nodes().0, key.as_bytes()))
    }

    /// How long a command waits at a gate of this scope before it fails.
    fn max_wait(self) -> Duration {
        match self {
            Self::Everything | Self::AllOf(_) => Duration::from_secs(5),
            Self::WritesOf(_) => Duration::from_secs(10),
        }
    }

    /// What a command at a gate of this scope is waiting for, in the words of its error.
    fn cause(self) -> &'static str {
        match self {
            Self::Everything => "an earlier flush",
            Self::AllOf(_) => "emptying the group for a lost index",
            Self::WritesOf(_) => "another write of this key",
        }
    }
}

/// A gate's scope, and a number that is higher than those of the scope's gates that were closed
/// before it.
type GateId = (Scope, u64);

/// Tells the waiting commands that a gate has opened. The semaphore never has a permit. Opening the
/// gate closes the semaphore, which wakes the commands in the order in which they began to wait.
type OpenSignal = Arc<Semaphore>;

/// The gates of a router.
#[derive(Default)]
pub struct Gates {
    /// The gates that are closed, sorted by scope, and within a scope from the oldest to the
    /// latest.
    closed: Mutex<BTreeMap<GateId, OpenSignal>>,
    /// Whether `closed` has any gate. It changes only while `closed` is locked. While it is false,
    /// [`Self::hold_back`] need not lock the mutex.
    is_any_closed: AtomicBool,
}

/// A guard that keeps one gate closed until the guard is dropped.
pub struct ClosedGate {
    gates: Arc<Gates>,
    id: GateId,
    open_signal: OpenSignal,
}

/// The gates that one command must wait for.
pub struct GatesAhead(Vec<(Scope, OpenSignal)>);

impl Gates {
    /// Closes a new gate on `scope`, and returns its guard. Also returns the earlier gates of that
    /// scope or of everything, which the caller can wait for without waiting for its own gate.
    pub fn close(self: &Arc<Self>, scope: Scope) -> (ClosedGate, GatesAhead) {
        let open_signal = Arc::new(Semaphore::new(0));
        let mut closed = self.closed.lock();
        let ahead = GatesAhead::latest_of(&closed, [scope]);
        let latest = closed.range((scope, 0)..=(scope, u64::MAX)).next_back();
        let id = (scope, latest.map_or(0, |((_, number), _)| number + 1));
        closed.insert(id, open_signal.clone());
        self.is_any_closed.store(true, Relaxed);
        (ClosedGate { gates: self.clone(), id, open_signal }, ahead)
    }

    /// Whether a command on `key` that arrives now must wait. `writes` says whether the command may
    /// change the key.
    #[inline]
    pub fn hold_back(&self, group: &Group, key: &Key, writes: bool) -> bool {
        self.is_any_closed.load(Relaxed) && !self.ahead_of(group, key, writes).0.is_empty()
    }

    /// Returns the gates that a command on `key` must wait for if it arrives now.
    pub fn ahead_of(&self, group: &Group, key: &Key, writes: bool) -> GatesAhead {
        let of_key = writes.then(|| Scope::writes_of(group, key));
        GatesAhead::latest_of(&self.closed.lock(), [Scope::all_of(group)].into_iter().chain(of_key))
    }

    /// Returns the gates that a command of `group` must wait for, if its keys are not known yet.
    pub fn ahead_of_group(&self, group: &Group) -> GatesAhead {
        GatesAhead::latest_of(&self.closed.lock(), [Scope::all_of(group)])
    }

    /// Returns the gates that every command must wait for, even a command that names no key.
    pub fn ahead_of_all(&self) -> GatesAhead {
        GatesAhead::latest_of(&self.closed.lock(), None)
    }
}

impl GatesAhead {
    /// Picks the latest closed gate of [`Scope::Everything`], and of each of `scopes`.
    ///
    /// The gates of a flush or of a group open in the order in which they were closed, so waiting
    /// for the latest is enough. The gates of a key may open in another order, which at worst costs
    /// a retry.
    fn latest_of(
        closed: &BTreeMap<GateId, OpenSignal>,
        scopes: impl IntoIterator<Item = Scope>,
    ) -> Self {
        let latest = |scope| {
            let (_, gate) = closed.range((scope, 0)..=(scope, u64::MAX)).next_back()?;
            Some((scope, gate.clone()))
        };
        Self([Scope::Everything].into_iter().chain(scopes).filter_map(latest).collect())
    }

    /// Waits until all these gates are open. Fails if one of them stays closed for its scope's
    /// longest wait.
    pub async fn wait(self) -> Result<(), Error> {
        for (scope, open_signal) in self.0 {
            let limit = scope.max_wait();
            if timeout(limit, open_signal.acquire()).await.is_err() {
                let cause = scope.cause();
                return Err(Error::Overloaded(format!("{cause} has taken {limit:?}")));
            }
        }
        Ok(())
    }
}

impl Drop for ClosedGate {
    fn drop(&mut self) {
        let mut closed = self.gates.closed.lock();
        closed.remove(&self.id);
        self.gates.is_any_closed.store(!closed.is_empty(), Relaxed);
        self.open_signal.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    fn key(name: &'static str) -> Key {
        Key::new(name).unwrap()
    }

    #[test]
    fn a_keys_gate_holds_back_only_its_writes_and_a_flush_holds_back_everything() {
        let (gates, group) = (Arc::<Gates>::default(), Group::default());
        let held_back = || {
            [("a", true), ("a", false), ("b", true)]
                .map(|(name, writes)| gates.hold_back(&group, &key(name), writes))
        };
        let rename = gates.close(Scope::writes_of(&group, &key("a")));
        assert_eq!(held_back(), [true, false, false]);
        let flush = gates.close(Scope::Everything);
        assert_eq!(held_back(), [true; 3]);
        drop((rename, flush));
        assert_eq!(held_back(), [false; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_waits_for_earlier_gates_alone_and_not_for_ever() {
        let gates = Arc::<Gates>::default();
        let first = gates.close(Scope::Everything);
        let mut early = Box::pin(gates.ahead_of_all().wait());
        let _second = gates.close(Scope::Everything);
        assert_eq!((&mut early).now_or_never(), None);
        drop(first);
        assert_eq!(early.await, Ok(()));
        let refusal = Error::Overloaded("an earlier flush has taken 5s".into());
        assert_eq!(gates.ahead_of_all().wait().await, Err(refusal));
    }
}
