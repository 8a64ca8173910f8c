//! Calls to nodes, over awc.

use super::client::{Credentials, read_success};
use super::{CallError, Connection, Message, Network};
use crate::config::address::Address;
use actix_web::body::{MessageBody, SizedStream};
use actix_web::http::{Method, header};
use awc::{FrozenClientRequest, SendClientRequest};
use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream;
use ringcache_common::server::guard::Token;
use ringcache_common::wire::{BATCH_BYTES, Route};
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use tokio::sync::Notify;

impl Network for Credentials {
    fn connect(&self, address: &Address) -> Box<dyn Connection> {
        let client = self.client(address.is_tls());
        let requests = Route::ALL.map(|route| {
            let request = client.request(Method::POST, &address.url(route.path()));
            // awc would otherwise format this header again for every request.
            let host = request.get_uri().authority().map(ToString::to_string).unwrap_or_default();
            request.insert_header((header::HOST, host)).freeze().map_err(|error| error.to_string())
        });
        Box::new(HttpConnection { requests, token: self.token.clone() })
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
}

impl Connection for HttpConnection {
    fn call<'a>(
        &'a self,
        route: Route,
        message: Message,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        Box::pin(async move {
            let length = message.size();
            if length <= BATCH_BYTES {
                return read_success(self.post(route, message.joined())?.await?, limit, progress)
                    .await;
            }
            // In pieces, so that awc does not copy it whole, and a slow upload shows progress.
            let taken = Rc::new(Notify::new());
            let pieces = message.pieces(BATCH_BYTES).map({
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
        })
    }
}
