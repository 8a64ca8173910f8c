//! What the threads of a server share.

use super::connections::ConnectionLimit;
use super::flags::ServerFlags;
use super::metrics::Metrics;
use super::process::Fatal;
use super::secrets::{Secret, Secrets};
use super::tls;
use super::token::Token;
use crate::budget::Budget;
use std::net::{SocketAddr, TcpListener};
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
            stopping_since: OnceLock::new(),
            budget: Budget::new(flags.max_in_flight),
            metrics: Metrics::new().map_err(|error| Fatal::Runtime(error.to_string()))?,
            tls: tls::server_config(&secrets, &flags)?,
            secrets,
            flags,
        }))
    }

    /// Takes the port that `flag` gave. Connections wait in its backlog until it is served.
    pub fn bind(&self, flag: &str, port: u16) -> Result<TcpListener, Fatal> {
        use socket2::{Domain, Socket, Type};
        let address = SocketAddr::new(self.flags.bind, port);
        let listen = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&address.into())?;
            socket.listen(4096)?;
            Ok(socket.into())
        };
        listen().map_err(|error: std::io::Error| {
            Fatal::Runtime(format!("cannot listen on {address}: {error}; see {flag} and --bind"))
        })
    }
}
