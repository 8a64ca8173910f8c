//! The ringcache router.
//!
//! A request flows one way, and each layer knows only the ones below it:
//!
//! | layer | job |
//! |---|---|
//! | [`doors`] | parse a request, call a command, write the reply. Only they know a protocol |
//! | [`commands`] | all that a client or an operator can ask for, as typed calls and results |
//! | [`data`] | takes an op to the owners of its key, over a batching link to each node |
//! | [`cluster`] | the view, placement, probes and every decision about membership |
//! | [`net`] | nodes and origins, as traits |
//!
//! Beside them:
//!
//! | module | job |
//! |---|---|
//! | `program`, `reload` | put the router together, and answer SIGHUP |
//! | `config` | flags and the config file |
//! | `discovery` | adds and drains nodes as DNS says |
//! | `outbound` | the HTTP calls behind the traits for nodes, origins and etcd |
//! | `ctl` | the subcommands, which are clients of a running router |
//! | `import_format` | what the subcommand `import` sends to a router |
//! | [`address`], [`group`], [`origin_url`] | the values that an operator gives |
//! | [`metrics`], `memory`, `timeouts`, `text` | counters; the allocator; timeouts; wording |
//!
//! ```text
//! main thread      coordinator ◀── events ── a supervisor for each node, the mover, etcd
//!                       │ publishes
//!                       ▼
//!                   Snapshot (view, ring, which nodes are ready)
//!                       │ read with one atomic load
//!                       ▼
//! worker threads   doors ──▶ Commands ──▶ Client ──▶ two links to each node
//! ```
//!
//! The layers below the doors reach the world only through traits and clocks, so the simulation
//! runs them unchanged. That is why they are public; the supported interface is the program's.
//! `docs/architecture.md` has a glossary.

pub mod address;
pub mod cluster;
pub mod commands;
mod config;
mod ctl;
pub mod data;
mod discovery;
pub mod doors;
pub mod group;
mod import_format;
mod memory;
pub mod metrics;
pub mod net;
pub mod origin_url;
mod outbound;
mod program;
mod reload;
mod text;
mod timeouts;

pub use program::{command_line, main};
