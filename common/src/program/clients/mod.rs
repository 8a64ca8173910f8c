//! The list of a server's connections: who is at the other end of each, and how busy each is.
//!
//! The list serves `CLIENT LIST`, `/admin/clients` and the status page, and is what the connection
//! limit counts. To show which application is busy, connections are grouped by [`Source`].
//!
//! | module | job |
//! |---|---|
//! | `client` | the record of one connection |
//! | `metered` | the stream that counts a connection's bytes, and ends it when it is killed |
//! | `recent` | counts the requests of the last 30 to 60 s |

mod client;
mod metered;
mod recent;

pub use client::{Activity, Choices, Client, Endpoints};
pub(super) use metered::Metered;

use super::metrics::Protocol;
use parking_lot::Mutex;
use recent::RecentCount;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

/// The most sources for which the requests of closed connections are remembered. The closed
/// connections of any further source are not counted.
const MAX_FORMER_SOURCES: usize = 1024;

/// Where requests come from. All connections with the same host, protocol and name are one source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Source {
    /// The client's IP address, or the path of the Unix socket that it uses.
    pub host: String,
    /// The name of the protocol.
    pub protocol: &'static str,
    /// The name from `CLIENT SETNAME`, which is empty if the client has given none.
    pub name: String,
}

/// A source, and how many requests it has made lately.
#[derive(Debug, serde::Serialize)]
pub struct BusySource {
    /// The host, protocol and name.
    #[serde(flatten)]
    pub source: Source,
    /// How many connections the source has open.
    pub connections: usize,
    /// The source's requests in the last 30 to 60 s, including those on connections that have
    /// closed.
    pub recent_requests: u64,
}

/// The bytes that have gone each way, not counting the overhead of TLS.
#[derive(Clone, Copy, Debug, Default)]
pub struct Transferred {
    /// The bytes received from clients.
    pub received: u64,
    /// The bytes sent to clients.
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
    /// The moment from which the periods of recent requests are numbered.
    started: Instant,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// The id of the newest connection. Ids count up from 1.
    latest_id: u64,
    /// The open connections, by id.
    open: BTreeMap<u64, Arc<Client>>,
    /// The recent requests of closed connections. Many applications open a connection for each web
    /// page that they serve, so the open connections alone would show little of their load.
    former_sources: BTreeMap<Source, RecentCount>,
    /// The period in which the sources with no recent requests were last removed from
    /// `former_sources`.
    pruned_in_period: u64,
    /// The bytes that closed connections have transferred, indexed by protocol.
    of_closed: [Transferred; Protocol::ALL.len()],
}

impl Table {
    /// Adds the recent requests of a connection that has closed to those of its source.
    fn remember_requests(&mut self, source: Source, requests: RecentCount, period: u64) {
        if self.pruned_in_period != period {
            self.pruned_in_period = period;
            self.former_sources.retain(|_, count| count.total(period) > 0);
        }
        let has_room = self.former_sources.len() < MAX_FORMER_SOURCES
            || self.former_sources.contains_key(&source);
        if has_room && requests.total(period) > 0 {
            self.former_sources.entry(source).or_default().merge(requests, period);
        }
    }
}

/// Keeps a connection in the list of open connections until this is dropped.
pub(super) struct Registration<'a> {
    clients: &'a Clients,
    pub client: Arc<Client>,
    /// How many connections were open when this one was added, including this one.
    pub open_count: usize,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.clients.remove(&self.client);
    }
}

impl Clients {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), table: Mutex::default() }
    }

    pub(super) fn add(&self, protocol: Protocol, endpoints: Endpoints) -> Registration<'_> {
        let mut table = self.table.lock();
        table.latest_id += 1;
        let client = Arc::new(Client::new(table.latest_id, protocol, endpoints, self.started));
        table.open.insert(client.id, client.clone());
        Registration { clients: self, client, open_count: table.open.len() }
    }

    fn remove(&self, client: &Client) {
        let period = recent::period(self.started, Instant::now());
        let source = client.source();
        let requests = client.recent_count();
        let mut table = self.table.lock();
        table.open.remove(&client.id);
        table.of_closed[client.protocol as usize] += client.transferred();
        table.remember_requests(source, requests, period);
    }

    /// Returns how many connections are open.
    pub fn open_count(&self) -> usize {
        self.table.lock().open.len()
    }

    /// Returns how many connections the server has accepted since it started.
    pub fn count_ever(&self) -> u64 {
        self.table.lock().latest_id
    }

    /// Returns the open connections that have not been killed, the oldest first.
    pub fn open(&self) -> Vec<Arc<Client>> {
        self.table.lock().open.values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// Returns the bytes that all connections of `protocol`, open or closed, have transferred.
    pub fn transferred(&self, protocol: Protocol) -> Transferred {
        let table = self.table.lock();
        let mut sum = table.of_closed[protocol as usize];
        for client in table.open.values().filter(|client| client.protocol == protocol) {
            sum += client.transferred();
        }
        sum
    }

    /// Returns up to `count` sources that have made requests in the last 30 to 60 s, the busiest
    /// first.
    pub fn busiest(&self, count: usize) -> Vec<BusySource> {
        let period = recent::period(self.started, Instant::now());
        let (open, former_sources) = {
            let table = self.table.lock();
            (Vec::from_iter(table.open.values().cloned()), table.former_sources.clone())
        };
        let of_open = open.iter().map(|client| (client.source(), client.recent_count(), 1));
        let of_closed = former_sources.into_iter().map(|(source, requests)| (source, requests, 0));
        let mut sources = BTreeMap::new();
        for (source, requests, connections) in of_open.chain(of_closed) {
            let busy = sources.entry(source).or_insert_with_key(|source| BusySource {
                source: source.clone(),
                connections: 0,
                recent_requests: 0,
            });
            busy.connections += connections;
            busy.recent_requests += requests.total(period);
        }
        let mut busiest = Vec::from_iter(sources.into_values());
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
            let registration = clients.add(Protocol::Redis, from(host));
            registration.client.note_requests(2, "get", Instant::now());
        }
        let _still_open = clients.add(Protocol::Redis, from(1));
        let [busiest] = &clients.busiest(1)[..] else { panic!() };
        assert_eq!(busiest.source.host, "10.0.0.1");
        assert_eq!((busiest.connections, busiest.recent_requests), (1, 102));
        assert_eq!(clients.table.lock().former_sources.len(), MAX_FORMER_SOURCES);
    }
}
