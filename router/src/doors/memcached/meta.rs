//! The meta dialect: `mg` (get), `ms` (set), `md` (delete) and `ma` (arithmetic).
//!
//! A command has a key and then flags. A flag is one letter, which may be followed by a token:
//! `T60` sets a TTL of 60 s, and `v` asks for the value. These flags have nothing to do with the 32
//! bits of flags that are stored with a value.
//!
//! | flag | meaning |
//! |---|---|
//! | `v`, `c`, `f`, `s`, `t`, `k` | return the value, CAS number, stored flags, size, TTL or key |
//! | `O` | return this opaque token |
//! | `b` | the key is in base64 |
//! | `q` | leave out the usual reply |
//! | `T`, `F`, `M` | the expiry, the flags to store, and the mode of `ms` or `ma` |
//! | `C` | run only if the value has this CAS number |
//! | `N` | on a miss, create a value with this expiry |
//! | `D`, `J` | the delta of `ma`, and the number that a new counter starts at |

use super::command::{
    self, Action, Answer, Arithmetic, Command, Delta, Done, Expiry, Failure, Head, Mode,
    NewCounter, Store, bad_line,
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

/// The longest token of the flag `O`, in bytes. A command with a longer one is refused.
const MAX_OPAQUE: usize = 32;
/// The flags that every command takes. `P` and `L` are for proxies, and mean nothing here.
const COMMON_FLAGS: &[u8] = b"bkOqPL";

/// What the reply to a meta command needs from the request.
#[derive(Debug)]
pub struct Style {
    /// The second letter of the command's name.
    verb: u8,
    /// The key as it was sent, which may be in base64.
    key: Bytes,
    /// The token of the flag `O`, which the reply repeats.
    opaque: Bytes,
    /// The letters of the request's flags. The reply has its flags in the same order.
    letters: SmallVec<[u8; 16]>,
}

/// The flags of a request. Each word is a letter, and then the flag's token if it has one.
struct Flags<'a>(&'a [&'a [u8]]);

impl<'a> Flags<'a> {
    /// Checks the flags in `words`. `served` has the letters that the command takes besides
    /// [`COMMON_FLAGS`].
    fn new(words: &'a [&'a [u8]], served: &[u8]) -> Result<Self, Failure> {
        for (index, word) in words.iter().enumerate() {
            let letter = word[0];
            if !served.contains(&letter) && !COMMON_FLAGS.contains(&letter) {
                return Err(Failure::Malformed(format!(
                    "invalid flag: '{}' is not served",
                    letter.escape_ascii()
                )));
            } else if words[..index].iter().any(|earlier| earlier[0] == letter) {
                return Err(Failure::malformed("duplicate flag"));
            } else if letter == b'O' && word.len() > 1 + MAX_OPAQUE {
                return Err(Failure::malformed("opaque token too long"));
            }
        }
        Ok(Self(words))
    }

    /// Returns the token of a flag, which may be empty, or `None` if the request lacks that flag.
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

/// Parses a meta command. `verb` is the second letter of its name, `line` is what follows the name,
/// and `words` are the non-empty words of `line`. The head of a refused command has no style.
pub fn read_line(verb: u8, line: &Bytes, words: &[&[u8]]) -> Head<Option<Box<Style>>> {
    let value_length = words.get(1).filter(|_| verb == b's').and_then(|length| number(length));
    let request = match words {
        [] => Err(Failure::unknown("meta")),
        [key, flags @ ..] if verb != b's' => read_request(verb, line, key, flags),
        [key, _, flags @ ..] if value_length.is_some() => read_request(verb, line, key, flags),
        _ => Err(bad_line()),
    };
    match request {
        Ok((command, style)) => Head { command, style: Some(style.into()), value_length },
        Err(failure) => Head { command: Command::Refused(failure), style: None, value_length },
    }
}

fn read_request(
    verb: u8,
    line: &Bytes,
    key: &[u8],
    words: &[&[u8]],
) -> Result<(Command, Style), Failure> {
    let (served, read_action): (&[u8], fn(&Flags) -> _) = match verb {
        b'g' => (b"cfstvNT", read_get),
        b's' => (b"cCFMNT", read_set),
        b'd' => (b"C", |flags| Ok(Action::Delete { cas: flags.cas()? })),
        _ => (b"ctvCDJMNT", read_arithmetic),
    };
    let flags = Flags::new(words, served)?;
    let sent_key = line.slice_ref(key);
    let key = match flags.token(b'b') {
        Some(_) => {
            STANDARD.decode(key).map_err(|_| Failure::malformed("error decoding key"))?.into()
        }
        None => sent_key.clone(),
    };
    let opaque = flags.token(b'O').map(|token| line.slice_ref(token)).unwrap_or_default();
    let style =
        Style { verb, key: sent_key, opaque, letters: words.iter().map(|word| word[0]).collect() };
    Ok((Command::OnKey(command::key(key)?, read_action(&flags)?), style))
}

fn read_get(flags: &Flags) -> Result<Action, Failure> {
    Ok(match (flags.expiry(b'T')?, flags.expiry(b'N')?) {
        (None, None) => Action::Get,
        (touch, create) => Action::Fetch { touch, create },
    })
}

fn read_set(flags: &Flags) -> Result<Action, Failure> {
    // As in memcached, an add ignores `C`, and an append or a prepend takes `C0` for no condition.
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
        flags.expiry(b'T')?.unwrap_or(Expiry::Zero),
        cas,
    );
    Ok(Action::Store(Store { create: flags.expiry(b'N')?, ..store }))
}

fn read_arithmetic(flags: &Flags) -> Result<Action, Failure> {
    let amount = flags.number(b'D')?.unwrap_or(1);
    let initial = flags.number(b'J')?.unwrap_or(0);
    let delta = match flags.token(b'M').unwrap_or(b"I") {
        b"I" | b"+" => Delta::Up(amount),
        b"D" | b"-" => Delta::Down(amount),
        _ => return Err(Failure::malformed("invalid mode for ma M token")),
    };
    let cas = flags.cas()?.filter(|cas| cas.0 != 0);
    let create = flags.expiry(b'N')?.map(|expiry| NewCounter { initial, expiry });
    Ok(Action::Arithmetic(Arithmetic { delta, cas, create, touch: flags.expiry(b'T')? }))
}

impl Style {
    pub fn write(&self, answer: &Answer, output: &mut Output) {
        let done = match answer {
            Ok(done) => done,
            Err(failure) => return write_failure(failure, output),
        };
        let is_get = self.verb == b'g';
        let has = |letter| self.letters.contains(&letter);
        // The flag `q` leaves out the usual result: a miss for `mg`, and a success for the others.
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
            Done::CasMismatch => ("EX", None),
            Done::NotANumber => (NOT_A_NUMBER, None),
            Done::Stored(_) | Done::Ok | Done::Text(_) | Done::Stats(_) => ("HD", None),
        };
        let sent = value.filter(|_| has(b'v'));
        match sent {
            Some(value) => output.put("VA ").number(value.bytes.len()),
            None => output.put(code),
        };
        if !matches!(done, Done::NotANumber) {
            for &letter in &self.letters {
                self.write_flag(letter, done, value, output);
            }
        }
        if is_get && value.is_some_and(|value| value.flags.is_placeholder) {
            // `W` tells the client that it has created the placeholder, and is to compute the
            // value. `Z` tells it that another client is doing so.
            output.put(if matches!(done, Done::Created(_)) { " W" } else { " Z" });
        }
        if let Some(value) = sent {
            output.put("\r\n").value(&value.bytes);
        }
        output.put("\r\n");
    }

    /// Writes what the request's flag `letter` asks to have returned, if anything.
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
