//! The state that the threads of a server share, and the opening of its TCP ports.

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
    /// The flags that the server was started with.
    pub flags: ServerFlags,
    /// The token that clients must present, or `None` if they need none.
    pub token: Option<Token>,
    /// The memory budget for the requests and replies in flight.
    pub budget: Budget,
    /// How many clients may be connected at once.
    pub connection_limit: ConnectionLimit,
    /// The list of connections.
    pub clients: Clients,
    /// When the server was told to stop. It is unset until then.
    pub(crate) stopping_since: OnceLock<Instant>,
    /// The request counts and latencies.
    pub metrics: Metrics,
    /// The tokens and certificates that SIGHUP reads again.
    pub secrets: Secrets,
    /// The TLS configuration, if `--tls-cert` is given. Every TCP port then speaks TLS.
    pub tls: Secret<Option<Arc<rustls::ServerConfig>>>,
}

impl Shared {
    /// Checks the flags, and reads the files that they name. `outbound` is about how many
    /// connections the program will open itself, for which file descriptors are reserved.
    pub fn new(flags: ServerFlags, outbound: usize) -> Result<Arc<Self>, Fatal> {
        let secrets = Secrets::default();
        let token = Token::load(&secrets, "--token-file", flags.token_file.as_deref())?;
        if token.is_none() && !flags.no_auth && !flags.bind.to_canonical().is_loopback() {
            return Err(Fatal::Usage(format!(
                "--bind {} reaches beyond loopback: give --token-file, or --no-auth to let anyone in",
                flags.bind
            )));
        }
        let files = rlimit::Resource::NOFILE.get_soft()?;
        let wanted = flags.max_connections.into();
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

    /// Listens on `port`, at the address of `--bind`. Connections wait in the backlog until the
    /// server runs. `flag` is the flag that gave the port, for the error message.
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
        // Accept IPv4 too, whatever the system's default is. If the system cannot do that, the
        // socket still serves IPv6.
        let _ = socket.set_only_v6(false);
    }
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}
