//! Sends batches to a node as length-prefixed frames, on a connection that is upgraded from HTTP.
//!
//! The connection is split into two halves, so that one call can send its batch while an earlier
//! call is still waiting for its reply. The node replies in the order of the batches, and a frame
//! has no request id. So a half must be dropped if its frame was not sent or read whole.

use crate::address::Address;
use crate::net::{CallError, Payload};
use awc::error::SendRequestError;
use awc::http::Uri;
use bytes::{Buf, Bytes, BytesMut};
use ringcache_common::client::{Dialer, Transport};
use ringcache_common::link::BATCH_BYTES;
use ringcache_common::link::frames::{HEADER, Header, Kind, PATH, PROTOCOL};
use ringcache_common::program::token::Token;
use ringcache_common::text::printable;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

/// The smallest allocation for the read buffer. It also limits the head of the node's answer to the
/// upgrade: a head that is still incomplete at this size counts as a refusal.
const BUFFER_BYTES: usize = 16 * 1024;

/// The half of a connection that sends batches. The caller must drop it if a send fails or is
/// cancelled, since part of a frame may have been written.
pub struct SendHalf {
    stream: WriteHalf<Box<dyn Transport>>,
    /// The [`ReceiveHalf`] has the only other clone, so the count shows whether that half exists.
    pair: Rc<()>,
}

/// The half of a connection that reads the replies. The caller must drop it if a reply is not read
/// whole, so that the reply can never be taken for that of a later batch.
pub struct ReceiveHalf {
    stream: ReadHalf<Box<dyn Transport>>,
    buffer: BytesMut,
    _pair: Rc<()>,
}

/// The result of asking a node to switch a connection to frames.
pub enum Upgrade {
    /// The node has switched.
    Done(SendHalf, ReceiveHalf),
    /// The node or a proxy in front of it has not switched, or has closed the connection.
    Refused,
    /// The answer was 401 or 503, so it is still unknown whether the node accepts frames.
    Later,
}

fn broken(error: io::Error) -> CallError {
    CallError::Broken(printable(error.to_string()))
}

/// Connects to the node at `address`, and asks it to switch to frames. An error means that no
/// connection was made.
pub async fn open(
    dialer: &Dialer,
    address: &Address,
    token: Option<&Token>,
) -> Result<Upgrade, CallError> {
    let uri = Uri::try_from(address.url(PATH))
        .map_err(|error| CallError::Unreachable(error.to_string()))?;
    let stream =
        dialer.connect(&uri).await.map_err(|error| SendRequestError::Connect(error.into()))?;
    let host = uri.authority().map(ToString::to_string).unwrap_or_default();
    let authorization = token.map(|token| format!("authorization: {}\r\n", token.bearer()));
    let request = format!(
        "GET {PATH} HTTP/1.1\r\nhost: {host}\r\nconnection: upgrade\r\nupgrade: {PROTOCOL}\r\n{}\r\n",
        authorization.unwrap_or_default()
    );
    let (reading, writing) = tokio::io::split(stream);
    let pair = Rc::new(());
    let mut receiving =
        ReceiveHalf { stream: reading, buffer: BytesMut::new(), _pair: pair.clone() };
    let mut sending = SendHalf { stream: writing, pair };
    let status = async {
        sending.stream.write_all(request.as_bytes()).await.ok()?;
        sending.stream.flush().await.ok()?;
        receiving.read_http_status().await
    };
    Ok(match status.await {
        Some(101) if receiving.buffer.is_empty() => Upgrade::Done(sending, receiving),
        Some(401 | 503) => Upgrade::Later,
        _ => Upgrade::Refused,
    })
}

impl SendHalf {
    /// Returns whether the [`ReceiveHalf`] still exists. Without it no reply could be read.
    pub fn has_receive_half(&self) -> bool {
        Rc::strong_count(&self.pair) > 1
    }

    /// Writes `payload` as one frame. Calls `progress` as the parts of a large payload are written.
    pub async fn send(&mut self, payload: Payload, progress: &dyn Fn()) -> Result<(), CallError> {
        let size = payload.size();
        let header = Header { kind: Kind::Message, length: size as u32 }.encode();
        let mut frame = Buf::chain(&header[..], payload.head).chain(payload.tail);
        while frame.has_remaining() {
            if self.stream.write_buf(&mut frame).await.map_err(broken)? == 0 {
                return Err(broken(io::ErrorKind::WriteZero.into()));
            }
            // A small batch fits in the kernel's send buffer even if the node is frozen, so writing
            // it is no sign that the node is alive.
            if size > BATCH_BYTES {
                progress();
            }
        }
        self.stream.flush().await.map_err(broken)
    }
}

impl ReceiveHalf {
    /// Reads the head of an HTTP response, and returns its status code. Returns `None` if the
    /// connection fails, or if the head is malformed or too long.
    async fn read_http_status(&mut self) -> Option<u16> {
        while self.buffer.len() < BUFFER_BYTES {
            self.read_more(1024).await.ok()?;
            let mut headers = [httparse::EMPTY_HEADER; 64];
            let mut response = httparse::Response::new(&mut headers);
            if let httparse::Status::Complete(length) = response.parse(&self.buffer).ok()? {
                let status = response.code;
                self.buffer.advance(length);
                return status;
            }
        }
        None
    }

    /// Returns whether an idle connection can take another batch: the node has neither closed it
    /// nor sent anything unasked. This never waits, and makes no system call while all is well.
    pub async fn is_usable(&mut self) -> bool {
        let mut byte = [0];
        // Without `unconstrained`, tokio may return `Pending` just to make the task yield, and a
        // closed connection would look usable.
        let mut read = pin!(tokio::task::coop::unconstrained(self.stream.read(&mut byte)));
        self.buffer.is_empty()
            && poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx).is_pending())).await
    }

    /// Reads the next reply, which may have up to `limit` bytes, and calls `progress` as it
    /// arrives. After [`CallError::Broken`] this half must be dropped. Any other error is the
    /// node's refusal of one batch, and leaves the connection usable.
    pub async fn receive(&mut self, limit: usize, progress: &dyn Fn()) -> Result<Bytes, CallError> {
        while self.buffer.len() < HEADER {
            self.read_more(BUFFER_BYTES / 2).await.map_err(broken)?;
        }
        let header = self.buffer.first_chunk().and_then(|&header| Header::decode(header));
        let Some(Header { kind, length }) = header.filter(|header| header.length as usize <= limit)
        else {
            return Err(CallError::Broken("its reply is no frame, or is too long".into()));
        };
        self.buffer.advance(HEADER);
        progress();
        while let missing @ 1.. = (length as usize).saturating_sub(self.buffer.len()) {
            self.read_more(missing).await.map_err(broken)?;
            progress();
        }
        let message = self.buffer.split_to(length as usize).freeze();
        // Let go of an allocation that grew for a large reply, so that it is freed with the reply.
        if message.len() > BATCH_BYTES / 2 && self.buffer.is_empty() {
            self.buffer = BytesMut::new();
        }
        match kind {
            Kind::Message => Ok(message),
            Kind::Overloaded => {
                Err(CallError::Overloaded(format!("on a node, {}", printable(message))))
            }
            Kind::TooLarge => Err(CallError::TooLarge(printable(message))),
            Kind::Rejected => {
                Err(CallError::Rejected(format!("the node answered: {}", printable(message))))
            }
        }
    }

    /// Makes space for at least `space` more bytes, and appends what one read brings. The end of
    /// the stream is an error.
    async fn read_more(&mut self, space: usize) -> io::Result<()> {
        if !self.buffer.try_reclaim(space) {
            self.buffer.reserve(space.max(BUFFER_BYTES));
        }
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        }
    }
}
