//! What all outbound calls share: the token and TLS settings, the reading of a reply, and the
//! translation of HTTP client errors into [`CallError`].

use super::trust::{TlsHandshake, client_config};
use crate::net::CallError;
use awc::error::{ConnectError, PayloadError, SendRequestError};
use awc::http::StatusCode;
use awc::{ClientRequest, ClientResponse};
use bytes::Bytes;
use futures_util::Stream;
use ringcache_common::budget::OverBudget;
use ringcache_common::client::{BodyError, Dialer, HttpClient, KnownHosts, read_body};
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::{Secret, Secrets};
use ringcache_common::program::tls::Identity;
use ringcache_common::program::token::Token;
use ringcache_common::text::printable;
use rustls::ClientConfig;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;

/// What the router needs to connect to one kind of server, such as its nodes or its origins.
#[derive(Clone)]
pub struct Credentials {
    /// The TLS settings, which are read again on SIGHUP.
    tls: Secret<ClientConfig>,
    /// The bearer token to send, if the servers need one.
    pub token: Option<Token>,
    /// Host names whose addresses are known without asking the system's resolver.
    pub hosts: KnownHosts,
}

impl Credentials {
    /// Creates credentials that trust the certificates in the file `ca`, or the system's if `ca` is
    /// `None`. `flag` is the name of the flag that gave `ca`, for error messages.
    pub fn new(secrets: &Secrets, flag: &'static str, ca: Option<&Path>) -> Result<Self, Fatal> {
        Self::with_identity(secrets, flag, ca, || Ok(None))
    }

    /// As [`Self::new`], but also presents a client certificate if `identity` returns one.
    /// `identity` is called now, and again on each SIGHUP.
    pub fn with_identity(
        secrets: &Secrets,
        flag: &'static str,
        ca: Option<&Path>,
        identity: impl Fn() -> Result<Option<Identity>, Fatal> + Send + 'static,
    ) -> Result<Self, Fatal> {
        let ca = ca.map(Path::to_owned);
        let tls = secrets.load(move || client_config(flag, ca.as_deref(), identity()?))?;
        Ok(Self { tls, token: None, hosts: KnownHosts::default() })
    }

    pub fn with_token(self, token: Option<Token>) -> Self {
        Self { token, ..self }
    }

    /// Creates an HTTP client with its own connection pool. All its connections use TLS if `is_tls`
    /// is set, and none does otherwise, whatever the scheme of a request's URL.
    pub fn client(&self, is_tls: bool) -> HttpClient {
        HttpClient::new(&self.dialer(is_tls))
    }

    /// Returns a dialer that opens connections, with TLS if `is_tls` is set. It has no timeout.
    pub fn dialer(&self, is_tls: bool) -> Dialer {
        let tls = is_tls.then(|| Rc::new(TlsHandshake(self.tls.clone())) as _);
        Dialer { tls, timeout: None, hosts: self.hosts.clone() }
    }

    /// Adds the bearer token to `request`, if there is a token.
    pub fn authorize(&self, request: ClientRequest) -> ClientRequest {
        match &self.token {
            Some(token) => request.insert_header(("authorization", token.bearer())),
            None => request,
        }
    }
}

impl From<SendRequestError> for CallError {
    fn from(error: SendRequestError) -> Self {
        // With these errors the router has run out of file descriptors or memory. The server is not
        // at fault, and must not be taken for dead.
        let is_local_shortage =
            |code| [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].contains(&code);
        match error {
            SendRequestError::Connect(ConnectError::Io(error)) => {
                if error.raw_os_error().is_some_and(is_local_shortage) {
                    Self::Overloaded(format!("cannot open a connection: {error}"))
                } else if error.kind() == ErrorKind::ConnectionRefused {
                    Self::Gone
                } else {
                    Self::Unreachable(printable_error(&error))
                }
            }
            SendRequestError::Connect(ConnectError::Disconnected) => {
                Self::Broken("the connection was closed".into())
            }
            SendRequestError::Connect(error) => Self::Unreachable(printable_error(&error)),
            SendRequestError::Response(actix_web::error::ParseError::Io(error)) => {
                Self::Broken(printable_error(&error))
            }
            error => Self::Broken(printable_error(&error)),
        }
    }
}

/// Formats `error` for a log or a reply. An error may end in advice, as in "cause; advice".
/// [`printable`] shortens long text, so the two parts go through it separately, and a long cause
/// cannot push the advice out.
fn printable_error(error: &dyn std::fmt::Display) -> String {
    error
        .to_string()
        .rsplitn(2, "; ")
        .map(printable)
        .reduce(|advice, cause| format!("{cause}; {advice}"))
        .unwrap_or_default()
}

impl From<BodyError> for CallError {
    fn from(error: BodyError) -> Self {
        Self::Broken(printable_error(&error))
    }
}

impl From<OverBudget> for CallError {
    fn from(error: OverBudget) -> Self {
        Self::Overloaded(error.to_string())
    }
}

/// Why an HTTP call did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    /// No complete response arrived.
    #[error(transparent)]
    Call(#[from] CallError),
    /// The server answered with a status other than 2xx. `text` is the start of the body.
    #[error("HTTP {}: {text}", status.as_u16())]
    Status { status: StatusCode, text: String },
}

impl From<SendRequestError> for HttpError {
    fn from(error: SendRequestError) -> Self {
        Self::Call(error.into())
    }
}

/// Returns the body of a 2xx response. Any other status is an error, and so is a body of more than
/// `limit` bytes. Calls `progress` as each piece of the body arrives.
pub async fn read_success<S: Stream<Item = Result<Bytes, PayloadError>> + Unpin>(
    mut response: ClientResponse<S>,
    limit: usize,
    progress: &dyn Fn(),
) -> Result<Bytes, HttpError> {
    let body = read_body(&mut response, |size| {
        progress();
        if size <= limit { Ok(()) } else { Err(CallError::Broken("the reply is too long".into())) }
    });
    match (body.await?, response.status()) {
        (body, status) if status.is_success() => Ok(body),
        (body, status) => Err(HttpError::Status { status, text: printable(body.trim_ascii()) }),
    }
}
