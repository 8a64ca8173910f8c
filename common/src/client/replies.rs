//! A connection that shows awc only the one final reply to each request.
//!
//! On its own, awc misreads some replies, in ways that can end with one key's value being stored
//! under another key:
//!
//! | the server sends | awc on its own | with this module |
//! |---|---|---|
//! | `103 Early Hints`, or another 1xx | takes it for the reply, and the real reply for that of the next request | the 1xx is skipped |
//! | HTTP/1.1 with no length | sees an empty body | the body ends with the connection |
//! | HTTP/1.0 with a length of 0 | waits for the connection to end | the body is empty |
//! | a transfer coding other than HTTP/1.1's `chunked` | sees no body, or the chunks' framing | the call fails |
//! | more bytes than the reply has | drops the surplus, and reuses the connection | the connection is not reused |
//!
//! Before awc reuses a pooled connection, it reads from that connection, and discards it if it has
//! ended. So a connection that must not be reused reports the end of its input once its reply has
//! passed.

use super::Transport;
use crate::framing::Remaining;
use actix_rt::net::{ActixStream, Ready};
use bytes::{Buf, BytesMut};
use std::borrow::Cow;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most bytes of a reply's head, together with the interim (1xx) heads before it. The call
/// fails if no final head is complete by then.
const MAX_HEAD: usize = 128 * 1024;
/// The most headers in a reply, which is also awc's own limit.
const MAX_HEADERS: usize = 96;
/// The offset in a head of the digit that tells HTTP/1.0 from HTTP/1.1.
const MINOR_VERSION: usize = "HTTP/1.".len();

/// A connection as awc sees it. It follows each reply, and lets no byte beyond that reply pass.
pub(super) struct Replies {
    transport: Box<dyn Transport>,
    stage: Stage,
    /// The bytes that have been received, but not yet shown to awc.
    received: BytesMut,
    /// Whether the server has done anything that makes it unsafe to send another request.
    must_not_be_reused: bool,
}

#[derive(Clone, Copy)]
enum Stage {
    /// A request has gone out, and its final head has not arrived. `skipped` counts the bytes of
    /// the interim replies and empty lines that have been dropped since.
    Awaiting { skipped: usize },
    /// The reply is passing to awc: first the remaining `head` bytes of its head, which are in
    /// `received`, and then `body`.
    Passing { head: usize, body: Remaining },
}

/// The stage between calls, in which no byte may pass.
const IDLE: Stage = Stage::Passing { head: 0, body: Remaining::NOTHING };

/// What a complete head says about its reply. `length` is the size of the head in bytes.
enum Head {
    Interim { length: usize },
    Final { length: usize, body: Remaining, is_reusable: bool },
}

fn malformed(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

/// Parses the head at the start of `bytes`. Returns `None` if the head is not complete yet.
///
/// This client never sends HEAD or CONNECT, so the head alone says where the body ends.
fn parse_head(bytes: &[u8]) -> io::Result<Option<Head>> {
    let mut headers = [const { std::mem::MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default()
        .allow_spaces_after_header_name_in_responses(true)
        .parse_response_with_uninit_headers(&mut head, bytes, &mut headers)
        .map_err(|error| malformed(format!("its reply is not HTTP/1: {error}")))?;
    let httparse::Status::Complete(length) = parsed else { return Ok(None) };
    let values = |name: &'static str| {
        let named = head.headers.iter().filter(move |line| line.name.eq_ignore_ascii_case(name));
        named.map(|line| String::from_utf8_lossy(line.value))
    };
    let is_http_11 = head.version == Some(1);
    let codings: Vec<_> = values("transfer-encoding").collect();
    let declared = values("content-length").next();
    let body = match head.code {
        Some(101) => return Err(malformed("it switched protocols unasked")),
        Some(100..200) => return Ok(Some(Head::Interim { length })),
        Some(204 | 304) => Remaining::NOTHING,
        _ => body_framing(&codings, declared.as_deref(), is_http_11)?,
    };
    // If a Content-Length does not give the body's real length, the server and a proxy may disagree
    // on where the reply ends.
    let has_unused_length = match (&declared, body) {
        (Some(digits), Remaining::Bytes(size)) => digits.trim().parse() != Ok(size),
        (declared, _) => declared.is_some(),
    };
    Ok(Some(Head::Final { length, body, is_reusable: is_http_11 && !has_unused_length }))
}

/// Returns how the end of a body is to be found, given the reply's `Transfer-Encoding` headers and
/// its `Content-Length`.
fn body_framing(
    codings: &[Cow<str>],
    content_length: Option<&str>,
    is_http_11: bool,
) -> io::Result<Remaining> {
    match (codings, content_length) {
        ([], None) => Ok(Remaining::Endless),
        ([], Some(digits)) => {
            let not_a_number = |_| malformed("its Content-Length is not a number");
            digits.trim().parse().map(Remaining::Bytes).map_err(not_a_number)
        }
        ([coding], _) if is_http_11 && coding.trim().eq_ignore_ascii_case("chunked") => {
            Ok(Remaining::CHUNKED)
        }
        _ => {
            let codings = codings.join(", ");
            let minor = u8::from(is_http_11);
            Err(malformed(format!(
                "its Transfer-Encoding is {codings:?}, in HTTP/1.{minor}; only chunked in HTTP/1.1 is supported"
            )))
        }
    }
}

impl Replies {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self { transport, stage: IDLE, received: BytesMut::new(), must_not_be_reused: false }
    }

    /// Drops the interim heads at the start of `received`. If a whole final head follows them,
    /// moves on to [`Stage::Passing`].
    fn find_final_head(&mut self) -> io::Result<()> {
        while let Stage::Awaiting { skipped } = self.stage {
            // An empty line before the status line is tolerated.
            let blank = self.received.iter().take_while(|byte| b"\r\n".contains(byte)).count();
            self.received.advance(blank);
            let skipped = skipped + blank;
            self.stage = match parse_head(&self.received)? {
                Some(Head::Final { length, body, is_reusable }) => {
                    // awc reads a body up to the end of the connection only in HTTP/1.0, and there
                    // it does so even if the length is 0. So the version is rewritten to the one in
                    // which awc finds the right end.
                    self.received[MINOR_VERSION] =
                        if body == Remaining::Endless { b'0' } else { b'1' };
                    self.must_not_be_reused |= !is_reusable;
                    Stage::Passing { head: length, body }
                }
                Some(Head::Interim { length }) if skipped <= MAX_HEAD => {
                    self.received.advance(length);
                    Stage::Awaiting { skipped: skipped + length }
                }
                None if skipped + self.received.len() <= MAX_HEAD => {
                    self.stage = Stage::Awaiting { skipped };
                    break;
                }
                _ => return Err(malformed("the head of its reply is over 128KiB")),
            };
        }
        Ok(())
    }

    /// Reads until the final head is in `received`. `scratch` serves as the buffer for those reads,
    /// and its filled part is left as it was.
    fn poll_head(&mut self, cx: &mut Context, scratch: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = scratch.filled().len();
        while let Stage::Awaiting { .. } = self.stage {
            ready!(Pin::new(&mut self.transport).poll_read(cx, scratch))?;
            if scratch.filled().len() == start {
                let cause = "the connection was closed before the reply";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause)));
            }
            self.received.extend_from_slice(&scratch.filled()[start..]);
            scratch.set_filled(start);
            self.find_final_head()?;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Replies {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_head(cx, buf))?;
        let Self { transport, stage, received, must_not_be_reused } = &mut *self;
        let Stage::Passing { head, body } = stage else { return Poll::Pending };
        if !received.is_empty() {
            let offered = received.len().min(buf.remaining());
            let head_bytes = offered.min(*head);
            let count = head_bytes + body.take(&received[head_bytes..offered]);
            *head -= head_bytes;
            buf.put_slice(&received[..count]);
            received.advance(count);
            *must_not_be_reused |= count < offered;
        } else if !(*must_not_be_reused && *body == Remaining::NOTHING) {
            let start = buf.filled().len();
            ready!(Pin::new(transport).poll_read(cx, buf))?;
            let end = start + body.take(&buf.filled()[start..]);
            *must_not_be_reused |= end < buf.filled().len();
            buf.set_filled(end);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Replies {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        // A write in this stage begins a new request, so the last reply must have ended cleanly.
        if let Stage::Passing { body, .. } = self.stage {
            if self.must_not_be_reused || body != Remaining::NOTHING || !self.received.is_empty() {
                return Poll::Ready(Err(io::ErrorKind::NotConnected.into()));
            }
            self.stage = Stage::Awaiting { skipped: 0 };
        }
        Pin::new(&mut self.transport).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}

/// awc requires this trait, but never calls its methods.
impl ActixStream for Replies {
    fn poll_read_ready(&self, _: &mut Context) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}

impl std::fmt::Debug for Replies {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Replies")
    }
}
