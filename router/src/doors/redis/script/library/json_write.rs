//! `cjson.encode`.

use crate::doors::redis::float;
use crate::doors::redis::script::numbers;
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Lua, Result, Table, Value};

pub const MAX_DEPTH: usize = 1000;
const DIGITS: usize = 14;
/// An array that is longer than this must be at least half full.
const SHORT_ARRAY: usize = 10;

pub fn encode(lua: &Lua, watch: &Watch, value: Value) -> Result<mlua::String> {
    let mut writer = Writer { json: Vec::new(), watch };
    writer.value(&value, 0)?;
    lua.create_string(writer.json)
}

fn cannot_hold(what: &str, why: &str) -> Error {
    Error::runtime(format!("Cannot serialise {what}: {why}"))
}

struct Writer<'a> {
    json: Vec<u8>,
    watch: &'a Watch,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.watch.spend(64).and(self.watch.allow(self.json.len()))?;
        match (value, numbers::of(value)) {
            (Value::Nil | Value::LightUserData(_), _) => self.json.extend(b"null"),
            (Value::Boolean(yes), _) => {
                self.json.extend(if *yes { &b"true"[..] } else { b"false" })
            }
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Table(_), _) if depth == MAX_DEPTH => {
                return Err(cannot_hold("table", &format!("it is nested over {MAX_DEPTH} deep")));
            }
            (Value::Table(table), _) => match self.array_length(table)? {
                0 => self.object(table, depth + 1)?,
                length => self.array(table, length, depth + 1)?,
            },
            (other, _) => return Err(cannot_hold(other.type_name(), "type not supported")),
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if !number.is_finite() {
            return Err(cannot_hold("number", "must not be NaN or Inf"));
        }
        self.json.extend(float::print(number, DIGITS).bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.json.push(b'"');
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

    /// Its highest key if all its keys are whole numbers from 1 on, and else 0.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let (mut highest, mut count) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            self.watch.spend(64)?;
            let index = numbers::of(&pair?.0).filter(|key| *key >= 1.0 && key.floor() == *key);
            let Some(index) = index else { return Ok(0) };
            (highest, count) = (highest.max(index as usize), count + 1);
        }
        if highest > SHORT_ARRAY.max(2 * count) {
            return Err(cannot_hold("table", "excessively sparse array"));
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
        for (at, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.json.extend((at > 0).then_some(b','));
            match (&key, numbers::of(&key)) {
                (Value::String(name), _) => self.string(&name.as_bytes())?,
                (_, Some(number)) => {
                    self.json.push(b'"');
                    self.number(number)?;
                    self.json.push(b'"');
                }
                _ => {
                    return Err(cannot_hold(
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
