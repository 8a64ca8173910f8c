//! What the node and the router have in common as programs.
//!
//! | module | job |
//! |---|---|
//! | [`process`] | start-up, signals and exit status |
//! | [`flags`] | the flags that both programs take |
//! | [`units_left_out`] | warns of a bare number that was probably meant in another unit |
//! | [`secrets`] | reads secrets from files at start, and again on SIGHUP |
//! | [`token`], [`tls`] | parse those secrets: tokens, certificates and private keys |
//! | [`metrics`] | request counts and latency |
//! | [`counter`] | a counter that only one thread adds to |
//! | [`connections`] | works out how many clients may be connected at once |
//! | [`clients`] | lists the connections, and counts the requests and bytes of each |
//! | [`server`] | accepts connections, and hands each to its door |
//! | [`unix_socket`] | listens on a Unix socket, and removes its file afterwards |
//! | `shared` | the state of all these that the threads of a server share |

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
