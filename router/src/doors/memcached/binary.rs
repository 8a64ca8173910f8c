//! The binary dialect.
//!
//! ```text
//! | magic u8 | opcode u8 | key length u16 | extras length u8 | 0 u8 | status u16 |
//! | length of extras, key and value u32 | opaque u32 | CAS u64 | extras | key | value |
//! ```

use super::command::{
    self, Action, Answer, Command, Count, Delta, Done, Expiry, Failure, Head, MAX_KEY, Mode, Store,
};
use crate::doors::words::number;
use bytes::{Buf, Bytes};
use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::pipeline::{Input, Output};

pub const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const HEADER: usize = 24;
/// As the expiry of a counter, it says not to make one.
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

/// Each verb, its opcode, and that of its quiet form.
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
    /// For the reply to the request that `start` begins.
    #[inline]
    pub fn of(start: &[u8]) -> Self {
        let opcode = start.get(1).copied().unwrap_or(0);
        let opaque = start.get(12..16).map_or(0, |mut opaque| opaque.get_u32());
        let known =
            OPCODES.iter().find(|(_, loud, quiet)| *loud == opcode || *quiet == Some(opcode));
        let (verb, is_quiet) =
            known.map_or((Verb::Unknown, false), |&(verb, loud, _)| (verb, loud != opcode));
        Self { verb, is_quiet, opcode, opaque }
    }
}

/// Takes all of a request but its value, once that much is there.
#[inline]
pub fn read_head(input: &mut Input) -> Option<Head<Style>> {
    let header: [u8; HEADER] = *input.bytes().first_chunk()?;
    let (key_length, extras_length) =
        (usize::from((&header[2..]).get_u16()), usize::from(header[4]));
    let (body, cas, style) =
        (u64::from((&header[8..]).get_u32()), (&header[16..]).get_u64(), Style::of(&header));
    let head = |command, value| Some(Head { command, style, value });
    let Some(value) =
        body.checked_sub((key_length + extras_length) as u64).filter(|_| header[0] == REQUEST)
    else {
        return head(
            Command::Broken(Failure::malformed(
                "a header has the wrong magic byte, or lengths that do not add up",
            )),
            None,
        );
    };
    if key_length > MAX_KEY {
        input.skip(HEADER as u64);
        return head(
            Command::Refused(Failure::Malformed(format!("a key may have {MAX_KEY} bytes at most"))),
            Some(body),
        );
    }
    // This is so little that the budget is not asked.
    let mut key = input.take(HEADER + extras_length + key_length).ok()??;
    key.advance(HEADER);
    let parts = Parts {
        extras: key.split_to(extras_length),
        key,
        cas: (cas != 0).then_some(Tag(cas)),
        has_value: value > 0,
    };
    head(
        read_command(style.verb, parts).unwrap_or_else(Command::Refused),
        (value > 0).then_some(value),
    )
}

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
            Action::Store(Store::new(mode, 0, Expiry::None, cas))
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
        _ if has_value => return Err(invalid()),
        (Verb::Get | Verb::GetWithKey, 0) => Action::Get,
        (Verb::Touch | Verb::GetAndTouch | Verb::GetAndTouchWithKey, 4) => {
            Action::Fetch { touch: Some(expiry(&mut extras)), create: None }
        }
        (Verb::Delete, 0) => Action::Delete { cas },
        (Verb::Increment | Verb::Decrement, 20) => {
            let (amount, initial, time) = (extras.get_u64(), extras.get_u64(), extras.get_u32());
            let delta =
                if verb == Verb::Increment { Delta::Up(amount) } else { Delta::Down(amount) };
            let create = (time != DO_NOT_CREATE).then(|| (initial, Expiry::new(time.into())));
            Action::Count(Count { delta, cas, create, touch: None })
        }
        (Verb::Stats, 0) => return Ok(Command::Stats(key)),
        _ if !key.is_empty() => return Err(invalid()),
        (Verb::Flush, 0) => return Ok(Command::Flush(Expiry::None)),
        (Verb::Flush, 4) => return Ok(Command::Flush(expiry(&mut extras))),
        (Verb::Noop, 0) | (Verb::Verbosity, 4) => return Ok(Command::Nothing),
        (Verb::Quit, 0) => return Ok(Command::Quit),
        (Verb::Version, 0) => return Ok(Command::Version),
        (Verb::ListMechanisms, 0) => return Ok(Command::ListMechanisms),
        _ => return Err(invalid()),
    };
    Ok(Command::OnKey(command::key(key).map_err(|_| invalid())?, action))
}

/// The password in a message of SASL PLAIN, which has two names before it.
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
    fn text(status: u16, text: impl Into<Bytes>) -> Self {
        Self { status, value: text.into(), ..Self::default() }
    }
}

impl Style {
    #[inline]
    pub fn write(self, key: &[u8], answer: &Answer, output: &mut Output) {
        let has_key = matches!(self.verb, Verb::GetWithKey | Verb::GetAndTouchWithKey);
        let is_get = has_key || matches!(self.verb, Verb::Get | Verb::GetAndTouch);
        let (key, flags) = (if has_key { key } else { &[] }, flags_of(answer).to_be_bytes());
        let packet = match answer {
            Ok(Done::Found(Value { bytes, tag, .. })) if is_get => {
                Packet { cas: *tag, extras: &flags, key, value: bytes.clone(), status: status::OK }
            }
            Ok(Done::Found(value)) if self.verb == Verb::Touch => {
                Packet { cas: value.tag, extras: &flags, ..Packet::default() }
            }
            Ok(Done::Found(counter) | Done::Created(counter)) => {
                let sum = number::<u64>(&counter.bytes).unwrap_or(0).to_be_bytes().to_vec();
                Packet { cas: counter.tag, ..Packet::text(status::OK, sum) }
            }
            Ok(Done::Stored(tag)) => Packet { cas: *tag, ..Packet::default() },
            Ok(Done::Ok) => Packet::default(),
            Ok(Done::Text(text)) => Packet::text(status::OK, *text),
            Ok(Done::Stats(stats)) => {
                for (name, figure) in stats {
                    self.write_packet(
                        Packet { key: name.as_bytes(), ..Packet::text(status::OK, figure.clone()) },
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
                Packet::text(status::NOT_STORED, "Not stored.")
            }
            Ok(Done::NotStored) if self.verb == Verb::Store(Mode::Replace) => {
                Packet::text(status::NOT_FOUND, "Not found")
            }
            Ok(Done::NotFound) => Packet::text(status::NOT_FOUND, "Not found"),
            Ok(Done::NotStored | Done::Changed) => {
                Packet::text(status::EXISTS, "Data exists for key.")
            }
            Ok(Done::NotANumber) => {
                Packet::text(status::NOT_A_NUMBER, "Non-numeric server-side value for incr or decr")
            }
            Err(failure) => packet_of(failure),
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
            .put([RESPONSE, self.opcode])
            .put((key.len() as u16).to_be_bytes())
            .put([extras.len() as u8, 0]);
        output.put(status.to_be_bytes()).put(body.to_be_bytes()).put(self.opaque.to_be_bytes());
        output.put(cas.unwrap_or_default().0.to_be_bytes()).put(extras).put(key).value(&value);
    }
}

fn flags_of(answer: &Answer) -> u32 {
    if let Ok(Done::Found(value)) = answer { value.flags.bits } else { 0 }
}

fn packet_of(failure: &Failure) -> Packet<'static> {
    match failure {
        Failure::UnknownCommand(_) => Packet::text(status::UNKNOWN_COMMAND, "Unknown command"),
        Failure::Malformed(cause) => Packet::text(status::INVALID, cause.clone()),
        Failure::NotAllowed(cause) => Packet::text(status::NOT_ALLOWED, *cause),
        Failure::TooLarge => Packet::text(status::TOO_LARGE, "Too large."),
        Failure::Cache(error @ Error::Overloaded(_)) => {
            Packet::text(status::OUT_OF_MEMORY, error.to_string())
        }
        Failure::Cache(error) => Packet::text(status::TEMPORARY_FAILURE, error.to_string()),
    }
}
