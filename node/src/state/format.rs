//! Encodes and decodes a state file. This describes format 3. Numbers are little-endian.
//!
//! ```text
//! file     "ringcache state\n" | format u32 | header | record ... | 0 u8 | CRC32 of all that u32
//! header   boot, epoch, clock, inode, created, wall, machine boot, since boot, view's length: u64
//!          each | CRC32 of those u32 | view
//! record   1 u8 | budget u64 | most entries u64 | name's length u8 | name     starts a group
//!          2 u8 | marks u8 | key's length u16 | value's length u32 | flags u32 | grace u32 |
//!          tag u64 | version u64 | expiry i64 | key | value           an entry of that group
//! ```
//!
//! - Groups are sorted by name. A group's indexes come first, and then its other entries from the
//!   least to the most recently used. A budget of 0 means that the group has none.
//! - `grace` and `expiry` are in milliseconds. `expiry` counts from when the file was written, and
//!   `i64::MAX` means that the entry never expires.
//! - `marks` is a set of bits: 1 for a copy from another node, 2 for a write by a client without a
//!   router, 4 for an absence, 8 for a placeholder, 16 for a hash, 32 for an index, 64 for a set
//!   and 128 for a sorted set.
//! - The value of a collection is a packed table.
//!
//! Format 2 has the same layout, but no indexes, sets or sorted sets. A node that has none of those
//! writes format 2, which older releases can read. Format 1 has no hashes either.

use super::metered::Metered;
use super::{Circumstances, Unusable};
use crate::store::{EntryMeta, Via};
use bytes::{Buf, BufMut, Bytes};
use ringcache_common::ids::{BootId, Epoch, Tag, Timestamp};
use ringcache_common::key::MAX_KEY;
use ringcache_common::link::{
    CONTROL_BYTES, EntryKind, Flags, GroupBudget, GroupName, MAX_GROUP_NAME,
};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::time::Duration;

/// The first bytes of every state file.
pub const MAGIC: &[u8; 16] = b"ringcache state\n";
/// The newest format that this release reads and writes.
const FORMAT: u32 = 3;
/// The format that is written when the entries do not need [`FORMAT`].
const PREVIOUS_FORMAT: u32 = 2;
const BUFFER_BYTES: usize = 256 * 1024;
/// The size of the nine numbers of the header.
const HEADER_BYTES: usize = 9 * 8;
/// The size of the fields of an entry's record, from `marks` to `expiry`.
const ENTRY_HEAD_BYTES: usize = 39;
/// The CRC32 of any run of bytes that is followed by its own CRC32. An intact file therefore has
/// this checksum as a whole.
const CRC_RESIDUE: u32 = 0x2144_df1c;

// The first byte of a record, which says what follows.
const END: u8 = 0;
const GROUP: u8 = 1;
const ENTRY: u8 = 2;

// The bits of an entry's `marks`.
const IS_COPY: u8 = 1;
const IS_FROM_A_CLIENT: u8 = 2;
const IS_ABSENCE: u8 = 4;
const IS_PLACEHOLDER: u8 = 8;
const IS_HASH: u8 = 16;
const IS_INDEX: u8 = 32;
const IS_SET: u8 = 64;
const IS_SORTED_SET: u8 = 128;

/// The part of a node's state that is saved besides its groups and entries.
pub struct Header {
    /// The boot id of the process that last served these entries to routers.
    pub boot: BootId,
    /// The epoch of the node's assignment, or the default if the node never had a router.
    pub epoch: Epoch,
    /// The encoded view of `epoch`.
    pub view: Bytes,
    /// The node's latest timestamp. No entry in the file has a later tag.
    pub clock: Timestamp,
    /// The file's identity and the machine's clocks when the file was written.
    pub written: Circumstances,
    /// Whether the file may contain indexes, sets or sorted sets.
    pub needs_format_3: bool,
}

/// One item in the body of a state file.
pub enum Record<'a> {
    /// The start of a group. The entries up to the next such record belong to this group.
    Group {
        /// The group's name and its memory budget.
        budget: GroupBudget,
        /// An upper bound on the number of the group's entries, for sizing its hash table.
        max_entries: u64,
    },
    /// An entry of the current group.
    Entry { key: &'a [u8], value: &'a [u8], meta: EntryMeta, is_index: bool },
}

/// Writes a state file, one record at a time.
pub struct Writer<W: Write> {
    out: BufWriter<Metered<W>>,
    /// The node's clock at the time of writing, from which the expiry times in the file count.
    now_ms: u64,
}

impl<W: Write> Writer<W> {
    /// Writes the beginning of a state file, up to the end of `header`. `now_ms` is the current
    /// time on the node's clock.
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
        let format = if header.needs_format_3 { FORMAT } else { PREVIOUS_FORMAT };
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, Metered::new(file));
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
        match record {
            Record::Group { budget, max_entries } => self.write_group(budget, max_entries),
            Record::Entry { key, value, meta, is_index } => {
                self.write_entry(key, value, meta, is_index)
            }
        }
    }

    fn write_group(&mut self, budget: GroupBudget, max_entries: u64) -> io::Result<()> {
        let name = &budget.group.0;
        let budget_bytes = budget.bytes.unwrap_or(0).to_le_bytes();
        let fields =
            [&[GROUP][..], &budget_bytes, &max_entries.to_le_bytes(), &[name.len() as u8], name];
        self.out.write_all(&fields.concat())
    }

    fn write_entry(
        &mut self,
        key: &[u8],
        value: &[u8],
        meta: EntryMeta,
        is_index: bool,
    ) -> io::Result<()> {
        let mut head = [ENTRY; 1 + ENTRY_HEAD_BYTES];
        let mut fields = &mut head[1..];
        fields.put_u8(encode_marks(meta, is_index));
        fields.put_u16_le(key.len() as u16);
        fields.put_u32_le(value.len() as u32);
        fields.put_u32_le(meta.flags.bits);
        fields.put_u32_le(meta.grace().as_millis() as u32);
        fields.put_u64_le(meta.tag.0);
        fields.put_u64_le(meta.version.0);
        fields.put_i64_le(meta.expires_in(self.now_ms).unwrap_or(i64::MAX));
        [&head, key, value].into_iter().try_for_each(|part| self.out.write_all(part))
    }

    /// Writes the end marker and the checksum, and flushes the buffer.
    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(&[END])?;
        self.out.flush()?;
        let checksum = self.out.get_ref().checksum();
        self.out.write_all(&checksum.to_le_bytes())?;
        self.out.flush()
    }
}

/// Reads a state file, one record at a time.
pub struct Reader<R> {
    input: BufReader<Metered<R>>,
    /// The bytes of the last field of variable length, such as an entry's key and value. A
    /// [`Record`] borrows from this buffer.
    buffer: Vec<u8>,
    /// The name of the last group that was read, for checking that the groups are sorted.
    last_group: Option<GroupName>,
}

impl<R: Read> Reader<R> {
    /// Reads and checks the beginning of a state file. Returns its header, and a reader that is
    /// positioned at the first record.
    pub fn new(file: R) -> Result<(Self, Header), Unusable> {
        let mut reader = Self {
            input: BufReader::with_capacity(BUFFER_BYTES, Metered::new(file)),
            buffer: Vec::new(),
            last_group: None,
        };
        let format = reader.read_format()?;
        let header = reader.read_header(format)?;
        Ok((reader, header))
    }

    /// Reads the magic bytes and the format number. Fails unless this release can read the format.
    fn read_format(&mut self) -> Result<u32, Unusable> {
        let has_magic = self.read_array()? == *MAGIC;
        let format = u32::from_le_bytes(self.read_array()?);
        if !has_magic || format == 0 {
            Err(Unusable::Damaged)
        } else if format > FORMAT {
            Err(Unusable::Newer(format))
        } else {
            Ok(format)
        }
    }

    fn read_header(&mut self, format: u32) -> Result<Header, Unusable> {
        let numbers: [u8; HEADER_BYTES] = self.read_array()?;
        let mut fields = &numbers[..];
        let boot = BootId(fields.get_u64_le());
        let epoch = Epoch(fields.get_u64_le());
        let clock = Timestamp(fields.get_u64_le());
        let written = Circumstances {
            inode: fields.get_u64_le(),
            created_ns: fields.get_u64_le(),
            wall_ms: fields.get_u64_le(),
            machine_boot: fields.get_u64_le(),
            since_boot_ms: fields.get_u64_le(),
        };
        let view_length = fields.get_u64_le();
        if self.read_array()? != crc32fast::hash(&numbers).to_le_bytes()
            || view_length > CONTROL_BYTES as u64
        {
            return Err(Unusable::Damaged);
        }
        let view = Bytes::copy_from_slice(self.read_bytes(view_length)?);
        Ok(Header { boot, epoch, view, clock, written, needs_format_3: format > PREVIOUS_FORMAT })
    }

    /// Passes each record to `take`, skipping the entries whose values are over `max_value` bytes.
    /// The file is `age_ms` old at the time `now_ms` of the node's clock, and expiry times are
    /// converted to that clock.
    ///
    /// The checksum comes last in the file. After an error, the caller must therefore discard all
    /// the records that it has been given.
    pub fn read_records(
        mut self,
        age_ms: u64,
        now_ms: u64,
        max_value: u64,
        mut take: impl FnMut(Record) -> Result<(), Unusable>,
    ) -> Result<(), Unusable> {
        loop {
            match self.read_array()? {
                [GROUP] => take(self.read_group()?)?,
                [ENTRY] => {
                    if let Some(entry) = self.read_entry(age_ms, now_ms, max_value)? {
                        take(entry)?;
                    }
                }
                [END] => break,
                _ => return Err(Unusable::Damaged),
            }
        }
        // The stored checksum only has to pass through `Metered`: see `CRC_RESIDUE`.
        self.read_array::<4>()?;
        let is_whole =
            self.input.read(&mut [0])? == 0 && self.input.get_ref().checksum() == CRC_RESIDUE;
        if is_whole { Ok(()) } else { Err(Unusable::Damaged) }
    }

    fn read_group(&mut self) -> Result<Record<'_>, Unusable> {
        let [budget_bytes, max_entries] =
            [self.read_array()?, self.read_array()?].map(u64::from_le_bytes);
        let [length] = self.read_array()?;
        if usize::from(length) > MAX_GROUP_NAME {
            return Err(Unusable::Damaged);
        }
        let group = GroupName(Bytes::copy_from_slice(self.read_bytes(length.into())?));
        // Requiring sorted names rules out a group that appears twice. Its second record could set
        // a budget below the size of the entries that it already has.
        if self.last_group.replace(group.clone()).is_some_and(|last| last >= group) {
            return Err(Unusable::Damaged);
        }
        let budget = GroupBudget { group, bytes: (budget_bytes != 0).then_some(budget_bytes) };
        Ok(Record::Group { budget, max_entries })
    }

    /// Reads the record of an entry. Returns `None` if the entry was skipped because its value is
    /// over `max_value` bytes. An index may not be skipped, so an oversized index is an error.
    fn read_entry(
        &mut self,
        age_ms: u64,
        now_ms: u64,
        max_value: u64,
    ) -> Result<Option<Record<'_>>, Unusable> {
        let head: [u8; ENTRY_HEAD_BYTES] = self.read_array()?;
        let mut fields = &head[..];
        let marks = fields.get_u8();
        let key_length = usize::from(fields.get_u16_le());
        let value_length = u64::from(fields.get_u32_le());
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
        let flags = decode_flags(marks, fields.get_u32_le())?;
        let grace = Duration::from_millis(fields.get_u32_le().into());
        let mut meta = EntryMeta::new(Tag(fields.get_u64_le()), 0, decode_via(marks));
        meta.version = Timestamp(fields.get_u64_le());
        meta.flags = flags;
        meta.is_absence = marks & IS_ABSENCE != 0;
        let expiry = fields.get_i64_le();
        if expiry != i64::MAX {
            meta = meta.expiring_in(expiry.saturating_sub_unsigned(age_ms), grace, now_ms);
        }
        let (key, value) = self.read_bytes(key_length as u64 + value_length)?.split_at(key_length);
        Ok(Some(Record::Entry { key, value, meta, is_index }))
    }

    fn read_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn read_bytes(&mut self, count: u64) -> io::Result<&[u8]> {
        self.buffer.resize(count as usize, 0);
        self.input.read_exact(&mut self.buffer).map(|()| &self.buffer[..])
    }
}

fn encode_marks(meta: EntryMeta, is_index: bool) -> u8 {
    let marks = [
        (meta.via == Via::Copy, IS_COPY),
        (meta.via == Via::Client, IS_FROM_A_CLIENT),
        (meta.is_absence, IS_ABSENCE),
        (meta.flags.is_placeholder, IS_PLACEHOLDER),
        (meta.flags.kind == EntryKind::Hash, IS_HASH),
        (meta.flags.kind == EntryKind::Set, IS_SET),
        (meta.flags.kind == EntryKind::SortedSet, IS_SORTED_SET),
        (is_index, IS_INDEX),
    ];
    marks.iter().map(|&(is_set, mark)| if is_set { mark } else { 0 }).sum()
}

fn decode_via(marks: u8) -> Via {
    match marks & (IS_COPY | IS_FROM_A_CLIENT) {
        0 => Via::Router,
        IS_COPY => Via::Copy,
        _ => Via::Client,
    }
}

/// Combines an entry's `marks` with the flag bits that its client gave it, which only a string has.
/// Fails if the marks name more than one kind of collection.
fn decode_flags(marks: u8, client_bits: u32) -> Result<Flags, Unusable> {
    match marks & (IS_HASH | IS_SET | IS_SORTED_SET) {
        0 => Ok(Flags { is_placeholder: marks & IS_PLACEHOLDER != 0, ..Flags::from(client_bits) }),
        IS_HASH => Ok(Flags::HASH),
        IS_SET => Ok(Flags::of(EntryKind::Set)),
        IS_SORTED_SET => Ok(Flags::of(EntryKind::SortedSet)),
        _ => Err(Unusable::Damaged),
    }
}
