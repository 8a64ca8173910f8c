//! A ringcache storage node. A node stores what routers send it, and decides nothing about the
//! cluster's membership.
//!
//! ```text
//! worker threads ──▶ port ─┬─ http ───┬─▶ Node ─┬─ fence   decides which batches may run
//!                          └─ frames ─┘         ├─ batch   runs a batch and records its outcomes
//!                                               └─ store   groups, ops and expiry, over the LRU
//! upkeep thread ───▶ Node::sweep   frees expired and forgotten entries
//! main thread ─────▶ state         reads the state file at startup, and writes it at shutdown
//! ```
//!
//! [`Node`] does no I/O and reads no clock, so the simulation tests can run it unchanged. One mutex
//! guards all of its state, which keeps the LRU order exact with any number of threads. A batch
//! takes that mutex once. Decoding, encoding and the copying of large values happen outside the
//! mutex.

mod batch;
mod clock;
mod container;
mod fence;
mod frames;
mod http;
mod memory;
mod node;
mod port;
mod program;
mod settings;
mod state;
mod store;

pub use clock::Now;
pub use frames::{Decoder, Frame};
pub use node::{Node, Stopped};
pub use program::{command_line, main};
pub use settings::Settings;
pub use state::{Circumstances, Unusable};
