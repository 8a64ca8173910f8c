//! What the threads of a server share.

use super::clients::Clients;
use super::connections::ConnectionLimit;
use super::flags::ServerFlags;
use super::metrics::Metrics;
use super::process::Fatal;
use super::secrets::{Secret, Secrets};
use super::tls;
use super::token::Token;
use crate::budget::Budget;
use nix::libc::EAFNOSUPPORT;
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

/// What all threads of a server share.
pub struct Shared {
    /// The flags that it was started with.
    pub flags: ServerFlags,
    /// What clients must show, if anything.
    pub token: Option<Token>,
    /// Bounds the bytes in flight.
    pub budget: Budget,
    /// Bounds the clients.
    pub connection_limit: ConnectionLimit,
    /// Lists the clients.
    pub clients: Clients,
    /// When the server was told to stop.
    pub(crate) stopping_since: OnceLock<Instant>,
    /// Counts requests.
    pub metrics: Metrics,
    /// What SIGHUP reads again.
    pub secrets: Secrets,
    /// With this, every port speaks TLS.
    pub tls: Secret<Option<Arc<rustls::ServerConfig>>>,
}

impl Shared {
    /// Checks the flags and reads the files that they name. The program expects to open about
    /// `outbound` connections itself.
    pub fn new(flags: ServerFlags, outbound: usize) -> Result<Arc<Self>, Fatal> {
        let secrets = Secrets::default();
        let token = Token::load(&secrets, "--token-file", flags.token_file.as_deref())?;
        if token.is_none() && !flags.no_auth && !flags.bind.to_canonical().is_loopback() {
            return Err(Fatal::Usage(format!(
                "--bind {} reaches beyond loopback: give --token-file, or --no-auth to let anyone in",
                flags.bind
            )));
        }
        let (files, wanted) = (rlimit::Resource::NOFILE.get_soft()?, flags.max_connections.into());
        let threads = flags.threads() as u64;
        Ok(Arc::new(Self {
            token,
            connection_limit: ConnectionLimit::new(wanted, files, threads, outbound as u64),
            clients: Clients::new(),
            stopping_since: OnceLock::new(),
            budget: Budget::new(flags.max_in_flight),
            metrics: Metrics::new().map_err(|error| Fatal::Runtime(error.to_string()))?,
            tls: tls::server_config(&secrets, &flags)?,
            secrets,
            flags,
        }))
    }

    /// Takes the port that `flag` gave. Connections wait in its backlog until it is served.
    ///
    /// `--bind ::` stands for every address, so on a kernel without IPv6 it becomes `0.0.0.0`.
    pub fn bind(&self, flag: &str, port: u16) -> Result<TcpListener, Fatal> {
        let mut address = SocketAddr::new(self.flags.bind, port);
        let mut listener = listen(address);
        let lacks_ipv6 = |error: &io::Error| error.raw_os_error() == Some(EAFNOSUPPORT);
        if address.ip() == Ipv6Addr::UNSPECIFIED && listener.as_ref().is_err_and(lacks_ipv6) {
            address.set_ip(Ipv4Addr::UNSPECIFIED.into());
            listener = listen(address);
        }
        listener.map_err(|error| {
            Fatal::Runtime(format!("cannot listen on {address}: {error}; see {flag} and --bind"))
        })
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        // For IPv4 too, whatever the system's default. A system that cannot still serves IPv6.
        let _ = socket.set_only_v6(false);
    }
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}
