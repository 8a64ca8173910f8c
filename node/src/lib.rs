//! A ringcache storage node. It stores what it is told, and decides nothing about membership.
//!
//! ```text
//! worker threads ──▶ http, frames ──▶ Node ─┬─ fence   which batches may run
//!                                           ├─ batch   runs one, and records it for a repeat
//!                                           └─ store   groups, ops and expiry, over the shared LRU
//! upkeep thread ───▶ Node::sweep
//! main thread ─────▶ state            reads the state file at the start, and writes it at the stop
//! ```
//!
//! [`Node`] does no I/O and reads no clock, so the simulation runs it as it is. One lock guards
//! it, which keeps the LRU exact with any number of threads. A batch takes that lock once, and
//! parsing, encoding and copies of large values happen outside it.

mod batch;
mod clock;
mod container;
mod fence;
mod frames;
mod http;
mod memory;
mod node;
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
