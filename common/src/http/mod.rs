//! The HTTP server that the node and the router share. It is built on actix.
//!
//! The modules are listed in the order in which a request meets them.
//!
//! | module | job |
//! |---|---|
//! | `listen` | calls a [`Handler`] for each request |
//! | `socket`, `turnstile` | show actix one request at a time, and put a deadline on replies |
//! | `interim` | sends `100 Continue` only once the handler asks for the body |
//! | `wrong_protocol` | logs the clients of other protocols that connect to the HTTP port |
//! | `exchange`, `body` | give the handler a request, and read its body within the memory budget |
//! | `guard` | checks tokens, and refuses writes from the web pages of other sites |
//! | [`keys`] | turns `/cache/<key>` requests into commands, and their results into responses |
//! | [`conditions`] | reads `If-Match` and `If-None-Match`, and writes `ETag` |
//! | [`leases`] | reads `?lease=`, and reads and writes `X-Cache-Lease` |
//! | `refusal` | turns errors into responses |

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
mod turnstile;
mod wrong_protocol;

pub use exchange::Exchange;
pub use guard::admit;
pub use listen::{Handler, door, method_name};
pub use refusal::{Refusal, metrics_response, response};
