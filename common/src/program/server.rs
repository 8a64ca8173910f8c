//! Accepts connections on every port, on one set of threads, and hands each to its door.

use super::clients::{Client, Endpoints, Metered};
use super::metrics::Protocol;
use super::process::{self, Fatal, Rarely};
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

/// How long a connection over the limit may take to send its request.
const SURPLUS_TIMEOUT: Duration = Duration::from_millis(250);
/// At a stop, a quiet connection stays open for this long.
const LAST_LOOK: Duration = Duration::from_millis(10);
const SHUTDOWN_SECONDS: u64 = 10;

/// A connection, plain or encrypted.
pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// A connection as a listener gives it.
trait Incoming: Stream + Send + 'static {
    /// Only those speak TLS.
    const IS_TCP: bool;

    fn endpoints(&self) -> io::Result<Endpoints>;
    fn prepare(&self, client_timeout: Duration) -> io::Result<()>;
    async fn until_readable(&self) -> io::Result<()>;
}

impl Incoming for TcpStream {
    const IS_TCP: bool = true;

    fn endpoints(&self) -> io::Result<Endpoints> {
        // A client that has reset the connection has no address, but its requests can still be read.
        let local = self.local_addr()?;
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
pub struct Entrances {
    /// Its port.
    pub port: Option<TcpListener>,
    /// Its Unix socket.
    pub socket: Option<UnixSocket>,
}

impl Entrances {
    /// The number of the port, or 0 if there is none.
    pub fn port_number(&self) -> u16 {
        let address = self.port.as_ref().and_then(|port| port.local_addr().ok());
        address.map_or(0, |address| address.port())
    }
}

impl From<TcpListener> for Entrances {
    fn from(port: TcpListener) -> Self {
        Self { port: Some(port), socket: None }
    }
}

/// A client that has begun to send.
pub struct Accepted {
    /// Its connection, past any TLS handshake.
    pub stream: Box<dyn Stream>,
    /// What has been read from that already.
    pub unread: BytesMut,
    /// It came when there were too many, and is only to be told so.
    pub is_surplus: bool,
    /// Its entry among the server's clients.
    pub client: Arc<Client>,
}

/// What a door gets on each thread.
#[derive(Clone)]
pub struct Context {
    /// The server's flags, secrets and metrics.
    pub shared: Arc<Shared>,
    /// Says when to finish the requests at hand, and take no more.
    pub stopping: GracefulShutdownSignal,
}

impl Context {
    /// Ends once the server is stopping, and whatever had arrived by then shows on its connection.
    /// That takes a new look at the sockets, which a thread has before any of its timers rings.
    pub async fn closing_time(&self) {
        self.stopping.notified().await;
        Box::pin(sleep(LAST_LOOK)).await;
    }
}

/// Serves the connections of one port on one thread.
pub trait Door: 'static {
    /// What its clients speak first.
    const PROTOCOL: Protocol;

    /// Serves one to its end.
    fn serve(&self, accepted: Accepted) -> impl Future<Output = ()>;
}

/// A server that is being put together.
pub struct Server {
    builder: ServerBuilder,
    context: Context,
    /// A line for each port.
    announcement: Vec<String>,
    socket_files: Vec<SocketFile>,
}

impl Server {
    /// One with no port yet.
    pub fn new(shared: Arc<Shared>) -> Self {
        let (threads, limit) = (shared.flags.threads(), shared.connection_limit);
        log::info!("taking up to {} connections ({limit})", limit.served);
        let builder = actix_server::Server::build()
            .workers(threads)
            .max_concurrent_connections(((limit.served + limit.surplus) as usize).div_ceil(threads))
            .shutdown_timeout(SHUTDOWN_SECONDS)
            .disable_signals();
        let context = Context { shared, stopping: builder.graceful_shutdown_signal() };
        Self { builder, context, announcement: Vec::new(), socket_files: Vec::new() }
    }

    /// Adds a door. Its port is announced as `<word> on <address>`, and its socket as
    /// `<word> at <path>`. Each thread calls `make_door` for each of them.
    pub fn door<D: Door, F: Future<Output = D> + 'static>(
        mut self,
        word: &str,
        Entrances { port, socket }: Entrances,
        make_door: impl Fn(Context) -> F + Clone + Send + 'static,
    ) -> Result<Self, Fatal> {
        if let Some(listener) = port {
            self.announcement.push(format!("{word} on {}", listener.local_addr()?));
            let service = service_for(self.context.clone(), make_door.clone());
            self.builder = self.builder.listen(word, listener, service)?;
        }
        if let Some(UnixSocket { listener, file }) = socket {
            self.announcement.push(format!("{word} at {}", file.path.display()));
            self.socket_files.push(file);
            let service = service_for(self.context.clone(), make_door);
            self.builder = self.builder.listen_uds(word, listener, service)?;
        }
        Ok(self)
    }

    /// Serves until `stop`, lets the requests in flight finish, and returns what `stop` did.
    pub async fn run(self, stop: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
        let server = self.builder.run();
        let handle = server.handle();
        let server = actix_web::rt::spawn(server);
        // The server answers its first command once the workers are up.
        handle.resume().await;
        let mut result = Ok(());
        if !server.is_finished() {
            // In one write, so that a script that has seen the first line has them all.
            process::say(self.announcement.join("\n"));
            result = stop.await;
            self.context.shared.stopping_since.get_or_init(Instant::now);
            // While they still listen, since no other file can have their inodes until then.
            drop(self.socket_files);
            handle.stop(true).await;
        }
        server.await.map_err(|error| Fatal::Runtime(error.to_string()))??;
        result
    }
}

type Service<S> = BoxServiceFactory<(), S, (), (), ()>;

/// What actix calls on each thread, to get what it then calls for each connection.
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

async fn accept<D: Door>(
    context: Rc<Context>,
    door: Rc<D>,
    stream: impl Incoming,
) -> Result<(), ()> {
    static REFUSING: Rarely = Rarely::new();
    let listed = context.shared.clients.add(D::PROTOCOL, stream.endpoints().map_err(drop)?);
    let (client, limit) = (listed.client.clone(), &context.shared.connection_limit);
    let is_surplus = listed.open_count as u64 > limit.served;
    if is_surplus {
        REFUSING.warn(|| format!("refusing a connection, since {limit}"));
    }
    let stream = greet(&context, stream, &client, is_surplus).await.ok_or(())?;
    // Boxed only now, so that a silent connection holds none of it.
    Box::pin(door.serve(Accepted { stream, unread: BytesMut::new(), is_surplus, client })).await;
    Ok(())
}

/// Waits for the first byte, and shakes hands.
async fn greet<S: Incoming>(
    context: &Context,
    stream: S,
    client: &Arc<Client>,
    is_surplus: bool,
) -> Option<Box<dyn Stream>> {
    let flags = &context.shared.flags;
    stream.prepare(flags.client_timeout).ok()?;
    // HTTP's clients expect unused connections to be closed, and no reply before they ask.
    let is_http = client.protocol == Protocol::Http;
    let idle_timeout = if is_http { flags.http_idle_timeout() } else { flags.idle_timeout() };
    let patience = if is_surplus { SURPLUS_TIMEOUT } else { idle_timeout.unwrap_or(MAX_DURATION) };
    let has_spoken = tokio::select! {
        biased;
        readable = timeout(patience, stream.until_readable()) => matches!(readable, Ok(Ok(()))),
        () = context.closing_time() => return None,
        () = poll_fn(|cx| client.poll_killed(cx)) => return None,
    };
    let tls = (*context.shared.tls.get()).clone().filter(|_| S::IS_TCP);
    // A pool opens connections before it needs them, and must learn that this one is refused.
    let is_told_unasked = is_surplus && !is_http && tls.is_none();
    if !has_spoken && !is_told_unasked {
        return None;
    }
    let client = client.clone();
    let Some(config) = tls else { return Some(Box::new(Metered { stream, client })) };
    let handshake = tokio_rustls::TlsAcceptor::from(config).accept(stream);
    let stream = Box::pin(timeout(flags.client_timeout, handshake)).await.ok()?.ok()?;
    Some(Box::new(Metered { stream, client }))
}
