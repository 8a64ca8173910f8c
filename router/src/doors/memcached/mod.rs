//! The memcached door: three dialects over one set of commands, with the replies of memcached 1.6.
//!
//! | module | job |
//! |---|---|
//! | `command` | the commands and their results, whatever the dialect |
//! | `request` | one of them, with the dialect that its reply is to have |
//! | `parser` | cuts the input into requests, in the dialect that a connection starts in |
//! | `text`, `meta`, `binary` | read one dialect's requests, and write its replies |
//! | `session` | one connection: decides what runs when, and who may |
//! | `run`, `edits` | turn a command on a key into a request to the cache: an op, or an edit for an update |
//! | `server`, `counts` | `stats` and `flush_all` |
//! | `dump` | `lru_crawler metadump` |

mod binary;
mod command;
mod counts;
mod dump;
mod edits;
mod meta;
mod parser;
mod request;
mod run;
mod server;
mod session;
mod text;

pub use parser::Parser;

use super::Access;
use super::records::Records;
use crate::commands::Commands;
use crate::group::Group;
use counts::{Counts, ThreadCounts};
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::pipeline;
use ringcache_common::program::metrics::{Protocol, Tally};
use ringcache_common::program::server::{Accepted, Context, Door};
use session::Session;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;
use tokio::task::AbortHandle;

/// Clients choose their commands by the first part.
const VERSION: &str = concat!("1.6.0-ringcache-", env!("CARGO_PKG_VERSION"));

/// What the door has in common on all threads.
pub(crate) struct Port {
    access: Access,
    number: u16,
    /// The name of the one group that it serves.
    group: String,
    opened: Instant,
    /// A `flush_all` that waits for its time.
    delayed_flush: Mutex<Option<AbortHandle>>,
    counts: Counts,
    records: Arc<Records>,
}

impl Port {
    pub fn new(access: Access, number: u16, group: String, records: Arc<Records>) -> Self {
        let (delayed_flush, counts) = Default::default();
        Self { access, number, group, opened: Instant::now(), delayed_flush, counts, records }
    }
}

/// The door on one thread.
pub(crate) struct MemcachedDoor {
    commands: Rc<Commands>,
    port: Arc<Port>,
    context: Context,
    tally: Tally,
    counts: Arc<ThreadCounts>,
}

impl MemcachedDoor {
    pub fn new(commands: Rc<Commands>, port: Arc<Port>, context: Context) -> Self {
        let tally = context.shared.metrics.tally(Protocol::Memcached);
        Self { commands, counts: port.counts.for_a_new_thread(), port, tally, context }
    }

    /// The one group that the door serves.
    #[inline]
    fn group(&self) -> Result<Rc<Group>, Error> {
        self.commands.group(self.port.group.as_bytes())
    }
}

impl Door for MemcachedDoor {
    const PROTOCOL: Protocol = Protocol::Memcached;

    async fn serve(&self, accepted: Accepted) {
        let session = Session::new(self, accepted.client.clone());
        pipeline::serve(session, accepted, &self.context, &self.tally).await;
        // A router that is stopping waits for its connections, and so for a flush that one began.
        let _ = self.commands.after_flushes().await;
    }
}
