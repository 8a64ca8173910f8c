//! Sends batches to a node in frames, on a connection that is upgraded from HTTP.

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

const BUFFER: usize = 16 * 1024;

/// The half of a connection that sends batches. It is dropped if that fails or is cancelled.
pub struct Sending {
    stream: WriteHalf<Box<dyn Transport>>,
    /// The other half has a clone.
    pair: Rc<()>,
}

/// The half that reads the replies. It is dropped if one is not read whole, so a reply can never be
/// taken for that of a later batch.
pub struct Receiving {
    stream: ReadHalf<Box<dyn Transport>>,
    buffer: BytesMut,
    _pair: Rc<()>,
}

/// How a request to upgrade ended.
pub enum Upgrade {
    Done(Sending, Receiving),
    /// The node, or a proxy before it, will not.
    Refused,
    /// It cannot just now.
    Later,
}

fn broken(error: io::Error) -> CallError {
    CallError::Broken(printable(error.to_string()))
}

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
    let ((reading, writing), pair) = (tokio::io::split(stream), Rc::new(()));
    let mut receiving = Receiving { stream: reading, buffer: BytesMut::new(), _pair: pair.clone() };
    let mut sending = Sending { stream: writing, pair };
    let status = async {
        sending.stream.write_all(request.as_bytes()).await.ok()?;
        sending.stream.flush().await.ok()?;
        receiving.status().await
    };
    Ok(match status.await {
        Some(101) if receiving.buffer.is_empty() => Upgrade::Done(sending, receiving),
        Some(401 | 503) => Upgrade::Later,
        _ => Upgrade::Refused,
    })
}

impl Sending {
    /// Whether a reply could still be read.
    pub fn has_other_half(&self) -> bool {
        Rc::strong_count(&self.pair) > 1
    }

    pub async fn send(&mut self, payload: Payload, progress: &dyn Fn()) -> Result<(), CallError> {
        let size = payload.size();
        let header = Header { kind: Kind::Message, length: size as u32 }.encode();
        let mut frame = Buf::chain(&header[..], payload.head).chain(payload.tail);
        while frame.has_remaining() {
            if self.stream.write_buf(&mut frame).await.map_err(broken)? == 0 {
                return Err(broken(io::ErrorKind::WriteZero.into()));
            }
            // That the kernel has taken a small batch says nothing about the node.
            if size > BATCH_BYTES {
                progress();
            }
        }
        self.stream.flush().await.map_err(broken)
    }
}

impl Receiving {
    /// Reads the head of an HTTP answer.
    async fn status(&mut self) -> Option<u16> {
        while self.buffer.len() < BUFFER {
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

    /// Whether the node has neither closed it nor sent anything unasked. This makes no system
    /// call while all is well.
    pub async fn is_usable(&mut self) -> bool {
        let mut byte = [0];
        let mut read = pin!(tokio::task::coop::unconstrained(self.stream.read(&mut byte)));
        self.buffer.is_empty()
            && poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx).is_pending())).await
    }

    /// Reads the next reply. It can be used again unless this fails with [`CallError::Broken`].
    pub async fn receive(&mut self, limit: usize, progress: &dyn Fn()) -> Result<Bytes, CallError> {
        while self.buffer.len() < HEADER {
            self.read_more(BUFFER / 2).await.map_err(broken)?;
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

    async fn read_more(&mut self, room: usize) -> io::Result<()> {
        if !self.buffer.try_reclaim(room) {
            self.buffer.reserve(room.max(BUFFER));
        }
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        }
    }
}
