//! Cuts a client's bytes into requests. It does no I/O, and has the limits on their size.

use super::command::{Action, Command, Failure, Head};
use super::request::{Request, Style};
use super::text::{KeyList, Line as TextLine};
use super::{binary, meta, text};
use crate::doors::words::{is_from_http, without_line_end};
use ringcache_common::error::Error;
use ringcache_common::pipeline::{Input, Line};

/// The longest line, and the longest that lists keys to get.
const MAX_LINE: usize = 4096;
const MAX_KEY_LIST: usize = 2 << 20;
/// The most that a client may send as a value before it has signed in.
const MAX_LENGTH_BEFORE_LOGIN: u64 = 8 * 1024;

/// How a request starts.
enum Start {
    Head(Head<Style>),
    Keys(KeyList),
}

impl From<TextLine> for Start {
    #[inline]
    fn from(line: TextLine) -> Self {
        match line {
            TextLine::Head(head) => Self::Head(head.styled(Style::Text)),
            TextLine::Keys(keys) => Self::Keys(keys),
            TextLine::Meta(verb, rest) => {
                let head = meta::read_line(verb, &rest, &Vec::from_iter(text::words(&rest)));
                Self::Head(
                    head.styled(|own| own.map_or(Style::Text(text::Style::PLAIN), Style::Meta)),
                )
            }
        }
    }
}

/// Keeps its place in a request whose end has not arrived.
pub struct Parser {
    max_value: u64,
    /// The first byte of a connection settles this.
    is_binary: Option<bool>,
    state: State,
}

#[derive(Default)]
enum State {
    #[default]
    BetweenRequests,
    AwaitingValue(Request, u64),
    InKeyList(KeyList),
    DroppingLine,
}

impl Parser {
    /// One for a router with this `--max-value`.
    pub fn new(max_value: u64) -> Self {
        Self { max_value, is_binary: None, state: State::BetweenRequests }
    }

    /// Whether it has taken a part of a request.
    pub fn is_in_a_request(&self) -> bool {
        !matches!(self.state, State::BetweenRequests)
    }

    /// Has a `get` end without its remaining keys.
    pub(super) fn drop_keys(&mut self) {
        if let State::InKeyList(keys) = &mut self.state {
            keys.clear();
        }
    }

    /// Takes the next request, if all of it is there.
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
                    input.skip(end.map_or(input.bytes().len(), |at| at + 1) as u64);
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
            let Some(length) = head.value else { return Some(request) };
            self.state = State::AwaitingValue(request, length);
        }
    }

    /// `None` until a byte has arrived.
    #[inline]
    pub(super) fn speaks_binary(&mut self, input: &Input) -> Option<bool> {
        let first = *input.bytes().first()?;
        Some(*self.is_binary.get_or_insert(first == binary::REQUEST))
    }

    #[inline]
    fn read_head(&mut self, input: &mut Input, is_signed_in: bool) -> Option<Start> {
        if self.speaks_binary(input)? {
            return binary::read_head(input).map(|head| Start::Head(head.styled(Style::Binary)));
        }
        let lists_keys = is_signed_in && text::lists_keys(input.bytes());
        let command = match input.line(if lists_keys { MAX_KEY_LIST } else { MAX_LINE }) {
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
                    "too many keys: a line may have {MAX_KEY_LIST} bytes, if there is room"
                )))
            }
            // A value may follow it, and must not be taken for commands.
            Line::TooLong => Command::Broken(Failure::Malformed(format!(
                "a line may have {MAX_LINE} bytes at most"
            ))),
        };
        Some(Start::Head(Head { command, style: Style::Text(text::Style::PLAIN), value: None }))
    }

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
                match &mut command {
                    Command::OnKey(_, Action::Store(store)) => store.value = value,
                    Command::SignIn { password } => *password = binary::password(value),
                    _ => {}
                }
                command
            }
            (Err(error), command) => {
                input.skip(with_end);
                match command {
                    Command::OnKey(key, Action::Store(store)) if store.is_plain_set() => {
                        Command::OnKey(key, Action::FailedSet(error, store.expiry))
                    }
                    _ => Command::Refused(error.into()),
                }
            }
        };
        Some(Request { command, style })
    }
}
