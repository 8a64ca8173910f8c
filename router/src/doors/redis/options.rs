//! Parses the arguments of the commands on strings and expiries, where the parsing is too long for
//! a row of the table. Each public function is called after the key has been taken.

use super::action::{ExpireIf, Expiry, KeyAction, Read, Set, SetIf, SetReply, Unit};
use super::args::{Args, integer};
use super::reply::Refusal;
use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::Ttl;
use std::time::Duration;

/// How a command states an expiry: as a duration from now, or as a Unix time.
#[derive(Clone, Copy)]
pub enum Time {
    FromNow(Unit),
    Since1970(Unit),
}

impl Time {
    /// Returns how the number after `option` is meant, or `None` if the option is not an expiry.
    fn of_option(option: &str) -> Option<Self> {
        match option {
            "EX" => Some(Self::FromNow(Unit::Seconds)),
            "PX" => Some(Self::FromNow(Unit::Milliseconds)),
            "EXAT" => Some(Self::Since1970(Unit::Seconds)),
            "PXAT" => Some(Self::Since1970(Unit::Milliseconds)),
            _ => None,
        }
    }

    /// Returns the expiry that `number` stands for, or `None` if its Unix time in milliseconds does
    /// not fit in 64 bits.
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

    /// Parses `word` as an expiry, for the commands that refuse zero and negative numbers. `args`
    /// supplies the name of the command for the error.
    fn parse_positive(self, word: &[u8], args: &Args) -> Result<Expiry, Refusal> {
        let number = integer(word).ok_or_else(Refusal::not_an_integer)?;
        self.expiry(number).filter(|_| number > 0).ok_or_else(|| bad_time(args))
    }
}

fn bad_time(args: &Args) -> Refusal {
    Refusal::new(format!("invalid expire time in '{}' command", args.name))
}

/// The expiry option of a `SET` or a `GETEX`. Two different options are a syntax error. The same
/// option may be repeated, and then the last one counts.
#[derive(Default)]
struct ExpiryOption {
    /// The option's name, or `None` if no expiry option has been given.
    name: Option<String>,
    /// The option's argument, if it takes one. The number is parsed after all the options, since
    /// Redis reports a syntax error before a bad number.
    time: Option<(Time, Bytes)>,
}

impl ExpiryOption {
    /// Records `option`, and takes its time from `args`. `option_without_time` is the command's one
    /// expiry option that has no argument: `KEEPTTL` or `PERSIST`.
    fn take(
        &mut self,
        option: String,
        option_without_time: &str,
        args: &mut Args,
    ) -> Result<(), Refusal> {
        if self.name.as_ref().is_some_and(|earlier| *earlier != option) {
            return Err(Refusal::syntax());
        } else if option != option_without_time {
            self.time = Some((Time::of_option(&option).ok_or_else(Refusal::syntax)?, args.word()?));
        }
        self.name = Some(option);
        Ok(())
    }
}

/// Returns the TTL with which to store a value, or `None` if the expiry is in the past.
fn ttl_of(expiry: Expiry) -> Option<Ttl> {
    match expiry {
        Expiry::Past => None,
        Expiry::In(ttl) => Some(Ttl::For(ttl)),
        Expiry::Never => Some(Ttl::Unlimited),
    }
}

/// `SET key value [NX | XX] [GET] [EX n | PX n | EXAT n | PXAT n | KEEPTTL]`
pub fn set(args: &mut Args) -> Result<KeyAction, Refusal> {
    let value = args.word()?;
    let mut only_if = SetIf::Always;
    let mut reply = SetReply::OkOrNull;
    let mut expiry = ExpiryOption::default();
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
        ExpiryOption { time: Some((time, word)), .. } => ttl_of(time.parse_positive(&word, args)?),
    };
    Ok(KeyAction::Set(Set { value, ttl, only_if, reply }))
}

/// `SETEX key seconds value` and `PSETEX key milliseconds value`
pub fn set_for(args: &mut Args, unit: Unit) -> Result<KeyAction, Refusal> {
    let ttl = ttl_of(Time::FromNow(unit).parse_positive(&args.word()?, args)?);
    Ok(KeyAction::Set(Set {
        value: args.word()?,
        ttl,
        only_if: SetIf::Always,
        reply: SetReply::OkOrNull,
    }))
}

/// `SETNX key value` and `GETSET key value`
pub fn set_with(args: &mut Args, only_if: SetIf, reply: SetReply) -> Result<KeyAction, Refusal> {
    Ok(KeyAction::Set(Set { value: args.word()?, ttl: Some(Ttl::OfGroup), only_if, reply }))
}

/// `GETEX key [EX n | PX n | EXAT n | PXAT n | PERSIST]`
pub fn get_and_expire(args: &mut Args) -> Result<KeyAction, Refusal> {
    let mut expiry = ExpiryOption::default();
    while let Some(option) = args.option() {
        expiry.take(option, "PERSIST", args)?;
    }
    Ok(match expiry {
        ExpiryOption { name: None, .. } => KeyAction::Read(Read::Value),
        ExpiryOption { time: None, .. } => KeyAction::GetAndExpire(Expiry::Never),
        ExpiryOption { time: Some((time, word)), .. } => {
            KeyAction::GetAndExpire(time.parse_positive(&word, args)?)
        }
    })
}

/// `EXPIRE key time [NX | XX | GT | LT]`, and likewise `PEXPIRE`, `EXPIREAT` and `PEXPIREAT`
pub fn expire(args: &mut Args, time: Time) -> Result<KeyAction, Refusal> {
    // As in Redis, a bad option is reported before a bad number.
    let number = args.integer();
    let mut only_if = ExpireIf::default();
    while let Some(option) = args.option() {
        match option.as_str() {
            "NX" => only_if.has_no_expiry = true,
            "XX" => only_if.has_expiry = true,
            "GT" => only_if.is_later = true,
            "LT" => only_if.is_sooner = true,
            _ => return Err(Refusal::new(format!("Unsupported option {option}"))),
        }
    }
    if only_if.has_no_expiry && (only_if.has_expiry || only_if.is_later || only_if.is_sooner) {
        return Err(Refusal::new(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if only_if.is_later && only_if.is_sooner {
        return Err(Refusal::new("GT and LT options at the same time are not compatible"));
    }
    Ok(KeyAction::Expire(time.expiry(number?).ok_or_else(|| bad_time(args))?, only_if))
}

/// `SETRANGE key offset value`
pub fn set_range(args: &mut Args) -> Result<KeyAction, Refusal> {
    let offset = args.integer()?.try_into().map_err(|_| Refusal::new("offset is out of range"))?;
    Ok(KeyAction::SetRange { offset, bytes: args.word()? })
}

/// `DECRBY key number`
pub fn decrement(args: &mut Args) -> Result<KeyAction, Refusal> {
    args.integer()?
        .checked_neg()
        .map(KeyAction::Increment)
        .ok_or_else(|| Refusal::new("decrement would overflow"))
}
