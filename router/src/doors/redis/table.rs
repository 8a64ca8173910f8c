//! Every command: its name, its number of words, and what kind it is.

use super::RedisDoor;
use super::across::AcrossKeys;
use super::args::{Args, Words, wrong_count};
use super::collections::sorted_sets::{self, By};
use super::collections::{self, Algebra, Form, hashes, sets};
use super::connection::{self, Connection};
use super::database::OnDatabase;
use super::options::{self, Time};
use super::reply::{Answer, Refusal};
use super::several::OnKeys;
use super::step::Unit::{Milliseconds, Seconds};
use super::step::{Read, SetIf, SetReply, Step};
use super::{clients, unserved};
use bytes::Bytes;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind::{Hash, Set, SortedSet};
use std::sync::LazyLock;

pub struct Command {
    pub name: &'static str,
    /// Its words, with the name. If that is negative, it may have more.
    pub arity: i8,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Reads(OnKeys),
    Writes(OnKeys),
    Across(AcrossKeys),
    /// It needs nothing but its arguments, so a script can call it too.
    Plain(fn(&mut Args) -> Answer),
    /// It is about the connection, and needs no node.
    Local(fn(&RedisDoor, &mut Connection, &mut Args) -> Answer),
    /// The same, and it is allowed before signing in.
    SignIn(fn(&RedisDoor, &mut Connection, &mut Args) -> Answer),
    /// `COMMAND`, which is about this table.
    Catalogue,
    Database(OnDatabase),
    Script(Eval),
    Control(Control),
}

/// One of the commands that run a script.
#[derive(Clone, Copy)]
pub struct Eval {
    pub is_by_hash: bool,
    pub is_read_only: bool,
}

/// The commands that a transaction does not queue, and `UNWATCH`.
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

const fn command(name: &'static str, arity: i8, kind: Kind) -> Command {
    Command { name, arity, kind }
}

const fn reads(
    name: &'static str,
    arity: i8,
    step: fn(&mut Args) -> Result<Step, Refusal>,
) -> Command {
    command(name, arity, Kind::Reads(OnKeys::One(step)))
}

const fn writes(
    name: &'static str,
    arity: i8,
    step: fn(&mut Args) -> Result<Step, Refusal>,
) -> Command {
    command(name, arity, Kind::Writes(OnKeys::One(step)))
}

/// The most used come first.
pub static COMMANDS: &[Command] = &[
    reads("get", 2, |_| Ok(Step::Read(Read::Value))),
    writes("set", -3, options::set),
    writes("setex", 4, |args| options::set_for(args, Seconds)),
    command("del", -2, Kind::Writes(OnKeys::Delete)),
    command("mget", -2, Kind::Reads(OnKeys::Get)),
    writes("incr", 2, |_| Ok(Step::Increment(1))),
    writes("expire", -3, |args| options::expire(args, Time::FromNow(Seconds))),
    command("exists", -2, Kind::Reads(OnKeys::Count)),
    // Values
    writes("psetex", 4, |args| options::set_for(args, Milliseconds)),
    writes("setnx", 3, |args| options::set_with(args, SetIf::Absent, SetReply::OneOrZero)),
    writes("getset", 3, |args| options::set_with(args, SetIf::Always, SetReply::OldValue)),
    writes("getex", -2, options::get_and_expire),
    writes("getdel", 2, |_| Ok(Step::GetAndDelete)),
    writes("append", 3, |args| Ok(Step::Append(args.word()?))),
    writes("setrange", 4, options::set_range),
    reads("getrange", 4, |args| {
        Ok(Step::Read(Read::Range { start: args.integer()?, end: args.integer()? }))
    }),
    reads("strlen", 2, |_| Ok(Step::Read(Read::Length))),
    command("mset", -3, Kind::Writes(OnKeys::Set)),
    command("msetnx", -3, Kind::Writes(OnKeys::SetIfAllAbsent)),
    // Counters
    writes("incrby", 3, |args| Ok(Step::Increment(args.integer()?))),
    writes("decr", 2, |_| Ok(Step::Increment(-1))),
    writes("decrby", 3, options::decrement),
    writes("incrbyfloat", 3, |args| Ok(Step::IncrementByFloat(args.word()?))),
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
    command("sunion", -2, Kind::Reads(OnKeys::Sets(Algebra::Union))),
    command("sinter", -2, Kind::Reads(OnKeys::Sets(Algebra::Intersection))),
    command("sdiff", -2, Kind::Reads(OnKeys::Sets(Algebra::Difference))),
    command("smove", 4, Kind::Across(AcrossKeys::MoveMember)),
    command("sunionstore", -3, Kind::Across(AcrossKeys::Store(Set, Algebra::Union))),
    command("sinterstore", -3, Kind::Across(AcrossKeys::Store(Set, Algebra::Intersection))),
    command("sdiffstore", -3, Kind::Across(AcrossKeys::Store(Set, Algebra::Difference))),
    // Sorted sets
    writes("zadd", -4, |args| sorted_sets::add(args, false)),
    writes("zincrby", 4, |args| sorted_sets::add(args, true)),
    writes("zrem", -3, |args| collections::remove(SortedSet, args)),
    reads("zscore", 3, sorted_sets::score),
    reads("zmscore", -3, sorted_sets::score_each),
    reads("zcard", 2, |_| collections::count(SortedSet)),
    reads("zcount", 4, sorted_sets::count_range),
    reads("zrank", 3, |args| sorted_sets::rank(args, false)),
    reads("zrevrank", 3, |args| sorted_sets::rank(args, true)),
    reads("zrange", -4, |args| sorted_sets::range(args, None)),
    reads("zrevrange", -4, |args| sorted_sets::range(args, Some((By::Rank, true)))),
    reads("zrangebyscore", -4, |args| sorted_sets::range(args, Some((By::Score, false)))),
    reads("zrevrangebyscore", -4, |args| sorted_sets::range(args, Some((By::Score, true)))),
    writes("zremrangebyscore", 4, |args| sorted_sets::remove_range(args, By::Score)),
    writes("zremrangebyrank", 4, |args| sorted_sets::remove_range(args, By::Rank)),
    writes("zpopmin", -2, |args| sorted_sets::pop(args, false)),
    writes("zpopmax", -2, |args| sorted_sets::pop(args, true)),
    reads("zscan", -3, |args| collections::scan(SortedSet, args)),
    command("zunionstore", -4, Kind::Across(AcrossKeys::Store(SortedSet, Algebra::Union))),
    command("zinterstore", -4, Kind::Across(AcrossKeys::Store(SortedSet, Algebra::Intersection))),
    // Keys
    command("unlink", -2, Kind::Writes(OnKeys::Delete)),
    command("touch", -2, Kind::Reads(OnKeys::Count)),
    reads("type", 2, |_| Ok(Step::Read(Read::Type))),
    writes("pexpire", -3, |args| options::expire(args, Time::FromNow(Milliseconds))),
    writes("expireat", -3, |args| options::expire(args, Time::Since1970(Seconds))),
    writes("pexpireat", -3, |args| options::expire(args, Time::Since1970(Milliseconds))),
    writes("persist", 2, |_| Ok(Step::Persist)),
    reads("ttl", 2, |_| Ok(Step::Read(Read::TimeLeft(Seconds)))),
    reads("pttl", 2, |_| Ok(Step::Read(Read::TimeLeft(Milliseconds)))),
    reads("expiretime", 2, |_| Ok(Step::Read(Read::TimeOfExpiry(Seconds)))),
    reads("pexpiretime", 2, |_| Ok(Step::Read(Read::TimeOfExpiry(Milliseconds)))),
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
    command("function", -2, Kind::Local(connection::function)),
    // The connection
    command("ping", -1, Kind::Plain(connection::ping)),
    command("echo", 2, Kind::Plain(connection::echo)),
    command("time", 1, Kind::Plain(connection::time)),
    command("hello", -1, Kind::SignIn(connection::hello)),
    command("auth", -2, Kind::SignIn(connection::auth)),
    command("select", 2, Kind::Local(connection::select)),
    command("client", -2, Kind::Local(clients::client)),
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

/// The subcommands that are served. As in Redis, each is counted apart.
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

/// A position in [`COMMANDS`], or past its end in [`SUBCOMMANDS`].
#[derive(Clone, Copy)]
pub struct CommandId(u16);

impl CommandId {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..(COMMANDS.len() + SUBCOMMANDS.len()) as u16).map(Self)
    }

    /// That of a call of `command` with these `words`, or `None` if its subcommand is not served.
    #[inline]
    pub fn of(command: &Command, words: &[Bytes]) -> Option<Self> {
        let may_have_subcommands =
            matches!(command.kind, Kind::Local(_) | Kind::Catalogue | Kind::Database(_));
        let at = match words {
            [_, second, ..] if may_have_subcommands && command.subcommands().next().is_some() => {
                let is_called =
                    |&(_, name): &(_, &str)| second.eq_ignore_ascii_case(name.as_bytes());
                COMMANDS.len() + command.subcommands().find(is_called)?.0
            }
            _ => COMMANDS.element_offset(command)?,
        };
        Some(Self(at as u16))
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

    pub fn only_reads(self) -> bool {
        COMMANDS.get(self.index()).is_some_and(|command| matches!(command.kind, Kind::Reads(_)))
    }
}

impl Command {
    /// The position in [`SUBCOMMANDS`] and the name of each of its subcommands.
    fn subcommands(&self) -> impl Iterator<Item = (usize, &'static str)> {
        let own = |(at, name): (_, &&'static str)| {
            Some((at, name.strip_prefix(self.name)?.strip_prefix('|')?))
        };
        SUBCOMMANDS.iter().enumerate().filter_map(own)
    }

    /// Checks the number of the words of `args`, and readies it for reading the rest.
    #[inline(always)]
    pub fn begin(&self, args: &mut Args) -> Result<Kind, Refusal> {
        let (count, least) = (args.words.len(), usize::from(self.arity.unsigned_abs()));
        if count < least || count > least && self.arity > 0 {
            return Err(wrong_count(self.name));
        }
        args.begin(self.name);
        Ok(match self.kind {
            Kind::Writes(OnKeys::SetIfAllAbsent) if args.rest().len() > 2 => {
                Kind::Across(AcrossKeys::SetIfAllAbsent)
            }
            // It must wait for its turn in a transaction, which may never come.
            Kind::Local(_)
                if self.name == "client" && args.rest()[0].eq_ignore_ascii_case(b"kill") =>
            {
                Kind::Database(OnDatabase::KillClients)
            }
            kind => kind,
        })
    }
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    /// The commands by their first letter.
    static INDEX: LazyLock<[Vec<&Command>; 26]> = LazyLock::new(|| {
        let starting_with =
            |letter| COMMANDS.iter().filter(move |it| it.name.as_bytes()[0] == letter);
        std::array::from_fn(|at| starting_with(b'a' + at as u8).collect())
    });
    let candidates =
        INDEX.get(usize::from(name.first()?.to_ascii_lowercase().checked_sub(b'a')?))?;
    candidates.iter().copied().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

/// A known command, with as many arguments as it takes.
pub struct Call {
    pub kind: Kind,
    pub args: Args,
}

impl Call {
    pub fn new(words: Words) -> Result<Self, Refusal> {
        let command = words.first().and_then(|name| find(name));
        let command = command.ok_or_else(|| unserved::command(&words))?;
        let mut args = Args::default();
        args.words = words;
        Ok(Self { kind: command.begin(&mut args)?, args })
    }

    /// The key that its arguments begin with, if they do.
    pub fn first_key(&self) -> Option<Key> {
        let begins_with_a_key = matches!(
            self.kind,
            Kind::Reads(_) | Kind::Writes(_) | Kind::Across(_) | Kind::Control(Control::Watch)
        );
        Key::new(self.args.rest().first().filter(|_| begins_with_a_key)?.clone()).ok()
    }
}
