//! Gates hold back the commands that arrive while something must happen first.
//!
//! A command waits only for the gates that were closed when it arrived, so later ones cannot starve
//! it. [`Commands::start`](super::Commands::start) looks at them for every command on a key.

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
    /// All of them, for a flush.
    Everything,
    /// Those of the group with this fingerprint, while it is emptied for the loss of an index.
    AllOf(u64),
    /// The writes of the key with this fingerprint: for a rename without holds, or for an update that other
    /// writes keep overtaking. That only spares retries, and other routers' writes go on.
    WritesOf(u64),
}

impl Scope {
    pub fn all_of(group: &Group) -> Self {
        Self::AllOf(fingerprint(&group.name_on_nodes().0, b""))
    }

    pub fn writes_of(group: &Group, key: &Key) -> Self {
        Self::WritesOf(fingerprint(&group.name_on_nodes().0, key.as_bytes()))
    }

    /// The longest wait at such a gate, and what the wait is for.
    fn limit(self) -> (Duration, &'static str) {
        match self {
            Self::Everything => (Duration::from_secs(5), "an earlier flush"),
            Self::AllOf(_) => (Duration::from_secs(5), "emptying the group for a lost index"),
            Self::WritesOf(_) => (Duration::from_secs(10), "another write of this key"),
        }
    }
}

/// Has no permits, and is closed when its gate opens. That wakes its waiters in the order of their coming.
type Opening = Arc<Semaphore>;

/// The gates of a router.
#[derive(Default)]
pub struct Gates {
    /// By scope, and within a scope in the order in which they were closed.
    closed: Mutex<BTreeMap<(Scope, u64), Opening>>,
    /// Changes only with `closed` locked. While it is false, a command takes no lock.
    is_any_closed: AtomicBool,
}

/// Keeps a gate closed until it is dropped.
pub struct ClosedGate {
    gates: Arc<Gates>,
    place: (Scope, u64),
    opening: Opening,
}

/// The gates that one command must wait for.
pub struct GatesAhead(Vec<(Scope, Opening)>);

impl Gates {
    /// Closes a gate. Also returns the gates that its owner must wait for itself.
    pub fn close(self: &Arc<Self>, scope: Scope) -> (ClosedGate, GatesAhead) {
        let (opening, mut closed) = (Arc::new(Semaphore::new(0)), self.closed.lock());
        let ahead = GatesAhead::among(&closed, [scope]);
        let latest = closed.range((scope, 0)..=(scope, u64::MAX)).next_back();
        let place = (scope, latest.map_or(0, |((_, number), _)| number + 1));
        closed.insert(place, opening.clone());
        self.is_any_closed.store(true, Relaxed);
        (ClosedGate { gates: self.clone(), place, opening }, ahead)
    }

    /// Whether a command that arrives now must wait.
    #[inline]
    pub fn hold_back(&self, group: &Group, key: &Key, writes: bool) -> bool {
        self.is_any_closed.load(Relaxed) && !self.ahead_of(group, key, writes).0.is_empty()
    }

    /// What such a command must wait for.
    pub fn ahead_of(&self, group: &Group, key: &Key, writes: bool) -> GatesAhead {
        let of_key = writes.then(|| Scope::writes_of(group, key));
        GatesAhead::among(&self.closed.lock(), [Scope::all_of(group)].into_iter().chain(of_key))
    }

    /// The same, for a command of `group` whose keys are not known yet.
    pub fn ahead_of_group(&self, group: &Group) -> GatesAhead {
        GatesAhead::among(&self.closed.lock(), [Scope::all_of(group)])
    }

    /// The same, for a command that names no key.
    pub fn ahead_of_all(&self) -> GatesAhead {
        GatesAhead::among(&self.closed.lock(), None)
    }
}

impl GatesAhead {
    /// The gates of a scope open in order, so only the latest of each matters.
    fn among(
        closed: &BTreeMap<(Scope, u64), Opening>,
        own: impl IntoIterator<Item = Scope>,
    ) -> Self {
        let latest = |scope| {
            let (_, gate) = closed.range((scope, 0)..=(scope, u64::MAX)).next_back()?;
            Some((scope, gate.clone()))
        };
        Self([Scope::Everything].into_iter().chain(own).filter_map(latest).collect())
    }

    /// Waits until they are all open.
    pub async fn wait(self) -> Result<(), Error> {
        for (scope, opening) in self.0 {
            let (limit, cause) = scope.limit();
            if timeout(limit, opening.acquire()).await.is_err() {
                return Err(Error::Overloaded(format!("{cause} has taken {limit:?}")));
            }
        }
        Ok(())
    }
}

impl Drop for ClosedGate {
    fn drop(&mut self) {
        let mut closed = self.gates.closed.lock();
        closed.remove(&self.place);
        self.gates.is_any_closed.store(!closed.is_empty(), Relaxed);
        self.opening.close();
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
