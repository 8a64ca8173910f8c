//! The HTTP door of one thread, which calls a [`Handler`] for each request.
//!
//! This module assembles the same parts as actix's `HttpServer` does, except that it wraps each
//! connection in a [`Socket`] and leaves out HTTP/2. Handlers match the raw path themselves, since
//! actix's router loses information when it decodes a path.

use super::exchange::Exchange;
use super::refusal::Refusal;
use super::socket::Socket;
use super::turnstile::Turnstile;
use crate::framing::Remaining;
use crate::program::Shared;
use crate::program::metrics::{Ending, Operation, Protocol, Tally};
use crate::program::server::{Accepted, Context, Door};
use crate::units::MAX_DURATION;
use actix_http::{ConnectionType, HttpService, KeepAlive, Request};
use actix_server::GracefulShutdownSignal;
use actix_service::{IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt};
use actix_service::{fn_service, map_config};
use actix_web::dev::{AppConfig, Payload, ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderValue};
use actix_web::http::{Method, StatusCode};
use actix_web::{App, HttpRequest, HttpResponse};
use std::cell::OnceCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout;

/// How often a connection is checked within the idle timeout. It is closed once this many checks in
/// a row have found it idle.
const IDLE_CHECKS: u32 = 4;

/// Answers the requests of one thread.
pub trait Handler: 'static {
    /// Answers one request. The future is dropped if the client goes away.
    fn handle(
        &self,
        exchange: &mut Exchange,
    ) -> impl Future<Output = Result<HttpResponse, Refusal>>;
}

/// Makes the HTTP door for the current thread.
pub async fn door<H: Handler>(context: Context, handler: H) -> impl Door {
    let Context { shared, stopping } = context;
    let tally = shared.metrics.tally(Protocol::Http);
    let worker = Rc::new(Worker { shared, handler, tally, spare_head: OnceCell::new(), stopping });
    let service =
        worker.clone().http_service().new_service(()).await.expect("it has nothing that can fail");
    HttpDoor { worker, service }
}

struct HttpDoor<H, S> {
    worker: Rc<Worker<H>>,
    service: S,
}

impl<H: Handler, S> Door for HttpDoor<H, S>
where
    S: Service<(Socket, Option<SocketAddr>), Future: 'static> + 'static,
{
    const PROTOCOL: Protocol = Protocol::Http;

    async fn serve(&self, accepted: Accepted) {
        let socket = Socket::new(accepted, self.worker.shared.flags.client_timeout);
        let turnstile = socket.turnstile.clone();
        self.worker
            .close_when_idle(&turnstile, spawn_local(self.service.call((socket, None))))
            .await;
    }
}

/// What all the HTTP connections of one thread share.
struct Worker<H> {
    shared: Arc<Shared>,
    handler: H,
    tally: Tally,
    /// The head of this thread's first request, kept for [`Exchange::release_head`].
    spare_head: OnceCell<HttpRequest>,
    stopping: GracefulShutdownSignal,
}

impl<H: Handler> Worker<H> {
    /// Waits for the task that serves a connection to end, and aborts that task if the connection
    /// stays idle for the idle timeout. actix's own timeout is not used, because it sets a timer
    /// for every request.
    async fn close_when_idle<T>(&self, turnstile: &Turnstile, mut connection: JoinHandle<T>) {
        let idle_timeout = self.shared.flags.http_idle_timeout().unwrap_or(MAX_DURATION);
        let mut idle_checks = 0;
        while timeout(idle_timeout / IDLE_CHECKS, &mut connection).await.is_err() {
            idle_checks = if turnstile.take_is_idle() { idle_checks + 1 } else { 0 };
            if idle_checks == IDLE_CHECKS {
                connection.abort();
            }
        }
    }

    /// Assembles actix's HTTP/1 service, which passes every request to [`Self::answer`].
    fn http_service(
        self: Rc<Self>,
    ) -> impl ServiceFactory<
        (Socket, Option<SocketAddr>),
        Config = (),
        Response = (),
        Error = (),
        InitError = (),
    > {
        let (flags, stopping) = (&self.shared.flags, self.stopping.clone());
        let worker = self.clone();
        let app =
            App::new().default_service(fn_service(move |request| worker.clone().answer(request)));
        let app = app.into_factory().map_err(|error| error.error_response());
        HttpService::build()
            .keep_alive(KeepAlive::Os)
            // actix writes a body that is larger than this buffer without copying it.
            .h1_write_buffer_size(8 * 1024)
            .client_request_timeout(flags.client_timeout)
            // After a refusal, the rest of the body is read and dropped for this long. A client
            // that sends its whole body before it reads thus still gets the response.
            .client_disconnect_timeout(flags.client_timeout)
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .expect(fn_service(hold_interim_reply))
            .on_connect_ext(|socket: &Socket, data| drop(data.insert(socket.turnstile.clone())))
            .h1(map_config(app, |()| AppConfig::default()))
            .map_err(|error| log::debug!("connection ended: {error}"))
    }

    /// Runs the handler for one request, adds the common headers to the response, and counts the
    /// request in the metrics.
    async fn answer(self: Rc<Self>, request: ServiceRequest) -> actix_web::Result<ServiceResponse> {
        let started = Instant::now();
        let (request, payload) = request.into_parts();
        let body_length = match payload {
            Payload::None => Some(0),
            _ => declared_length(&request),
        };
        let turnstile = request.conn_data::<Rc<Turnstile>>().cloned();
        let body = body_framing(&request, body_length);
        let body_has_arrived =
            turnstile.as_ref().is_some_and(|turnstile| turnstile.begin_request(body));
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let method = method_name(request.method());
        let wants_upgrade = request.head().connection_type() == ConnectionType::Upgrade;
        let mut exchange = Exchange {
            spare_head: self.spare_head.get_or_init(|| request.clone()),
            request,
            operation: Operation::Other,
            started,
            client: turnstile.as_deref().map(|turnstile| &*turnstile.client),
            shared: &self.shared,
            payload,
            body_length,
            body_has_arrived,
            awaited_continue: turnstile
                .as_deref()
                .map(|turnstile| &turnstile.interim)
                .filter(|interim| interim.is_held_back()),
        };
        let mut response = if turnstile.as_ref().is_some_and(|turnstile| turnstile.is_surplus) {
            let mut response =
                Refusal::from(self.shared.connection_limit.refusal()).into_response();
            response.head_mut().set_connection_type(ConnectionType::Close);
            response
        } else {
            match self.handler.handle(&mut exchange).await {
                Ok(response) => response,
                Err(refusal) => {
                    let response = refusal.into_response();
                    exchange.discard_small_body().await;
                    response
                }
            }
        };
        if is_read {
            // Otherwise a browser or a proxy could keep serving a value, or a miss, after the key
            // has been written.
            let no_cache = const { HeaderValue::from_static("no-cache") };
            response.headers_mut().insert(header::CACHE_CONTROL, no_cache);
        }
        if wants_upgrade {
            // The turnstile could not hide this offer to upgrade, so actix will close the
            // connection. Without this header it would not tell the client so.
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        let now = Instant::now();
        self.tally.record(exchange.operation, ending(response.status()), now - started);
        if let Some(turnstile) = &turnstile {
            turnstile.client.note_requests(1, method, now);
            turnstile.end_request(exchange.payload);
        }
        Ok(ServiceResponse::new(exchange.request, response))
    }
}

/// actix calls this for a request with `Expect: 100-continue`, before the handler.
async fn hold_interim_reply(request: Request) -> Result<Request, actix_http::Error> {
    if let Some(turnstile) = request.conn_data::<Rc<Turnstile>>() {
        turnstile.interim.hold_back().await;
    }
    Ok(request)
}

/// Returns the name under which the lists of clients and of slow requests show a method.
#[inline]
pub fn method_name(method: &Method) -> &'static str {
    match *method {
        Method::GET => "get",
        Method::POST => "post",
        Method::PUT => "put",
        Method::DELETE => "delete",
        Method::PATCH => "patch",
        Method::HEAD => "head",
        _ => "other",
    }
}

/// Returns the result that a response with `status` counts as in the metrics.
fn ending(status: StatusCode) -> Ending {
    match status.as_u16() {
        ..400 => Ending::Ok,
        404 => Ending::Miss,
        409 | 412 => Ending::Conflict,
        400..500 => Ending::Rejected,
        503 => Ending::Unavailable,
        _ => Ending::Error,
    }
}

/// Returns how the end of the request's body is to be found.
#[inline]
fn body_framing(request: &HttpRequest, body_length: Option<u64>) -> Remaining {
    match body_length {
        Some(length) => Remaining::Bytes(length),
        None if request.headers().contains_key(header::TRANSFER_ENCODING) => Remaining::CHUNKED,
        None => Remaining::Endless,
    }
}

fn declared_length(request: &HttpRequest) -> Option<u64> {
    request.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}
