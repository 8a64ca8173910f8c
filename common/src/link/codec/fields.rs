//! Reads and writes protobuf fields in place.
//!
//! Ops and outcomes do not go through prost, because prost's messages own their fields. Every op
//! would need a second struct to be filled, and reference counts to be raised and lowered.

use super::Malformed;

// The wire types of protobuf.
const VARINT: u8 = 0;
const FIXED_64: u8 = 1;
const BYTES: u8 = 2;
const FIXED_32: u8 = 5;

/// The value of a field.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    /// A varint, or a fixed-width number of 32 or 64 bits.
    Number(u64),
    /// A length-delimited field: bytes, a nested message or a packed list.
    Bytes(&'a [u8]),
}

impl<'a> Field<'a> {
    #[inline]
    pub fn number(self) -> Result<u64, Malformed> {
        if let Self::Number(number) = self { Ok(number) } else { Err(Malformed::Encoding) }
    }

    #[inline]
    pub fn bytes(self) -> Result<&'a [u8], Malformed> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(Malformed::Encoding) }
    }
}

/// The unread part of a message.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads the next field, and returns its field number and its value. Returns `None` at the end
    /// of the message.
    #[inline(always)]
    pub fn field(&mut self) -> Result<Option<(u64, Field<'a>)>, Malformed> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let key = self.varint()?;
        let field = match key as u8 & 7 {
            VARINT => Field::Number(self.varint()?),
            FIXED_64 => Field::Number(u64::from_le_bytes(self.array()?)),
            FIXED_32 => Field::Number(u32::from_le_bytes(self.array()?).into()),
            BYTES => {
                let length = usize::try_from(self.varint()?).ok();
                let bytes = length.and_then(|length| self.0.split_off(..length));
                Field::Bytes(bytes.ok_or(Malformed::Encoding)?)
            }
            _ => return Err(Malformed::Encoding),
        };
        Ok(Some((key >> 3, field)))
    }

    #[inline(always)]
    fn varint(&mut self) -> Result<u64, Malformed> {
        // Most field keys and lengths take one byte.
        if let [byte @ ..0x80, ref rest @ ..] = *self.0 {
            self.0 = rest;
            return Ok(byte.into());
        }
        self.long_varint()
    }

    fn long_varint(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed::Encoding)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed::Encoding)?;
        self.0 = rest;
        Ok(*array)
    }
}

/// A destination for protobuf fields. As in proto3, a field that is 0 or empty is left out.
pub trait Writer {
    /// Appends `bytes` as they are.
    fn raw(&mut self, bytes: &[u8]);

    #[inline]
    fn raw_varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.raw(&[number as u8 | 0x80]);
            number >>= 7;
        }
        self.raw(&[number as u8]);
    }

    /// Writes the key that precedes a field's value.
    #[inline]
    fn key(&mut self, field: u64, wire_type: u8) {
        self.raw_varint(field << 3 | u64::from(wire_type));
    }

    // This is always inlined. Most fields of an op are left out, and a function call for each would
    // be most of the cost of writing the op.
    #[inline(always)]
    fn varint(&mut self, field: u64, number: u64) {
        if number != 0 {
            self.key(field, VARINT);
            self.raw_varint(number);
        }
    }

    /// Writes a `fixed64` field.
    #[inline(always)]
    fn fixed(&mut self, field: u64, number: u64) {
        if number != 0 {
            self.key(field, FIXED_64);
            self.raw(&number.to_le_bytes());
        }
    }

    #[inline(always)]
    fn bytes(&mut self, field: u64, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.begin(field, bytes.len());
            self.raw(bytes);
        }
    }

    /// Starts a field whose `length` bytes the caller writes next.
    #[inline]
    fn begin(&mut self, field: u64, length: usize) {
        self.key(field, BYTES);
        self.raw_varint(length as u64);
    }
}

impl Writer for Vec<u8> {
    #[inline]
    fn raw(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// A writer that only counts bytes. A nested message is preceded by its length, so it is first
/// written to a `Length`, and then to the real output.
#[derive(Default)]
pub struct Length(pub usize);

impl Writer for Length {
    #[inline]
    fn raw(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }
}
