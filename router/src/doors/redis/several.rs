//! Splits a command into one action for each key, and combines the actions' replies into the
//! command's reply. The actions do not depend on each other. For commands whose keys do, see
//! `across.rs`.

use super::action::{KeyAction, Read, SetIf, SetReply};
use super::args::{Args, wrong_count};
use super::collections::{SetOperation, sets};
use super::options;
use super::reply::{Answer, Refusal, Reply};
use crate::data::{GroupKey, Limits};
use ringcache_common::command::Ttl;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use ringcache_common::program::metrics::Operation;

/// Parses the arguments that follow a command's only key, and returns the action on that key.
///
/// The function must take or refuse every argument. In a transaction or a script, an argument that
/// is left over would be parsed as a further key.
pub type ParseAction = fn(&mut Args) -> Result<KeyAction, Refusal>;

/// What a command does with the keys that it names.
#[derive(Clone, Copy)]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum OnKeys {
    /// The command has one key, and the function parses the arguments after that key.
    One(ParseAction),
    /// `MGET`.
    Get,
    /// `EXISTS` and `TOUCH`.
    Count,
    /// `DEL` and `UNLINK`.
    Delete,
    /// `MSET`.
    Set,
    /// `MSETNX` with one key. With several keys, it is a command of `across.rs`.
    SetIfAllAbsent,
    /// `SUNION`, `SINTER` and `SDIFF`.
    Sets(SetOperation),
}

impl OnKeys {
    /// Parses the next key and its arguments, and returns the key with its action.
    #[inline]
    pub fn parse_next(self, args: &mut Args, limits: &Limits) -> Result<(Key, KeyAction), Refusal> {
        if matches!(self, Self::Set | Self::SetIfAllAbsent) && args.rest().len() % 2 == 1 {
            return Err(wrong_count(args.name));
        }
        let key = args.key()?;
        let action = match self {
            Self::One(parse) => parse(args)?,
            Self::Get => KeyAction::Read(Read::Value),
            Self::Count => KeyAction::Read(Read::Exists),
            Self::Delete => KeyAction::Delete,
            Self::Sets(_) => sets::all(args)?,
            Self::Set => KeyAction::set(args.word()?, Ttl::OfGroup),
            Self::SetIfAllAbsent => options::set_with(args, SetIf::Absent, SetReply::OneOrZero)?,
        };
        Ok((key, action.checked(limits)?))
    }

    /// Parses all the keys and their actions. Nothing runs until all have been parsed, so a bad
    /// argument stops the command before it has changed anything.
    pub fn parse(self, args: &mut Args, limits: &Limits) -> Result<Vec<(Key, KeyAction)>, Refusal> {
        let mut actions = Vec::with_capacity(args.rest().len());
        while !args.rest().is_empty() {
            actions.push(self.parse_next(args, limits)?);
        }
        Ok(actions)
    }

    /// Does what [`Self::parse`] does, and pairs each key with `group`.
    pub fn parse_in_group(
        self,
        group: &GroupName,
        args: &mut Args,
        limits: &Limits,
    ) -> Result<Vec<(GroupKey, KeyAction)>, Refusal> {
        let actions = self.parse(args, limits)?.into_iter();
        Ok(actions.map(|(key, action)| ((group.clone(), key), action)).collect())
    }

    /// Returns the operation under which the metrics count the command. For a command with one key,
    /// [`KeyAction::counts_as`] is more exact.
    pub fn counts_as(self) -> Operation {
        match self {
            Self::Get | Self::Count | Self::Sets(_) => Operation::Get,
            Self::Delete => Operation::Delete,
            Self::Set | Self::SetIfAllAbsent => Operation::Set,
            Self::One(_) => Operation::Other,
        }
    }

    /// Combines the answers of the actions, in the order of their keys, into the command's answer.
    /// The first refusal becomes the answer of the whole command.
    pub fn combine(self, answers: impl IntoIterator<Item = Answer>, limits: &Limits) -> Answer {
        let answers = answers.into_iter().map(|answer| match (self, answer) {
            // As in Redis, `MGET` gives null for a key that has a collection.
            (Self::Get, Err(refusal)) if refusal == Refusal::wrong_type() => Ok(Reply::Null),
            (_, answer) => answer,
        });
        let mut replies = answers.collect::<Result<Vec<_>, _>>()?;
        Ok(match self {
            Self::Get => Reply::Array(replies),
            Self::Sets(operation) => operation.answer(&replies, &limits.budget)?,
            Self::Count | Self::Delete => Reply::Integer(
                replies.iter().filter(|&reply| *reply == Reply::Integer(1)).count() as i64,
            ),
            Self::One(_) | Self::Set | Self::SetIfAllAbsent => replies.pop().unwrap_or(Reply::OK),
        })
    }
}
