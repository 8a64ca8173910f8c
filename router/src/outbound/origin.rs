//! Implements [`Origins`]: loads values from origin servers over HTTP.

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

/// The most loads that may wait for one origin server. A further load fails as overloaded.
const MAX_WAITING: usize = 8192;
/// The body of a 404 or 410 is read and discarded, so that its connection can be used again. If the
/// body is longer than this, the connection is given up instead.
const DISCARD_BYTES: usize = 64 * 1024;
/// The longest time to spend on discarding the body of a 404 or 410.
const DISCARD_TIME: Duration = Duration::from_millis(50);

/// Limits the requests in flight to each origin server, over all threads and groups.
pub struct OriginLimiter {
    /// The limit for each server: `--origin-concurrency`.
    concurrency: usize,
    /// A semaphore for each server, by its scheme, host and port. Each load that is running or
    /// waiting has a clone of the `Arc`, so the reference count tells how many there are.
    servers: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl OriginLimiter {
    pub fn new(concurrency: usize) -> Self {
        Self { concurrency, servers: Mutex::default() }
    }

    /// Returns the semaphore that a load from `server` must acquire, or an error if too many loads
    /// are waiting for it already. Also drops the semaphores that no load is using.
    fn semaphore_for(&self, server: &str) -> Result<Arc<Semaphore>, Error> {
        let mut servers = self.servers.lock();
        servers.retain(|_, semaphore| Arc::strong_count(semaphore) > 1);
        let semaphore = servers
            .entry(server.into())
            .or_insert_with(|| Arc::new(Semaphore::new(self.concurrency)));
        if Arc::strong_count(semaphore) > self.concurrency + MAX_WAITING {
            return Err(Error::Overloaded(format!(
                "{MAX_WAITING} loads are waiting for the origin"
            )));
        }
        Ok(semaphore.clone())
    }
}

/// One thread's HTTP clients for origins.
pub struct HttpOrigins {
    plain: HttpClient,
    secure: HttpClient,
    limiter: Arc<OriginLimiter>,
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
    pub fn new(
        credentials: &Credentials,
        limiter: Arc<OriginLimiter>,
        shared: Arc<Shared>,
    ) -> Self {
        Self { plain: credentials.client(false), secure: credentials.client(true), limiter, shared }
    }

    /// Requests `url`. A 200 gives a value, a 404 or 410 means that the origin has no such key, and
    /// any other status is an error. A value must fit `--max-value`, and memory for it is reserved
    /// in the budget as it arrives.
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
        let limit = self.shared.flags.max_value;
        let mut reservation = self.shared.budget.charge(0);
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
            let semaphore = self.limiter.semaphore_for(origin.server())?;
            let _slot = semaphore.acquire().await;
            self.get(origin, url).await
        })
    }
}
