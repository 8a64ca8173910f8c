//! Encodes and decodes the message `Op`.

use super::fields::{Field, Length, Reader, Writer};
use super::{
    Malformed, flags_from, flags_to_number, nonzero, ttl_from_ms, ttl_to_ms, version_from,
    version_to_number,
};
use crate::ids::{Permit, Tag, Timestamp};
use crate::key::Key;
use crate::link::{
    Action, Condition, Content, Digits, Edit, EditCopy, EntryCopy, Expectation, Flags, GroupName,
    Lock, LockId, MAX_GROUP_NAME, Op, Query, Terms,
};
use bytes::Bytes;
use std::borrow::Cow;
use std::num::NonZeroU64;
use std::time::Duration;

/// The values of `Op.Kind` in `link.proto`.
mod kind {
    pub const GET: u64 = 0;
    pub const SET: u64 = 1;
    pub const DELETE: u64 = 2;
    pub const INCREMENT: u64 = 3;
    pub const MARK_USED: u64 = 4;
    pub const ASK_TO_LOAD: u64 = 5;
    pub const FILL: u64 = 6;
    pub const GIVE_UP_LOAD: u64 = 7;
    pub const FETCH: u64 = 8;
    pub const PUT_COPY: u64 = 9;
    pub const DROP_COPY: u64 = 10;
    pub const EXPIRE: u64 = 11;
    pub const EXISTS: u64 = 12;
    pub const GET_AND_DELETE: u64 = 13;
    pub const GET_AND_EXPIRE: u64 = 14;
    pub const QUERY: u64 = 15;
    pub const EDIT: u64 = 16;
    pub const EDIT_COPY: u64 = 17;
    pub const LOCK: u64 = 18;
    pub const RELEASE: u64 = 19;
    pub const RENEW: u64 = 20;
}

/// The values of `Op.Condition` in `link.proto`.
mod condition {
    pub const ALWAYS: u64 = 0;
    pub const ABSENT: u64 = 1;
    pub const PRESENT: u64 = 2;
    pub const MATCHES: u64 = 3;
    pub const UNCHANGED: u64 = 4;
}

const VALUE_FIELD: u64 = 4;

/// An op with the fields that it has on the wire. `link.proto` says what each field means for each
/// kind of op, and calls the field `timestamp` by the name `order`.
#[derive(Default)]
struct Flat<'a> {
    kind: u64,
    group: &'a [u8],
    key: &'a [u8],
    value: &'a [u8],
    ttl_ms: u64,
    grace_ms: u64,
    limit: u64,
    condition: u64,
    tags: Cow<'a, [Tag]>,
    delta: i64,
    tag: u64,
    timestamp: u64,
    negative: bool,
    flags: u64,
    version: u64,
    keeps_ttl: bool,
    canonical: bool,
    strings_only: bool,
    omits_value: bool,
    counts_miss: bool,
    wants_whole: bool,
    size: u32,
    max_size: u32,
    is_a_repeat: bool,
    lock: u64,
    is_spare: bool,
    is_overdue: bool,
}

/// Writes `op` as field number `field` of a message.
#[inline]
pub fn write(op: &Op, field: u64, out: &mut Vec<u8>) {
    let flat = Flat::from(op);
    let mut length = Length::default();
    flat.write(&mut length);
    out.begin(field, length.0);
    flat.write(out);
}

/// Writes `op` like [`write()`], but makes the value the last field and leaves out the value's
/// bytes. Returns the value, which the caller must send straight after `out`.
pub fn write_all_but_value(op: &Op, field: u64, out: &mut Vec<u8>) -> Bytes {
    let value = op.action.value().cloned().unwrap_or_default();
    let mut fields = Vec::new();
    Flat { value: &[], ..Flat::from(op) }.write(&mut fields);
    fields.begin(VALUE_FIELD, value.len());
    out.begin(field, fields.len() + value.len());
    out.append(&mut fields);
    value
}

/// Decodes an op from `bytes`, which must be a part of `buffer`. The op's group, key and value are
/// slices of `buffer`. Returns `Ok(None)` for a well-formed message whose op is invalid or not
/// known.
#[inline]
pub fn read(bytes: &[u8], buffer: &Bytes) -> Result<Option<Op>, Malformed> {
    Ok(Flat::read(bytes)?.into_op(buffer))
}

impl<'a> From<&'a Op> for Flat<'a> {
    #[inline]
    fn from(op: &'a Op) -> Self {
        let mut flat = Self { group: &op.group.0, key: op.key.as_bytes(), ..Self::default() };
        flat.value = op.action.value().map_or(&[], |value| value);
        flat.lock = op.lock.map_or(0, |LockId(id)| id.get());
        flat.set_condition(op.action.condition());
        flat.set_action(&op.action);
        flat
    }
}

impl<'a> Flat<'a> {
    #[inline(always)]
    fn set_condition(&mut self, condition: &'a Condition) {
        self.condition = match condition {
            Condition::Always => condition::ALWAYS,
            Condition::Absent => condition::ABSENT,
            Condition::Present => condition::PRESENT,
            Condition::NoString => {
                self.strings_only = true;
                condition::ABSENT
            }
            Condition::AString => {
                self.strings_only = true;
                condition::PRESENT
            }
            Condition::Matches(tags) => {
                self.tags = tags.into();
                condition::MATCHES
            }
            Condition::Unchanged(version) => {
                self.version = version.0;
                condition::UNCHANGED
            }
        };
    }

    /// Sets the op's kind, and the fields that this kind uses besides the value and the condition.
    #[inline(always)]
    fn set_action(&mut self, action: &Action) {
        self.kind = match action {
            Action::Get { reply_limit, counts_miss, wants_whole } => {
                self.wants_whole = *wants_whole;
                self.limit = reply_limit.unwrap_or(0);
                self.counts_miss = *counts_miss;
                kind::GET
            }
            Action::Describe => {
                self.omits_value = true;
                kind::GET
            }
            Action::Set { terms, keeps_ttl, .. } => {
                self.keeps_ttl = *keeps_ttl;
                self.set_terms(terms);
                kind::SET
            }
            Action::Delete { .. } => kind::DELETE,
            Action::Increment { by, digits, terms, .. } => {
                self.delta = *by;
                self.canonical = *digits == Digits::Canonical;
                self.set_terms(terms);
                kind::INCREMENT
            }
            Action::Expire { terms, carried_version, .. } => {
                self.timestamp = carried_version.unwrap_or_default().0;
                self.set_terms(terms);
                kind::EXPIRE
            }
            Action::GetAndDelete => kind::GET_AND_DELETE,
            Action::GetAndExpire { terms } => {
                self.set_terms(terms);
                kind::GET_AND_EXPIRE
            }
            Action::Exists => kind::EXISTS,
            Action::MarkUsed => kind::MARK_USED,
            Action::Query(Query { kind, reply_limit, counts_miss, .. }) => {
                self.size = reply_limit.unwrap_or(0);
                self.counts_miss = *counts_miss;
                self.flags = flags_to_number(Flags::of(*kind));
                kind::QUERY
            }
            Action::Edit(Edit { terms, keeps_ttl, reply_limit, max_size, expects, .. }) => {
                self.max_size = *max_size;
                self.size = reply_limit.unwrap_or(0);
                self.keeps_ttl = *keeps_ttl;
                if let Some(Expectation { digest, version }) = expects {
                    self.tag = digest.get();
                    self.version = version.0;
                }
                self.set_terms(terms);
                kind::EDIT
            }
            Action::EditCopy(EditCopy { base, tag, version, terms, size, .. }) => {
                self.version = version_to_number(*version, *tag);
                self.tag = tag.0;
                self.timestamp = base.0;
                self.size = *size;
                self.set_terms(terms);
                kind::EDIT_COPY
            }
            Action::Lock(Lock { reply_limit, is_spare, is_overdue }) => {
                self.size = *reply_limit;
                self.is_spare = *is_spare;
                self.is_overdue = *is_overdue;
                kind::LOCK
            }
            Action::Renew => kind::RENEW,
            Action::Release => kind::RELEASE,
            Action::AskToLoad { term } => {
                self.ttl_ms = ttl_to_ms(Some(*term));
                kind::ASK_TO_LOAD
            }
            Action::Fill { permit, content, terms } => {
                self.tag = permit.0;
                self.negative = *content == Content::Absence;
                self.set_terms(terms);
                kind::FILL
            }
            Action::GiveUpLoad { permit } => {
                self.tag = permit.0;
                kind::GIVE_UP_LOAD
            }
            Action::Fetch { reply_limit } => {
                self.limit = *reply_limit;
                kind::FETCH
            }
            Action::PutCopy(EntryCopy { content, tag, version, timestamp, terms }) => {
                self.version = version_to_number(*version, *tag);
                self.tag = tag.0;
                self.timestamp = timestamp.0;
                self.negative = *content == Content::Absence;
                self.set_terms(terms);
                kind::PUT_COPY
            }
            Action::DropCopy { timestamp } => {
                self.timestamp = timestamp.0;
                kind::DROP_COPY
            }
        };
    }

    #[inline]
    fn set_terms(&mut self, terms: &Terms) {
        self.ttl_ms = ttl_to_ms(terms.ttl);
        self.grace_ms = terms.grace.as_millis() as u64;
        self.limit = terms.budget.unwrap_or(0);
        self.flags = flags_to_number(terms.flags);
        self.is_a_repeat = terms.is_a_repeat;
    }

    /// Returns the op's condition, or `None` if this version does not know the condition.
    #[inline(always)]
    fn read_condition(&self) -> Option<Condition> {
        Some(match self.condition {
            condition::ALWAYS => Condition::Always,
            condition::ABSENT if self.strings_only => Condition::NoString,
            condition::PRESENT if self.strings_only => Condition::AString,
            condition::ABSENT => Condition::Absent,
            condition::PRESENT => Condition::Present,
            condition::MATCHES => Condition::Matches(self.tags.to_vec()),
            condition::UNCHANGED => Condition::Unchanged(Timestamp(self.version)),
            _ => return None,
        })
    }

    /// Returns the op, or `None` if the op is invalid or not known to this version.
    #[inline]
    fn into_op(self, buffer: &Bytes) -> Option<Op> {
        let value = || buffer.slice_ref(self.value);
        let content = || if self.negative { Content::Absence } else { Content::Value(value()) };
        let terms = || Terms {
            ttl: ttl_from_ms(self.ttl_ms),
            grace: Duration::from_millis(self.grace_ms),
            budget: nonzero(self.limit),
            flags: flags_from(self.flags),
            is_a_repeat: self.is_a_repeat,
        };
        let condition = self.read_condition()?;
        let permit = Permit(self.tag);
        let timestamp = Timestamp(self.timestamp);
        let reply_limit = (self.size != 0).then_some(self.size);
        let action = match self.kind {
            kind::GET if self.omits_value => Action::Describe,
            kind::GET => Action::Get {
                reply_limit: nonzero(self.limit),
                counts_miss: self.counts_miss,
                wants_whole: self.wants_whole,
            },
            kind::SET => {
                Action::Set { value: value(), terms: terms(), keeps_ttl: self.keeps_ttl, condition }
            }
            kind::DELETE => Action::Delete { condition },
            kind::INCREMENT => {
                let digits = if self.canonical { Digits::Canonical } else { Digits::Loose };
                Action::Increment { by: self.delta, digits, terms: terms(), condition }
            }
            kind::EXPIRE => {
                let carried_version = nonzero(self.timestamp).map(Timestamp);
                Action::Expire { terms: terms(), condition, carried_version }
            }
            kind::GET_AND_DELETE => Action::GetAndDelete,
            kind::GET_AND_EXPIRE => Action::GetAndExpire { terms: terms() },
            kind::EXISTS => Action::Exists,
            kind::MARK_USED => Action::MarkUsed,
            kind::QUERY | kind::EDIT | kind::EDIT_COPY if !terms().flags.is_collection() => {
                return None;
            }
            kind::QUERY => Action::Query(Query {
                kind: terms().flags.kind,
                steps: value(),
                reply_limit,
                counts_miss: self.counts_miss,
            }),
            kind::EDIT => Action::Edit(Edit {
                steps: value(),
                terms: terms(),
                keeps_ttl: self.keeps_ttl,
                reply_limit,
                expects: NonZeroU64::new(self.tag)
                    .map(|digest| Expectation { digest, version: Timestamp(self.version) }),
                max_size: self.max_size,
                is_repeatable: false,
            }),
            kind::EDIT_COPY => Action::EditCopy(EditCopy {
                steps: value(),
                base: timestamp,
                tag: Tag(self.tag),
                version: version_from(self.version, Tag(self.tag)),
                terms: terms(),
                size: self.size,
            }),
            kind::LOCK => Action::Lock(Lock {
                reply_limit: self.size,
                is_spare: self.is_spare,
                is_overdue: self.is_overdue,
            }),
            kind::RENEW => Action::Renew,
            kind::RELEASE => Action::Release,
            kind::ASK_TO_LOAD => Action::AskToLoad { term: Duration::from_millis(self.ttl_ms) },
            kind::FILL => Action::Fill { permit, content: content(), terms: terms() },
            kind::GIVE_UP_LOAD => Action::GiveUpLoad { permit },
            kind::FETCH => Action::Fetch { reply_limit: self.limit },
            kind::PUT_COPY => Action::PutCopy(EntryCopy {
                content: content(),
                tag: Tag(self.tag),
                version: version_from(self.version, Tag(self.tag)),
                timestamp,
                terms: terms(),
            }),
            kind::DROP_COPY => Action::DropCopy { timestamp },
            _ => return None,
        };
        let key = Key::new(buffer.slice_ref(self.key)).ok()?;
        let group = GroupName(buffer.slice_ref(self.group));
        let lock = NonZeroU64::new(self.lock).map(LockId);
        (self.group.len() <= MAX_GROUP_NAME).then_some(Op { group, key, action, lock })
    }

    #[inline]
    fn write(&self, out: &mut impl Writer) {
        out.varint(1, self.kind);
        out.bytes(2, self.group);
        out.bytes(3, self.key);
        out.bytes(VALUE_FIELD, self.value);
        out.varint(5, self.ttl_ms);
        out.varint(6, self.grace_ms);
        out.varint(7, self.limit);
        out.varint(8, self.condition);
        if !self.tags.is_empty() {
            out.begin(9, 8 * self.tags.len());
            self.tags.iter().for_each(|tag| out.raw(&tag.0.to_le_bytes()));
        }
        out.varint(10, zigzag(self.delta));
        out.fixed(11, self.tag);
        out.fixed(12, self.timestamp);
        out.varint(13, self.negative.into());
        out.varint(14, self.flags);
        out.fixed(15, self.version);
        out.varint(16, self.keeps_ttl.into());
        out.varint(17, self.canonical.into());
        out.varint(18, self.strings_only.into());
        out.varint(19, self.omits_value.into());
        out.varint(20, self.counts_miss.into());
        out.varint(21, self.wants_whole.into());
        out.varint(22, self.size.into());
        out.varint(23, self.max_size.into());
        out.varint(24, self.is_a_repeat.into());
        out.fixed(25, self.lock);
        out.varint(26, self.is_spare.into());
        out.varint(27, self.is_overdue.into());
    }

    #[inline]
    fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut flat = Self::default();
        let mut reader = Reader(bytes);
        while let Some((number, field)) = reader.field()? {
            match number {
                1 => flat.kind = field.number()?,
                2 => flat.group = field.bytes()?,
                3 => flat.key = field.bytes()?,
                VALUE_FIELD => flat.value = field.bytes()?,
                5 => flat.ttl_ms = field.number()?,
                6 => flat.grace_ms = field.number()?,
                7 => flat.limit = field.number()?,
                8 => flat.condition = field.number()?,
                9 => read_tags(field, flat.tags.to_mut())?,
                10 => flat.delta = unzigzag(field.number()?),
                11 => flat.tag = field.number()?,
                12 => flat.timestamp = field.number()?,
                13 => flat.negative = field.number()? != 0,
                14 => flat.flags = field.number()?,
                15 => flat.version = field.number()?,
                16 => flat.keeps_ttl = field.number()? != 0,
                17 => flat.canonical = field.number()? != 0,
                18 => flat.strings_only = field.number()? != 0,
                19 => flat.omits_value = field.number()? != 0,
                20 => flat.counts_miss = field.number()? != 0,
                21 => flat.wants_whole = field.number()? != 0,
                22 => flat.size = field.number()? as u32,
                23 => flat.max_size = field.number()? as u32,
                24 => flat.is_a_repeat = field.number()? != 0,
                25 => flat.lock = field.number()?,
                26 => flat.is_spare = field.number()? != 0,
                27 => flat.is_overdue = field.number()? != 0,
                _ => {}
            }
        }
        Ok(flat)
    }
}

/// Adds the tags in `field` to `tags`. Protobuf lets a list come packed, or one number at a time.
fn read_tags(field: Field, tags: &mut Vec<Tag>) -> Result<(), Malformed> {
    match field {
        Field::Number(tag) => tags.push(Tag(tag)),
        Field::Bytes(packed) => {
            let (words, []) = packed.as_chunks() else { return Err(Malformed::Encoding) };
            tags.extend(words.iter().map(|&word| Tag(u64::from_le_bytes(word))));
        }
    }
    Ok(())
}

/// Encodes a number as protobuf's `sint64` does: 0, -1, 1 and -2 become 0, 1, 2 and 3.
fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}
