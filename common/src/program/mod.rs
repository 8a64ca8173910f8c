//! What the node and the router have in common as programs.
//!
//! | module | job |
//! |---|---|
//! | [`process`] | start-up, signals and exit status |
//! | [`flags`] | the flags of both |
//! | [`units_left_out`] | warns of a bare number that was meant in another unit |
//! | [`secrets`] | reads files at start, and again on SIGHUP |
//! | [`token`], [`tls`] | the secrets themselves |
//! | [`metrics`] | request counts and latency |
//! | [`counter`] | a counter that one thread adds to |
//! | [`connections`] | how many clients may be connected at once |
//! | [`clients`] | who is connected, and how much each has asked |
//! | [`server`] | accepts connections, and hands each to its door |
//! | [`unix_socket`] | a socket to listen on, and its file |
//! | `shared` | all of these, for the threads of a server |

pub mod clients;
pub mod connections;
pub mod counter;
pub mod flags;
pub mod metrics;
pub mod process;
pub mod secrets;
pub mod server;
mod shared;
pub mod tls;
pub mod token;
pub mod units_left_out;
pub mod unix_socket;

pub use process::Fatal;
pub use shared::Shared;
