//! The connections of a server: who is at the other end of each, and how much it has asked.
//!
//! | module | job |
//! |---|---|
//! | `client` | one connection's counts, and the stream that keeps them |
//! | `recent` | counts the requests of the last minute |

mod client;
mod recent;

pub(super) use client::Metered;
pub use client::{Activity, Choices, Client, Endpoints};

use super::metrics::Protocol;
use parking_lot::Mutex;
use recent::RecentCount;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

/// The requests of closed connections are remembered for at most this many senders.
const MAX_FORMER_SENDERS: usize = 1024;

/// The connections that come from one host, by one protocol and under one name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Sender {
    /// Its IP address, or the path of the Unix socket that it uses.
    pub host: String,
    /// The name of its protocol.
    pub protocol: &'static str,
    /// What it has called itself, if anything.
    pub name: String,
}

/// A sender, and how much it has asked lately.
#[derive(Debug, serde::Serialize)]
pub struct BusySender {
    /// Who it is.
    #[serde(flatten)]
    pub sender: Sender,
    /// Its open connections.
    pub connections: usize,
    /// Its requests of the last 30 to 60 s, also on connections that have closed.
    pub recent_requests: u64,
}

/// The bytes that have gone each way, not counting those of TLS.
#[derive(Clone, Copy, Debug, Default)]
pub struct Transferred {
    /// From clients.
    pub received: u64,
    /// To clients.
    pub sent: u64,
}

impl std::ops::AddAssign for Transferred {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.sent += other.sent;
    }
}

/// All the connections of a server.
pub struct Clients {
    /// The periods of recent requests count from this moment.
    started: Instant,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    latest_id: u64,
    open: BTreeMap<u64, Arc<Client>>,
    /// Many programs open a connection for each page, so that the open ones show little of them.
    former_senders: BTreeMap<Sender, RecentCount>,
    /// The period in which `former_senders` was last cleared of those that have fallen silent.
    cleared_in: u64,
    /// What the closed connections have transferred, by protocol.
    of_closed: [Transferred; Protocol::ALL.len()],
}

/// Lists a connection until this is dropped.
pub(super) struct Listed<'a> {
    clients: &'a Clients,
    pub client: Arc<Client>,
    /// How many connections were open, with this one.
    pub open_count: usize,
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.clients.remove(&self.client);
    }
}

impl Clients {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), table: Mutex::default() }
    }

    pub(super) fn add(&self, protocol: Protocol, endpoints: Endpoints) -> Listed<'_> {
        let mut table = self.table.lock();
        table.latest_id += 1;
        let client = Arc::new(Client::new(table.latest_id, protocol, endpoints, self.started));
        table.open.insert(client.id, client.clone());
        Listed { clients: self, client, open_count: table.open.len() }
    }

    fn remove(&self, client: &Client) {
        let period = recent::period(self.started, Instant::now());
        let (sender, requests) = (client.sender(), client.recent_count());
        let table = &mut *self.table.lock();
        table.open.remove(&client.id);
        table.of_closed[client.protocol as usize] += client.transferred();
        if std::mem::replace(&mut table.cleared_in, period) != period {
            table.former_senders.retain(|_, count| count.total(period) > 0);
        }
        let has_room = table.former_senders.len() < MAX_FORMER_SENDERS
            || table.former_senders.contains_key(&sender);
        if has_room && requests.total(period) > 0 {
            table.former_senders.entry(sender).or_default().merge(requests, period);
        }
    }

    /// How many connections are open.
    pub fn open_count(&self) -> usize {
        self.table.lock().open.len()
    }

    /// How many connections there have been.
    pub fn count_ever(&self) -> u64 {
        self.table.lock().latest_id
    }

    /// The open connections that have not been told to close, the oldest first.
    pub fn open(&self) -> Vec<Arc<Client>> {
        self.table.lock().open.values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// The bytes of all the connections of a protocol so far.
    pub fn transferred(&self, protocol: Protocol) -> Transferred {
        let table = self.table.lock();
        let mut sum = table.of_closed[protocol as usize];
        for client in table.open.values().filter(|client| client.protocol == protocol) {
            sum += client.transferred();
        }
        sum
    }

    /// Up to `count` senders that have asked anything lately, the busiest first.
    pub fn busiest(&self, count: usize) -> Vec<BusySender> {
        let period = recent::period(self.started, Instant::now());
        let (open, former_senders) = {
            let table = self.table.lock();
            (Vec::from_iter(table.open.values().cloned()), table.former_senders.clone())
        };
        let of_open = open.iter().map(|client| (client.sender(), client.recent_count(), 1));
        let of_closed = former_senders.into_iter().map(|(sender, requests)| (sender, requests, 0));
        let mut senders = BTreeMap::new();
        for (sender, requests, connections) in of_open.chain(of_closed) {
            let busy = senders.entry(sender).or_insert_with_key(|sender| BusySender {
                sender: sender.clone(),
                connections: 0,
                recent_requests: 0,
            });
            busy.connections += connections;
            busy.recent_requests += requests.total(period);
        }
        let mut busiest = Vec::from_iter(senders.into_values());
        busiest.retain(|busy| busy.recent_requests > 0);
        busiest.sort_by_key(|busy| std::cmp::Reverse(busy.recent_requests));
        busiest.truncate(count);
        busiest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from(host: u16) -> Endpoints {
        let [high, low] = host.to_be_bytes();
        Endpoints::of_tcp(([10, 0, high, low], 5000).into(), ([10, 1, 0, 1], 6379).into(), 7)
    }

    #[test]
    fn closed_connections_count_for_their_host_and_their_number_is_bounded() {
        let clients = Clients::new();
        for host in (0..3000).chain([1; 50]) {
            let listed = clients.add(Protocol::Redis, from(host));
            listed.client.note_requests(2, "get", Instant::now());
        }
        let _still_open = clients.add(Protocol::Redis, from(1));
        let [busiest] = &clients.busiest(1)[..] else { panic!() };
        assert_eq!(busiest.sender.host, "10.0.0.1");
        assert_eq!((busiest.connections, busiest.recent_requests), (1, 102));
        assert_eq!(clients.table.lock().former_senders.len(), MAX_FORMER_SENDERS);
    }
}
