//! The commands that read some keys and write others. Nothing here does I/O.

use super::RedisDoor;
use super::args::{Args, wrong_count};
use super::collections::{Algebra, Combination, move_member};
use super::connection::{Connection, select};
use super::reply::{Answer, Refusal, Reply};
use super::step::Step;
use crate::commands::{Draft, Drafts, Need, Transfer, Transferred};
use crate::data::{GroupKey, Limits};
use bytes::Bytes;
use ringcache_common::command::Ttl;
use ringcache_common::link::{EntryKind, GroupName};

/// Which of those commands a request is.
#[derive(Clone, Copy, PartialEq)]
pub enum AcrossKeys {
    Rename,
    RenameIfAbsent,
    Copy,
    /// `MSETNX` of several keys.
    SetIfAllAbsent,
    /// `SMOVE`.
    MoveMember,
    /// `SUNIONSTORE`, `ZINTERSTORE` and their like.
    Store(EntryKind, Algebra),
}

/// Such a command with its arguments.
pub enum Across {
    Transfer(AcrossKeys, Transfer),
    SetIfAllAbsent(Vec<(GroupKey, Step)>),
    MoveMember { from: GroupKey, to: GroupKey, member: Bytes },
    Store(Combination),
}

/// The connection of a command that may name another database. A script has none.
pub type Caller<'a> = Option<(&'a RedisDoor, &'a Connection)>;

impl AcrossKeys {
    /// Reads the arguments of a command whose keys are in `group`.
    pub fn read(
        self,
        args: &mut Args,
        group: &GroupName,
        caller: Caller,
        limits: &Limits,
    ) -> Result<Across, Refusal> {
        let place = |args: &mut Args| args.key().map(|key| (group.clone(), key));
        Ok(match self {
            Self::Rename | Self::RenameIfAbsent | Self::Copy => {
                let (from, to) = (place(args)?, place(args)?);
                let (may_replace, is_a_move) = (self == Self::Rename, self != Self::Copy);
                let mut transfer = Transfer { from, to, may_replace, is_a_move };
                read_options_of_copy(&mut transfer, args, caller)?;
                if self == Self::Copy && transfer.from == transfer.to {
                    return Err(Refusal::new("source and destination objects are the same"));
                }
                Across::Transfer(self, transfer)
            }
            Self::SetIfAllAbsent if args.rest().len() % 2 == 1 => {
                return Err(wrong_count(args.name));
            }
            Self::SetIfAllAbsent => {
                let mut sets = Vec::new();
                while !args.rest().is_empty() {
                    sets.push((
                        place(args)?,
                        Step::set(args.word()?, Ttl::OfGroup).checked(limits)?,
                    ));
                }
                Across::SetIfAllAbsent(sets)
            }
            Self::MoveMember => {
                Across::MoveMember { from: place(args)?, to: place(args)?, member: args.word()? }
            }
            Self::Store(kind, algebra) => {
                Across::Store(Combination::read(kind, algebra, group, args)?)
            }
        })
    }

    /// The reply of a `RENAME`, a `RENAMENX` or a `COPY`.
    pub fn answer(self, transferred: Transferred) -> Answer {
        match (self, transferred) {
            (Self::Rename | Self::RenameIfAbsent, Transferred::NoValue) => {
                Err(Refusal::new("no such key"))
            }
            (Self::Rename, _) => Ok(Reply::OK),
            (_, transferred) => Ok(Reply::yes_or_no(transferred == Transferred::Done)),
        }
    }
}

/// Reads `[DB n] [REPLACE]`.
fn read_options_of_copy(
    transfer: &mut Transfer,
    args: &mut Args,
    caller: Caller,
) -> Result<(), Refusal> {
    while let Some(option) = args.option() {
        match (option.as_str(), caller) {
            ("REPLACE", _) => transfer.may_replace = true,
            ("DB", Some((door, connection))) => {
                let mut target = connection.clone();
                select(door, &mut target, args)?;
                transfer.to.0 = target.group(door)?.name_on_nodes().clone();
            }
            ("DB", None) => return Err(Refusal::unsupported("a script stays in its database")),
            _ => return Err(Refusal::syntax()),
        }
    }
    Ok(())
}

impl Across {
    /// All its keys, each with what the command may need of it.
    pub fn keys(&self) -> Vec<(&GroupKey, Need)> {
        let set = Need::Value(EntryKind::Set);
        match self {
            Self::Transfer(_, Transfer { from, to, .. }) if from == to => {
                vec![(from, Need::Description)]
            }
            Self::Transfer(_, Transfer { from, to, .. }) => {
                vec![(from, Need::Whole), (to, Need::Description)]
            }
            Self::SetIfAllAbsent(sets) => {
                sets.iter().map(|(place, _)| (place, Need::Description)).collect()
            }
            Self::MoveMember { from, to, .. } => vec![(from, set), (to, set)],
            Self::Store(combination) => combination.keys(),
        }
    }

    /// Does it to `drafts`.
    pub fn apply(&self, drafts: &mut Drafts, limits: &Limits) -> Answer {
        for (place, need) in self.keys() {
            drafts.announce(place, need)?;
        }
        match self {
            Self::Transfer(command, transfer) => command.answer(apply_transfer(transfer, drafts)?),
            Self::SetIfAllAbsent(sets) => {
                for (place, _) in sets {
                    if has_value(drafts, place)? {
                        return Ok(Reply::Integer(0));
                    }
                }
                for (place, set) in sets {
                    set.apply_among(drafts, place, limits)?;
                }
                Ok(Reply::Integer(1))
            }
            Self::MoveMember { from, to, member } => move_member(from, to, member, drafts, limits),
            Self::Store(combination) => combination.apply(drafts, limits),
        }
    }
}

fn has_value(drafts: &mut Drafts, place: &GroupKey) -> Result<bool, Refusal> {
    Ok(drafts.with(place, Need::Description, |draft| draft.content().is_some())?)
}

fn apply_transfer(transfer: &Transfer, drafts: &mut Drafts) -> Result<Transferred, Refusal> {
    let Transfer { from, to, may_replace, is_a_move } = transfer;
    if *is_a_move {
        drafts.with(from, Need::Description, Draft::count_as_write)?;
    }
    let Some(contents) = drafts.with(from, Need::Description, |draft| draft.contents())? else {
        return Ok(Transferred::NoValue);
    };
    if from == to || !may_replace && has_value(drafts, to)? {
        return Ok(Transferred::Occupied);
    }
    drafts.with(to, Need::Description, |draft| draft.replace_with(contents))?;
    if *is_a_move {
        drafts.with(from, Need::Description, Draft::delete)?;
    }
    Ok(Transferred::Done)
}
