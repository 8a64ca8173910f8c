//! A connection that shows awc only the one final reply to each request.
//!
//! Left to itself, awc goes wrong in ways that end with one key's value under another key:
//!
//! | the server sends | awc alone | here |
//! |---|---|---|
//! | `103 Early Hints`, or another 1xx | takes it for the reply, and the real one for the next request's | it is skipped |
//! | HTTP/1.1 with no length | sees an empty body | the body ends with the connection |
//! | HTTP/1.0 with a length of 0 | waits for the connection to end | the body is empty |
//! | a transfer coding other than HTTP/1.1's `chunked` | sees no body, or the chunks' framing | an error |
//! | more than the reply | drops the surplus, and uses the connection again | it is not used again |
//!
//! awc reads from a pooled connection before it uses it, and discards one that has ended. So a
//! connection in any doubt reads as ended, once its reply has passed.

use super::Transport;
use crate::framing::Remaining;
use actix_rt::net::{ActixStream, Ready};
use bytes::{Buf, BytesMut};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The bound on a reply's head, together with the interim heads before it.
const MAX_HEAD: usize = 128 * 1024;
/// As many as awc takes.
const MAX_HEADERS: usize = 96;
/// Where a head says whether it is HTTP/1.0 or HTTP/1.1.
const MINOR_VERSION: usize = "HTTP/1.".len();

pub(super) struct Replies {
    transport: Box<dyn Transport>,
    stage: Stage,
    /// Received, and not yet shown to awc.
    held: BytesMut,
    is_in_doubt: bool,
}

#[derive(Clone, Copy)]
enum Stage {
    /// A request went out, and this many bytes of interim replies have been skipped since.
    Awaiting { skipped: usize },
    /// The reply is passing: the rest of its head, which is held, and then its body.
    Passing { head: usize, body: Remaining },
}

const IDLE: Stage = Stage::Passing { head: 0, body: Remaining::NOTHING };

/// What a whole head means.
enum Head {
    Interim { length: usize },
    Final { length: usize, body: Remaining, is_reusable: bool },
}

fn malformed(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

/// `None` until `bytes` has a whole head. This client never sends HEAD or CONNECT.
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
    let body = match (head.code, &codings[..], &declared) {
        (Some(101), ..) => return Err(malformed("it switched protocols unasked")),
        (Some(100..200), ..) => return Ok(Some(Head::Interim { length })),
        (Some(204 | 304), ..) => Remaining::NOTHING,
        (_, [], None) => Remaining::Endless,
        (_, [], Some(digits)) => Remaining::Bytes(
            digits.trim().parse().map_err(|_| malformed("its Content-Length is not a number"))?,
        ),
        (_, [coding], _) if is_http_11 && coding.trim().eq_ignore_ascii_case("chunked") => {
            Remaining::CHUNKED
        }
        _ => {
            let (codings, minor) = (codings.join(", "), u8::from(is_http_11));
            return Err(malformed(format!(
                "its Transfer-Encoding is {codings:?}, in HTTP/1.{minor}; only chunked in HTTP/1.1 is supported"
            )));
        }
    };
    // A length that is not the one in force means that someone on the way is confused.
    let has_unused_length = match (&declared, body) {
        (Some(digits), Remaining::Bytes(size)) => digits.trim().parse() != Ok(size),
        (declared, _) => declared.is_some(),
    };
    Ok(Some(Head::Final { length, body, is_reusable: is_http_11 && !has_unused_length }))
}

impl Replies {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self { transport, stage: IDLE, held: BytesMut::new(), is_in_doubt: false }
    }

    /// Skips the interim heads in `held`, and moves on to passing once it has a final one.
    fn find_final_head(&mut self) -> io::Result<()> {
        while let Stage::Awaiting { skipped } = self.stage {
            // An empty line before the status line is tolerated.
            let blank = self.held.iter().take_while(|byte| b"\r\n".contains(byte)).count();
            self.held.advance(blank);
            let skipped = skipped + blank;
            self.stage = match parse_head(&self.held)? {
                Some(Head::Final { length, body, is_reusable }) => {
                    // awc reads until the connection ends only in HTTP/1.0, and there also when
                    // the length is 0.
                    self.held[MINOR_VERSION] = if body == Remaining::Endless { b'0' } else { b'1' };
                    self.is_in_doubt |= !is_reusable;
                    Stage::Passing { head: length, body }
                }
                Some(Head::Interim { length }) if skipped <= MAX_HEAD => {
                    self.held.advance(length);
                    Stage::Awaiting { skipped: skipped + length }
                }
                None if skipped + self.held.len() <= MAX_HEAD => {
                    self.stage = Stage::Awaiting { skipped };
                    break;
                }
                _ => return Err(malformed("the head of its reply is over 128KiB")),
            };
        }
        Ok(())
    }

    /// Reads until the final head is held. `scratch` ends up as it was.
    fn poll_head(&mut self, cx: &mut Context, scratch: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = scratch.filled().len();
        while let Stage::Awaiting { .. } = self.stage {
            ready!(Pin::new(&mut self.transport).poll_read(cx, scratch))?;
            if scratch.filled().len() == start {
                let cause = "the connection was closed before the reply";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause)));
            }
            self.held.extend_from_slice(&scratch.filled()[start..]);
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
        let Self { transport, stage, held, is_in_doubt } = &mut *self;
        let Stage::Passing { head, body } = stage else { return Poll::Pending };
        if !held.is_empty() {
            let room = held.len().min(buf.remaining());
            let of_head = room.min(*head);
            let count = of_head + body.take(&held[of_head..room]);
            *head -= of_head;
            buf.put_slice(&held[..count]);
            held.advance(count);
            *is_in_doubt |= count < room;
        } else if !(*is_in_doubt && *body == Remaining::NOTHING) {
            let start = buf.filled().len();
            ready!(Pin::new(transport).poll_read(cx, buf))?;
            let end = start + body.take(&buf.filled()[start..]);
            *is_in_doubt |= end < buf.filled().len();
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
        if let Stage::Passing { body, .. } = self.stage {
            if self.is_in_doubt || body != Remaining::NOTHING || !self.held.is_empty() {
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

/// awc asks for this trait, but never calls it.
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
