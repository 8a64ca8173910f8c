//! awc, set up as every caller here needs it.

use super::CallError;
use actix_service::ServiceExt;
use actix_tls::connect::{Connection, Connector};
use actix_web::http::{Uri, header};
use actix_web::rt::net::TcpStream;
use awc::error::{ConnectError, PayloadError, SendRequestError};
use awc::{Client, ClientResponse};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use ringcache_common::server::guard::Token;
use ringcache_common::server::refusal::printable;
use ringcache_common::server::tls::{self, Identity};
use ringcache_common::server::{Fatal, Refusal};
use rustls::{ClientConfig, RootCertStore};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Well under the servers' `--idle-timeout`, so that they seldom close a connection first.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// Callers have their own timeouts. This is awc's, which cannot be turned off.
const NEVER: Duration = Duration::from_secs(86_400);

/// How to reach one kind of peer.
#[derive(Clone)]
pub struct Credentials {
    tls: Arc<ClientConfig>,
    token: Option<Token>,
}

impl Credentials {
    /// Trusts the certificates in `ca`, which `flag` names, or else the system's.
    pub fn new(
        flag: &str,
        ca: Option<&Path>,
        identity: Option<Identity>,
        token: Option<Token>,
    ) -> Result<Self, Fatal> {
        static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(roots)
        });
        let bad =
            |error: rustls::Error| Fatal::Usage(format!("cannot set up TLS with {flag}: {error}"));
        let roots = match ca {
            None => SYSTEM.clone(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                tls::certificates(flag, path)?
                    .into_iter()
                    .try_for_each(|cert| roots.add(cert))
                    .map_err(bad)?;
                Arc::new(roots)
            }
        };
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(bad)?.with_root_certificates(roots);
        let tls = match identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(bad)?,
            None => builder.with_no_client_auth(),
        };
        Ok(Self { tls: Arc::new(tls), token })
    }

    /// A client with a pool of its own. It has no timeout, follows no redirect, and offers no
    /// HTTP/2. (`max_http_version` would do that too, but it discards the TLS settings.)
    pub fn client(&self) -> Client {
        let tcp = Connector::default().service().map(|connection: Connection<Uri, TcpStream>| {
            let _ = connection.io_ref().set_nodelay(true);
            connection
        });
        let connector = awc::Connector::new()
            .connector(tcp)
            .rustls_0_23(self.tls.clone())
            .limit(u16::MAX.into())
            .timeout(NEVER)
            .handshake_timeout(NEVER)
            .conn_keep_alive(KEEP_ALIVE)
            .conn_lifetime(NEVER);
        let builder = Client::builder()
            .connector(connector)
            .disable_timeout()
            .disable_redirects()
            .no_default_headers();
        match &self.token {
            Some(token) => builder.bearer_auth(token.reveal()).finish(),
            None => builder.finish(),
        }
    }
}

impl From<SendRequestError> for CallError {
    fn from(error: SendRequestError) -> Self {
        let is_ours =
            |code| [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].contains(&code);
        match error {
            SendRequestError::Connect(ConnectError::Io(error))
                if error.raw_os_error().is_some_and(is_ours) =>
            {
                Self::Refused(Refusal::unavailable(format!(
                    "overloaded: cannot open a connection: {error}"
                )))
            }
            SendRequestError::Connect(ConnectError::Io(error))
                if error.kind() == ErrorKind::ConnectionRefused =>
            {
                Self::Gone
            }
            SendRequestError::Connect(ConnectError::Disconnected) => {
                Self::Broken("the connection was closed".into())
            }
            SendRequestError::Connect(ConnectError::Io(error))
                if error.kind() == ErrorKind::InvalidData =>
            {
                Self::Unreachable(printable(format!("the TLS handshake failed: {error}")))
            }
            SendRequestError::Connect(error) => Self::Unreachable(printable(error.to_string())),
            error => Self::Broken(printable(error.to_string())),
        }
    }
}

/// Reads a body. After each piece, `admit` gets the size that it is now known to reach.
pub async fn read_body<S: Stream<Item = Result<Bytes, PayloadError>> + Unpin>(
    response: &mut ClientResponse<S>,
    mut admit: impl FnMut(usize) -> Result<(), CallError>,
) -> Result<Bytes, CallError> {
    let declared = response.headers().get(header::CONTENT_LENGTH);
    let declared = declared.and_then(|length| length.to_str().ok()?.parse().ok()).unwrap_or(0);
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while let Some(piece) = response.next().await {
        let piece = piece.map_err(|error| CallError::Broken(printable(error.to_string())))?;
        admit((first.len() + joined.len() + piece.len()).max(declared))?;
        if first.is_empty() && joined.is_empty() {
            first = piece;
        } else {
            joined.reserve(declared.saturating_sub(joined.len()));
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    Ok(if joined.is_empty() { first } else { joined.into() })
}

/// Reads the body of a success, of up to `limit` bytes. Any other status is an error.
pub async fn read_success<S: Stream<Item = Result<Bytes, PayloadError>> + Unpin>(
    mut response: ClientResponse<S>,
    limit: usize,
    progress: &dyn Fn(),
) -> Result<Bytes, CallError> {
    let body = read_body(&mut response, |size| {
        progress();
        if size <= limit { Ok(()) } else { Err(CallError::Broken("the reply is too long".into())) }
    });
    match (body.await?, response.status()) {
        (body, status) if status.is_success() => Ok(body),
        (body, status) => {
            Err(CallError::Refused(Refusal::new(status, printable(body.trim_ascii()))))
        }
    }
}
