//! Runs the requests of one connection, and checks that its client may make them.
//!
//! The connection loop in [`ringcache_common::pipeline`] calls a [`Session`] to parse, start and
//! finish each request. The session tells the loop which requests may overlap.

use super::command::{Action, Answer, Command, Done, Expiry, Failure};
use super::counts::CommandKind;
use super::parser::Parser;
use super::request::{Request, Style};
use super::run::{EditResult, Purpose, delete_after_failed_set, request_for};
use super::{MemcachedDoor, VERSION, binary, dump, server, text};
use crate::commands::{self, Response, Running, Updated};
use crate::doors::access::Rights;
use crate::doors::records::{OTHER, Subject};
use bytes::Bytes;
use ringcache_common::command::{Ttl, Write};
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

/// The names that get a label of their own in the count of refused commands. Any other word counts
/// as [`OTHER`], since it may be a part of a value: after a malformed line, the value that follows
/// is read as a command.
const REFUSAL_LABELS: &str = "get gets gat gats set add replace append prepend cas delete incr decr touch \
    flush_all verbosity me meta binary watch slabs lru lru_crawler cache_memlimit shutdown extstore refresh_certs \
    config stats|cachedump stats|conns stats|detail stats|reset stats|extstore";

/// The state of one connection.
pub struct Session<'a> {
    door: &'a MemcachedDoor,
    parser: Parser,
    rights: Rights,
    /// Whether no request has been parsed yet. A text client may sign in with its first request,
    /// even if it has some rights without signing in.
    is_at_first_request: bool,
    /// The failure of a key of the current text `get`, which is sent in place of that command's
    /// `END`.
    key_failure: Option<Failure>,
    /// Whether a key of the current `get` has failed, and the parser has yet to be told to drop the
    /// remaining keys.
    must_drop_keys: bool,
    /// The request for the next page of a dump. It runs before any further request of the client.
    next_page: Option<Request>,
    client: Arc<Client>,
    /// The name of the request that was finished last, for the slow log and the list of clients.
    last_command: &'static str,
    /// The key of the request that was finished last. It is cleared at the end of each round.
    last_key: Option<Key>,
}

/// A request between being parsed and being answered. For a command on a key, `Work` is at first
/// the request to the cache ([`Parsed`]), and then the running request ([`Pending`]).
pub enum Task<Work> {
    OnKey {
        work: Work,
        key: Key,
        purpose: Purpose,
        kind: CommandKind,
        style: Style,
    },
    /// A request that has no key, or has been refused. It runs only when it is finished.
    Other(Request),
}

type Parsed = Task<commands::Request<EditResult>>;
type Pending = Task<Running<EditResult>>;

impl<Work> Task<Work> {
    fn work(&self) -> Option<&Work> {
        let Self::OnKey { work, .. } = self else { return None };
        Some(work)
    }
}

impl<'a> Session<'a> {
    pub fn new(door: &'a MemcachedDoor, client: Arc<Client>) -> Self {
        Self {
            door,
            parser: Parser::new(door.commands.cache.limits.max_value),
            rights: door.port.access.initial_rights(),
            is_at_first_request: true,
            key_failure: None,
            must_drop_keys: false,
            next_page: None,
            client,
            last_command: "",
            last_key: None,
        }
    }

    /// Returns what a request becomes on a connection that may still have to sign in: a sign-in, a
    /// refusal, or the request itself.
    ///
    /// The text dialect has no command for signing in. A client sends a `set` whose value is a user
    /// name, a space and a password. If the client may use keys already, such a `set` is a sign-in
    /// only if the password is one of the tokens.
    fn check_sign_in(&self, Request { command, style }: Request) -> Request {
        let command = match command {
            Command::OnKey(key, Action::Store(store))
                if store.is_plain_set() && matches!(style, Style::Text(_)) =>
            {
                let password = text::password(&store.value);
                if self.rights == Rights::None || self.door.port.access.sign_in(&password).is_some()
                {
                    Command::SignIn { password }
                } else {
                    Command::OnKey(key, Action::Store(store))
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

    /// Handles a storage command whose value the parser has refused. If that command may have been
    /// a write of an index in a protected group, has the group emptied. `expiry` is `None` for a
    /// command that keeps the entry's own expiry.
    #[cold]
    fn note_refused_value(&self, key: &Key, expiry: Option<Expiry>, error: &Error) {
        let ttl = expiry.map_or(Some(Ttl::Kept), Expiry::ttl_for_new_value);
        let (Ok(group), Some(ttl)) = (self.door.group(), ttl) else { return };
        let set = <commands::Request>::Write(Write::set(Bytes::new(), ttl), Condition::Always);
        if set.may_write_an_index(&group, key) {
            self.door.commands.note_refused_index(&group, error);
        }
    }

    /// Has a protected group emptied if the edit of an update has refused what may be a write of an
    /// index. The commands cannot see that failure, since it is inside the edit's result.
    #[inline]
    fn note_refused_edit(&self, work: &Running<EditResult>, response: &Response<EditResult>) {
        if let Some(group) = work.group_at_risk()
            && let Response::Updated(Updated { result: Err(error), .. }) = response
        {
            self.door.commands.note_refused_index(group, error);
        }
    }

    /// Runs a command that is neither on a key nor a dump. `is_quiet` says that the client expects
    /// no reply if the command succeeds.
    async fn run_without_key(&mut self, command: Command, is_quiet: bool) -> Answer {
        let access = &self.door.port.access;
        // These commands promise that all earlier ones are done, including a flush with no reply.
        if matches!(command, Command::Stats(_) | Command::Noop | Command::Quit) {
            self.door.commands.wait_for_flushes().await?;
        }
        match command {
            Command::EndOfKeys => {
                self.must_drop_keys = false;
                self.key_failure.take().map_or(Ok(Done::Ok), Err)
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
            | Command::Noop
            | Command::Quit
            | Command::OnKey(..)
            | Command::Dump(_) => Ok(Done::Ok),
            Command::Refused(failure) | Command::Broken(failure) => Err(failure),
            Command::RefusedStore { error, .. } => Err(error.into()),
        }
    }

    /// Writes one page of a dump. After the last page it writes `END`, and otherwise it arranges
    /// for the next page to be the next request.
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

    /// Counts a refused command, if it is not served or its value is too large.
    #[cold]
    fn note_failure(&self, failure: &Failure) {
        let refused = &self.door.port.records.refused;
        match failure {
            // A client that has not signed in must not be able to add labels to the metrics.
            Failure::UnknownCommand(_) if self.rights == Rights::None => {}
            Failure::UnknownCommand(name) => {
                let label =
                    REFUSAL_LABELS.split_whitespace().find(|known| known.as_bytes() == &name[..]);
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

    /// Counts a command on a key that has ended with `answer`, and writes its reply.
    #[inline(always)]
    fn finish_on_key(
        &mut self,
        key: Key,
        kind: CommandKind,
        style: &Style,
        answer: Answer,
        output: &mut Output,
    ) -> Finished {
        self.door.counts.add(kind, &answer);
        self.last_command = kind.name();
        let ending = self.reply(style, key.as_bytes(), answer, output);
        self.last_key = Some(key);
        Finished::counted(kind.operation(), ending)
    }

    /// Writes the reply for `answer`, and returns how the request counts in the metrics. The
    /// failure of one key of a text `get` is not written yet, but kept for the end of that `get`.
    #[inline]
    fn reply(&mut self, style: &Style, key: &[u8], answer: Answer, output: &mut Output) -> Ending {
        let ending = match &answer {
            Ok(Done::NotFound) => Ending::Miss,
            Ok(Done::NotStored | Done::CasMismatch | Done::NotANumber) => Ending::Conflict,
            Ok(_) => Ending::Ok,
            Err(Failure::Cache(error)) => error.into(),
            Err(failure) => {
                self.note_failure(failure);
                Ending::Rejected
            }
        };
        match (style, answer) {
            (Style::Text(style), Err(failure)) if style.is_in_a_key_list() => {
                self.key_failure = Some(failure);
                self.must_drop_keys = true;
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
                // These may overlap with any request. They promise only that their replies come in
                // order, which every reply does.
                Command::EndOfKeys
                | Command::Refused(_)
                | Command::RefusedStore { .. }
                | Command::Version => {}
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
        let commands = &self.door.commands;
        let earlier = earlier.and_then(Task::work);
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
        Some(match if may_be_signing_in { self.check_sign_in(request) } else { request } {
            Request { command: Command::OnKey(key, action), style } => {
                if let Action::FailedSet(error, expiry) = &action {
                    self.note_refused_value(&key, Some(*expiry), error);
                }
                let kind = CommandKind::of(&action);
                let (work, purpose) = request_for(action, &self.door.commands.cache.limits);
                Task::OnKey { work, key, purpose, kind, style }
            }
            other => {
                if let Command::RefusedStore { key, expiry, error } = &other.command
                    && self.rights > Rights::None
                {
                    self.note_refused_value(key, *expiry, error);
                }
                Task::Other(other)
            }
        })
    }

    fn is_in_a_request(&self) -> bool {
        self.parser.is_in_a_request()
    }

    fn poll_ready(pending: &mut Pending, cx: &mut Context) -> Poll<()> {
        let Task::OnKey { work, .. } = pending else { return Poll::Ready(()) };
        work.poll_ready(cx)
    }

    #[inline(always)]
    fn finish_at_once(
        &mut self,
        mut pending: Pending,
        output: &mut Output,
    ) -> Result<Finished, Pending> {
        let Pending::OnKey { work, .. } = &mut pending else { return Err(pending) };
        let Some(value) = work.take_hit() else { return Err(pending) };
        let Pending::OnKey { key, kind, style, .. } = pending else { return Err(pending) };
        Ok(self.finish_on_key(key, kind, &style, Ok(Done::Found(value)), output))
    }

    #[inline]
    async fn finish(&mut self, pending: Pending, output: &mut Output) -> Finished {
        if let Pending::Other(request) = &pending {
            self.last_command = request.command.name();
            self.last_key = None;
        }
        match pending {
            Pending::OnKey { mut work, key, purpose, kind, style } => {
                let result = poll_fn(|cx| self.door.commands.poll_finish(&mut work, cx)).await;
                let answer = match (result, purpose) {
                    (Ok(response), purpose) => {
                        self.note_refused_edit(&work, &response);
                        purpose.answer(response)
                    }
                    (Err(error), Purpose::Set) => {
                        Box::pin(delete_after_failed_set(self.door, key.clone(), error)).await
                    }
                    (Err(error), _) => Err(error.into()),
                };
                self.finish_on_key(key, kind, &style, answer, output)
            }
            Pending::Other(Request { command: Command::Dump(cursor), style }) => {
                Box::pin(self.dump(cursor, style, output)).await
            }
            Pending::Other(request) => {
                let closes = request.closes();
                let is_counted = !matches!(request.command, Command::EndOfKeys);
                let answer = self.run_without_key(request.command, request.style.is_quiet()).await;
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
        let is_a_read = self.last_command == CommandKind::Get.name();
        // The `END` of a `get` is not a request of the client's, so it is never logged.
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
        // The key is a slice of the input's buffer, and would keep that buffer from being reused.
        self.last_key = None;
        self.client.note_requests(counted as u64, self.last_command, began + took);
    }

    fn turn_away(&mut self, error: &Error, input: &Input, output: &mut Output) {
        let style = match self.parser.speaks_binary(input) {
            Some(true) => Style::Binary(binary::Style::for_request(input.bytes())),
            _ => Style::Text(text::Style::PLAIN),
        };
        style.write(b"", &Err(error.clone().into()), output);
    }
}
