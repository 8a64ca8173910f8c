//! The HTTP server that the node and the router share, in the order that a request meets it.
//!
//! | module | job |
//! |---|---|
//! | `listen` | calls a [`Handler`] for each request |
//! | `socket` | one request at a time on a connection, and a deadline on replies |
//! | `interim` | `100 Continue`, once the handler asks for the body |
//! | `wrong_protocol` | logs clients of other protocols |
//! | `exchange`, `body` | a request, and its body within the budget of bytes in flight |
//! | `guard` | tokens, and the rule against other sites' pages |
//! | [`keys`] | `/cache/<key>` requests to commands, and their results to responses |
//! | [`conditions`] | `If-Match`, `If-None-Match` and `ETag` |
//! | `refusal` | errors as clients see them |

mod body;
pub mod conditions;
mod exchange;
mod guard;
mod interim;
pub mod keys;
pub mod leases;
mod listen;
mod refusal;
mod socket;
mod wrong_protocol;

pub use exchange::Exchange;
pub use guard::admit;
pub use listen::{Handler, door, method_name};
pub use refusal::{Refusal, metrics_response, response};
