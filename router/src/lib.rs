//! The ringcache router.
//!
//! A request flows one way, and each layer knows only the ones after it:
//!
//! | module | job |
//! |---|---|
//! | `api` | HTTP routes, `/batch`, admin calls and the status page |
//! | [`data`] | reads, writes, copies and loads, over a batching link to each node |
//! | [`cluster`] | the view, placement, probes and every decision about membership |
//! | [`net`] | the traits for nodes, origins and etcd, and their awc implementations |
//! | [`config`] | flags, the config file, node addresses and groups |
//!
//! ```text
//! main thread      coordinator ◀── events ── a supervisor for each node, the mover, etcd
//!                       │ publishes
//!                       ▼
//!                   Snapshot (view, ring, which nodes are ready)
//!                       │ read with one atomic load
//!                       ▼
//! worker threads   api ──▶ Client ──▶ two links to each node
//! ```
//!
//! [`data`] and [`cluster`] reach the world only through [`net`]'s traits and tokio's clock, so
//! the simulation runs them unchanged. That is why they are public; the supported interface is
//! the program's.

mod api;
pub mod cluster;
pub mod config;
mod ctl;
pub mod data;
mod memory;
pub mod metrics;
pub mod net;
mod patience;
mod program;
mod reload;

pub use program::main;
