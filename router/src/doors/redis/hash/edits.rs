//! The commands that change a hash. Nothing here does I/O.

use super::fields::Fields;
use crate::commands::Draft;
use crate::data::Limits;
use crate::doors::redis::args::{Args, integer, wrong_count};
use crate::doors::redis::float;
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use bytes::Bytes;
use ringcache_common::command::Ttl;
use ringcache_common::link::Flags;

#[derive(Clone, Debug)]
pub enum HashEdit {
    /// The words are names and values in turn. `HMSET` does not say how many were new.
    Set {
        words: Vec<Bytes>,
        is_counted: bool,
    },
    SetIfAbsent(Bytes, Bytes),
    Delete(Vec<Bytes>),
    Increment(Bytes, i64),
    IncrementByFloat(Bytes, float::Number),
}

impl HashEdit {
    /// `HSET` and `HMSET`.
    pub fn set(args: &mut Args, is_counted: bool) -> Result<Self, Refusal> {
        if args.rest().len() % 2 == 1 {
            return Err(wrong_count(args.name));
        }
        Ok(Self::Set { words: args.take_rest(), is_counted })
    }

    /// `HINCRBYFLOAT`.
    pub fn increment_by_float(args: &mut Args) -> Result<Self, Refusal> {
        let (name, by) = (args.word()?, float::Number::parse(&args.word()?)?);
        if !by.is_finite() {
            return Err(Refusal::new("value is NaN or Infinity"));
        }
        Ok(Self::IncrementByFloat(name, by))
    }

    /// Does it to `draft`, which has this `hash` or no value. A failure leaves that as it was.
    pub fn apply(&self, hash: Option<&Bytes>, draft: &mut Draft, limits: &Limits) -> Answer {
        let mut fields = hash.map(|hash| Fields::decode(hash)).transpose()?.unwrap_or_default();
        let sum: Bytes;
        let reply = match self {
            Self::Set { words, is_counted } => {
                let (pairs, _) = words.as_chunks();
                let new = fields.set(pairs.iter().map(|[name, value]| (&name[..], &value[..])));
                if *is_counted { Reply::Integer(new as i64) } else { Reply::OK }
            }
            Self::SetIfAbsent(name, _) if fields.get(name).is_some() => {
                return Ok(Reply::Integer(0));
            }
            Self::SetIfAbsent(name, value) => {
                fields.set_one(name, value);
                Reply::Integer(1)
            }
            Self::Delete(names) => match fields.remove(names) {
                0 => return Ok(Reply::Integer(0)),
                removed => Reply::Integer(removed as i64),
            },
            Self::Increment(name, by) => {
                let not_one = || Refusal::new("hash value is not an integer").conflict();
                let old = fields.get(name).map_or(Some(0), integer).ok_or_else(not_one)?;
                let number = old.checked_add(*by).ok_or_else(Refusal::overflow)?;
                sum = number.to_string().into();
                fields.set_one(name, &sum);
                Reply::Integer(number)
            }
            Self::IncrementByFloat(name, by) => {
                let old = float::Number::parse(fields.get(name).unwrap_or(b"0"))
                    .map_err(|_| Refusal::new("hash value is not a float").conflict())?;
                sum = old.plus(*by)?.into();
                fields.set_one(name, &sum);
                Reply::Bulk(sum.clone())
            }
        };
        match fields.all() {
            [] => draft.delete(),
            _ => draft.set(fields.encode(limits)?, Ttl::Kept, Flags::HASH),
        }
        Ok(reply)
    }
}
