//! The HTTP door of one thread, which calls a [`Handler`] for each request.
//!
//! This is what `HttpServer` assembles, with [`Socket`] slipped in and HTTP/2 left out. Handlers
//! match the raw path themselves, since actix's router decodes it lossily.

use super::exchange::Exchange;
use super::refusal::Refusal;
use super::socket::{Gate, Socket};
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

const IDLE_CHECKS: u32 = 4;

/// Answers the requests of one thread.
pub trait Handler: 'static {
    /// Answers one. The future is dropped if the client goes away.
    fn handle(
        &self,
        exchange: &mut Exchange,
    ) -> impl Future<Output = Result<HttpResponse, Refusal>>;
}

/// Makes the door of the current thread.
pub async fn door<H: Handler>(context: Context, handler: H) -> impl Door {
    let Context { shared, stopping } = context;
    let tally = shared.metrics.tally(Protocol::Http);
    let worker = Rc::new(Worker { shared, handler, tally, spare_head: OnceCell::new(), stopping });
    let service =
        worker.clone().http().new_service(()).await.expect("it has nothing that can fail");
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
        let gate = socket.gate.clone();
        self.worker.close_when_idle(&gate, spawn_local(self.service.call((socket, None)))).await;
    }
}

struct Worker<H> {
    shared: Arc<Shared>,
    handler: H,
    tally: Tally,
    /// The head of this thread's first request, kept for [`Exchange::release_head`].
    spare_head: OnceCell<HttpRequest>,
    stopping: GracefulShutdownSignal,
}

impl<H: Handler> Worker<H> {
    /// Looks at a connection now and then. actix's own timeout sets a timer for every request.
    async fn close_when_idle<T>(&self, gate: &Gate, mut connection: JoinHandle<T>) {
        let idle_timeout = self.shared.flags.http_idle_timeout().unwrap_or(MAX_DURATION);
        let mut idle = 0;
        while timeout(idle_timeout / IDLE_CHECKS, &mut connection).await.is_err() {
            idle = if gate.take_is_idle() { idle + 1 } else { 0 };
            if idle == IDLE_CHECKS {
                connection.abort();
            }
        }
    }

    fn http(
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
            // A larger body is written from where it is, without a copy.
            .h1_write_buffer_size(8 * 1024)
            .client_request_timeout(flags.client_timeout)
            // After a refusal the rest of the body is read and dropped for this long, so that a
            // client that sends it all before reading still gets the answer.
            .client_disconnect_timeout(flags.client_timeout)
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .expect(fn_service(hold_interim_reply))
            .on_connect_ext(|socket: &Socket, data| drop(data.insert(socket.gate.clone())))
            .h1(map_config(app, |()| AppConfig::default()))
            .map_err(|error| log::debug!("connection ended: {error}"))
    }

    async fn answer(self: Rc<Self>, request: ServiceRequest) -> actix_web::Result<ServiceResponse> {
        let started = Instant::now();
        let (request, payload) = request.into_parts();
        let length = match payload {
            Payload::None => Some(0),
            _ => declared_length(&request),
        };
        let gate = request.conn_data::<Rc<Gate>>().cloned();
        let body = match length {
            Some(length) => Remaining::Bytes(length),
            None if request.headers().contains_key(header::TRANSFER_ENCODING) => Remaining::CHUNKED,
            None => Remaining::Endless,
        };
        let has_arrived = gate.as_ref().is_some_and(|gate| gate.begin(body));
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let method = method_name(request.method());
        let wants_upgrade = request.head().connection_type() == ConnectionType::Upgrade;
        let mut exchange = Exchange {
            spare_head: self.spare_head.get_or_init(|| request.clone()),
            request,
            operation: Operation::Other,
            started,
            client: gate.as_deref().map(|gate| &*gate.client),
            shared: &self.shared,
            payload,
            length,
            has_arrived,
            awaited: gate.as_deref().map(|gate| &gate.interim).filter(|interim| interim.is_held()),
        };
        let mut response = if gate.as_ref().is_some_and(|gate| gate.surplus) {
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
            // Or a browser or proxy could keep a value, or a miss, after it has been replaced.
            let no_cache = const { HeaderValue::from_static("no-cache") };
            response.headers_mut().insert(header::CACHE_CONTROL, no_cache);
        }
        if wants_upgrade {
            // One that the socket could not hide. actix would close without saying so.
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        let now = Instant::now();
        self.tally.record(exchange.operation, ending(response.status()), now - started);
        if let Some(gate) = &gate {
            gate.client.note_requests(1, method, now);
            gate.end(exchange.payload);
        }
        Ok(ServiceResponse::new(exchange.request, response))
    }
}

/// actix calls this for a request with `Expect: 100-continue`, before the handler.
async fn hold_interim_reply(request: Request) -> Result<Request, actix_http::Error> {
    if let Some(gate) = request.conn_data::<Rc<Gate>>() {
        gate.interim.hold().await;
    }
    Ok(request)
}

/// The name under which a request with this method is shown to an operator.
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

fn declared_length(request: &HttpRequest) -> Option<u64> {
    request.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}
