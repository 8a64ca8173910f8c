//! The ringcache router. It takes requests from HTTP, Redis and memcached clients, and runs each on
//! the storage nodes that own its key. It also decides which nodes are members of the cluster.
//!
//! # The path of a request
//!
//! A request passes down through these modules, and its result comes back the same way. Say that a
//! client runs `curl localhost:8000/cache/Tom`:
//!
//! 1. **[`doors`] parses the request.** A *door* is the server for one protocol, and nothing below
//!    the doors knows a protocol. The HTTP door checks the token, finds the [`group`] (a key space
//!    with its own settings, here `default`), and calls [`Commands::start`] for the key `Tom`.
//! 2. **[`commands`] turns it into ops.** An *op* is one action on one key that a node can run by
//!    itself. This read is a single op, and so is a plain write. A command that nodes have no op
//!    for, such as an append or a script, becomes an *update*: the router reads the entry, edits
//!    it, and writes it back unless it has changed meanwhile.
//! 3. **[`data`] picks the node.** [`data::Client`] hashes the key onto the ring, and finds the
//!    key's owners in the current *snapshot*, which is the membership and the nodes' health. A read
//!    goes to one owner. A write runs on the key's primary, and is then copied to the other owners.
//! 4. **`data::link` batches the op.** A *link* is one thread's queue of ops for one node. When the
//!    thread has read all the requests at hand, the queue leaves as one *batch*.
//! 5. **[`net`] carries the batch to the node.** That module has only traits. `outbound` implements
//!    them with real connections, and the simulation in `tests/` implements them in memory.
//! 6. **The reply comes back** with an *outcome* for each op. The link hands each outcome to its
//!    command, the command gives the door a typed result or an error, and the door writes the
//!    response.
//!
//! Two things can lengthen that path, both in [`data`]. After a miss in a group that has an origin
//! server, the router loads the value from the origin and stores it. And if the node fails, the op
//! waits for a new snapshot and goes to the node that has taken over the key.
//!
//! # Who decides on the members
//!
//! Requests only read the snapshot. [`cluster`] makes it, on the main thread. A supervisor probes
//! each node, and a coordinator turns the findings and the operator's requests into a new *view*,
//! which is the list of members and their states. Several routers share one view through etcd.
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
//! The *mover* is the background task that copies keys to their new owners. Of a thread's two links
//! to a node, one is for large values, so that those hold up no small ones.
//!
//! # The other modules
//!
//! | module | job |
//! |---|---|
//! | `program` | `main`: builds all of the above from the config, and runs it |
//! | `config`, `reload` | read the flags and the config file, at start and again on SIGHUP |
//! | `discovery` | adds and drains nodes to match DNS |
//! | `ctl` | the subcommands, such as `drain`, which are clients of a running router |
//! | `import_format` | the format in which the subcommand `import` sends entries to a router |
//! | [`address`], [`origin_url`] | parse and check the addresses of nodes and the URLs of origins |
//! | [`metrics`] | the Prometheus counters for retries, ejections, loads and moves |
//! | `timeouts` | timeouts that do not count the time for which the router itself was paused |
//! | `memory` | makes the allocator return free memory to the system |
//! | `text` | formats counts and keys for logs and errors |
//!
//! The layers below the doors reach the outside world only through traits and clocks, so the
//! simulation runs them unchanged. They are public for that reason alone: the supported interface
//! is the `ringcache-router` program. `docs/architecture.md` has the design and a glossary.
//!
//! [`Commands::start`]: commands::Commands::start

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
