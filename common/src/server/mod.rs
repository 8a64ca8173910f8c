//! The HTTP server that the node and the router share, in the order that a request meets it.
//!
//! | module | job |
//! |---|---|
//! | [`process`] | start-up, signals and exit status |
//! | [`flags`] | the flags of both programs |
//! | [`units_left_out`] | warns of a bare number that was meant in another unit |
//! | [`secrets`] | reads tokens and certificates, at start and on SIGHUP |
//! | [`listen`] | accepts connections and calls a [`Handler`] |
//! | `socket` | one request at a time on a connection, and a deadline on replies |
//! | `strangers` | logs clients of other protocols |
//! | [`tls`] | certificates and keys |
//! | [`guard`] | tokens, and the rule against other sites' pages |
//! | [`command`] | `/cache/<key>` requests to ops, and outcomes to responses |
//! | `body` | reads bodies within the budget of bytes in flight |
//! | [`refusal`] | errors as clients see them |
//! | [`metrics`] | request counts and latency |

mod body;
pub mod command;
pub mod flags;
pub mod guard;
pub mod listen;
pub mod metrics;
pub mod process;
pub mod refusal;
pub mod secrets;
mod socket;
mod strangers;
pub mod tls;
pub mod units_left_out;

pub use listen::{Exchange, Handler, Shared};
pub use process::Fatal;
pub use refusal::Refusal;
