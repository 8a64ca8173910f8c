//! A group, and the path of a read: memory, then the peer that owns the key, then the loader.

use crate::cache::{Cache, Source, Stats};
use crate::{BoxFuture, Error, Peer, PeerError, PeerPicker};
use bytes::Bytes;
use ringcache_common::flight::Flights;
use ringcache_common::key::MAX_KEY;
use std::fmt;
use std::sync::Arc;

/// With hot copies on, one in this many values from peers is kept. A key that is read often is soon
/// among those, and a key that is read once seldom is.
const HOT_COPY_EVERY: u64 = 10;

type Loaded = Result<Bytes, Error>;
type OnEvict = dyn Fn(&str, Bytes) + Send + Sync;

/// Produces the value for a key on a miss. Any closure of the form `|key: String| async move { … }`
/// is a loader.
pub trait Loader: Send + Sync + 'static {
    /// Loads the value for `key`.
    ///
    /// A load runs to its end even if every caller gives up, so it should have its own timeout.
    /// Avoid returning a slice of a larger buffer: the cached value would keep the whole buffer
    /// alive, and only the slice would count toward the capacity.
    fn load(&self, key: String) -> impl Future<Output = Result<Bytes, Error>> + Send;
}

impl<F, Fut> Loader for F
where
    F: Fn(String) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Bytes, Error>> + Send,
{
    fn load(&self, key: String) -> impl Future<Output = Result<Bytes, Error>> + Send {
        self(key)
    }
}

/// [`Loader`] in a form that can be a trait object, so that [`Group`] needs no type parameter.
trait BoxedLoader: Send + Sync {
    fn load_boxed(&self, key: String) -> BoxFuture<'_, Loaded>;
}

impl<L: Loader> BoxedLoader for L {
    fn load_boxed(&self, key: String) -> BoxFuture<'_, Loaded> {
        Box::pin(self.load(key))
    }
}

/// Sets up a [`Group`].
#[must_use]
pub struct GroupBuilder {
    name: String,
    loader: Box<dyn BoxedLoader>,
    capacity: u64,
    on_evict: Option<Box<OnEvict>>,
    peers: Option<Box<dyn PeerPicker>>,
    keeps_hot_copies: bool,
}

impl GroupBuilder {
    /// Limits the group's entries to `bytes`, counting keys, values and about 120 bytes of overhead
    /// for each entry. The default is 64 GiB. A value that is too large for the capacity is
    /// returned to the caller, but not kept.
    pub fn capacity(self, bytes: u64) -> Self {
        Self { capacity: bytes, ..self }
    }

    /// Sets a callback that gets the key and the value of each evicted entry. It is called with no
    /// lock held, so it may use the group.
    pub fn on_evict(self, callback: impl Fn(&str, Bytes) + Send + Sync + 'static) -> Self {
        Self { on_evict: Some(Box::new(callback)), ..self }
    }

    /// Shares the keys with other processes. On a miss, `picker` says which peer owns the key, and
    /// the group asks that peer for the value.
    pub fn peers(self, picker: impl PeerPicker) -> Self {
        Self { peers: Some(Box::new(picker)), ..self }
    }

    /// Sets whether to keep a local copy of every tenth value that comes from a peer, so that a hot
    /// key does not overload its owner. The copies take up to an eighth of the capacity. Off by
    /// default.
    pub fn hot_copies(self, on: bool) -> Self {
        Self { keeps_hot_copies: on, ..self }
    }

    /// Creates the group.
    pub fn build(self) -> Group {
        let cache = Cache::new(self.capacity);
        Group(Arc::new(Inner {
            settings: self,
            cache,
            loads: Flights::default(),
            fetches: Flights::default(),
        }))
    }
}

/// A named cache in front of a [`Loader`]. Clones share the same entries.
#[derive(Clone)]
pub struct Group(Arc<Inner>);

struct Inner {
    settings: GroupBuilder,
    cache: Cache,
    /// The calls of the loader that are in flight, by key.
    loads: Flights<String, Loaded>,
    /// The requests to peers that are in flight, by key. These must be separate from `loads`. Say
    /// that peers A and B each take the other for the owner of key k, and ask each other for it.
    /// With one table, A would answer B by joining its own request to B, B would do likewise, and
    /// both would wait until the timeout.
    fetches: Flights<String, Loaded>,
}

impl Group {
    /// Returns a builder for a group that calls `loader` on a miss. By default the group has no
    /// peers, and a [capacity](GroupBuilder::capacity) of 64 GiB.
    pub fn builder(name: impl Into<String>, loader: impl Loader) -> GroupBuilder {
        GroupBuilder {
            name: name.into(),
            loader: Box::new(loader),
            capacity: u64::MAX,
            on_evict: None,
            peers: None,
            keeps_hot_copies: false,
        }
    }

    /// Returns the group's name.
    pub fn name(&self) -> &str {
        &self.0.settings.name
    }

    /// Returns the group's counters and its present size.
    pub fn stats(&self) -> Stats {
        self.0.cache.stats()
    }

    /// Returns the value for `key`. After a miss in memory, the value comes from the peer that owns
    /// the key. It comes from the loader if this process owns the key, or if that peer is
    /// unreachable.
    ///
    /// Concurrent misses on one key share one request or load. That work runs in a tokio task of
    /// its own, so dropping this future does not affect the other callers.
    pub async fn get(&self, key: &str) -> Result<Bytes, Error> {
        if let Some(value) = self.cached(key)? {
            return Ok(value);
        }
        match self.0.settings.peers.as_ref().and_then(|peers| peers.pick(key)) {
            Some(peer) => {
                singleflight(&self.0.fetches, key, |key| self.clone().fetch(peer, key)).await
            }
            None => self.load_shared(key).await,
        }
    }

    /// Returns the value for `key` from memory or from the loader, and never asks a peer. Use this
    /// to answer a peer's request, so that peers that disagree about a key's owner cannot pass the
    /// request around in a loop.
    pub async fn get_locally(&self, key: &str) -> Result<Bytes, Error> {
        match self.cached(key)? {
            Some(value) => Ok(value),
            None => self.load_shared(key).await,
        }
    }

    /// Checks the length of `key`, and looks it up in memory. `None` is a miss.
    #[inline]
    fn cached(&self, key: &str) -> Result<Option<Bytes>, Error> {
        if !(1..=MAX_KEY).contains(&key.len()) {
            return Err(Error::InvalidKey);
        }
        Ok(self.0.cache.get(key))
    }

    /// Asks `peer` for the value, and falls back to the loader if the peer is unreachable.
    async fn fetch(self, peer: Arc<dyn Peer>, key: String) -> Loaded {
        let answer = match peer.get(self.name(), &key).await {
            Ok(value) => Ok(value),
            Err(PeerError::Answered(error)) => Err(error),
            Err(unreachable) => {
                log::debug!("group {:?} loads a key itself: {unreachable}", self.name());
                self.0.cache.totals().counts.peer_errors += 1;
                return self.load_shared(&key).await;
            }
        };
        let count = {
            let counts = &mut self.0.cache.totals().counts;
            counts.peer_loads += 1;
            counts.peer_loads
        };
        if let Ok(value) = &answer
            && self.0.settings.keeps_hot_copies
            && count.is_multiple_of(HOT_COPY_EVERY)
        {
            self.keep(&key, value, Source::Peer);
        }
        answer
    }

    /// Loads `key`, or waits for the load of `key` that is already in flight.
    async fn load_shared(&self, key: &str) -> Loaded {
        singleflight(&self.0.loads, key, |key| self.clone().load(key)).await
    }

    /// Calls the loader, and caches the value.
    async fn load(self, key: String) -> Loaded {
        // Another caller's load may have begun and ended between this caller's miss and now.
        if let Some(value) = self.0.cache.peek(&key) {
            return Ok(value);
        }
        self.0.cache.totals().counts.loads += 1;
        let value = self.0.settings.loader.load_boxed(key.clone()).await?;
        self.keep(&key, &value, Source::Loader);
        Ok(value)
    }

    /// Caches a value, and passes the entries that it evicts to the eviction callback.
    fn keep(&self, key: &str, value: &Bytes, source: Source) {
        let Some(callback) = &self.0.settings.on_evict else {
            return self.0.cache.insert(key, value, source, |_| {});
        };
        // The callback may use the group, so it runs only after the cache has released its locks.
        let mut evicted = Vec::new();
        self.0.cache.insert(key, value, source, |entry| {
            evicted.push((String::from_utf8_lossy(entry.key).into_owned(), entry.to_bytes()));
        });
        for (key, value) in evicted {
            callback(&key, value);
        }
    }
}

/// Returns the result of the work that is in flight for `key`. If there is none, this first spawns
/// `work` as a task, so that the work goes on even if this caller gives up.
async fn singleflight<F>(
    flights: &Flights<String, Loaded>,
    key: &str,
    work: impl FnOnce(String) -> F,
) -> Loaded
where
    F: Future<Output = Loaded> + Send + 'static,
{
    let key = key.to_owned();
    let (waiter, leader) = flights.join_or_start(&key);
    if let Some(leader) = leader {
        let runtime = tokio::runtime::Handle::try_current().map_err(Error::failed)?;
        let work = work(key);
        runtime.spawn(async move { leader.finish(work.await) });
    }
    waiter
        .wait()
        .await
        .unwrap_or_else(|| Err(Error::failed("it panicked, or its runtime shut down")))
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Group").field("name", &self.name()).finish_non_exhaustive()
    }
}
