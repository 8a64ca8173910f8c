//! Reads, writes, copies and loads. Each thread has its own [`Client`].
//!
//! | module | job |
//! |---|---|
//! | `load` | reads through a group's origin |
//! | `backoff` | spares a failing origin |
//! | `read`, `write` | send an op to its owners, and try again when the view changes |
//! | `mover` | fills new owners in the background |
//! | `routes` | this thread's links, for the current snapshot |
//! | `link` | batches the ops for one node |

mod backoff;
mod link;
mod load;
mod mover;
mod read;
mod routes;
mod write;

pub(crate) use link::UNCHARGED_VALUE;
pub(crate) use load::without_origin;
pub use load::{Loader, Loads, Source};
pub use read::Reading;

use crate::cluster::Cluster;
use crate::net::Network;
use ringcache_common::budget::Budget;
use ringcache_common::server::Refusal;
use routes::Routes;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// The longest single wait before an op looks again.
const TICK: Duration = Duration::from_millis(50);

const STRICT_WITHOUT_ETCD: &str = "this router cannot confirm its view with etcd, and is --strict";

/// The bounds on a client's work.
#[derive(Clone, Debug)]
pub struct Limits {
    /// `--max-queue`.
    pub max_queue: usize,
    /// `--max-value`.
    pub max_value: u64,
    /// Values are read only with room in this.
    pub budget: Budget,
}

/// One thread's way into the cluster.
pub struct Client {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    limits: Limits,
    routes: RefCell<Rc<Routes>>,
    /// Counts the ops queued and the replies read on all its links.
    activity: Rc<Cell<u64>>,
}

impl Client {
    /// Makes a client, and spawns the task that closes its links to failed nodes.
    pub fn new(cluster: Arc<Cluster>, network: Rc<dyn Network>, limits: Limits) -> Rc<Self> {
        let routes = RefCell::new(Rc::new(Routes::new(cluster.snapshot(), None)));
        let client = Rc::new(Self {
            cluster: cluster.clone(),
            network,
            limits,
            routes,
            activity: Rc::default(),
        });
        let weak = Rc::downgrade(&client);
        tokio::task::spawn_local(async move {
            while let Some(version) = weak.upgrade().map(|client| client.routes().snapshot.version)
            {
                cluster.changed(version).await;
            }
        });
        client
    }

    /// The routes for the current snapshot.
    #[inline]
    fn routes(&self) -> Rc<Routes> {
        let mut routes = self.routes.borrow_mut();
        if routes.snapshot.version != self.cluster.version() {
            *routes = Rc::new(Routes::new(self.cluster.snapshot(), Some(&routes)));
        }
        routes.clone()
    }

    /// Waits a little for a snapshot newer than that of `routes`, or gives up on the op.
    async fn wait(&self, routes: &Routes, waited: &mut Duration) -> Result<(), Refusal> {
        let snapshot = &routes.snapshot;
        let has_failed_member = || {
            snapshot
                .placement
                .view
                .members
                .iter()
                .zip(&snapshot.nodes)
                .any(|(member, node)| node.failed && !member.down)
        };
        let is_hopeless = !snapshot.is_healthy()
            || *waited >= self.cluster.settings.timeout && has_failed_member();
        let is_strict = snapshot.placement.view.strict;
        if is_strict && snapshot.stuck.is_some() && !snapshot.is_leased() {
            return Err(Refusal::unavailable(STRICT_WITHOUT_ETCD));
        } else if let Some(cause) = snapshot.stuck.filter(|_| is_hopeless) {
            return Err(Refusal::unavailable(cause));
        } else if *waited >= 2 * self.cluster.settings.timeout + Duration::from_secs(2) {
            return Err(Refusal::unavailable(match snapshot.is_leased() {
                true => "the key's node is not ready",
                false if is_strict => STRICT_WITHOUT_ETCD,
                false => {
                    "this router is cut off from etcd and from most nodes, so its view may be old"
                }
            }));
        }
        self.cluster.counters.retries.inc();
        let started = Instant::now();
        // Boxed, because the future of every request would otherwise carry the timer.
        let _ = Box::pin(timeout(TICK, self.cluster.changed(snapshot.version))).await;
        // Time for which the router itself was paused does not count.
        *waited += started.elapsed().clamp(Duration::from_millis(1), TICK);
        Ok(())
    }
}
