//! The commands that name no key, and have to wait for something or change something beyond their connection.

use super::args::Args;
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use super::{RedisDoor, clients, info, slowlog, step};
use crate::commands::{Drafts, Pattern};
use bytes::Bytes;
use ringcache_common::budget::Reservation;
use ringcache_common::key::Key;
use ringcache_common::link::{EntryKind, GroupName};

#[derive(Clone, Copy, PartialEq)]
pub enum OnDatabase {
    Scan,
    Keys,
    Size,
    Flush,
    FlushAll,
    Info,
    Config,
    Memory,
    Script,
    SlowLog,
    KillClients,
}

/// `KEYS`, `SCAN` or `DBSIZE` within an update of several keys. A `SCAN` gives all its matches at once.
pub struct Listing {
    command: OnDatabase,
    /// `None` if no key can match.
    filter: Option<(Pattern, Option<EntryKind>)>,
}

impl Listing {
    /// Reads the arguments of `command`, if it is one of the three.
    pub fn read(command: OnDatabase, args: &mut Args) -> Result<Option<Self>, Refusal> {
        let filter = match command {
            OnDatabase::Keys => Some((Pattern::new(&args.word()?)?, None)),
            OnDatabase::Size => Some((Pattern::everything(), None)),
            OnDatabase::Scan => Scan::read(args)?.map(|scan| (scan.pattern, scan.kind)),
            _ => return Ok(None),
        };
        Ok(Some(Self { command, filter }))
    }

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

    /// `held` grows to cover a long reply.
    pub async fn run(
        self,
        door: &RedisDoor,
        connection: &Connection,
        mut args: Args,
        held: &mut Reservation,
    ) -> Answer {
        let commands = &door.commands;
        match self {
            Self::Scan => scan(door, connection, args, held).await,
            Self::Keys => {
                let (group, pattern) = (connection.group(door)?, Pattern::new(&args.word()?)?);
                Ok(Reply::Array(
                    commands
                        .keys_of(None, &group, &pattern, held)
                        .await?
                        .into_iter()
                        .map(Reply::Bulk)
                        .collect(),
                ))
            }
            Self::Size => {
                Ok(Reply::Integer(commands.count_keys(&*connection.group(door)?).await? as i64))
            }
            Self::Flush | Self::FlushAll => {
                args.flush_mode()?;
                connection.expect_admin("emptying a database")?;
                let groups = if self == Self::Flush {
                    vec![connection.group(door)?]
                } else {
                    commands.databases()
                };
                commands
                    .empty_groups(groups.iter().map(|group| group.name.clone()).collect())
                    .await?;
                Ok(Reply::OK)
            }
            Self::Info => info::info(door, connection, args).await,
            Self::Config => info::config(door, connection, args).await,
            Self::Memory => info::memory(door, connection, args).await,
            Self::SlowLog => slowlog::slowlog(door, connection, &mut args),
            Self::KillClients => clients::kill(door, connection, &mut args),
            Self::Script => door.port.scripts.manage(args, &commands.cache.limits).await,
        }
    }
}

/// `SCAN cursor [MATCH pattern] [COUNT n] [TYPE type]`
struct Scan {
    cursor: u64,
    pattern: Pattern,
    count: u32,
    kind: Option<EntryKind>,
}

impl Scan {
    /// `None` if it asks for a type that no key has here.
    fn read(args: &mut Args) -> Result<Option<Self>, Refusal> {
        let cursor = args.cursor()?;
        let (mut pattern, mut count, mut type_name) = (Pattern::everything(), 10, None);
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
            |name: String| kinds.find(|&kind| name.eq_ignore_ascii_case(step::type_name(kind)));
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
    held: &mut Reservation,
) -> Answer {
    let Some(Scan { cursor, pattern, count, kind }) = Scan::read(&mut args)? else {
        return Ok(scan_reply(0, std::iter::empty()));
    };
    let group = connection.group(door)?;
    let page = door.commands.scan_for(kind, &group, cursor, &pattern, count).await?;
    held.grow_by(page.keys.iter().map(|key| key.as_bytes().len() as u64).sum())?;
    Ok(scan_reply(page.cursor, page.keys.into_iter().map(Key::into_bytes)))
}
