//! `struct`: packs numbers and strings into bytes and back, as C lays them out on a 64-bit machine.
//!
//! A *format* such as `">i2s"` describes the bytes. Each of its options is either a field, or a
//! setting for the fields after it: the byte order or the alignment.

use crate::doors::redis::script::numbers::to_long;
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Lua, Result, String as Text, Table, Value, Variadic};

/// The largest size in bytes that the options `i` and `I` take. A larger size is an error.
const MAX_INTEGER_SIZE: usize = 32;
/// The alignment that the option `!` sets if no number follows it.
const DEFAULT_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// A string of exactly the field's size. With the size 0, `pack` writes the whole string, and
    /// `unpack` takes the length from the number that it has read just before.
    Characters,
    /// A string followed by a zero byte.
    Terminated,
}

#[derive(Clone, Copy)]
struct Field {
    kind: Kind,
    size: usize,
}

/// A parser of a format: the options that are left, and the settings that are in force.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(format: &'a [u8], watch: &Watch) -> Result<Self> {
        watch.spend(format.len())?;
        Ok(Self { rest: format, is_big_endian: false, alignment: 1 })
    }

    /// Takes the decimal number that comes next in the format, or returns `default` if none does.
    fn number_or(&mut self, default: usize) -> Result<usize> {
        let count = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = str::from_utf8(self.rest.split_off(..count).unwrap_or_default());
        match digits.unwrap_or_default().parse::<i32>() {
            _ if count == 0 => Ok(default),
            Ok(number) => Ok(number as usize),
            Err(_) => Err(Error::runtime("integral size overflow")),
        }
    }

    /// Returns the next field, after applying the settings before it. Returns `None` at the end of
    /// the format, or at a zero byte.
    ///
    /// An unknown option is an error. But with `is_lenient` an unknown letter or digit is skipped,
    /// as `struct.size` does in Redis.
    fn field(&mut self, is_lenient: bool) -> Result<Option<Field>> {
        while let Some(&option @ 1..) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(Error::runtime(format!("integral size {size} is too large")));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Double, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ if is_lenient && option.is_ascii_alphanumeric() => continue,
                _ => {
                    self.apply_setting(option)?;
                    continue;
                }
            };
            return Ok(Some(Field { kind, size }));
        }
        Ok(None)
    }

    /// Applies an option that is not a field.
    fn apply_setting(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => self.alignment = self.number_or(DEFAULT_ALIGNMENT)?,
            _ => {
                return Err(Error::runtime(format!(
                    "invalid format option '{}'",
                    option.escape_ascii()
                )));
            }
        }
        let not_a_power =
            || Error::runtime(format!("alignment {} is not a power of 2", self.alignment));
        if self.alignment.is_power_of_two() { Ok(()) } else { Err(not_a_power()) }
    }

    /// Returns the offset at which `field` starts once it is aligned, if the field before it ends
    /// at `offset`.
    fn start_of(&self, field: Field, offset: usize) -> usize {
        if field.size == 0 || field.kind == Kind::Characters {
            return offset;
        }
        let size = field.size.min(self.alignment);
        offset + ((size - (offset & (size - 1))) & (size - 1))
    }

    /// Converts little-endian bytes to the format's byte order, or the other way round.
    fn in_byte_order(&self, bytes: impl IntoIterator<Item = u8>) -> Vec<u8> {
        let mut bytes = Vec::from_iter(bytes);
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }
}

/// `struct.size`: returns how many bytes a format describes.
pub fn size(_: &Lua, watch: &Watch, format: Text) -> Result<usize> {
    let text = format.as_bytes();
    let mut format = Format::new(&text, watch)?;
    let mut size = 0;
    while let Some(field) = format.field(true)? {
        if field.size == 0 && matches!(field.kind, Kind::Characters | Kind::Terminated) {
            return Err(Error::runtime("the options 's' and 'c0' have no fixed size"));
        }
        size = format.start_of(field, size) + field.size;
    }
    Ok(size)
}

/// `struct.pack`: returns `values` laid out as `format` describes.
pub fn pack(lua: &Lua, watch: &Watch, (format, values): (Text, Variadic<Value>)) -> Result<Text> {
    let text = format.as_bytes();
    let mut values = values.into_iter();
    let mut packed = Vec::new();
    let mut format = Format::new(&text, watch)?;
    while let Some(field @ Field { kind, size }) = format.field(false)? {
        let before = packed.len();
        packed.resize(format.start_of(field, before), 0);
        let mut number = || lua.unpack::<f64>(values.next().unwrap_or(Value::Nil));
        match kind {
            Kind::Padding => packed.push(0),
            Kind::Signed | Kind::Unsigned => {
                let bytes = to_unsigned(number()?).to_le_bytes().into_iter();
                packed.extend(format.in_byte_order(bytes.chain(std::iter::repeat(0)).take(size)));
            }
            Kind::Float => packed.extend(format.in_byte_order((number()? as f32).to_le_bytes())),
            Kind::Double => packed.extend(format.in_byte_order(number()?.to_le_bytes())),
            Kind::Characters | Kind::Terminated => {
                let text = lua.unpack::<Text>(values.next().unwrap_or(Value::Nil))?;
                let text = text.as_bytes();
                let part = if size == 0 { Some(&text[..]) } else { text.get(..size) };
                packed.extend(part.ok_or_else(|| Error::runtime("string too short"))?);
                if kind == Kind::Terminated {
                    packed.push(0);
                }
            }
        }
        watch.spend(8 + packed.len() - before).and(watch.allow(packed.len()))?;
    }
    lua.create_string(packed)
}

/// Converts as C's `(unsigned long) number` does on x86-64. A negative number is converted to a
/// signed integer first.
fn to_unsigned(number: f64) -> u64 {
    let half = 2f64.powi(63);
    if number >= half { to_long(number - half) as u64 ^ 1 << 63 } else { to_long(number) as u64 }
}

/// `struct.unpack`: reads the fields of `format` from `data`, starting at `position`, which counts
/// from 1.
///
/// Returns the results as a list and their count, which `prelude.lua` spreads into separate values.
/// The last result is the position after the bytes that were read.
pub fn unpack(
    lua: &Lua,
    watch: &Watch,
    (format, data, position): (Text, Text, Option<f64>),
) -> Result<(Table, usize)> {
    let (text, data) = (format.as_bytes(), data.as_bytes());
    let results = lua.create_table()?;
    let mut format = Format::new(&text, watch)?;
    let too_short = || Error::runtime("data string too short");
    let offset =
        position.map_or(1, to_long).checked_sub(1).and_then(|offset| usize::try_from(offset).ok());
    let mut offset = offset.ok_or_else(|| Error::runtime("offset must be 1 or greater"))?;
    if offset > data.len() && !text.is_empty() {
        return Err(too_short());
    }
    while let Some(field @ Field { kind, mut size }) = format.field(false)? {
        offset = format.start_of(field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if kind == Kind::Terminated {
            let unfinished = || Error::runtime("unfinished string in data");
            size = rest.iter().position(|&byte| byte == 0).ok_or_else(unfinished)?;
        } else if kind == Kind::Characters && size == 0 {
            let previous = lua.coerce_number(results.raw_pop()?)?;
            let no_size = || Error::runtime("format 'c0' needs a previous size");
            size = to_unsigned(previous.ok_or_else(no_size)?) as usize;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size + usize::from(kind == Kind::Terminated);
        watch.spend_on_a_value().and(watch.spend(size))?;
        match kind {
            Kind::Padding => {}
            Kind::Characters | Kind::Terminated => results.raw_push(lua.create_string(bytes)?)?,
            _ => results.raw_push(number_in(&format.in_byte_order(bytes.iter().copied()), kind))?,
        }
    }
    results.raw_push(offset + 1)?;
    let count = results.raw_len();
    Ok((results, count))
}

/// Returns the number that little-endian `bytes` encode. Any bytes after the first eight are
/// ignored.
fn number_in(bytes: &[u8], kind: Kind) -> f64 {
    let bits = bytes.iter().rev().fold(0, |bits: u64, &byte| bits << 8 | u64::from(byte));
    // A mask of the sign bit and all bits above it. The shift wraps at 64, as it does in Redis's C
    // code on x86-64.
    let sign_and_above = u64::MAX.wrapping_shl((8 * bytes.len() as u32).wrapping_sub(1));
    match kind {
        Kind::Float => f32::from_bits(bits as u32).into(),
        Kind::Double => f64::from_bits(bits),
        Kind::Signed if bits & sign_and_above != 0 => (bits | sign_and_above) as i64 as f64,
        Kind::Signed => bits as i64 as f64,
        _ => bits as f64,
    }
}
