//! The table of commands. Each command that the door serves is one row of [`COMMANDS`].
//!
//! # The columns of a row
//!
//! | column | meaning |
//! |---|---|
//! | name | the command's name, in lower case |
//! | arity | the number of words, counting the name: `3` is exactly 3, and `-3` is at least 3 |
//! | kind | how the command is run, and the function or variant that implements it: see [`Kind`] |
//!
//! # Which row to add
//!
//! A command whose only key is its first argument uses `reads`, or `writes` if the command can
//! change the key. The third column is then a [`ParseAction`] function, which parses the arguments
//! after the key and returns a [`KeyAction`]:
//!
//! ```text
//! reads("strlen", 2, |_| Ok(KeyAction::Read(Read::Length))),
//! writes("set", -3, options::set),
//! reads("hget", 3, hashes::get),
//! ```
//!
//! The function only parses. The effect and the reply go in [`KeyAction::apply`], or for a
//! collection in the step and the [`Form`] that the action carries.
//!
//! Any other command uses `command`, and names its [`Kind`]:
//!
//! ```text
//! command("echo", 2, Kind::Stateless(connection::echo)),
//! ```
//!
//! If some calls of the command must be run in another way than the rest, add
//! [`Command::except_when`] to the row. If the command has subcommands, list them in
//! [`SUBCOMMANDS`].
//!
//! The arity is checked before any other code of the command runs. The call counts and the reply of
//! `COMMAND` are derived from the row.

use super::RedisDoor;
use super::across::AcrossKeys;
use super::action::Unit::{Milliseconds, Seconds};
use super::action::{KeyAction, Read, SetIf, SetReply};
use super::args::{Args, Words, wrong_count};
use super::collections::SetOperation::{Difference, Intersection, Union};
use super::collections::sorted_sets::Direction::{Ascending, Descending};
use super::collections::sorted_sets::{self, By};
use super::collections::{self, Form, hashes, sets};
use super::connection::{self, Connection};
use super::database::OnDatabase;
use super::options::{self, Time};
use super::reply::{Answer, Refusal};
use super::several::{OnKeys, ParseAction};
use super::{clients, unserved};
use bytes::Bytes;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind::{Hash, Set, SortedSet};
use std::sync::LazyLock;

/// One row of the table.
pub struct Command {
    /// The name in lower case. It must begin with a letter.
    pub name: &'static str,
    /// The number of words in a call, counting the name. A negative number `-n` means `n` or more.
    pub arity: i8,
    /// The command's usual kind. [`Self::begin`] gives the kind of a particular call.
    pub kind: Kind,
    exception: Option<Exception>,
}

/// The calls of a command that have another kind than the usual one.
#[derive(Clone, Copy)]
struct Exception {
    /// Says whether a call with these arguments is an exception. The arity has been checked.
    applies_to: fn(&[Bytes]) -> bool,
    kind: Kind,
}

/// How a command is run.
#[derive(Clone, Copy)]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum Kind {
    /// The command reads keys and changes none, so a read-only script may call it.
    Reads(OnKeys),
    /// The command may change its keys, and what it does to one key does not depend on the others.
    Writes(OnKeys),
    /// What the command writes to one key depends on another key, as with `RENAME`.
    Across(AcrossKeys),
    /// The command needs nothing but its arguments, so a script may call it too.
    Stateless(fn(&mut Args) -> Answer),
    /// The command reads or changes the connection's settings, and never waits.
    ///
    /// In a transaction, the function runs on a copy of the settings before the watched keys are
    /// checked, and the copy is dropped if the check fails. A command with any other effect must
    /// therefore be a [`Self::Database`].
    Connection(fn(&RedisDoor, &mut Connection, &mut Args) -> Answer),
    /// The command runs like a [`Self::Connection`], and is allowed before the client has signed
    /// in.
    SignIn(fn(&RedisDoor, &mut Connection, &mut Args) -> Answer),
    /// `COMMAND`, which describes this table.
    Catalogue,
    /// The command works on a whole database or on the router. It may wait for the nodes.
    Database(OnDatabase),
    /// The command runs a Lua script.
    Script(Eval),
    /// The command controls the transaction or the connection, and the session itself runs it.
    Control(Control),
}

/// Tells `EVAL`, `EVALSHA`, `EVAL_RO` and `EVALSHA_RO` apart.
#[derive(Clone, Copy)]
pub struct Eval {
    /// The first argument is the SHA-1 of the script, and not its text.
    pub is_by_hash: bool,
    /// The script may call no command that writes.
    pub is_read_only: bool,
}

/// The commands that control a transaction or a connection. Between `MULTI` and `EXEC`, only
/// `UNWATCH` is queued, and the others run at once.
#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

/// Makes the row of a command of any kind.
const fn command(name: &'static str, arity: i8, kind: Kind) -> Command {
    Command { name, arity, kind, exception: None }
}

/// Makes the row of a command that reads one key, which is its first argument.
const fn reads(name: &'static str, arity: i8, parse: ParseAction) -> Command {
    command(name, arity, Kind::Reads(OnKeys::One(parse)))
}

/// Makes the row of a command that may change one key, which is its first argument.
const fn writes(name: &'static str, arity: i8, parse: ParseAction) -> Command {
    command(name, arity, Kind::Writes(OnKeys::One(parse)))
}

/// Every command that is served. [`find`] tries the rows with the right first letter in this order,
/// so the most used commands come first.
pub static COMMANDS: &[Command] = &[
    reads("get", 2, |_| Ok(KeyAction::Read(Read::Value))),
    writes("set", -3, options::set),
    writes("setex", 4, |args| options::set_for(args, Seconds)),
    command("del", -2, Kind::Writes(OnKeys::Delete)),
    command("mget", -2, Kind::Reads(OnKeys::Get)),
    writes("incr", 2, |_| Ok(KeyAction::Increment(1))),
    writes("expire", -3, |args| options::expire(args, Time::FromNow(Seconds))),
    command("exists", -2, Kind::Reads(OnKeys::Count)),
    // Values
    writes("psetex", 4, |args| options::set_for(args, Milliseconds)),
    writes("setnx", 3, |args| options::set_with(args, SetIf::Absent, SetReply::OneOrZero)),
    writes("getset", 3, |args| options::set_with(args, SetIf::Always, SetReply::OldValue)),
    writes("getex", -2, options::get_and_expire),
    writes("getdel", 2, |_| Ok(KeyAction::GetAndDelete)),
    writes("append", 3, |args| Ok(KeyAction::Append(args.word()?))),
    writes("setrange", 4, options::set_range),
    reads("getrange", 4, |args| {
        Ok(KeyAction::Read(Read::Range { start: args.integer()?, end: args.integer()? }))
    }),
    reads("strlen", 2, |_| Ok(KeyAction::Read(Read::Length))),
    command("mset", -3, Kind::Writes(OnKeys::Set)),
    // With several keys, whether one key is set depends on the others.
    command("msetnx", -3, Kind::Writes(OnKeys::SetIfAllAbsent))
        .except_when(|args| args.len() > 2, Kind::Across(AcrossKeys::SetIfAllAbsent)),
    // Counters
    writes("incrby", 3, |args| Ok(KeyAction::Increment(args.integer()?))),
    writes("decr", 2, |_| Ok(KeyAction::Increment(-1))),
    writes("decrby", 3, options::decrement),
    writes("incrbyfloat", 3, |args| Ok(KeyAction::IncrementByFloat(args.word()?))),
    // Hashes
    reads("hgetall", 2, hashes::all),
    reads("hmget", -3, hashes::get_each),
    reads("hget", 3, hashes::get),
    writes("hset", -4, |args| hashes::set(args, Form::Count)),
    writes("hmset", -4, |args| hashes::set(args, Form::Ok)),
    writes("hsetnx", 4, hashes::set_if_absent),
    writes("hdel", -3, |args| collections::remove(Hash, args)),
    writes("hincrby", 4, hashes::increment),
    writes("hincrbyfloat", 4, hashes::increment_by_float),
    reads("hexists", 3, |args| collections::contains(Hash, args)),
    reads("hstrlen", 3, hashes::value_length),
    reads("hlen", 2, |_| collections::count(Hash)),
    reads("hkeys", 2, hashes::all_names),
    reads("hvals", 2, hashes::all_values),
    reads("hscan", -3, |args| collections::scan(Hash, args)),
    reads("hrandfield", -2, |args| collections::random(Hash, args)),
    // Sets
    writes("sadd", -3, sets::add),
    writes("srem", -3, |args| collections::remove(Set, args)),
    reads("smembers", 2, sets::all),
    reads("sismember", 3, |args| collections::contains(Set, args)),
    reads("smismember", -3, sets::contains_each),
    reads("scard", 2, |_| collections::count(Set)),
    reads("sscan", -3, |args| collections::scan(Set, args)),
    writes("spop", -2, sets::pop),
    reads("srandmember", -2, |args| collections::random(Set, args)),
    command("sunion", -2, Kind::Reads(OnKeys::Sets(Union))),
    command("sinter", -2, Kind::Reads(OnKeys::Sets(Intersection))),
    command("sdiff", -2, Kind::Reads(OnKeys::Sets(Difference))),
    command("smove", 4, Kind::Across(AcrossKeys::MoveMember)),
    command("sunionstore", -3, Kind::Across(AcrossKeys::Store(Set, Union))),
    command("sinterstore", -3, Kind::Across(AcrossKeys::Store(Set, Intersection))),
    command("sdiffstore", -3, Kind::Across(AcrossKeys::Store(Set, Difference))),
    // Sorted sets
    writes("zadd", -4, sorted_sets::add),
    writes("zincrby", 4, sorted_sets::increment),
    writes("zrem", -3, |args| collections::remove(SortedSet, args)),
    reads("zscore", 3, sorted_sets::score),
    reads("zmscore", -3, sorted_sets::score_each),
    reads("zcard", 2, |_| collections::count(SortedSet)),
    reads("zcount", 4, sorted_sets::count_range),
    reads("zrank", 3, |args| sorted_sets::rank(args, Ascending)),
    reads("zrevrank", 3, |args| sorted_sets::rank(args, Descending)),
    reads("zrange", -4, sorted_sets::range),
    reads("zrevrange", -4, |args| sorted_sets::fixed_range(args, By::Rank, Descending)),
    reads("zrangebyscore", -4, |args| sorted_sets::fixed_range(args, By::Score, Ascending)),
    reads("zrevrangebyscore", -4, |args| sorted_sets::fixed_range(args, By::Score, Descending)),
    writes("zremrangebyscore", 4, |args| sorted_sets::remove_range(args, By::Score)),
    writes("zremrangebyrank", 4, |args| sorted_sets::remove_range(args, By::Rank)),
    writes("zpopmin", -2, |args| sorted_sets::pop(args, Ascending)),
    writes("zpopmax", -2, |args| sorted_sets::pop(args, Descending)),
    reads("zscan", -3, |args| collections::scan(SortedSet, args)),
    command("zunionstore", -4, Kind::Across(AcrossKeys::Store(SortedSet, Union))),
    command("zinterstore", -4, Kind::Across(AcrossKeys::Store(SortedSet, Intersection))),
    // Keys
    command("unlink", -2, Kind::Writes(OnKeys::Delete)),
    command("touch", -2, Kind::Reads(OnKeys::Count)),
    reads("type", 2, |_| Ok(KeyAction::Read(Read::Type))),
    writes("pexpire", -3, |args| options::expire(args, Time::FromNow(Milliseconds))),
    writes("expireat", -3, |args| options::expire(args, Time::Since1970(Seconds))),
    writes("pexpireat", -3, |args| options::expire(args, Time::Since1970(Milliseconds))),
    writes("persist", 2, |_| Ok(KeyAction::Persist)),
    reads("ttl", 2, |_| Ok(KeyAction::Read(Read::TimeLeft(Seconds)))),
    reads("pttl", 2, |_| Ok(KeyAction::Read(Read::TimeLeft(Milliseconds)))),
    reads("expiretime", 2, |_| Ok(KeyAction::Read(Read::TimeOfExpiry(Seconds)))),
    reads("pexpiretime", 2, |_| Ok(KeyAction::Read(Read::TimeOfExpiry(Milliseconds)))),
    command("rename", 3, Kind::Across(AcrossKeys::Rename)),
    command("renamenx", 3, Kind::Across(AcrossKeys::RenameIfAbsent)),
    command("copy", -3, Kind::Across(AcrossKeys::Copy)),
    // Transactions and scripts
    command("multi", 1, Kind::Control(Control::Multi)),
    command("exec", 1, Kind::Control(Control::Exec)),
    command("discard", 1, Kind::Control(Control::Discard)),
    command("watch", -2, Kind::Control(Control::Watch)),
    command("unwatch", 1, Kind::Control(Control::Unwatch)),
    command("eval", -3, Kind::Script(Eval { is_by_hash: false, is_read_only: false })),
    command("evalsha", -3, Kind::Script(Eval { is_by_hash: true, is_read_only: false })),
    command("eval_ro", -3, Kind::Script(Eval { is_by_hash: false, is_read_only: true })),
    command("evalsha_ro", -3, Kind::Script(Eval { is_by_hash: true, is_read_only: true })),
    command("script", -2, Kind::Database(OnDatabase::Script)),
    command("function", -2, Kind::Connection(connection::function)),
    // The connection
    command("ping", -1, Kind::Stateless(connection::ping)),
    command("echo", 2, Kind::Stateless(connection::echo)),
    command("time", 1, Kind::Stateless(connection::time)),
    command("hello", -1, Kind::SignIn(connection::hello)),
    command("auth", -2, Kind::SignIn(connection::auth)),
    command("select", 2, Kind::Connection(connection::select)),
    // `CLIENT KILL` affects other connections, so it must not run in a transaction that fails.
    command("client", -2, Kind::Connection(clients::client)).except_when(
        |args| args[0].eq_ignore_ascii_case(b"kill"),
        Kind::Database(OnDatabase::KillClients),
    ),
    command("command", -1, Kind::Catalogue),
    command("reset", 1, Kind::Control(Control::Reset)),
    command("quit", -1, Kind::Control(Control::Quit)),
    // The whole database
    command("scan", -2, Kind::Database(OnDatabase::Scan)),
    command("keys", 2, Kind::Database(OnDatabase::Keys)),
    command("dbsize", 1, Kind::Database(OnDatabase::Size)),
    command("flushdb", -1, Kind::Database(OnDatabase::Flush)),
    command("flushall", -1, Kind::Database(OnDatabase::FlushAll)),
    command("info", -1, Kind::Database(OnDatabase::Info)),
    command("config", -2, Kind::Database(OnDatabase::Config)),
    command("memory", -2, Kind::Database(OnDatabase::Memory)),
    command("slowlog", -2, Kind::Database(OnDatabase::SlowLog)),
];

/// The subcommands that are served, as `command|subcommand`. As in Redis, each has its own call
/// counts. The list does not dispatch calls: a subcommand that is missing here still runs, but the
/// metrics count it as refused.
static SUBCOMMANDS: &[&str] = &[
    "client|getname",
    "client|id",
    "client|info",
    "client|kill",
    "client|list",
    "client|setinfo",
    "client|setname",
    "command|count",
    "command|docs",
    "command|info",
    "command|list",
    "config|get",
    "function|flush",
    "memory|usage",
    "script|exists",
    "script|flush",
    "script|kill",
    "script|load",
    "slowlog|get",
    "slowlog|len",
    "slowlog|reset",
];

/// Identifies a command or a subcommand in the call counts. The rows of [`COMMANDS`] are numbered
/// first, and then the entries of [`SUBCOMMANDS`].
#[derive(Clone, Copy)]
pub struct CommandId(u16);

impl CommandId {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..(COMMANDS.len() + SUBCOMMANDS.len()) as u16).map(Self)
    }

    /// Returns the id under which a call of `command` with these `words` is counted, or `None` if
    /// the call names a subcommand that is not served.
    #[inline]
    pub fn of(command: &Command, words: &[Bytes]) -> Option<Self> {
        // This test spares the commands on keys a search of the subcommands.
        let may_have_subcommands =
            matches!(command.kind, Kind::Connection(_) | Kind::Catalogue | Kind::Database(_));
        let index = match words {
            [_, second, ..] if may_have_subcommands && command.subcommands().next().is_some() => {
                let (index, _) = command
                    .subcommands()
                    .find(|(_, name)| second.eq_ignore_ascii_case(name.as_bytes()))?;
                COMMANDS.len() + index
            }
            _ => COMMANDS.element_offset(command)?,
        };
        Some(Self(index as u16))
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn name(self) -> &'static str {
        match COMMANDS.get(self.index()) {
            Some(command) => command.name,
            None => SUBCOMMANDS[self.index() - COMMANDS.len()],
        }
    }

    /// Whether the command is a [`Kind::Reads`]. This is false for every subcommand.
    pub fn only_reads(self) -> bool {
        COMMANDS.get(self.index()).is_some_and(|command| matches!(command.kind, Kind::Reads(_)))
    }
}

impl Command {
    /// Gives another `kind` to the calls whose arguments pass the test `applies_to`.
    const fn except_when(self, applies_to: fn(&[Bytes]) -> bool, kind: Kind) -> Self {
        Self { exception: Some(Exception { applies_to, kind }), ..self }
    }

    /// Returns each subcommand of this command: its index in [`SUBCOMMANDS`], and its name without
    /// the `command|` prefix.
    fn subcommands(&self) -> impl Iterator<Item = (usize, &'static str)> {
        SUBCOMMANDS.iter().enumerate().filter_map(|(index, full_name)| {
            Some((index, full_name.strip_prefix(self.name)?.strip_prefix('|')?))
        })
    }

    /// Checks the number of words in `args`, moves `args` to the first argument, and returns the
    /// kind of this call.
    #[inline(always)]
    pub fn begin(&self, args: &mut Args) -> Result<Kind, Refusal> {
        let count = args.words.len();
        let least = usize::from(self.arity.unsigned_abs());
        if count < least || count > least && self.arity > 0 {
            return Err(wrong_count(self.name));
        }
        args.begin(self.name);
        Ok(match &self.exception {
            Some(exception) if (exception.applies_to)(args.rest()) => exception.kind,
            _ => self.kind,
        })
    }
}

/// Returns the row of the command with this name, in upper or lower case.
#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static BY_FIRST_LETTER: LazyLock<[Vec<&Command>; 26]> = LazyLock::new(|| {
        let starting_with =
            |letter| COMMANDS.iter().filter(move |command| command.name.as_bytes()[0] == letter);
        std::array::from_fn(|index| starting_with(b'a' + index as u8).collect())
    });
    let candidates =
        BY_FIRST_LETTER.get(usize::from(name.first()?.to_ascii_lowercase().checked_sub(b'a')?))?;
    candidates.iter().copied().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

/// A call of a served command. The number of arguments has been checked, but the arguments have not
/// been parsed.
pub struct Call {
    pub kind: Kind,
    pub args: Args,
}

impl Call {
    /// Looks up the command that `words` begin with. Fails if the command is not served, or if the
    /// number of words is wrong.
    pub fn new(words: Words) -> Result<Self, Refusal> {
        let command = words.first().and_then(|name| find(name));
        let command = command.ok_or_else(|| unserved::command(&words))?;
        let mut args = Args::default();
        args.words = words;
        Ok(Self { kind: command.begin(&mut args)?, args })
    }

    /// Returns the call's first argument, if the command begins with a key and that key is valid.
    pub fn first_key(&self) -> Option<Key> {
        let begins_with_a_key = matches!(
            self.kind,
            Kind::Reads(_) | Kind::Writes(_) | Kind::Across(_) | Kind::Control(Control::Watch)
        );
        Key::new(self.args.rest().first().filter(|_| begins_with_a_key)?.clone()).ok()
    }
}
