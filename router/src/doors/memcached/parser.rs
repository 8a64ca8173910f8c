//! Cuts a client's bytes into requests, and enforces the limits on their size. Nothing here does
//! I/O.

use super::command::{Action, Command, Failure, Head, Mode};
use super::request::{Request, Style};
use super::text::{KeyList, Line as TextLine};
use super::{binary, meta, text};
use crate::doors::words::{is_from_http, without_line_end};
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::pipeline::{Input, Line};

/// The longest command line, in bytes. A longer one closes the connection.
const MAX_LINE: usize = 4096;
/// The longest line of a `get` or a `gat`, in bytes. A longer one is refused and skipped.
const MAX_KEY_LIST_LINE: usize = 2 << 20;
/// The largest value, in bytes, from a client that has not signed in. Such a client needs a value
/// only to send its password.
const MAX_LENGTH_BEFORE_LOGIN: u64 = 8 * 1024;

/// What the first line or the binary header of a request has turned out to be.
enum Start {
    Head(Head<Style>),
    /// A text `get` or `gat`, which becomes one request for each of its keys.
    Keys(KeyList),
}

impl From<TextLine> for Start {
    #[inline]
    fn from(line: TextLine) -> Self {
        match line {
            TextLine::Head(head) => Self::Head(head.map_style(Style::Text)),
            TextLine::Keys(keys) => Self::Keys(keys),
            TextLine::Meta(verb, rest) => {
                let head = meta::read_line(verb, &rest, &Vec::from_iter(text::words(&rest)));
                // A refused meta command has no style, and its error is written as in text.
                let plain = Style::Text(text::Style::PLAIN);
                Self::Head(head.map_style(|style| style.map_or(plain, Style::Meta)))
            }
        }
    }
}

/// The parser of one connection. It remembers its place in a request that has arrived only in part.
pub struct Parser {
    max_value: u64,
    /// Whether the connection speaks the binary dialect, which its first byte decides. `None` until
    /// then.
    is_binary: Option<bool>,
    state: State,
}

#[derive(Default)]
enum State {
    #[default]
    BetweenRequests,
    /// The head of this request has been taken, and a value of this many bytes is to follow.
    AwaitingValue(Request, u64),
    /// A `get` or a `gat` has these keys left to be returned as requests.
    InKeyList(KeyList),
    /// A list of keys was too long, and the input is skipped up to the end of that line.
    DroppingLine,
}

impl Parser {
    /// Makes a parser that refuses any value of over `max_value` bytes.
    pub fn new(max_value: u64) -> Self {
        Self { max_value, is_binary: None, state: State::BetweenRequests }
    }

    /// Whether the parser has taken a part of a request, and has yet to return the rest.
    pub fn is_in_a_request(&self) -> bool {
        !matches!(self.state, State::BetweenRequests)
    }

    /// Drops the keys of the current `get` that have not been returned yet, so that its end comes
    /// next.
    pub(super) fn drop_keys(&mut self) {
        if let State::InKeyList(keys) = &mut self.state {
            keys.clear();
        }
    }

    /// Takes the next request from `input`, or returns `None` if that has not arrived in full. A
    /// client that has not signed in gets lower limits on the size of a request.
    #[inline]
    pub fn parse(&mut self, input: &mut Input, is_signed_in: bool) -> Option<Request> {
        loop {
            let head = match &mut self.state {
                State::InKeyList(keys) => {
                    let (command, style) = keys.next_command().unwrap_or_else(|| {
                        self.state = State::BetweenRequests;
                        (Command::EndOfKeys, text::Style::END)
                    });
                    return Some(Request { command, style: Style::Text(style) });
                }
                State::AwaitingValue(..) => return self.read_value(input, is_signed_in),
                State::DroppingLine => {
                    let end = input.bytes().iter().position(|&byte| byte == b'\n');
                    input.skip(end.map_or(input.bytes().len(), |index| index + 1) as u64);
                    self.state = end.map(|_| State::BetweenRequests)?;
                    continue;
                }
                State::BetweenRequests => match self.read_head(input, is_signed_in)? {
                    Start::Head(head) => head,
                    Start::Keys(keys) => {
                        self.state = State::InKeyList(keys);
                        continue;
                    }
                },
            };
            let request = Request { command: head.command, style: head.style };
            let Some(length) = head.value_length else { return Some(request) };
            self.state = State::AwaitingValue(request, length);
        }
    }

    /// Returns whether the connection speaks the binary dialect, or `None` if `input` is empty.
    #[inline]
    pub(super) fn speaks_binary(&mut self, input: &Input) -> Option<bool> {
        let first = *input.bytes().first()?;
        Some(*self.is_binary.get_or_insert(first == binary::REQUEST_MAGIC))
    }

    /// Takes the next command line or binary head, or returns `None` if that has not arrived in
    /// full.
    #[inline]
    fn read_head(&mut self, input: &mut Input, is_signed_in: bool) -> Option<Start> {
        if self.speaks_binary(input)? {
            return binary::read_head(input).map(|head| Start::Head(head.map_style(Style::Binary)));
        }
        let lists_keys = is_signed_in && text::lists_keys(input.bytes());
        let command = match input.line(if lists_keys { MAX_KEY_LIST_LINE } else { MAX_LINE }) {
            Line::Partial => return None,
            Line::Whole(length) if is_from_http(without_line_end(&input.bytes()[..length])) => {
                Command::Broken(Failure::malformed(
                    "this is the memcached port: HTTP is served on the router's --port",
                ))
            }
            Line::Whole(length) => match input.take(length) {
                Ok(line) => return Some(text::read_line(line?).into()),
                Err(over_budget) => {
                    input.skip(length as u64);
                    Command::Refused(Error::from(over_budget).into())
                }
            },
            Line::TooLong if lists_keys => {
                self.state = State::DroppingLine;
                Command::Refused(Failure::Malformed(format!(
                    "too many keys: a line may have {MAX_KEY_LIST_LINE} bytes, if there is room"
                )))
            }
            // The line cannot just be skipped: a value may follow it, and would be taken for
            // commands.
            Line::TooLong => Command::Broken(Failure::Malformed(format!(
                "a line may have {MAX_LINE} bytes at most"
            ))),
        };
        Some(Start::Head(Head {
            command,
            style: Style::Text(text::Style::PLAIN),
            value_length: None,
        }))
    }

    /// Takes the value of the request that awaits one, and returns that request. Returns `None` if
    /// the value has not arrived in full. A refused value is skipped as it arrives, and its request
    /// is returned at once.
    #[inline]
    fn read_value(&mut self, input: &mut Input, is_signed_in: bool) -> Option<Request> {
        let State::AwaitingValue(Request { command, style }, length) =
            std::mem::take(&mut self.state)
        else {
            return None;
        };
        let end: &[u8] = if matches!(style, Style::Binary(_)) { b"" } else { b"\r\n" };
        let with_end = length.saturating_add(end.len() as u64);
        let limit = if is_signed_in { self.max_value } else { MAX_LENGTH_BEFORE_LOGIN };
        let taken = match command {
            Command::Refused(_) => {
                input.skip(with_end);
                return Some(Request { command, style });
            }
            _ if length > limit => Err(Error::too_large("--max-value", limit)),
            _ => input.take(with_end as usize).map_err(Error::from),
        };
        let command = match (taken, command) {
            (Ok(None), command) => {
                self.state = State::AwaitingValue(Request { command, style }, length);
                return None;
            }
            (Ok(Some(value)), _) if !value.ends_with(end) => {
                Command::Broken(Failure::malformed("bad data chunk"))
            }
            (Ok(Some(mut value)), mut command) => {
                value.truncate(length as usize);
                attach_value(&mut command, value);
                command
            }
            (Err(error), command) => {
                input.skip(with_end);
                with_refused_value(command, error)
            }
        };
        Some(Request { command, style })
    }
}

/// Gives a command the value that has followed its head.
#[inline]
fn attach_value(command: &mut Command, value: Bytes) {
    match command {
        Command::OnKey(_, Action::Store(store)) => store.value = value,
        Command::SignIn { password } => *password = binary::password(value),
        _ => {}
    }
}

/// Returns the command to run in place of one whose value was refused with `error`.
#[inline]
fn with_refused_value(command: Command, error: Error) -> Command {
    match command {
        Command::OnKey(key, Action::Store(store)) if store.is_plain_set() => {
            Command::OnKey(key, Action::FailedSet(error, store.expiry))
        }
        Command::OnKey(key, Action::Store(store)) => {
            let is_a_new_value = !matches!(store.mode, Mode::Append | Mode::Prepend);
            Command::RefusedStore { key, expiry: is_a_new_value.then_some(store.expiry), error }
        }
        _ => Command::Refused(error.into()),
    }
}
