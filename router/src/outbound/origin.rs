//! Loads from origins, over awc.

use super::cache_control;
use super::client::Credentials;
use crate::net::{CallError, FetchError, Fetched, Origins};
use crate::origin_url::OriginUrl;
use actix_web::http::{Method, StatusCode, header};
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use ringcache_common::client::{HttpClient, read_body};
use ringcache_common::error::Error;
use ringcache_common::program::Shared;
use ringcache_common::units::format_size;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Loads that may wait for their turn at one origin.
const MAX_WAITING: usize = 8192;
/// The body of a 404 is read, so that its connection can be used again, if that takes no more.
const DISCARD_BYTES: usize = 64 * 1024;
const DISCARD_TIME: Duration = Duration::from_millis(50);

/// Bounds the requests in flight to each origin server, over all threads and groups.
pub struct Turns {
    concurrency: usize,
    servers: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl Turns {
    pub fn new(concurrency: usize) -> Self {
        Self { concurrency, servers: Mutex::default() }
    }

    fn line_for(&self, server: &str) -> Result<Arc<Semaphore>, Error> {
        let mut servers = self.servers.lock();
        servers.retain(|_, line| Arc::strong_count(line) > 1);
        let line = servers
            .entry(server.into())
            .or_insert_with(|| Arc::new(Semaphore::new(self.concurrency)));
        if Arc::strong_count(line) > self.concurrency + MAX_WAITING {
            return Err(Error::Overloaded(format!(
                "{MAX_WAITING} loads are waiting for the origin"
            )));
        }
        Ok(line.clone())
    }
}

pub struct HttpOrigins {
    plain: HttpClient,
    secure: HttpClient,
    turns: Arc<Turns>,
    shared: Arc<Shared>,
}

impl From<CallError> for FetchError {
    fn from(error: CallError) -> Self {
        Self::from(match error {
            CallError::Overloaded(cause) => Error::Overloaded(cause),
            error => Error::OriginFailed(error.to_string()),
        })
    }
}

impl HttpOrigins {
    pub fn new(credentials: &Credentials, turns: Arc<Turns>, shared: Arc<Shared>) -> Self {
        Self { plain: credentials.client(false), secure: credentials.client(true), turns, shared }
    }

    async fn get(&self, origin: &OriginUrl, url: &str) -> Result<Fetched, FetchError> {
        let client = if origin.is_tls() { &self.secure } else { &self.plain };
        let sent = client.call(Method::GET, url, |request| {
            let agent = (header::USER_AGENT, concat!("ringcache/", env!("CARGO_PKG_VERSION")));
            request.insert_header(agent).insert_header((header::ACCEPT_ENCODING, "identity")).send()
        });
        let mut response = sent.await.map_err(CallError::from)?;
        let lifetime = cache_control::lifetime(response.headers());
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND | StatusCode::GONE => {
                let is_short = |size| match size {
                    ..=DISCARD_BYTES => Ok(()),
                    _ => Err(CallError::Broken("it is long".into())),
                };
                let _ = timeout(DISCARD_TIME, read_body(&mut response, is_short)).await;
                return Ok(Fetched { value: None, lifetime });
            }
            status => {
                let error = FetchError::from(CallError::Broken(format!("it answered {status}")));
                let retry_after = cache_control::retry_after(response.headers());
                return Err(FetchError { retry_after, ..error });
            }
        }
        let (limit, mut reservation) = (self.shared.flags.max_value, self.shared.budget.charge(0));
        let admit = |size: usize| {
            if size as u64 > limit {
                let cause = format!("its value is over {} (--max-value)", format_size(limit));
                return Err(CallError::Broken(cause));
            }
            Ok(reservation.grow_to(size as u64)?)
        };
        let body = read_body(&mut response, admit).await?;
        Ok(Fetched { value: Some(reservation.attach(body)), lifetime })
    }
}

impl Origins for HttpOrigins {
    fn fetch<'a>(
        &'a self,
        origin: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Fetched, FetchError>> {
        Box::pin(async move {
            let line = self.turns.line_for(origin.server())?;
            let _turn = line.acquire().await;
            self.get(origin, url).await
        })
    }
}
