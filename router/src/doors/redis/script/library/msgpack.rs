//! `cmsgpack`. Like Redis's, it does not support MessagePack's binary and extension types.

use crate::doors::redis::script::numbers::{self, to_int};
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Lua, Result, Table, Value, Variadic};
use rmp::{Marker, encode};

/// A table that lies inside this many other tables is packed as nil, as in Redis.
const MAX_PACK_DEPTH: usize = 16;
/// The deepest nesting that is unpacked. Deeper input stops the script.
const MAX_UNPACK_DEPTH: usize = 1000;

/// `cmsgpack.pack`: returns the encodings of `values`, one after the other.
pub fn pack(lua: &Lua, watch: &Watch, values: Variadic<Value>) -> Result<mlua::String> {
    if values.is_empty() {
        return Err(Error::runtime("MessagePack pack needs input."));
    }
    let mut packed = Vec::new();
    values.iter().try_for_each(|value| write(value, 0, &mut packed, watch))?;
    lua.create_string(packed)
}

/// Packs one value, which has `depth` tables around it. A number gets the smallest type that
/// represents it exactly, and a value that MessagePack has no type for becomes nil.
fn write(value: &Value, depth: usize, out: &mut Vec<u8>, watch: &Watch) -> Result<()> {
    watch.spend(64).and(watch.allow(out.len()))?;
    let written = match (value, numbers::of(value)) {
        (Value::Boolean(boolean), _) => encode::write_bool(out, *boolean).is_ok(),
        (_, Some(number)) if numbers::to_long(number) as f64 == number => {
            encode::write_sint(out, numbers::to_long(number)).is_ok()
        }
        (_, Some(number)) if f64::from(number as f32) == number => {
            encode::write_f32(out, number as f32).is_ok()
        }
        (_, Some(number)) => encode::write_f64(out, number).is_ok(),
        (Value::String(text), _) => {
            let text = text.as_bytes();
            watch.spend(text.len())?;
            encode::write_str_len(out, text.len() as u32).map(|_| out.extend(&*text)).is_ok()
        }
        (Value::Table(table), _) if depth < MAX_PACK_DEPTH => {
            return write_table(table, depth + 1, out, watch);
        }
        _ => encode::write_nil(out).is_ok(),
    };
    if written { Ok(()) } else { Err(Error::runtime("not enough memory")) }
}

/// Packs a table as an array if its keys are exactly 1 to n, and as a map otherwise.
fn write_table(table: &Table, depth: usize, out: &mut Vec<u8>, watch: &Watch) -> Result<()> {
    let mut count = 0;
    // The highest key, or `None` once a key is not a positive integer.
    let mut highest = Some(0);
    for pair in table.pairs::<Value, Value>() {
        watch.spend(64)?;
        let index = pair?.0.as_u32().filter(|&index| index > 0);
        count += 1;
        highest = highest.zip(index).map(|(highest, index)| highest.max(index));
    }
    if highest == Some(count) {
        encode::write_array_len(out, count).map_err(Error::external)?;
        return (1..=count).try_for_each(|index| write(&table.raw_get(index)?, depth, out, watch));
    }
    encode::write_map_len(out, count).map_err(Error::external)?;
    table.for_each(|key: Value, value: Value| {
        write(&key, depth, out, watch)?;
        write(&value, depth, out, watch)
    })
}

/// `cmsgpack.unpack`, `unpack_one` and `unpack_limit`. Returns the results as a list and their
/// count, which `prelude.lua` spreads into separate values.
///
/// If `limit` and `offset` are both 0, the results are all the values in `packed`. Otherwise up to
/// `limit` values are read from the byte `offset` on. The first result is then the offset at which
/// to go on, or -1 if the input has ended.
pub fn unpack(
    lua: &Lua,
    watch: &Watch,
    (packed, limit, offset): (mlua::String, f64, f64),
) -> Result<(Table, usize)> {
    let packed = packed.as_bytes();
    let (limit, offset) = (to_int(limit), to_int(offset));
    let rest =
        usize::try_from(offset).ok().filter(|_| limit >= 0).and_then(|start| packed.get(start..));
    let rest = rest.ok_or_else(|| Error::runtime("the offset or the limit is out of range"))?;
    let mut reader = Reader { lua, watch, rest };
    let results = lua.create_table()?;
    let reads_all = (limit, offset) == (0, 0);
    // Unless all values are read, the first place in the list is kept for the next offset.
    let mut count = usize::from(!reads_all);
    while !reader.rest.is_empty() && (reads_all || count <= limit as usize) {
        count += 1;
        results.raw_set(count, reader.value(0)?)?;
    }
    if !reads_all {
        let next = (packed.len() - reader.rest.len()) as i64;
        results.raw_set(1, if reader.rest.is_empty() { -1 } else { next })?;
    }
    Ok((results, count))
}

struct Reader<'a> {
    lua: &'a Lua,
    watch: &'a Watch,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: u64) -> Result<&'a [u8]> {
        let bytes = self.rest.split_off(..count as usize);
        bytes.ok_or_else(|| Error::runtime("Missing bytes in input."))
    }

    /// Reads a big-endian number of `size` bytes.
    fn unsigned(&mut self, size: u64) -> Result<u64> {
        Ok(self.bytes(size)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        self.watch.spend_on_a_value()?;
        let marker = Marker::from_u8(self.unsigned(1)? as u8);
        // The size in bytes of the number that follows the marker.
        let size = match marker {
            Marker::U8 | Marker::I8 | Marker::Str8 => 1,
            Marker::U16 | Marker::I16 | Marker::Str16 | Marker::Array16 | Marker::Map16 => 2,
            Marker::U32 | Marker::I32 | Marker::F32 => 4,
            Marker::Str32 | Marker::Array32 | Marker::Map32 => 4,
            Marker::U64 | Marker::I64 | Marker::F64 => 8,
            _ => 0,
        };
        // This is the value itself for a number, and the length for a string, an array or a map.
        let number = match marker {
            Marker::FixStr(count) | Marker::FixArray(count) | Marker::FixMap(count) => count.into(),
            _ => self.unsigned(size)?,
        };
        Ok(match marker {
            Marker::Null => Value::Nil,
            Marker::True | Marker::False => Value::Boolean(marker == Marker::True),
            Marker::FixPos(small) => Value::Integer(small.into()),
            Marker::FixNeg(small) => Value::Integer(small.into()),
            Marker::U8 | Marker::U16 | Marker::U32 | Marker::U64 | Marker::I64 => {
                Value::Integer(number as i64)
            }
            Marker::I8 => Value::Integer((number as i8).into()),
            Marker::I16 => Value::Integer((number as i16).into()),
            Marker::I32 => Value::Integer((number as i32).into()),
            Marker::F32 => Value::Number(f32::from_bits(number as u32).into()),
            Marker::F64 => Value::Number(f64::from_bits(number)),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let text = self.bytes(number)?;
                self.watch.spend(text.len())?;
                Value::String(self.lua.create_string(text)?)
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                self.table(number, false, depth)?
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => self.table(number, true, depth)?,
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    /// Reads the `count` elements of an array, or with `has_keys` the `count` pairs of a map.
    fn table(&mut self, count: u64, has_keys: bool, depth: usize) -> Result<Value> {
        if depth == MAX_UNPACK_DEPTH {
            let cause = format!("the input of cmsgpack is nested over {MAX_UNPACK_DEPTH} deep");
            return Err(self.watch.unsupported(cause));
        }
        let table = self.lua.create_table()?;
        for index in 1..=count as i64 {
            let key = if has_keys { self.value(depth + 1)? } else { Value::Integer(index) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
