//! Singleflight: concurrent callers that want the same thing share one piece of work.
//!
//! A *flight* is one run of the work for one key. The first caller becomes the flight's [`Leader`]
//! and does the work. Every caller, including the first, gets a [`Waiter`] for the result.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};
use tokio::sync::Notify;

/// The flights that are in progress, by key. All clones refer to the same flights.
pub struct Flights<K, V>(Arc<Mutex<HashMap<K, Waiter<V>>>>);

/// The handle of the caller that must do a flight's work. It usually moves into a task of its own,
/// so that the work goes on if that caller is cancelled. Dropping the leader, as a panic does, ends
/// the flight without a result.
pub struct Leader<K: Hash + Eq, V> {
    flights: Flights<K, V>,
    key: K,
    flight: Arc<Flight<V>>,
    /// The result that `finish` has left for `drop` to publish.
    result: Option<V>,
}

/// A handle with which to wait for the result of one flight.
pub struct Waiter<V>(Arc<Flight<V>>);

struct Flight<V> {
    /// Set when the flight ends: to `None` if the leader was dropped without a result.
    result: OnceLock<Option<V>>,
    finished: Notify,
}

impl<K: Hash + Eq + Clone, V> Flights<K, V> {
    /// Returns a waiter for the flight of `key`. If no such flight is in progress, this starts one
    /// and also returns its [`Leader`], and the caller must do the work.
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

    /// Returns a waiter for the flight of `key`, or `None` if no such flight is in progress.
    pub fn join(&self, key: &K) -> Option<Waiter<V>> {
        self.0.lock().get(key).cloned()
    }
}

impl<K: Hash + Eq, V> Leader<K, V> {
    /// Ends the flight, and gives `result` to every waiter. Later callers start a new flight.
    pub fn finish(mut self, result: V) {
        self.result = Some(result);
    }
}

impl<K: Hash + Eq, V> Drop for Leader<K, V> {
    fn drop(&mut self) {
        // The flight is removed before its waiters are woken. A waiter that sees a failure and asks
        // again then starts a new flight, and cannot rejoin this one.
        self.flights.0.lock().remove(&self.key);
        self.flight.result.get_or_init(|| self.result.take());
        self.flight.finished.notify_waiters();
    }
}

impl<V: Clone> Waiter<V> {
    /// Waits for the flight to end. Returns its result, or `None` if the leader was dropped without
    /// a result.
    pub async fn wait(self) -> Option<V> {
        loop {
            // This comes before the check, so that a notification between the two is not lost.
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
    async fn callers_share_one_flight_until_it_finishes() {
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
