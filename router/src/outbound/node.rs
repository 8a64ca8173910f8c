//! Calls to nodes: batches in frames where a node takes those, and all else over awc.

use super::client::{Credentials, HttpError, read_success};
use super::frames::{self, Receiving, Sending, Upgrade};
use crate::address::Address;
use crate::net::{CallError, Connection, Network, Payload};
use actix_web::body::{MessageBody, SizedStream};
use actix_web::http::{Method, header};
use awc::{FrozenClientRequest, SendClientRequest};
use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream;
use ringcache_common::client::Dialer;
use ringcache_common::link::{BATCH_BYTES, Route};
use ringcache_common::program::token::Token;
use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Once;
use tokio::sync::Notify;
use tokio::sync::oneshot::{self, error::TryRecvError};

impl Network for Credentials {
    fn connect(&self, address: &Address) -> Box<dyn Connection> {
        let client = self.client(address.is_tls());
        let requests = Route::ALL.map(|route| {
            let request = client.request(Method::POST, &address.url(route.path()));
            // awc would otherwise format this header again for every request.
            let host = request.get_uri().authority().map(ToString::to_string).unwrap_or_default();
            request.insert_header((header::HOST, host)).freeze().map_err(|error| error.to_string())
        });
        Box::new(NodeConnection {
            address: address.clone(),
            dialer: self.dialer(address.is_tls()),
            http: HttpConnection { requests, token: self.token.clone() },
            frames: Cell::default(),
            last_call: Cell::default(),
        })
    }
}

struct NodeConnection {
    address: Address,
    dialer: Dialer,
    http: HttpConnection,
    frames: Cell<Frames>,
    /// Where the next batch gets the connection from.
    last_call: Cell<Option<Handover>>,
}

/// Whether the node takes frames.
#[derive(Clone, Copy, Default, PartialEq)]
enum Frames {
    #[default]
    Untried,
    Taken,
    /// It takes batches only over HTTP.
    Refused,
}

/// Each call hands the sending half on to the next once its batch is out, and the receiving half
/// once its reply is in. So batches overlap, and each gets its own reply. A call that fails or is
/// cancelled hands nothing on.
struct Handover {
    sending: oneshot::Receiver<Sending>,
    receiving: oneshot::Receiver<Receiving>,
}

/// The receiving half, or where it will come from.
enum Turn {
    Now(Receiving),
    After(oneshot::Receiver<Receiving>),
}

impl Handover {
    /// The halves of the connection, if that is still good.
    async fn take(mut self) -> Option<(Sending, Turn)> {
        let sending = self.sending.await.ok().filter(Sending::has_other_half)?;
        match self.receiving.try_recv() {
            Ok(mut idle) => idle.is_usable().await.then_some((sending, Turn::Now(idle))),
            Err(TryRecvError::Empty) => Some((sending, Turn::After(self.receiving))),
            Err(TryRecvError::Closed) => None,
        }
    }
}

impl Connection for NodeConnection {
    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        match route {
            Route::Batch if self.frames.get() != Frames::Refused => {
                Box::pin(self.batch(payload, limit, progress))
            }
            _ => self.http.call(route, payload, limit, progress),
        }
    }

    fn overlaps_batches(&self) -> bool {
        self.frames.get() == Frames::Taken
    }
}

impl NodeConnection {
    async fn batch(
        &self,
        payload: Payload,
        limit: usize,
        progress: &dyn Fn(),
    ) -> Result<Bytes, CallError> {
        let ((pass_sending, sending), (pass_receiving, receiving)) =
            (oneshot::channel(), oneshot::channel());
        let handed_over = match self.last_call.replace(Some(Handover { sending, receiving })) {
            Some(handover) => handover.take().await,
            None => None,
        };
        let open = || Box::pin(frames::open(&self.dialer, &self.address, self.http.token.as_ref()));
        let (mut sending, turn) = match handed_over {
            Some(halves) => halves,
            None => match open().await? {
                Upgrade::Done(sending, receiving) => (sending, Turn::Now(receiving)),
                refusal => return Box::pin(self.by_http(refusal, payload, limit, progress)).await,
            },
        };
        self.frames.set(Frames::Taken);
        sending.send(payload, progress).await?;
        let _ = pass_sending.send(sending);
        let lost = |_| CallError::Broken("the connection failed during an earlier batch".into());
        let mut receiving = match turn {
            Turn::Now(receiving) => receiving,
            Turn::After(earlier) => earlier.await.map_err(lost)?,
        };
        let result = receiving.receive(limit, progress).await;
        if !matches!(result, Err(CallError::Broken(_))) {
            let _ = pass_receiving.send(receiving);
        }
        result
    }

    async fn by_http(
        &self,
        upgrade: Upgrade,
        payload: Payload,
        limit: usize,
        progress: &dyn Fn(),
    ) -> Result<Bytes, CallError> {
        self.frames.set(Frames::Untried);
        let reply = self.http.call(Route::Batch, payload, limit, progress).await?;
        // Only now, since a node that was just stopping seems to refuse too.
        if matches!(upgrade, Upgrade::Refused) {
            self.do_without_frames();
        }
        Ok(reply)
    }

    fn do_without_frames(&self) {
        static SAID: Once = Once::new();
        self.frames.set(Frames::Refused);
        SAID.call_once(|| {
            log::warn!(
                "batches to {} go by /link/v1/, which is slower: it is of version 0.1, or a proxy refuses the upgrade (said once)",
                self.address
            )
        });
    }
}

struct HttpConnection {
    /// One for each route, all on one pool.
    requests: [Result<FrozenClientRequest, String>; Route::ALL.len()],
    token: Option<Token>,
}

impl HttpConnection {
    fn post(
        &self,
        route: Route,
        body: impl MessageBody + 'static,
    ) -> Result<SendClientRequest, CallError> {
        let request = self.requests[route as usize].as_ref();
        let request = request.map_err(|cause| CallError::Unreachable(cause.clone()))?;
        Ok(match &self.token {
            Some(token) => {
                request.extra_header((header::AUTHORIZATION, token.bearer())).send_body(body)
            }
            None => request.send_body(body),
        })
    }

    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        Box::pin(async move {
            self.exchange(route, payload, limit, progress)
                .await
                .map_err(|error| classify(route, error))
        })
    }

    async fn exchange(
        &self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &dyn Fn(),
    ) -> Result<Bytes, HttpError> {
        let length = payload.size();
        if length <= BATCH_BYTES {
            return read_success(self.post(route, payload.joined())?.await?, limit, progress).await;
        }
        // In pieces, so that awc does not copy it whole, and a slow upload shows progress.
        let taken = Rc::new(Notify::new());
        let pieces = payload.pieces(BATCH_BYTES).map({
            let taken = taken.clone();
            move |piece| {
                taken.notify_one();
                Ok::<_, Infallible>(piece)
            }
        });
        let mut response =
            pin!(self.post(route, SizedStream::new(length as u64, stream::iter(pieces)))?);
        loop {
            match select(&mut response, pin!(taken.notified())).await {
                Either::Left((response, _)) => {
                    return read_success(response?, limit, progress).await;
                }
                Either::Right(_) => progress(),
            }
        }
    }
}

/// What an HTTP error says about a call. A proxy's 5xx may have come after the node ran it.
fn classify(route: Route, error: HttpError) -> CallError {
    let (status, text) = match error {
        HttpError::Call(error) => return error,
        HttpError::Status { status, text } => (status.as_u16(), text),
    };
    match status {
        404 | 405 | 501 if route == Route::Control => {
            CallError::Rejected("it is not a ringcache node".into())
        }
        401 => CallError::Rejected("HTTP 401: it needs its token in --node-token-file".into()),
        413 => CallError::TooLarge(text),
        400..=499 if route == Route::Batch => {
            CallError::Rejected(format!("the node answered {status}: {text}"))
        }
        400..=499 => CallError::Rejected(format!("HTTP {status}: {text}")),
        // This first word is how a node's own 503 differs from that of a proxy.
        503 if let Some(cause) = text.strip_prefix("overloaded: ") => {
            CallError::Overloaded(format!("on a node, {cause}"))
        }
        _ => CallError::Broken(format!("HTTP {status}: {text}")),
    }
}
