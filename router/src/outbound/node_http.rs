//! Sends calls to a node as plain HTTP requests.

use super::client::{Credentials, HttpError, read_success};
use crate::address::Address;
use crate::net::{CallError, Payload};
use actix_web::body::{MessageBody, SizedStream};
use actix_web::http::{Method, header};
use awc::{FrozenClientRequest, SendClientRequest};
use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream;
use ringcache_common::link::{BATCH_BYTES, Route};
use ringcache_common::program::token::Token;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use tokio::sync::Notify;

/// A pool of HTTP connections to one node.
pub struct HttpConnection {
    /// A prepared request for each [`Route`], or the reason why it could not be built.
    requests: [Result<FrozenClientRequest, String>; Route::ALL.len()],
    /// The node's token. It is added to each request afresh, since SIGHUP may change it.
    pub token: Option<Token>,
}

impl HttpConnection {
    pub fn new(credentials: &Credentials, address: &Address) -> Self {
        let client = credentials.client(address.is_tls());
        let requests = Route::ALL.map(|route| {
            let request = client.request(Method::POST, &address.url(route.path()));
            // awc would otherwise format this header again for every request.
            let host = request.get_uri().authority().map(ToString::to_string).unwrap_or_default();
            request.insert_header((header::HOST, host)).freeze().map_err(|error| error.to_string())
        });
        Self { requests, token: credentials.token.clone() }
    }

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

    /// Makes one call, as [`crate::net::Connection::call`] describes.
    pub fn call<'a>(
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
        // A large payload is streamed in pieces, so that awc does not copy it whole. Each piece
        // that awc takes counts as progress, so that a slow upload does not time out.
        let piece_taken = Rc::new(Notify::new());
        let pieces = payload.pieces(BATCH_BYTES).map({
            let piece_taken = piece_taken.clone();
            move |piece| {
                piece_taken.notify_one();
                Ok::<_, Infallible>(piece)
            }
        });
        let mut response =
            pin!(self.post(route, SizedStream::new(length as u64, stream::iter(pieces)))?);
        loop {
            match select(&mut response, pin!(piece_taken.notified())).await {
                Either::Left((response, _)) => {
                    return read_success(response?, limit, progress).await;
                }
                Either::Right(_) => progress(),
            }
        }
    }
}

/// Translates an HTTP error into what the caller may conclude about its call. A 4xx means that the
/// node did not run the call. A 5xx generally becomes [`CallError::Broken`], because a proxy may
/// send one after the node has run the call.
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
        // A node starts its own 503 with this prefix, and has then not run the call.
        503 if let Some(cause) = text.strip_prefix("overloaded: ") => {
            CallError::Overloaded(format!("on a node, {cause}"))
        }
        _ => CallError::Broken(format!("HTTP {status}: {text}")),
    }
}
