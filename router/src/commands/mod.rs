//! Everything that a client or an operator can ask for, as typed calls and results.
//!
//! A door parses a request, calls a method of [`Commands`], and writes the reply. A door knows
//! nothing of owners, views or retries, and nothing in this module knows a protocol.
//!
//! | module | commands |
//! |---|---|
//! | `request` | the requests on one key, and their responses |
//! | `running` | start and finish a request on one key |
//! | `get_and` | read a key, and remove it or change its expiry |
//! | `members` | read or edit some members of a collection |
//! | `update` | change one key or several in any way, atomically |
//! | `leases` | read a key, or get the right to fill it |
//! | `rename_without_locks` | copy or move an entry while a node or a router of version 0.3 runs |
//! | `listing` | list and count a group's keys |
//! | `usage` | report what takes a group's memory |
//! | `import` | store entries from another server, unless their keys have values |
//! | `admin` | add and drain nodes, empty a group, poll the nodes' status |
//! | `flushes` | empty a group for a client that does not wait |
//!
//! The remaining modules serve those commands:
//!
//! | module | job |
//! |---|---|
//! | `gates` | holds commands back while something must happen first |
//! | `indexes` | empties a protected group after a failed write of an index |
//! | `hot_keys` | finds the keys that get the most requests |
//! | `shared` | the state that all threads of a router share |

mod admin;
mod flushes;
mod gates;
mod get_and;
mod hot_keys;
mod import;
mod indexes;
mod leases;
mod listing;
mod members;
mod rename_without_locks;
mod request;
mod running;
mod shared;
mod update;
mod usage;

pub use admin::Drain;
pub(crate) use import::{ImportEntry, Imported};
pub use leases::Leased;
pub use listing::Matches;
pub use members::{Members, OnMembers};
pub use rename_without_locks::{Transfer, Transferred};
pub use request::{AndThen, Request, Response};
pub use ringcache_common::pattern::Pattern;
pub use running::Running;
pub use shared::Cache;
pub use update::{
    Draft, Drafts, Effect, MAX_KEYS, MAX_OLD_HASH, Need, Update, Updated, too_many_keys,
};
pub(crate) use usage::Usage;

use crate::cluster::StatusPoller;
use crate::data::{Client, Loader};
use crate::group::Group;
use crate::net::{Network, Origins};
use hot_keys::Sampler;
use ringcache_common::error::Error;
use ringcache_common::link::{DEFAULT_GROUP, GroupName};
use ringcache_common::program::metrics::Protocol;
use ringcache_common::text::printable;
use shared::ThreadGroups;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// The commands that the doors of one thread can call.
#[derive(Clone)]
pub struct Commands {
    /// The state that is shared with the router's other threads.
    pub cache: Arc<Cache>,
    loader: Loader,
    /// The door to which the counts of hot keys attribute these requests.
    door: Protocol,
    groups: Rc<RefCell<ThreadGroups>>,
    sampler: Rc<Sampler>,
    poller: Rc<StatusPoller>,
}

impl Commands {
    /// Makes the commands for the current thread, and spawns their background tasks on that thread.
    pub fn new(cache: Arc<Cache>, network: Rc<dyn Network>, origins: Rc<dyn Origins>) -> Rc<Self> {
        let client = Client::new(cache.cluster.clone(), network.clone(), cache.limits.clone());
        let sampler = Rc::<Sampler>::default();
        tokio::task::spawn_local(sampler.clone().renew_allowance());
        Rc::new(Self {
            loader: Loader { client, origins, loads: cache.loads.clone() },
            door: Protocol::Http,
            groups: Rc::new(RefCell::new(ThreadGroups::of(&cache))),
            sampler,
            poller: Rc::new(StatusPoller::new(cache.cluster.clone(), network)),
            cache,
        })
    }

    /// Returns a handle for another door of this thread. Both handles share their links, so their
    /// ops fill the same batches.
    pub fn for_door(&self, door: Protocol) -> Rc<Self> {
        Rc::new(Self { door, ..self.clone() })
    }

    /// Returns the group that Redis clients select by this database `number`, if there is one.
    #[inline]
    pub fn database(&self, number: u32) -> Option<Rc<Group>> {
        self.groups.borrow_mut().current(&self.cache).by_number.get(&number).cloned()
    }

    /// Returns all groups that have a database number, ordered by that number.
    pub fn databases(&self) -> Vec<Rc<Group>> {
        self.groups.borrow_mut().current(&self.cache).by_number.values().cloned().collect()
    }

    /// Returns the group that nodes call `name`, where an empty name is the default group. Fails if
    /// the config has no such group.
    pub fn group_of(&self, name: &GroupName) -> Result<Rc<Group>, Error> {
        self.group(if name.0.is_empty() { DEFAULT_GROUP.as_bytes() } else { &name.0 })
    }

    /// Returns the group called `name`, with its current settings. Fails if the config has no such
    /// group.
    #[inline]
    pub fn group(&self, name: &[u8]) -> Result<Rc<Group>, Error> {
        let mut groups = self.groups.borrow_mut();
        let groups = groups.current(&self.cache);
        let group = if name == DEFAULT_GROUP.as_bytes() {
            groups.default.clone()
        } else {
            groups.by_name.get(name).cloned()
        };
        group.ok_or_else(|| Error::NotFound(format!("no such group: {}", printable(name))))
    }
}
