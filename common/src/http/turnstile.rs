//! Lets the bytes of a connection through to actix one request at a time.
//!
//! actix parses pipelined requests ahead, and keeps the HEAD and close flags of the last request
//! that it has parsed. If a handler awaits, its response would thus be written with the flags of a
//! later request. So a *turnstile* stops the input at the end of each head. It opens for the body
//! once actix has parsed the head, and for the next head once the request has been answered. The
//! socket keeps the bytes that may not pass yet.
//!
//! The turnstile also hides a request's offer to upgrade the protocol, which Java's client makes
//! with every request. actix would close the connection after such a request.

use super::interim::Interim;
use crate::framing::Remaining;
use crate::program::clients::Client;
use actix_web::dev::Payload;
use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

/// What the socket may hand to actix next.
#[derive(Clone, Copy, PartialEq)]
enum Allow {
    /// A head, or the rest of one.
    Head(HeadPosition),
    /// The rest of a body.
    Body(Remaining),
}

/// How far a head has passed. Carriage returns do not change the position.
#[derive(Clone, Copy, PartialEq)]
enum HeadPosition {
    /// Nothing has passed, except perhaps empty lines.
    NotBegun,
    InLine,
    /// A line has just ended, so a further line feed ends the head.
    AtLineStart,
}

/// No byte may pass: either a head has just ended, or the request's body has.
const NOTHING: Allow = Allow::Body(Remaining::NOTHING);
const NEXT_HEAD: Allow = Allow::Head(HeadPosition::NotBegun);

/// The state that a connection's socket shares with the code that answers its requests. That code
/// says where each request ends, and the socket asks how many bytes may pass.
pub(super) struct Turnstile {
    allow: Cell<Allow>,
    /// Wakes the connection's task when `allow` changes. It is set while bytes wait to pass.
    reader: Cell<Option<Waker>>,
    /// How many received bytes the socket is keeping from actix.
    withheld_bytes: Cell<usize>,
    /// The last body that a handler left unread. If a chunked body were dropped, actix would read
    /// the rest of it with no deadline. While the body is kept here, actix closes the connection
    /// within its disconnect timeout.
    abandoned_body: Cell<Option<Payload>>,
    /// Whether a handler is working on a request.
    is_answering: Cell<bool>,
    /// Whether actix has written or flushed since the last call of [`Self::take_is_idle`].
    has_written: Cell<bool>,
    /// Whether the connection is over the connection limit, so that its request is to be refused.
    pub is_surplus: bool,
    pub interim: Interim,
    pub client: Arc<Client>,
}

impl Turnstile {
    pub fn new(client: Arc<Client>, is_surplus: bool) -> Self {
        Self {
            allow: Cell::new(NEXT_HEAD),
            reader: Cell::new(None),
            withheld_bytes: Cell::new(0),
            abandoned_body: Cell::new(None),
            is_answering: Cell::new(false),
            has_written: Cell::new(true),
            is_surplus,
            interim: Interim::default(),
            client,
        }
    }

    /// Notes that a head has been parsed, and lets the request's `body` pass. Returns whether the
    /// socket has received the whole body already.
    pub fn begin_request(&self, body: Remaining) -> bool {
        self.is_answering.set(true);
        let body_has_arrived = self.allow.get() == NOTHING
            && matches!(body, Remaining::Bytes(length) if length <= self.withheld_bytes.get() as u64);
        if body != Remaining::NOTHING {
            self.open_for(Allow::Body(body));
        }
        body_has_arrived
    }

    /// Notes that the request has its response, and lets the next head pass. `unread` is the
    /// request's body, or `Payload::None` if the handler has read that to the end.
    ///
    /// If a part of an unread body has yet to pass, the connection will serve no further request.
    /// All input then passes, for actix to drop.
    pub fn end_request(&self, unread: Payload) {
        self.is_answering.set(false);
        self.interim.cancel();
        let was_read = matches!(unread, Payload::None);
        self.open_for(if was_read || self.allow.get() == NOTHING {
            NEXT_HEAD
        } else {
            Allow::Body(Remaining::Endless)
        });
        if !was_read {
            self.abandoned_body.set(Some(unread));
        }
    }

    /// Whether the last request has been answered, and no byte of the next one has passed.
    #[inline]
    pub fn is_between_requests(&self) -> bool {
        self.allow.get() == NEXT_HEAD
    }

    /// Whether the connection has been idle since the last call: nothing was written, no request is
    /// being answered, and no head is arriving.
    pub fn take_is_idle(&self) -> bool {
        let is_in_a_head = matches!(
            self.allow.get(),
            Allow::Head(HeadPosition::InLine | HeadPosition::AtLineStart)
        );
        !self.has_written.take() && !self.is_answering.get() && !is_in_a_head
    }

    /// Notes that actix is writing, so that the connection does not count as idle.
    #[inline]
    pub fn note_write(&self) {
        self.has_written.set(true);
    }

    /// Notes how many received bytes the socket is keeping from actix.
    #[inline]
    pub fn note_withheld(&self, count: usize) {
        self.withheld_bytes.set(count);
    }

    /// Has `reader` woken when the turnstile next opens.
    #[inline]
    pub fn wake_when_open(&self, reader: &Waker) {
        self.reader.set(Some(reader.clone()));
    }

    fn open_for(&self, allow: Allow) {
        self.allow.set(allow);
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }

    /// Lets the first of `bytes` pass, and returns how many those are. The caller must offer the
    /// rest again later.
    pub fn admit(&self, bytes: &mut [u8]) -> usize {
        match self.allow.get() {
            Allow::Head(position) => self.admit_head(position, bytes),
            Allow::Body(mut body) => {
                let count = body.take(bytes);
                self.allow.set(Allow::Body(body));
                count
            }
        }
    }

    /// Lets `bytes` pass up to the end of the head, and hides any offer to upgrade in them. An
    /// offer is missed unless its whole line, and the line feed before it, are within `bytes`.
    #[inline]
    fn admit_head(&self, mut position: HeadPosition, bytes: &mut [u8]) -> usize {
        let mut line_start = None;
        for index in 0..bytes.len() {
            match bytes[index] {
                b'\r' => {}
                b'\n' if position == HeadPosition::AtLineStart => {
                    self.allow.set(NOTHING);
                    return index + 1;
                }
                b'\n' => {
                    if let Some(start) = line_start.replace(index + 1) {
                        hide_upgrade(&mut bytes[start..index]);
                    }
                    if position == HeadPosition::InLine {
                        position = HeadPosition::AtLineStart;
                    }
                }
                _ => position = HeadPosition::InLine,
            }
        }
        self.allow.set(Allow::Head(position));
        bytes.len()
    }
}

/// If `line` is a `Connection` header, overwrites its option `upgrade` with a meaningless word of
/// the same length.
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
