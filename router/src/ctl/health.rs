//! `ringcache-router health`: asks a router or a node for `/health`. It serves as the health check
//! of a container image that has no `curl`.

use crate::address::Address;
use crate::outbound::client::{Credentials, read_success};
use actix_web::http::Method;
use ringcache_common::program::Fatal;
use ringcache_common::program::flags::parse_ip;
use ringcache_common::program::process::say;
use ringcache_common::program::secrets::Secrets;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use tokio::time::timeout;

/// How long each address has to answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 1024;
/// The default ports of a router and of a node.
const DEFAULT_PORTS: [u16; 2] = [8000, 8001];

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct HealthArgs {
    /// The router or node to ask [default: $RINGCACHE_BIND and 127.0.0.1, on $RINGCACHE_PORT or else on 8000 and 8001]
    #[arg(value_name = "URL")]
    address: Option<Address>,
    /// PEM certificates to trust for https [default: the system's]
    #[arg(long, env = "RINGCACHE_ROUTER_CA", value_name = "FILE")]
    router_ca: Option<PathBuf>,
}

impl HealthArgs {
    /// Tries each address in turn, and succeeds as soon as one is healthy.
    pub async fn run(&self) -> Result<(), Fatal> {
        let ca = self.router_ca.as_deref();
        let credentials = Credentials::new(&Secrets::default(), "--router-ca", ca)?;
        let mut causes = Vec::new();
        for address in self.addresses() {
            let client = credentials.client(address.is_tls());
            let sent = client.request(Method::GET, &address.url("/health")).send();
            let reply = async { read_success(sent.await?, MAX_REPLY_BYTES, &|| ()).await };
            let cause = match timeout(CALL_TIMEOUT, reply).await {
                Ok(Ok(_)) => {
                    say(format_args!("{address} is healthy"));
                    return Ok(());
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {CALL_TIMEOUT:?}"),
            };
            causes.push(format!("{address}: {cause}"));
        }
        Err(Fatal::Runtime(causes.join("; ")))
    }

    /// Returns the addresses to try. Unless one was given, they are those at which a router or a
    /// node with this process's environment variables would listen.
    fn addresses(&self) -> Vec<Address> {
        if let Some(address) = &self.address {
            return vec![address.clone()];
        }
        let given = std::env::var("RINGCACHE_PORT").ok().and_then(|port| port.parse().ok());
        let ports = given.map_or(DEFAULT_PORTS.into(), |port| vec![port]);
        // A program that listens on all addresses also answers on the loopback address.
        let loopback = IpAddr::from(Ipv4Addr::LOCALHOST);
        let bound = std::env::var("RINGCACHE_BIND").ok().and_then(|ip| parse_ip(&ip).ok());
        let ips = bound.filter(|&ip| !ip.is_unspecified() && ip != loopback).into_iter();
        let on_each_port = |ip| ports.iter().map(move |&port| SocketAddr::new(ip, port));
        let addresses = ips.chain([loopback]).flat_map(on_each_port);
        addresses.filter_map(|address| address.to_string().parse().ok()).collect()
    }
}
