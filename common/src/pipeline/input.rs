//! The bytes that a client has sent, and that no request has consumed yet.

use crate::budget::{Budget, OverBudget, Reservation, SMALL};
use bytes::{Buf, Bytes, BytesMut};

/// The free space, in bytes, that a new buffer has for a client that sends little.
const SMALL_READ: usize = 8 * 1024;
/// The free space, in bytes, that a new buffer has for a client that sends much.
const LARGE_READ: usize = 32 * 1024;
/// If the buffer has fewer bytes free than this, space is made before the next read.
const MIN_READ: usize = 1024;

/// A connection's input buffer, from which a parser reads. It does no I/O.
pub struct Input {
    bytes: BytesMut,
    budget: Budget,
    /// The memory that is reserved for a long line or a large value while that is arriving.
    reservation: Option<Reservation>,
    /// How many bytes at the start of the buffer are known to have no line feed, so that a long
    /// line is not searched again after each read.
    searched: usize,
    /// How many bytes that have yet to arrive are to be dropped.
    to_skip: u64,
    /// Whether the last read brought so much that the next buffer should be a large one.
    last_read_was_full: bool,
    /// The number of bytes that have arrived since the last round ended.
    received: u64,
}

/// The result of looking for a line at the start of the input.
pub enum Line {
    /// The line has this many bytes, including its line feed. It has not been consumed.
    Whole(usize),
    /// The end of the line has not arrived yet.
    Partial,
    /// The line is over the limit, or the budget cannot spare the memory for it.
    TooLong,
}

impl Input {
    /// Creates a buffer that starts with `bytes`.
    pub fn new(bytes: BytesMut, budget: Budget) -> Self {
        Self {
            bytes,
            budget,
            reservation: None,
            searched: 0,
            to_skip: 0,
            last_read_was_full: false,
            received: 0,
        }
    }

    /// Returns the bytes that have arrived and have not been consumed.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns the budget, in which a parser reserves the memory that it keeps itself.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Returns whether no bytes are buffered, and none are still to be skipped. The parser may be
    /// in the middle of a request all the same.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.to_skip == 0
    }

    /// Adds bytes as if they had been read from the client.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.skip(0);
    }

    /// Looks for a line of up to `limit` bytes, including its line feed, at the start of the input.
    #[inline]
    pub fn line(&mut self, limit: usize) -> Line {
        let unsearched = &self.bytes[self.searched..];
        match unsearched.iter().position(|&byte| byte == b'\n') {
            Some(offset) if self.searched + offset < limit => {
                Line::Whole(self.searched + offset + 1)
            }
            None if self.bytes.len() < limit => self.await_rest_of_line(),
            _ => Line::TooLong,
        }
    }

    /// Notes that the buffer has no line feed, and reserves memory for the line if it is long.
    fn await_rest_of_line(&mut self) -> Line {
        self.searched = self.bytes.len();
        if self.searched > LARGE_READ {
            let reservation = self.reservation.get_or_insert_with(|| self.budget.charge(0));
            // The buffer grows by doubling, so it may take twice the length of the line.
            if reservation.grow_to(2 * self.searched as u64).is_err() {
                return Line::TooLong;
            }
        }
        Line::Partial
    }

    /// Consumes and returns the next `count` bytes. Returns `None` if they have not all arrived,
    /// and the caller then asks again after the next read.
    ///
    /// More than [`SMALL`] bytes are reserved in the budget, from the first call until the last
    /// slice of the result is dropped. The call fails if the budget refuses them.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<Option<Bytes>, OverBudget> {
        if count as u64 > SMALL {
            return self.take_large(count);
        }
        Ok((self.bytes.len() >= count).then(|| {
            self.searched = 0;
            self.bytes.split_to(count).freeze()
        }))
    }

    fn take_large(&mut self, count: usize) -> Result<Option<Bytes>, OverBudget> {
        let reservation = self.reservation.get_or_insert_with(|| self.budget.charge(0));
        reservation.grow_to(count as u64)?;
        if self.bytes.len() < count {
            if self.bytes.capacity() < count + MIN_READ {
                self.move_to_new_buffer(count + MIN_READ);
            }
            return Ok(None);
        }
        self.searched = 0;
        let taken = self.bytes.split_to(count).freeze();
        if count > LARGE_READ {
            // The bytes that follow would otherwise keep the value's whole buffer alive.
            self.move_to_new_buffer(self.bytes.len());
        }
        Ok(self.reservation.take().map(|reservation| reservation.attach(taken)))
    }

    fn move_to_new_buffer(&mut self, capacity: usize) {
        let mut buffer = BytesMut::with_capacity(capacity);
        buffer.extend_from_slice(&self.bytes);
        self.bytes = buffer;
    }

    /// Drops the next `count` bytes. Any that have not arrived yet are dropped when they do.
    #[inline]
    pub fn skip(&mut self, count: u64) {
        self.to_skip = self.to_skip.saturating_add(count);
        let dropped = self.to_skip.min(self.bytes.len() as u64);
        self.bytes.advance(dropped as usize);
        self.to_skip -= dropped;
        if dropped > 0 {
            self.searched = 0;
            self.reservation = None;
        }
    }

    /// Returns whether more input is likely to come soon, because a request is incomplete or
    /// because this round has received a lot.
    #[inline]
    pub(super) fn may_have_more(&self) -> bool {
        !self.is_empty() || self.received >= MIN_READ as u64
    }

    #[inline]
    pub(super) fn received(&self) -> u64 {
        self.received
    }

    #[inline]
    pub(super) fn end_round(&mut self) {
        self.received = 0;
    }

    /// Makes sure that the buffer has free space, and calls `read` to append to the buffer. Returns
    /// what `read` returns.
    #[inline]
    pub(super) fn fill<T>(&mut self, read: impl FnOnce(&mut BytesMut) -> T) -> T {
        if self.bytes.capacity() - self.bytes.len() < MIN_READ {
            let size = if self.last_read_was_full { LARGE_READ } else { SMALL_READ };
            // Usually the earlier requests have been answered, so nothing refers to their bytes any
            // more and the buffer can be reused.
            if !self.bytes.try_reclaim(size / 2) {
                self.move_to_new_buffer((self.bytes.len() + size).max(2 * self.bytes.len()));
            }
        }
        let before = self.bytes.len();
        let result = read(&mut self.bytes);
        if self.bytes.len() > before {
            self.received += (self.bytes.len() - before) as u64;
            self.last_read_was_full = self.bytes.len() - before >= SMALL_READ / 2;
            self.skip(0);
        }
        result
    }
}
