//! Serves a router's connection after it has been upgraded from HTTP to frames.
//!
//! A *frame* is a short header, which has a kind and a length, followed by a message. The router
//! sends each batch in a frame. The node answers with a frame that holds either the reply, or a
//! line of text that says why the batch did not run.

use crate::clock::now;
use crate::node::Node;
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::frames::{HEADER, Header, Kind};
use ringcache_common::link::{BATCH_BYTES, Route};
use ringcache_common::pipeline::{Claims, Conversation, Finished, Input, Output, Starter};
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{Ending, Operation};

/// Returns whether the node accepts the bearer token `given`. A node that has no token accepts any.
pub fn is_admitted(shared: &Shared, given: &[u8]) -> bool {
    shared.token.as_ref().is_none_or(|token| token.accepts(given))
}

/// A frame that a router has sent, or the reason why the node cannot use it.
#[derive(Debug)]
pub enum Frame {
    /// An encoded batch.
    Batch(Bytes),
    /// A batch that is too large, or that does not fit in the memory budget. Its bytes are skipped,
    /// and the router is sent this error.
    Refused(Error),
    /// Input that is not a frame with a batch, or a frame whose sender is not authorized. The node
    /// closes the connection.
    Broken,
}

/// Splits the bytes of a connection into frames.
pub struct Decoder {
    /// The size in bytes of the largest batch that is accepted.
    limit: u64,
    /// The length in bytes of a batch whose header has been read, but whose body is incomplete.
    awaited_length: Option<usize>,
}

impl Decoder {
    /// Creates a decoder for a node whose `--max-value` is `max_value` bytes.
    pub fn new(max_value: u64) -> Self {
        Self { limit: max_value + BATCH_BYTES as u64, awaited_length: None }
    }

    /// Takes the next frame from `input`. Returns `None` if more input is needed.
    pub fn parse(&mut self, input: &mut Input) -> Option<Frame> {
        let length = match self.awaited_length.take() {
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
        let taken = if length as u64 <= self.limit {
            input.take(length).map_err(Error::from)
        } else {
            Err(Error::too_large("the node's --max-value, and room for a batch", self.limit))
        };
        match taken {
            Ok(Some(batch)) => Some(Frame::Batch(batch)),
            Ok(None) => {
                self.awaited_length = Some(length);
                None
            }
            Err(error) => {
                input.skip(length as u64);
                Some(Frame::Refused(error))
            }
        }
    }
}

/// The state of one upgraded connection.
pub struct FrameConnection<'a> {
    node: &'a Node,
    shared: &'a Shared,
    /// The bearer token of the upgrade request. It is checked again for every frame, because a
    /// SIGHUP may reload the node's tokens while the connection is open.
    token: Vec<u8>,
    decoder: Decoder,
}

impl<'a> FrameConnection<'a> {
    pub fn new(node: &'a Node, shared: &'a Shared, token: Vec<u8>) -> Self {
        Self { node, shared, token, decoder: Decoder::new(shared.flags.max_value) }
    }
}

impl Starter for FrameConnection<'_> {
    type Request = Frame;
    type Pending = Frame;

    fn claim(&self, _: &Frame, claims: &mut Claims) {
        claims.everything();
    }

    fn start(&mut self, frame: Frame, _: Option<&Frame>) -> Frame {
        if is_admitted(self.shared, &self.token) { frame } else { Frame::Broken }
    }
}

impl Conversation for FrameConnection<'_> {
    fn parse(&mut self, input: &mut Input) -> Option<Frame> {
        self.decoder.parse(input)
    }

    fn is_in_a_request(&self) -> bool {
        self.decoder.awaited_length.is_some()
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

/// Writes the frame that tells the router why its batch did not run.
fn write_refusal(error: &Error, output: &mut Output) {
    let (kind, text) = match error {
        Error::Overloaded(cause) => (Kind::Overloaded, cause.clone()),
        Error::TooLarge(cause) => (Kind::TooLarge, cause.clone()),
        other => (Kind::Rejected, other.to_string()),
    };
    output.put(Header { kind, length: text.len() as u32 }.encode()).put(text);
}
