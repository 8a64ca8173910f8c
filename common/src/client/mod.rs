//! HTTP calls over awc, in which a reply is never matched to the wrong request.
//!
//! | module | job |
//! |---|---|
//! | `replies` | lies beneath awc, and shows it only the one final reply to each request |
//! | `body` | reads a body whole, and decodes it |
//! | `hosts` | names that are not looked up at the system's resolver |

mod body;
mod hosts;
mod replies;

pub use body::{BodyError, read_body};
pub use hosts::KnownHosts;

use actix_rt::net::TcpStream;
use actix_service::{Service, fn_service};
use actix_tls::connect::{ConnectError, ConnectInfo, Connection, Connector};
use awc::error::SendRequestError;
use awc::http::{Method, StatusCode, Uri};
use awc::{ClientRequest, SendClientRequest};
use futures_util::future::LocalBoxFuture;
use replies::Replies;
use std::io;
use std::rc::Rc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};

/// Well under the servers' `--idle-timeout`, so that they seldom close a connection first.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// For the timeouts of awc that cannot be turned off. Callers have their own.
const NEVER: Duration = Duration::from_secs(86_400);

/// A connection, plain or encrypted.
pub trait Transport: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}

/// Starts TLS on new connections. awc's own TLS would lie above the checks on replies.
pub trait Handshake {
    /// Shakes hands with `host`, which is a name or an IP address without brackets.
    fn secure(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> LocalBoxFuture<'_, io::Result<Box<dyn Transport>>>;
}

/// How a [`HttpClient`] opens connections.
#[derive(Clone, Default)]
pub struct Dialer {
    /// With this, all connections use TLS.
    pub tls: Option<Rc<dyn Handshake>>,
    /// The longest wait for a connection.
    pub timeout: Option<Duration>,
    /// Any other name is left to the system.
    pub hosts: KnownHosts,
}

/// The head of a reply, or why there is none. Its exact type depends on awc's features.
pub type Sent = <SendClientRequest as Future>::Output;

/// A pool of connections. It has no timeout on replies, follows no redirect, and offers no HTTP/2.
#[derive(Clone)]
pub struct HttpClient {
    pooled: awc::Client,
    /// Its pool stays empty.
    unpooled: awc::Client,
}

impl HttpClient {
    /// A client with no connection yet.
    pub fn new(dialer: &Dialer) -> Self {
        Self { pooled: dialer.awc(), unpooled: dialer.awc() }
    }

    /// Starts a request, which may go out on a pooled connection.
    pub fn request(&self, method: Method, url: &str) -> ClientRequest {
        start(&self.pooled, method, url)
    }

    /// Makes a call that is safe to repeat. `send` adds the headers and the body.
    ///
    /// A server or a NAT may have dropped any or all of the pooled connections unnoticed, so a
    /// call that fails in that way is made once more on a new one.
    pub async fn call(
        &self,
        method: Method,
        url: &str,
        send: impl Fn(ClientRequest) -> SendClientRequest,
    ) -> Sent {
        let sent = send(self.request(method.clone(), url)).await;
        let was_dropped = match &sent {
            // Some servers say this to an idle connection before they close it.
            Ok(response) => response.status() == StatusCode::REQUEST_TIMEOUT,
            Err(error) => is_lost_connection(error),
        };
        if was_dropped {
            send(start(&self.unpooled, method, url).force_close()).await
        } else {
            sent
        }
    }
}

fn start(client: &awc::Client, method: Method, url: &str) -> ClientRequest {
    // To awc every connection is plain.
    let plain = url.strip_prefix("https://").map(|rest| format!("http://{rest}"));
    client.request(method, plain.as_deref().unwrap_or(url)).no_decompress()
}

fn is_lost_connection(error: &SendRequestError) -> bool {
    match error {
        SendRequestError::Connect(awc::error::ConnectError::Disconnected) => true,
        SendRequestError::Send(_) => true,
        SendRequestError::Response(error) => {
            let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref());
            cause.is_some_and(|cause: &io::Error| cause.kind() != io::ErrorKind::InvalidData)
        }
        _ => false,
    }
}

impl Dialer {
    fn awc(&self) -> awc::Client {
        let dialer = self.clone();
        let dial =
            fn_service(move |info: ConnectInfo<Uri>| dialer.clone().dial(info.request().clone()));
        // awc's limit counts all hosts together, so one slow server would block the others.
        let connector = awc::Connector::new()
            .connector(dial)
            .limit(u16::MAX.into())
            .timeout(self.timeout.unwrap_or(NEVER))
            .conn_keep_alive(KEEP_ALIVE)
            .conn_lifetime(NEVER);
        let builder = awc::Client::builder().connector(connector);
        builder.disable_timeout().disable_redirects().no_default_headers().finish()
    }

    async fn dial(self, uri: Uri) -> Result<Connection<Uri, Replies>, ConnectError> {
        let transport = self.connect(&uri).await?;
        Ok(Connection::new(uri, Replies::new(transport)))
    }

    /// A new connection to the host and port of `uri`, outside any pool.
    pub async fn connect(&self, uri: &Uri) -> Result<Box<dyn Transport>, ConnectError> {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = uri.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let mut target = ConnectInfo::new(host.to_owned()).set_port(port);
        if let Some(ips) = self.hosts.addresses(host) {
            target = target.set_addrs(ips.into_iter().map(|ip| (ip, port).into()));
        }
        let (tcp, _) = Connector::default().service().call(target).await?.into_parts();
        let _ = crate::tcp::prepare(&tcp);
        match &self.tls {
            Some(tls) => tls.secure(host, tcp).await.map_err(ConnectError::Io),
            None => Ok(Box::new(tcp)),
        }
    }
}
