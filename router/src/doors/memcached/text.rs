//! The text dialect: a command is a line of words, which for a store is followed by the value.

use super::command::{
    self, Action, Answer, Arithmetic, Command, Delta, Done, Expiry, Failure, Head, Mode, Store,
    bad_line,
};
use crate::doors::words::{number, without_line_end};
use bytes::Bytes;
use ringcache_common::ids::Tag;
use ringcache_common::pipeline::Output;
use smallvec::SmallVec;

/// What a line asks for.
pub enum Line {
    Head(Head<Style>),
    /// A command of the meta dialect: the second letter of its name, and the rest of the line.
    Meta(u8, Bytes),
    /// A `get`, `gets`, `gat` or `gats`.
    Keys(KeyList),
}

/// The keys of a `get` or a `gat` that have not been turned into requests yet.
pub struct KeyList {
    /// The rest of the line, in which spaces separate the keys.
    keys: Bytes,
    /// The new expiry, for a `gat`.
    touch: Option<Expiry>,
    wording: Wording,
}

/// How the reply to a text command is written.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    wording: Wording,
    /// Whether the client wants no reply. Not even an error is sent then, since the client would
    /// take it for the reply to its next command.
    pub noreply: bool,
}

/// What is written if the command succeeds.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Wording {
    /// The request is one key of a `get` or a `gat`. A hit writes a `VALUE` block, and a miss
    /// nothing.
    Value,
    /// The request is one key of a `gets` or a `gats`, whose `VALUE` line also has the CAS number.
    ValueAndCas,
    /// This word, such as `STORED`.
    Word(&'static str),
}

/// Whether the line that begins with `start` is a `get`, `gets`, `gat` or `gats`, and so may be far
/// longer than other lines.
#[inline]
pub fn lists_keys(start: &[u8]) -> bool {
    matches!(start, [b'g', b'e' | b'a', b't', b' ', ..] | [b'g', b'e' | b'a', b't', b's', b' ', ..])
}

/// Removes the next word from `rest` and returns it, or returns `None` if only spaces are left.
#[inline]
fn take_word(rest: &mut Bytes) -> Option<Bytes> {
    bytes::Buf::advance(rest, rest.iter().position(|&byte| byte != b' ')?);
    Some(rest.split_to(rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len())))
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// Returns the password in the value of a `set` that signs in: all that follows the first space, or
/// the whole value if it has no space.
pub fn password(value: &Bytes) -> Bytes {
    let start = value.iter().position(|&byte| byte == b' ').map_or(0, |space| space + 1);
    value.slice(start..)
}

/// Parses a command line, which may include its line end.
#[inline]
pub fn read_line(mut line: Bytes) -> Line {
    line.truncate(without_line_end(&line).len());
    let name = take_word(&mut line).unwrap_or_default();
    let mut style = Style::PLAIN;
    let mut value_length = None;
    let command = match &name[..] {
        b"get" | b"gets" | b"gat" | b"gats" => match KeyList::new(&name, line) {
            Ok(keys) => return Line::Keys(keys),
            Err(failure) => Err(failure),
        },
        b"mg" | b"ms" | b"md" | b"ma" => return Line::Meta(name[1], line),
        _ => read_command(&name, &line, &mut style, &mut value_length),
    };
    Line::Head(Head { command: command.unwrap_or_else(Command::Refused), style, value_length })
}

/// Parses the command called `name`, whose arguments are in `line`.
///
/// `style.noreply` and `value_length` are set even if the command is then refused. The refusal must
/// respect `noreply`, and the value that follows must be skipped.
fn read_command(
    name: &[u8],
    line: &Bytes,
    style: &mut Style,
    value_length: &mut Option<u64>,
) -> Result<Command, Failure> {
    let mut words: SmallVec<[&[u8]; 6]> = words(line).collect();
    // A lone `noreply` is a key, except for the two commands that take no key.
    let may_be_quiet = !matches!(name, b"stats" | b"version" | b"mn" | b"lru_crawler")
        && (words.len() > 1 || matches!(name, b"flush_all" | b"verbosity"));
    if may_be_quiet && matches!(words[..], [.., b"noreply"]) {
        words.pop();
        style.noreply = true;
    }
    let on_key =
        |key: &[u8], action| Ok(Command::OnKey(command::key(line.slice_ref(key))?, action));
    let (success_word, command) = match (name, &words[..]) {
        (
            b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas",
            &[key, flags, expiry, length, ref rest @ ..],
        ) => {
            *value_length = number(length);
            let store = read_store(name, flags, expiry, rest)?;
            if value_length.is_none() {
                return Err(bad_line());
            }
            ("STORED", on_key(key, Action::Store(store)))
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
            let change = Arithmetic { delta, cas: None, create: None, touch: None };
            // The reply to a success is the new number, and has no word.
            ("", on_key(key, Action::Arithmetic(change)))
        }
        (b"touch", &[key, time]) => ("TOUCHED", on_key(key, Action::Touch(expiry(time)?))),
        (b"flush_all", []) => ("OK", Ok(Command::Flush(Expiry::Zero))),
        (b"flush_all", [time]) => ("OK", Ok(Command::Flush(expiry(time)?))),
        (b"verbosity", [_] | [_, _]) => ("OK", Ok(Command::Noop)),
        (b"mn", _) => ("MN", Ok(Command::Noop)),
        (b"version", _) => ("VERSION", Ok(Command::Version)),
        (b"stats", _) => (
            "END",
            Ok(Command::Stats(words.first().map(|name| line.slice_ref(name)).unwrap_or_default())),
        ),
        (b"lru_crawler", &[b"metadump", classes]) => {
            // The dump shows all entries as being in slab class 1, so any other class is empty.
            let is_ours = |class: &[u8]| matches!(class, b"all" | b"hash" | b"1");
            let wants_keys = classes.split(|&byte| byte == b',').any(is_ours);
            ("END", Ok(if wants_keys { Command::Dump(0) } else { Command::Noop }))
        }
        (b"quit", _) => {
            style.noreply = true;
            ("", Ok(Command::Quit))
        }
        _ => return Err(Failure::unknown(name)),
    };
    style.wording = Wording::Word(success_word);
    command
}

/// Parses the arguments of the storage command called `name`. `rest` has the words after the
/// value's length, where only `cas` has one: its CAS number.
#[inline]
fn read_store(name: &[u8], flags: &[u8], expiry: &[u8], rest: &[&[u8]]) -> Result<Store, Failure> {
    let cas = match (name, rest) {
        (b"cas", [cas]) => Some(Tag(number(cas).ok_or_else(bad_line)?)),
        (b"cas", []) => return Err(Failure::unknown(name)),
        (_, [_, ..]) => return Err(bad_line()),
        (_, []) => None,
    };
    let flags = number(flags).ok_or_else(bad_line)?;
    let expiry = number(expiry).ok_or_else(bad_line)?;
    Ok(Store::new(mode(name), flags, Expiry::new(expiry), cas))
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
    /// Parses the arguments of the command called `name`. All the keys are checked here, so that a
    /// bad key stops the command before it has done anything.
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

    /// Takes the next key, and returns the command that reads it. Returns `None` after the last
    /// key.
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
    /// The style of a reply to a request that has no style of its own, such as a malformed one.
    pub const PLAIN: Self = Self { wording: Wording::Word("OK"), noreply: false };
    /// The style of the line that ends a `get`.
    pub const END: Self = Self { wording: Wording::Word("END"), noreply: false };

    /// Whether the request is one key of a `get` or a `gat`.
    #[inline]
    pub fn is_in_a_key_list(self) -> bool {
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
            (Done::CasMismatch, _) => output.put("EXISTS"),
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

/// Writes the line for an error. The meta dialect uses the same lines.
pub fn write_failure(failure: &Failure, output: &mut Output) {
    match failure {
        Failure::UnknownCommand(_) => output.put("ERROR"),
        Failure::Malformed(cause) => output.put("CLIENT_ERROR ").put(cause),
        Failure::NotAllowed(cause) => output.put("CLIENT_ERROR ").put(cause),
        // Clients recognise this error by its exact text.
        Failure::TooLarge => output.put("SERVER_ERROR object too large for cache"),
        Failure::Cache(error) => {
            output.put("SERVER_ERROR ").put(error.to_string().replace(['\r', '\n'], " "))
        }
    }
    .put("\r\n");
}
