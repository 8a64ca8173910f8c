//! The memcached door, which replies as memcached 1.6 does.
//!
//! memcached's protocol has three *dialects*: text, meta and binary. Each dialect parses its
//! requests into the same set of commands, and words the results in its own way. A connection is
//! either binary, or free to mix text and meta commands.
//!
//! | module | job |
//! |---|---|
//! | `command` | the commands and their results, whatever the dialect |
//! | `request` | a command together with the style in which its reply is to be written |
//! | `parser` | cuts the input into requests |
//! | `text`, `meta`, `binary` | parse one dialect's requests, and write its replies |
//! | `session` | runs one connection's requests, and checks the client's rights |
//! | `run` | turns a command on a key into a request to the cache, and the response into a result |
//! | `edits` | the commands that run as updates, since nodes have no op for them |
//! | `server`, `counts` | `stats` and `flush_all`, and the counts that `stats` shows |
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

/// The reply to `version`. It begins with a version of memcached, by which clients decide which
/// commands they can use.
const VERSION: &str = concat!("1.6.0-ringcache-", env!("CARGO_PKG_VERSION"));

/// The state of the door that all threads share.
pub(crate) struct Port {
    access: Access,
    /// The number of the TCP port, or 0 if the door has only a Unix socket.
    number: u16,
    /// The name of the one group that the door serves.
    group: String,
    opened: Instant,
    /// The task of a `flush_all` with a delay. A later `flush_all` aborts it.
    delayed_flush: Mutex<Option<AbortHandle>>,
    counts: Counts,
    records: Arc<Records>,
}

impl Port {
    pub fn new(access: Access, number: u16, group: String, records: Arc<Records>) -> Self {
        Self {
            access,
            number,
            group,
            opened: Instant::now(),
            delayed_flush: Mutex::default(),
            counts: Counts::default(),
            records,
        }
    }
}

/// The memcached door of one thread.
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
        Self { commands, counts: port.counts.add_thread(), port, tally, context }
    }

    /// Returns the group that the door serves, or an error if the config has no such group.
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
        // This connection may have started a flush without waiting for it. A router that is
        // stopping waits only for its connections, so this task must last until the flush is done.
        let _ = self.commands.wait_for_flushes().await;
    }
}
