//! What the doors write down for an engineer on call.
//!
//! | module | question |
//! |---|---|
//! | `slow` | which requests were slow, and at which node? |
//! | `refused` | which commands do clients send that are not served? |

mod refused;
mod slow;

pub use refused::{OTHER, RefusedCommands};
pub use slow::{SlowLog, SlowRequest, Subject};

use ringcache_common::program::clients::Client;
use std::sync::Arc;

/// A list of connections shows at most this many.
const MAX_LISTED_CLIENTS: usize = 10_000;

/// The records of all doors and threads.
pub struct Records {
    pub slow: SlowLog,
    pub refused: RefusedCommands,
}

/// Those of `clients` that a list shows: all of them in their order, or else the busiest.
pub fn clients_to_list(mut clients: Vec<Arc<Client>>) -> Vec<Arc<Client>> {
    if clients.len() > MAX_LISTED_CLIENTS {
        clients.sort_by_cached_key(|client| std::cmp::Reverse(client.recent_requests()));
        clients.truncate(MAX_LISTED_CLIENTS);
    }
    clients
}
