//! Calls to nodes, over awc.

use super::client::{Credentials, read_success};
use super::{CallError, Connection, Network};
use crate::config::address::Address;
use actix_web::body::SizedStream;
use actix_web::http::header;
use awc::FrozenClientRequest;
use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream;
use ringcache_common::wire::{BATCH_BYTES, Route};
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use tokio::sync::Notify;

impl Network for Credentials {
    fn connect(&self, address: &Address) -> Box<dyn Connection> {
        let client = self.client();
        Box::new(HttpConnection(Route::ALL.map(|route| {
            let request = client.post(address.url(route.path()));
            // awc would otherwise format this header again for every request.
            let host = request.get_uri().authority().map(ToString::to_string).unwrap_or_default();
            request.insert_header((header::HOST, host)).freeze().map_err(|error| error.to_string())
        })))
    }
}

/// A request for each route, all on one pool.
struct HttpConnection([Result<FrozenClientRequest, String>; 3]);

impl Connection for HttpConnection {
    fn call<'a>(
        &'a self,
        route: Route,
        body: Bytes,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        Box::pin(async move {
            let request = self.0[route as usize]
                .as_ref()
                .map_err(|cause| CallError::Unreachable(cause.clone()))?;
            if body.len() <= BATCH_BYTES {
                return read_success(request.send_body(body).await?, limit, progress).await;
            }
            // In pieces, so that awc does not copy it whole, and a slow upload shows progress.
            let (taken, length) = (Rc::new(Notify::new()), body.len());
            let pieces = (0..length).step_by(BATCH_BYTES).map({
                let taken = taken.clone();
                move |at| {
                    taken.notify_one();
                    Ok::<_, Infallible>(body.slice(at..length.min(at + BATCH_BYTES)))
                }
            });
            let mut response =
                pin!(request.send_body(SizedStream::new(length as u64, stream::iter(pieces))));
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
