//! The results of steps, and their encoding as the value of an outcome. The results of an op's
//! steps follow one another. Numbers are little-endian.
//!
//! ```text
//! result   count u32 | number u32 | marks u8 | length u32 | a packed list of that length
//! marks    1 if the step changed the table, plus 2 if it removed the last member
//! ```

use super::packed::{Member, Members};
use crate::key::fingerprint;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::num::NonZeroU64;

/// The size in bytes of a result without its packed list.
const HEADER: usize = 13;
const HAS_CHANGED: u8 = 1;
const HAS_EMPTIED: u8 = 2;
/// The size of a new *arena*: a buffer from which the results of many ops are cut, so that they
/// share one allocation.
const ARENA_BYTES: usize = 8 * 1024;
/// The results of most ops fit in this many bytes. An arena with less space left is renewed.
const USUAL_BYTES: usize = 512;

/// The result of one step. The default is the result of reading a table that does not exist.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StepResult {
    /// How many members the step picked. For a removal, this is how many it removed, and for a put,
    /// how many it added.
    pub count: u32,
    /// A second number, whose meaning depends on the target. For a put, it is how many existing
    /// members got a new value. For a scan, it is the next cursor. For `RankOf`, it is the rank.
    /// Otherwise it is 0.
    pub number: u32,
    /// Whether the step changed the table.
    pub has_changed: bool,
    /// Whether the step removed the table's last member.
    pub has_emptied: bool,
    /// The picked members as a packed list. A name or a value that the step does not return is
    /// empty, and the whole list is empty if the step returns neither.
    pub members: Bytes,
}

impl StepResult {
    /// Returns an iterator over the picked members.
    pub fn members(&self) -> Members<'_> {
        Members::of(&self.members)
    }

    /// Takes the next result off the front of `bytes`. Returns `None` if no whole result is left.
    pub fn take(bytes: &mut Bytes) -> Option<Self> {
        let mut header = bytes.get(..HEADER)?;
        let count = header.get_u32_le();
        let number = header.get_u32_le();
        let marks = header.get_u8();
        let length = header.get_u32_le() as usize;
        bytes.advance(HEADER);
        let members = (length <= bytes.len()).then(|| bytes.split_to(length))?;
        let has_changed = marks & HAS_CHANGED != 0;
        let has_emptied = marks & HAS_EMPTIED != 0;
        Some(Self { count, number, has_changed, has_emptied, members })
    }

    /// Encodes the result's header into `header`, for a packed list of `length` bytes.
    fn write_header(&self, length: usize, mut header: &mut [u8]) {
        let mark = |is_set, mark| if is_set { mark } else { 0 };
        header.put_u32_le(self.count);
        header.put_u32_le(self.number);
        header.put_u8(mark(self.has_changed, HAS_CHANGED) | mark(self.has_emptied, HAS_EMPTIED));
        header.put_u32_le(length as u32);
    }
}

/// Collects the encoded results of an op's steps, up to a size limit. Past the limit it only adds
/// up their size, so that the caller can learn how large a reply it would need.
pub struct Results {
    bytes: BytesMut,
    /// The size in bytes of all results so far, including any that did not fit.
    size: usize,
    /// The most bytes that are collected.
    max_size: usize,
    /// The offset in `bytes` of the result that is being written.
    start: usize,
}

impl Results {
    /// Starts collecting results of up to `max_size` bytes in all.
    pub fn with_limit(max_size: usize) -> Self {
        Self { bytes: BytesMut::new(), size: 0, max_size, start: 0 }
    }

    /// Starts collecting like [`Self::with_limit`], but in the spare capacity of `arena`, which
    /// must be empty. [`Self::into_bytes_in`] gives the unused capacity back.
    #[inline]
    pub fn in_arena(arena: &mut BytesMut, max_size: usize) -> Self {
        if arena.capacity() < USUAL_BYTES {
            arena.reserve(ARENA_BYTES);
        }
        Self { bytes: std::mem::take(arena), size: 0, max_size, start: 0 }
    }

    /// Returns the results like [`Self::into_bytes`], and gives the unused capacity back to the
    /// `arena` that [`Self::in_arena`] took it from.
    #[inline]
    pub fn into_bytes_in(mut self, arena: &mut BytesMut) -> Option<Bytes> {
        // Large results have grown the buffer. If its rest went back to the arena, the arena would
        // keep the whole buffer alive.
        if self.size > ARENA_BYTES.min(self.max_size) {
            return self.into_bytes();
        }
        let bytes = self.bytes.split().freeze();
        *arena = self.bytes;
        Some(bytes)
    }

    /// Returns the most bytes that the results of one op may take: a whole table of `max_value`
    /// bytes, and a header for every step that an op can have.
    pub fn limit(max_value: u64) -> usize {
        max_value as usize + HEADER * super::Step::MAX_IN_AN_OP
    }

    /// Returns the size in bytes of all the results, whether they have fitted or not.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Returns the encoded results, or `None` if they did not fit.
    pub fn into_bytes(self) -> Option<Bytes> {
        (self.size <= self.max_size).then(|| self.bytes.into())
    }

    /// Returns a 64-bit hash of encoded results. A router sends the digest of the results that it
    /// predicts, and the node compares that with the digest of the true results.
    pub fn digest(bytes: &[u8]) -> NonZeroU64 {
        NonZeroU64::new(fingerprint(b"", bytes)).unwrap_or(NonZeroU64::MIN)
    }

    /// Encodes results that are known already, exactly as running their steps would have.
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

    /// Starts a step's result, with a blank header that [`Self::end_step`] fills in.
    pub(super) fn begin_step(&mut self) {
        self.start = self.size;
        self.size += HEADER;
        if self.size <= self.max_size {
            self.bytes.extend_from_slice(&[0; HEADER]);
        }
    }

    /// Adds a member to the result of the current step.
    #[inline]
    pub(super) fn add(&mut self, member: Member) {
        self.size += member.size();
        if self.size <= self.max_size {
            member.write(&mut self.bytes);
        }
    }

    /// Fills in the header of the current step from `result`. `result.members` is ignored: the
    /// step's members are those that [`Self::add`] has written.
    pub(super) fn end_step(&mut self, result: &StepResult) {
        if self.size <= self.max_size {
            result.write_header(self.size - self.start - HEADER, &mut self.bytes[self.start..]);
        }
    }
}
