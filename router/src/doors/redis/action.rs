//! What a command does to one key. Nothing here does I/O.
//!
//! [`KeyAction::apply`] has the effect and the reply of every action. Transactions, scripts and
//! updates all call it. For the most used actions, `run.rs` has a shortcut that sends one op to the
//! node instead, and that must give the same reply.

use super::args::integer;
use super::collections::{Form, Sum};
use super::float;
use super::reply::{Answer, Refusal, Reply};
use crate::commands::{Draft, Drafts, Need, OnMembers, Response};
use crate::data::{GroupKey, Limits};
use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::Ttl;
use ringcache_common::link::{EntryKind, Flags};
use ringcache_common::program::metrics::Operation;
use std::time::Duration;

/// One key's share of a command, with its arguments parsed.
///
/// A new variant needs an arm in [`Self::apply`] and in [`Self::counts_as`]. The other methods
/// assume that a new variant is a write that looks at a string's bytes, so add an arm to them if it
/// is something else. An action that changes nothing is a variant of [`Read`].
#[derive(Clone, Debug)]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum KeyAction {
    Read(Read),
    /// `SET` and its variants, such as `SETEX`, `SETNX` and `GETSET`.
    Set(Set),
    Delete,
    GetAndDelete,
    /// `GETEX` with an option.
    GetAndExpire(Expiry),
    Expire(Expiry, ExpireIf),
    Persist,
    Append(Bytes),
    SetRange {
        offset: usize,
        bytes: Bytes,
    },
    /// `INCR`, `DECR`, `INCRBY` and `DECRBY`, with the signed amount.
    Increment(i64),
    /// `INCRBYFLOAT`. The amount stays unparsed, because Redis reports a key of the wrong type
    /// before it reports a bad number.
    IncrementByFloat(Bytes),
    /// A step on a collection's table, and the form in which the step's result becomes a reply.
    Members(Box<OnMembers>, Form),
    /// `HINCRBY`, `HINCRBYFLOAT` and `ZINCRBY`, which take two steps on the table.
    AddToMember(Box<Sum>),
}

/// An action that changes nothing.
///
/// A variant that looks at the value's bytes is answered in [`Self::answer`], and any other in
/// [`Self::describe`]. [`Self::needs_value`] says which.
#[derive(Clone, Debug)]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum Read {
    Value,
    /// `GETRANGE`. Both offsets are inclusive, and a negative offset counts from the end of the
    /// value.
    Range {
        start: i64,
        end: i64,
    },
    Length,
    Exists,
    Type,
    /// `TTL` and `PTTL`.
    TimeLeft(Unit),
    /// `EXPIRETIME` and `PEXPIRETIME`.
    TimeOfExpiry(Unit),
}

/// A unit of time. Each variant's discriminant is the unit's length in milliseconds.
#[derive(Clone, Copy, Debug)]
pub enum Unit {
    Seconds = 1000,
    Milliseconds = 1,
}

/// The arguments of a command that stores a string.
#[derive(Clone, Debug)]
pub struct Set {
    pub value: Bytes,
    /// How long the value lasts. `None` means that the client gave a time in the past, so the key
    /// is deleted instead.
    pub ttl: Option<Ttl>,
    pub only_if: SetIf,
    pub reply: SetReply,
}

/// The condition for storing a value: none, `NX` or `XX`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetIf {
    Always,
    Absent,
    Present,
}

/// How a write is answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetReply {
    /// `OK` if the value was stored, and otherwise null.
    OkOrNull,
    /// 1 if the write took effect, and otherwise 0.
    OneOrZero,
    /// The value that the key had before, or null, whether or not the new value was stored.
    OldValue,
}

/// When a key expires. The variants are ordered from soonest to latest, which the `GT` and `LT`
/// options rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expiry {
    Past,
    In(Duration),
    Never,
}

/// The conditions of an `EXPIRE`. All those that are set must be met, and the default sets none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExpireIf {
    /// `NX`: the key does not expire yet.
    pub has_no_expiry: bool,
    /// `XX`: the key expires already.
    pub has_expiry: bool,
    /// `GT`: the new expiry is later than the old one.
    pub is_later: bool,
    /// `LT`: the new expiry is sooner than the old one.
    pub is_sooner: bool,
}

/// A key's value and its flags, or `None` if the key has no value.
pub type Content<'a> = Option<(&'a Bytes, Flags)>;

/// Returns the string in `content`, or `None` for a missing key. A collection gives `WRONGTYPE`.
fn string_in(content: Content<'_>) -> Result<Option<&Bytes>, Refusal> {
    match content {
        Some((_, flags)) if flags.is_collection() => Err(Refusal::wrong_type()),
        _ => Ok(content.map(|(bytes, _)| bytes)),
    }
}

fn string_of(draft: &Draft) -> Result<Option<Bytes>, Refusal> {
    Ok(string_in(draft.content())?.cloned())
}

impl KeyAction {
    /// Returns the action of a `SET` with no condition.
    pub fn set(value: Bytes, ttl: Ttl) -> Self {
        Self::Set(Set { value, ttl: Some(ttl), only_if: SetIf::Always, reply: SetReply::OkOrNull })
    }

    /// Whether [`Self::apply`] looks at the bytes of the draft's value, or at their length. If it
    /// does not, an update may leave the value on the node.
    pub fn needs_value(&self) -> bool {
        match self {
            Self::Read(read) => read.needs_value() || matches!(read, Read::Length),
            Self::Set(set) => set.reply == SetReply::OldValue,
            Self::Delete | Self::Expire(..) | Self::Persist => false,
            _ => true,
        }
    }

    /// Returns how much of the key's entry an update of several keys must fetch for this action.
    pub fn need(&self) -> Need {
        match self {
            Self::Members(members, _) => Need::Value(members.kind),
            Self::AddToMember(sum) => Need::Value(sum.kind()),
            _ if self.needs_value() => Need::Value(EntryKind::String),
            _ => Need::Description,
        }
    }

    /// Whether a client may go on to load and store the value if this action finds the key missing.
    /// A group with a `refill_window` must count such a miss.
    pub fn can_count_as_a_miss(&self) -> bool {
        match self {
            Self::Read(read) => read.needs_value(),
            Self::GetAndExpire(_) => true,
            Self::Members(members, _) => !members.step.writes(),
            _ => false,
        }
    }

    /// Whether this is a plain `SET`, of which neither the effect nor the reply depends on the
    /// key's old entry.
    pub fn replaces_anything(&self) -> bool {
        let Self::Set(set) = self else { return false };
        set.only_if == SetIf::Always
            && set.reply == SetReply::OkOrNull
            && set.ttl != Some(Ttl::Kept)
    }

    /// Refuses a `SET` whose value is over `--max-value`, so that a command with several keys fails
    /// before it has written any. Also charges a long list of members to the budget.
    #[inline]
    pub fn checked(mut self, limits: &Limits) -> Result<Self, Refusal> {
        match &mut self {
            Self::Set(set) => limits.check_value(set.value.len())?,
            Self::Members(members, _) => members.charge_to(&limits.budget),
            _ => {}
        }
        Ok(self)
    }

    /// Returns the operation under which the metrics count this action.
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

    /// Applies the action to the draft of `group_key`, within an update of several keys.
    pub fn apply_to_drafts(
        &self,
        drafts: &mut Drafts,
        group_key: &GroupKey,
        limits: &Limits,
    ) -> Answer {
        drafts.with(group_key, self.need(), |draft| self.apply(draft, limits))?
    }

    /// Applies the action to `draft`, and returns the command's reply. An update may call this
    /// several times, each time on a fresh draft.
    pub fn apply(&self, draft: &mut Draft, limits: &Limits) -> Answer {
        let exists = draft.content().is_some();
        // Reading a draft's expiry makes the update depend on the entry's version, so that more
        // changes by other clients force a retry. Only the arms that need the expiry read it.
        let current_expiry = |draft: &Draft| draft.ttl().map_or(Expiry::Never, Expiry::In);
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
                        || only_if.allows(current_expiry(draft), *expiry)) =>
            {
                expiry.apply(draft);
                Reply::Integer(1)
            }
            Self::Persist if current_expiry(draft) != Expiry::Never => {
                draft.expire(None);
                Reply::Integer(1)
            }
            Self::Expire(..) | Self::Persist => Reply::Integer(0),
            Self::Append(bytes) => {
                let old = string_of(draft)?.unwrap_or_default();
                store_and_reply_with_length(draft, limits.joined(&old, bytes)?)
            }
            // As in Redis, an empty `SETRANGE` neither creates nor pads the value.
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
                store_and_reply_with_length(draft, new)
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

/// Returns the refusal for an increment of a value that is not an integer.
pub fn not_a_counter() -> Refusal {
    Refusal::not_an_integer().conflict()
}

/// Changes the draft's string to `value`, and returns the new length as the reply.
fn store_and_reply_with_length(draft: &mut Draft, value: Bytes) -> Reply {
    let length = value.len() as i64;
    draft.modify(value);
    Reply::Integer(length)
}

impl Read {
    /// Whether the reply depends on the bytes of the value.
    pub fn needs_value(&self) -> bool {
        match self {
            Self::Value | Self::Range { .. } => true,
            Self::Exists
            | Self::Length
            | Self::Type
            | Self::TimeLeft(_)
            | Self::TimeOfExpiry(_) => false,
        }
    }

    /// Returns the reply for a key that has this `content` and expires after `ttl`.
    pub fn answer(&self, content: Content, ttl: Option<Duration>) -> Answer {
        let string = || string_in(content);
        Ok(match *self {
            Self::Value => Reply::value(string()?.cloned()),
            Self::Range { start, end } => {
                Reply::Bulk(string()?.map(|value| range(value, start, end)).unwrap_or_default())
            }
            Self::Exists
            | Self::Length
            | Self::Type
            | Self::TimeLeft(_)
            | Self::TimeOfExpiry(_) => {
                self.describe(content.map(|(bytes, flags)| (bytes.len() as u64, flags)), ttl)?
            }
        })
    }

    /// Returns the reply of a read for which [`Self::needs_value`] is false. `found` has the
    /// value's size in bytes and its flags, or is `None` for a missing key.
    pub fn describe(&self, found: Option<(u64, Flags)>, ttl: Option<Duration>) -> Answer {
        // Redis answers -2 for a missing key and -1 for a key with no expiry, and rounds any other
        // time to the nearest unit.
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
            Self::Exists => Reply::yes_or_no(found.is_some()),
            Self::Value | Self::Range { .. } => return Err(Response::<()>::mismatch().into()),
        })
    }
}

/// Returns the name that `TYPE` gives to a kind of value.
pub fn type_name(kind: EntryKind) -> &'static str {
    match kind {
        EntryKind::String => "string",
        EntryKind::Hash => "hash",
        EntryKind::Set => "set",
        EntryKind::SortedSet => "zset",
    }
}

/// Returns the part of `value` that `GETRANGE` gives for these inclusive offsets.
fn range(value: &Bytes, start: i64, end: i64) -> Bytes {
    let length = value.len() as i64;
    let from_start = |index: i64| if index < 0 { (length + index).max(0) } else { index };
    let (first, last) = (from_start(start), from_start(end).min(length - 1));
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
        Ok(self.reply.reply_for(may_store, old))
    }
}

impl SetReply {
    /// Returns the reply for a write that was or was not stored. Only [`Self::OldValue`] uses
    /// `old`.
    #[inline]
    pub fn reply_for(self, was_stored: bool, old: Option<Bytes>) -> Reply {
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
    /// Whether the conditions allow a key's expiry to change from `old` to `new`.
    fn allows(self, old: Expiry, new: Expiry) -> bool {
        (!self.has_no_expiry || old == Expiry::Never)
            && (!self.has_expiry || old != Expiry::Never)
            && (!self.is_later || new > old)
            && (!self.is_sooner || new < old)
    }
}
