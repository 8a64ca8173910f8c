//! Singleflight: concurrent callers that want the same thing share one piece of work.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};
use tokio::sync::Notify;

/// The work in progress, by key. Clones share it.
pub struct Flights<K, V>(Arc<Mutex<HashMap<K, Waiter<V>>>>);

/// The duty to do the work. It usually moves into a task of its own, so that the work outlives
/// the caller that started it. Dropping it, as a panic does, ends the flight without a result.
pub struct Leader<K: Hash + Eq, V> {
    flights: Flights<K, V>,
    key: K,
    flight: Arc<Flight<V>>,
    result: Option<V>,
}

/// The right to the result of one flight.
pub struct Waiter<V>(Arc<Flight<V>>);

struct Flight<V> {
    result: OnceLock<Option<V>>,
    finished: Notify,
}

impl<K: Hash + Eq + Clone, V> Flights<K, V> {
    /// Boards the flight for `key`. If there was none, the caller also gets its [`Leader`].
    pub fn join_or_start(&self, key: &K) -> (Waiter<V>, Option<Leader<K, V>>) {
        let mut flights = self.0.lock();
        if let Some(waiter) = flights.get(key) {
            return (waiter.clone(), None);
        }
        let flight = Arc::new(Flight { result: OnceLock::new(), finished: Notify::new() });
        let waiter = Waiter(flight.clone());
        flights.insert(key.clone(), waiter.clone());
        (waiter, Some(Leader { flights: self.clone(), key: key.clone(), flight, result: None }))
    }

    /// Boards the flight for `key` if there is one.
    pub fn join(&self, key: &K) -> Option<Waiter<V>> {
        self.0.lock().get(key).cloned()
    }
}

impl<K: Hash + Eq, V> Leader<K, V> {
    /// Gives `result` to every passenger. Later callers start a new flight.
    pub fn finish(mut self, result: V) {
        self.result = Some(result);
    }
}

impl<K: Hash + Eq, V> Drop for Leader<K, V> {
    fn drop(&mut self) {
        // Removed first, so that a passenger who sees a failure and asks again starts afresh.
        self.flights.0.lock().remove(&self.key);
        self.flight.result.get_or_init(|| self.result.take());
        self.flight.finished.notify_waiters();
    }
}

impl<V: Clone> Waiter<V> {
    /// Waits for the result, which is `None` if the pilot was dropped without one.
    pub async fn wait(self) -> Option<V> {
        loop {
            let finished = self.0.finished.notified();
            if let Some(result) = self.0.result.get() {
                return result.clone();
            }
            finished.await;
        }
    }
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K, V> Clone for Flights<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V> Clone for Waiter<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn callers_share_one_flight_until_it_lands() {
        let flights = Flights::default();
        let (first, leader) = flights.join_or_start(&"k");
        let (second, no_leader) = flights.join_or_start(&"k");
        assert!(no_leader.is_none());
        assert!(flights.join(&"other").is_none());
        let finish = async { leader.unwrap().finish(7) };
        assert_eq!(tokio::join!(first.wait(), finish, second.wait()), (Some(7), (), Some(7)));
        assert!(flights.join_or_start(&"k").1.is_some());
    }

    #[tokio::test]
    async fn a_dropped_leader_releases_its_waiters() {
        let flights = Flights::<_, u8>::default();
        let (waiter, leader) = flights.join_or_start(&"k");
        drop(leader);
        assert_eq!(waiter.wait().await, None);
        assert!(flights.join(&"k").is_none());
    }
}
