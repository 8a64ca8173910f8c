//! The Redis door. It speaks RESP2, RESP3 and inline commands, and gives the replies of Redis 7.0.
//!
//! # The path of a command
//!
//! 1. `parser` cuts the client's bytes into requests. A request is a list of *words*: the command's
//!    name, and then its arguments.
//! 2. `table` finds the command's row, which has the function that parses the arguments.
//! 3. That function returns a `KeyAction`, or *action*, which says what to do to one key. A command
//!    such as `MGET` has one action for each key.
//! 4. `run` sends the action to the cache: as one op if the nodes have an op for the action, and
//!    otherwise as an update, which calls `KeyAction::apply` on a draft of the key.
//! 5. The result is an `Answer`: a `Reply`, or a `Refusal`, which is an error reply. `session`
//!    writes the answers in the order of the requests.
//!
//! # Adding a command
//!
//! Every command needs a row in `COMMANDS`, in `table.rs`, whose head explains the columns. The
//! rest depends on what the command works on:
//!
//! | the command works on | its parsing goes in | its effect and its reply go in |
//! |---|---|---|
//! | one string, or a key of any kind | the row, or `options.rs` | `action.rs` |
//! | one collection | `collections/` | the step and the `Form` that the parsing returns |
//! | many keys, each by itself | `OnKeys::parse_next` | `action.rs`, and `OnKeys::combine` |
//! | keys that depend on each other | `AcrossKeys::parse` | `Across::apply` |
//! | the connection, or nothing | a function in `connection.rs` | the same function |
//! | a database, or the router | `OnDatabase::run` | `OnDatabase::run` |
//!
//! `APPEND` is a short example of the first case. Its row parses the argument:
//!
//! ```text
//! writes("append", 3, |args| Ok(KeyAction::Append(args.word()?))),
//! ```
//!
//! Its arm in `KeyAction::apply` edits the draft and returns the reply, and its arm in
//! `KeyAction::counts_as` says how the metrics count the command. A command that only reads, such
//! as `GETRANGE`, is a variant of `Read` in the same file, and the compiler asks for its arms.
//!
//! A command on keys then works in pipelines, transactions and scripts with no further code.
//! Finally, take the command's name out of the lists in `unserved.rs` and, if it is there, out of
//! `UNSERVED_INDEX_WRITES` in `indexes.rs`. Search `tests/` for the name too, since a test may use
//! it as its example of a command that is not served.
//!
//! # Memory
//!
//! The memory that requests and replies take is reserved in the router's budget
//! (`--max-in-flight`). A function with a `reservation: &mut Reservation` parameter grows that
//! reservation to cover the reply that it builds. The caller keeps the reservation until the reply
//! has been written.
//!
//! # Modules
//!
//! | module | job |
//! |---|---|
//! | `parser`, `inline` | cut the input into requests |
//! | `table` | lists the commands |
//! | `args`, `options` | parse a command's arguments |
//! | `session` | runs one connection's pipeline, and decides which requests may overlap |
//! | `action` | what a command does to one key |
//! | `run` | turns an action into a request to the cache, and the response into a reply |
//! | `reply` | replies, and their bytes |
//! | `collections` | the commands on hashes, sets and sorted sets |
//! | `several` | splits a command into one action for each key, and combines the replies |
//! | `across` | the commands whose keys depend on each other, such as `RENAME` |
//! | `transaction` | keeps a connection's queued commands and watched keys until `EXEC` |
//! | `plan` | runs a list of commands, by way of either `chains` or `atomic` |
//! | `chains` | runs the commands with a separate update for each key |
//! | `atomic` | runs the commands as one update of several keys |
//! | `script` | Lua scripts |
//! | `connection`, `clients` | a connection's settings, and commands such as `AUTH` and `CLIENT` |
//! | `database`, `info`, `slowlog` | the commands on a whole database or on the router |
//! | `catalogue` | `COMMAND` |
//! | `unserved` | the error replies for commands that are not in the table |
//! | `indexes` | says which refusals must empty a protected group |
//! | `tracker`, `counts` | count calls and errors, and record slow requests |
//! | `float` | the arithmetic of `INCRBYFLOAT`, and how Redis prints a double |

mod across;
mod action;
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
mod plan;
mod reply;
mod run;
mod script;
mod session;
mod several;
mod slowlog;
mod table;
mod tracker;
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

/// The version of Redis that the door reports. Clients choose their commands by this version.
const REDIS_VERSION: &str = "7.0.0";

/// The state of the Redis port that all threads share.
pub(crate) struct Port {
    /// The tokens with which clients sign in.
    access: Access,
    /// The TCP port number.
    number: u16,
    /// When the port was opened. `INFO` counts the uptime from this moment.
    opened: Instant,
    scripts: Scripts,
    counts: Counts,
    /// The slow requests and refused commands of all doors.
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

/// One thread's part of the door, which all the connections on that thread use.
pub(crate) struct RedisDoor {
    commands: Rc<Commands>,
    port: Arc<Port>,
    context: Context,
    /// This thread's request metrics.
    tally: Tally,
    /// This thread's counts for `INFO commandstats`.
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
