//! The functions of `string` that take a pattern: `find`, `match`, `gmatch` and `gsub`.

use super::patterns::{Capture, Matcher};
use crate::doors::redis::script::numbers::{to_int, to_long};
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, IntoLuaMulti, Lua, MultiValue, Result, String as Text, Value};
use std::ops::Range;

/// The bytes that have a meaning in a pattern. `find` takes a pattern without any of them as plain
/// text.
const SPECIALS: &[u8] = b"^$*+?.([%-";

/// Returns `pattern` up to its first zero byte, which is where Lua 5.1 stops reading a pattern.
fn up_to_zero<'a>(pattern: &'a [u8], watch: &Watch) -> Result<&'a [u8]> {
    watch.spend(pattern.len())?;
    Ok(pattern.split(|&byte| byte == 0).next().unwrap_or_default())
}

/// Converts a position in Lua to an offset within a text of `length` bytes. A position counts from
/// 1, or from the end if it is negative.
fn start_offset(position: Option<f64>, length: usize) -> usize {
    let position = position.map_or(1, to_long);
    let from_start = if position < 0 { position + length as i64 } else { position - 1 };
    from_start.clamp(0, length as i64) as usize
}

impl Matcher<'_> {
    /// Returns the range of the first match that starts at or after `start`. A pattern that begins
    /// with `^` can match only at `start`.
    fn find_from(&mut self, pattern: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        match pattern {
            [b'^', rest @ ..] => self.search(rest, start..start + 1),
            _ => self.search(pattern, start..self.text.len() + 1),
        }
    }

    /// Returns the range of the first occurrence of the plain text `wanted`, at or after `start`.
    fn find_literal(&self, wanted: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        for offset in start..=self.text.len() {
            if let Some(end) = self.match_literal(offset, wanted)? {
                return Ok(Some(offset..end));
            }
        }
        Ok(None)
    }

    fn capture_value(&self, lua: &Lua, capture: &Capture) -> Result<Value> {
        match capture {
            Capture::Position(offset) => Ok(Value::Number((offset + 1) as f64)),
            Capture::Text(range) => {
                self.watch.spend_on_a_value().and(self.watch.spend(range.len()))?;
                lua.create_string(&self.text[range.clone()]).map(Value::String)
            }
            Capture::Open(_) => Err(Error::runtime("unfinished capture")),
        }
    }

    /// Returns the captures of the last match as Lua values. If the pattern has no captures,
    /// returns the text of `whole` instead, or nothing if `whole` is `None`.
    fn capture_values(&self, lua: &Lua, whole: Option<Range<usize>>) -> Result<MultiValue> {
        let whole = whole.filter(|_| self.captures.is_empty()).map(Capture::Text);
        self.captures.iter().chain(&whole).map(|capture| self.capture_value(lua, capture)).collect()
    }
}

/// `string.find`: returns the positions of the first match's first and last bytes and then its
/// captures, or nil if there is no match.
pub fn find(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, from, is_plain): (Text, Text, Option<f64>, bool),
) -> Result<MultiValue> {
    let (text, whole_pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, watch);
    let start = start_offset(from, text.len());
    let pattern = up_to_zero(&whole_pattern, watch)?;
    let found = if is_plain || !pattern.iter().any(|byte| SPECIALS.contains(byte)) {
        matcher.find_literal(&whole_pattern, start)?
    } else {
        matcher.find_from(pattern, start)?
    };
    match found {
        Some(found) => {
            (found.start + 1, found.end, matcher.capture_values(lua, None)?).into_lua_multi(lua)
        }
        None => Value::Nil.into_lua_multi(lua),
    }
}

/// `string.match`: returns the captures of the first match, or nil if there is no match.
pub fn first_match(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, from): (Text, Text, Option<f64>),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, watch);
    match matcher.find_from(up_to_zero(&pattern, watch)?, start_offset(from, text.len()))? {
        Some(found) => matcher.capture_values(lua, Some(found)),
        None => Value::Nil.into_lua_multi(lua),
    }
}

/// Finds the next match for `string.gmatch`, from the offset `from` on. Returns the offset at which
/// to go on and then the captures, or nothing if there is no further match.
pub fn find_next(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, from): (Text, Text, usize),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, watch);
    let Some(found) = matcher.search(up_to_zero(&pattern, watch)?, from..text.len() + 1)? else {
        return Ok(MultiValue::new());
    };
    (found.end.max(found.start + 1), matcher.capture_values(lua, Some(found))?).into_lua_multi(lua)
}

/// `string.gsub`: returns the new text and the number of matches.
///
/// `replacement` is a template or a function. `prelude.lua` wraps the script's function or table,
/// so that it returns a success flag and a value as `pcall` does. If that function fails, the
/// result here is nil and the error, which the prelude raises again.
pub fn substitute(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, replacement, max_count): (Text, Text, Value, Option<f64>),
) -> Result<(Option<Text>, Value)> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let function = replacement.as_function().cloned();
    let pattern = up_to_zero(&pattern, watch)?;
    let template = lua.coerce_string(replacement)?;
    if function.is_none() && template.is_none() {
        return Err(Error::runtime("bad argument #3 to 'gsub' (string/function/table expected)"));
    }
    let template = template.map(|text| text.as_bytes().to_vec());
    let max_count = max_count.map(to_int);
    let mut matcher = Matcher::new(&text, watch);
    let mut result = Vec::new();
    // The text before `copied` is accounted for in `result`. The next search starts at `from`,
    // which is one byte further after an empty match.
    let mut copied = 0;
    let mut from = 0;
    let mut count = 0;
    while max_count.is_none_or(|max_count| count < max_count)
        && (count == 0 || !pattern.starts_with(b"^"))
        && let Some(found) = matcher.find_from(pattern, from)?
    {
        result.extend(&text[copied..found.start]);
        copied = found.end;
        from = found.end.max(found.start + 1);
        count += 1;
        let Some(function) = &function else {
            expand(template.as_deref().unwrap_or_default(), &matcher, found, &mut result)?;
            continue;
        };
        match function.call(matcher.capture_values(lua, Some(found.clone()))?)? {
            (false, error) => return Ok((None, error)),
            (true, Value::Nil | Value::Boolean(false)) => result.extend(&text[found]),
            (true, value) => {
                let invalid = || Error::runtime("invalid replacement value");
                result.extend(&*lua.coerce_string(value)?.ok_or_else(invalid)?.as_bytes());
            }
        }
        watch.allow(result.len())?;
    }
    result.extend(&text[copied..]);
    Ok((Some(lua.create_string(result)?), Value::Number(count.into())))
}

/// Appends `template` to `result`. `%0` stands for `whole`, the range of the last match, and `%1`
/// to `%9` for that match's captures.
fn expand(
    template: &[u8],
    matcher: &Matcher,
    whole: Range<usize>,
    result: &mut Vec<u8>,
) -> Result<()> {
    let mut bytes = template.iter().copied();
    let before = result.len();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            Some(b'0') => result.extend(&matcher.text[whole.clone()]),
            Some(b'1') if matcher.captures.is_empty() => {
                result.extend(&matcher.text[whole.clone()])
            }
            Some(digit @ b'1'..=b'9') => match matcher.captures.get(usize::from(digit - b'1')) {
                Some(Capture::Text(range)) => result.extend(&matcher.text[range.clone()]),
                Some(Capture::Position(offset)) => result.extend((offset + 1).to_string().bytes()),
                Some(Capture::Open(_)) => return Err(Error::runtime("unfinished capture")),
                None => return Err(Error::runtime("invalid capture index")),
            },
            escaped => result.push(escaped.unwrap_or(byte)),
        }
        matcher.watch.allow(result.len())?;
    }
    matcher.watch.spend(template.len() + result.len() - before)
}
