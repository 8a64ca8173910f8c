//! The Redis door: RESP2, RESP3 and inline commands, with the replies of Redis 7.0.
//!
//! | module | job |
//! |---|---|
//! | `parser`, `inline` | cut the input into requests, each a list of words |
//! | `table`, `args` | say which command a request is, and read its arguments |
//! | `unserved` | refuses the commands that are not in the table |
//! | `indexes` | says which refusals must empty a protected group |
//! | `session` | one connection: decides what runs when |
//! | `step`, `options` | what a command does to one key |
//! | `collections` | the commands on hashes, sets and sorted sets |
//! | `run` | turns a step into a request to the cache, and the response into a reply |
//! | `several` | commands on several keys, as a step for each |
//! | `across` | commands that read some keys and write others |
//! | `transaction` | `MULTI` and `WATCH`: decides between the next two |
//! | `chains` | all the steps on each key, as one update of that key |
//! | `atomic` | all the commands, as one update of several keys |
//! | `script` | Lua |
//! | `connection`, `database`, `info`, `catalogue` | the commands that name no key |
//! | `clients`, `slowlog` | `CLIENT` and `SLOWLOG` |
//! | `counts`, `answered` | count the calls of each command, and the errors |
//! | `float` | the arithmetic of `INCRBYFLOAT`, and how Redis prints a double |
//! | `reply` | replies, and their bytes |

mod across;
mod answered;
mod args;
mod atomic;
mod catalogue;
mod chains;
mod clients;
mod collections;
mod connection;
mod counts;
mod database;
mod float;
mod indexes;
mod info;
mod inline;
mod options;
mod parser;
mod reply;
mod run;
mod script;
mod session;
mod several;
mod slowlog;
mod step;
mod table;
mod transaction;
mod unserved;

pub use args::Words;
pub(crate) use collections::scores::value_of_score;
pub use parser::{Parsed, Parser};
pub use script::evaluate;

use super::Access;
use super::records::Records;
use crate::commands::Commands;
use counts::{Counts, ThreadCounts};
use ringcache_common::pipeline;
use ringcache_common::program::metrics::{Protocol, Tally};
use ringcache_common::program::server::{Accepted, Context, Door};
use script::Scripts;
use session::Session;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

/// The version of Redis that it answers as. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.0.0";

/// What the door has in common on all threads.
pub(crate) struct Port {
    access: Access,
    number: u16,
    opened: Instant,
    scripts: Scripts,
    counts: Counts,
    records: Arc<Records>,
}

impl Port {
    pub fn new(access: Access, number: u16, records: Arc<Records>) -> Self {
        Self {
            access,
            number,
            opened: Instant::now(),
            scripts: Scripts::default(),
            counts: Counts::default(),
            records,
        }
    }
}

/// The door on one thread.
pub(crate) struct RedisDoor {
    commands: Rc<Commands>,
    port: Arc<Port>,
    context: Context,
    tally: Tally,
    counts: Arc<ThreadCounts>,
}

impl RedisDoor {
    pub fn new(commands: Rc<Commands>, port: Arc<Port>, context: Context) -> Self {
        let tally = context.shared.metrics.tally(Protocol::Redis);
        Self { commands, counts: port.counts.for_a_new_thread(), port, tally, context }
    }
}

impl Door for RedisDoor {
    const PROTOCOL: Protocol = Protocol::Redis;

    async fn serve(&self, accepted: Accepted) {
        let session = Session::new(self, accepted.client.clone());
        pipeline::serve(session, accepted, &self.context, &self.tally).await
    }
}
