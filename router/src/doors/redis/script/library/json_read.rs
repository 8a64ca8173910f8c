//! `cjson.decode`.
//!
//! Like Redis's, it accepts more than JSON allows: any byte but zero in a string, and any number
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
    let mut reader = Reader { lua, watch, json: &json, position: 0 };
    let value = reader.value(0)?;
    if reader.peek() == 0 { Ok(value) } else { Err(reader.expected("the end")) }
}

/// A recursive parser of JSON. It builds the values in Lua's own memory, so that they count towards
/// the script's memory limit.
struct Reader<'a> {
    lua: &'a Lua,
    watch: &'a Watch,
    json: &'a [u8],
    /// The offset in `json` of the next byte to read.
    position: usize,
}

impl Reader<'_> {
    fn expected(&self, what: &str) -> Error {
        Error::runtime(format!("Expected {what} at character {}", self.position + 1))
    }

    /// Returns the byte that is `ahead` bytes after the next one, or 0 past the end of the text.
    fn byte(&self, ahead: usize) -> u8 {
        self.json.get(self.position + ahead).copied().unwrap_or(0)
    }

    /// Skips white space, and returns the next byte without taking it.
    fn peek(&mut self) -> u8 {
        while matches!(self.byte(0), b' ' | b'\t' | b'\n' | b'\r') {
            self.position += 1;
        }
        self.byte(0)
    }

    /// Skips white space, and then `word` if that comes next. Returns whether `word` was there.
    fn take(&mut self, word: &[u8]) -> bool {
        self.peek();
        let is_there = self.json[self.position..].starts_with(word);
        if is_there {
            self.position += word.len();
        }
        is_there
    }

    /// Reads a value of any type. `depth` is the number of arrays and objects around it.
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

    /// Reads an array or an object, from its opening bracket on. `end` is its closing bracket.
    fn table(&mut self, end: &[u8], depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        let mut count = 0;
        self.position += 1;
        while !self.take(end) {
            if count > 0 && !self.take(b",") {
                return Err(self.expected("a comma or the end of the table"));
            }
            count += 1;
            let key = if end == b"]" { Value::Integer(count) } else { self.object_key()? };
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }

    /// Reads the key of an object's member, and the colon after it.
    fn object_key(&mut self) -> Result<Value> {
        if self.peek() != b'"' {
            return Err(self.expected("a key"));
        }
        let key = self.string()?;
        if self.take(b":") { Ok(key) } else { Err(self.expected("a colon")) }
    }

    /// Reads a string, from its opening quote on.
    fn string(&mut self) -> Result<Value> {
        let mut text = Vec::new();
        self.position += 1;
        loop {
            let rest = &self.json[self.position..];
            let plain = rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | 0)).count();
            text.extend(&rest[..plain]);
            self.position += plain;
            self.watch.spend(plain + 8)?;
            let escaped = match (self.byte(0), self.byte(1)) {
                (b'"', _) => break,
                (0, _) => return Err(self.expected("the end of the string")),
                (_, b'u') => {
                    text.extend(self.unicode_escape()?.encode_utf8(&mut [0; 4]).bytes());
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
            self.position += 2;
        }
        self.position += 1;
        self.lua.create_string(text).map(Value::String)
    }

    /// Reads `\uXXXX`, or two such escapes that form a surrogate pair.
    fn unicode_escape(&mut self) -> Result<char> {
        let unit = |escape: &[u8]| {
            let digits = escape.strip_prefix(b"\\u")?.iter();
            let add =
                |sum: u16, &digit: &u8| Some(sum << 4 | char::from(digit).to_digit(16)? as u16);
            digits.into_iter().try_fold(0, add)
        };
        let units = self.json[self.position..].chunks_exact(6).map_while(unit);
        let unicode_escape = char::decode_utf16(units).next().and_then(|decoded| decoded.ok());
        let unicode_escape =
            unicode_escape.ok_or_else(|| self.expected("a valid Unicode escape"))?;
        self.position += 6 * unicode_escape.len_utf16();
        Ok(unicode_escape)
    }

    /// Reads a number in any form that `strtod` takes, such as `0x1f` or `nan`.
    ///
    /// This takes all the bytes that could be a part of such a number. In a valid text, none of
    /// those bytes can follow a number, so they must all belong to it. A form that Rust cannot
    /// parse is left to Lua, which uses `strtod`.
    fn number(&mut self) -> Result<Value> {
        let rest = &self.json[self.position..];
        let is_number_byte = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-._()".contains(byte);
        let text = &rest[..rest.iter().take_while(is_number_byte).count()];
        let number = match str::from_utf8(text).ok().and_then(|text| text.parse().ok()) {
            Some(decimal) => Some(decimal),
            None => self.lua.coerce_number(Value::String(self.lua.create_string(text)?))?,
        };
        let number = number.ok_or_else(|| self.expected("a valid number"))?;
        self.position += text.len();
        Ok(Value::Number(number))
    }
}
