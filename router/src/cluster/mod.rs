//! Cluster membership: which nodes own which keys, and when that may change.
//!
//! A supervisor probes each node, and sends what it finds to the coordinator. The coordinator asks
//! `membership` whether the view must change, commits the new view (through etcd, if there is one),
//! and publishes a [`Snapshot`] for the worker threads. The supervisors then take the new view to
//! their nodes.
//!
//! | module | job |
//! |---|---|
//! | [`view`] | the members and their states, as one immutable value |
//! | `steps`, [`change`] | edits of a view: those that a router decides on, and an operator's |
//! | [`rules`] | the rules of groups, and which edits of a view may lose an index |
//! | `identity`, `foreign_node` | tell this cluster's views and nodes from another cluster's |
//! | [`placement`] | finds the owners of a key, and the entries that a node may keep |
//! | `membership` | decides on the next view, with no I/O and no clock |
//! | `coordinator`, `events` | the task that commits views and publishes snapshots, and its input |
//! | `supervisor`, `probe` | the task that probes one node and brings it up to date |
//! | [`etcd`], `follower` | where several routers keep the view, and the task that reads it |
//! | `start` | finds the view that a router starts from |
//! | `shared`, `snapshot` | what the threads of a router share, and what a request reads of that |
//! | `peer` | the writes that a node misses while it is down, and the node's signs of life |
//! | `status_poll`, `journal` | tell the operator the nodes' current state, and what has changed |
//! | `node_counters` | adds up the nodes' counters so that no sum ever falls |
//! | `settings`, `clock` | the router's settings, and a clock that runs on during a suspend |

pub mod change;
mod clock;
mod coordinator;
pub mod etcd;
mod events;
mod follower;
mod foreign_node;
mod identity;
mod journal;
mod membership;
mod node_counters;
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
pub(crate) use membership::HANDOVER;
pub use peer::Peer;
pub(crate) use probe::fetch_status;
pub use settings::Settings;
pub use shared::{Cluster, Moving};
pub use snapshot::{NodeState, Snapshot, State, Stuck};
pub use start::start;
pub use status_poll::StatusPoll;
pub(crate) use status_poll::StatusPoller;
pub(crate) use supervisor::MAX_SHARED_PROBE_INTERVAL;
