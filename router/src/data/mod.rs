//! Takes an op to the owners of its key. Each thread has its own [`Client`].
//!
//! | module | job |
//! |---|---|
//! | `load`, `backoff` | read through a group's origin, and spare one that fails |
//! | `read`, `write` | send an op to its owners, and try again when the view changes |
//! | `locks` | keeps other ops off the keys of an update of several keys |
//! | `list`, `sample` | list a group's keys, or some of them with their sizes |
//! | `mover`, `throttle` | fill new owners in the background, and leave room for clients |
//! | `client`, `routes` | this thread's links, for the current snapshot |
//! | `link` | batches the ops for one node |

mod backoff;
mod client;
mod link;
mod list;
mod load;
mod locks;
mod mover;
mod read;
mod routes;
mod sample;
mod throttle;
mod write;

pub use client::{Client, Limits, Predecessor};
pub(crate) use link::UNCHARGED_VALUE;
pub use list::Wanted;
pub use load::{Loader, Loads};
pub use locks::GroupKey;
pub(crate) use locks::{KeysToLock, Locks, OPS_AT_A_TIME, RENEWAL_INTERVAL, contended};
pub use read::Reading;
pub use sample::{Sample, Sampled};
pub use write::Writing;
