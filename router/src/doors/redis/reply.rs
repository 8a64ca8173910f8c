//! Replies, and their bytes in each version of the protocol.
//!
//! A command builds its [`Reply`] with the types of RESP3. For a RESP2 client, [`Reply::write`]
//! substitutes the type that Redis would send.

use super::collections::{Grouping, MemberList};
use bytes::Bytes;
use ringcache_common::budget::{OverBudget, SMALL};
use ringcache_common::error::Error;
use ringcache_common::key::KeyError;
use ringcache_common::pipeline::Output;
use ringcache_common::program::metrics::Ending;

/// The version of the protocol that a connection speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resp {
    Two = 2,
    Three = 3,
}

/// A value that is sent to a client.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// A simple string, such as `OK`.
    Status(Bytes),
    Error(Refusal),
    Integer(i64),
    Bulk(Bytes),
    /// The three letters that name a format, such as `txt`, and a text in that format.
    Verbatim([u8; 3], Bytes),
    /// A floating-point number, already printed.
    Double(String),
    /// The digits of an integer of any size.
    BigNumber(Bytes),
    Boolean(bool),
    Null,
    /// A null that RESP2 writes as `*-1`, and not as `$-1`. `EXEC` gives it if a watched key has
    /// changed.
    NullArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    /// Members of a collection, which stay packed until they are written.
    Members(MemberList),
}

/// An error reply. Besides the codes of Redis, there are two for commands that Redis would have
/// run: `UNSUPPORTED` if trying again cannot help, and `UNAVAILABLE` if it may.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    /// The message, which starts with a code such as `ERR`.
    pub text: Box<str>,
    /// How the request is counted in the metrics.
    pub ending: Ending,
}

/// The result of a command: its reply, or its error reply.
pub type Answer = Result<Reply, Refusal>;

impl Refusal {
    /// Returns a refusal with the usual code, `ERR`.
    pub fn new(cause: impl std::fmt::Display) -> Self {
        Self::coded(format!("ERR {cause}"))
    }

    /// Returns an `UNSUPPORTED` refusal, for something that Redis would do and ringcache does not.
    ///
    /// The code is not `ERR`, because some clients turn `ERR` into "false" and go on, so a refused
    /// delete would seem to have worked. Those clients raise an error for any other code.
    pub fn unsupported(cause: impl std::fmt::Display) -> Self {
        Self::coded(format!("UNSUPPORTED {cause}"))
    }

    /// Returns a refusal whose `text` starts with its code already.
    pub fn coded(text: impl Into<Box<str>>) -> Self {
        Self { text: text.into(), ending: Ending::Rejected }
    }

    /// Whether Redis would have run the command, so that the cause lies with ringcache.
    pub fn is_ringcaches_own(&self) -> bool {
        self.is_unsupported() || self.text.starts_with("UNAVAILABLE ")
    }

    /// Whether Redis would run the command, but ringcache will refuse it however often it is sent.
    pub fn is_unsupported(&self) -> bool {
        self.text.starts_with("UNSUPPORTED ")
    }

    /// Makes the refusal count as a conflict in the metrics: the command was valid, but does not
    /// suit the stored value.
    pub fn conflict(self) -> Self {
        Self { ending: Ending::Conflict, ..self }
    }

    /// Returns the refusal for arguments that are missing, unknown or do not go together.
    pub fn syntax() -> Self {
        Self::new("syntax error")
    }

    /// Returns the refusal for a word that should have been a 64-bit integer.
    pub fn not_an_integer() -> Self {
        Self::new("value is not an integer or out of range")
    }

    /// Returns the refusal for an increment whose result does not fit in 64 bits.
    pub fn overflow() -> Self {
        Self::new("increment or decrement would overflow").conflict()
    }

    /// Returns the refusal for a command on a key that has another kind of value.
    pub fn wrong_type() -> Self {
        Self::coded("WRONGTYPE Operation against a key holding the wrong kind of value").conflict()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let refusal = match Ending::from(&error) {
            Ending::Unavailable | Ending::Error => Self::coded(format!("UNAVAILABLE {error}")),
            _ => Self::unsupported(&error),
        };
        Self { ending: Ending::from(&error), ..refusal }
    }
}

impl From<OverBudget> for Refusal {
    fn from(error: OverBudget) -> Self {
        Error::from(error).into()
    }
}

impl From<KeyError> for Refusal {
    fn from(error: KeyError) -> Self {
        Self::unsupported(error)
    }
}

impl From<Answer> for Reply {
    #[inline]
    fn from(answer: Answer) -> Self {
        answer.unwrap_or_else(Self::Error)
    }
}

impl Reply {
    pub const OK: Self = Self::status("OK");

    pub const fn status(line: &'static str) -> Self {
        Self::Status(Bytes::from_static(line.as_bytes()))
    }

    pub fn bulk(bytes: impl Into<Bytes>) -> Self {
        Self::Bulk(bytes.into())
    }

    /// Returns a map from the given names to their values.
    pub fn fields(fields: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    /// Returns a bulk string, or null if `value` is `None`.
    #[inline]
    pub fn value(value: Option<Bytes>) -> Self {
        value.map_or(Self::Null, Self::Bulk)
    }

    /// Returns the integer 1 for true, and 0 for false.
    pub fn yes_or_no(yes: bool) -> Self {
        Self::Integer(yes.into())
    }

    /// Estimates how many bytes of memory the reply and its written form take. Only the first
    /// [`SMALL`] bytes of a string count, since a longer value carries a reservation of its own.
    pub fn weight(&self) -> u64 {
        let inside = match self {
            Self::Status(bytes)
            | Self::Bulk(bytes)
            | Self::Verbatim(_, bytes)
            | Self::BigNumber(bytes) => 2 * (bytes.len() as u64).min(SMALL),
            Self::Double(text) => text.capacity() as u64,
            Self::Error(refusal) => 2 * refusal.text.len() as u64,
            Self::Array(items) | Self::Set(items) => {
                spare_bytes(items) + items.iter().map(Self::weight).sum::<u64>()
            }
            Self::Members(list) => list.written_size(),
            Self::Map(pairs) => {
                let weights = pairs.iter().map(|(key, value)| key.weight() + value.weight());
                spare_bytes(pairs) + weights.sum::<u64>()
            }
            _ => 0,
        };
        size_of::<Self>() as u64 + inside
    }

    /// Appends the reply to `output`, in version `resp` of the protocol.
    pub fn write(&self, resp: Resp, output: &mut Output) {
        match (self, resp) {
            (Self::Status(line), _) if line == "OK" => output.put("+OK\r\n"),
            (Self::Status(line), _) => write_line(b'+', line, output),
            (Self::Error(refusal), _) => write_line(b'-', refusal.text.as_bytes(), output),
            (Self::Integer(number), _) => output.put(":").number(*number).put("\r\n"),
            (Self::Bulk(bytes), _)
            | (Self::Verbatim(_, bytes) | Self::BigNumber(bytes), Resp::Two) => {
                output.put("$").number(bytes.len()).put("\r\n").value(bytes).put("\r\n")
            }
            (Self::Verbatim(format, text), Resp::Three) => {
                output.put("=").number(text.len() + 4).put("\r\n");
                output.put(format).put(":").value(text).put("\r\n")
            }
            (Self::BigNumber(digits), Resp::Three) => write_line(b'(', digits, output),
            (Self::Double(text), Resp::Two) => {
                output.put("$").number(text.len()).put("\r\n").put(text).put("\r\n")
            }
            (Self::Double(text), Resp::Three) => write_line(b',', text.as_bytes(), output),
            (Self::Boolean(yes), Resp::Two) => output.put(if *yes { ":1\r\n" } else { ":0\r\n" }),
            (Self::Boolean(yes), Resp::Three) => output.put(if *yes { "#t\r\n" } else { "#f\r\n" }),
            (Self::Null | Self::NullArray, Resp::Three) => output.put("_\r\n"),
            (Self::Null, Resp::Two) => output.put("$-1\r\n"),
            (Self::NullArray, Resp::Two) => output.put("*-1\r\n"),
            (Self::Set(items), Resp::Three) => write_items("~", items, resp, output),
            (Self::Array(items) | Self::Set(items), _) => write_items("*", items, resp, output),
            (Self::Map(pairs), Resp::Two) => {
                write_pairs(pairs, resp, output.put("*").number(2 * pairs.len()).put("\r\n"))
            }
            (Self::Map(pairs), Resp::Three) => {
                write_pairs(pairs, resp, output.put("%").number(pairs.len()).put("\r\n"))
            }
            (Self::Members(list), _) => write_members(list, resp, output),
        };
    }
}

/// Returns the size in bytes of the unused capacity of `list`.
fn spare_bytes<T>(list: &Vec<T>) -> u64 {
    ((list.capacity() - list.len()) * size_of::<T>()) as u64
}

/// Writes a one-line reply whose type is given by `mark`. Each CR or LF within `line` becomes a
/// space, because the client would take what follows for another reply.
#[inline]
fn write_line<'a>(mark: u8, line: &[u8], output: &'a mut Output) -> &'a mut Output {
    for (index, part) in line.split(|byte| b"\r\n".contains(byte)).enumerate() {
        output.put([if index == 0 { mark } else { b' ' }]).put(part);
    }
    output.put("\r\n")
}

fn write_items<'a>(
    mark: &str,
    items: &[Reply],
    resp: Resp,
    output: &'a mut Output,
) -> &'a mut Output {
    output.put(mark).number(items.len()).put("\r\n");
    for item in items {
        item.write(resp, output);
    }
    output
}

fn write_pairs<'a>(pairs: &[(Reply, Reply)], resp: Resp, output: &'a mut Output) -> &'a mut Output {
    for (name, value) in pairs {
        name.write(resp, output);
        value.write(resp, output);
    }
    output
}

fn write_members<'a>(list: &MemberList, resp: Resp, output: &'a mut Output) -> &'a mut Output {
    let grouping = if resp == Resp::Two { Grouping::Array } else { list.grouping() };
    let (mark, count) = match grouping {
        Grouping::Array => ("*", list.item_count()),
        Grouping::Set => ("~", list.len()),
        Grouping::Map => ("%", list.len()),
        Grouping::Pairs => ("*", list.len()),
    };
    output.put(mark).number(count).put("\r\n");
    for member in list.members() {
        if grouping == Grouping::Pairs {
            output.put("*2\r\n");
        }
        list.write_member(member, resp, output);
    }
    output
}
