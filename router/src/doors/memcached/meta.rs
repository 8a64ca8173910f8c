//! The meta dialect: `mg`, `ms`, `md` and `ma`, each with a key and one-letter flags.

use super::command::{
    self, Action, Answer, Command, Count, Delta, Done, Expiry, Failure, Head, Mode, Store, bad_line,
};
use super::text::{NOT_A_NUMBER, write_failure};
use crate::doors::words::number;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use ringcache_common::command::Value;
use ringcache_common::ids::Tag;
use ringcache_common::pipeline::Output;
use smallvec::SmallVec;
use std::str::FromStr;

const MAX_OPAQUE: usize = 32;
/// The flags that every command takes. `P` and `L` are for proxies, and mean nothing here.
const COMMON_FLAGS: &[u8] = b"bkOqPL";

#[derive(Debug)]
pub struct Style {
    /// The second letter of the command.
    verb: u8,
    /// As it was sent, which may be in base64.
    key: Bytes,
    opaque: Bytes,
    /// The letters of its flags, in order.
    letters: SmallVec<[u8; 16]>,
}

/// The words after the key. Each is a letter, and perhaps a token.
struct Flags<'a>(&'a [&'a [u8]]);

impl<'a> Flags<'a> {
    fn new(words: &'a [&'a [u8]], served: &[u8]) -> Result<Self, Failure> {
        for (n, word) in words.iter().enumerate() {
            let letter = word[0];
            if !served.contains(&letter) && !COMMON_FLAGS.contains(&letter) {
                return Err(Failure::Malformed(format!(
                    "invalid flag: '{}' is not served",
                    letter.escape_ascii()
                )));
            } else if words[..n].iter().any(|earlier| earlier[0] == letter) {
                return Err(Failure::malformed("duplicate flag"));
            } else if letter == b'O' && word.len() > 1 + MAX_OPAQUE {
                return Err(Failure::malformed("opaque token too long"));
            }
        }
        Ok(Self(words))
    }

    fn token(&self, letter: u8) -> Option<&'a [u8]> {
        self.0.iter().find_map(|word| word.strip_prefix(&[letter]))
    }

    fn number<T: FromStr>(&self, letter: u8) -> Result<Option<T>, Failure> {
        let parse = |token| {
            number(token).ok_or_else(|| Failure::malformed("bad token in command line format"))
        };
        self.token(letter).map(parse).transpose()
    }

    fn expiry(&self, letter: u8) -> Result<Option<Expiry>, Failure> {
        Ok(self.number(letter)?.map(Expiry::new))
    }

    fn cas(&self) -> Result<Option<Tag>, Failure> {
        Ok(self.number(b'C')?.map(Tag))
    }
}

/// `words` are the parts of `line`, which is what follows the command's name. None is empty.
/// A line that is refused has no style of its own.
pub fn read_line(verb: u8, line: &Bytes, words: &[&[u8]]) -> Head<Option<Box<Style>>> {
    let value = words.get(1).filter(|_| verb == b's').and_then(|length| number(length));
    let request = match words {
        [] => Err(Failure::unknown("meta")),
        [key, flags @ ..] if verb != b's' => read_request(verb, line, key, flags),
        [key, _, flags @ ..] if value.is_some() => read_request(verb, line, key, flags),
        _ => Err(bad_line()),
    };
    match request {
        Ok((command, style)) => Head { command, style: Some(style.into()), value },
        Err(failure) => Head { command: Command::Refused(failure), style: None, value },
    }
}

fn read_request(
    verb: u8,
    line: &Bytes,
    key: &[u8],
    words: &[&[u8]],
) -> Result<(Command, Style), Failure> {
    let (served, read): (&[u8], fn(&Flags) -> _) = match verb {
        b'g' => (b"cfstvNT", read_get),
        b's' => (b"cCFMNT", read_set),
        b'd' => (b"C", |flags| Ok(Action::Delete { cas: flags.cas()? })),
        _ => (b"ctvCDJMNT", read_arithmetic),
    };
    let (flags, sent_key) = (Flags::new(words, served)?, line.slice_ref(key));
    let key = match flags.token(b'b') {
        Some(_) => {
            STANDARD.decode(key).map_err(|_| Failure::malformed("error decoding key"))?.into()
        }
        None => sent_key.clone(),
    };
    let opaque = flags.token(b'O').map(|token| line.slice_ref(token)).unwrap_or_default();
    let style =
        Style { verb, key: sent_key, opaque, letters: words.iter().map(|word| word[0]).collect() };
    Ok((Command::OnKey(command::key(key)?, read(&flags)?), style))
}

fn read_get(flags: &Flags) -> Result<Action, Failure> {
    Ok(match (flags.expiry(b'T')?, flags.expiry(b'N')?) {
        (None, None) => Action::Get,
        (touch, create) => Action::Fetch { touch, create },
    })
}

fn read_set(flags: &Flags) -> Result<Action, Failure> {
    let (mode, cas) = match (flags.token(b'M').unwrap_or(b"S"), flags.cas()?) {
        (b"S", cas) => (Mode::Set, cas),
        (b"R", cas) => (Mode::Replace, cas),
        (b"E", _) => (Mode::Add, None),
        (b"A", cas) => (Mode::Append, cas.filter(|cas| cas.0 != 0)),
        (b"P", cas) => (Mode::Prepend, cas.filter(|cas| cas.0 != 0)),
        _ => return Err(Failure::malformed("invalid mode for ms M token")),
    };
    let store = Store::new(
        mode,
        flags.number(b'F')?.unwrap_or(0),
        flags.expiry(b'T')?.unwrap_or(Expiry::None),
        cas,
    );
    Ok(Action::Store(Store { create: flags.expiry(b'N')?, ..store }))
}

fn read_arithmetic(flags: &Flags) -> Result<Action, Failure> {
    let (amount, initial) = (flags.number(b'D')?.unwrap_or(1), flags.number(b'J')?.unwrap_or(0));
    let delta = match flags.token(b'M').unwrap_or(b"I") {
        b"I" | b"+" => Delta::Up(amount),
        b"D" | b"-" => Delta::Down(amount),
        _ => return Err(Failure::malformed("invalid mode for ma M token")),
    };
    let (cas, create) = (
        flags.cas()?.filter(|cas| cas.0 != 0),
        flags.expiry(b'N')?.map(|expiry| (initial, expiry)),
    );
    Ok(Action::Count(Count { delta, cas, create, touch: flags.expiry(b'T')? }))
}

impl Style {
    pub fn write(&self, answer: &Answer, output: &mut Output) {
        let done = match answer {
            Ok(done) => done,
            Err(failure) => return write_failure(failure, output),
        };
        let (is_get, has) = (self.verb == b'g', |letter| self.letters.contains(&letter));
        // The usual result is what `q` leaves out.
        let is_usual = if is_get {
            matches!(done, Done::NotFound)
        } else {
            matches!(done, Done::Found(_) | Done::Stored(_) | Done::Ok)
        };
        let (code, value) = match done {
            _ if is_usual && has(b'q') => return,
            Done::Found(value) | Done::Created(value) => ("HD", Some(value)),
            Done::NotFound if is_get => ("EN", None),
            Done::NotFound => ("NF", None),
            Done::NotStored => ("NS", None),
            Done::Changed => ("EX", None),
            Done::NotANumber => (NOT_A_NUMBER, None),
            Done::Stored(_) | Done::Ok | Done::Text(_) | Done::Stats(_) => ("HD", None),
        };
        let sent = value.filter(|_| has(b'v'));
        match sent {
            Some(value) => output.put("VA ").number(value.bytes.len()),
            None => output.put(code),
        };
        if !matches!(done, Done::NotANumber) {
            self.letters.iter().for_each(|&letter| self.write_flag(letter, done, value, output));
        }
        if is_get && value.is_some_and(|value| value.flags.is_placeholder) {
            output.put(if matches!(done, Done::Created(_)) { " W" } else { " Z" });
        }
        if let Some(value) = sent {
            output.put("\r\n").value(&value.bytes);
        }
        output.put("\r\n");
    }

    fn write_flag(&self, letter: u8, done: &Done, value: Option<&Value>, output: &mut Output) {
        match (letter, value) {
            (b'O', _) => output.put(" O").put(&self.opaque),
            (b'k', _) => output.put(" k").put(&self.key).put(if self.letters.contains(&b'b') {
                " b"
            } else {
                ""
            }),
            (b'c', Some(value)) => output.put(" c").number(value.tag.unwrap_or_default().0),
            (b'c', None) if self.verb == b's' => {
                output.put(" c").number(if let Done::Stored(Some(tag)) = done { tag.0 } else { 0 })
            }
            (b'f', Some(value)) => output.put(" f").number(value.flags.bits),
            (b's', Some(value)) => output.put(" s").number(value.bytes.len()),
            (b't', Some(Value { ttl: Some(ttl), .. })) => {
                output.put(" t").number(ttl.as_millis().div_ceil(1000))
            }
            (b't', Some(_)) => output.put(" t-1"),
            _ => output,
        };
    }
}
