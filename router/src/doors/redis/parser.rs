//! Cuts a client's bytes into requests. It does no I/O, and has the limits on their size.

use super::args::{Words, integer};
use super::inline;
use super::reply::Refusal;
use crate::doors::words::{is_from_http, without_line_end};
use ringcache_common::budget::{Reservation, SMALL};
use ringcache_common::error::Error;
use ringcache_common::pipeline::{Input, Line};

/// The most words in a request.
const MAX_WORDS: u64 = 500_000;
const MAX_INLINE: usize = 64 * 1024;
/// A word may be this long whatever `--max-value` is, since it may be a script.
const LONG_WORD: u64 = 1 << 20;
/// A greater length is taken for broken framing, and not skipped.
const MAX_SKIPPED: u64 = 512 << 20;
/// The limits for a client that has yet to sign in.
const MAX_WORDS_BEFORE_LOGIN: u64 = 10;
const MAX_LENGTH_BEFORE_LOGIN: u64 = 16 * 1024;
/// A mark, a signed 64-bit number and a line end.
const MAX_HEADER: usize = 24;
/// Roughly what a word takes in memory besides its bytes, until its command has run.
pub const WORD_BYTES: u64 = 192;

/// What a client has sent.
#[derive(Debug)]
pub enum Parsed {
    /// One or more words, and the reservation that covers them if they are many.
    Request(Option<Reservation>),
    /// A request that is over a limit, with up to two of its first words. The rest is dropped as it arrives.
    Refused(Refusal),
    /// Broken framing, after which nothing can be understood.
    Broken(Refusal),
}

/// Keeps its place in a request whose end has not arrived.
#[derive(Default)]
pub struct Parser {
    max_value: u64,
    /// The words of this request that have yet to be taken.
    missing: u64,
    /// The length of the next of them, once its header has been read.
    length: Option<u64>,
    /// What the words so far take, and nothing has charged yet.
    bytes: u64,
    reservation: Option<Reservation>,
    is_dropping: bool,
}

/// Why the parser stops before the end of a request.
enum Stop {
    NeedsInput,
    Refused(Error),
    Broken(&'static str),
}

impl Parser {
    /// One for a router with this `--max-value`.
    pub fn new(max_value: u64) -> Self {
        Self { max_value, ..Self::default() }
    }

    /// Whether it has taken a part of a request.
    pub fn is_in_a_request(&self) -> bool {
        self.missing > 0
    }

    /// Takes the next request, if all of it is there. Its words gather in `words`, which the caller
    /// empties after each.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut Input,
        words: &mut Words,
        is_signed_in: bool,
    ) -> Option<Parsed> {
        match self.read_request(input, words, is_signed_in) {
            Ok(()) => Some(Parsed::Request(self.reservation.take())),
            Err(Stop::NeedsInput) => None,
            Err(Stop::Broken(cause)) => {
                Some(Parsed::Broken(Refusal::new(format!("Protocol error: {cause}"))))
            }
            Err(Stop::Refused(error)) => {
                words.truncate(2);
                (self.reservation, self.is_dropping) = (None, true);
                Some(Parsed::Refused(error.into()))
            }
        }
    }

    /// Reads until it has a request that is not empty.
    #[inline]
    fn read_request(
        &mut self,
        input: &mut Input,
        words: &mut Words,
        is_signed_in: bool,
    ) -> Result<(), Stop> {
        while self.missing > 0 || words.is_empty() {
            if self.missing > 0 {
                self.read_word(input, words, is_signed_in)?;
                continue;
            }
            (self.bytes, self.is_dropping) = (0, false);
            match input.bytes().first().ok_or(Stop::NeedsInput)? {
                b'*' => self.read_count(input, is_signed_in)?,
                _ => self.read_inline(input, words)?,
            }
        }
        Ok(())
    }

    #[inline]
    fn read_count(&mut self, input: &mut Input, is_signed_in: bool) -> Result<(), Stop> {
        let count = read_header(input)?.filter(|&count| count <= i32::MAX.into());
        self.missing = count.ok_or(Stop::Broken("invalid multibulk length"))?.max(0) as u64;
        if self.missing > MAX_WORDS_BEFORE_LOGIN && !is_signed_in {
            return Err(Stop::Broken("unauthenticated multibulk length: sign in with AUTH first"));
        } else if self.missing > MAX_WORDS {
            let cause = format!("too many arguments: the limit is {MAX_WORDS}");
            return Err(Stop::Refused(Error::TooLarge(cause)));
        }
        Ok(())
    }

    #[inline]
    fn read_word(
        &mut self,
        input: &mut Input,
        words: &mut Words,
        is_signed_in: bool,
    ) -> Result<(), Stop> {
        let length = match self.length {
            Some(length) => length,
            None => self.read_length(input, is_signed_in)?,
        };
        self.length = Some(length);
        if self.is_dropping {
            input.skip(length + 2);
        } else if length > self.max_value.max(LONG_WORD) {
            return Err(Stop::Refused(Error::too_large("--max-value", self.max_value)));
        } else {
            let word =
                input.take(length as usize + 2).map_err(|error| Stop::Refused(error.into()))?;
            let mut word = word.ok_or(Stop::NeedsInput)?;
            if !word.ends_with(b"\r\n") {
                return Err(Stop::Broken("a bulk string is longer than its length"));
            }
            word.truncate(length as usize);
            words.push(word);
            self.bytes += WORD_BYTES + if length + 2 > SMALL { 0 } else { length };
        }
        (self.length, self.missing) = (None, self.missing - 1);
        self.reserve(input)
    }

    #[inline]
    fn read_length(&self, input: &mut Input, is_signed_in: bool) -> Result<u64, Stop> {
        if *input.bytes().first().ok_or(Stop::NeedsInput)? != b'$' {
            return Err(Stop::Broken("expected '$'"));
        }
        match read_header(input)?.and_then(|length| u64::try_from(length).ok()) {
            Some(length) if length > MAX_LENGTH_BEFORE_LOGIN && !is_signed_in => {
                Err(Stop::Broken("unauthenticated bulk length: sign in with AUTH first"))
            }
            Some(length) if length <= MAX_SKIPPED.max(self.max_value) => Ok(length),
            _ => Err(Stop::Broken("invalid bulk length")),
        }
    }

    fn read_inline(&mut self, input: &mut Input, words: &mut Words) -> Result<(), Stop> {
        let length = match input.line(MAX_INLINE) {
            Line::Whole(length) => length,
            Line::Partial => return Err(Stop::NeedsInput),
            Line::TooLong => return Err(Stop::Broken("too big inline request")),
        };
        let line = without_line_end(&input.bytes()[..length]);
        if is_from_http(line) {
            return Err(Stop::Broken(
                "this is the Redis port: HTTP is served on the router's --port",
            ));
        }
        *words = inline::split(line).ok_or(Stop::Broken("unbalanced quotes in request"))?;
        input.skip(length as u64);
        self.bytes = length as u64 + WORD_BYTES * words.len() as u64;
        self.reserve(input)
    }

    #[inline]
    fn reserve(&mut self, input: &Input) -> Result<(), Stop> {
        if self.bytes <= SMALL || self.is_dropping {
            return Ok(());
        }
        let reservation = self.reservation.get_or_insert_with(|| input.budget().charge(0));
        reservation
            .grow_by(std::mem::take(&mut self.bytes))
            .map_err(|error| Stop::Refused(error.into()))
    }
}

/// Takes a line that is a mark and a number. `None` if it is something else.
#[inline(always)]
fn read_header(input: &mut Input) -> Result<Option<i64>, Stop> {
    // Nearly all are this short.
    let short = match *input.bytes() {
        [_, one @ b'0'..=b'9', b'\r', b'\n', ..] => Some((one - b'0', 4)),
        [_, ten @ b'1'..=b'9', one @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((10 * (ten - b'0') + (one - b'0'), 5))
        }
        _ => None,
    };
    if let Some((number, length)) = short {
        input.skip(length);
        return Ok(Some(number.into()));
    }
    let length = match input.line(MAX_HEADER) {
        Line::Whole(length) => length,
        Line::Partial => return Err(Stop::NeedsInput),
        Line::TooLong => return Ok(None),
    };
    let number = input.bytes()[1..length].strip_suffix(b"\r\n").and_then(integer);
    input.skip(length as u64);
    Ok(number)
}
