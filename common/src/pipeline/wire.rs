//! Moves bytes between a connection and its buffers, and keeps the timeouts.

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

/// The timeouts are looked at this many times in the shorter of them. No request sets a timer.
const LOOKS: u32 = 4;
/// Closing on unread input would reset the connection, and could take the last replies with it. So
/// input is dropped until the client closes, falls quiet, or has lingered for too long.
const QUIET: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_millis(1250);
/// A server that stops reads on for this long, since what has arrived may be unanswered deletes.
const LAST_CALL: Duration = Duration::from_millis(250);

/// What the loop needs before it can go on.
#[derive(Clone, Copy, PartialEq)]
pub enum Awaiting {
    NextRequest,
    RestOfRequest,
    /// It has requests at hand, and needs only that the output is not backed up.
    Room,
    /// The end of the output.
    Flush,
}

pub struct Wire<'a> {
    stream: Box<dyn Stream>,
    context: &'a Context,
    stopping: Pin<Box<dyn Future<Output = ()> + 'a>>,
    is_stopping: bool,
    /// The server is stopping, and the last call is over.
    has_read_enough: bool,
    timer: Pin<Box<Sleep>>,
    tick: Duration,
    /// For how long the next request, or the rest of it, has been awaited.
    since_request: Duration,
    /// For how long the client has taken no byte of its replies.
    since_write: Duration,
    /// TLS may be holding some back.
    needs_flush: bool,
    /// Replies are dropped from now on. The requests that have arrived still run.
    cannot_write: bool,
}

impl<'a> Wire<'a> {
    pub fn new(stream: Box<dyn Stream>, context: &'a Context) -> Self {
        let flags = &context.shared.flags;
        let tick = flags.client_timeout.min(flags.idle_timeout().unwrap_or(Duration::MAX)) / LOOKS;
        Self {
            stream,
            context,
            stopping: Box::pin(context.closing_time()),
            is_stopping: false,
            has_read_enough: false,
            timer: Box::pin(sleep(tick)),
            tick,
            since_request: Duration::ZERO,
            since_write: Duration::ZERO,
            needs_flush: false,
            cannot_write: false,
        }
    }

    /// Requests that `began` then have been answered, so the client has its full time for the next.
    #[inline]
    pub fn note_round(&mut self, began: std::time::Instant) {
        self.since_request = Duration::ZERO;
        let stopping_since = self.context.shared.stopping_since.get();
        self.has_read_enough = stopping_since.is_some_and(|&since| began > since + LAST_CALL);
    }

    /// Reads once more, with no timeout. Gives whether that brought anything. An error or the end of
    /// the input shows again at the next read.
    pub fn poll_top_up(&mut self, cx: &mut task::Context, input: &mut Input) -> Poll<bool> {
        let read = input.fill(|room| pin!(self.stream.read_buf(room)).poll(cx));
        read.map(|read| matches!(read, Ok(1..)))
    }

    /// Takes what the client has sent by now, without waiting for more.
    pub async fn glance(&mut self, input: &mut Input, output: &mut Output) {
        let _ =
            Box::pin(timeout(QUIET / 4, self.exchange(input, output, Awaiting::NextRequest))).await;
    }

    /// Sends what it can until what is awaited has come. Returns false if it never will.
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
            Awaiting::Room => return Poll::Ready(true),
            _ if self.has_read_enough => return Poll::Ready(false),
            Awaiting::NextRequest | Awaiting::RestOfRequest => {
                if let Poll::Ready(read) =
                    input.fill(|room| pin!(self.stream.read_buf(room)).poll(cx))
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
            (self.since_write, self.needs_flush) = (Duration::ZERO, true);
        }
        if self.needs_flush {
            ready!(stream.poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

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

    /// Sends the last replies, and ends the connection.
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
