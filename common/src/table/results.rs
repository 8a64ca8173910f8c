//! The answers to steps, as the bytes of an outcome. Numbers are little-endian.
//!
//! ```text
//! result   count u32 | number u32 | marks u8 | length u32 | a packed list of that length
//! marks    1 if the step changed the table, 2 if it left the table empty
//! ```

use super::packed::{Member, Members};
use crate::key::fingerprint;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::num::NonZeroU64;

const HEADER: usize = 13;
const HAS_CHANGED: u8 = 1;
const HAS_EMPTIED: u8 = 2;
/// An arena is renewed at this size once it has less than what most answers take.
const ARENA_BYTES: usize = 8 * 1024;
const USUAL_BYTES: usize = 512;

/// The answer to one step. The default is that of a read of a table that is not there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StepResult {
    /// How many members were picked. For a put, how many were new.
    pub count: u32,
    /// For a put, how many got a new value. For a scan, the next cursor. Or the rank that was wanted.
    pub number: u32,
    /// Whether the step changed the table.
    pub has_changed: bool,
    /// Whether it removed the last member.
    pub has_emptied: bool,
    /// Those that were picked, as a packed list, if the step returns their names or values.
    pub members: Bytes,
}

impl StepResult {
    /// Reads the members.
    pub fn members(&self) -> Members<'_> {
        Members::of(&self.members)
    }

    /// Takes the next result from `bytes`, unless they are at their end or damaged.
    pub fn take(bytes: &mut Bytes) -> Option<Self> {
        let mut header = bytes.get(..HEADER)?;
        let (count, number, marks) = (header.get_u32_le(), header.get_u32_le(), header.get_u8());
        let length = header.get_u32_le() as usize;
        bytes.advance(HEADER);
        let members = (length <= bytes.len()).then(|| bytes.split_to(length))?;
        let (has_changed, has_emptied) = (marks & HAS_CHANGED != 0, marks & HAS_EMPTIED != 0);
        Some(Self { count, number, has_changed, has_emptied, members })
    }

    fn write_header(&self, length: usize, mut header: &mut [u8]) {
        let mark = |is_set, mark| if is_set { mark } else { 0 };
        header.put_u32_le(self.count);
        header.put_u32_le(self.number);
        header.put_u8(mark(self.has_changed, HAS_CHANGED) | mark(self.has_emptied, HAS_EMPTIED));
        header.put_u32_le(length as u32);
    }
}

/// Collects the answers to some steps. Past its room it only adds up their size.
pub struct Results {
    bytes: BytesMut,
    size: usize,
    room: usize,
    /// Where the result that is being written starts.
    start: usize,
}

impl Results {
    /// No answers yet, with room for so many bytes.
    pub fn with_room(room: usize) -> Self {
        Self { bytes: BytesMut::new(), size: 0, room, start: 0 }
    }

    /// The same, but the answers are carved out of `arena`, which must be empty. [`Self::into_bytes_in`]
    /// gives the rest of it back.
    #[inline]
    pub fn in_arena(arena: &mut BytesMut, room: usize) -> Self {
        if arena.capacity() < USUAL_BYTES {
            arena.reserve(ARENA_BYTES);
        }
        Self { bytes: std::mem::take(arena), size: 0, room, start: 0 }
    }

    /// As [`Self::into_bytes`], for answers that were begun by [`Self::in_arena`].
    #[inline]
    pub fn into_bytes_in(mut self, arena: &mut BytesMut) -> Option<Bytes> {
        // The arena must not keep a large buffer alive.
        if self.size > ARENA_BYTES.min(self.room) {
            return self.into_bytes();
        }
        let bytes = self.bytes.split().freeze();
        *arena = self.bytes;
        Some(bytes)
    }

    /// The most bytes of answers, where no table is larger than `max_value`.
    pub fn limit(max_value: u64) -> usize {
        max_value as usize + HEADER * super::Step::MAX_IN_AN_OP
    }

    /// The size of all the answers, whether they have had room or not.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Their bytes, if they have had room.
    pub fn into_bytes(self) -> Option<Bytes> {
        (self.size <= self.room).then(|| self.bytes.into())
    }

    /// A number that stands for the bytes of some answers.
    pub fn digest(bytes: &[u8]) -> NonZeroU64 {
        NonZeroU64::new(fingerprint(b"", bytes)).unwrap_or(NonZeroU64::MIN)
    }

    /// The bytes of answers that are known already.
    pub fn encode_all<'a>(results: impl Iterator<Item = &'a StepResult>) -> Vec<u8> {
        let mut bytes = Vec::new();
        for result in results {
            let mut header = [0; HEADER];
            result.write_header(result.members.len(), &mut header);
            bytes.extend_from_slice(&header);
            bytes.extend_from_slice(&result.members);
        }
        bytes
    }

    pub(super) fn begin_step(&mut self) {
        (self.start, self.size) = (self.size, self.size + HEADER);
        if self.size <= self.room {
            self.bytes.extend_from_slice(&[0; HEADER]);
        }
    }

    #[inline]
    pub(super) fn add(&mut self, member: Member) {
        self.size += member.size();
        if self.size <= self.room {
            member.write(&mut self.bytes);
        }
    }

    /// The members of `result` are those that were added since the step began.
    pub(super) fn end_step(&mut self, result: &StepResult) {
        if self.size <= self.room {
            result.write_header(self.size - self.start - HEADER, &mut self.bytes[self.start..]);
        }
    }
}
