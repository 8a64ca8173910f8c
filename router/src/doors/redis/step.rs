//! What a command does to one key. Nothing here does I/O.

use super::args::integer;
use super::collections::{Form, Sum};
use super::float;
use super::reply::{Answer, Refusal, Reply};
use crate::commands::{Draft, Drafts, Need, OnMembers};
use crate::data::{GroupKey, Limits};
use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::Ttl;
use ringcache_common::link::{EntryKind, Flags};
use ringcache_common::program::metrics::Operation;
use std::time::Duration;

/// One key's share of a command.
#[derive(Clone, Debug)]
pub enum Step {
    Read(Read),
    Set(Set),
    Delete,
    GetAndDelete,
    GetAndExpire(Expiry),
    Expire(Expiry, ExpireIf),
    Persist,
    Append(Bytes),
    SetRange {
        offset: usize,
        bytes: Bytes,
    },
    Increment(i64),
    /// Redis looks at the number only once it has found no collection.
    IncrementByFloat(Bytes),
    /// A step on the table of a collection, and the form of its reply.
    Members(Box<OnMembers>, Form),
    AddToMember(Box<Sum>),
}

/// A step that changes nothing.
#[derive(Clone, Debug)]
pub enum Read {
    Value,
    /// Both ends are in it, and count from the value's end if they are negative.
    Range {
        start: i64,
        end: i64,
    },
    Length,
    Exists,
    Type,
    TimeLeft(Unit),
    TimeOfExpiry(Unit),
}

/// A unit of time, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub enum Unit {
    Seconds = 1000,
    Milliseconds = 1,
}

#[derive(Clone, Debug)]
pub struct Set {
    pub value: Bytes,
    /// `None` if the time that was given is past.
    pub ttl: Option<Ttl>,
    pub only_if: SetIf,
    pub reply: SetReply,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetIf {
    Always,
    Absent,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetReply {
    OkOrNull,
    OneOrZero,
    OldValue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expiry {
    Past,
    In(Duration),
    Never,
}

/// `NX`, `XX`, `GT` and `LT`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExpireIf {
    pub has_none: bool,
    pub has_one: bool,
    pub is_later: bool,
    pub is_sooner: bool,
}

/// What a key has, if anything.
pub type Content<'a> = Option<(&'a Bytes, Flags)>;

/// The bytes of `content`, for a command that needs a string.
fn string_in(content: Content<'_>) -> Result<Option<&Bytes>, Refusal> {
    match content {
        Some((_, flags)) if flags.is_collection() => Err(Refusal::wrong_type()),
        _ => Ok(content.map(|(bytes, _)| bytes)),
    }
}

fn string_of(draft: &Draft) -> Result<Option<Bytes>, Refusal> {
    Ok(string_in(draft.content())?.cloned())
}

impl Step {
    /// A `SET` with no condition.
    pub fn set(value: Bytes, ttl: Ttl) -> Self {
        Self::Set(Set { value, ttl: Some(ttl), only_if: SetIf::Always, reply: SetReply::OkOrNull })
    }

    /// Whether a draft that it is applied to needs the bytes of the value, or their count.
    pub fn needs_value(&self) -> bool {
        match self {
            Self::Read(read) => read.needs_value() || matches!(read, Read::Length),
            Self::Set(set) => set.reply == SetReply::OldValue,
            Self::Delete | Self::Expire(..) | Self::Persist => false,
            _ => true,
        }
    }

    /// The same for a draft among several.
    pub fn need(&self) -> Need {
        match self {
            Self::Members(members, _) => Need::Value(members.kind),
            Self::AddToMember(sum) => Need::Value(sum.kind()),
            _ if self.needs_value() => Need::Value(EntryKind::String),
            _ => Need::Description,
        }
    }

    /// Whether a client that it finds no value for may go on to load one.
    pub fn counts_as_a_read(&self) -> bool {
        match self {
            Self::Read(read) => read.needs_value(),
            Self::GetAndExpire(_) => true,
            Self::Members(members, _) => !members.step.writes(),
            _ => false,
        }
    }

    /// Whether neither its effect nor its reply depends on what the key had.
    pub fn replaces_anything(&self) -> bool {
        matches!(self, Self::Set(Set { ttl, only_if: SetIf::Always, reply: SetReply::OkOrNull, .. }) if *ttl != Some(Ttl::Kept))
    }

    /// Refuses a value that is too large, before anything is done, and charges a long list of members.
    #[inline]
    pub fn checked(mut self, limits: &Limits) -> Result<Self, Refusal> {
        match &mut self {
            Self::Set(set) => limits.check_value(set.value.len())?,
            Self::Members(members, _) => members.charge_to(&limits.budget),
            _ => {}
        }
        Ok(self)
    }

    #[inline]
    pub fn counts_as(&self) -> Operation {
        match self {
            Self::Read(_) => Operation::Get,
            Self::Members(members, _) if !members.step.writes() => Operation::Get,
            Self::Set(_)
            | Self::Append(_)
            | Self::SetRange { .. }
            | Self::Members(..)
            | Self::AddToMember(_) => Operation::Set,
            Self::Delete | Self::GetAndDelete => Operation::Delete,
            Self::GetAndExpire(_) | Self::Expire(..) | Self::Persist => Operation::Touch,
            Self::Increment(_) | Self::IncrementByFloat(_) => Operation::Incr,
        }
    }

    /// Does it to the draft of `place`.
    pub fn apply_among(&self, drafts: &mut Drafts, place: &GroupKey, limits: &Limits) -> Answer {
        drafts.with(place, self.need(), |draft| self.apply(draft, limits))?
    }

    /// Does it to `draft`.
    pub fn apply(&self, draft: &mut Draft, limits: &Limits) -> Answer {
        let exists = draft.content().is_some();
        // A look at the expiry makes a draft depend on it, so only the steps that need to take one.
        let expires = |draft: &Draft| draft.ttl().map_or(Expiry::Never, Expiry::In);
        if !matches!(self, Self::Read(_) | Self::Members(..)) {
            draft.count_as_write();
        }
        Ok(match self {
            Self::Read(read @ (Read::TimeLeft(_) | Read::TimeOfExpiry(_))) => {
                read.answer(draft.content(), draft.ttl())?
            }
            Self::Read(read) => read.answer(draft.content(), None)?,
            Self::Set(set) => set.apply(draft)?,
            Self::Delete => {
                draft.delete();
                Reply::yes_or_no(exists)
            }
            Self::GetAndDelete => {
                let old = string_of(draft)?;
                draft.delete();
                Reply::value(old)
            }
            Self::GetAndExpire(expiry) => {
                let old = string_of(draft)?;
                expiry.apply(draft);
                Reply::value(old)
            }
            Self::Expire(expiry, only_if)
                if exists
                    && (*only_if == ExpireIf::default()
                        || only_if.allows(expires(draft), *expiry)) =>
            {
                expiry.apply(draft);
                Reply::Integer(1)
            }
            Self::Persist if expires(draft) != Expiry::Never => {
                draft.expire(None);
                Reply::Integer(1)
            }
            Self::Expire(..) | Self::Persist => Reply::Integer(0),
            Self::Append(bytes) => {
                let old = string_of(draft)?.unwrap_or_default();
                resize(draft, limits.joined(&old, bytes)?)
            }
            Self::SetRange { bytes, .. } if bytes.is_empty() => {
                Read::Length.answer(draft.content(), None)?
            }
            Self::SetRange { offset, bytes } => {
                let old = string_of(draft)?.unwrap_or_default();
                let end = offset.saturating_add(bytes.len());
                let new = limits.new_value(old.len().max(end), |new| {
                    new[..old.len()].copy_from_slice(&old);
                    new[*offset..end].copy_from_slice(bytes);
                })?;
                resize(draft, new)
            }
            Self::Increment(by) => {
                let old = string_of(draft)?.map_or(Some(0), |old| integer(&old));
                let old = old.ok_or_else(not_a_counter)?;
                let sum = old.checked_add(*by).ok_or_else(Refusal::overflow)?;
                draft.modify(sum.to_string().into());
                Reply::Integer(sum)
            }
            Self::IncrementByFloat(by) => {
                let old = float::Number::parse(string_of(draft)?.as_deref().unwrap_or(b"0"))
                    .map_err(Refusal::conflict)?;
                let sum = Bytes::from(old.plus(float::Number::parse(by)?)?);
                draft.modify(sum.clone());
                Reply::Bulk(sum)
            }
            Self::Members(members, form) => {
                form.answer(draft.run(members, limits)?, &limits.budget)?
            }
            Self::AddToMember(sum) => sum.apply(draft, limits)?,
        })
    }
}

pub fn not_a_counter() -> Refusal {
    Refusal::not_an_integer().conflict()
}

/// Changes the value, and answers with its new length.
fn resize(draft: &mut Draft, value: Bytes) -> Reply {
    let length = value.len() as i64;
    draft.modify(value);
    Reply::Integer(length)
}

impl Read {
    /// Whether the reply depends on the bytes of the value.
    pub fn needs_value(&self) -> bool {
        matches!(self, Self::Value | Self::Range { .. })
    }

    /// The reply for a key that has `content` for another `ttl`.
    pub fn answer(&self, content: Content, ttl: Option<Duration>) -> Answer {
        let string = || string_in(content);
        Ok(match *self {
            Self::Value => Reply::value(string()?.cloned()),
            Self::Range { start, end } => {
                Reply::Bulk(string()?.map(|value| range(value, start, end)).unwrap_or_default())
            }
            _ => self.describe(content.map(|(bytes, flags)| (bytes.len() as u64, flags)), ttl)?,
        })
    }

    /// The same for a read that needs no value, but only its size and its flags.
    pub fn describe(&self, found: Option<(u64, Flags)>, ttl: Option<Duration>) -> Answer {
        let time = |from: Duration, unit: Unit| match (found, ttl) {
            (None, _) => -2,
            (_, None) => -1,
            (_, Some(ttl)) => {
                (from.saturating_add(ttl).as_millis() as i64).saturating_add(unit as i64 / 2)
                    / unit as i64
            }
        };
        let kind = found.map(|(_, flags)| flags.kind);
        Ok(match *self {
            Self::Length if found.is_some_and(|(_, flags)| flags.is_collection()) => {
                return Err(Refusal::wrong_type());
            }
            Self::Length => Reply::Integer(found.map_or(0, |(size, _)| size as i64)),
            Self::Type => Reply::status(kind.map_or("none", type_name)),
            Self::TimeLeft(unit) => Reply::Integer(time(Duration::ZERO, unit)),
            Self::TimeOfExpiry(unit) => Reply::Integer(time(unix_time(), unit)),
            _ => Reply::yes_or_no(found.is_some()),
        })
    }
}

/// What `TYPE` calls a kind.
pub fn type_name(kind: EntryKind) -> &'static str {
    match kind {
        EntryKind::String => "string",
        EntryKind::Hash => "hash",
        EntryKind::Set => "set",
        EntryKind::SortedSet => "zset",
    }
}

fn range(value: &Bytes, start: i64, end: i64) -> Bytes {
    let length = value.len() as i64;
    let place = |index: i64| if index < 0 { (length + index).max(0) } else { index };
    let (first, last) = (place(start), place(end).min(length - 1));
    let is_backwards = first > last || start < 0 && end < start;
    if is_backwards { Bytes::new() } else { value.slice(first as usize..=last as usize) }
}

impl Set {
    fn apply(&self, draft: &mut Draft) -> Answer {
        let old = if self.reply == SetReply::OldValue { string_of(draft)? } else { None };
        let may_store = match self.only_if {
            SetIf::Always => true,
            SetIf::Absent => draft.content().is_none(),
            SetIf::Present => draft.content().is_some(),
        };
        match self.ttl {
            Some(ttl) if may_store => draft.set(self.value.clone(), ttl, Flags::NONE),
            None if may_store => draft.delete(),
            _ => {}
        }
        Ok(self.reply.to(may_store, old))
    }
}

impl SetReply {
    #[inline]
    pub fn to(self, was_stored: bool, old: Option<Bytes>) -> Reply {
        match self {
            Self::OkOrNull if was_stored => Reply::OK,
            Self::OkOrNull => Reply::Null,
            Self::OneOrZero => Reply::yes_or_no(was_stored),
            Self::OldValue => Reply::value(old),
        }
    }
}

impl Expiry {
    fn apply(self, draft: &mut Draft) {
        match self {
            Self::Past => draft.delete(),
            Self::In(ttl) => draft.expire(Some(ttl)),
            Self::Never if draft.ttl().is_some() => draft.expire(None),
            Self::Never => {}
        }
    }
}

impl ExpireIf {
    fn allows(self, old: Expiry, new: Expiry) -> bool {
        (!self.has_none || old == Expiry::Never)
            && (!self.has_one || old != Expiry::Never)
            && (!self.is_later || new > old)
            && (!self.is_sooner || new < old)
    }
}
