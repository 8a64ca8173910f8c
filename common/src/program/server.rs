//! Accepts connections on all ports and Unix sockets, and hands each connection to its door.
//!
//! A *door* serves one protocol. All doors run on one set of worker threads, and each thread has
//! its own instance of each door.

use super::clients::{Client, Endpoints, Metered};
use super::metrics::Protocol;
use super::process::{self, Fatal, RateLimitedWarning};
use super::shared::Shared;
use super::unix_socket::{SocketFile, UnixSocket};
use crate::units::MAX_DURATION;
use actix_server::{GracefulShutdownSignal, ServerBuilder};
use actix_service::boxed::{self, BoxServiceFactory};
use actix_service::{fn_factory, fn_service};
use bytes::BytesMut;
use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{sleep, timeout};

/// How long the server waits for the first byte from a connection that is over the limit.
const SURPLUS_TIMEOUT: Duration = Duration::from_millis(250);
/// How long an idle connection stays open after the server has begun to stop. See
/// [`Context::closing_time`].
const FINAL_READ_DELAY: Duration = Duration::from_millis(10);
/// How long a stopping server waits for its connections to end, before it drops them.
const SHUTDOWN_SECONDS: u64 = 10;

/// A connection, plain or encrypted.
pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// A connection that has just been accepted, over TCP or over a Unix socket.
trait Incoming: Stream + Send + 'static {
    /// Whether the connection is over TCP. A Unix socket never uses TLS.
    const IS_TCP: bool;

    fn endpoints(&self) -> io::Result<Endpoints>;
    /// Sets the socket's options.
    fn prepare(&self, client_timeout: Duration) -> io::Result<()>;
    async fn until_readable(&self) -> io::Result<()>;
}

impl Incoming for TcpStream {
    const IS_TCP: bool = true;

    fn endpoints(&self) -> io::Result<Endpoints> {
        let local = self.local_addr()?;
        // A client that has reset the connection has no address any more, but the requests that it
        // has sent can still be read.
        let peer = self.peer_addr().unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
        Ok(Endpoints::of_tcp(peer, local, self.as_raw_fd()))
    }

    fn prepare(&self, client_timeout: Duration) -> io::Result<()> {
        crate::tcp::limit_retransmission(self, client_timeout);
        crate::tcp::prepare(self)
    }

    async fn until_readable(&self) -> io::Result<()> {
        self.readable().await
    }
}

impl Incoming for UnixStream {
    const IS_TCP: bool = false;

    fn endpoints(&self) -> io::Result<Endpoints> {
        let local = self.local_addr()?;
        Ok(Endpoints::of_unix(local.as_pathname().unwrap_or(Path::new("")), self.as_raw_fd()))
    }

    fn prepare(&self, _client_timeout: Duration) -> io::Result<()> {
        Ok(())
    }

    async fn until_readable(&self) -> io::Result<()> {
        self.readable().await
    }
}

/// Where the clients of one door connect.
#[derive(Default)]
pub struct DoorListeners {
    /// The door's TCP port, if it has one.
    pub port: Option<TcpListener>,
    /// The door's Unix socket, if it has one.
    pub socket: Option<UnixSocket>,
}

impl DoorListeners {
    /// Returns the number of the TCP port, or 0 if there is none.
    pub fn port_number(&self) -> u16 {
        let address = self.port.as_ref().and_then(|port| port.local_addr().ok());
        address.map_or(0, |address| address.port())
    }
}

impl From<TcpListener> for DoorListeners {
    fn from(port: TcpListener) -> Self {
        Self { port: Some(port), socket: None }
    }
}

/// A connection that is ready for its door. Its client has begun to send, unless `is_surplus` is
/// set.
pub struct Accepted {
    /// The connection, after any TLS handshake.
    pub stream: Box<dyn Stream>,
    /// Bytes that have already been taken from `stream`, and that the door must parse first.
    pub unread: BytesMut,
    /// Whether the connection is over the connection limit. The door then sends an error, and
    /// closes the connection.
    pub is_surplus: bool,
    /// The connection's record in the server's list of clients.
    pub client: Arc<Client>,
}

/// What the server gives to each instance of a door.
#[derive(Clone)]
pub struct Context {
    /// The server's flags, secrets and metrics.
    pub shared: Arc<Shared>,
    /// Fires when the server begins to stop. A door then finishes the requests at hand, and takes
    /// no more.
    pub stopping: GracefulShutdownSignal,
}

impl Context {
    /// Waits until the server is stopping and an idle connection may be closed.
    ///
    /// A request that arrived just before the stop must still be answered, but the runtime only
    /// learns of that request when it next polls the sockets. A thread does so before it fires any
    /// timer. So after a short sleep, the request's connection is sure to show as readable.
    pub async fn closing_time(&self) {
        self.stopping.notified().await;
        Box::pin(sleep(FINAL_READ_DELAY)).await;
    }
}

/// Serves the connections of one port or Unix socket, on one thread.
pub trait Door: 'static {
    /// The protocol that the door's clients speak when they connect.
    const PROTOCOL: Protocol;

    /// Serves one connection until it ends.
    fn serve(&self, accepted: Accepted) -> impl Future<Output = ()>;
}

/// A server that is not running yet, and to which doors can be added.
pub struct Server {
    builder: ServerBuilder,
    context: Context,
    /// The lines to print once the server is serving: one for each port and each Unix socket.
    announcement: Vec<String>,
    socket_files: Vec<SocketFile>,
}

impl Server {
    /// Makes a server that has no door yet.
    pub fn new(shared: Arc<Shared>) -> Self {
        let threads = shared.flags.threads();
        let limit = shared.connection_limit;
        log::info!("taking up to {} connections ({limit})", limit.served);
        let builder = actix_server::Server::build()
            .workers(threads)
            .max_concurrent_connections(((limit.served + limit.surplus) as usize).div_ceil(threads))
            .shutdown_timeout(SHUTDOWN_SECONDS)
            .disable_signals();
        let context = Context { shared, stopping: builder.graceful_shutdown_signal() };
        Self { builder, context, announcement: Vec::new(), socket_files: Vec::new() }
    }

    /// Adds a door. Each thread calls `make_door` once for the port, and once for the Unix socket.
    /// At start, the server prints `<label> on <address>` for the port, and `<label> at <path>` for
    /// the socket.
    pub fn door<D: Door, F: Future<Output = D> + 'static>(
        mut self,
        label: &str,
        DoorListeners { port, socket }: DoorListeners,
        make_door: impl Fn(Context) -> F + Clone + Send + 'static,
    ) -> Result<Self, Fatal> {
        if let Some(listener) = port {
            self.announcement.push(format!("{label} on {}", listener.local_addr()?));
            let service = service_for(self.context.clone(), make_door.clone());
            self.builder = self.builder.listen(label, listener, service)?;
        }
        if let Some(UnixSocket { listener, file }) = socket {
            self.announcement.push(format!("{label} at {}", file.path.display()));
            self.socket_files.push(file);
            let service = service_for(self.context.clone(), make_door);
            self.builder = self.builder.listen_uds(label, listener, service)?;
        }
        Ok(self)
    }

    /// Serves until the future `stop` ends, lets the requests in flight finish, and returns the
    /// result of `stop`.
    pub async fn run(self, stop: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
        let server = self.builder.run();
        let handle = server.handle();
        let server = actix_web::rt::spawn(server);
        // This waits for the workers to start, since the server answers no command before that.
        handle.resume().await;
        let mut result = Ok(());
        if !server.is_finished() {
            // The lines go out in one write, so that a script that has seen the first has them all.
            process::say(self.announcement.join("\n"));
            result = stop.await;
            self.context.shared.stopping_since.get_or_init(Instant::now);
            // A socket's file is recognised by its inode. So the files are removed while the
            // sockets are still open, when no other file can have been given one of those inodes.
            drop(self.socket_files);
            handle.stop(true).await;
        }
        server.await.map_err(|error| Fatal::Runtime(error.to_string()))??;
        result
    }
}

type Service<S> = BoxServiceFactory<(), S, (), (), ()>;

/// Returns the factory that actix calls on each worker thread. The factory makes that thread's
/// door, and a service that passes each new connection to [`accept`].
fn service_for<S: Incoming, D: Door, F: Future<Output = D> + 'static>(
    context: Context,
    make_door: impl Fn(Context) -> F + Clone + Send + 'static,
) -> impl Fn() -> Service<S> + Clone + Send + 'static {
    move || {
        let (context, make_door) = (context.clone(), make_door.clone());
        boxed::factory(fn_factory(move || {
            let (context, door) = (Rc::new(context.clone()), make_door(context.clone()));
            async move {
                let door = Rc::new(door.await);
                Ok(fn_service(move |stream| accept(context.clone(), door.clone(), stream)))
            }
        }))
    }
}

/// Serves a new connection until it ends, and keeps it in the list of clients for that long.
async fn accept<D: Door>(
    context: Rc<Context>,
    door: Rc<D>,
    stream: impl Incoming,
) -> Result<(), ()> {
    static REFUSING: RateLimitedWarning = RateLimitedWarning::new();
    let registration = context.shared.clients.add(D::PROTOCOL, stream.endpoints().map_err(drop)?);
    let client = registration.client.clone();
    let limit = &context.shared.connection_limit;
    let is_surplus = registration.open_count as u64 > limit.served;
    if is_surplus {
        REFUSING.warn(|| format!("refusing a connection, since {limit}"));
    }
    let stream = open_stream(&context, stream, &client, is_surplus).await.ok_or(())?;
    // The door's future is boxed, so that a connection takes none of that memory until its client
    // has sent something.
    Box::pin(door.serve(Accepted { stream, unread: BytesMut::new(), is_surplus, client })).await;
    Ok(())
}

/// Waits for the client's first byte, makes the TLS handshake if there is to be one, and returns
/// the stream for the door. `None` means that the connection is to be closed without a reply.
async fn open_stream<S: Incoming>(
    context: &Context,
    stream: S,
    client: &Arc<Client>,
    is_surplus: bool,
) -> Option<Box<dyn Stream>> {
    let flags = &context.shared.flags;
    stream.prepare(flags.client_timeout).ok()?;
    // HTTP clients expect an unused connection to be closed, and expect no reply before they have
    // sent a request.
    let is_http = client.protocol == Protocol::Http;
    let idle_timeout = if is_http { flags.http_idle_timeout() } else { flags.idle_timeout() };
    let first_byte_timeout =
        if is_surplus { SURPLUS_TIMEOUT } else { idle_timeout.unwrap_or(MAX_DURATION) };
    let has_sent = tokio::select! {
        biased;
        readable = timeout(first_byte_timeout, stream.until_readable()) => matches!(readable, Ok(Ok(()))),
        () = context.closing_time() => return None,
        () = poll_fn(|cx| client.poll_killed(cx)) => return None,
    };
    let tls = (*context.shared.tls.get()).clone().filter(|_| S::IS_TCP);
    // A Redis or memcached client's pool opens connections before it needs them. If such a
    // connection is over the limit, it gets its refusal even though it has sent nothing.
    let is_refused_unasked = is_surplus && !is_http && tls.is_none();
    if !has_sent && !is_refused_unasked {
        return None;
    }
    let client = client.clone();
    let Some(config) = tls else { return Some(Box::new(Metered { stream, client })) };
    let handshake = tokio_rustls::TlsAcceptor::from(config).accept(stream);
    let stream = Box::pin(timeout(flags.client_timeout, handshake)).await.ok()?.ok()?;
    Some(Box::new(Metered { stream, client }))
}
