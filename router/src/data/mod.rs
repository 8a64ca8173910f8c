//! The data path, which takes an op to the nodes that own its key. Each thread has its own
//! [`Client`].
//!
//! | module | job |
//! |---|---|
//! | `load`, `backoff` | load missing keys from a group's origin, and pause after it fails |
//! | `read`, `write` | send an op to its key's owners, and try again when the view changes |
//! | `locks` | locks the keys of an update, so that no other op can use them |
//! | `list`, `sample` | list a group's keys, or a sample of them with their sizes |
//! | `mover`, `throttle` | fill new owners in the background, at a pace that spares the clients |
//! | `client`, `routes` | pick the link for an op, under the current snapshot |
//! | `waiting` | how long an op waits for the cluster to be ready for it |
//! | `limits` | the bounds on queues, values and memory |
//! | `link` | batches the ops for one node |

mod backoff;
mod client;
mod limits;
mod link;
mod list;
mod load;
mod locks;
mod mover;
mod read;
mod routes;
mod sample;
mod throttle;
mod waiting;
mod write;

pub use client::{Client, Predecessor};
pub use limits::Limits;
pub(crate) use link::UNCHARGED_VALUE;
pub use list::KeyFilter;
pub use load::{Loader, Loads};
pub use locks::GroupKey;
pub(crate) use locks::{KeysToLock, Locks, OPS_AT_A_TIME, RENEWAL_INTERVAL, contended};
pub use read::Reading;
pub use sample::{Sample, Sampled};
pub use write::Writing;
