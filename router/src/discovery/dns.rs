//! Turns the A, AAAA or SRV records of the name in `--discover` into a list of nodes.

use super::resolver::Resolver;
use super::source::Source;
use crate::address::Address;
use futures_util::future::{self, Either};
use futures_util::{StreamExt, stream};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use ringcache_common::client::KnownHosts;
use ringcache_common::text::printable;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::pin;
use std::time::Duration;
use tokio::time::{Instant, timeout, timeout_at};

/// The time limit for looking up the records of the name in `--discover`. With SRV records, the
/// look-ups of all the targets' addresses then share a second period of this length.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
/// The most SRV targets whose addresses are looked up at a time.
const MAX_CONCURRENT_LOOKUPS: usize = 16;

/// Looks up the nodes of one [`Source`].
pub struct Dns {
    resolver: Resolver,
    source: Source,
    /// The IP addresses of the SRV targets that are reached over TLS. The router connects to those
    /// by name, and the system's resolver may not know the names that `--dns-server` has. So each
    /// look-up stores the addresses in this table, which the router consults when it connects.
    /// `None` without `--dns-server`.
    pub known_hosts: Option<KnownHosts>,
}

/// The result of one successful look-up.
pub struct Answer {
    /// The listed nodes. [`Dns::look_up`] returns at least one that has an address.
    pub nodes: Vec<ListedNode>,
    /// `A` or `AAAA`, if that query failed while the other one found records. The answer then says
    /// nothing about the nodes of that IP family.
    pub failed_query: Option<RecordType>,
    /// The longest TTL among the records, which is how long a cache may repeat this answer.
    pub ttl: Duration,
}

/// A node as DNS lists it.
pub struct ListedNode {
    /// The name that the node gets if it joins. For an A or AAAA record this is `ip:port`. For an
    /// SRV record it is the target, or `target:port` if the target is listed with several ports.
    pub name: String,
    /// For an SRV record, whichever of `target` and `target:port` is not `name`. A node has joined
    /// under the alias if the number of its target's ports has changed since. It keeps that name,
    /// and so its keys.
    pub alias: Option<String>,
    /// Where the node can be reached. Empty for an SRV target whose addresses were not found.
    pub addresses: Vec<Address>,
}

impl Dns {
    pub fn new(
        source: Source,
        server: Option<SocketAddr>,
        hosts: KnownHosts,
    ) -> Result<Self, String> {
        Ok(Self { resolver: Resolver::new(server)?, source, known_hosts: server.map(|_| hosts) })
    }

    /// Returns whether each IP address is listed as a node of its own, as it is for `dns:`. A node
    /// with two addresses then appears twice in an answer.
    pub fn has_a_node_per_address(&self) -> bool {
        self.source.port.is_some()
    }

    /// Asks DNS for the nodes. An answer in which no node has an address is an error.
    pub async fn look_up(&self) -> Result<Answer, String> {
        let answer = match self.source.port {
            Some(port) => self.look_up_addresses(port).await,
            None => self.look_up_services().await,
        };
        let answer = answer.and_then(|answer| {
            if answer.nodes.iter().all(|node| node.addresses.is_empty()) {
                return Err("it has no records, or they lead to no address".into());
            }
            Ok(answer)
        });
        answer.map_err(|cause| printable(format!("{}: {cause}", self.source.name)))
    }

    /// Returns the records of type `kind` for the name in `--discover`.
    async fn source_records(&self, kind: RecordType) -> Result<Vec<Record>, String> {
        let records = timeout(LOOKUP_TIMEOUT, self.resolver.records(&self.source.name, kind)).await;
        records.unwrap_or_else(|_| Err("no answer in time".into()))
    }

    /// Lists a node at `port` for each A and AAAA record. One of the two queries may fail if the
    /// other finds records.
    async fn look_up_addresses(&self, port: u16) -> Result<Answer, String> {
        let [ipv4, ipv6] = [RecordType::A, RecordType::AAAA].map(|kind| self.source_records(kind));
        let (records, failed_query) = match future::join(ipv4, ipv6).await {
            (Ok(ipv4), Ok(ipv6)) => ([ipv4, ipv6].concat(), None),
            (Ok(ipv4), Err(_)) if !ipv4.is_empty() => (ipv4, Some(RecordType::AAAA)),
            (Err(_), Ok(ipv6)) if !ipv6.is_empty() => (ipv6, Some(RecordType::A)),
            (Err(cause), _) | (_, Err(cause)) => return Err(cause),
        };
        let listed = |ip| {
            let name = SocketAddr::new(ip, port).to_string();
            ListedNode { addresses: Vec::from_iter(self.address(&name)), name, alias: None }
        };
        let nodes = ips_in(&records).into_iter().map(listed).collect();
        Ok(Answer { nodes, failed_query, ttl: longest_ttl(&records) })
    }

    /// Lists a node for each target and port in the SRV records. Priorities and weights are
    /// ignored, and so is the target `.`, which means that the service is not offered.
    async fn look_up_services(&self) -> Result<Answer, String> {
        let records = self.source_records(RecordType::SRV).await?;
        let services =
            BTreeSet::from_iter(records.iter().filter_map(|record| match &record.data {
                RData::SRV(service) if !service.target.is_root() => {
                    Some((service.target.to_lowercase(), service.port))
                }
                _ => None,
            }));
        let deadline = Instant::now() + LOOKUP_TIMEOUT;
        let listed = services.iter().map(async |(target, port)| {
            let host = target.to_ascii().trim_end_matches('.').to_owned();
            let addresses = timeout_at(deadline, self.target_addresses(target, &host, *port)).await;
            let has_other_ports = services
                .iter()
                .any(|(other_target, other_port)| other_target == target && other_port != port);
            let with_port = format!("{host}:{port}");
            let (name, alias) = if has_other_ports { (with_port, host) } else { (host, with_port) };
            ListedNode { name, alias: Some(alias), addresses: addresses.unwrap_or_default() }
        });
        let nodes = stream::iter(listed).buffered(MAX_CONCURRENT_LOOKUPS).collect().await;
        Ok(Answer { nodes, failed_query: None, ttl: longest_ttl(&records) })
    }

    /// Returns the addresses of the SRV `target`, whose name as text is `host`. Without TLS they
    /// are its IP addresses. With TLS the only address is `host:port`, because the node's
    /// certificate is checked against the host in its address.
    async fn target_addresses(&self, target: &Name, host: &str, port: u16) -> Vec<Address> {
        if !self.source.uses_tls {
            let address_of = |ip| self.address(&SocketAddr::new(ip, port).to_string());
            return self.ips(target).await.into_iter().filter_map(address_of).collect();
        }
        if let Some(hosts) = &self.known_hosts {
            let ips = self.ips(target).await;
            if ips.is_empty() {
                return Vec::new();
            }
            hosts.insert(host, ips.into_iter().collect());
        }
        Vec::from_iter(self.address(&format!("{host}:{port}")))
    }

    /// Adds the source's scheme to `host_and_port`. Returns `None` if that makes no valid address.
    fn address(&self, host_and_port: &str) -> Option<Address> {
        format!("{}://{host_and_port}", if self.source.uses_tls { "https" } else { "http" })
            .parse()
            .ok()
    }

    /// Returns the IP addresses of an SRV target, all of one family. IPv4 is preferred. IPv6 is
    /// used if the target has no IPv4 address, or if this machine has a route only to the target's
    /// IPv6 addresses. A failed query counts as one that found no address.
    ///
    /// Both queries are sent at once. Some servers never answer AAAA queries, so that answer is
    /// awaited only if the IPv4 addresses will not do.
    async fn ips(&self, target: &Name) -> BTreeSet<IpAddr> {
        let of_kind =
            async |kind| ips_in(&self.resolver.records(target, kind).await.unwrap_or_default());
        let (ipv4, ipv6) = (pin!(of_kind(RecordType::A)), pin!(of_kind(RecordType::AAAA)));
        let (ipv4, ipv6) = match future::select(ipv4, ipv6).await {
            Either::Left((ipv4, ipv6)) => (ipv4, Either::Left(ipv6)),
            Either::Right((ipv6, ipv4)) => (ipv4.await, Either::Right(future::ready(ipv6))),
        };
        if ipv4.iter().any(has_route) {
            return ipv4;
        }
        let ipv6 = ipv6.await;
        if ipv4.is_empty() || ipv6.iter().any(has_route) { ipv6 } else { ipv4 }
    }
}

/// Returns whether this machine has a route to `ip`. Connecting a UDP socket consults the routing
/// table, and sends no packet.
fn has_route(ip: &IpAddr) -> bool {
    const ANY_PORT: u16 = 9;
    let local = if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    UdpSocket::bind(local).and_then(|socket| socket.connect((*ip, ANY_PORT))).is_ok()
}

fn ips_in(records: &[Record]) -> BTreeSet<IpAddr> {
    records.iter().filter_map(|record| record.data.ip_addr()).collect()
}

fn longest_ttl(records: &[Record]) -> Duration {
    Duration::from_secs(records.iter().map(|record| record.ttl).max().unwrap_or(0).into())
}

/// Returns whether `name` is that of a node from an AAAA record, such as `[fd00::1]:8001`.
pub fn is_ipv6(name: &str) -> bool {
    name.starts_with('[')
}

impl Answer {
    /// Returns whether this answer can show that the node called `name` is missing from DNS. It
    /// cannot if the query for that node's IP family has failed.
    pub fn covers(&self, name: &str) -> bool {
        self.failed_query != Some(if is_ipv6(name) { RecordType::AAAA } else { RecordType::A })
    }
}
