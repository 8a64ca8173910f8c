//! The bytes of a state file, format 3. Numbers are little-endian.
//!
//! ```text
//! file     "ringcache state\n" | format u32 | header | record ... | 0 u8 | CRC32 of all that u32
//! header   boot, epoch, clock, inode, created, wall, machine boot, since boot, view's length: u64
//!          each | CRC32 of those u32 | view
//! record   1 u8 | budget u64 | most entries u64 | name's length u8 | name     starts a group
//!          2 u8 | marks u8 | key's length u16 | value's length u32 | flags u32 | grace u32 |
//!          tag u64 | version u64 | expiry i64 | key | value           the group's next newer entry
//! ```
//!
//! Groups are in the order of their names.
//! Times are in milliseconds. An expiry counts from when the file was written, and the greatest
//! number means never. The marks are: 1 a copy, 2 not from a router, 4 an absence, 8 a placeholder,
//! 16 a hash, 32 an index, 64 a set, 128 a sorted set. The value of a collection is a packed table.
//! A group's indexes come before its other entries. Format 2 is the same without indexes, sets and
//! sorted sets, and is written if there are none. Format 1 has no hashes either.

use super::metered::Metered;
use super::{Circumstances, Unusable};
use crate::store::{Stamp, Via};
use bytes::{Buf, BufMut, Bytes};
use ringcache_common::ids::{BootId, Epoch, Tag, Timestamp};
use ringcache_common::key::MAX_KEY;
use ringcache_common::link::{
    CONTROL_BYTES, EntryKind, Flags, GroupBudget, GroupName, MAX_GROUP_NAME,
};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::time::Duration;

pub const MAGIC: &[u8; 16] = b"ringcache state\n";
const FORMAT: u32 = 3;
const FORMAT_BEFORE: u32 = 2;
const BUFFER: usize = 256 * 1024;
const HEADER_BYTES: usize = 9 * 8;
const ENTRY_BYTES: usize = 39;
/// The CRC32 of any bytes that are followed by their own.
const WHOLE: u32 = 0x2144_df1c;

const END: u8 = 0;
const GROUP: u8 = 1;
const ENTRY: u8 = 2;

const IS_COPY: u8 = 1;
const IS_FROM_A_CLIENT: u8 = 2;
const IS_ABSENCE: u8 = 4;
const IS_PLACEHOLDER: u8 = 8;
const IS_HASH: u8 = 16;
const IS_INDEX: u8 = 32;
const IS_SET: u8 = 64;
const IS_SORTED_SET: u8 = 128;

/// All of a node's state but its entries.
pub struct Header {
    /// The process that last served routers from these entries.
    pub boot: BootId,
    pub epoch: Epoch,
    pub view: Bytes,
    /// No tag is later.
    pub clock: Timestamp,
    pub written: Circumstances,
    pub needs_format_3: bool,
}

pub enum Record<'a> {
    /// With a bound on the number of its entries.
    Group(GroupBudget, u64),
    Entry {
        key: &'a [u8],
        value: &'a [u8],
        stamp: Stamp,
        is_index: bool,
    },
}

pub struct Writer<W: Write> {
    out: BufWriter<Metered<W>>,
    now_ms: u64,
}

impl<W: Write> Writer<W> {
    /// Begins a file at the time `now_ms` of the node's clock.
    pub fn new(file: W, header: &Header, now_ms: u64) -> io::Result<Self> {
        let Circumstances { inode, created_ns, wall_ms, machine_boot, since_boot_ms } =
            header.written;
        let numbers = [
            header.boot.0,
            header.epoch.0,
            header.clock.0,
            inode,
            created_ns,
            wall_ms,
            machine_boot,
            since_boot_ms,
            header.view.len() as u64,
        ];
        let numbers = numbers.map(u64::to_le_bytes).concat();
        let format = if header.needs_format_3 { FORMAT } else { FORMAT_BEFORE };
        let mut out = BufWriter::with_capacity(BUFFER, Metered::new(file));
        out.write_all(
            &[
                &MAGIC[..],
                &format.to_le_bytes(),
                &numbers,
                &crc32fast::hash(&numbers).to_le_bytes(),
                &header.view,
            ]
            .concat(),
        )?;
        Ok(Self { out, now_ms })
    }

    pub fn write(&mut self, record: Record) -> io::Result<()> {
        let (key, value, stamp, is_index) = match record {
            Record::Entry { key, value, stamp, is_index } => (key, value, stamp, is_index),
            Record::Group(GroupBudget { group, bytes }, count) => {
                let budget = bytes.unwrap_or(0).to_le_bytes();
                return self.out.write_all(
                    &[
                        &[GROUP][..],
                        &budget,
                        &count.to_le_bytes(),
                        &[group.0.len() as u8],
                        &group.0,
                    ]
                    .concat(),
                );
            }
        };
        let marks = [
            (stamp.via == Via::Copy, IS_COPY),
            (stamp.via == Via::Client, IS_FROM_A_CLIENT),
            (stamp.is_absence, IS_ABSENCE),
            (stamp.flags.is_placeholder, IS_PLACEHOLDER),
            (stamp.flags.kind == EntryKind::Hash, IS_HASH),
            (stamp.flags.kind == EntryKind::Set, IS_SET),
            (stamp.flags.kind == EntryKind::SortedSet, IS_SORTED_SET),
            (is_index, IS_INDEX),
        ];
        let mut head = [ENTRY; 1 + ENTRY_BYTES];
        let mut fields = &mut head[1..];
        fields.put_u8(marks.iter().map(|&(is_set, mark)| if is_set { mark } else { 0 }).sum());
        fields.put_u16_le(key.len() as u16);
        fields.put_u32_le(value.len() as u32);
        fields.put_u32_le(stamp.flags.bits);
        fields.put_u32_le(stamp.grace().as_millis() as u32);
        fields.put_u64_le(stamp.tag.0);
        fields.put_u64_le(stamp.version.0);
        fields.put_i64_le(stamp.expires_in(self.now_ms).unwrap_or(i64::MAX));
        [&head, key, value].into_iter().try_for_each(|part| self.out.write_all(part))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(&[END])?;
        self.out.flush()?;
        let checksum = self.out.get_ref().checksum();
        self.out.write_all(&checksum.to_le_bytes())?;
        self.out.flush()
    }
}

pub struct Reader<R> {
    input: BufReader<Metered<R>>,
    /// The key and the value of the latest entry.
    buffer: Vec<u8>,
    last_group: Option<GroupName>,
}

impl<R: Read> Reader<R> {
    pub fn new(file: R) -> Result<(Self, Header), Unusable> {
        let mut reader = Self {
            input: BufReader::with_capacity(BUFFER, Metered::new(file)),
            buffer: Vec::new(),
            last_group: None,
        };
        let (is_ours, format) = (reader.array()? == *MAGIC, u32::from_le_bytes(reader.array()?));
        match (is_ours, format) {
            (true, 1..=FORMAT) => {}
            (true, newer) if newer > FORMAT => return Err(Unusable::Newer(newer)),
            _ => return Err(Unusable::Damaged),
        }
        let numbers: [u8; HEADER_BYTES] = reader.array()?;
        let mut fields = &numbers[..];
        let [
            boot,
            epoch,
            clock,
            inode,
            created_ns,
            wall_ms,
            machine_boot,
            since_boot_ms,
            view_length,
        ] = [(); 9].map(|()| fields.get_u64_le());
        if reader.array()? != crc32fast::hash(&numbers).to_le_bytes()
            || view_length > CONTROL_BYTES as u64
        {
            return Err(Unusable::Damaged);
        }
        let written = Circumstances { inode, created_ns, wall_ms, machine_boot, since_boot_ms };
        let view = Bytes::copy_from_slice(reader.bytes(view_length)?);
        Ok((
            reader,
            Header {
                boot: BootId(boot),
                epoch: Epoch(epoch),
                view,
                clock: Timestamp(clock),
                written,
                needs_format_3: format > FORMAT_BEFORE,
            },
        ))
    }

    /// Shows `take` each record of a file that is `age_ms` old at `now_ms`, but for values over
    /// `max_value`. Only at the end is it known whether they were sound.
    pub fn read_records(
        mut self,
        age_ms: u64,
        now_ms: u64,
        max_value: u64,
        mut take: impl FnMut(Record) -> Result<(), Unusable>,
    ) -> Result<(), Unusable> {
        loop {
            match self.array()? {
                [GROUP] => take(self.group()?)?,
                [ENTRY] => self.entry(age_ms, now_ms, max_value)?.map_or(Ok(()), &mut take)?,
                [END] => break,
                _ => return Err(Unusable::Damaged),
            }
        }
        self.array::<4>()?;
        let is_whole = self.input.read(&mut [0])? == 0 && self.input.get_ref().checksum() == WHOLE;
        if is_whole { Ok(()) } else { Err(Unusable::Damaged) }
    }

    fn group(&mut self) -> Result<Record<'_>, Unusable> {
        let [budget, count] = [self.array()?, self.array()?].map(u64::from_le_bytes);
        let [length] = self.array()?;
        if usize::from(length) > MAX_GROUP_NAME {
            return Err(Unusable::Damaged);
        }
        let group = GroupName(Bytes::copy_from_slice(self.bytes(length.into())?));
        // A group that came twice could be given a budget that is below what it already holds.
        if self.last_group.replace(group.clone()).is_some_and(|last| last >= group) {
            return Err(Unusable::Damaged);
        }
        Ok(Record::Group(GroupBudget { group, bytes: (budget != 0).then_some(budget) }, count))
    }

    fn entry(
        &mut self,
        age_ms: u64,
        now_ms: u64,
        max_value: u64,
    ) -> Result<Option<Record<'_>>, Unusable> {
        let head: [u8; ENTRY_BYTES] = self.array()?;
        let mut fields = &head[..];
        let (marks, key_length, value_length) =
            (fields.get_u8(), usize::from(fields.get_u16_le()), u64::from(fields.get_u32_le()));
        let is_index = marks & IS_INDEX != 0;
        if !(1..=MAX_KEY).contains(&key_length) {
            return Err(Unusable::Damaged);
        } else if value_length > max_value && is_index {
            return Err(Unusable::NoRoomForIndexes);
        } else if value_length > max_value {
            io::copy(
                &mut (&mut self.input).take(key_length as u64 + value_length),
                &mut io::sink(),
            )?;
            return Ok(None);
        }
        let via = match marks & (IS_COPY | IS_FROM_A_CLIENT) {
            0 => Via::Router,
            IS_COPY => Via::Copy,
            _ => Via::Client,
        };
        let of_a_string = Flags::from(fields.get_u32_le());
        let flags = match marks & (IS_HASH | IS_SET | IS_SORTED_SET) {
            0 => Flags { is_placeholder: marks & IS_PLACEHOLDER != 0, ..of_a_string },
            IS_HASH => Flags::HASH,
            IS_SET => Flags::of(EntryKind::Set),
            IS_SORTED_SET => Flags::of(EntryKind::SortedSet),
            _ => return Err(Unusable::Damaged),
        };
        let grace = Duration::from_millis(fields.get_u32_le().into());
        let mut stamp = Stamp::new(Tag(fields.get_u64_le()), 0, via);
        (stamp.version, stamp.flags, stamp.is_absence) =
            (Timestamp(fields.get_u64_le()), flags, marks & IS_ABSENCE != 0);
        let expiry = fields.get_i64_le();
        if expiry != i64::MAX {
            stamp = stamp.expiring_in(expiry.saturating_sub_unsigned(age_ms), grace, now_ms);
        }
        let (key, value) = self.bytes(key_length as u64 + value_length)?.split_at(key_length);
        Ok(Some(Record::Entry { key, value, stamp, is_index }))
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn bytes(&mut self, count: u64) -> io::Result<&[u8]> {
        self.buffer.resize(count as usize, 0);
        self.input.read_exact(&mut self.buffer).map(|()| &self.buffer[..])
    }
}
