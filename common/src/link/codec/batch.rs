//! The messages `Batch`, `Reply` and `Chunk`, which are lists of ops or of outcomes.

use super::fields::{Reader, Writer};
use super::{Malformed, Message, level_from, ops, outcomes};
use crate::link::{Action, BATCH_OPS, Batch, BatchHead, Chunk, Cursor, Op, Reply};
use bytes::Bytes;

const OPS_FIELD: u64 = 8;
const SHARED_READS_FIELD: u64 = 12;

/// Encodes a batch from borrowed ops, so that the ops need not be moved into a [`Batch`].
pub struct BatchWriter(Vec<u8>);

impl BatchWriter {
    /// Starts a batch. `weight` is the sum of the ops' [weights](Op::weight), which sizes the
    /// buffer.
    pub fn new(head: &BatchHead, weight: usize) -> Self {
        let mut out = Vec::with_capacity(weight + 128);
        out.fixed(1, head.epoch.0);
        out.fixed(2, head.boot.0);
        out.fixed(3, head.router.0);
        out.varint(4, head.session.0);
        out.varint(5, head.link);
        out.varint(6, head.number);
        out.fixed(7, head.clock.0);
        out.varint(9, head.level as u64);
        out.varint(10, head.reply_limit);
        out.varint(11, head.is_ordered.into());
        Self(out)
    }

    /// Adds an op.
    #[inline]
    pub fn push(&mut self, op: &Op) {
        ops::write(op, OPS_FIELD, &mut self.0);
    }

    /// Records that one more client waits for the read that is op number `position`, counted from
    /// 0.
    pub fn share_read(&mut self, position: usize) {
        // The wire counts from 1, since a field that is 0 would be left out.
        self.0.varint(SHARED_READS_FIELD, position as u64 + 1);
    }

    /// Returns the bytes of the batch.
    pub fn finish(self) -> Vec<u8> {
        self.0
    }

    /// Adds a last op without copying its value. Returns the bytes of the batch up to that value,
    /// and the value itself, which the caller must send straight after them.
    pub fn finish_with(mut self, op: &Op) -> (Vec<u8>, Bytes) {
        let value = ops::write_all_but_value(op, OPS_FIELD, &mut self.0);
        (self.0, value)
    }
}

impl Batch {
    /// Replaces this batch with the one in `bytes`. Unlike [`Message::decode`], this reuses the
    /// memory of the batch's lists.
    pub fn decode_over(&mut self, bytes: &Bytes) -> Result<(), Malformed> {
        let mut reader = Reader(bytes);
        let head = &mut self.head;
        *head = BatchHead::default();
        self.ops.clear();
        self.shared_reads.clear();
        while let Some((number, field)) = reader.field()? {
            match number {
                1 => head.epoch.0 = field.number()?,
                2 => head.boot.0 = field.number()?,
                3 => head.router.0 = field.number()?,
                4 => head.session.0 = field.number()?,
                5 => head.link = field.number()?,
                6 => head.number = field.number()?,
                7 => head.clock.0 = field.number()?,
                9 => head.level = level_from(field.number()?),
                10 => head.reply_limit = field.number()?,
                11 => head.is_ordered = field.number()? != 0,
                OPS_FIELD if self.ops.len() == BATCH_OPS => return Err(Malformed::TooManyOps),
                OPS_FIELD => self.ops.push(ops::read(field.bytes()?, bytes)?),
                SHARED_READS_FIELD if self.shared_reads.len() < BATCH_OPS => {
                    self.shared_reads.extend((field.number()? as usize).checked_sub(1))
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Message for Batch {
    fn encode(&self) -> Vec<u8> {
        let mut writer = BatchWriter::new(&self.head, 0);
        self.ops.iter().flatten().for_each(|op| writer.push(op));
        self.shared_reads.iter().for_each(|&position| writer.share_read(position));
        writer.finish()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let mut batch = Self::default();
        batch.decode_over(bytes).map(|()| batch)
    }
}

impl Reply {
    /// Returns the bytes of the reply. `value_bytes` is roughly the total size of the outcomes'
    /// values, and sizes the buffer.
    pub fn encode(&self, value_bytes: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(value_bytes + 32 * self.outcomes.len() + 16);
        out.fixed(1, self.clock.0);
        self.outcomes.iter().for_each(|outcome| outcomes::write(outcome, 2, &mut out));
        out.varint(3, self.has_run_before.into());
        out.varint(4, self.is_from_another_process.into());
        out
    }

    /// Decodes the reply to a batch whose ops had these `actions`. A value of more than
    /// [`SMALL_VALUE`](crate::link::SMALL_VALUE) bytes is a slice of `bytes`, and a smaller value
    /// is a copy.
    pub fn decode<'a>(
        bytes: &Bytes,
        mut actions: impl Iterator<Item = &'a Action>,
    ) -> Result<Self, Malformed> {
        let outcomes = Vec::with_capacity(actions.size_hint().1.unwrap_or(0));
        let mut reply = Self { outcomes, ..Self::default() };
        let mut reader = Reader(bytes);
        while let Some((number, field)) = reader.field()? {
            match number {
                1 => reply.clock.0 = field.number()?,
                2 => {
                    let action = actions.next().ok_or(Malformed::Encoding)?;
                    reply.outcomes.push(outcomes::read(field.bytes()?, bytes, action)?);
                }
                3 => reply.has_run_before = field.number()? != 0,
                4 => reply.is_from_another_process = field.number()? != 0,
                _ => {}
            }
        }
        Ok(reply)
    }
}

/// `None` means that the node has refused the scan.
impl Message for Option<Chunk> {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let Some(Chunk { copies, next, client_work, millionths_done }) = self else { return out };
        out.varint(1, true.into());
        copies.iter().for_each(|copy| ops::write(copy, 2, &mut out));
        if let Some(next) = next.as_ref().map(Cursor::encode) {
            out.begin(3, next.len());
            out.raw(&next);
        }
        out.varint(4, *client_work);
        out.varint(5, (*millionths_done).into());
        out
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let mut chunk = Chunk::default();
        let mut is_accepted = false;
        while let Some((number, field)) = reader.field()? {
            match number {
                1 => is_accepted = field.number()? != 0,
                2 => {
                    chunk.copies.push(ops::read(field.bytes()?, bytes)?.ok_or(Malformed::Encoding)?)
                }
                3 => chunk.next = Some(Cursor::decode(&Bytes::copy_from_slice(field.bytes()?))?),
                4 => chunk.client_work = field.number()?,
                5 => chunk.millionths_done = field.number()?.min(1_000_000) as u32,
                _ => {}
            }
        }
        let is_copy = |op: &Op| matches!(op.action, Action::PutCopy(_));
        if !chunk.copies.iter().all(is_copy) {
            return Err(Malformed::Encoding);
        }
        Ok(is_accepted.then_some(chunk))
    }
}
