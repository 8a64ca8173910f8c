//! The HTTP server that the node and the router share, in the order that a request meets it.
//!
//! | module | job |
//! |---|---|
//! | [`process`] | start-up, signals and exit status |
//! | [`flags`] | the flags of both programs |
//! | [`listen`] | accepts connections and calls a [`Handler`] |
//! | `socket` | one request at a time on a connection, and a deadline on replies |
//! | [`tls`] | certificates and keys |
//! | [`guard`] | tokens, and the rule against other sites' pages |
//! | [`command`] | `/cache/<key>` requests to ops, and outcomes to responses |
//! | [`body`] | reads bodies within the budget of bytes in flight |
//! | [`refusal`] | errors as clients see them |
//! | [`metrics`] | request counts and latency |

pub mod body;
pub mod command;
pub mod flags;
pub mod guard;
pub mod listen;
pub mod metrics;
pub mod process;
pub mod refusal;
mod socket;
pub mod tls;

pub use listen::{Exchange, Handler, Shared};
pub use process::Fatal;
pub use refusal::Refusal;
