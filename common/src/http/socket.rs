//! A client's connection, wrapped so as to add what actix lacks.
//!
//! - A reply has a deadline, so that a client that stops reading cannot keep memory for ever.
//! - actix sees one request at a time, and no offer to upgrade: see [`Turnstile`].
//! - No `100 Continue` is sent before a refusal: see [`Interim`](super::interim::Interim).

use super::turnstile::Turnstile;
use super::wrong_protocol;
use crate::program::server::{Accepted, Stream};
use bytes::{Buf, BytesMut};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// The stream that actix reads requests from and writes responses to.
pub(super) struct Socket {
    stream: Box<dyn Stream>,
    pub turnstile: Rc<Turnstile>,
    /// The bytes that have been received, but have not passed the turnstile yet.
    withheld: BytesMut,
    /// Whether the connection's first bytes are still to come. They show which protocol the client
    /// speaks.
    awaits_first_bytes: bool,
    write_timeout: Duration,
    /// The timer for `write_timeout`. It starts at the first write that has to wait, and is removed
    /// once the reply has been flushed.
    write_deadline: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(accepted: Accepted, write_timeout: Duration) -> Self {
        let Accepted { stream, unread, is_surplus, client } = accepted;
        wrong_protocol::warn_if_not_http(&unread);
        Self {
            stream,
            turnstile: Rc::new(Turnstile::new(client, is_surplus)),
            awaits_first_bytes: unread.is_empty(),
            withheld: unread,
            write_timeout,
            write_deadline: None,
        }
    }

    /// Passes on the result of a write, a flush or a shutdown. If that is `Pending` and the reply's
    /// deadline has passed, returns a timeout error instead.
    fn with_deadline<T>(
        &mut self,
        cx: &mut Context,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.turnstile.note_write();
        if poll.is_ready() {
            return poll;
        }
        let start = || Box::pin(tokio::time::sleep(self.write_timeout));
        ready!(self.write_deadline.get_or_insert_with(start).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { stream, turnstile, withheld, awaits_first_bytes, write_deadline, .. } =
            &mut *self;
        // No further request is read while a reply waits for the client. actix would otherwise pile
        // up the replies of a client that pipelines and does not read.
        if write_deadline.is_some() && turnstile.is_between_requests() {
            return Poll::Pending;
        }
        let start = buf.filled().len();
        if withheld.is_empty() {
            ready!(Pin::new(stream).poll_read(cx, buf))?;
            let read = &mut buf.filled_mut()[start..];
            if std::mem::take(awaits_first_bytes) {
                wrong_protocol::warn_if_not_http(read);
            }
            let count = turnstile.admit(read);
            if count < read.len() {
                withheld.extend_from_slice(&read[count..]);
                buf.set_filled(start + count);
            }
        } else {
            let offered = withheld.len().min(buf.remaining());
            let count = turnstile.admit(&mut withheld[..offered]);
            buf.put_slice(&withheld[..count]);
            withheld.advance(count);
        }
        turnstile.note_withheld(withheld.len());
        if buf.filled().len() == start && !withheld.is_empty() {
            turnstile.wake_when_open(cx.waker());
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(result) = self.turnstile.interim.intercept(buf) {
            return result.map(Ok);
        }
        let poll = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.with_deadline(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if let Some(result) = bufs.first().and_then(|first| self.turnstile.interim.intercept(first))
        {
            return result.map(Ok);
        }
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.with_deadline(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.turnstile.interim.note_flush();
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        if poll.is_ready() && self.write_deadline.take().is_some() {
            // `poll_read` may have paused for this reply, and has registered no waker.
            cx.waker().wake_by_ref();
        }
        self.with_deadline(cx, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.with_deadline(cx, poll)
    }
}
