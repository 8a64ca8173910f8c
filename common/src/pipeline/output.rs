//! The replies that have not been sent to the client yet.
//!
//! Short replies are copied to the end of one buffer, the *tail*. A full tail, and each large
//! value, becomes a *piece* in a queue. Pieces are charged to the budget, and the tail is not.

use crate::budget::Budget;
use bytes::{Buf, Bytes};
use std::collections::VecDeque;
use std::io::IoSlice;

/// A value of at least this many bytes becomes a piece of its own, and is sent without being
/// copied.
const SHARED_VALUE: usize = 4 * 1024;
/// The tail becomes a piece once it has this many bytes.
const PIECE: usize = 16 * 1024;
/// Once this many bytes are queued, they are sent without waiting for further replies. A client may
/// always leave less than this unread, however full the budget is.
const WORTH_SENDING: usize = 64 * 1024;
/// The most bytes that a client may leave unread before its requests are paused. This applies only
/// while less than half of the budget is used, and otherwise [`WORTH_SENDING`] is the limit.
const MAX_BACKLOG: usize = 64 << 20;

/// A connection's output buffer, to which a protocol writes its replies. It does no I/O.
pub struct Output {
    pieces: VecDeque<Bytes>,
    /// The number of bytes in `pieces`.
    queued: usize,
    /// The bytes that come after all of `pieces`.
    tail: Vec<u8>,
    budget: Budget,
}

impl Output {
    /// Creates an empty buffer.
    pub fn new(budget: Budget) -> Self {
        Self { pieces: VecDeque::new(), queued: 0, tail: Vec::new(), budget }
    }

    /// Adds a copy of `bytes`.
    #[inline]
    pub fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.tail.extend_from_slice(bytes.as_ref());
        self
    }

    /// Adds a number in decimal.
    #[inline]
    pub fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number))
    }

    /// Adds a value. A large value is neither copied nor charged here, so it must have a
    /// reservation in the budget already.
    #[inline]
    pub fn value(&mut self, value: &Bytes) -> &mut Self {
        if value.len() < SHARED_VALUE {
            self.put(value);
            self.queue_tail_if_full();
        } else {
            self.queue_tail();
            self.queue(value.clone());
        }
        self
    }

    /// Adds the value `part`, which must be a slice of `whole`, as [`Self::value`] would.
    #[inline]
    pub fn value_within(&mut self, whole: &Bytes, part: &[u8]) -> &mut Self {
        if part.len() >= SHARED_VALUE {
            return self.value(&whole.slice_ref(part));
        }
        self.put(part).queue_tail_if_full();
        self
    }

    /// Adds bytes that have no reservation in the budget. If they are many, they are charged here,
    /// and not copied.
    #[inline]
    pub fn owned(&mut self, bytes: Vec<u8>) -> &mut Self {
        if bytes.len() < SHARED_VALUE {
            return self.put(bytes);
        }
        self.value(&self.budget.charge(bytes.capacity() as u64).attach(bytes))
    }

    #[inline]
    pub(super) fn queue_tail_if_full(&mut self) {
        if self.tail.len() >= PIECE {
            self.queue_tail();
        }
    }

    /// Moves the bytes of the tail into a new piece, and charges them to the budget.
    fn queue_tail(&mut self) {
        if !self.tail.is_empty() {
            let piece = Box::<[u8]>::from(&self.tail[..]);
            self.tail.clear();
            self.tail.shrink_to(2 * PIECE);
            self.queue(self.budget.charge(piece.len() as u64).attach(piece));
        }
    }

    fn queue(&mut self, piece: Bytes) {
        self.queued += piece.len();
        self.pieces.push_back(piece);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queued + self.tail.len() == 0
    }

    /// Returns whether so much is queued that it should be sent without waiting for further
    /// replies.
    #[inline]
    pub(super) fn is_worth_sending(&self) -> bool {
        self.queued >= WORTH_SENDING
    }

    /// Returns whether the client must read some of its replies before any further request runs.
    #[inline]
    pub(super) fn is_backed_up(&self) -> bool {
        self.is_worth_sending() && (self.queued >= MAX_BACKLOG || self.budget.is_half_used())
    }

    /// Calls `write` with the first slices of what is to be sent, and returns what `write` returns.
    #[inline]
    pub(super) fn with_slices<T>(&self, write: impl FnOnce(&[IoSlice]) -> T) -> T {
        if self.pieces.is_empty() {
            return write(&[IoSlice::new(&self.tail)]);
        }
        let all = self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]]);
        write(&Vec::from_iter(all.take(64).map(IoSlice::new)))
    }

    /// Drops the first `count` bytes, which have been sent, or all bytes if there are fewer.
    pub(super) fn advance(&mut self, mut count: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            let sent = count.min(piece.len());
            piece.advance(sent);
            count -= sent;
            self.queued -= sent;
            if !piece.is_empty() {
                return;
            }
            self.pieces.pop_front();
        }
        self.pieces.shrink_to(64);
        self.tail.drain(..count.min(self.tail.len()));
    }
}
