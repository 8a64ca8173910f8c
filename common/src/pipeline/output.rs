//! The replies that a client has yet to take.

use crate::budget::Budget;
use bytes::{Buf, Bytes};
use std::collections::VecDeque;
use std::io::IoSlice;

/// A value of this size is sent from where it is.
const SHARED_VALUE: usize = 4 * 1024;
/// Short replies are gathered into pieces of about this size, which are then charged.
const PIECE: usize = 16 * 1024;
/// This much is sent without waiting for further replies, and any client may leave it unread.
const WORTH_SENDING: usize = 64 * 1024;
/// A client may leave this much unread, for as long as half of the budget is free.
const MAX_BACKLOG: usize = 64 << 20;

/// What a protocol writes its replies to. It does no I/O.
pub struct Output {
    pieces: VecDeque<Bytes>,
    /// The bytes in `pieces`.
    queued: usize,
    /// What comes after the pieces.
    tail: Vec<u8>,
    budget: Budget,
}

impl Output {
    /// An empty one.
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

    /// Adds a value. A large one is not copied, so it must be charged already.
    #[inline]
    pub fn value(&mut self, value: &Bytes) -> &mut Self {
        if value.len() < SHARED_VALUE {
            self.put(value);
            self.end_reply();
        } else {
            self.seal();
            self.queue(value.clone());
        }
        self
    }

    /// The same for a value that is a `part` of `whole`.
    #[inline]
    pub fn value_within(&mut self, whole: &Bytes, part: &[u8]) -> &mut Self {
        if part.len() >= SHARED_VALUE {
            return self.value(&whole.slice_ref(part));
        }
        self.put(part).end_reply();
        self
    }

    /// Adds bytes that nothing has charged yet.
    #[inline]
    pub fn owned(&mut self, bytes: Vec<u8>) -> &mut Self {
        if bytes.len() < SHARED_VALUE {
            return self.put(bytes);
        }
        self.value(&self.budget.charge(bytes.capacity() as u64).attach(bytes))
    }

    #[inline]
    pub(super) fn end_reply(&mut self) {
        if self.tail.len() >= PIECE {
            self.seal();
        }
    }

    fn seal(&mut self) {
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

    #[inline]
    pub(super) fn is_worth_sending(&self) -> bool {
        self.queued >= WORTH_SENDING
    }

    /// Whether no further request should run until the client has taken some.
    #[inline]
    pub(super) fn is_backed_up(&self) -> bool {
        self.is_worth_sending() && (self.queued >= MAX_BACKLOG || self.budget.is_half_used())
    }

    /// Calls `write` with the first of what is to be sent.
    #[inline]
    pub(super) fn with_slices<T>(&self, write: impl FnOnce(&[IoSlice]) -> T) -> T {
        if self.pieces.is_empty() {
            return write(&[IoSlice::new(&self.tail)]);
        }
        let all = self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]]);
        write(&Vec::from_iter(all.take(64).map(IoSlice::new)))
    }

    /// Drops the first `count` bytes.
    pub(super) fn advance(&mut self, mut count: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            let sent = count.min(piece.len());
            piece.advance(sent);
            (count, self.queued) = (count - sent, self.queued - sent);
            if !piece.is_empty() {
                return;
            }
            self.pieces.pop_front();
        }
        self.pieces.shrink_to(64);
        self.tail.drain(..count.min(self.tail.len()));
    }
}
