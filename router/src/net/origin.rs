//! Loads from origins, over awc.

use super::client::{Credentials, read_body};
use super::{CallError, Origins};
use crate::config::group::OriginUrl;
use actix_web::http::{StatusCode, Version, header};
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use ringcache_common::server::{Refusal, Shared};
use ringcache_common::units::format_size;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Loads that may wait for their turn at one origin.
const MAX_WAITING: usize = 8192;

/// Bounds the requests in flight to each origin server, over all threads and groups.
pub struct Turns {
    concurrency: usize,
    servers: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl Turns {
    pub fn new(concurrency: usize) -> Self {
        Self { concurrency, servers: Mutex::default() }
    }

    fn line_for(&self, server: &str) -> Result<Arc<Semaphore>, Refusal> {
        let mut servers = self.servers.lock();
        servers.retain(|_, line| Arc::strong_count(line) > 1);
        let line = servers
            .entry(server.into())
            .or_insert_with(|| Arc::new(Semaphore::new(self.concurrency)));
        if Arc::strong_count(line) > self.concurrency + MAX_WAITING {
            return Err(Refusal::unavailable(format!(
                "overloaded: {MAX_WAITING} loads are waiting for the origin"
            )));
        }
        Ok(line.clone())
    }
}

pub struct HttpOrigins {
    client: awc::Client,
    turns: Arc<Turns>,
    shared: Arc<Shared>,
}

impl HttpOrigins {
    pub fn new(credentials: &Credentials, turns: Arc<Turns>, shared: Arc<Shared>) -> Self {
        Self { client: credentials.client(), turns, shared }
    }

    async fn get(&self, url: &str) -> Result<Option<Bytes>, CallError> {
        let send = async || {
            let agent = (header::USER_AGENT, concat!("ringcache/", env!("CARGO_PKG_VERSION")));
            let request = self
                .client
                .get(url)
                .insert_header(agent)
                .insert_header((header::ACCEPT_ENCODING, "identity"));
            request.send().await.map_err(CallError::from)
        };
        let mut response = match send().await {
            // The origin may have closed an idle connection just as it was taken from the pool.
            Err(CallError::Broken(_)) => send().await?,
            result => result?,
        };
        let status = response.status();
        if ![StatusCode::OK, StatusCode::NOT_FOUND, StatusCode::GONE].contains(&status) {
            return Err(CallError::Broken(format!("it answered {status}")));
        }
        // awc takes such a body for an empty one, instead of reading until the connection closes.
        let is_framed = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING]
            .iter()
            .any(|name| response.headers().contains_key(name));
        if status == StatusCode::OK && response.version() == Version::HTTP_11 && !is_framed {
            return Err(CallError::Broken(
                "its reply has no Content-Length and is not chunked".into(),
            ));
        }
        let limit = self.shared.flags.max_value;
        let mut reservation = self.shared.budget.reserve(0).map_err(CallError::Refused)?;
        let body = read_body(&mut response, |size| {
            if size as u64 > limit {
                return Err(CallError::Broken(format!(
                    "its value is over {} (--max-value)",
                    format_size(limit)
                )));
            }
            reservation.grow_to(size as u64).map_err(CallError::Refused)
        });
        // The body of a 404 is read only so that the connection can be used again.
        match body.await {
            _ if status != StatusCode::OK => Ok(None),
            body => Ok(Some(reservation.attach(body?))),
        }
    }
}

impl Origins for HttpOrigins {
    fn fetch<'a>(
        &'a self,
        origin: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Option<Bytes>, Refusal>> {
        Box::pin(async move {
            let line = self.turns.line_for(origin.server())?;
            let _turn = line.acquire().await;
            self.get(url).await.map_err(|error| match error {
                CallError::Refused(overload) => overload,
                error => {
                    Refusal::new(StatusCode::BAD_GATEWAY, format!("the origin failed: {error}"))
                }
            })
        })
    }
}
