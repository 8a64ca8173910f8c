//! One connection's counts, and the stream that keeps them.

use super::recent::{self, RecentCount};
use super::{Sender, Transferred};
use crate::program::counter::ThreadCounter;
use crate::program::metrics::Protocol;
use crate::text::printable;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll};
use std::time::Instant;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The two ends of a connection, as Redis writes them. Neither has a space or a control character.
#[derive(Debug)]
pub struct Endpoints {
    /// The client's `host:port`. For a Unix socket it is the socket's path, and port 0.
    pub peer: String,
    /// The server's end, in the same form.
    pub local: String,
    /// The number of the connection's file in this process.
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

    fn peer_host(&self) -> &str {
        self.peer.rsplit_once(':').map_or("", |(host, _port)| host).trim_matches(['[', ']'])
    }
}

/// What a Redis client has said of itself, and has chosen. A text that it has not given is empty.
#[derive(Clone, Debug, Default)]
pub struct Choices {
    /// From `CLIENT SETNAME`.
    pub name: Arc<str>,
    /// From `CLIENT SETINFO`.
    pub library: Arc<str>,
    /// From `CLIENT SETINFO`.
    pub library_version: Arc<str>,
    /// From `SELECT`.
    pub database: u32,
    /// From `HELLO`.
    pub speaks_resp3: bool,
}

/// What a client has asked so far.
#[derive(Clone, Copy)]
pub struct Activity {
    /// Its answered requests. Each key of a memcached `get` counts as a request.
    pub requests: u64,
    /// The name of the last of them, or nothing.
    pub last_command: &'static str,
    /// When the last was answered, or else when the client connected.
    pub last_at: Instant,
    recent: RecentCount,
}

/// One connection. Its own thread writes the counts, and any thread may read them.
pub struct Client {
    /// No other connection of this process has it.
    pub id: u64,
    /// The door that it came by.
    pub protocol: Protocol,
    /// Who is at its ends.
    pub endpoints: Endpoints,
    /// When it was accepted.
    pub opened: Instant,
    server_started: Instant,
    received: ThreadCounter,
    sent: ThreadCounter,
    activity: Mutex<Activity>,
    choices: Mutex<Choices>,
    is_killed: AtomicBool,
    /// Wakes the connection's task when it is killed.
    task: AtomicWaker,
}

impl Client {
    pub(super) fn new(
        id: u64,
        protocol: Protocol,
        endpoints: Endpoints,
        server_started: Instant,
    ) -> Self {
        let (opened, recent) = (Instant::now(), RecentCount::default());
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

    /// Counts requests that have been answered by `now`.
    #[inline]
    pub fn note_requests(&self, count: u64, last_command: &'static str, now: Instant) {
        let mut activity = self.activity.lock();
        activity.requests += count;
        activity.recent.add(count, recent::period(self.server_started, now));
        (activity.last_command, activity.last_at) = (last_command, now);
    }

    /// What it has asked so far.
    pub fn activity(&self) -> Activity {
        *self.activity.lock()
    }

    /// Its requests of the last 30 to 60 s.
    pub fn recent_requests(&self) -> u64 {
        self.recent_count().total(recent::period(self.server_started, Instant::now()))
    }

    pub(super) fn recent_count(&self) -> RecentCount {
        self.activity.lock().recent
    }

    /// Its bytes so far.
    pub fn transferred(&self) -> Transferred {
        Transferred { received: self.received.get(), sent: self.sent.get() }
    }

    /// What it has said of itself.
    pub fn choices(&self) -> Choices {
        self.choices.lock().clone()
    }

    /// Replaces what it has said of itself.
    pub fn set_choices(&self, choices: Choices) {
        *self.choices.lock() = choices;
    }

    pub(super) fn sender(&self) -> Sender {
        let (host, name) =
            (self.endpoints.peer_host().into(), self.choices.lock().name.to_string());
        Sender { host, protocol: self.protocol.name(), name }
    }

    /// Has the connection end. Nothing more is read from it, and the requests that have been read
    /// still run. Their replies are sent as far as that needs no waiting.
    pub fn kill(&self) {
        self.is_killed.store(true, Release);
        self.task.wake();
    }

    #[inline]
    pub(super) fn is_killed(&self) -> bool {
        self.is_killed.load(Acquire)
    }

    /// Is ready once the connection has been killed. Only its own task may call this.
    #[inline]
    pub(in crate::program) fn poll_killed(&self, cx: &Context) -> Poll<()> {
        self.task.register(cx.waker());
        if self.is_killed() { Poll::Ready(()) } else { Poll::Pending }
    }
}

/// A stream that counts its bytes for a client, and ends when that client is killed.
pub struct Metered<S> {
    pub stream: S,
    pub client: Arc<Client>,
}

impl<S> Metered<S> {
    /// Turns a wait into an error if the client has been killed.
    #[inline]
    fn unless_killed<T>(&self, cx: &Context, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match poll {
            Poll::Pending => {
                self.client.poll_killed(cx).map(|()| Err(io::ErrorKind::ConnectionAborted.into()))
            }
            ready => ready,
        }
    }

    #[inline]
    fn after_write(&self, cx: &Context, poll: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(count)) = poll {
            self.client.sent.add(count as u64);
        }
        self.unless_killed(cx, poll)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        // A read that brings nothing is the end of the input.
        if self.client.is_killed() {
            return Poll::Ready(Ok(()));
        }
        let before = buf.filled().len();
        let Poll::Ready(result) = Pin::new(&mut self.stream).poll_read(cx, buf) else {
            return self.client.poll_killed(cx).map(Ok);
        };
        self.client.received.add((buf.filled().len() - before) as u64);
        Poll::Ready(result)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.after_write(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.after_write(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        self.unless_killed(cx, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.unless_killed(cx, poll)
    }
}
