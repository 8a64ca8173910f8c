//! Reads what follows the key, for the commands where that is more than a word.

use super::args::{Args, integer};
use super::reply::Refusal;
use super::step::{ExpireIf, Expiry, Read, Set, SetIf, SetReply, Step, Unit};
use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::Ttl;
use std::time::Duration;

/// How a command gives an expiry.
#[derive(Clone, Copy)]
pub enum Time {
    FromNow(Unit),
    Since1970(Unit),
}

impl Time {
    fn of_option(option: &str) -> Option<Self> {
        match option {
            "EX" => Some(Self::FromNow(Unit::Seconds)),
            "PX" => Some(Self::FromNow(Unit::Milliseconds)),
            "EXAT" => Some(Self::Since1970(Unit::Seconds)),
            "PXAT" => Some(Self::Since1970(Unit::Milliseconds)),
            _ => None,
        }
    }

    /// `None` if the date does not fit in 64 bits of milliseconds.
    fn expiry(self, number: i64) -> Option<Expiry> {
        let now = unix_time().as_millis() as i64;
        let date = match self {
            Self::FromNow(unit) => number.checked_mul(unit as i64)?.checked_add(now)?,
            Self::Since1970(unit) => number.checked_mul(unit as i64)?,
        };
        Some(if date > now {
            Expiry::In(Duration::from_millis(date.abs_diff(now)))
        } else {
            Expiry::Past
        })
    }

    /// For the commands that take only a positive number.
    fn positive(self, word: &[u8], args: &Args) -> Result<Expiry, Refusal> {
        let number = integer(word).ok_or_else(Refusal::not_an_integer)?;
        self.expiry(number).filter(|_| number > 0).ok_or_else(|| bad_time(args))
    }
}

fn bad_time(args: &Args) -> Refusal {
    Refusal::new(format!("invalid expire time in '{}' command", args.name))
}

/// The one option about expiry that a command may have. It may be repeated, and the last counts.
#[derive(Default)]
struct ExpiryOption {
    name: Option<String>,
    time: Option<(Time, Bytes)>,
}

impl ExpiryOption {
    /// `bare` is the command's option that takes no time.
    fn take(&mut self, option: String, bare: &str, args: &mut Args) -> Result<(), Refusal> {
        if self.name.as_ref().is_some_and(|earlier| *earlier != option) {
            return Err(Refusal::syntax());
        } else if option != bare {
            self.time = Some((Time::of_option(&option).ok_or_else(Refusal::syntax)?, args.word()?));
        }
        self.name = Some(option);
        Ok(())
    }
}

fn ttl_of(expiry: Expiry) -> Option<Ttl> {
    match expiry {
        Expiry::Past => None,
        Expiry::In(ttl) => Some(Ttl::For(ttl)),
        Expiry::Never => Some(Ttl::Unlimited),
    }
}

/// `SET key value [NX | XX] [GET] [EX n | PX n | EXAT n | PXAT n | KEEPTTL]`
pub fn set(args: &mut Args) -> Result<Step, Refusal> {
    let value = args.word()?;
    let (mut only_if, mut reply, mut expiry) =
        (SetIf::Always, SetReply::OkOrNull, ExpiryOption::default());
    while let Some(option) = args.option() {
        match option.as_str() {
            "NX" if only_if != SetIf::Present => only_if = SetIf::Absent,
            "XX" if only_if != SetIf::Absent => only_if = SetIf::Present,
            "GET" => reply = SetReply::OldValue,
            _ => expiry.take(option, "KEEPTTL", args)?,
        }
    }
    let ttl = match expiry {
        ExpiryOption { name: None, .. } => Some(Ttl::OfGroup),
        ExpiryOption { time: None, .. } => Some(Ttl::Kept),
        ExpiryOption { time: Some((time, word)), .. } => ttl_of(time.positive(&word, args)?),
    };
    Ok(Step::Set(Set { value, ttl, only_if, reply }))
}

/// `SETEX key time value`
pub fn set_for(args: &mut Args, unit: Unit) -> Result<Step, Refusal> {
    let ttl = ttl_of(Time::FromNow(unit).positive(&args.word()?, args)?);
    Ok(Step::Set(Set {
        value: args.word()?,
        ttl,
        only_if: SetIf::Always,
        reply: SetReply::OkOrNull,
    }))
}

/// `SETNX key value` and `GETSET key value`
pub fn set_with(args: &mut Args, only_if: SetIf, reply: SetReply) -> Result<Step, Refusal> {
    Ok(Step::Set(Set { value: args.word()?, ttl: Some(Ttl::OfGroup), only_if, reply }))
}

/// `GETEX key [EX n | PX n | EXAT n | PXAT n | PERSIST]`
pub fn get_and_expire(args: &mut Args) -> Result<Step, Refusal> {
    let mut expiry = ExpiryOption::default();
    while let Some(option) = args.option() {
        expiry.take(option, "PERSIST", args)?;
    }
    Ok(match expiry {
        ExpiryOption { name: None, .. } => Step::Read(Read::Value),
        ExpiryOption { time: None, .. } => Step::GetAndExpire(Expiry::Never),
        ExpiryOption { time: Some((time, word)), .. } => {
            Step::GetAndExpire(time.positive(&word, args)?)
        }
    })
}

/// `EXPIRE key time [NX | XX | GT | LT]`
pub fn expire(args: &mut Args, time: Time) -> Result<Step, Refusal> {
    let (number, mut only_if) = (args.integer(), ExpireIf::default());
    while let Some(option) = args.option() {
        match option.as_str() {
            "NX" => only_if.has_none = true,
            "XX" => only_if.has_one = true,
            "GT" => only_if.is_later = true,
            "LT" => only_if.is_sooner = true,
            _ => return Err(Refusal::new(format!("Unsupported option {option}"))),
        }
    }
    if only_if.has_none && (only_if.has_one || only_if.is_later || only_if.is_sooner) {
        return Err(Refusal::new(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if only_if.is_later && only_if.is_sooner {
        return Err(Refusal::new("GT and LT options at the same time are not compatible"));
    }
    Ok(Step::Expire(time.expiry(number?).ok_or_else(|| bad_time(args))?, only_if))
}

/// `SETRANGE key offset value`
pub fn set_range(args: &mut Args) -> Result<Step, Refusal> {
    let offset = args.integer()?.try_into().map_err(|_| Refusal::new("offset is out of range"))?;
    Ok(Step::SetRange { offset, bytes: args.word()? })
}

/// `DECRBY key number`
pub fn decrement(args: &mut Args) -> Result<Step, Refusal> {
    args.integer()?
        .checked_neg()
        .map(Step::Increment)
        .ok_or_else(|| Refusal::new("decrement would overflow"))
}
