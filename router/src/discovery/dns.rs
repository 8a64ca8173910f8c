//! What does DNS say now?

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

/// For the records of the name, and again for the addresses of all SRV targets.
const PATIENCE: Duration = Duration::from_secs(10);
/// So many SRV targets are looked up at a time.
const AT_ONCE: usize = 16;

pub struct Dns {
    resolver: Resolver,
    source: Source,
    /// With `--dns-server`, takes the addresses of the nodes that are called by their names.
    pub hosts: Option<KnownHosts>,
}

/// An answer that names at least one node.
pub struct Answer {
    pub nodes: Vec<Listed>,
    /// The query for this kind of address failed, so the answer says nothing about nodes of it.
    pub is_silent_on: Option<RecordType>,
    /// For how long a cache may repeat it.
    pub ttl: Duration,
}

pub struct Listed {
    pub name: String,
    /// Another name that it may have as a member: an SRV target with its port, or without.
    pub alias: Option<String>,
    /// None, if its own look-up failed.
    pub addresses: Vec<Address>,
}

impl Dns {
    pub fn new(
        source: Source,
        server: Option<SocketAddr>,
        hosts: KnownHosts,
    ) -> Result<Self, String> {
        Ok(Self { resolver: Resolver::new(server)?, source, hosts: server.map(|_| hosts) })
    }

    /// Whether each address of an answer stands for a node.
    pub fn lists_addresses(&self) -> bool {
        self.source.port.is_some()
    }

    pub async fn ask(&self) -> Result<Answer, String> {
        let answer = match self.source.port {
            Some(port) => self.ask_for_addresses(port).await,
            None => self.ask_for_services().await,
        };
        let is_of_use =
            |answer: &Answer| answer.nodes.iter().any(|node| !node.addresses.is_empty());
        let answer = answer.and_then(|answer| {
            Some(answer)
                .filter(is_of_use)
                .ok_or("it has no records, or they lead to no address".into())
        });
        answer.map_err(|cause| printable(format!("{}: {cause}", self.source.name)))
    }

    async fn records_of_the_name(&self, kind: RecordType) -> Result<Vec<Record>, String> {
        let records = timeout(PATIENCE, self.resolver.records(&self.source.name, kind)).await;
        records.unwrap_or_else(|_| Err("no answer in time".into()))
    }

    async fn ask_for_addresses(&self, port: u16) -> Result<Answer, String> {
        let [four, six] =
            [RecordType::A, RecordType::AAAA].map(|kind| self.records_of_the_name(kind));
        let (records, is_silent_on) = match future::join(four, six).await {
            (Ok(four), Ok(six)) => ([four, six].concat(), None),
            (Ok(four), Err(_)) if !four.is_empty() => (four, Some(RecordType::AAAA)),
            (Err(_), Ok(six)) if !six.is_empty() => (six, Some(RecordType::A)),
            (Err(cause), _) | (_, Err(cause)) => return Err(cause),
        };
        let listed = |ip| {
            let name = SocketAddr::new(ip, port).to_string();
            Listed { addresses: Vec::from_iter(self.address(&name)), name, alias: None }
        };
        let nodes = ips_in(&records).into_iter().map(listed).collect();
        Ok(Answer { nodes, is_silent_on, ttl: ttl_of(&records) })
    }

    async fn ask_for_services(&self) -> Result<Answer, String> {
        let records = self.records_of_the_name(RecordType::SRV).await?;
        let services =
            BTreeSet::from_iter(records.iter().filter_map(|record| match &record.data {
                RData::SRV(service) if !service.target.is_root() => {
                    Some((service.target.to_lowercase(), service.port))
                }
                _ => None,
            }));
        let deadline = Instant::now() + PATIENCE;
        let listed = services.iter().map(async |(target, port)| {
            let host = target.to_ascii().trim_end_matches('.').to_owned();
            let addresses = timeout_at(deadline, self.addresses(target, &host, *port)).await;
            let has_other_ports =
                services.iter().any(|other| other.0 == *target && other.1 != *port);
            let with_port = format!("{host}:{port}");
            let (name, alias) = if has_other_ports { (with_port, host) } else { (host, with_port) };
            Listed { name, alias: Some(alias), addresses: addresses.unwrap_or_default() }
        });
        let nodes = stream::iter(listed).buffered(AT_ONCE).collect().await;
        Ok(Answer { nodes, is_silent_on: None, ttl: ttl_of(&records) })
    }

    /// Where to reach an SRV target. With TLS that is by name, since its certificate is for that.
    async fn addresses(&self, target: &Name, host: &str, port: u16) -> Vec<Address> {
        if !self.source.uses_tls {
            let at = |ip| self.address(&SocketAddr::new(ip, port).to_string());
            return self.ips(target).await.into_iter().filter_map(at).collect();
        }
        if let Some(hosts) = &self.hosts {
            let ips = self.ips(target).await;
            if ips.is_empty() {
                return Vec::new();
            }
            hosts.insert(host, ips.into_iter().collect());
        }
        Vec::from_iter(self.address(&format!("{host}:{port}")))
    }

    fn address(&self, host_and_port: &str) -> Option<Address> {
        format!("{}://{host_and_port}", if self.source.uses_tls { "https" } else { "http" })
            .parse()
            .ok()
    }

    /// A target's IPv4 addresses, or its IPv6 ones if this host has no route to any of the former.
    /// Some servers never answer for IPv6 addresses, so that answer is awaited only when needed.
    async fn ips(&self, target: &Name) -> BTreeSet<IpAddr> {
        let of_kind =
            async |kind| ips_in(&self.resolver.records(target, kind).await.unwrap_or_default());
        let (four, six) = (pin!(of_kind(RecordType::A)), pin!(of_kind(RecordType::AAAA)));
        let (four, six) = match future::select(four, six).await {
            Either::Left((four, six)) => (four, Either::Left(six)),
            Either::Right((six, four)) => (four.await, Either::Right(future::ready(six))),
        };
        if four.iter().any(has_route) {
            return four;
        }
        let six = six.await;
        if four.is_empty() || six.iter().any(has_route) { six } else { four }
    }
}

/// Whether this host has a route to `ip`. Connecting a UDP socket looks that up and sends nothing.
fn has_route(ip: &IpAddr) -> bool {
    const ANY_PORT: u16 = 9;
    let local = if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    UdpSocket::bind(local).and_then(|socket| socket.connect((*ip, ANY_PORT))).is_ok()
}

fn ips_in(records: &[Record]) -> BTreeSet<IpAddr> {
    records.iter().filter_map(|record| record.data.ip_addr()).collect()
}

fn ttl_of(records: &[Record]) -> Duration {
    Duration::from_secs(records.iter().map(|record| record.ttl).max().unwrap_or(0).into())
}

/// Whether the node called `name`, which `dns:` has found, is at an IPv6 address.
pub fn is_ipv6(name: &str) -> bool {
    name.starts_with('[')
}

impl Answer {
    /// Whether a node called `name` would be in it, if DNS had that node.
    pub fn covers(&self, name: &str) -> bool {
        self.is_silent_on != Some(if is_ipv6(name) { RecordType::AAAA } else { RecordType::A })
    }
}
