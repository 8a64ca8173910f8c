//! HTTP calls with this router's tokens and certificates, and their errors.

use super::trust::{Tls, client_config};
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

/// How to reach one kind of peer.
#[derive(Clone)]
pub struct Credentials {
    tls: Secret<ClientConfig>,
    pub token: Option<Token>,
    pub hosts: KnownHosts,
}

impl Credentials {
    /// Trusts the certificates in `ca`, which `flag` names, or else the system's.
    pub fn new(secrets: &Secrets, flag: &'static str, ca: Option<&Path>) -> Result<Self, Fatal> {
        Self::with_identity(secrets, flag, ca, || Ok(None))
    }

    /// The same, and shows servers the certificate that `identity` reads.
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

    /// A client with a pool of its own, either for `https` URLs or for `http` ones.
    pub fn client(&self, is_tls: bool) -> HttpClient {
        HttpClient::new(&self.dialer(is_tls))
    }

    pub fn dialer(&self, is_tls: bool) -> Dialer {
        let tls = is_tls.then(|| Rc::new(Tls(self.tls.clone())) as _);
        Dialer { tls, timeout: None, hosts: self.hosts.clone() }
    }

    /// Adds the token, if there is one.
    pub fn sign(&self, request: ClientRequest) -> ClientRequest {
        match &self.token {
            Some(token) => request.insert_header(("authorization", token.bearer())),
            None => request,
        }
    }
}

impl From<SendRequestError> for CallError {
    fn from(error: SendRequestError) -> Self {
        let is_ours =
            |code| [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].contains(&code);
        match error {
            SendRequestError::Connect(ConnectError::Io(error)) => {
                if error.raw_os_error().is_some_and(is_ours) {
                    Self::Overloaded(format!("cannot open a connection: {error}"))
                } else if error.kind() == ErrorKind::ConnectionRefused {
                    Self::Gone
                } else {
                    Self::Unreachable(one_line(&error))
                }
            }
            SendRequestError::Connect(ConnectError::Disconnected) => {
                Self::Broken("the connection was closed".into())
            }
            SendRequestError::Connect(error) => Self::Unreachable(one_line(&error)),
            SendRequestError::Response(actix_web::error::ParseError::Io(error)) => {
                Self::Broken(one_line(&error))
            }
            error => Self::Broken(one_line(&error)),
        }
    }
}

/// Advice comes after a semicolon, and must survive the cut of a long cause.
fn one_line(error: &dyn std::fmt::Display) -> String {
    error
        .to_string()
        .rsplitn(2, "; ")
        .map(printable)
        .reduce(|advice, cause| format!("{cause}; {advice}"))
        .unwrap_or_default()
}

impl From<BodyError> for CallError {
    fn from(error: BodyError) -> Self {
        Self::Broken(one_line(&error))
    }
}

impl From<OverBudget> for CallError {
    fn from(error: OverBudget) -> Self {
        Self::Overloaded(error.to_string())
    }
}

/// Why a call has no body to show.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    /// There is no answer.
    #[error(transparent)]
    Call(#[from] CallError),
    /// The answer is an error, with the start of its body.
    #[error("HTTP {}: {text}", status.as_u16())]
    Status { status: StatusCode, text: String },
}

impl From<SendRequestError> for HttpError {
    fn from(error: SendRequestError) -> Self {
        Self::Call(error.into())
    }
}

/// Reads the body of a success, of up to `limit` bytes. Any other status is an error.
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
