//! What the doors record for an operator who is looking into a problem.
//!
//! | module | the question that it answers |
//! |---|---|
//! | `slow` | Which requests were slow, and at which node? |
//! | `refused` | Which commands do clients send that the router does not serve? |

mod refused;
mod slow;

pub use refused::{OTHER, RefusedCommands};
pub use slow::{SlowLog, SlowRequest, Subject};

use ringcache_common::program::clients::Client;
use std::sync::Arc;

/// The most connections that `CLIENT LIST` or `/admin/clients` shows.
const MAX_LISTED_CLIENTS: usize = 10_000;

/// The records that all doors and threads share.
pub struct Records {
    pub slow: SlowLog,
    pub refused: RefusedCommands,
}

/// Returns the clients that a list is to show. If there are over [`MAX_LISTED_CLIENTS`], those are
/// the busiest. Otherwise they are all of `clients`, in the same order.
pub fn clients_to_list(mut clients: Vec<Arc<Client>>) -> Vec<Arc<Client>> {
    if clients.len() > MAX_LISTED_CLIENTS {
        clients.sort_by_cached_key(|client| std::cmp::Reverse(client.recent_requests()));
        clients.truncate(MAX_LISTED_CLIENTS);
    }
    clients
}
