//! The commands that name no key, and have to wait for something.

use super::args::Args;
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use super::{RedisDoor, info, step};
use crate::commands::Pattern;
use crate::doors::access::Rights;
use ringcache_common::budget::Reservation;
use ringcache_common::link::EntryKind;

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
}

impl OnDatabase {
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
                        .keys(&group, &pattern, held)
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
                if connection.rights < Rights::Admin {
                    return Err(Refusal::coded(
                        "NOPERM emptying a database needs the admin token: AUTH with it",
                    ));
                }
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
            Self::Script => door.port.scripts.manage(args, &commands.cache.limits).await,
        }
    }
}

/// `SCAN cursor [MATCH pattern] [COUNT n] [TYPE type]`
async fn scan(
    door: &RedisDoor,
    connection: &Connection,
    mut args: Args,
    held: &mut Reservation,
) -> Answer {
    let cursor = args.cursor()?;
    let (mut pattern, mut count, mut type_name) = (Pattern::everything(), 10, None);
    while let Some(option) = args.option() {
        match option.as_str() {
            "MATCH" => pattern = Pattern::new(&args.word()?)?,
            "COUNT" => {
                count =
                    Some(args.integer()?).filter(|&count| count > 0).ok_or_else(Refusal::syntax)?
            }
            "TYPE" => type_name = Some(args.option().ok_or_else(Refusal::syntax)?),
            _ => return Err(Refusal::syntax()),
        }
    }
    let reply =
        |cursor: u64, keys| Reply::Array(vec![Reply::bulk(cursor.to_string()), Reply::Array(keys)]);
    let mut kinds = [EntryKind::String].into_iter().chain(EntryKind::COLLECTIONS);
    let named = |name: String| kinds.find(|&kind| name.eq_ignore_ascii_case(step::type_name(kind)));
    let kind = match type_name.map(named) {
        Some(None) => return Ok(reply(0, Vec::new())),
        kind => kind.flatten(),
    };
    let (group, count) = (connection.group(door)?, count.try_into().unwrap_or(u32::MAX));
    let page = door.commands.scan_for(kind, &group, cursor, &pattern, count).await?;
    held.grow_by(page.keys.iter().map(|key| key.as_bytes().len() as u64).sum())?;
    Ok(reply(page.cursor, page.keys.into_iter().map(|key| Reply::Bulk(key.into_bytes())).collect()))
}
