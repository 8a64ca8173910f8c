//! The record of one connection: its addresses, what its client has said of itself, and its counts.

use super::recent::{self, RecentCount};
use super::{Source, Transferred};
use crate::program::counter::ThreadCounter;
use crate::program::metrics::Protocol;
use crate::text::printable;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll};
use std::time::Instant;

/// The two ends of a connection, as Redis's `CLIENT LIST` writes them. Neither address contains a
/// space or a control character.
#[derive(Debug)]
pub struct Endpoints {
    /// The client's `host:port`. For a Unix socket, this is the socket's path with the port 0.
    pub peer: String,
    /// The server's `host:port`, or for a Unix socket the same text as `peer`.
    pub local: String,
    /// The connection's file descriptor.
    pub file: RawFd,
    /// Whether the client came by a Unix socket.
    pub is_unix: bool,
}

impl Endpoints {
    pub(in crate::program) fn of_tcp(peer: SocketAddr, local: SocketAddr, file: RawFd) -> Self {
        let text =
            |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port()).to_string();
        Self { peer: text(peer), local: text(local), file, is_unix: false }
    }

    pub(in crate::program) fn of_unix(path: &Path, file: RawFd) -> Self {
        let path = printable(path.as_os_str().as_encoded_bytes()).replace(' ', "%20");
        Self { peer: format!("{path}:0"), local: format!("{path}:0"), file, is_unix: true }
    }

    /// Returns `peer` without its port, and without the brackets of an IPv6 address.
    fn peer_host(&self) -> &str {
        self.peer.rsplit_once(':').map_or("", |(host, _port)| host).trim_matches(['[', ']'])
    }
}

/// What a Redis client has said about itself, and the settings that it has chosen. A text that the
/// client has not given is empty.
#[derive(Clone, Debug, Default)]
pub struct Choices {
    /// The connection's name, from `CLIENT SETNAME`.
    pub name: Arc<str>,
    /// The name of the client's library, from `CLIENT SETINFO`.
    pub library: Arc<str>,
    /// The version of the client's library, from `CLIENT SETINFO`.
    pub library_version: Arc<str>,
    /// The database number, from `SELECT`.
    pub database: u32,
    /// Whether the client has switched to RESP3 with `HELLO`.
    pub speaks_resp3: bool,
}

/// The requests that a connection has made so far.
#[derive(Clone, Copy)]
pub struct Activity {
    /// How many requests have been answered. Each key of a memcached `get` counts as a request.
    pub requests: u64,
    /// The name of the last command that was answered. It is empty before the first.
    pub last_command: &'static str,
    /// When the last request was answered, or when the client connected if it has made none.
    pub last_at: Instant,
    recent: RecentCount,
}

/// The record of one connection. Only the connection's own thread writes the counts, but any thread
/// may read them.
pub struct Client {
    /// A number that no other connection of this process has had.
    pub id: u64,
    /// The protocol of the door that the client connected to.
    pub protocol: Protocol,
    /// The addresses of the connection's two ends.
    pub endpoints: Endpoints,
    /// When the connection was accepted.
    pub opened: Instant,
    /// The moment from which the periods of recent requests are numbered.
    server_started: Instant,
    pub(super) received: ThreadCounter,
    pub(super) sent: ThreadCounter,
    activity: Mutex<Activity>,
    choices: Mutex<Choices>,
    is_killed: AtomicBool,
    /// Wakes the connection's task when the connection is killed.
    task: AtomicWaker,
}

impl Client {
    pub(super) fn new(
        id: u64,
        protocol: Protocol,
        endpoints: Endpoints,
        server_started: Instant,
    ) -> Self {
        let opened = Instant::now();
        let recent = RecentCount::default();
        Self {
            id,
            protocol,
            endpoints,
            opened,
            server_started,
            received: ThreadCounter::default(),
            sent: ThreadCounter::default(),
            activity: Activity { requests: 0, last_command: "", last_at: opened, recent }.into(),
            choices: Mutex::default(),
            is_killed: false.into(),
            task: AtomicWaker::new(),
        }
    }

    /// Counts `count` requests that were answered at `now`. `last_command` names the last of them.
    #[inline]
    pub fn note_requests(&self, count: u64, last_command: &'static str, now: Instant) {
        let mut activity = self.activity.lock();
        activity.requests += count;
        activity.recent.add(count, recent::period(self.server_started, now));
        activity.last_command = last_command;
        activity.last_at = now;
    }

    /// Returns the connection's request count and its last command.
    pub fn activity(&self) -> Activity {
        *self.activity.lock()
    }

    /// Returns the number of the connection's requests in the last 30 to 60 s.
    pub fn recent_requests(&self) -> u64 {
        self.recent_count().total(recent::period(self.server_started, Instant::now()))
    }

    pub(super) fn recent_count(&self) -> RecentCount {
        self.activity.lock().recent
    }

    /// Returns the bytes that have been received and sent on the connection so far.
    pub fn transferred(&self) -> Transferred {
        Transferred { received: self.received.get(), sent: self.sent.get() }
    }

    /// Returns the client's name, library and settings.
    pub fn choices(&self) -> Choices {
        self.choices.lock().clone()
    }

    /// Replaces the client's name, library and settings.
    pub fn set_choices(&self, choices: Choices) {
        *self.choices.lock() = choices;
    }

    pub(super) fn source(&self) -> Source {
        let host = self.endpoints.peer_host().into();
        let name = self.choices.lock().name.to_string();
        Source { host, protocol: self.protocol.name(), name }
    }

    /// Makes the connection end. Nothing more is read from it, but the requests that have been read
    /// still run. Their replies are sent only as far as the socket takes them without waiting.
    pub fn kill(&self) {
        self.is_killed.store(true, Release);
        self.task.wake();
    }

    #[inline]
    pub(super) fn is_killed(&self) -> bool {
        self.is_killed.load(Acquire)
    }

    /// Returns `Ready` once the connection has been killed. Only the connection's own task may call
    /// this, since only one waker is kept.
    #[inline]
    pub(in crate::program) fn poll_killed(&self, cx: &Context) -> Poll<()> {
        self.task.register(cx.waker());
        if self.is_killed() { Poll::Ready(()) } else { Poll::Pending }
    }
}
