//! Cuts a client's bytes into requests, and enforces the limits on their size. It does no I/O.
//!
//! A request is either an array of bulk strings, such as `*2\r\n$3\r\nGET\r\n$1\r\nk\r\n`, or an
//! inline command, which is one line of text. A *header* is the line that gives the length of an
//! array or of a bulk string.

use super::args::{Words, integer};
use super::inline;
use super::reply::Refusal;
use crate::doors::words::{is_from_http, without_line_end};
use bytes::Bytes;
use ringcache_common::budget::{Reservation, SMALL};
use ringcache_common::error::Error;
use ringcache_common::pipeline::{Input, Line};

/// The most words in a request. A request with more is refused, and the connection stays open.
const MAX_WORDS: u64 = 500_000;
/// The most bytes in an inline command. A longer line closes the connection.
const MAX_INLINE: usize = 64 * 1024;
/// A word of up to this many bytes is accepted even if `--max-value` is lower, since the word may
/// be a script and not a value.
const ALWAYS_ALLOWED_LENGTH: u64 = 1 << 20;
/// A word that is too long is skipped if it has at most this many bytes. A length above both this
/// limit and `--max-value` is taken for broken framing, and closes the connection.
const MAX_SKIPPED: u64 = 512 << 20;
/// The most words in an array from a client that has not signed in. More close the connection.
const MAX_WORDS_BEFORE_LOGIN: u64 = 10;
/// The most bytes in a bulk string from a client that has not signed in. More close the connection.
const MAX_LENGTH_BEFORE_LOGIN: u64 = 16 * 1024;
/// The most bytes in a header, which is enough for `*` or `$`, a signed 64-bit number and a line
/// end. A longer header closes the connection.
const MAX_HEADER: usize = 24;
/// Roughly how much memory a word takes besides its own bytes, until its command has run.
pub const WORD_BYTES: u64 = 192;

/// The result of parsing one request. The request's words are in the list that was passed to
/// [`Parser::parse`].
#[derive(Debug)]
pub enum Parsed {
    /// A whole request of one or more words. If the words take much memory, the reservation covers
    /// them in the budget, and must be kept until the command has run.
    Request(Option<Reservation>),
    /// A request that is over a limit or does not fit in the budget. At most its first two words
    /// are kept, to show which command and key were refused. The rest is dropped as it arrives.
    Refused(Refusal),
    /// The framing is broken, so the start of the next request cannot be found. The connection must
    /// be closed after this error reply.
    Broken(Refusal),
}

/// The parser of one connection. It remembers its position in a request whose end has not arrived
/// yet.
#[derive(Default)]
pub struct Parser {
    /// The router's `--max-value`, in bytes.
    max_value: u64,
    /// How many words of the current request have not been taken from the input yet.
    words_left: u64,
    /// The length of the next word, if the word's header has been taken but its bytes have not.
    next_length: Option<u64>,
    /// The memory of the current request's words that `reservation` does not cover yet.
    unreserved_bytes: u64,
    /// Covers the current request's words in the budget, once they take more than [`SMALL`] bytes.
    reservation: Option<Reservation>,
    /// The current request has been refused, and its remaining words are being skipped.
    is_dropping: bool,
}

/// Why the parser stops before the end of a request.
enum Stop {
    NeedsInput,
    Refused(Error),
    Broken(&'static str),
}

impl Parser {
    /// Returns a parser for a router whose `--max-value` is `max_value` bytes.
    pub fn new(max_value: u64) -> Self {
        Self { max_value, ..Self::default() }
    }

    /// Whether the parser has taken the start of a request, and is waiting for the rest.
    pub fn is_in_a_request(&self) -> bool {
        self.words_left > 0
    }

    /// Takes the next request from `input`, or returns `None` if more input is needed.
    ///
    /// The request's words are collected in `words`. The caller must leave that list as it is after
    /// `None`, and empty it after any other result.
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
                self.reservation = None;
                self.is_dropping = true;
                Some(Parsed::Refused(error.into()))
            }
        }
    }

    /// Reads until `words` has a whole request. Empty requests, and the rest of a refused request,
    /// are passed over.
    #[inline]
    fn read_request(
        &mut self,
        input: &mut Input,
        words: &mut Words,
        is_signed_in: bool,
    ) -> Result<(), Stop> {
        while self.words_left > 0 || words.is_empty() {
            if self.words_left > 0 {
                self.read_word(input, words, is_signed_in)?;
                continue;
            }
            self.unreserved_bytes = 0;
            self.is_dropping = false;
            match input.bytes().first().ok_or(Stop::NeedsInput)? {
                b'*' => self.read_count(input, is_signed_in)?,
                _ => self.read_inline(input, words)?,
            }
        }
        Ok(())
    }

    /// Takes an array's header, and sets `words_left` from it.
    #[inline]
    fn read_count(&mut self, input: &mut Input, is_signed_in: bool) -> Result<(), Stop> {
        let count = read_header(input)?.filter(|&count| count <= i32::MAX.into());
        self.words_left = count.ok_or(Stop::Broken("invalid multibulk length"))?.max(0) as u64;
        if self.words_left > MAX_WORDS_BEFORE_LOGIN && !is_signed_in {
            return Err(Stop::Broken("unauthenticated multibulk length: sign in with AUTH first"));
        } else if self.words_left > MAX_WORDS {
            let cause = format!("too many arguments: the limit is {MAX_WORDS}");
            return Err(Stop::Refused(Error::TooLarge(cause)));
        }
        Ok(())
    }

    /// Takes one bulk string, and adds it to `words` unless the request is being dropped.
    #[inline]
    fn read_word(
        &mut self,
        input: &mut Input,
        words: &mut Words,
        is_signed_in: bool,
    ) -> Result<(), Stop> {
        let length = match self.next_length {
            Some(length) => length,
            None => self.read_length(input, is_signed_in)?,
        };
        self.next_length = Some(length);
        if self.is_dropping {
            input.skip(length + 2);
        } else if length > self.max_value.max(ALWAYS_ALLOWED_LENGTH) {
            return Err(Stop::Refused(Error::too_large("--max-value", self.max_value)));
        } else if let Some(name) = commonest_name(input.bytes(), length) {
            input.skip(length + 2);
            words.push(name);
            self.unreserved_bytes += WORD_BYTES + length;
        } else {
            let word =
                input.take(length as usize + 2).map_err(|error| Stop::Refused(error.into()))?;
            let mut word = word.ok_or(Stop::NeedsInput)?;
            if !word.ends_with(b"\r\n") {
                return Err(Stop::Broken("a bulk string is longer than its length"));
            }
            word.truncate(length as usize);
            words.push(word);
            // `Input::take` has already charged the bytes of a long word.
            self.unreserved_bytes += WORD_BYTES + if length + 2 > SMALL { 0 } else { length };
        }
        self.next_length = None;
        self.words_left -= 1;
        self.reserve(input)
    }

    /// Takes a bulk string's header, and returns the string's length in bytes.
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
        self.unreserved_bytes = length as u64 + WORD_BYTES * words.len() as u64;
        self.reserve(input)
    }

    /// Reserves the words' memory in the budget, whenever more than [`SMALL`] bytes of it are not
    /// covered. The request is refused if the budget is full.
    #[inline]
    fn reserve(&mut self, input: &Input) -> Result<(), Stop> {
        if self.unreserved_bytes <= SMALL || self.is_dropping {
            return Ok(());
        }
        let reservation = self.reservation.get_or_insert_with(|| input.budget().charge(0));
        reservation
            .grow_by(std::mem::take(&mut self.unreserved_bytes))
            .map_err(|error| Stop::Refused(error.into()))
    }
}

/// Returns a constant for the word of `length` bytes at the start of `input`, if that word is `GET`
/// or `SET` and has arrived with its line end.
///
/// Other words are slices of the input, and each slice costs two atomic updates of the buffer's
/// reference count. Sparing them makes a pipeline of these commands about 1% faster.
#[inline(always)]
fn commonest_name(input: &[u8], length: u64) -> Option<Bytes> {
    let name: &'static [u8] = match (length, input.first_chunk()?) {
        (3, b"GET\r\n") => b"GET",
        (3, b"SET\r\n") => b"SET",
        _ => return None,
    };
    Some(Bytes::from_static(name))
}

/// Takes a header, whose first byte the caller has checked, and returns its number. Returns
/// `Ok(None)` if the header is malformed or too long.
#[inline(always)]
fn read_header(input: &mut Input) -> Result<Option<i64>, Stop> {
    // Nearly all headers have one or two digits, and need no search for the line end.
    let short = match *input.bytes() {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Some((ones - b'0', 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((10 * (tens - b'0') + (ones - b'0'), 5))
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
