//! Membership: which nodes hold which keys, and when that may change.
//!
//! | module | job |
//! |---|---|
//! | [`view`] | membership as a value |
//! | `steps`, [`change`] | from one view to the next: by the router's own decision, or an operator's |
//! | [`rules`] | the rules of groups, and which changes may lose an index |
//! | `identity`, `foreign_node` | tell this cluster's views and nodes from another's |
//! | [`placement`] | the owners of a key, and what a node may keep |
//! | `membership` | decides on the next view, with no I/O and no clock |
//! | `coordinator` | feeds `membership` its `events`, commits views and publishes a [`Snapshot`] |
//! | `supervisor`, `probe` | probes one node, and brings it up to date |
//! | [`etcd`], `follower` | where several routers keep the view, and the task that reads it |
//! | `start` | finds the view to start from |
//! | `peer` | the writes that a node misses while it is out, and its signs of life |
//! | `shared` | what the threads of a router share |
//! | `status_poll`, `journal` | tell the operator how things stand, and what has changed |
//! | `ledger` | adds up the nodes' counters so that no sum falls |
//! | `settings`, `clock` | how the router was started, and time that counts suspends |

pub mod change;
mod clock;
mod coordinator;
pub mod etcd;
mod events;
mod follower;
mod foreign_node;
mod identity;
mod journal;
mod ledger;
mod membership;
mod peer;
pub mod placement;
mod probe;
pub mod rules;
mod settings;
mod shared;
mod snapshot;
mod start;
mod status_poll;
mod steps;
mod supervisor;
pub mod view;

pub use clock::Clock;
pub use coordinator::Coordinator;
pub use peer::Peer;
pub(crate) use probe::look_at;
pub use settings::Settings;
pub use shared::{Cluster, Moving};
pub use snapshot::{NodeState, Snapshot, State, Stuck};
pub use start::start;
pub use status_poll::StatusPoll;
pub(crate) use status_poll::StatusPoller;
pub(crate) use supervisor::MAX_SHARED_PROBE_INTERVAL;
