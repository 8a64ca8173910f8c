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
//! | `float` | the arithmetic of `INCRBYFLOAT`, and how Redis prints a double |
//! | `reply` | replies, and their bytes |

mod across;
mod args;
mod atomic;
mod catalogue;
mod chains;
mod collections;
mod connection;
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
mod step;
mod table;
mod transaction;
mod unserved;

pub use args::Words;
pub use parser::{Parsed, Parser};
pub use script::evaluate;

use super::Access;
use crate::commands::Commands;
use ringcache_common::pipeline;
use ringcache_common::program::metrics::{Protocol, Tally};
use ringcache_common::program::server::{Accepted, Context, Door};
use script::Scripts;
use session::Session;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Instant;

/// The version of Redis that it answers as. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.0.0";

/// What the door has in common on all threads.
pub(crate) struct Port {
    access: Access,
    number: u16,
    opened: Instant,
    /// The clients so far, which gives each its number.
    clients: AtomicI64,
    scripts: Scripts,
}

impl Port {
    pub fn new(access: Access, number: u16) -> Self {
        Self {
            access,
            number,
            opened: Instant::now(),
            clients: 0.into(),
            scripts: Scripts::default(),
        }
    }
}

/// The door on one thread.
pub(crate) struct RedisDoor {
    commands: Rc<Commands>,
    port: Arc<Port>,
    context: Context,
    tally: Tally,
}

impl RedisDoor {
    pub fn new(commands: Rc<Commands>, port: Arc<Port>, context: Context) -> Self {
        Self { commands, port, tally: context.shared.metrics.tally(Protocol::Redis), context }
    }
}

impl Door for RedisDoor {
    async fn serve(&self, client: Accepted) {
        pipeline::serve(Session::new(self), client, &self.context, &self.tally).await
    }
}
