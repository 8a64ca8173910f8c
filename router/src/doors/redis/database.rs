//! The commands on a whole database or on the router. Unlike the commands of `connection.rs`, they
//! may wait for the nodes, and may have effects beyond their own connection.

use super::args::Args;
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use super::{RedisDoor, action, clients, info, slowlog};
use crate::commands::{Drafts, Pattern};
use bytes::Bytes;
use ringcache_common::budget::Reservation;
use ringcache_common::key::Key;
use ringcache_common::link::{EntryKind, GroupName};

/// Names a command of this module, in the table of commands.
#[derive(Clone, Copy, PartialEq)]
pub enum OnDatabase {
    Scan,
    Keys,
    /// `DBSIZE`.
    Size,
    /// `FLUSHDB`.
    Flush,
    FlushAll,
    Info,
    Config,
    Memory,
    /// `SCRIPT`, which manages the cache of scripts and runs none.
    Script,
    SlowLog,
    /// `CLIENT KILL`.
    KillClients,
}

/// `KEYS`, `SCAN` or `DBSIZE` within an update of several keys, where the result must reflect the
/// edits so far. Such a `SCAN` ignores its cursor, and returns all matches at once.
pub struct Listing {
    command: OnDatabase,
    /// The pattern that a key must match, and the kind that it must have, if any. This is `None` if
    /// a `SCAN` asks for a type that ringcache does not store.
    filter: Option<(Pattern, Option<EntryKind>)>,
}

impl Listing {
    /// Parses the arguments of `command`. Returns `None`, and takes no argument, if `command` does
    /// not list keys.
    pub fn parse(command: OnDatabase, args: &mut Args) -> Result<Option<Self>, Refusal> {
        let filter = match command {
            OnDatabase::Keys => Some((Pattern::new(&args.word()?)?, None)),
            OnDatabase::Size => Some((Pattern::everything(), None)),
            OnDatabase::Scan => Scan::parse(args)?.map(|scan| (scan.pattern, scan.kind)),
            _ => return Ok(None),
        };
        Ok(Some(Self { command, filter }))
    }

    /// Lists the keys of `group` as `drafts` have left them, and returns the command's reply.
    pub fn apply(&self, drafts: &mut Drafts, group: &GroupName) -> Answer {
        let list = |(pattern, kind)| drafts.list(group, pattern, kind);
        let keys = self.filter.clone().map(list).transpose()?.unwrap_or_default();
        Ok(match self.command {
            OnDatabase::Size => Reply::Integer(keys.len() as i64),
            OnDatabase::Scan => scan_reply(0, keys.into_iter()),
            _ => Reply::Array(keys.into_iter().map(Reply::Bulk).collect()),
        })
    }
}

impl OnDatabase {
    pub fn lists_keys(self) -> bool {
        matches!(self, Self::Keys | Self::Scan | Self::Size)
    }

    pub fn is_a_flush(self) -> bool {
        matches!(self, Self::Flush | Self::FlushAll)
    }

    /// Parses `args`, and runs the command. `reservation` grows to cover a list of keys in the
    /// reply.
    pub async fn run(
        self,
        door: &RedisDoor,
        connection: &Connection,
        mut args: Args,
        reservation: &mut Reservation,
    ) -> Answer {
        let commands = &door.commands;
        match self {
            Self::Scan => scan(door, connection, args, reservation).await,
            Self::Keys => keys(door, connection, args, reservation).await,
            Self::Size => {
                Ok(Reply::Integer(commands.count_keys(&*connection.group(door)?).await? as i64))
            }
            Self::Flush | Self::FlushAll => self.flush(door, connection, args).await,
            Self::Info => info::info(door, connection, args).await,
            Self::Config => info::config(door, connection, args).await,
            Self::Memory => info::memory(door, connection, args).await,
            Self::SlowLog => slowlog::slowlog(door, connection, &mut args),
            Self::KillClients => clients::kill(door, connection, &mut args),
            Self::Script => door.port.scripts.manage(args, &commands.cache.limits).await,
        }
    }

    /// `FLUSHDB [SYNC | ASYNC]` and `FLUSHALL [SYNC | ASYNC]`
    async fn flush(self, door: &RedisDoor, connection: &Connection, mut args: Args) -> Answer {
        args.flush_mode()?;
        connection.expect_admin("emptying a database")?;
        let groups = if self == Self::Flush {
            vec![connection.group(door)?]
        } else {
            door.commands.databases()
        };
        door.commands.empty_groups(groups.iter().map(|group| group.name.clone()).collect()).await?;
        Ok(Reply::OK)
    }
}

/// `KEYS pattern`
async fn keys(
    door: &RedisDoor,
    connection: &Connection,
    mut args: Args,
    reservation: &mut Reservation,
) -> Answer {
    let group = connection.group(door)?;
    let pattern = Pattern::new(&args.word()?)?;
    let keys = door.commands.list_all_keys(None, &group, &pattern, reservation).await?;
    Ok(Reply::Array(keys.into_iter().map(Reply::Bulk).collect()))
}

/// The arguments of `SCAN cursor [MATCH pattern] [COUNT n] [TYPE type]`.
struct Scan {
    cursor: u64,
    pattern: Pattern,
    count: u32,
    kind: Option<EntryKind>,
}

impl Scan {
    /// Parses the arguments. Returns `None` if they ask for a type that ringcache does not store,
    /// such as `list`, so that no key can match.
    fn parse(args: &mut Args) -> Result<Option<Self>, Refusal> {
        let cursor = args.cursor()?;
        let mut pattern = Pattern::everything();
        let mut count = 10;
        let mut type_name = None;
        while let Some(option) = args.option() {
            match option.as_str() {
                "MATCH" => pattern = Pattern::new(&args.word()?)?,
                "COUNT" => {
                    count = Some(args.integer()?)
                        .filter(|&count| count > 0)
                        .ok_or_else(Refusal::syntax)?
                }
                "TYPE" => type_name = Some(args.option().ok_or_else(Refusal::syntax)?),
                _ => return Err(Refusal::syntax()),
            }
        }
        let mut kinds = [EntryKind::String].into_iter().chain(EntryKind::COLLECTIONS);
        let named =
            |name: String| kinds.find(|&kind| name.eq_ignore_ascii_case(action::type_name(kind)));
        let kind = match type_name.map(named) {
            Some(None) => return Ok(None),
            kind => kind.flatten(),
        };
        Ok(Some(Self { cursor, pattern, count: count.try_into().unwrap_or(u32::MAX), kind }))
    }
}

fn scan_reply(cursor: u64, keys: impl Iterator<Item = Bytes>) -> Reply {
    Reply::Array(vec![
        Reply::bulk(cursor.to_string()),
        Reply::Array(keys.map(Reply::Bulk).collect()),
    ])
}

async fn scan(
    door: &RedisDoor,
    connection: &Connection,
    mut args: Args,
    reservation: &mut Reservation,
) -> Answer {
    let Some(Scan { cursor, pattern, count, kind }) = Scan::parse(&mut args)? else {
        return Ok(scan_reply(0, std::iter::empty()));
    };
    let group = connection.group(door)?;
    let page = door.commands.scan_kind(kind, &group, cursor, &pattern, count).await?;
    reservation.grow_by(page.keys.iter().map(|key| key.as_bytes().len() as u64).sum())?;
    Ok(scan_reply(page.cursor, page.keys.into_iter().map(Key::into_bytes)))
}
