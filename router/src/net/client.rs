//! HTTP calls with this router's tokens and certificates, and their errors.

use super::CallError;
use super::trust::{Tls, client_config};
use awc::error::{ConnectError, PayloadError, SendRequestError};
use awc::{ClientRequest, ClientResponse};
use bytes::Bytes;
use futures_util::Stream;
use ringcache_common::budget::OverBudget;
use ringcache_common::client::{BodyError, Dialer, HttpClient, read_body};
use ringcache_common::server::guard::Token;
use ringcache_common::server::refusal::printable;
use ringcache_common::server::secrets::{Secret, Secrets};
use ringcache_common::server::tls::Identity;
use ringcache_common::server::{Fatal, Refusal};
use rustls::ClientConfig;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;

/// How to reach one kind of peer.
#[derive(Clone)]
pub struct Credentials {
    tls: Secret<ClientConfig>,
    pub token: Option<Token>,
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
        Ok(Self { tls, token: None })
    }

    pub fn with_token(self, token: Option<Token>) -> Self {
        Self { token, ..self }
    }

    /// A client with a pool of its own, either for `https` URLs or for `http` ones.
    pub fn client(&self, is_tls: bool) -> HttpClient {
        let tls = is_tls.then(|| Rc::new(Tls(self.tls.clone())) as _);
        HttpClient::new(&Dialer { tls, timeout: None })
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
                    let cause = format!("overloaded: cannot open a connection: {error}");
                    Self::Refused(Refusal::unavailable(cause))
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
        Self::Refused(error.into())
    }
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
