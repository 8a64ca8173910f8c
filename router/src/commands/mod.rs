//! All that a client or an operator can ask for, as typed calls and results.
//!
//! A door parses a request, calls a method of [`Commands`], and writes the reply. It knows nothing
//! of owners, views or retries, and nothing here knows a protocol.
//!
//! | module | commands |
//! |---|---|
//! | `keys` | read and write one key |
//! | `admin` | add and drain nodes, empty a group, ask how things stand |
//! | `hot_keys` | none: it counts the keys that the others are asked for |
//! | `shared` | none: it holds what the threads' commands have in common |

mod admin;
mod hot_keys;
mod keys;
mod shared;

pub use admin::Drain;
pub use keys::PendingGet;
pub use shared::Cache;

use crate::cluster::CensusTaker;
use crate::data::{Client, Loader};
use crate::group::Group;
use crate::net::{Network, Origins};
use hot_keys::Sampler;
use ringcache_common::error::Error;
use ringcache_common::text::printable;
use shared::ThreadGroups;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// The commands, for the doors of one thread.
pub struct Commands {
    /// What it shares with the other threads.
    pub cache: Arc<Cache>,
    loader: Loader,
    groups: RefCell<ThreadGroups>,
    sampler: Rc<Sampler>,
    census: CensusTaker,
}

impl Commands {
    /// Makes them, and spawns their tasks on the current thread.
    pub fn new(cache: Arc<Cache>, network: Rc<dyn Network>, origins: Rc<dyn Origins>) -> Rc<Self> {
        let client = Client::new(cache.cluster.clone(), network.clone(), cache.limits.clone());
        let sampler = Rc::<Sampler>::default();
        tokio::task::spawn_local(sampler.clone().keep_time());
        Rc::new(Self {
            loader: Loader { client, origins, loads: cache.loads.clone() },
            groups: RefCell::new(ThreadGroups::of(&cache)),
            sampler,
            census: CensusTaker::new(cache.cluster.clone(), network),
            cache,
        })
    }

    /// The group called `name`, as the config has it now.
    #[inline]
    pub fn group(&self, name: &[u8]) -> Result<Rc<Group>, Error> {
        let group = self.groups.borrow_mut().current(&self.cache).get(name).cloned();
        group.ok_or_else(|| Error::NotFound(format!("no such group: {}", printable(name))))
    }
}
