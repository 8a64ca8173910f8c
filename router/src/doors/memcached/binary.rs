//! The binary dialect. A request and a response are each one packet, with big-endian numbers:
//!
//! ```text
//! | magic u8 | opcode u8 | key length u16 | extras length u8 | 0 u8 | status u16 |
//! | length of extras, key and value u32 | opaque u32 | CAS u64 | extras | key | value |
//! ```
//!
//! The *extras* are a command's arguments of fixed size, such as its flags and its expiry. The
//! *opaque* is a number of the client's, which the response repeats. Most commands also have a
//! *quiet* opcode, for which the usual response is left out: a miss for a get, and a success for
//! any other command.

use super::command::{
    self, Action, Answer, Arithmetic, Command, Delta, Done, Expiry, Failure, Head, MAX_KEY, Mode,
    NewCounter, Store,
};
use crate::doors::words::number;
use bytes::{Buf, Bytes};
use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::pipeline::{Input, Output};

/// The first byte of every request, by which a connection is recognised as binary.
pub const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;
/// An increment or a decrement with this expiry does not create a missing counter.
const DO_NOT_CREATE: u32 = u32::MAX;

mod status {
    pub const OK: u16 = 0;
    pub const NOT_FOUND: u16 = 1;
    pub const EXISTS: u16 = 2;
    pub const TOO_LARGE: u16 = 3;
    pub const INVALID: u16 = 4;
    pub const NOT_STORED: u16 = 5;
    pub const NOT_A_NUMBER: u16 = 6;
    pub const NOT_ALLOWED: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
    pub const OUT_OF_MEMORY: u16 = 0x82;
    pub const TEMPORARY_FAILURE: u16 = 0x86;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verb {
    Get,
    GetWithKey,
    GetAndTouch,
    GetAndTouchWithKey,
    Touch,
    Store(Mode),
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stats,
    Verbosity,
    ListMechanisms,
    SignIn,
    Unknown,
}

/// Each verb, its plain opcode, and its quiet opcode if it has one.
const OPCODES: [(Verb, u8, Option<u8>); 21] = [
    (Verb::Get, 0x00, Some(0x09)),
    (Verb::Store(Mode::Set), 0x01, Some(0x11)),
    (Verb::GetWithKey, 0x0c, Some(0x0d)),
    (Verb::Store(Mode::Add), 0x02, Some(0x12)),
    (Verb::Store(Mode::Replace), 0x03, Some(0x13)),
    (Verb::Delete, 0x04, Some(0x14)),
    (Verb::Increment, 0x05, Some(0x15)),
    (Verb::Decrement, 0x06, Some(0x16)),
    (Verb::Quit, 0x07, Some(0x17)),
    (Verb::Flush, 0x08, Some(0x18)),
    (Verb::Noop, 0x0a, None),
    (Verb::Version, 0x0b, None),
    (Verb::Store(Mode::Append), 0x0e, Some(0x19)),
    (Verb::Store(Mode::Prepend), 0x0f, Some(0x1a)),
    (Verb::Stats, 0x10, None),
    (Verb::Verbosity, 0x1b, None),
    (Verb::Touch, 0x1c, None),
    (Verb::GetAndTouch, 0x1d, Some(0x1e)),
    (Verb::ListMechanisms, 0x20, None),
    (Verb::SignIn, 0x21, None),
    (Verb::GetAndTouchWithKey, 0x23, Some(0x24)),
];

/// What the response to a binary request needs from the request's header.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    verb: Verb,
    pub is_quiet: bool,
    opcode: u8,
    opaque: u32,
}

/// The parts of a request that come before its value.
struct Parts {
    extras: Bytes,
    key: Bytes,
    cas: Option<Tag>,
    has_value: bool,
}

impl Style {
    /// Returns the style for the request that begins with `start`. If `start` is less than a whole
    /// header, the missing fields count as 0.
    #[inline]
    pub fn for_request(start: &[u8]) -> Self {
        let opcode = start.get(1).copied().unwrap_or(0);
        let opaque = start.get(12..16).map_or(0, |mut opaque| opaque.get_u32());
        let known =
            OPCODES.iter().find(|(_, plain, quiet)| *plain == opcode || *quiet == Some(opcode));
        let (verb, is_quiet) =
            known.map_or((Verb::Unknown, false), |&(verb, plain, _)| (verb, plain != opcode));
        Self { verb, is_quiet, opcode, opaque }
    }
}

/// Takes a request's header, extras and key from `input`, or returns `None` if those have not all
/// arrived.
#[inline]
pub fn read_head(input: &mut Input) -> Option<Head<Style>> {
    let header: [u8; HEADER_BYTES] = *input.bytes().first_chunk()?;
    let key_length = usize::from((&header[2..]).get_u16());
    let extras_length = usize::from(header[4]);
    let body_length = u64::from((&header[8..]).get_u32());
    let cas = (&header[16..]).get_u64();
    let style = Style::for_request(&header);
    let head = |command, value_length| Some(Head { command, style, value_length });

    let value_length = body_length.checked_sub((key_length + extras_length) as u64);
    let Some(value_length) = value_length.filter(|_| header[0] == REQUEST_MAGIC) else {
        let cause = "a header has the wrong magic byte, or lengths that do not add up";
        return head(Command::Broken(Failure::malformed(cause)), None);
    };
    if key_length > MAX_KEY {
        // The whole body is passed off as the value, which the parser skips for a refused command.
        input.skip(HEADER_BYTES as u64);
        let failure = Failure::Malformed(format!("a key may have {MAX_KEY} bytes at most"));
        return head(Command::Refused(failure), Some(body_length));
    }
    // These are too few bytes to be charged to the budget, so `take` cannot fail.
    let mut taken = input.take(HEADER_BYTES + extras_length + key_length).ok()??;
    taken.advance(HEADER_BYTES);
    let parts = Parts {
        extras: taken.split_to(extras_length),
        key: taken,
        cas: (cas != 0).then_some(Tag(cas)),
        has_value: value_length > 0,
    };
    let command = read_command(style.verb, parts).unwrap_or_else(Command::Refused);
    head(command, (value_length > 0).then_some(value_length))
}

/// Checks that the parts of a request suit its verb, and returns the command.
#[inline]
fn read_command(
    verb: Verb,
    Parts { mut extras, key, cas, has_value }: Parts,
) -> Result<Command, Failure> {
    let invalid = || Failure::malformed("Invalid arguments");
    let expiry = |extras: &mut Bytes| Expiry::new(extras.get_u32().into());
    let action = match (verb, extras.len()) {
        (Verb::Unknown, _) => return Err(Failure::unknown("binary")),
        (Verb::Store(mode @ (Mode::Append | Mode::Prepend)), 0) => {
            Action::Store(Store::new(mode, 0, Expiry::Zero, cas))
        }
        (Verb::Store(mode @ (Mode::Set | Mode::Add | Mode::Replace)), 8) => {
            Action::Store(Store::new(
                if cas.is_some() { Mode::Set } else { mode },
                extras.get_u32(),
                expiry(&mut extras),
                cas,
            ))
        }
        (Verb::SignIn, 0) if key == "PLAIN" => {
            return Ok(Command::SignIn { password: Bytes::new() });
        }
        (Verb::SignIn, _) => return Err(Failure::NotAllowed("the one mechanism is PLAIN")),
        // None of the verbs below takes a value.
        _ if has_value => return Err(invalid()),
        (Verb::Get | Verb::GetWithKey, 0) => Action::Get,
        (Verb::Touch | Verb::GetAndTouch | Verb::GetAndTouchWithKey, 4) => {
            Action::Fetch { touch: Some(expiry(&mut extras)), create: None }
        }
        (Verb::Delete, 0) => Action::Delete { cas },
        (Verb::Increment | Verb::Decrement, 20) => {
            let amount = extras.get_u64();
            let initial = extras.get_u64();
            let time = extras.get_u32();
            let delta =
                if verb == Verb::Increment { Delta::Up(amount) } else { Delta::Down(amount) };
            let create = (time != DO_NOT_CREATE)
                .then(|| NewCounter { initial, expiry: Expiry::new(time.into()) });
            Action::Arithmetic(Arithmetic { delta, cas, create, touch: None })
        }
        (Verb::Stats, 0) => return Ok(Command::Stats(key)),
        // None of the verbs below takes a key.
        _ if !key.is_empty() => return Err(invalid()),
        (Verb::Flush, 0) => return Ok(Command::Flush(Expiry::Zero)),
        (Verb::Flush, 4) => return Ok(Command::Flush(expiry(&mut extras))),
        (Verb::Noop, 0) | (Verb::Verbosity, 4) => return Ok(Command::Noop),
        (Verb::Quit, 0) => return Ok(Command::Quit),
        (Verb::Version, 0) => return Ok(Command::Version),
        (Verb::ListMechanisms, 0) => return Ok(Command::ListMechanisms),
        _ => return Err(invalid()),
    };
    Ok(Command::OnKey(command::key(key).map_err(|_| invalid())?, action))
}

/// Returns the password in a SASL PLAIN message, which is two names and the password, separated by
/// zero bytes. The result is empty if the message is malformed.
pub fn password(message: Bytes) -> Bytes {
    message
        .splitn(3, |&byte| byte == 0)
        .nth(2)
        .map(|password| message.slice_ref(password))
        .unwrap_or_default()
}

/// A response, before it is written.
#[derive(Default)]
struct Packet<'a> {
    status: u16,
    cas: Option<Tag>,
    extras: &'a [u8],
    key: &'a [u8],
    value: Bytes,
}

impl Packet<'_> {
    fn with_value(status: u16, value: impl Into<Bytes>) -> Self {
        Self { status, value: value.into(), ..Self::default() }
    }
}

impl Style {
    #[inline]
    pub fn write(self, key: &[u8], answer: &Answer, output: &mut Output) {
        let has_key = matches!(self.verb, Verb::GetWithKey | Verb::GetAndTouchWithKey);
        let is_get = has_key || matches!(self.verb, Verb::Get | Verb::GetAndTouch);
        let key = if has_key { key } else { &[] };
        let flags = flags_of(answer).to_be_bytes();
        let packet = match answer {
            Ok(Done::Found(Value { bytes, tag, .. })) if is_get => {
                Packet { cas: *tag, extras: &flags, key, value: bytes.clone(), status: status::OK }
            }
            Ok(Done::Found(value)) if self.verb == Verb::Touch => {
                Packet { cas: value.tag, extras: &flags, ..Packet::default() }
            }
            Ok(Done::Found(counter) | Done::Created(counter)) => {
                let sum = number::<u64>(&counter.bytes).unwrap_or(0).to_be_bytes().to_vec();
                Packet { cas: counter.tag, ..Packet::with_value(status::OK, sum) }
            }
            Ok(Done::Stored(tag)) => Packet { cas: *tag, ..Packet::default() },
            Ok(Done::Ok) => Packet::default(),
            Ok(Done::Text(text)) => Packet::with_value(status::OK, *text),
            Ok(Done::Stats(stats)) => {
                // Each figure is a packet of its own, and an empty packet ends the list.
                for (name, figure) in stats {
                    self.write_packet(
                        Packet {
                            key: name.as_bytes(),
                            ..Packet::with_value(status::OK, figure.clone())
                        },
                        output,
                    );
                }
                Packet::default()
            }
            Ok(Done::NotFound) if has_key => {
                Packet { status: status::NOT_FOUND, key, ..Packet::default() }
            }
            Ok(Done::NotStored)
                if matches!(self.verb, Verb::Store(Mode::Append | Mode::Prepend)) =>
            {
                Packet::with_value(status::NOT_STORED, "Not stored.")
            }
            Ok(Done::NotStored) if self.verb == Verb::Store(Mode::Replace) => {
                Packet::with_value(status::NOT_FOUND, "Not found")
            }
            Ok(Done::NotFound) => Packet::with_value(status::NOT_FOUND, "Not found"),
            Ok(Done::NotStored | Done::CasMismatch) => {
                Packet::with_value(status::EXISTS, "Data exists for key.")
            }
            Ok(Done::NotANumber) => Packet::with_value(
                status::NOT_A_NUMBER,
                "Non-numeric server-side value for incr or decr",
            ),
            Err(failure) => failure_packet(failure),
        };
        let usual = if is_get { status::NOT_FOUND } else { status::OK };
        if !(self.is_quiet && packet.status == usual) {
            self.write_packet(packet, output);
        }
    }

    #[inline]
    fn write_packet(self, Packet { status, cas, extras, key, value }: Packet, output: &mut Output) {
        let body = (extras.len() + key.len() + value.len()) as u32;
        output
            .put([RESPONSE_MAGIC, self.opcode])
            .put((key.len() as u16).to_be_bytes())
            .put([extras.len() as u8, 0]);
        output.put(status.to_be_bytes()).put(body.to_be_bytes()).put(self.opaque.to_be_bytes());
        output.put(cas.unwrap_or_default().0.to_be_bytes()).put(extras).put(key).value(&value);
    }
}

fn flags_of(answer: &Answer) -> u32 {
    if let Ok(Done::Found(value)) = answer { value.flags.bits } else { 0 }
}

fn failure_packet(failure: &Failure) -> Packet<'static> {
    match failure {
        Failure::UnknownCommand(_) => {
            Packet::with_value(status::UNKNOWN_COMMAND, "Unknown command")
        }
        Failure::Malformed(cause) => Packet::with_value(status::INVALID, cause.clone()),
        Failure::NotAllowed(cause) => Packet::with_value(status::NOT_ALLOWED, *cause),
        Failure::TooLarge => Packet::with_value(status::TOO_LARGE, "Too large."),
        Failure::Cache(error @ Error::Overloaded(_)) => {
            Packet::with_value(status::OUT_OF_MEMORY, error.to_string())
        }
        Failure::Cache(error) => Packet::with_value(status::TEMPORARY_FAILURE, error.to_string()),
    }
}
