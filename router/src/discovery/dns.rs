//! What does DNS say now?

use super::source::Source;
use crate::address::Address;
use futures_util::{StreamExt, future, stream};
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};
use ringcache_common::text::printable;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// For one query, and for all those that make up an answer.
const QUERY_TIMEOUT: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// So many SRV targets are looked up at a time.
const AT_ONCE: usize = 8;

pub struct Dns {
    resolver: TokioResolver,
    source: Source,
}

/// An answer that names at least one node.
pub struct Answer {
    pub nodes: Vec<Listed>,
    /// The query for this kind of address failed, so the answer says nothing about nodes of it.
    pub is_silent_on: Option<RecordType>,
}

pub struct Listed {
    pub name: String,
    /// Another name that it may have as a member: an SRV target with its port, or without.
    pub alias: Option<String>,
    /// None, if its own look-up failed.
    pub addresses: Vec<Address>,
}

impl Dns {
    pub fn new(source: Source, server: Option<SocketAddr>) -> Result<Self, String> {
        let mut builder = match server {
            None => Resolver::builder_tokio().map_err(|error| error.to_string())?,
            Some(server) => {
                let mut config = NameServerConfig::udp_and_tcp(server.ip());
                config
                    .connections
                    .iter_mut()
                    .for_each(|connection| connection.port = server.port());
                Resolver::builder_with_config(
                    ResolverConfig::from_name_servers(vec![config]),
                    TokioRuntimeProvider::default(),
                )
            }
        };
        let options = builder.options_mut();
        // Each answer must be a new one, or a brief fault would seem to last.
        (options.cache_size, options.use_hosts_file) = (0, ResolveHosts::Never);
        (options.timeout, options.attempts) = (QUERY_TIMEOUT, 1);
        Ok(Self { resolver: builder.build().map_err(|error| error.to_string())?, source })
    }

    pub async fn ask(&self) -> Result<Answer, String> {
        let answer = async {
            match self.source.port {
                Some(port) => self.ask_for_addresses(port).await,
                None => self.ask_for_services().await,
            }
        };
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, answer)
            .await
            .unwrap_or_else(|_| Err("no answer in time".into()));
        let is_of_use =
            |answer: &Answer| answer.nodes.iter().any(|node| !node.addresses.is_empty());
        let answer = answer.and_then(|answer| {
            Some(answer)
                .filter(is_of_use)
                .ok_or("it has no records, or they lead to no address".into())
        });
        answer.map_err(|cause| printable(format!("{}: {cause}", self.source.name)))
    }

    async fn ask_for_addresses(&self, port: u16) -> Result<Answer, String> {
        let (ips, is_silent_on) = self.ips(&self.source.name).await?;
        let listed = |ip| {
            let name = SocketAddr::new(ip, port).to_string();
            Listed { addresses: Vec::from_iter(self.address(&name)), name, alias: None }
        };
        Ok(Answer { nodes: ips.into_iter().map(listed).collect(), is_silent_on })
    }

    async fn ask_for_services(&self) -> Result<Answer, String> {
        let records = self.records(&self.source.name, RecordType::SRV).await?;
        let services = BTreeSet::from_iter(records.into_iter().filter_map(|record| match record {
            RData::SRV(service) if !service.target.is_root() => {
                Some((service.target.to_lowercase(), service.port))
            }
            _ => None,
        }));
        let listed = services.iter().map(|(target, port)| {
            let has_other_ports =
                services.iter().any(|other| other.0 == *target && other.1 != *port);
            self.service(target, *port, has_other_ports)
        });
        Ok(Answer {
            nodes: stream::iter(listed).buffered(AT_ONCE).collect().await,
            is_silent_on: None,
        })
    }

    async fn service(&self, target: &Name, port: u16, has_other_ports: bool) -> Listed {
        let host = target.to_ascii().trim_end_matches('.').to_owned();
        let with_port = format!("{host}:{port}");
        let addresses = match self.source.uses_tls {
            // Its certificate is for its name.
            true => Vec::from_iter(self.address(&with_port)),
            false => {
                let ips = self.ips(target).await.unwrap_or_default().0;
                ips.into_iter()
                    .filter_map(|ip| self.address(&SocketAddr::new(ip, port).to_string()))
                    .collect()
            }
        };
        let (name, alias) = if has_other_ports { (with_port, host) } else { (host, with_port) };
        Listed { name, alias: Some(alias), addresses }
    }

    fn address(&self, host_and_port: &str) -> Option<Address> {
        format!("{}://{host_and_port}", if self.source.uses_tls { "https" } else { "http" })
            .parse()
            .ok()
    }

    /// A name's addresses, IPv4 first, and the kind whose query failed if just one did.
    async fn ips(&self, name: &Name) -> Result<(BTreeSet<IpAddr>, Option<RecordType>), String> {
        let (records, failed) = match future::join(
            self.records(name, RecordType::A),
            self.records(name, RecordType::AAAA),
        )
        .await
        {
            (Ok(four), Ok(six)) => ([four, six].concat(), None),
            (Ok(four), Err(_)) => (four, Some(RecordType::AAAA)),
            (Err(_), Ok(six)) if !six.is_empty() => (six, Some(RecordType::A)),
            (Err(cause), _) => return Err(cause),
        };
        Ok((records.iter().filter_map(RData::ip_addr).collect(), failed))
    }

    async fn records(&self, name: &Name, kind: RecordType) -> Result<Vec<RData>, String> {
        match self.resolver.lookup(name.clone(), kind).await {
            Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
        }
    }
}

impl Answer {
    /// Whether a node called `name` would be in it, if DNS had that node.
    pub fn covers(&self, name: &str) -> bool {
        self.is_silent_on
            != Some(if name.starts_with('[') { RecordType::AAAA } else { RecordType::A })
    }
}
