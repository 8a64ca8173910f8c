//! The commands and their results, whatever the dialect.

use crate::doors::words::unix_time;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Value};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use std::time::Duration;

pub const MAX_KEY: usize = 250;
/// A greater expiry is a Unix time.
const MAX_RELATIVE: i64 = 30 * 86_400;
/// What libmemcached makes of an expiry of -1.
const MINUS_ONE: i64 = u32::MAX as i64;

/// A command as far as a dialect has read it.
pub struct Head<Style> {
    pub command: Command,
    /// How that dialect is to write its reply.
    pub style: Style,
    /// The length of a value that is to follow.
    pub value: Option<u64>,
}

impl<Style> Head<Style> {
    /// The same, with its style in another form.
    #[inline]
    pub fn styled<Other>(self, convert: impl FnOnce(Style) -> Other) -> Head<Other> {
        Head { command: self.command, style: convert(self.style), value: self.value }
    }
}

#[derive(Debug)]
pub enum Command {
    OnKey(Key, Action),
    /// Follows the keys of a `get`, each of which is a request of its own.
    EndOfKeys,
    Flush(Expiry),
    /// With the name of a section, or none.
    Stats(Bytes),
    /// Lists the keys from this cursor on. Each page is a request of its own.
    Dump(u64),
    Version,
    /// It only waits for those before it.
    Nothing,
    Quit,
    ListMechanisms,
    SignIn {
        password: Bytes,
    },
    Refused(Failure),
    /// Broken framing, after which nothing can be understood.
    Broken(Failure),
}

impl Command {
    /// The name under which a command that has no key is shown to an operator.
    pub fn name(&self) -> &'static str {
        match self {
            Self::EndOfKeys => "get",
            Self::Flush(_) => "flush_all",
            Self::Stats(_) => "stats",
            Self::Dump(_) => "lru_crawler",
            Self::Version => "version",
            Self::Nothing => "mn",
            Self::Quit => "quit",
            Self::ListMechanisms | Self::SignIn { .. } => "auth",
            Self::OnKey(..) | Self::Refused(_) | Self::Broken(_) => "other",
        }
    }
}

/// What a command does to its key.
#[derive(Debug)]
pub enum Action {
    Get,
    /// A read that also changes the expiry, or leaves a placeholder on a miss.
    Fetch {
        touch: Option<Expiry>,
        create: Option<Expiry>,
    },
    Touch(Expiry),
    Store(Store),
    Delete {
        cas: Option<Tag>,
    },
    Count(Count),
    /// A `set` whose value was not taken, for this reason. The old value must go all the same.
    FailedSet(Error, Expiry),
}

#[derive(Debug)]
pub struct Store {
    pub mode: Mode,
    pub value: Bytes,
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: Option<Tag>,
    /// With this, appending or prepending to no value makes one.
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

#[derive(Debug)]
pub struct Count {
    pub delta: Delta,
    pub cas: Option<Tag>,
    /// The number to start from, and its expiry, if a miss is to make the counter.
    pub create: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
}

#[derive(Clone, Copy, Debug)]
pub enum Delta {
    Up(u64),
    Down(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expiry {
    /// It was given as 0.
    None,
    In(Duration),
    Past,
}

impl Expiry {
    #[inline]
    pub fn new(number: i64) -> Self {
        let left = match number {
            0 => return Self::None,
            ..0 | MINUS_ONE => Duration::ZERO,
            1..=MAX_RELATIVE => Duration::from_secs(number as u64),
            _ => Duration::from_secs(number as u64).saturating_sub(unix_time()),
        };
        if left.as_millis() == 0 { Self::Past } else { Self::In(left) }
    }

    /// The TTL of a new value, unless that is not to be kept at all.
    #[inline]
    pub fn of_new_value(self) -> Option<Ttl> {
        match self {
            Self::None => Some(Ttl::OfGroup),
            Self::In(ttl) => Some(Ttl::For(ttl)),
            Self::Past => None,
        }
    }
}

impl Store {
    /// One whose value is yet to be read.
    pub fn new(mode: Mode, flags: u32, expiry: Expiry, cas: Option<Tag>) -> Self {
        Self { mode, value: Bytes::new(), flags, expiry, cas, create: None }
    }

    /// Whether it replaces whatever the key has.
    pub fn is_plain_set(&self) -> bool {
        self.mode == Mode::Set && self.cas.is_none()
    }
}

/// How a command ended.
#[derive(Debug)]
pub enum Done {
    /// A read found this, or a counter is now at this.
    Found(Value),
    /// There was no value, and now there is this.
    Created(Value),
    /// With no tag if its expiry was past.
    Stored(Option<Tag>),
    /// It is done, and there is nothing to tell.
    Ok,
    NotFound,
    /// There is a value and its mode needs none, or the other way round.
    NotStored,
    /// The value has another CAS number.
    Changed,
    NotANumber,
    Text(&'static str),
    Stats(Vec<(&'static str, String)>),
}

/// Why a command was not carried out.
#[derive(Clone, Debug)]
pub enum Failure {
    /// With the name that the client gave. The command may also be known, and lack a part.
    UnknownCommand(Box<[u8]>),
    Malformed(String),
    NotAllowed(&'static str),
    /// Its value is over a limit.
    TooLarge,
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

/// Checks a key's length.
#[inline]
pub fn key(bytes: Bytes) -> Result<Key, Failure> {
    let key =
        Some(bytes).filter(|bytes| bytes.len() <= MAX_KEY).and_then(|bytes| Key::new(bytes).ok());
    key.ok_or_else(bad_line)
}

/// memcached's words for a key or a number that is not valid.
pub fn bad_line() -> Failure {
    Failure::malformed("bad command line format")
}
