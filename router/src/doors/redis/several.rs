//! Commands on keys, as a step for each key and a way to make one reply of theirs.

use super::args::{Args, wrong_count};
use super::collections::{Algebra, sets};
use super::options;
use super::reply::{Answer, Refusal, Reply};
use super::step::{Read, SetIf, SetReply, Step};
use crate::data::{GroupKey, Limits};
use ringcache_common::command::Ttl;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use ringcache_common::program::metrics::Operation;

/// What a command does with the keys that it names.
#[derive(Clone, Copy)]
pub enum OnKeys {
    /// It has one key, and this reads what follows.
    One(fn(&mut Args) -> Result<Step, Refusal>),
    /// `MGET`.
    Get,
    /// `EXISTS` and `TOUCH`.
    Count,
    /// `DEL` and `UNLINK`.
    Delete,
    /// `MSET`.
    Set,
    /// `MSETNX` of one key.
    SetIfAllAbsent,
    /// `SUNION`, `SINTER` and `SDIFF`.
    Sets(Algebra),
}

impl OnKeys {
    /// Reads the next key, and what is to be done with it.
    #[inline]
    pub fn step(self, args: &mut Args, limits: &Limits) -> Result<(Key, Step), Refusal> {
        if matches!(self, Self::Set | Self::SetIfAllAbsent) && args.rest().len() % 2 == 1 {
            return Err(wrong_count(args.name));
        }
        let key = args.key()?;
        let step = match self {
            Self::One(read) => read(args)?,
            Self::Get => Step::Read(Read::Value),
            Self::Count => Step::Read(Read::Exists),
            Self::Delete => Step::Delete,
            Self::Sets(_) => sets::all(args)?,
            Self::Set => Step::set(args.word()?, Ttl::OfGroup),
            Self::SetIfAllAbsent => options::set_with(args, SetIf::Absent, SetReply::OneOrZero)?,
        };
        Ok((key, step.checked(limits)?))
    }

    /// Reads them all, so that a bad one stops the command before it has done anything.
    pub fn steps(self, args: &mut Args, limits: &Limits) -> Result<Vec<(Key, Step)>, Refusal> {
        let mut steps = Vec::with_capacity(args.rest().len());
        while !args.rest().is_empty() {
            steps.push(self.step(args, limits)?);
        }
        Ok(steps)
    }

    /// The same, for keys of `group`.
    pub fn steps_in(
        self,
        group: &GroupName,
        args: &mut Args,
        limits: &Limits,
    ) -> Result<Vec<(GroupKey, Step)>, Refusal> {
        let steps = self.steps(args, limits)?.into_iter();
        Ok(steps.map(|(key, step)| ((group.clone(), key), step)).collect())
    }

    pub fn counts_as(self) -> Operation {
        match self {
            Self::Get | Self::Count | Self::Sets(_) => Operation::Get,
            Self::Delete => Operation::Delete,
            Self::Set | Self::SetIfAllAbsent => Operation::Set,
            Self::One(_) => Operation::Other,
        }
    }

    /// The command's reply, from those of its steps. It fails if any did.
    pub fn combine(self, answers: impl IntoIterator<Item = Answer>, limits: &Limits) -> Answer {
        let answers = answers.into_iter().map(|answer| match (self, answer) {
            // To `MGET`, a collection is a miss.
            (Self::Get, Err(refusal)) if refusal == Refusal::wrong_type() => Ok(Reply::Null),
            (_, answer) => answer,
        });
        let mut replies = answers.collect::<Result<Vec<_>, _>>()?;
        Ok(match self {
            Self::Get => Reply::Array(replies),
            Self::Sets(algebra) => algebra.of(&replies, &limits.budget)?,
            Self::Count | Self::Delete => Reply::Integer(
                replies.iter().filter(|&reply| *reply == Reply::Integer(1)).count() as i64,
            ),
            Self::One(_) | Self::Set | Self::SetIfAllAbsent => replies.pop().unwrap_or(Reply::OK),
        })
    }
}
