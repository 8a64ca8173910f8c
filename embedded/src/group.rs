use crate::cache::{Cache, Source, Stats};
use crate::{BoxFuture, Error, Peer, PeerError, PeerPicker};
use bytes::Bytes;
use ringcache_common::flight::Flights;
use ringcache_common::key::MAX_KEY;
use std::fmt;
use std::sync::Arc;

/// With hot copies on, one in this many values from peers is kept.
const HOT_ODDS: u64 = 10;

type Loaded = Result<Bytes, Error>;
type OnEvict = dyn Fn(&str, Bytes) + Send + Sync;

/// Makes the value for a key. Closures such as `|key: String| async move { … }` are loaders.
pub trait Loader: Send + Sync + 'static {
    /// Loads one value. It runs to its end even if every caller gives up, so it should have a
    /// timeout. A value that is a slice of a larger buffer keeps all of it alive, uncounted.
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
    /// Bounds the entries to `bytes`, counting about 120 bytes of overhead for each. Without
    /// this, nothing is evicted below 64 GiB. A value that cannot fit is returned and not kept.
    pub fn capacity(self, bytes: u64) -> Self {
        Self { capacity: bytes, ..self }
    }

    /// Calls `callback` with each evicted key and value. No lock is held, so it may use the group.
    pub fn on_evict(self, callback: impl Fn(&str, Bytes) + Send + Sync + 'static) -> Self {
        Self { on_evict: Some(Box::new(callback)), ..self }
    }

    /// Shares the keys with other processes.
    pub fn peers(self, picker: impl PeerPicker) -> Self {
        Self { peers: Some(Box::new(picker)), ..self }
    }

    /// Keeps every tenth value that comes from a peer, in up to an eighth of the capacity, so
    /// that a hot key does not overload its owner. Off by default.
    pub fn hot_copies(self, on: bool) -> Self {
        Self { keeps_hot_copies: on, ..self }
    }

    /// Makes the group.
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

/// A named cache in front of a [`Loader`]. Clones share it.
#[derive(Clone)]
pub struct Group(Arc<Inner>);

struct Inner {
    settings: GroupBuilder,
    cache: Cache,
    loads: Flights<String, Loaded>,
    /// Requests to peers. They are apart from `loads`, or two peers that each took the other for
    /// a key's owner would wait for each other.
    fetches: Flights<String, Loaded>,
}

impl Group {
    /// Starts on a group with no capacity and no peers.
    pub fn builder(name: impl Into<String>, loader: impl Loader) -> GroupBuilder {
        let (name, loader) = (name.into(), Box::new(loader));
        GroupBuilder {
            name,
            loader,
            capacity: u64::MAX,
            on_evict: None,
            peers: None,
            keeps_hot_copies: false,
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.settings.name
    }

    /// Its counts.
    pub fn stats(&self) -> Stats {
        self.0.cache.stats()
    }

    /// Reads from memory, else from the peer that owns the key, else from the loader, if this
    /// process owns the key or the peer is unreachable.
    ///
    /// A miss runs in a tokio task of its own, so dropping this future harms no other caller.
    pub async fn get(&self, key: &str) -> Result<Bytes, Error> {
        if let Some(value) = self.cached(key)? {
            return Ok(value);
        }
        match self.0.settings.peers.as_ref().and_then(|peers| peers.pick(key)) {
            Some(peer) => share(&self.0.fetches, key, |key| self.clone().fetch(peer, key)).await,
            None => self.load_once(key).await,
        }
    }

    /// Reads from memory, else from the loader. This answers a peer: it asks no other, so peers
    /// that disagree about a key's owner cannot send a request round in a loop.
    pub async fn get_locally(&self, key: &str) -> Result<Bytes, Error> {
        match self.cached(key)? {
            Some(value) => Ok(value),
            None => self.load_once(key).await,
        }
    }

    #[inline]
    fn cached(&self, key: &str) -> Result<Option<Bytes>, Error> {
        if !(1..=MAX_KEY).contains(&key.len()) {
            return Err(Error::InvalidKey);
        }
        Ok(self.0.cache.get(key))
    }

    async fn fetch(self, peer: Arc<dyn Peer>, key: String) -> Loaded {
        let answer = match peer.get(self.name(), &key).await {
            Ok(value) => Ok(value),
            Err(PeerError::Answered(error)) => Err(error),
            Err(unreachable) => {
                log::debug!("group {:?} loads a key itself: {unreachable}", self.name());
                self.0.cache.ledger().counts.peer_errors += 1;
                return self.load_once(&key).await;
            }
        };
        let count = {
            let counts = &mut self.0.cache.ledger().counts;
            counts.peer_loads += 1;
            counts.peer_loads
        };
        if let Ok(value) = &answer
            && self.0.settings.keeps_hot_copies
            && count.is_multiple_of(HOT_ODDS)
        {
            self.keep(&key, value, Source::Peer);
        }
        answer
    }

    async fn load_once(&self, key: &str) -> Loaded {
        share(&self.0.loads, key, |key| self.clone().load(key)).await
    }

    async fn load(self, key: String) -> Loaded {
        // Another load may have begun and ended since this caller's miss.
        if let Some(value) = self.0.cache.peek(&key) {
            return Ok(value);
        }
        self.0.cache.ledger().counts.loads += 1;
        let value = self.0.settings.loader.load_boxed(key.clone()).await?;
        self.keep(&key, &value, Source::Loader);
        Ok(value)
    }

    fn keep(&self, key: &str, value: &Bytes, source: Source) {
        let (callback, mut evicted) = (self.0.settings.on_evict.as_ref(), Vec::new());
        self.0.cache.insert(key, value, source, |entry| {
            evicted.extend(callback.map(|call| {
                (call, String::from_utf8_lossy(entry.key).into_owned(), entry.to_bytes())
            }));
        });
        evicted.into_iter().for_each(|(call, key, value)| call(&key, value));
    }
}

/// Joins the flight for `key`, starting `work` if there is none.
async fn share<F>(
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
        let (runtime, work) =
            (tokio::runtime::Handle::try_current().map_err(Error::failed)?, work(key));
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
