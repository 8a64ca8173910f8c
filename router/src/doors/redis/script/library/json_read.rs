//! `cjson.decode`. It takes more than JSON allows: any byte but zero in a string, and any number
//! that C's `strtod` reads. A zero byte ends the text.

use super::json_write::MAX_DEPTH;
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Lua, Result, Value};

pub fn decode(lua: &Lua, watch: &Watch, json: mlua::String) -> Result<Value> {
    let json = json.as_bytes();
    if matches!(json[..], [0, _, ..] | [_, 0, ..]) {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    watch.spend(json.len())?;
    let mut reader = Reader { lua, watch, json: &json, at: 0 };
    let value = reader.value(0)?;
    if reader.peek() == 0 { Ok(value) } else { Err(reader.expected("the end")) }
}

/// It builds values in Lua's own memory, so that the script's limit holds.
struct Reader<'a> {
    lua: &'a Lua,
    watch: &'a Watch,
    json: &'a [u8],
    at: usize,
}

impl Reader<'_> {
    fn expected(&self, what: &str) -> Error {
        Error::runtime(format!("Expected {what} at character {}", self.at + 1))
    }

    fn byte(&self, ahead: usize) -> u8 {
        self.json.get(self.at + ahead).copied().unwrap_or(0)
    }

    /// The next byte that is no white space.
    fn peek(&mut self) -> u8 {
        while matches!(self.byte(0), b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.byte(0)
    }

    /// Moves past `word`, if that comes next.
    fn take(&mut self, word: &[u8]) -> bool {
        self.peek();
        let is_there = self.json[self.at..].starts_with(word);
        self.at += if is_there { word.len() } else { 0 };
        is_there
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        self.watch.spend_on_a_value()?;
        match self.peek() {
            b'"' => self.string(),
            b'[' | b'{' if depth == MAX_DEPTH => {
                Err(Error::runtime(format!("JSON is nested over {MAX_DEPTH} deep")))
            }
            b'[' => self.table(b"]", depth + 1),
            b'{' => self.table(b"}", depth + 1),
            _ if self.take(b"true") => Ok(Value::Boolean(true)),
            _ if self.take(b"false") => Ok(Value::Boolean(false)),
            _ if self.take(b"null") => Ok(Value::NULL),
            b'0'..=b'9' | b'-' | b'+' | b'i' | b'I' | b'n' | b'N' => self.number(),
            _ => Err(self.expected("a value")),
        }
    }

    /// An array or an object, which `end` closes.
    fn table(&mut self, end: &[u8], depth: usize) -> Result<Value> {
        let (table, mut count) = (self.lua.create_table()?, 0);
        self.at += 1;
        while !self.take(end) {
            if count > 0 && !self.take(b",") {
                return Err(self.expected("a comma or the end of the table"));
            }
            count += 1;
            let key = if end == b"]" { Value::Integer(count) } else { self.name()? };
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn name(&mut self) -> Result<Value> {
        let name =
            if self.peek() == b'"' { self.string()? } else { return Err(self.expected("a key")) };
        if self.take(b":") { Ok(name) } else { Err(self.expected("a colon")) }
    }

    fn string(&mut self) -> Result<Value> {
        let mut text = Vec::new();
        self.at += 1;
        loop {
            let rest = &self.json[self.at..];
            let plain = rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | 0)).count();
            text.extend(&rest[..plain]);
            self.at += plain;
            self.watch.spend(plain + 8)?;
            let escaped = match (self.byte(0), self.byte(1)) {
                (b'"', _) => break,
                (0, _) => return Err(self.expected("the end of the string")),
                (_, b'u') => {
                    text.extend(self.character()?.encode_utf8(&mut [0; 4]).bytes());
                    continue;
                }
                (_, same @ (b'"' | b'\\' | b'/')) => same,
                (_, b'b') => 0x08,
                (_, b'f') => 0x0c,
                (_, b'n') => b'\n',
                (_, b'r') => b'\r',
                (_, b't') => b'\t',
                _ => return Err(self.expected("a valid escape")),
            };
            text.push(escaped);
            self.at += 2;
        }
        self.at += 1;
        self.lua.create_string(text).map(Value::String)
    }

    /// Reads `\uXXXX`, or two of those that are a surrogate pair.
    fn character(&mut self) -> Result<char> {
        let unit = |escape: &[u8]| {
            let digits = escape.strip_prefix(b"\\u")?.iter();
            let add =
                |sum: u16, &digit: &u8| Some(sum << 4 | char::from(digit).to_digit(16)? as u16);
            digits.into_iter().try_fold(0, add)
        };
        let units = self.json[self.at..].chunks_exact(6).map_while(unit);
        let character = char::decode_utf16(units).next().and_then(|decoded| decoded.ok());
        let character = character.ok_or_else(|| self.expected("a valid Unicode escape"))?;
        self.at += 6 * character.len_utf16();
        Ok(character)
    }

    /// Whatever follows a number in a valid text is none of these characters. So they must all be
    /// the number's, and Lua reads them with the same `strtod`.
    fn number(&mut self) -> Result<Value> {
        let rest = &self.json[self.at..];
        let is_of_it = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-._()".contains(byte);
        let text = &rest[..rest.iter().take_while(is_of_it).count()];
        let number = match str::from_utf8(text).ok().and_then(|text| text.parse().ok()) {
            Some(decimal) => Some(decimal),
            None => self.lua.coerce_number(Value::String(self.lua.create_string(text)?))?,
        };
        let number = number.ok_or_else(|| self.expected("a valid number"))?;
        self.at += text.len();
        Ok(Value::Number(number))
    }
}
