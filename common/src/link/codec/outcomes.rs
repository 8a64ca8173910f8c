//! Encodes and decodes the message `Outcome`.
//!
//! Many outcomes share the code `OK` on the wire, so an outcome can be decoded only together with
//! the action that it answers.

use super::fields::{Length, Reader, Writer};
use super::{
    Malformed, flags_from, flags_to_number, nonzero, ttl_from_ms, ttl_to_ms, version_from,
    version_to_number,
};
use crate::ids::{Permit, Tag, Timestamp};
use crate::link::{Action, Description, Edited, Entry, LockGrant, Outcome, SMALL_VALUE};
use bytes::Bytes;
use std::time::Duration;

/// The values of `Outcome.Code` in `link.proto`.
mod code {
    pub const UNSUPPORTED: u64 = 0;
    pub const OK: u64 = 1;
    pub const MISS: u64 = 2;
    pub const EXPIRED: u64 = 3;
    pub const KNOWN_ABSENT: u64 = 4;
    /// The name in `link.proto` of [`Outcome::OverReplyLimit`](super::Outcome::OverReplyLimit).
    pub const NEEDS_ROOM: u64 = 5;
    pub const CONDITION_FAILED: u64 = 6;
    pub const NOT_A_NUMBER: u64 = 7;
    pub const OVERFLOW: u64 = 8;
    pub const OVER_MAX_VALUE: u64 = 9;
    pub const OVER_CAPACITY: u64 = 10;
    pub const PERMIT_GRANTED: u64 = 11;
    pub const PERMIT_HELD: u64 = 12;
    pub const SUPERSEDED: u64 = 13;
    pub const OVERTAKEN: u64 = 14;
    pub const UNSURE: u64 = 15;
    pub const AGAIN: u64 = 16;
    pub const WRONG_KIND: u64 = 17;
    pub const OVER_INDEX_SHARE: u64 = 18;
    pub const EDITED: u64 = 19;
    pub const EARLY: u64 = 20;
    pub const OVER_RESULTS: u64 = 21;
    pub const LOCK_GRANTED: u64 = 22;
    pub const LOCKED: u64 = 23;
    pub const LOCK_LOST: u64 = 24;
}

/// The values of `Outcome.Presence` in `link.proto`.
mod presence {
    pub const UNSTATED: u64 = 0;
    pub const NO_VALUE: u64 = 1;
    pub const VALUE: u64 = 2;
}

/// An outcome with the fields that it has on the wire. `link.proto` says what each field means for
/// each code, and calls the field `timestamp` by the name `order`.
#[derive(Default)]
struct Flat<'a> {
    code: u64,
    value: &'a [u8],
    tag: u64,
    ttl_ms: u64,
    timestamp: u64,
    size: u64,
    presence: u64,
    flags: u64,
    version: u64,
}

/// Writes `outcome` as field number `field` of a message.
#[inline]
pub fn write(outcome: &Outcome, field: u64, out: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    let flat = flatten(outcome, &mut digits);
    let mut length = Length::default();
    flat.write(&mut length);
    out.begin(field, length.0);
    flat.write(out);
}

/// Returns the wire fields of `outcome`. A counter's sum travels as text, which is written into
/// `digits`.
#[inline(always)]
fn flatten<'a>(outcome: &'a Outcome, digits: &'a mut itoa::Buffer) -> Flat<'a> {
    let bare = |code| Flat { code, ..Flat::default() };
    let stored = |tag: Tag, ttl| Flat { tag: tag.0, ttl_ms: ttl_to_ms(ttl), ..bare(code::OK) };
    match *outcome {
        Outcome::Found(ref entry) => Flat::from(entry),
        Outcome::Described(Description { size, tag, version, ttl, flags }) => Flat {
            size,
            flags: flags_to_number(flags),
            version: version_to_number(version, tag),
            ..stored(tag, ttl)
        },
        Outcome::Expired { ref value, tag, flags, ago } => {
            let ttl_ms = ago.as_millis() as u64;
            let flags = flags_to_number(flags);
            Flat { value, tag: tag.0, ttl_ms, flags, ..bare(code::EXPIRED) }
        }
        Outcome::Miss => bare(code::MISS),
        Outcome::KnownAbsent => bare(code::KNOWN_ABSENT),
        Outcome::OverReplyLimit { size } => Flat { size, ..bare(code::NEEDS_ROOM) },
        Outcome::Stored { tag, ttl } => stored(tag, ttl),
        Outcome::ExpiryChanged { tag, ttl, version } => {
            Flat { timestamp: version.unwrap_or_default().0, ..stored(tag, ttl) }
        }
        Outcome::Counted { sum, tag, ttl, flags } => Flat {
            value: digits.format(sum).as_bytes(),
            flags: flags_to_number(flags),
            ..stored(tag, ttl)
        },
        Outcome::Removed { timestamp, had_value } => {
            let presence = match had_value {
                None => presence::UNSTATED,
                Some(false) => presence::NO_VALUE,
                Some(true) => presence::VALUE,
            };
            Flat { timestamp: timestamp.0, presence, ..bare(code::OK) }
        }
        Outcome::Taken { ref entry, timestamp } => {
            Flat { timestamp: timestamp.0, presence: presence::VALUE, ..entry.into() }
        }
        Outcome::Edited(Edited { ref entry, base, size }) => {
            Flat { code: code::EDITED, timestamp: base.0, size: size.into(), ..entry.into() }
        }
        Outcome::Changed(ref entry) => {
            Flat { code: code::CONDITION_FAILED, presence: presence::VALUE, ..entry.into() }
        }
        Outcome::NoValue { timestamp } => Flat {
            timestamp: timestamp.unwrap_or_default().0,
            presence: presence::NO_VALUE,
            ..bare(code::CONDITION_FAILED)
        },
        Outcome::Done => bare(code::OK),
        Outcome::ConditionFailed => bare(code::CONDITION_FAILED),
        Outcome::WrongKind => bare(code::WRONG_KIND),
        Outcome::NotANumber => bare(code::NOT_A_NUMBER),
        Outcome::Overflow => bare(code::OVERFLOW),
        Outcome::OverMaxValue { limit } => Flat { size: limit, ..bare(code::OVER_MAX_VALUE) },
        Outcome::OverResults { limit } => Flat { size: limit, ..bare(code::OVER_RESULTS) },
        Outcome::OverCapacity { limit } => Flat { size: limit, ..bare(code::OVER_CAPACITY) },
        Outcome::OverIndexShare { limit } => Flat { size: limit, ..bare(code::OVER_INDEX_SHARE) },
        Outcome::LockGrant(LockGrant { ref entry, size, max_size }) => Flat {
            code: code::LOCK_GRANTED,
            presence: if entry.is_some() { presence::VALUE } else { presence::NO_VALUE },
            size: size.into(),
            timestamp: max_size.into(),
            ..entry.as_ref().map(Flat::from).unwrap_or_default()
        },
        Outcome::Locked => bare(code::LOCKED),
        Outcome::LockLost => bare(code::LOCK_LOST),
        Outcome::PermitGranted(permit) => Flat { tag: permit.0, ..bare(code::PERMIT_GRANTED) },
        Outcome::PermitHeld(permit) => Flat { tag: permit.0, ..bare(code::PERMIT_HELD) },
        Outcome::Fetched { entry: Some(ref entry), timestamp } => {
            Flat { timestamp: timestamp.0, ..entry.into() }
        }
        Outcome::Fetched { entry: None, timestamp } => {
            Flat { timestamp: timestamp.0, ..bare(code::MISS) }
        }
        Outcome::Superseded => bare(code::SUPERSEDED),
        Outcome::Overtaken => bare(code::OVERTAKEN),
        Outcome::Unsure => bare(code::UNSURE),
        Outcome::Early => bare(code::EARLY),
        Outcome::Again => bare(code::AGAIN),
        Outcome::Unsupported => bare(code::UNSUPPORTED),
    }
}

/// Decodes the outcome of `action` from `bytes`, which must be a part of `buffer`. A value of more
/// than [`SMALL_VALUE`] bytes is a slice of `buffer`, and a smaller value is a copy.
#[inline]
pub fn read(bytes: &[u8], buffer: &Bytes, action: &Action) -> Result<Outcome, Malformed> {
    let flat = Flat::read(bytes)?;
    let tag = Tag(flat.tag);
    let ttl = ttl_from_ms(flat.ttl_ms);
    let timestamp = Timestamp(flat.timestamp);
    let flags = flags_from(flat.flags);
    let version = version_from(flat.version, tag);
    let value = || {
        if flat.value.len() <= SMALL_VALUE {
            Bytes::copy_from_slice(flat.value)
        } else {
            buffer.slice_ref(flat.value)
        }
    };
    let entry = || Entry { value: value(), tag, version, ttl, flags };
    Ok(match (flat.code, action) {
        (code::OK, _) => match action {
            Action::Get { .. }
            | Action::Query(_)
            | Action::GetAndExpire { .. }
            | Action::AskToLoad { .. } => Outcome::Found(entry()),
            Action::Describe => {
                // A node up to version 0.3 sends the value in place of its size.
                let size = flat.size.max(flat.value.len() as u64);
                Outcome::Described(Description { size, tag, version, ttl, flags })
            }
            Action::Set { .. } | Action::Fill { .. } => Outcome::Stored { tag, ttl },
            Action::Increment { .. } => {
                let sum = str::from_utf8(flat.value).ok().and_then(|digits| digits.parse().ok());
                Outcome::Counted { sum: sum.ok_or(Malformed::Encoding)?, tag, ttl, flags }
            }
            Action::GetAndDelete if flat.presence == presence::VALUE => {
                Outcome::Taken { entry: entry(), timestamp }
            }
            Action::Delete { .. } | Action::GetAndDelete => {
                let had_value = nonzero(flat.presence).map(|presence| presence == presence::VALUE);
                Outcome::Removed { timestamp, had_value }
            }
            Action::Expire { .. } => {
                Outcome::ExpiryChanged { tag, ttl, version: nonzero(flat.timestamp).map(Timestamp) }
            }
            Action::Fetch { .. } => Outcome::Fetched { entry: Some(entry()), timestamp },
            Action::Exists
            | Action::MarkUsed
            | Action::Renew
            | Action::Release
            | Action::GiveUpLoad { .. }
            | Action::PutCopy(_)
            | Action::EditCopy(_)
            | Action::DropCopy { .. } => Outcome::Done,
            Action::Edit(_) | Action::Lock(_) => return Err(Malformed::Encoding),
        },
        (code::MISS | code::NEEDS_ROOM, Action::Fetch { .. }) => {
            Outcome::Fetched { entry: None, timestamp }
        }
        (code::MISS, _) => Outcome::Miss,
        (code::EXPIRED, _) => {
            Outcome::Expired { value: value(), tag, flags, ago: Duration::from_millis(flat.ttl_ms) }
        }
        (code::KNOWN_ABSENT, _) => Outcome::KnownAbsent,
        (code::NEEDS_ROOM, _) => Outcome::OverReplyLimit { size: flat.size },
        (code::CONDITION_FAILED, _) if flat.presence == presence::NO_VALUE => {
            Outcome::NoValue { timestamp: nonzero(flat.timestamp).map(Timestamp) }
        }
        (code::CONDITION_FAILED, _) if flat.presence == presence::VALUE => {
            Outcome::Changed(entry())
        }
        (code::CONDITION_FAILED, _) => Outcome::ConditionFailed,
        (code::WRONG_KIND, _) => Outcome::WrongKind,
        (code::NOT_A_NUMBER, _) => Outcome::NotANumber,
        (code::OVERFLOW, _) => Outcome::Overflow,
        (code::OVER_MAX_VALUE, _) => Outcome::OverMaxValue { limit: flat.size },
        (code::OVER_RESULTS, _) => Outcome::OverResults { limit: flat.size },
        (code::OVER_CAPACITY, _) => Outcome::OverCapacity { limit: flat.size },
        (code::OVER_INDEX_SHARE, _) => Outcome::OverIndexShare { limit: flat.size },
        (code::PERMIT_GRANTED, _) => Outcome::PermitGranted(Permit(flat.tag)),
        (code::PERMIT_HELD, _) => Outcome::PermitHeld(Permit(flat.tag)),
        (code::SUPERSEDED, _) => Outcome::Superseded,
        (code::OVERTAKEN, _) => Outcome::Overtaken,
        (code::UNSURE, _) => Outcome::Unsure,
        (code::EDITED, _) => {
            Outcome::Edited(Edited { entry: entry(), base: timestamp, size: flat.size as u32 })
        }
        (code::LOCK_GRANTED, _) => Outcome::LockGrant(LockGrant {
            entry: (flat.presence == presence::VALUE).then(entry),
            size: flat.size as u32,
            max_size: flat.timestamp as u32,
        }),
        (code::LOCKED, _) => Outcome::Locked,
        (code::LOCK_LOST, _) => Outcome::LockLost,
        (code::EARLY, _) => Outcome::Early,
        (code::AGAIN, _) => Outcome::Again,
        _ => Outcome::Unsupported,
    })
}

impl<'a> From<&'a Entry> for Flat<'a> {
    #[inline]
    fn from(entry: &'a Entry) -> Self {
        Self {
            code: code::OK,
            value: &entry.value,
            tag: entry.tag.0,
            ttl_ms: ttl_to_ms(entry.ttl),
            flags: flags_to_number(entry.flags),
            version: version_to_number(entry.version, entry.tag),
            ..Self::default()
        }
    }
}

impl<'a> Flat<'a> {
    #[inline]
    fn write(&self, out: &mut impl Writer) {
        out.varint(1, self.code);
        out.bytes(2, self.value);
        out.fixed(3, self.tag);
        out.varint(4, self.ttl_ms);
        out.fixed(5, self.timestamp);
        out.varint(6, self.size);
        out.varint(7, self.presence);
        out.varint(8, self.flags);
        out.fixed(9, self.version);
    }

    #[inline]
    fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut flat = Self::default();
        let mut reader = Reader(bytes);
        while let Some((number, field)) = reader.field()? {
            match number {
                1 => flat.code = field.number()?,
                2 => flat.value = field.bytes()?,
                3 => flat.tag = field.number()?,
                4 => flat.ttl_ms = field.number()?,
                5 => flat.timestamp = field.number()?,
                6 => flat.size = field.number()?,
                7 => flat.presence = field.number()?,
                8 => flat.flags = field.number()?,
                9 => flat.version = field.number()?,
                _ => {}
            }
        }
        Ok(flat)
    }
}
