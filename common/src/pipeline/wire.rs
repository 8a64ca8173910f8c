//! Moves bytes between a connection and its buffers, and enforces the timeouts.

use super::input::Input;
use super::output::Output;
use crate::program::server::{Context, Stream};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{self, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep, timeout};

/// How many times a connection's timer ticks within the shorter of the client timeout and the idle
/// timeout. Timeouts are measured by counting ticks, so that no request has to set a timer.
const TICKS_PER_TIMEOUT: u32 = 4;
/// Closing a socket that has unread input resets the connection, which can destroy the last replies
/// on their way to the client. So [`Wire::close`] first reads and drops input, until the client
/// closes or sends nothing for this long.
const QUIET: Duration = Duration::from_millis(100);
/// The longest that [`Wire::close`] keeps dropping the input of a client that goes on sending.
const LINGER: Duration = Duration::from_millis(1250);
/// A server that is stopping goes on reading requests for this long. The requests that have arrived
/// may include deletes, and dropping those would leave stale values.
const READ_WHILE_STOPPING: Duration = Duration::from_millis(250);

/// What the connection loop is waiting for.
#[derive(Clone, Copy, PartialEq)]
pub enum Awaiting {
    /// The first bytes of a new request.
    NextRequest,
    /// More bytes of a request that has partly arrived.
    RestOfRequest,
    /// Only that the output is not backed up, since the loop has further requests to serve.
    OutputSpace,
    /// That all of the output has been sent.
    Flush,
}

/// A client's stream, and the state of its timeouts.
pub struct Wire<'a> {
    stream: Box<dyn Stream>,
    context: &'a Context,
    /// Completes when the server is stopping. It must not be polled again once `is_stopping` is
    /// set.
    stopping: Pin<Box<dyn Future<Output = ()> + 'a>>,
    is_stopping: bool,
    /// Whether the server has been stopping for over [`READ_WHILE_STOPPING`], so that no more input
    /// is read.
    has_stopped_reading: bool,
    timer: Pin<Box<Sleep>>,
    /// The interval of `timer`.
    tick: Duration,
    /// For how long the next request, or the rest of a request, has been awaited.
    since_request: Duration,
    /// For how long replies have been waiting without the client taking a byte of them.
    since_write: Duration,
    /// Whether bytes have been written since the last flush. TLS may still have them in its buffer.
    needs_flush: bool,
    /// Whether a write has failed or timed out. Replies are dropped from then on, but the requests
    /// that have arrived still run.
    cannot_write: bool,
}

impl<'a> Wire<'a> {
    pub fn new(stream: Box<dyn Stream>, context: &'a Context) -> Self {
        let flags = &context.shared.flags;
        let tick = flags.client_timeout.min(flags.idle_timeout().unwrap_or(Duration::MAX))
            / TICKS_PER_TIMEOUT;
        Self {
            stream,
            context,
            stopping: Box::pin(context.closing_time()),
            is_stopping: false,
            has_stopped_reading: false,
            timer: Box::pin(sleep(tick)),
            tick,
            since_request: Duration::ZERO,
            since_write: Duration::ZERO,
            needs_flush: false,
            cannot_write: false,
        }
    }

    /// Notes that a round which `began` at that time has been answered. The client gets its full
    /// timeout for the next request, and a server that is stopping checks whether to read any
    /// further.
    #[inline]
    pub fn note_round(&mut self, began: std::time::Instant) {
        self.since_request = Duration::ZERO;
        let stopping_since = self.context.shared.stopping_since.get();
        self.has_stopped_reading =
            stopping_since.is_some_and(|&since| began > since + READ_WHILE_STOPPING);
    }

    /// Reads once, with no timeout, and returns whether any bytes came. An error or the end of the
    /// input gives `false`, and shows again at the next read.
    pub fn poll_read_more(&mut self, cx: &mut task::Context, input: &mut Input) -> Poll<bool> {
        let read = input.fill(|buffer| pin!(self.stream.read_buf(buffer)).poll(cx));
        read.map(|read| matches!(read, Ok(1..)))
    }

    /// Reads what the client has sent so far, and waits only very briefly if that is nothing.
    pub async fn read_first_bytes(&mut self, input: &mut Input, output: &mut Output) {
        let _ =
            Box::pin(timeout(QUIET / 4, self.exchange(input, output, Awaiting::NextRequest))).await;
    }

    /// Sends as much output as the client takes, until what is `awaiting` has happened. Returns
    /// `false` if that will never happen: the client has gone or timed out, or the server is
    /// stopping.
    pub async fn exchange(
        &mut self,
        input: &mut Input,
        output: &mut Output,
        awaiting: Awaiting,
    ) -> bool {
        poll_fn(|cx| self.poll_exchange(cx, input, output, awaiting)).await
    }

    fn poll_exchange(
        &mut self,
        cx: &mut task::Context,
        input: &mut Input,
        output: &mut Output,
        awaiting: Awaiting,
    ) -> Poll<bool> {
        let is_flushed = self.poll_send(cx, output).is_ready();
        match awaiting {
            Awaiting::Flush if is_flushed => return Poll::Ready(true),
            Awaiting::Flush => {}
            _ if output.is_backed_up() => {}
            Awaiting::OutputSpace => return Poll::Ready(true),
            _ if self.has_stopped_reading => return Poll::Ready(false),
            Awaiting::NextRequest | Awaiting::RestOfRequest => {
                if let Poll::Ready(read) =
                    input.fill(|buffer| pin!(self.stream.read_buf(buffer)).poll(cx))
                {
                    if awaiting == Awaiting::NextRequest {
                        self.since_request = Duration::ZERO;
                    }
                    return Poll::Ready(matches!(read, Ok(1..)));
                }
            }
        }
        self.is_stopping = self.is_stopping || self.stopping.as_mut().poll(cx).is_ready();
        if self.is_stopping && awaiting == Awaiting::NextRequest {
            return Poll::Ready(false);
        }
        self.poll_timeout(cx, awaiting, is_flushed).map(|()| false)
    }

    /// Sends the output, or drops it if the connection cannot be written to. Is ready when none is
    /// left.
    fn poll_send(&mut self, cx: &mut task::Context, output: &mut Output) -> Poll<()> {
        if !self.cannot_write {
            self.cannot_write = ready!(self.poll_write_all(cx, output)).is_err();
        }
        if self.cannot_write {
            output.advance(usize::MAX);
        }
        Poll::Ready(())
    }

    fn poll_write_all(
        &mut self,
        cx: &mut task::Context,
        output: &mut Output,
    ) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(&mut self.stream);
        while !output.is_empty() {
            let written = output.with_slices(|slices| match slices {
                [only] => stream.as_mut().poll_write(cx, only),
                _ => stream.as_mut().poll_write_vectored(cx, slices),
            });
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => output.advance(count),
            }
            self.since_write = Duration::ZERO;
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(stream.poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Counts the timer's ticks, and is ready once the client has taken too long. While output is
    /// waiting, the limit is on reading that output, and otherwise on sending what is `awaiting`.
    fn poll_timeout(
        &mut self,
        cx: &mut task::Context,
        awaiting: Awaiting,
        is_flushed: bool,
    ) -> Poll<()> {
        let flags = &self.context.shared.flags;
        loop {
            ready!(self.timer.as_mut().poll(cx));
            self.timer.as_mut().reset(Instant::now() + self.tick);
            if is_flushed {
                self.since_request += self.tick;
                let limit = match awaiting {
                    Awaiting::NextRequest => flags.idle_timeout(),
                    _ => Some(flags.client_timeout),
                };
                if limit.is_some_and(|limit| self.since_request > limit) {
                    return Poll::Ready(());
                }
            } else {
                self.since_write += self.tick;
                if self.since_write > flags.client_timeout {
                    self.cannot_write = true;
                    return Poll::Ready(());
                }
            }
        }
    }

    /// Sends the last replies and closes the connection, in a way that lets them reach the client.
    /// See [`QUIET`].
    pub async fn close(mut self, input: &mut Input, output: &mut Output) {
        if !self.exchange(input, output, Awaiting::Flush).await || self.cannot_write {
            return;
        }
        let drain = async {
            self.stream.shutdown().await?;
            let mut dropped = vec![0; 16 * 1024];
            while timeout(QUIET, self.stream.read(&mut dropped)).await?? > 0 {}
            io::Result::Ok(())
        };
        let _ = Box::pin(timeout(LINGER, drain)).await;
    }
}
