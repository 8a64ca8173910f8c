//! The text dialect.

use super::command::{
    self, Action, Answer, Command, Count, Delta, Done, Expiry, Failure, Head, Mode, Store, bad_line,
};
use crate::doors::words::{number, without_line_end};
use bytes::Bytes;
use ringcache_common::ids::Tag;
use ringcache_common::pipeline::Output;
use smallvec::SmallVec;

/// What a line asks for.
pub enum Line {
    Head(Head<Style>),
    /// It is of the meta dialect: the second letter of its command, and what follows that.
    Meta(u8, Bytes),
    Keys(KeyList),
}

/// The keys of a `get` or a `gat` that have not been asked for yet.
pub struct KeyList {
    keys: Bytes,
    touch: Option<Expiry>,
    wording: Wording,
}

#[derive(Clone, Copy, Debug)]
pub struct Style {
    wording: Wording,
    /// Not even errors are sent: the client would take them for the reply to its next command.
    pub noreply: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wording {
    /// One key's share of a `get`.
    Value,
    ValueAndCas,
    /// This word says that it succeeded.
    Word(&'static str),
}

/// Whether a line that starts so may be a long one.
#[inline]
pub fn lists_keys(start: &[u8]) -> bool {
    matches!(start, [b'g', b'e' | b'a', b't', b' ', ..] | [b'g', b'e' | b'a', b't', b's', b' ', ..])
}

/// Takes the next word off `rest`.
#[inline]
fn take_word(rest: &mut Bytes) -> Option<Bytes> {
    bytes::Buf::advance(rest, rest.iter().position(|&byte| byte != b' ')?);
    Some(rest.split_to(rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len())))
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// Reads a line.
#[inline]
pub fn read_line(mut line: Bytes) -> Line {
    line.truncate(without_line_end(&line).len());
    let name = take_word(&mut line).unwrap_or_default();
    let (mut style, mut value) = (Style::PLAIN, None);
    let command = match &name[..] {
        b"get" | b"gets" | b"gat" | b"gats" => match KeyList::new(&name, line) {
            Ok(keys) => return Line::Keys(keys),
            Err(failure) => Err(failure),
        },
        b"mg" | b"ms" | b"md" | b"ma" => return Line::Meta(name[1], line),
        _ => read_command(&name, &line, &mut style, &mut value),
    };
    Line::Head(Head { command: command.unwrap_or_else(Command::Refused), style, value })
}

/// Sets `style`, and the length of a value that follows, even if the command is then refused.
fn read_command(
    name: &[u8],
    line: &Bytes,
    style: &mut Style,
    value: &mut Option<u64>,
) -> Result<Command, Failure> {
    let mut words: SmallVec<[&[u8]; 6]> = words(line).collect();
    let may_be_quiet = !matches!(name, b"stats" | b"version" | b"mn" | b"lru_crawler")
        && (words.len() > 1 || matches!(name, b"flush_all" | b"verbosity"));
    if may_be_quiet && matches!(words[..], [.., b"noreply"]) {
        words.pop();
        style.noreply = true;
    }
    let on_key =
        |key: &[u8], action| Ok(Command::OnKey(command::key(line.slice_ref(key))?, action));
    let (success, command) = match (name, &words[..]) {
        (
            b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas",
            &[key, flags, expiry, length, ref rest @ ..],
        ) => {
            *value = number(length);
            let cas = match (name, rest) {
                (b"cas", [cas]) => Some(Tag(number(cas).ok_or_else(bad_line)?)),
                (b"cas", []) => return Err(Failure::unknown(name)),
                (_, [_, ..]) => return Err(bad_line()),
                (_, []) => None,
            };
            let (flags, expiry) = number(flags)
                .zip(number(expiry))
                .filter(|_| value.is_some())
                .ok_or_else(bad_line)?;
            (
                "STORED",
                on_key(key, Action::Store(Store::new(mode(name), flags, Expiry::new(expiry), cas))),
            )
        }
        (b"delete", &[key] | &[key, b"0"]) => {
            ("DELETED", on_key(key, Action::Delete { cas: None }))
        }
        (b"delete", [_, _] | [_, _, _]) => {
            return Err(Failure::malformed(
                "bad command line format.  Usage: delete <key> [noreply]",
            ));
        }
        (b"incr" | b"decr", &[key, delta]) => {
            let delta = number(delta)
                .ok_or_else(|| Failure::malformed("invalid numeric delta argument"))?;
            let delta = if name == b"incr" { Delta::Up(delta) } else { Delta::Down(delta) };
            ("", on_key(key, Action::Count(Count { delta, cas: None, create: None, touch: None })))
        }
        (b"touch", &[key, time]) => ("TOUCHED", on_key(key, Action::Touch(expiry(time)?))),
        (b"flush_all", []) => ("OK", Ok(Command::Flush(Expiry::None))),
        (b"flush_all", [time]) => ("OK", Ok(Command::Flush(expiry(time)?))),
        (b"verbosity", [_] | [_, _]) => ("OK", Ok(Command::Nothing)),
        (b"mn", _) => ("MN", Ok(Command::Nothing)),
        (b"version", _) => ("VERSION", Ok(Command::Version)),
        (b"stats", _) => (
            "END",
            Ok(Command::Stats(words.first().map(|name| line.slice_ref(name)).unwrap_or_default())),
        ),
        (b"lru_crawler", &[b"metadump", classes]) => {
            // All entries are shown as being of one slab class.
            let is_ours = |class: &[u8]| matches!(class, b"all" | b"hash" | b"1");
            let wants_keys = classes.split(|&byte| byte == b',').any(is_ours);
            ("END", Ok(if wants_keys { Command::Dump(0) } else { Command::Nothing }))
        }
        (b"quit", _) => {
            style.noreply = true;
            ("", Ok(Command::Quit))
        }
        _ => return Err(Failure::unknown(name)),
    };
    style.wording = Wording::Word(success);
    command
}

fn mode(name: &[u8]) -> Mode {
    match name {
        b"add" => Mode::Add,
        b"replace" => Mode::Replace,
        b"append" => Mode::Append,
        b"prepend" => Mode::Prepend,
        _ => Mode::Set,
    }
}

fn expiry(word: &[u8]) -> Result<Expiry, Failure> {
    number(word).map(Expiry::new).ok_or_else(|| Failure::malformed("invalid exptime argument"))
}

impl KeyList {
    /// Checks all the keys, so that a bad one stops the command before it has done anything.
    #[inline]
    fn new(name: &[u8], mut keys: Bytes) -> Result<Self, Failure> {
        if words(&keys).next().is_none() {
            return Err(Failure::unknown(name));
        }
        let touch = if name.starts_with(b"gat") {
            take_word(&mut keys).map(|time| expiry(&time)).transpose()?
        } else {
            None
        };
        if keys.len() > command::MAX_KEY && words(&keys).any(|key| key.len() > command::MAX_KEY) {
            return Err(bad_line());
        }
        Ok(Self {
            keys,
            touch,
            wording: if name.ends_with(b"s") { Wording::ValueAndCas } else { Wording::Value },
        })
    }

    pub fn clear(&mut self) {
        self.keys.clear();
    }

    #[inline]
    pub fn next_command(&mut self) -> Option<(Command, Style)> {
        let key = command::key(take_word(&mut self.keys)?).ok()?;
        let action = if self.touch.is_some() {
            Action::Fetch { touch: self.touch, create: None }
        } else {
            Action::Get
        };
        Some((Command::OnKey(key, action), Style { wording: self.wording, noreply: false }))
    }
}

impl Style {
    pub const PLAIN: Self = Self { wording: Wording::Word("OK"), noreply: false };
    pub const END: Self = Self { wording: Wording::Word("END"), noreply: false };

    /// Whether it is for one key of a `get`.
    #[inline]
    pub fn is_of_a_key_list(self) -> bool {
        !matches!(self.wording, Wording::Word(_))
    }

    #[inline]
    pub fn write(self, key: &[u8], answer: &Answer, output: &mut Output) {
        let done = match answer {
            _ if self.noreply => return,
            Err(failure) => return write_failure(failure, output),
            Ok(done) => done,
        };
        match (done, self.wording) {
            (Done::Found(value) | Done::Created(value), Wording::Value | Wording::ValueAndCas) => {
                output
                    .put("VALUE ")
                    .put(key)
                    .put(" ")
                    .number(value.flags.bits)
                    .put(" ")
                    .number(value.bytes.len());
                if self.wording == Wording::ValueAndCas {
                    output.put(" ").number(value.tag.unwrap_or_default().0);
                }
                output.put("\r\n").value(&value.bytes)
            }
            (_, Wording::Value | Wording::ValueAndCas) => return,
            (Done::Found(counter) | Done::Created(counter), _) => output.put(&counter.bytes),
            (Done::Stored(_) | Done::Ok, Wording::Word(word)) => output.put(word),
            (Done::NotFound, _) => output.put("NOT_FOUND"),
            (Done::NotStored, _) => output.put("NOT_STORED"),
            (Done::Changed, _) => output.put("EXISTS"),
            (Done::NotANumber, _) => output.put(NOT_A_NUMBER),
            (Done::Text(text), Wording::Word(word)) => output.put(word).put(" ").put(text),
            (Done::Stats(stats), Wording::Word(word)) => {
                for (name, figure) in stats {
                    output.put("STAT ").put(name).put(" ").put(figure).put("\r\n");
                }
                output.put(word)
            }
        }
        .put("\r\n");
    }
}

pub const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

pub fn write_failure(failure: &Failure, output: &mut Output) {
    match failure {
        Failure::UnknownCommand(_) => output.put("ERROR"),
        Failure::Malformed(cause) => output.put("CLIENT_ERROR ").put(cause),
        Failure::NotAllowed(cause) => output.put("CLIENT_ERROR ").put(cause),
        // Clients know this text.
        Failure::TooLarge => output.put("SERVER_ERROR object too large for cache"),
        Failure::Cache(error) => {
            output.put("SERVER_ERROR ").put(error.to_string().replace(['\r', '\n'], " "))
        }
    }
    .put("\r\n");
}
