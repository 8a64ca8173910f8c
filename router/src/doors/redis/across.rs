//! The commands whose keys depend on each other: what they write to one key depends on what they
//! read from another. They run within an update of several keys. Nothing here does I/O.
//!
//! A new command needs a variant of [`AcrossKeys`] for its row in the table, and a variant of
//! [`Across`] for its parsed arguments. `catalogue.rs` says where its keys are, for `COMMAND`.

use super::RedisDoor;
use super::action::KeyAction;
use super::args::{Args, wrong_count};
use super::collections::{Combination, SetOperation, move_member};
use super::connection::{Connection, select};
use super::reply::{Answer, Refusal, Reply};
use crate::commands::{Draft, Drafts, Need, Transfer, Transferred};
use crate::data::{GroupKey, Limits};
use bytes::Bytes;
use ringcache_common::command::Ttl;
use ringcache_common::link::{EntryKind, GroupName};

/// Names a command of this module, in the table of commands.
#[derive(Clone, Copy, PartialEq)]
pub enum AcrossKeys {
    Rename,
    RenameIfAbsent,
    Copy,
    /// `MSETNX` with several keys.
    SetIfAllAbsent,
    /// `SMOVE`.
    MoveMember,
    /// A command that stores the union, intersection or difference of collections, such as
    /// `SUNIONSTORE`. The kind is that of the stored result.
    Store(EntryKind, SetOperation),
}

/// A command of this module with its arguments parsed.
pub enum Across {
    /// `RENAME`, `RENAMENX` or `COPY`. The first field says which, since their replies differ.
    Transfer(AcrossKeys, Transfer),
    SetIfAllAbsent(Vec<(GroupKey, KeyAction)>),
    MoveMember {
        from: GroupKey,
        to: GroupKey,
        member: Bytes,
    },
    Store(Combination),
}

/// The connection that sent a command, which `COPY ... DB n` needs in order to find the other
/// database. It is `None` for a call from a script, which must stay in its database.
pub type Caller<'a> = Option<(&'a RedisDoor, &'a Connection)>;

impl AcrossKeys {
    /// Parses the arguments of this command, whose keys are in `group`.
    pub fn parse(
        self,
        args: &mut Args,
        group: &GroupName,
        caller: Caller,
        limits: &Limits,
    ) -> Result<Across, Refusal> {
        let next_key = |args: &mut Args| args.key().map(|key| (group.clone(), key));
        Ok(match self {
            Self::Rename | Self::RenameIfAbsent | Self::Copy => {
                let (from, to) = (next_key(args)?, next_key(args)?);
                let may_replace = self == Self::Rename;
                let is_a_move = self != Self::Copy;
                let mut transfer = Transfer { from, to, may_replace, is_a_move };
                parse_copy_options(&mut transfer, args, caller)?;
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
                        next_key(args)?,
                        KeyAction::set(args.word()?, Ttl::OfGroup).checked(limits)?,
                    ));
                }
                Across::SetIfAllAbsent(sets)
            }
            Self::MoveMember => Across::MoveMember {
                from: next_key(args)?,
                to: next_key(args)?,
                member: args.word()?,
            },
            Self::Store(kind, operation) => {
                Across::Store(Combination::parse(kind, operation, group, args)?)
            }
        })
    }

    /// Returns the reply of a `RENAME`, `RENAMENX` or `COPY` that has ended as `transferred`.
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

/// Parses the options of `COPY`, `[DB n] [REPLACE]`, into `transfer`. The arity of a rename leaves
/// no arguments for this function.
fn parse_copy_options(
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
    /// Returns all the command's keys, each with how much of its entry the command may need.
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
                sets.iter().map(|(group_key, _)| (group_key, Need::Description)).collect()
            }
            Self::MoveMember { from, to, .. } => vec![(from, set), (to, set)],
            Self::Store(combination) => combination.keys(),
        }
    }

    /// Applies the command to `drafts`, and returns its reply.
    pub fn apply(&self, drafts: &mut Drafts, limits: &Limits) -> Answer {
        // Naming all the keys first lets the update lock them together, even if this run returns
        // early.
        for (group_key, need) in self.keys() {
            drafts.announce(group_key, need)?;
        }
        match self {
            Self::Transfer(command, transfer) => command.answer(apply_transfer(transfer, drafts)?),
            Self::SetIfAllAbsent(sets) => {
                for (group_key, _) in sets {
                    if has_value(drafts, group_key)? {
                        return Ok(Reply::Integer(0));
                    }
                }
                for (group_key, set) in sets {
                    set.apply_to_drafts(drafts, group_key, limits)?;
                }
                Ok(Reply::Integer(1))
            }
            Self::MoveMember { from, to, member } => move_member(from, to, member, drafts, limits),
            Self::Store(combination) => combination.apply(drafts, limits),
        }
    }
}

fn has_value(drafts: &mut Drafts, group_key: &GroupKey) -> Result<bool, Refusal> {
    Ok(drafts.with(group_key, Need::Description, |draft| draft.content().is_some())?)
}

/// Copies or moves a value, with its flags and its expiry, from one draft to another.
fn apply_transfer(transfer: &Transfer, drafts: &mut Drafts) -> Result<Transferred, Refusal> {
    let Transfer { from, to, may_replace, is_a_move } = transfer;
    // A rename counts as a write even if it finds no value. If the source's node is out, the old
    // value must not come back with that node.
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
