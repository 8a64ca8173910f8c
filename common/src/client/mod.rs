//! An HTTP client built on awc, which never matches a reply to the wrong request.
//!
//! | module | job |
//! |---|---|
//! | `replies` | wraps each connection, and shows awc only the one final reply to each request |
//! | `body` | reads a whole body, and undoes its `Content-Encoding` |
//! | `hosts` | keeps the addresses of names that are not looked up at the system's resolver |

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

/// How long an unused connection stays in the pool. This is well under the default `--idle-timeout`
/// of ringcache's servers, so that a server seldom closes a connection first.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// The value for those timeouts of awc that cannot be turned off. Callers set their own deadlines.
const NEVER: Duration = Duration::from_secs(86_400);

/// A connection, plain or encrypted.
pub trait Transport: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}

/// Starts TLS on new connections. awc's own TLS cannot be used: it would wrap the `replies` layer,
/// which would then see only encrypted bytes.
pub trait Handshake {
    /// Makes the TLS handshake with `host`, which is a name or an IP address without brackets.
    fn secure(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> LocalBoxFuture<'_, io::Result<Box<dyn Transport>>>;
}

/// How a [`HttpClient`] opens connections.
#[derive(Clone, Default)]
pub struct Dialer {
    /// If this is set, all connections use TLS, whatever the scheme of the URL.
    pub tls: Option<Rc<dyn Handshake>>,
    /// How long an [`HttpClient`] waits for a new connection. `None` leaves the limit to the
    /// caller.
    pub timeout: Option<Duration>,
    /// The hosts whose addresses are known. Any other name goes to the system's resolver.
    pub hosts: KnownHosts,
}

/// The head of a reply, or the reason that there is none. The exact type depends on awc's features.
pub type Sent = <SendClientRequest as Future>::Output;

/// An HTTP/1 client with a pool of connections. It has no timeout on replies, and follows no
/// redirect.
#[derive(Clone)]
pub struct HttpClient {
    pooled: awc::Client,
    /// Sends the requests that need a new connection. Each of those closes its connection, so this
    /// client's pool stays empty.
    unpooled: awc::Client,
}

impl HttpClient {
    /// Makes a client, which opens no connection until the first request.
    pub fn new(dialer: &Dialer) -> Self {
        Self { pooled: dialer.awc_client(), unpooled: dialer.awc_client() }
    }

    /// Starts a request, which may go out on a pooled connection.
    pub fn request(&self, method: Method, url: &str) -> ClientRequest {
        start_request(&self.pooled, method, url)
    }

    /// Makes a call that is safe to repeat. `send` adds the headers and the body, and sends the
    /// request.
    ///
    /// A server or a NAT may have dropped any or all of the pooled connections without the client
    /// noticing. So if the connection turns out to be lost, the call is made once more on a new
    /// connection.
    pub async fn call(
        &self,
        method: Method,
        url: &str,
        send: impl Fn(ClientRequest) -> SendClientRequest,
    ) -> Sent {
        let sent = send(self.request(method.clone(), url)).await;
        let was_dropped = match &sent {
            // Some servers send a 408 on an idle connection before they close it.
            Ok(response) => response.status() == StatusCode::REQUEST_TIMEOUT,
            Err(error) => is_lost_connection(error),
        };
        if was_dropped {
            send(start_request(&self.unpooled, method, url).force_close()).await
        } else {
            sent
        }
    }
}

fn start_request(client: &awc::Client, method: Method, url: &str) -> ClientRequest {
    // The dialer adds TLS beneath awc, so awc must take every connection for a plain one.
    let plain = url.strip_prefix("https://").map(|rest| format!("http://{rest}"));
    client.request(method, plain.as_deref().unwrap_or(url)).no_decompress()
}

/// Whether a call has failed because its connection broke, as opposed to a failure to connect or a
/// malformed reply.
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
    /// Builds an awc client that opens its connections through this dialer.
    fn awc_client(&self) -> awc::Client {
        let dialer = self.clone();
        let dial =
            fn_service(move |info: ConnectInfo<Uri>| dialer.clone().dial(info.request().clone()));
        // awc's limit on connections counts all hosts together. It is set out of reach, since one
        // slow server could otherwise use it up and block the calls to the others.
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

    /// Opens a connection to the host and port of `uri`, outside any pool and with no timeout.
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
