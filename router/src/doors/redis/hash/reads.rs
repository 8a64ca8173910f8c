//! The commands that read a hash. Nothing here does I/O.

use super::fields::{Field, Fields, MAX_BYTES, MAX_FIELDS};
use crate::commands::Pattern;
use crate::doors::redis::args::Args;
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use crate::doors::words::number;
use bytes::Bytes;
use ringcache_common::budget::{Budget, SMALL};
use ringcache_common::error::Error;

/// The most steps that the pattern of an `HSCAN` may take.
const MAX_MATCHING: usize = 1 << 24;
/// Roughly what a field of a reply takes besides its bytes, while the reply is built and written.
const FIELD_BYTES: usize = 160;
/// A read of a larger hash, or of more fields, takes over a tenth of a millisecond or so.
const QUICK_BYTES: usize = 16 * 1024;
const QUICK_FIELDS: u64 = 1000;

#[derive(Clone, Debug)]
pub enum HashRead {
    Value(Bytes),
    Values(Vec<Bytes>),
    Exists(Bytes),
    Length(Bytes),
    Count,
    All,
    AllNames,
    AllValues,
    /// Redis looks at the options only once it has found a hash.
    Scan(Result<Pattern, Refusal>),
    RandomName,
    /// A negative count allows repeats.
    Random {
        count: i64,
        with_values: bool,
    },
}

impl HashRead {
    /// `HSCAN key cursor [MATCH pattern] [COUNT n]`
    pub fn scan(args: &mut Args) -> Result<Self, Refusal> {
        number::<u64>(&args.word()?).ok_or_else(|| Refusal::new("invalid cursor"))?;
        let mut options = || {
            let mut pattern = Pattern::everything();
            while let Some(option) = args.option() {
                match option.as_str() {
                    "MATCH" => pattern = Pattern::new(&args.word()?)?,
                    "COUNT" if args.integer()? > 0 => {}
                    _ => return Err(Refusal::syntax()),
                }
            }
            Ok(pattern)
        };
        let pattern = options();
        args.take_rest();
        Ok(Self::Scan(pattern))
    }

    /// `HRANDFIELD key [count [WITHVALUES]]`
    pub fn random(args: &mut Args) -> Result<Self, Refusal> {
        if args.rest().is_empty() {
            return Ok(Self::RandomName);
        }
        let (count, most) = (args.integer()?, i64::MAX);
        if count < -most {
            let cause = format!("value is out of range, value must between -{most} and {most}");
            return Err(Refusal::new(cause));
        }
        let with_values = match args.option().as_deref() {
            None => false,
            Some("WITHVALUES") if args.rest().is_empty() => true,
            Some(_) => return Err(Refusal::syntax()),
        };
        if with_values && count.abs() > most / 2 {
            return Err(Refusal::new("value is out of range"));
        }
        Ok(Self::Random { count, with_values })
    }

    pub fn takes_long(&self, hash: &Bytes) -> bool {
        hash.len() > QUICK_BYTES
            || matches!(self, Self::Random { count, .. } if count.unsigned_abs() > QUICK_FIELDS)
    }

    /// Roughly the most memory that the reply takes, for a hash with these fields.
    fn reply_bytes(&self, all: &[Field]) -> usize {
        let sizes = || all.iter().map(|(name, value)| name.len() + value.len());
        let repeating = |count: usize| (count, count * sizes().max().unwrap_or(0));
        let (count, bytes) = match self {
            Self::Values(names) => repeating(names.len()),
            Self::Random { count: count @ ..0, .. } => {
                repeating(MAX_FIELDS.min(count.unsigned_abs() as usize))
            }
            Self::All | Self::AllNames | Self::AllValues | Self::Scan(_) | Self::Random { .. } => {
                (all.len(), sizes().sum())
            }
            _ => (0, 0),
        };
        count * FIELD_BYTES + bytes.min(MAX_BYTES)
    }

    /// The reply for a key that has this `hash`, or none. A long one is built only if it has room.
    pub fn answer(&self, hash: Option<&Bytes>, budget: &Budget) -> Answer {
        let fields = hash.map(|hash| Fields::decode(hash)).transpose()?.unwrap_or_default();
        let bytes = self.reply_bytes(fields.all()) as u64;
        let _room = (bytes > SMALL).then(|| budget.reserve(bytes)).transpose()?;
        let bulk = |part: &[u8]| Reply::value(hash.map(|hash| hash.slice_ref(part)));
        // A slice would keep all of the hash alive, for as long as its transaction lasts.
        let apart = |part: &[u8]| match part.len() as u64 {
            ..=SMALL => Reply::Bulk(Bytes::copy_from_slice(part)),
            _ => bulk(part),
        };
        let pair = |&(name, value): &Field| (bulk(name), bulk(value));
        let all = fields.all();
        Ok(match self {
            Self::Value(name) => fields.get(name).map_or(Reply::Null, apart),
            Self::Values(names) => {
                let values = fields.get_each(names);
                check_size(values.iter().flatten().map(|value| value.len()))?;
                Reply::Array(values.into_iter().map(|it| it.map_or(Reply::Null, apart)).collect())
            }
            Self::Exists(name) => Reply::yes_or_no(fields.get(name).is_some()),
            Self::Length(name) => Reply::Integer(fields.get(name).map_or(0, <[u8]>::len) as i64),
            Self::Count => Reply::Integer(all.len() as i64),
            Self::All => Reply::Map(all.iter().map(pair).collect()),
            Self::AllNames => Reply::Array(all.iter().map(|(name, _)| apart(name)).collect()),
            Self::AllValues => Reply::Array(all.iter().map(|(_, value)| bulk(value)).collect()),
            Self::Scan(pattern) => {
                let found = if all.is_empty() { Vec::new() } else { matching(all, pattern)? };
                let flat = found.into_iter().flat_map(|(name, value)| [bulk(name), bulk(value)]);
                // The whole hash has come anyway, so one step does it.
                Reply::Array(vec![Reply::bulk("0"), Reply::Array(flat.collect())])
            }
            Self::RandomName => fastrand::choice(all).map_or(Reply::Null, |(name, _)| apart(name)),
            Self::Random { count, with_values: true } => {
                let picked = pick(all, *count)?;
                check_size(picked.iter().map(|(name, value)| name.len() + value.len()))?;
                Reply::Pairs(picked.iter().map(pair).collect())
            }
            Self::Random { count, with_values: false } => {
                let picked = pick(all, *count)?;
                check_size(picked.iter().map(|(name, _)| name.len()))?;
                Reply::Array(picked.iter().map(|(name, _)| bulk(name)).collect())
            }
        })
    }
}

/// A reply can repeat a field, and could then be of any size.
fn check_size(sizes: impl Iterator<Item = usize>) -> Result<(), Error> {
    if sizes.sum::<usize>() > MAX_BYTES {
        return Err(Error::too_large(
            "a reply that repeats the fields of a hash",
            MAX_BYTES as u64,
        ));
    }
    Ok(())
}

fn matching<'a>(
    all: &[Field<'a>],
    pattern: &Result<Pattern, Refusal>,
) -> Result<Vec<Field<'a>>, Refusal> {
    let pattern = pattern.as_ref().map_err(Refusal::clone)?;
    if all.iter().map(|(name, _)| pattern.cost(name)).sum::<usize>() > MAX_MATCHING {
        return Err(Refusal::unsupported("the pattern is too long for a hash with these names"));
    }
    Ok(all.iter().copied().filter(|(name, _)| pattern.matches(name)).collect())
}

fn pick<'a>(all: &[Field<'a>], count: i64) -> Result<Vec<Field<'a>>, Error> {
    let wanted = count.unsigned_abs() as usize;
    if all.is_empty() || count >= all.len() as i64 {
        Ok(all.to_vec())
    } else if count >= 0 {
        Ok(fastrand::choose_multiple(all.iter().copied(), wanted))
    } else if wanted <= MAX_FIELDS {
        Ok((0..wanted).map(|_| all[fastrand::usize(..all.len())]).collect())
    } else {
        Err(Error::TooLarge(format!("HRANDFIELD gives {MAX_FIELDS} fields at most")))
    }
}
