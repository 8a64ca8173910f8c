//! The commands and their results, whatever the dialect.
//!
//! memcached gives each value a *CAS number*, on which a later write can be made conditional. Here
//! that number is the entry's tag.

use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Value};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use std::time::Duration;

/// The longest key in bytes, as in memcached. A command with a longer key is refused.
pub const MAX_KEY: usize = 250;
/// An expiry of up to 30 days counts from now. A greater number is a Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 86_400;
/// libmemcached sends an expiry of -1 as this unsigned number.
const MINUS_ONE: i64 = u32::MAX as i64;

/// A request without its value: the command line, or the part of a binary packet before the value.
pub struct Head<Style> {
    pub command: Command,
    /// How the dialect is to write the reply.
    pub style: Style,
    /// The length in bytes of the value that follows the head, or `None` if no value follows.
    pub value_length: Option<u64>,
}

impl<Style> Head<Style> {
    /// Returns the same head with `convert` applied to its style.
    #[inline]
    pub fn map_style<Other>(self, convert: impl FnOnce(Style) -> Other) -> Head<Other> {
        Head { command: self.command, style: convert(self.style), value_length: self.value_length }
    }
}

#[derive(Debug)]
pub enum Command {
    OnKey(Key, Action),
    /// Writes the `END` of a text `get` or `gat`. Each of the keys before it is a request of its
    /// own.
    EndOfKeys,
    /// `flush_all`, with its delay.
    Flush(Expiry),
    /// `stats`, with the name of a section. The name is empty for the general figures.
    Stats(Bytes),
    /// `lru_crawler metadump`, from this cursor on. Each page of keys is a request of its own.
    Dump(u64),
    Version,
    /// Does nothing, but is answered only after all earlier commands have ended.
    Noop,
    Quit,
    /// Lists the SASL mechanisms that a client can sign in with.
    ListMechanisms,
    SignIn {
        password: Bytes,
    },
    /// A request that is answered with an error, after which the connection goes on.
    Refused(Failure),
    /// An `add`, `replace`, `append`, `prepend` or `cas` whose value was refused with `error`, for
    /// its size or for overload. `expiry` is `None` if the entry was to keep its own.
    RefusedStore {
        key: Key,
        expiry: Option<Expiry>,
        error: Error,
    },
    /// A request whose end cannot be found. It is answered with an error, and the connection is
    /// closed.
    Broken(Failure),
}

impl Command {
    /// Returns the name under which the slow log and the list of clients show a command that has no
    /// key.
    pub fn name(&self) -> &'static str {
        match self {
            Self::EndOfKeys => "get",
            Self::Flush(_) => "flush_all",
            Self::Stats(_) => "stats",
            Self::Dump(_) => "lru_crawler",
            Self::Version => "version",
            Self::Noop => "mn",
            Self::Quit => "quit",
            Self::ListMechanisms | Self::SignIn { .. } => "auth",
            Self::OnKey(..) | Self::Refused(_) | Self::RefusedStore { .. } | Self::Broken(_) => {
                "other"
            }
        }
    }
}

/// What a command does to its key.
#[derive(Debug)]
pub enum Action {
    Get,
    /// A read that may also write.
    Fetch {
        /// The expiry to give to the value.
        touch: Option<Expiry>,
        /// With this, a miss stores a *placeholder* with this expiry. That is an empty value which
        /// tells later readers that one client is already computing the real value.
        create: Option<Expiry>,
    },
    /// Changes the expiry without reading the value.
    Touch(Expiry),
    Store(Store),
    Delete {
        cas: Option<Tag>,
    },
    /// `incr` or `decr`.
    Arithmetic(Arithmetic),
    /// A `set` whose value was refused with this error, for its size or for overload. The key's old
    /// value must still be deleted, since a `noreply` client never learns of the error.
    FailedSet(Error, Expiry),
}

/// `set`, `add`, `replace`, `append`, `prepend` or `cas`.
#[derive(Debug)]
pub struct Store {
    pub mode: Mode,
    pub value: Bytes,
    pub flags: u32,
    pub expiry: Expiry,
    /// If this is set, the key's value must have this CAS number.
    pub cas: Option<Tag>,
    /// With this, an append or a prepend that finds no value creates one with this expiry.
    pub create: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// A change to a counter, which is a value that is an unsigned 64-bit decimal number.
#[derive(Debug)]
pub struct Arithmetic {
    pub delta: Delta,
    /// If this is set, the key's value must have this CAS number.
    pub cas: Option<Tag>,
    /// The counter to create if the key has no value. Without this, a miss is `NotFound`.
    pub create: Option<NewCounter>,
    /// The expiry to give to the counter.
    pub touch: Option<Expiry>,
}

/// A counter that is created on a miss. The delta is not applied to it.
#[derive(Clone, Copy, Debug)]
pub struct NewCounter {
    pub initial: u64,
    pub expiry: Expiry,
}

#[derive(Clone, Copy, Debug)]
pub enum Delta {
    /// Adds this amount. The counter wraps around at 2^64.
    Up(u64),
    /// Subtracts this amount. The counter stops at 0.
    Down(u64),
}

/// An expiry that a client has given, relative to the moment at which it was parsed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expiry {
    /// The expiry was given as 0. A new value then gets its group's TTL, and a value that is
    /// touched never expires.
    Zero,
    In(Duration),
    /// The expiry is negative or has passed, so the command leaves the key without a value.
    Past,
}

impl Expiry {
    /// Interprets an expiry as memcached does: as seconds from now, or as a Unix time.
    #[inline]
    pub fn new(number: i64) -> Self {
        let left = match number {
            0 => return Self::Zero,
            ..0 | MINUS_ONE => Duration::ZERO,
            1..=MAX_RELATIVE_SECONDS => Duration::from_secs(number as u64),
            _ => Duration::from_secs(number as u64).saturating_sub(unix_time()),
        };
        if left.as_millis() == 0 { Self::Past } else { Self::In(left) }
    }

    /// Returns the TTL of a value that is stored with this expiry, or `None` if the expiry is past.
    #[inline]
    pub fn ttl_for_new_value(self) -> Option<Ttl> {
        match self {
            Self::Zero => Some(Ttl::OfGroup),
            Self::In(ttl) => Some(Ttl::For(ttl)),
            Self::Past => None,
        }
    }
}

impl Store {
    /// Makes a store with an empty value. The parser fills the value in once that has arrived.
    pub fn new(mode: Mode, flags: u32, expiry: Expiry, cas: Option<Tag>) -> Self {
        Self { mode, value: Bytes::new(), flags, expiry, cas, create: None }
    }

    /// Whether this is a `set` with no condition, which replaces whatever the key has.
    pub fn is_plain_set(&self) -> bool {
        self.mode == Mode::Set && self.cas.is_none()
    }
}

/// The result of a command that has run.
#[derive(Debug)]
pub enum Done {
    /// The value that a read has found, or the new value of a counter.
    Found(Value),
    /// The key had no value, and the command has created this placeholder or counter.
    Created(Value),
    /// A value was stored or touched, and has this tag. There is no tag if the expiry was past.
    Stored(Option<Tag>),
    /// The command has succeeded, and has nothing to report.
    Ok,
    NotFound,
    /// An `add` has found a value, or a `replace`, `append` or `prepend` has found none.
    NotStored,
    /// The key's value does not have the CAS number that the client gave.
    CasMismatch,
    /// `incr` or `decr` has found a value that is not a number.
    NotANumber,
    /// The version, or the list of SASL mechanisms.
    Text(&'static str),
    /// The name and the value of each figure.
    Stats(Vec<(&'static str, String)>),
}

/// Why a command was not carried out.
#[derive(Clone, Debug)]
pub enum Failure {
    /// No command has this name, or the command has the wrong number of arguments. The name is used
    /// only to count the refusal.
    UnknownCommand(Box<[u8]>),
    Malformed(String),
    /// The client has not signed in, has given a wrong password, or lacks the rights.
    NotAllowed(&'static str),
    /// The value is over a size limit.
    TooLarge,
    /// The cache has failed in any other way, such as by overload or a node that is down.
    Cache(Error),
}

impl Failure {
    pub fn unknown(name: impl AsRef<[u8]>) -> Self {
        Self::UnknownCommand(name.as_ref().into())
    }

    pub fn malformed(cause: &str) -> Self {
        Self::Malformed(cause.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if matches!(error, Error::TooLarge(_)) { Self::TooLarge } else { Self::Cache(error) }
    }
}

pub type Answer = Result<Done, Failure>;

/// Makes a key of `bytes`, or fails if they are empty or longer than [`MAX_KEY`].
#[inline]
pub fn key(bytes: Bytes) -> Result<Key, Failure> {
    if bytes.len() > MAX_KEY {
        return Err(bad_line());
    }
    Key::new(bytes).map_err(|_| bad_line())
}

/// Returns the failure, in memcached's words, for a key or a number that is not valid.
pub fn bad_line() -> Failure {
    Failure::malformed("bad command line format")
}
