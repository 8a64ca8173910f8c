//! Accepts connections on every port, on one set of threads, and hands each to its door.

use super::process::{self, Fatal, Rarely};
use super::shared::Shared;
use crate::units::MAX_DURATION;
use actix_server::{GracefulShutdownSignal, ServerBuilder};
use actix_service::{fn_factory, fn_service};
use bytes::BytesMut;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

/// How long a connection over the limit may take to send its request.
const SURPLUS_PATIENCE: Duration = Duration::from_millis(250);
/// At a stop, a quiet connection stays open for this long.
const LAST_LOOK: Duration = Duration::from_millis(10);
const SHUTDOWN_SECONDS: u64 = 10;

/// A connection, plain or encrypted.
pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// A client that has begun to send.
pub struct Accepted {
    /// Its connection, past any TLS handshake.
    pub stream: Box<dyn Stream>,
    /// What has been read from that already.
    pub unread: BytesMut,
    /// It came when there were too many, and is only to be told so.
    pub is_surplus: bool,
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
    /// HTTP's clients expect unused connections to be closed, and no reply before they ask.
    const IS_HTTP: bool = false;

    /// Serves one to its end.
    fn serve(&self, client: Accepted) -> impl Future<Output = ()>;
}

/// A server that is being put together.
pub struct Server {
    builder: ServerBuilder,
    context: Context,
    /// A line for each port.
    announcement: Vec<String>,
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
        Self { builder, context, announcement: Vec::new() }
    }

    /// Adds a port, which is announced as `<word> on <address>`. Each thread calls `make_door`.
    pub fn door<D: Door, F: Future<Output = D> + 'static>(
        mut self,
        word: &str,
        listener: TcpListener,
        make_door: impl Fn(Context) -> F + Clone + Send + 'static,
    ) -> Result<Self, Fatal> {
        self.announcement.push(format!("{word} on {}", listener.local_addr()?));
        let context = self.context.clone();
        self.builder = self.builder.listen(word, listener, move || {
            let (context, make_door) = (context.clone(), make_door.clone());
            fn_factory(move || {
                let (context, door) = (Rc::new(context.clone()), make_door(context.clone()));
                async move {
                    let door = Rc::new(door.await);
                    Ok::<_, ()>(fn_service(move |stream| {
                        accept(context.clone(), door.clone(), stream)
                    }))
                }
            })
        })?;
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
            handle.stop(true).await;
        }
        server.await.map_err(|error| Fatal::Runtime(error.to_string()))??;
        result
    }
}

async fn accept<D: Door>(context: Rc<Context>, door: Rc<D>, stream: TcpStream) -> Result<(), ()> {
    static REFUSING: Rarely = Rarely::new();
    let (open, limit) = (context.shared.metrics.connection(), &context.shared.connection_limit);
    let is_surplus = open.count as u64 > limit.served;
    if is_surplus {
        REFUSING.warn(|| format!("refusing a connection, since {limit}"));
    }
    let stream = greet::<D>(&context, stream, is_surplus).await.ok_or(())?;
    // Boxed only now, so that a silent connection holds none of it.
    Box::pin(door.serve(Accepted { stream, unread: BytesMut::new(), is_surplus })).await;
    Ok(())
}

/// Waits for the first byte, and shakes hands.
async fn greet<D: Door>(
    context: &Context,
    stream: TcpStream,
    is_surplus: bool,
) -> Option<Box<dyn Stream>> {
    let flags = &context.shared.flags;
    crate::tcp::prepare(&stream).ok()?;
    let idle_timeout = if D::IS_HTTP { flags.http_idle_timeout() } else { flags.idle_timeout() };
    let patience = if is_surplus { SURPLUS_PATIENCE } else { idle_timeout.unwrap_or(MAX_DURATION) };
    let has_spoken = tokio::select! {
        biased;
        readable = timeout(patience, stream.readable()) => matches!(readable, Ok(Ok(()))),
        () = context.closing_time() => return None,
    };
    // A pool opens connections before it needs them, and must learn that this one is refused.
    let is_told_unasked = is_surplus && !D::IS_HTTP && context.shared.tls.get().is_none();
    if !has_spoken && !is_told_unasked {
        return None;
    }
    let Some(config) = (*context.shared.tls.get()).clone() else { return Some(Box::new(stream)) };
    let handshake = tokio_rustls::TlsAcceptor::from(config).accept(stream);
    Some(Box::new(Box::pin(timeout(flags.client_timeout, handshake)).await.ok()?.ok()?))
}
