//! One connection: decides which of its requests may overlap, and who may make them.

use super::command::{Action, Answer, Command, Done, Expiry, Failure};
use super::counts::Kind;
use super::parser::Parser;
use super::request::{Request, Style};
use super::run::{Edited, Purpose, fail_set, request_for};
use super::{MemcachedDoor, VERSION, binary, dump, server, text};
use crate::commands::{self, Response, Running, Updated};
use crate::doors::access::Rights;
use crate::doors::records::{OTHER, Subject};
use bytes::Bytes;
use ringcache_common::command::Write;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::Condition;
use ringcache_common::pipeline::{Claims, Conversation, Finished, Input, Output, Starter, Timing};
use ringcache_common::program::clients::Client;
use ringcache_common::program::metrics::{Ending, Operation};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

/// The names under which a refused command is counted. Any other word may be a part of a value, which is read
/// as a command after a malformed line.
const COMMANDS: &str = "get gets gat gats set add replace append prepend cas delete incr decr touch \
    flush_all verbosity me meta binary watch slabs lru lru_crawler cache_memlimit shutdown extstore refresh_certs \
    config stats|cachedump stats|conns stats|detail stats|reset stats|extstore";

pub struct Session<'a> {
    door: &'a MemcachedDoor,
    parser: Parser,
    rights: Rights,
    is_at_first_request: bool,
    /// A key of the current `get` has failed so. That is sent in place of its `END`.
    failed_key: Option<Failure>,
    /// The parser has yet to hear of that failure.
    must_drop_keys: bool,
    /// The rest of a dump, which comes before any further request.
    next_page: Option<Request>,
    client: Arc<Client>,
    /// The name of the request that was finished last, and its key until its round ends.
    last_command: &'static str,
    last_key: Option<Key>,
}

/// A request on its way through the connection. For a command on a key, `Work` is first the request
/// to the cache, and then that request once it has begun.
pub enum Task<Work> {
    OnKey { work: Work, key: Key, purpose: Purpose, kind: Kind, style: Style },
    Other(Request),
}

type Parsed = Task<commands::Request<Edited>>;
type Pending = Task<Running<Edited>>;

impl<Work> Task<Work> {
    fn work(&self) -> Option<&Work> {
        let Self::OnKey { work, .. } = self else { return None };
        Some(work)
    }
}

impl<'a> Session<'a> {
    pub fn new(door: &'a MemcachedDoor, client: Arc<Client>) -> Self {
        let (parser, rights) =
            (Parser::new(door.commands.cache.limits.max_value), door.port.access.initial_rights());
        Self {
            door,
            parser,
            rights,
            is_at_first_request: true,
            failed_key: None,
            must_drop_keys: false,
            next_page: None,
            client,
            last_command: "",
            last_key: None,
        }
    }

    /// What a command comes to for a client that may not have signed in.
    fn admit(&self, Request { command, style }: Request) -> Request {
        let command = match command {
            // In text, a client signs in by a `set` whose value is a name, a space and a password.
            Command::OnKey(key, Action::Store(store))
                if store.is_plain_set() && matches!(style, Style::Text(_)) =>
            {
                let password = store.value.slice(
                    store
                        .value
                        .iter()
                        .position(|&byte| byte == b' ')
                        .map_or(0, |space| space + 1)..,
                );
                match self.rights == Rights::None
                    || self.door.port.access.sign_in(&password).is_some()
                {
                    true => Command::SignIn { password },
                    false => Command::OnKey(key, Action::Store(store)),
                }
            }
            Command::OnKey(..) | Command::Flush(_) | Command::Stats(_) | Command::Dump(_)
                if self.rights == Rights::None =>
            {
                Command::Refused(Failure::NotAllowed(
                    "unauthenticated: sign in with the token as the password",
                ))
            }
            command => command,
        };
        Request { command, style }
    }

    /// A `set` whose value was not taken may have been that of an index.
    fn note_failed_set(&self, key: &Key, expiry: Expiry, error: &Error) {
        let (Ok(group), Some(ttl)) = (self.door.group(), expiry.of_new_value()) else { return };
        let set = <commands::Request>::Write(Write::set(Bytes::new(), ttl), Condition::Always);
        if set.may_write_an_index(&group, key) {
            self.door.commands.note_refused_index(&group, error);
        }
    }

    async fn run_other(&mut self, command: Command, is_quiet: bool) -> Answer {
        let access = &self.door.port.access;
        if matches!(command, Command::Stats(_) | Command::Nothing | Command::Quit) {
            self.door.commands.after_flushes().await?;
        }
        match command {
            Command::EndOfKeys => {
                self.must_drop_keys = false;
                self.failed_key.take().map_or(Ok(Done::Ok), Err)
            }
            Command::Flush(_) if self.rights < Rights::Admin => {
                Err(Failure::NotAllowed("flush_all needs the admin token: sign in with it"))
            }
            Command::Flush(when) => Box::pin(server::flush(self.door, when, is_quiet)).await,
            Command::Stats(section) => Box::pin(server::stats(self.door, &section)).await,
            Command::Version => Ok(Done::Text(VERSION)),
            Command::ListMechanisms => Ok(Done::Text("PLAIN")),
            Command::SignIn { password } if access.has_tokens() => {
                let wrong = Failure::NotAllowed(
                    "authentication failure: the password is not one of this router's tokens",
                );
                self.rights = access.sign_in(&password).ok_or(wrong)?;
                Ok(Done::Ok)
            }
            Command::SignIn { .. }
            | Command::Nothing
            | Command::Quit
            | Command::OnKey(..)
            | Command::Dump(_) => Ok(Done::Ok),
            Command::Refused(failure) | Command::Broken(failure) => Err(failure),
        }
    }

    /// Writes one page of a dump, and after the last one its end.
    async fn dump(&mut self, cursor: u64, style: Style, output: &mut Output) -> Finished {
        let door = self.door;
        let page = async { dump::write_page(&door.commands, &door.group()?, cursor, output).await };
        let answer = match page.await {
            Ok(0) => Ok(Done::Ok),
            Ok(cursor) => {
                self.next_page = Some(Request { command: Command::Dump(cursor), style });
                return Finished { counts_as: None, closes: false };
            }
            Err(error) => Err(error.into()),
        };
        Finished::counted(Operation::Other, self.reply(&style, b"", answer, output))
    }

    /// Counts a command that is not served, or is over a limit.
    #[cold]
    fn note_failure(&self, failure: &Failure) {
        let refused = &self.door.port.records.refused;
        match failure {
            // A client that has not signed in gets no say in the labels.
            Failure::UnknownCommand(_) if self.rights == Rights::None => {}
            Failure::UnknownCommand(name) => {
                let label = COMMANDS.split_whitespace().find(|known| known.as_bytes() == &name[..]);
                refused.add_known(
                    label.unwrap_or(OTHER),
                    &self.client,
                    "it is not served in this form",
                )
            }
            Failure::TooLarge => {
                refused.add_known(self.last_command, &self.client, "its value is too large")
            }
            _ => {}
        }
    }

    #[inline]
    fn reply(&mut self, style: &Style, key: &[u8], answer: Answer, output: &mut Output) -> Ending {
        let ending = match &answer {
            Ok(Done::NotFound) => Ending::Miss,
            Ok(Done::NotStored | Done::Changed | Done::NotANumber) => Ending::Conflict,
            Ok(_) => Ending::Ok,
            Err(Failure::Cache(error)) => error.into(),
            Err(failure) => {
                self.note_failure(failure);
                Ending::Rejected
            }
        };
        match (style, answer) {
            (Style::Text(style), Err(failure)) if style.is_of_a_key_list() => {
                (self.failed_key, self.must_drop_keys) = (Some(failure), true);
            }
            (_, answer) => style.write(key, &answer, output),
        }
        ending
    }
}

impl Starter for Session<'_> {
    type Request = Parsed;
    type Pending = Pending;

    #[inline]
    fn claim(&self, request: &Parsed, claims: &mut Claims) {
        match request {
            Task::OnKey { key, work, .. } => claims.key(key.as_bytes(), work.writes()),
            Task::Other(request) => match request.command {
                // Their replies are in order like any other, and that is all that they promise.
                Command::EndOfKeys | Command::Refused(_) | Command::Version => {}
                _ => claims.everything(),
            },
        }
    }

    fn can_follow(&self, request: &Parsed, earlier: &Pending) -> bool {
        match (request.work(), earlier.work(), self.door.group()) {
            (Some(next), Some(earlier), Ok(group)) => earlier.can_be_followed_by(&group, next),
            _ => false,
        }
    }

    #[inline]
    fn start(&mut self, request: Parsed, earlier: Option<&Pending>) -> Pending {
        let (commands, earlier) = (&self.door.commands, earlier.and_then(Task::work));
        match request {
            Task::OnKey { work, key, purpose, kind, style } => match self.door.group() {
                Ok(group) => {
                    let work = commands.start(&group, key.clone(), work, earlier);
                    Task::OnKey { work, key, purpose, kind, style }
                }
                Err(error) => {
                    Task::Other(Request { command: Command::Refused(error.into()), style })
                }
            },
            Task::Other(request) => Task::Other(request),
        }
    }
}

impl Conversation for Session<'_> {
    #[inline]
    fn parse(&mut self, input: &mut Input) -> Option<Parsed> {
        if self.next_page.is_some() {
            return self.next_page.take().map(Task::Other);
        } else if std::mem::take(&mut self.must_drop_keys) {
            self.parser.drop_keys();
        }
        let request = self.parser.parse(input, self.rights > Rights::None)?;
        let may_be_signing_in =
            std::mem::take(&mut self.is_at_first_request) || self.rights == Rights::None;
        Some(match if may_be_signing_in { self.admit(request) } else { request } {
            Request { command: Command::OnKey(key, action), style } => {
                if let Action::FailedSet(error, expiry) = &action {
                    self.note_failed_set(&key, *expiry, error);
                }
                let kind = Kind::of(&action);
                let (work, purpose) = request_for(action, &self.door.commands.cache.limits);
                Task::OnKey { work, key, purpose, kind, style }
            }
            other => Task::Other(other),
        })
    }

    fn is_in_a_request(&self) -> bool {
        self.parser.is_in_a_request()
    }

    fn poll_ready(pending: &mut Pending, cx: &mut Context) -> Poll<()> {
        let Task::OnKey { work, .. } = pending else { return Poll::Ready(()) };
        work.poll_ready(cx)
    }

    #[inline]
    async fn finish(&mut self, pending: Pending, output: &mut Output) -> Finished {
        if let Pending::Other(request) = &pending {
            (self.last_command, self.last_key) = (request.command.name(), None);
        }
        match pending {
            Pending::OnKey { mut work, key, purpose, kind, style } => {
                let result = poll_fn(|cx| self.door.commands.poll_finish(&mut work, cx)).await;
                let answer = match (result, purpose) {
                    (Ok(response), purpose) => {
                        if let (
                            Some(group),
                            Response::Updated(Updated { result: Err(error), .. }),
                        ) = (work.group_at_risk(), &response)
                        {
                            self.door.commands.note_refused_index(group, error);
                        }
                        purpose.answer(response)
                    }
                    (Err(error), Purpose::Set) => {
                        Box::pin(fail_set(self.door, key.clone(), error)).await
                    }
                    (Err(error), _) => Err(error.into()),
                };
                self.door.counts.add(kind, &answer);
                self.last_command = kind.name();
                let ending = self.reply(&style, key.as_bytes(), answer, output);
                self.last_key = Some(key);
                Finished::counted(kind.operation(), ending)
            }
            Pending::Other(Request { command: Command::Dump(cursor), style }) => {
                Box::pin(self.dump(cursor, style, output)).await
            }
            Pending::Other(request) => {
                let (closes, is_counted) =
                    (request.closes(), !matches!(request.command, Command::EndOfKeys));
                let answer = self.run_other(request.command, request.style.is_quiet()).await;
                let ending = self.reply(&request.style, b"", answer, output);
                Finished { counts_as: is_counted.then_some((Operation::Other, ending)), closes }
            }
        }
    }

    #[inline]
    fn slow_after(&self) -> Option<Duration> {
        Some(self.door.port.records.slow.limit)
    }

    fn note_slow(&mut self, timing: Timing) {
        let is_a_read = self.last_command == Kind::Get.name();
        // The end of a `get` is no request of its own.
        if is_a_read && self.last_key.is_none() {
            return;
        }
        let subject = Subject {
            command: self.last_command,
            key: self.last_key.as_ref(),
            other_keys: 0,
            group: Some(&self.door.port.group),
            may_write: !is_a_read,
            client: &self.client,
        };
        self.door.port.records.slow.add(&self.door.commands, subject, timing);
    }

    #[inline]
    fn end_round(&mut self, counted: usize, Timing { began, took }: Timing) {
        // The key would keep the input's buffer from being used again.
        self.last_key = None;
        self.client.note_requests(counted as u64, self.last_command, began + took);
    }

    fn turn_away(&mut self, error: &Error, input: &Input, output: &mut Output) {
        let style = match self.parser.speaks_binary(input) {
            Some(true) => Style::Binary(binary::Style::of(input.bytes())),
            _ => Style::Text(text::Style::PLAIN),
        };
        style.write(b"", &Err(error.clone().into()), output);
    }
}
