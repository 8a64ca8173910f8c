//! The bytes that a client has sent, and that no request has taken yet.

use crate::budget::{Budget, OverBudget, Reservation, SMALL};
use bytes::{Buf, Bytes, BytesMut};

/// The room to read into, for a client that sends little and for one that sends much.
const SMALL_READ: usize = 8 * 1024;
const LARGE_READ: usize = 32 * 1024;
const LEAST_ROOM: usize = 1024;

/// What a parser reads from. It does no I/O.
pub struct Input {
    bytes: BytesMut,
    budget: Budget,
    /// Covers a long line or a large value, while that is arriving.
    reservation: Option<Reservation>,
    /// So many bytes have no line feed among them.
    searched: usize,
    /// So many further bytes are to be dropped.
    to_skip: u64,
    last_read_was_full: bool,
    /// The bytes that have arrived since the last round ended.
    received: u64,
}

/// The start of the input, as a line.
pub enum Line {
    /// It is this long with its line feed, and is still in the input.
    Whole(usize),
    /// Its end has not arrived.
    Partial,
    /// It is over the limit, or there is no room for it.
    TooLong,
}

impl Input {
    /// Input that starts with `bytes`.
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

    /// What has arrived.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The budget, for what a parser holds itself.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Whether it is between requests, as far as it can tell.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.to_skip == 0
    }

    /// Adds bytes, as a read would.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.skip(0);
    }

    /// Looks for the end of a line of up to `limit` bytes.
    #[inline]
    pub fn line(&mut self, limit: usize) -> Line {
        let unsearched = &self.bytes[self.searched..];
        match unsearched.iter().position(|&byte| byte == b'\n') {
            Some(at) if self.searched + at < limit => Line::Whole(self.searched + at + 1),
            None if self.bytes.len() < limit => self.await_rest_of_line(),
            _ => Line::TooLong,
        }
    }

    fn await_rest_of_line(&mut self) -> Line {
        self.searched = self.bytes.len();
        if self.searched > LARGE_READ {
            let reservation = self.reservation.get_or_insert_with(|| self.budget.charge(0));
            // Twice, since that is how the buffer grows.
            if reservation.grow_to(2 * self.searched as u64).is_err() {
                return Line::TooLong;
            }
        }
        Line::Partial
    }

    /// Takes the next `count` bytes, once they have arrived. If they are many, they are charged
    /// from the first call on, and for as long as any part of them lives.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<Option<Bytes>, OverBudget> {
        if count as u64 > SMALL {
            return self.take_many(count);
        }
        Ok((self.bytes.len() >= count).then(|| {
            self.searched = 0;
            self.bytes.split_to(count).freeze()
        }))
    }

    fn take_many(&mut self, count: usize) -> Result<Option<Bytes>, OverBudget> {
        let reservation = self.reservation.get_or_insert_with(|| self.budget.charge(0));
        reservation.grow_to(count as u64)?;
        if self.bytes.len() < count {
            if self.bytes.capacity() < count + LEAST_ROOM {
                self.move_to_new_buffer(count + LEAST_ROOM);
            }
            return Ok(None);
        }
        self.searched = 0;
        let taken = self.bytes.split_to(count).freeze();
        if count > LARGE_READ {
            // Or what follows would keep all of that memory alive.
            self.move_to_new_buffer(self.bytes.len());
        }
        Ok(self.reservation.take().map(|reservation| reservation.attach(taken)))
    }

    fn move_to_new_buffer(&mut self, capacity: usize) {
        let mut buffer = BytesMut::with_capacity(capacity);
        buffer.extend_from_slice(&self.bytes);
        self.bytes = buffer;
    }

    /// Drops the next `count` bytes, now or as they arrive.
    #[inline]
    pub fn skip(&mut self, count: u64) {
        self.to_skip = self.to_skip.saturating_add(count);
        let here = self.to_skip.min(self.bytes.len() as u64);
        self.bytes.advance(here as usize);
        self.to_skip -= here;
        if here > 0 {
            (self.searched, self.reservation) = (0, None);
        }
    }

    /// Whether further bytes are likely: a request is incomplete, or this round has had many.
    #[inline]
    pub(super) fn may_have_more(&self) -> bool {
        !self.is_empty() || self.received >= LEAST_ROOM as u64
    }

    #[inline]
    pub(super) fn received(&self) -> u64 {
        self.received
    }

    #[inline]
    pub(super) fn end_round(&mut self) {
        self.received = 0;
    }

    /// Calls `read` with room to read into.
    #[inline]
    pub(super) fn fill<T>(&mut self, read: impl FnOnce(&mut BytesMut) -> T) -> T {
        if self.bytes.capacity() - self.bytes.len() < LEAST_ROOM {
            let size = if self.last_read_was_full { LARGE_READ } else { SMALL_READ };
            // Reusing the buffer is the usual case: the requests in it have been answered.
            if !self.bytes.try_reclaim(size / 2) {
                self.move_to_new_buffer((self.bytes.len() + size).max(2 * self.bytes.len()));
            }
        }
        let (before, result) = (self.bytes.len(), read(&mut self.bytes));
        if self.bytes.len() > before {
            self.received += (self.bytes.len() - before) as u64;
            self.last_read_was_full = self.bytes.len() - before >= SMALL_READ / 2;
            self.skip(0);
        }
        result
    }
}
