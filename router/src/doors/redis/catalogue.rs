//! `COMMAND`, which describes the table of commands to clients.

use super::REDIS_VERSION;
use super::across::AcrossKeys;
use super::args::Args;
use super::info::MAX_NAMES;
use super::reply::{Answer, Reply};
use super::several::OnKeys;
use super::table::{self, COMMANDS, Command, Kind};
use ringcache_common::link::EntryKind;

/// `COMMAND [COUNT | LIST | INFO name ... | DOCS name ...]`
pub fn command(args: &mut Args) -> Answer {
    let subcommand = args.option().unwrap_or("INFO".into());
    args.expect(&subcommand.to_ascii_lowercase(), ..MAX_NAMES)?;
    let named: Vec<_> = match args.rest() {
        [] => COMMANDS.iter().map(Some).collect(),
        names => names.iter().map(|name| table::find(name)).collect(),
    };
    match subcommand.as_str() {
        "COUNT" => args.expect("count", ..1).map(|()| Reply::Integer(COMMANDS.len() as i64)),
        "LIST" => {
            Ok(Reply::Array(COMMANDS.iter().map(|command| Reply::bulk(command.name)).collect()))
        }
        "INFO" => Ok(Reply::Array(
            named.into_iter().map(|command| command.map_or(Reply::Null, describe)).collect(),
        )),
        "DOCS" => Ok(Reply::fields(
            named.into_iter().flatten().map(|command| (command.name, document(command))),
        )),
        other => Err(args.unknown_subcommand(other)),
    }
}

/// Returns the entry of `command` in `COMMAND DOCS`. The table has no column for Redis's groups of
/// commands, so the group is guessed from the command's kind and first letters.
fn document(command: &Command) -> Reply {
    let is_of_sets = command.name.starts_with('s')
        && !["set", "str"].iter().any(|of_strings| command.name.starts_with(of_strings));
    let group = match command.kind {
        Kind::Reads(_) | Kind::Writes(_) if command.name.starts_with('h') => "hash",
        Kind::Reads(_) | Kind::Writes(_) if command.name.starts_with('z') => "sorted-set",
        Kind::Reads(_) | Kind::Writes(_) if is_of_sets => "set",
        Kind::Reads(_) | Kind::Writes(_) => "string",
        Kind::Across(AcrossKeys::Store(EntryKind::SortedSet, _)) => "sorted-set",
        Kind::Across(AcrossKeys::Store(..) | AcrossKeys::MoveMember) => "set",
        Kind::Across(_) => "generic",
        Kind::Script(_) => "scripting",
        Kind::Database(_) => "server",
        _ => "connection",
    };
    let (summary, since) = (Reply::bulk("As in Redis 7.0"), Reply::bulk(REDIS_VERSION));
    Reply::fields([("summary", summary), ("since", since), ("group", Reply::bulk(group))])
}

/// Returns the entry of `command` in `COMMAND INFO`: its name, arity and flags, the positions of
/// its keys, and four lists that ringcache leaves empty.
fn describe(command: &Command) -> Reply {
    let (flag, keys) = match command.kind {
        Kind::Reads(keys) => (Some("readonly"), Some(keys)),
        Kind::Writes(keys) => (Some("write"), Some(keys)),
        Kind::Across(_) => (Some("write"), None),
        Kind::Script(_) => (Some("movablekeys"), None),
        _ => (None, None),
    };
    // These are the positions of the first and the last key among the words, and the distance from
    // one key to the next. -1 is the last word, and zeros mean no keys at fixed positions.
    let first_last_and_stride = match keys {
        None => match command.kind {
            Kind::Across(AcrossKeys::Store(EntryKind::SortedSet, _)) => [1, 1, 1],
            Kind::Across(AcrossKeys::Store(..)) => [1, -1, 1],
            Kind::Across(_) => [1, 2, 1],
            _ => [0, 0, 0],
        },
        Some(OnKeys::One(_)) => [1, 1, 1],
        Some(OnKeys::Set | OnKeys::SetIfAllAbsent) => [1, -1, 2],
        Some(_) => [1, -1, 1],
    };
    let flags = Reply::Set(flag.into_iter().map(Reply::status).collect());
    let mut items = vec![Reply::bulk(command.name), Reply::Integer(command.arity.into()), flags];
    items.extend(first_last_and_stride.map(Reply::Integer));
    items.resize(10, Reply::Set(Vec::new()));
    Reply::Array(items)
}
