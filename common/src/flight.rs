//! Singleflight: concurrent callers that want the same thing share one piece of work.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};
use tokio::sync::Notify;

/// The work in progress, by key. Clones share it.
pub struct Flights<K, V>(Arc<Mutex<HashMap<K, Passenger<V>>>>);

/// The duty to do the work. It usually moves into a task of its own, so that the work outlives
/// the caller that started it. Dropping it, as a panic does, ends the flight without a result.
pub struct Pilot<K: Hash + Eq, V> {
    flights: Flights<K, V>,
    key: K,
    flight: Arc<Flight<V>>,
    result: Option<V>,
}

/// The right to the result of one flight.
pub struct Passenger<V>(Arc<Flight<V>>);

struct Flight<V> {
    result: OnceLock<Option<V>>,
    landed: Notify,
}

impl<K: Hash + Eq + Clone, V> Flights<K, V> {
    /// Boards the flight for `key`. If there was none, the caller also gets its [`Pilot`].
    pub fn board(&self, key: &K) -> (Passenger<V>, Option<Pilot<K, V>>) {
        let mut flights = self.0.lock();
        if let Some(passenger) = flights.get(key) {
            return (passenger.clone(), None);
        }
        let flight = Arc::new(Flight { result: OnceLock::new(), landed: Notify::new() });
        let passenger = Passenger(flight.clone());
        flights.insert(key.clone(), passenger.clone());
        (passenger, Some(Pilot { flights: self.clone(), key: key.clone(), flight, result: None }))
    }

    /// Boards the flight for `key` if there is one.
    pub fn join(&self, key: &K) -> Option<Passenger<V>> {
        self.0.lock().get(key).cloned()
    }
}

impl<K: Hash + Eq, V> Pilot<K, V> {
    /// Gives `result` to every passenger. Later callers start a new flight.
    pub fn land(mut self, result: V) {
        self.result = Some(result);
    }
}

impl<K: Hash + Eq, V> Drop for Pilot<K, V> {
    fn drop(&mut self) {
        // Removed first, so that a passenger who sees a failure and asks again starts afresh.
        self.flights.0.lock().remove(&self.key);
        self.flight.result.get_or_init(|| self.result.take());
        self.flight.landed.notify_waiters();
    }
}

impl<V: Clone> Passenger<V> {
    /// Waits for the result, which is `None` if the pilot was dropped without one.
    pub async fn arrive(self) -> Option<V> {
        loop {
            let landed = self.0.landed.notified();
            if let Some(result) = self.0.result.get() {
                return result.clone();
            }
            landed.await;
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

impl<V> Clone for Passenger<V> {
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
        let (first, pilot) = flights.board(&"k");
        let (second, no_pilot) = flights.board(&"k");
        assert!(no_pilot.is_none());
        assert!(flights.join(&"other").is_none());
        let land = async { pilot.unwrap().land(7) };
        assert_eq!(tokio::join!(first.arrive(), land, second.arrive()), (Some(7), (), Some(7)));
        assert!(flights.board(&"k").1.is_some());
    }

    #[tokio::test]
    async fn a_dropped_pilot_releases_its_passengers() {
        let flights = Flights::<_, u8>::default();
        let (passenger, pilot) = flights.board(&"k");
        drop(pilot);
        assert_eq!(passenger.arrive().await, None);
        assert!(flights.join(&"k").is_none());
    }
}
