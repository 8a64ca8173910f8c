//! The node's port: HTTP, unless a router's first request upgrades the connection to frames.

use crate::clock::now;
use crate::node::Node;
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::frames::{self, HEADER, Header, Kind};
use ringcache_common::link::{BATCH_BYTES, Route};
use ringcache_common::pipeline::{self, Claims, Conversation, Finished, Input, Output, Starter};
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{Ending, Operation, Protocol, Tally};
use ringcache_common::program::server::{Accepted, Context, Door};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

const MAX_HEAD: usize = 8 * 1024;

pub struct Port<D> {
    node: Arc<Node>,
    context: Context,
    tally: Tally,
    http: D,
}

impl<D: Door> Port<D> {
    pub fn new(node: Arc<Node>, context: Context, http: D) -> Self {
        Self { node, tally: context.shared.metrics.tally(Protocol::Http), context, http }
    }

    /// Takes a request to upgrade, if that is what the client sends and it may. Returns the token
    /// that it showed, which is empty if it showed none. Otherwise HTTP gives the answer.
    async fn upgrade(&self, client: &mut Accepted) -> Option<Vec<u8>> {
        let start = format!("GET {} ", frames::PATH);
        loop {
            client.unread.reserve(1024);
            client.stream.read_buf(&mut client.unread).await.ok().filter(|&count| count > 0)?;
            let agrees_so_far =
                start.bytes().zip(&client.unread).all(|(ours, &theirs)| ours == theirs);
            if !agrees_so_far || client.unread.len() > MAX_HEAD {
                return None;
            }
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut request = httparse::Request::new(&mut headers);
            let httparse::Status::Complete(length) = request.parse(&client.unread).ok()? else {
                continue;
            };
            let header = |name: &str| {
                Some(
                    request.headers.iter().find(|line| line.name.eq_ignore_ascii_case(name))?.value,
                )
            };
            let token = header("authorization")
                .and_then(|value| value.strip_prefix(b"Bearer "))
                .unwrap_or_default()
                .to_vec();
            if header("upgrade")? != frames::PROTOCOL.as_bytes()
                || !is_admitted(&self.context.shared, &token)
            {
                return None;
            }
            let _ = client.unread.split_to(length);
            let reply = format!(
                "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: {}\r\n\r\n",
                frames::PROTOCOL
            );
            client.stream.write_all(reply.as_bytes()).await.ok()?;
            return client.stream.flush().await.ok().map(|()| token);
        }
    }
}

impl<D: Door> Door for Port<D> {
    const PROTOCOL: Protocol = Protocol::Http;

    async fn serve(&self, mut client: Accepted) {
        let shared = &self.context.shared;
        let upgraded = match client.is_surplus {
            true => Ok(None),
            false => timeout(shared.flags.client_timeout, self.upgrade(&mut client)).await,
        };
        match upgraded {
            Ok(Some(token)) => {
                let link = Link {
                    node: &self.node,
                    shared,
                    token,
                    decoder: Decoder::new(shared.flags.max_value),
                };
                Box::pin(pipeline::serve(link, client, &self.context, &self.tally)).await
            }
            Ok(None) => self.http.serve(client).await,
            Err(_) => {}
        }
    }
}

fn is_admitted(shared: &Shared, given: &[u8]) -> bool {
    shared.token.as_ref().is_none_or(|token| token.accepts(given))
}

/// What a router has sent.
#[derive(Debug)]
pub enum Frame {
    /// The bytes of a batch.
    Batch(Bytes),
    /// A batch that is being skipped, for this reason.
    Refused(Error),
    /// Something that is no frame.
    Broken,
}

/// Cuts the input into frames.
pub struct Decoder {
    limit: u64,
    /// The length of the batch whose header has been read.
    awaited: Option<usize>,
}

impl Decoder {
    /// One for a node with this `--max-value`.
    pub fn new(max_value: u64) -> Self {
        Self { limit: max_value + BATCH_BYTES as u64, awaited: None }
    }

    /// Takes the next frame, if all of it is there.
    pub fn parse(&mut self, input: &mut Input) -> Option<Frame> {
        let length = match self.awaited.take() {
            Some(length) => length,
            None => {
                let Some(Header { kind: Kind::Message, length }) =
                    Header::decode(*input.bytes().first_chunk()?)
                else {
                    return Some(Frame::Broken);
                };
                input.skip(HEADER as u64);
                length as usize
            }
        };
        let taken = match length as u64 <= self.limit {
            true => input.take(length).map_err(Error::from),
            false => {
                Err(Error::too_large("the node's --max-value, and room for a batch", self.limit))
            }
        };
        match taken {
            Ok(Some(batch)) => Some(Frame::Batch(batch)),
            Ok(None) => {
                self.awaited = Some(length);
                None
            }
            Err(error) => {
                input.skip(length as u64);
                Some(Frame::Refused(error))
            }
        }
    }
}

/// A connection that carries frames.
struct Link<'a> {
    node: &'a Node,
    shared: &'a Shared,
    /// What the router showed. It must stay valid, since the connection may outlive a SIGHUP.
    token: Vec<u8>,
    decoder: Decoder,
}

impl Starter for Link<'_> {
    type Request = Frame;
    type Pending = Frame;

    fn claim(&self, _: &Frame, claims: &mut Claims) {
        claims.everything();
    }

    fn start(&mut self, frame: Frame, _: Option<&Frame>) -> Frame {
        if is_admitted(self.shared, &self.token) { frame } else { Frame::Broken }
    }
}

impl Conversation for Link<'_> {
    fn parse(&mut self, input: &mut Input) -> Option<Frame> {
        self.decoder.parse(input)
    }

    fn is_in_a_request(&self) -> bool {
        self.decoder.awaited.is_some()
    }

    async fn finish(&mut self, frame: Frame, output: &mut Output) -> Finished {
        let result = match frame {
            Frame::Broken => return Finished { counts_as: None, closes: true },
            Frame::Refused(error) => Err(error),
            Frame::Batch(batch) => self.node.handle(Route::Batch, &batch, now()),
        };
        match result {
            Ok(reply) => {
                output
                    .put(Header { kind: Kind::Message, length: reply.len() as u32 }.encode())
                    .owned(reply);
                Finished::counted(Operation::Batch, Ending::Ok)
            }
            Err(error) => {
                write_refusal(&error, output);
                Finished::counted(Operation::Batch, Ending::from(&error))
            }
        }
    }

    fn turn_away(&mut self, error: &Error, _: &Input, output: &mut Output) {
        write_refusal(error, output);
    }
}

fn write_refusal(error: &Error, output: &mut Output) {
    let (kind, text) = match error {
        Error::Overloaded(cause) => (Kind::Overloaded, cause.clone()),
        Error::TooLarge(cause) => (Kind::TooLarge, cause.clone()),
        other => (Kind::Rejected, other.to_string()),
    };
    output.put(Header { kind, length: text.len() as u32 }.encode()).put(text);
}
