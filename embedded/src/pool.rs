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

/// Requests in flight to one peer. More wait for their turn, up to the timeout.
const PER_PEER: usize = 256;

/// Why a pool could not be made or changed.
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
    /// Sets the path that peers are asked under: `/_geecache/` by default, where groupcache has
    /// `/_groupcache/`.
    pub fn base_path(self, path: impl Into<String>) -> Self {
        Self { base_path: path.into(), ..self }
    }

    /// Sets how keys are spread over peers.
    pub fn placement(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// Bounds a whole request to a peer, its load included: 5 s by default. After that the key
    /// is loaded here, so keep this above the time of a slow load.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = timeout;
        self
    }

    /// Bounds connecting to a peer: 1 s by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.limits.connect_timeout = timeout;
        self
    }

    /// Bounds a value from a peer: 16 MiB by default. A larger one is loaded here instead.
    pub fn max_value(mut self, bytes: usize) -> Self {
        self.limits.max_value = bytes;
        self
    }

    /// Makes the pool, which has no peers yet, and starts its thread.
    pub fn build(mut self) -> Result<HttpPool, PoolError> {
        check_url(&self.own_url)?;
        if !self.base_path.ends_with('/') {
            self.base_path.push('/');
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.~".contains(&byte);
        if !self.base_path.starts_with('/') || !self.base_path.bytes().all(is_plain) {
            return Err(PoolError::BadBasePath(self.base_path));
        }
        let peers = RwLock::new((self.placement.ring(&[]), Vec::new()));
        Ok(HttpPool(Arc::new(Inner {
            http_thread: HttpThread::start(self.limits)?,
            settings: self,
            peers,
        })))
    }
}

fn check_url(url: &str) -> Result<(), PoolError> {
    let is_sound = |uri: Uri| {
        uri.scheme_str() == Some("http") && !url.ends_with('/') && !url.contains(['?', '#'])
    };
    if url.parse().is_ok_and(is_sound) { Ok(()) } else { Err(PoolError::BadUrl(url.into())) }
}

/// Picks peers on a consistent-hash ring, asks them over HTTP, and answers them. Clones share it.
///
/// It has no TLS and checks no caller, so keep its route on a private network.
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
    peers: RwLock<(Ring, Vec<Arc<HttpPeer>>)>,
}

impl HttpPool {
    /// Starts on the pool of the peer that the others know as `own_url`.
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

    /// Replaces the peers, at any time. Include this one's URL if it is to own keys. After an
    /// error the old peers stay.
    pub fn set_peers(
        &self,
        urls: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), PoolError> {
        let mut urls: Vec<String> = urls.into_iter().map(Into::into).collect();
        urls.iter().try_for_each(|url| check_url(url))?;
        urls.sort_unstable();
        urls.dedup();
        let Inner { settings, http_thread, peers } = &*self.0;
        let ring = settings.placement.ring(&urls);
        let peer = |url| {
            let (base_path, timeout) = (settings.base_path.clone(), settings.limits.timeout);
            Arc::new(HttpPeer {
                url,
                base_path,
                timeout,
                http_thread: http_thread.clone(),
                turns: Semaphore::new(PER_PEER),
            })
        };
        let new = (ring, urls.into_iter().map(peer).collect());
        *peers.write() = new;
        Ok(())
    }

    /// The URL of the peer that owns `key`, unless there are no peers.
    pub fn owner(&self, key: &str) -> Option<String> {
        self.peer_for(key).map(|peer| peer.url.clone())
    }

    /// The route that answers other peers from the groups in `registry`, for `App::service`.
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
        let (ring, peers) = &*self.0.peers.read();
        ring.owner(hash).map(|at| peers[at].clone())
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
    turns: Semaphore,
}

impl Peer for HttpPeer {
    fn get<'a>(&'a self, group: &'a str, key: &'a str) -> BoxFuture<'a, Result<Bytes, PeerError>> {
        Box::pin(async move {
            let turn = tokio::time::timeout(self.timeout, self.turns.acquire()).await;
            let _turn = turn.map_err(|_| {
                PeerError::Unreachable(format!("{PER_PEER} requests are waiting for it"))
            })?;
            self.http_thread
                .get(self.url.clone() + &protocol::path(&self.base_path, group, key))
                .await
        })
    }
}
