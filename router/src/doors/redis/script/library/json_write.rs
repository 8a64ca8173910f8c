//! `cjson.encode`.

use crate::doors::redis::float;
use crate::doors::redis::script::numbers;
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Lua, Result, Table, Value};

/// The deepest nesting of arrays and objects that is encoded or decoded. Anything deeper is an
/// error.
pub const MAX_DEPTH: usize = 1000;
/// The precision with which a number is written, as in Redis.
const SIGNIFICANT_DIGITS: usize = 14;
/// An array that is longer than this must have at least half of its elements, or it is an error. A
/// missing element is written as `null`.
const MAX_SPARSE_ARRAY: usize = 10;

pub fn encode(lua: &Lua, watch: &Watch, value: Value) -> Result<mlua::String> {
    let mut writer = Writer { json: Vec::new(), watch };
    writer.value(&value, 0)?;
    lua.create_string(writer.json)
}

fn cannot_serialise(what: &str, why: &str) -> Error {
    Error::runtime(format!("Cannot serialise {what}: {why}"))
}

struct Writer<'a> {
    json: Vec<u8>,
    watch: &'a Watch,
}

impl Writer<'_> {
    /// Writes a value of any type. `depth` is the number of tables around it.
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.watch.spend(64).and(self.watch.allow(self.json.len()))?;
        match (value, numbers::of(value)) {
            // `cjson.null` is a light userdata.
            (Value::Nil | Value::LightUserData(_), _) => self.json.extend(b"null"),
            (Value::Boolean(boolean), _) => {
                self.json.extend(if *boolean { &b"true"[..] } else { b"false" })
            }
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Table(_), _) if depth == MAX_DEPTH => {
                return Err(cannot_serialise(
                    "table",
                    &format!("it is nested over {MAX_DEPTH} deep"),
                ));
            }
            (Value::Table(table), _) => match self.array_length(table)? {
                0 => self.object(table, depth + 1)?,
                length => self.array(table, length, depth + 1)?,
            },
            (other, _) => return Err(cannot_serialise(other.type_name(), "type not supported")),
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if !number.is_finite() {
            return Err(cannot_serialise("number", "must not be NaN or Inf"));
        }
        self.json.extend(float::print(number, SIGNIFICANT_DIGITS).bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.json.push(b'"');
        // Escapes can make the text six times as long, so the limits are checked after each piece.
        for piece in text.chunks(4096) {
            for &byte in piece {
                match byte {
                    b'"' | b'\\' | b'/' => self.json.extend([b'\\', byte]),
                    b'\n' | b'\r' | b'\t' => self.json.extend(byte.escape_ascii()),
                    0x08 => self.json.extend(b"\\b"),
                    0x0c => self.json.extend(b"\\f"),
                    ..b' ' | 0x7f => self.json.extend(format!("\\u{byte:04x}").bytes()),
                    _ => self.json.push(byte),
                }
            }
            self.watch.spend(piece.len()).and(self.watch.allow(self.json.len()))?;
        }
        self.json.push(b'"');
        Ok(())
    }

    /// Returns the table's highest key if all its keys are whole numbers from 1 on. Otherwise, and
    /// for an empty table, returns 0, which means that the table is written as an object.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let (mut highest, mut count) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            self.watch.spend(64)?;
            let index = numbers::of(&pair?.0).filter(|key| *key >= 1.0 && key.floor() == *key);
            let Some(index) = index else { return Ok(0) };
            highest = highest.max(index as usize);
            count += 1;
        }
        if highest > MAX_SPARSE_ARRAY.max(2 * count) {
            return Err(cannot_serialise("table", "excessively sparse array"));
        }
        Ok(highest)
    }

    fn array(&mut self, table: &Table, length: usize, depth: usize) -> Result<()> {
        for index in 1..=length {
            self.json.push(if index == 1 { b'[' } else { b',' });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.json.push(b']');
        Ok(())
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.json.push(b'{');
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            if index > 0 {
                self.json.push(b',');
            }
            match (&key, numbers::of(&key)) {
                (Value::String(name), _) => self.string(&name.as_bytes())?,
                (_, Some(number)) => {
                    self.json.push(b'"');
                    self.number(number)?;
                    self.json.push(b'"');
                }
                _ => {
                    return Err(cannot_serialise(
                        key.type_name(),
                        "table key must be a number or string",
                    ));
                }
            }
            self.json.push(b':');
            self.value(&value, depth)?;
        }
        self.json.push(b'}');
        Ok(())
    }
}
