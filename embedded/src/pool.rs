//! The built-in set of peers, which talk to each other over HTTP.

use crate::http_thread::{HttpThread, Limits};
use crate::{BoxFuture, Peer, PeerError, PeerPicker, Placement, Registry, protocol};
use actix_web::http::Uri;
use actix_web::{HttpRequest, Scope, web};
use bytes::Bytes;
use parking_lot::RwLock;
use ringcache_common::ring::Ring;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

/// The most requests in flight to one peer. A further request waits for up to the pool's timeout,
/// and the peer then counts as unreachable for that request.
const MAX_REQUESTS_PER_PEER: usize = 256;

/// Why a pool could not be built, or its peers could not be set.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PoolError {
    /// A peer's URL is not of the form `http://host:port`.
    #[error("{0:?} is not a peer's URL: expected http://host:port, with no slash at the end")]
    BadUrl(String),
    /// The base path is not made of plain segments between slashes.
    #[error("{0:?} is not a base path: expected something like /_geecache/")]
    BadBasePath(String),
    /// The pool's thread could not be started.
    #[error("cannot start the pool's thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// Sets up an [`HttpPool`].
#[must_use]
pub struct PoolBuilder {
    own_url: String,
    base_path: String,
    placement: Placement,
    limits: Limits,
}

impl PoolBuilder {
    /// Sets the path under which peers ask each other for values. The default is GeeCache's
    /// `/_geecache/`. groupcache uses `/_groupcache/`.
    pub fn base_path(self, path: impl Into<String>) -> Self {
        Self { base_path: path.into(), ..self }
    }

    /// Sets how keys are spread over peers.
    pub fn placement(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// Sets the time limit for a whole request to a peer, including the load on that peer. The
    /// default is 5 s. After a timeout this process loads the key itself, so keep the limit above
    /// the time of a slow load.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = timeout;
        self
    }

    /// Sets the time limit for connecting to a peer. The default is 1 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.limits.connect_timeout = timeout;
        self
    }

    /// Sets the size of the largest value to accept from a peer. The default is 16 MiB. If a peer's
    /// value is larger, this process loads the key itself.
    pub fn max_value(mut self, bytes: usize) -> Self {
        self.limits.max_value = bytes;
        self
    }

    /// Creates the pool, and starts the thread that sends its requests. The pool has no peers until
    /// [`HttpPool::set_peers`] is called.
    pub fn build(mut self) -> Result<HttpPool, PoolError> {
        check_url(&self.own_url)?;
        if !self.base_path.ends_with('/') {
            self.base_path.push('/');
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.~".contains(&byte);
        if !self.base_path.starts_with('/') || !self.base_path.bytes().all(is_plain) {
            return Err(PoolError::BadBasePath(self.base_path));
        }
        let peer_ring = RwLock::new(PeerRing { ring: self.placement.ring(&[]), peers: Vec::new() });
        Ok(HttpPool(Arc::new(Inner {
            http_thread: HttpThread::start(self.limits)?,
            settings: self,
            peer_ring,
        })))
    }
}

fn check_url(url: &str) -> Result<(), PoolError> {
    let is_sound = |uri: Uri| {
        uri.scheme_str() == Some("http") && !url.ends_with('/') && !url.contains(['?', '#'])
    };
    if url.parse().is_ok_and(is_sound) { Ok(()) } else { Err(PoolError::BadUrl(url.into())) }
}

/// A set of peers that talk over HTTP. The pool finds a key's owner on a consistent-hash ring, asks
/// that peer for the value, and provides the route that answers the other peers. Clones share the
/// same peers.
///
/// The pool has no TLS and no authentication, so keep its route on a private network.
///
/// ```no_run
/// use actix_web::{App, HttpServer};
/// use ringcache::{Bytes, Group, HttpPool, Registry};
///
/// #[tokio::main]
/// async fn main() -> Result<(), Box<dyn std::error::Error>> {
///     let pool = HttpPool::builder("http://10.0.0.1:8001").build()?;
///     pool.set_peers(["http://10.0.0.1:8001", "http://10.0.0.2:8001"])?;
///
///     let registry = Registry::new();
///     let loader = |key: String| async move { Ok(Bytes::from(key.to_uppercase())) };
///     registry.add(Group::builder("shouts", loader).peers(pool.clone()).build())?;
///
///     let app = move || App::new().service(pool.service(registry.clone()));
///     Ok(HttpServer::new(app).bind("10.0.0.1:8001")?.run().await?)
/// }
/// ```
#[derive(Clone)]
pub struct HttpPool(Arc<Inner>);

struct Inner {
    settings: PoolBuilder,
    http_thread: HttpThread,
    peer_ring: RwLock<PeerRing>,
}

/// The current peers, and the ring that assigns keys to them.
struct PeerRing {
    /// Gives a key's owner as an index into `peers`.
    ring: Ring,
    peers: Vec<Arc<HttpPeer>>,
}

impl HttpPool {
    /// Returns a builder for this process's pool. `own_url` is the URL by which the other peers
    /// know this process, spelt exactly as in [`Self::set_peers`].
    pub fn builder(own_url: impl Into<String>) -> PoolBuilder {
        let limits = Limits {
            connect_timeout: Duration::from_secs(1),
            timeout: Duration::from_secs(5),
            max_value: 16 << 20,
        };
        PoolBuilder {
            own_url: own_url.into(),
            base_path: "/_geecache/".into(),
            placement: Placement::default(),
            limits,
        }
    }

    /// Replaces the list of peers, which may be done at any time. Include this process's own URL if
    /// it is to own keys. If any URL is invalid, the old peers stay.
    pub fn set_peers(
        &self,
        urls: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), PoolError> {
        let mut urls: Vec<String> = urls.into_iter().map(Into::into).collect();
        urls.iter().try_for_each(|url| check_url(url))?;
        urls.sort_unstable();
        urls.dedup();
        let Inner { settings, http_thread, peer_ring } = &*self.0;
        let ring = settings.placement.ring(&urls);
        let peer = |url| {
            Arc::new(HttpPeer {
                url,
                base_path: settings.base_path.clone(),
                timeout: settings.limits.timeout,
                http_thread: http_thread.clone(),
                request_slots: Semaphore::new(MAX_REQUESTS_PER_PEER),
            })
        };
        let peers = urls.into_iter().map(peer).collect();
        *peer_ring.write() = PeerRing { ring, peers };
        Ok(())
    }

    /// Returns the URL of the peer that owns `key`, which may be this process. Returns `None` if
    /// the pool has no peers.
    pub fn owner(&self, key: &str) -> Option<String> {
        self.peer_for(key).map(|peer| peer.url.clone())
    }

    /// Returns the route that answers other peers from the groups in `registry`. Pass it to
    /// actix-web's `App::service`.
    pub fn service(&self, registry: Registry) -> Scope {
        let base = self.0.settings.base_path.clone();
        web::scope(base.trim_end_matches('/')).default_service(web::to(
            move |request: HttpRequest| {
                let (base, registry) = (base.clone(), registry.clone());
                async move { protocol::serve(&request, &base, &registry).await }
            },
        ))
    }

    fn peer_for(&self, key: &str) -> Option<Arc<HttpPeer>> {
        let hash = self.0.settings.placement.key_hash(key);
        let PeerRing { ring, peers } = &*self.0.peer_ring.read();
        ring.owner(hash).map(|index| peers[index].clone())
    }
}

impl PeerPicker for HttpPool {
    fn pick(&self, key: &str) -> Option<Arc<dyn Peer>> {
        Some(self.peer_for(key).filter(|peer| peer.url != self.0.settings.own_url)?)
    }
}

struct HttpPeer {
    url: String,
    base_path: String,
    timeout: Duration,
    http_thread: HttpThread,
    /// Enforces [`MAX_REQUESTS_PER_PEER`].
    request_slots: Semaphore,
}

impl Peer for HttpPeer {
    fn get<'a>(&'a self, group: &'a str, key: &'a str) -> BoxFuture<'a, Result<Bytes, PeerError>> {
        Box::pin(async move {
            let slot = tokio::time::timeout(self.timeout, self.request_slots.acquire()).await;
            let _slot = slot.map_err(|_| {
                PeerError::Unreachable(format!(
                    "{MAX_REQUESTS_PER_PEER} requests are waiting for it"
                ))
            })?;
            self.http_thread
                .get(self.url.clone() + &protocol::path(&self.base_path, group, key))
                .await
        })
    }
}
