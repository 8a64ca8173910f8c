//! A client's connection, with four things that actix lacks.
//!
//! **A deadline on replies**, so that a client that stops reading cannot hold memory for ever.
//!
//! **One request at a time.** actix parses pipelined requests ahead, and keeps the HEAD and close
//! flags of the last one that it parsed. A handler that awaits would be answered with a later
//! request's flags. So the socket holds back whatever follows a request until it is answered.
//!
//! **Keep-alive despite an offer to upgrade**, which Java's client makes with every request. actix
//! closes the connection after one, so the socket hides the offer.
//!
//! **No `100 Continue` before a refusal.** The socket holds it back: see [`Interim`].

use super::interim::Interim;
use super::wrong_protocol;
use crate::framing::Remaining;
use crate::program::clients::Client;
use crate::program::server::{Accepted, Stream};
use actix_web::dev::Payload;
use bytes::{Buf, BytesMut};
use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// What the socket may hand to actix next.
#[derive(Clone, Copy, PartialEq)]
enum Allow {
    /// The rest of a head. `Some(n)`: it has begun, and its last `n` characters are line feeds.
    Head(Option<u8>),
    /// The rest of a body.
    Body(Remaining),
}

/// Nothing, until the handler says what follows the head.
const NOTHING: Allow = Allow::Body(Remaining::NOTHING);

/// Lets the handler tell the socket where requests end.
pub(super) struct Gate {
    allow: Cell<Allow>,
    /// Set while the socket is holding bytes back.
    held: Cell<Option<Waker>>,
    held_bytes: Cell<usize>,
    /// A body that was not read. actix would drain a dropped chunked one with no deadline; with
    /// this kept, it closes the connection within one.
    abandoned: Cell<Option<Payload>>,
    is_answering: Cell<bool>,
    /// Something was written since the last look.
    was_used: Cell<bool>,
    /// The connection came when there were too many.
    pub surplus: bool,
    pub interim: Interim,
    pub client: Arc<Client>,
}

impl Gate {
    /// A request with this body has begun. Returns whether all of that has been received.
    pub fn begin(&self, body: Remaining) -> bool {
        self.is_answering.set(true);
        let is_here = self.allow.get() == NOTHING
            && matches!(body, Remaining::Bytes(length) if length <= self.held_bytes.get() as u64);
        if body != Remaining::NOTHING {
            self.set(Allow::Body(body));
        }
        is_here
    }

    /// The request has its response. `unread` is its body, if that was not read to the end.
    pub fn end(&self, unread: Payload) {
        self.is_answering.set(false);
        self.interim.cancel();
        let is_read = matches!(unread, Payload::None);
        self.set(if is_read || self.allow.get() == NOTHING {
            Allow::Head(None)
        } else {
            Allow::Body(Remaining::Endless)
        });
        if !is_read {
            self.abandoned.set(Some(unread));
        }
    }

    /// Whether nothing has happened since this was last asked.
    pub fn take_is_idle(&self) -> bool {
        !self.was_used.take()
            && !self.is_answering.get()
            && !matches!(self.allow.get(), Allow::Head(Some(_)))
    }

    fn set(&self, allow: Allow) {
        self.allow.set(allow);
        if let Some(waker) = self.held.take() {
            waker.wake();
        }
    }

    /// How many of `bytes` may pass.
    fn admit(&self, bytes: &mut [u8]) -> usize {
        let mut feeds = match self.allow.get() {
            Allow::Body(mut body) => {
                let count = body.take(bytes);
                self.allow.set(Allow::Body(body));
                return count;
            }
            Allow::Head(feeds) => feeds,
        };
        let mut line_start = None;
        for at in 0..bytes.len() {
            feeds = match bytes[at] {
                b'\r' => feeds,
                b'\n' if feeds == Some(1) => {
                    self.allow.set(NOTHING);
                    return at + 1;
                }
                b'\n' => {
                    if let Some(start) = line_start.replace(at + 1) {
                        hide_upgrade(&mut bytes[start..at]);
                    }
                    feeds.map(|_| 1)
                }
                _ => Some(0),
            };
        }
        self.allow.set(Allow::Head(feeds));
        bytes.len()
    }
}

/// Turns the option `upgrade` in a `Connection` header into one that means nothing.
fn hide_upgrade(line: &mut [u8]) {
    const NAME: &[u8] = b"connection:";
    let Some((name, options)) = line.split_at_mut_checked(NAME.len()) else { return };
    if name.eq_ignore_ascii_case(NAME) {
        for option in options.split_mut(|byte| b", \t\r".contains(byte)) {
            if option.eq_ignore_ascii_case(b"upgrade") {
                option.copy_from_slice(b"ignored");
            }
        }
    }
}

pub(super) struct Socket {
    stream: Box<dyn Stream>,
    pub gate: Rc<Gate>,
    held: BytesMut,
    is_new: bool,
    write_timeout: Duration,
    /// Runs from the first write that has to wait until the reply is flushed.
    write_deadline: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(accepted: Accepted, write_timeout: Duration) -> Self {
        let Accepted { stream, unread, is_surplus: surplus, client } = accepted;
        wrong_protocol::notice(&unread);
        let gate = Rc::new(Gate {
            allow: Cell::new(Allow::Head(None)),
            held: Cell::new(None),
            held_bytes: Cell::new(0),
            abandoned: Cell::new(None),
            is_answering: Cell::new(false),
            was_used: Cell::new(true),
            surplus,
            interim: Interim::default(),
            client,
        });
        Self {
            stream,
            gate,
            is_new: unread.is_empty(),
            held: unread,

            write_timeout,
            write_deadline: None,
        }
    }

    fn bound<T>(&mut self, cx: &mut Context, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.gate.was_used.set(true);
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
        let Self { stream, gate, held, is_new, write_deadline, .. } = &mut *self;
        // actix would pile up the replies of a client that pipelines and does not read.
        if write_deadline.is_some() && gate.allow.get() == Allow::Head(None) {
            return Poll::Pending;
        }
        let start = buf.filled().len();
        if held.is_empty() {
            ready!(Pin::new(stream).poll_read(cx, buf))?;
            let read = &mut buf.filled_mut()[start..];
            if std::mem::take(is_new) {
                wrong_protocol::notice(read);
            }
            let count = gate.admit(read);
            if count < read.len() {
                held.extend_from_slice(&read[count..]);
                buf.set_filled(start + count);
            }
        } else {
            let room = held.len().min(buf.remaining());
            let count = gate.admit(&mut held[..room]);
            buf.put_slice(&held[..count]);
            held.advance(count);
        }
        gate.held_bytes.set(held.len());
        if buf.filled().len() == start && !held.is_empty() {
            gate.held.set(Some(cx.waker().clone()));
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
        if let Some(result) = self.gate.interim.intercept(buf) {
            return result.map(Ok);
        }
        let poll = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.bound(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if let Some(result) = bufs.first().and_then(|first| self.gate.interim.intercept(first)) {
            return result.map(Ok);
        }
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.bound(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.gate.interim.note_flush();
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        if poll.is_ready() && self.write_deadline.take().is_some() {
            cx.waker().wake_by_ref();
        }
        self.bound(cx, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.bound(cx, poll)
    }
}
