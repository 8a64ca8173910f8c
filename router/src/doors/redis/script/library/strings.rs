//! The functions of `string` that take a pattern.

use super::patterns::{Capture, Matcher};
use crate::doors::redis::script::numbers::{to_int, to_long};
use crate::doors::redis::script::watch::Watch;
use mlua::{Error, IntoLuaMulti, Lua, MultiValue, Result, String as Text, Value};
use std::ops::Range;

/// Without any of these, a pattern is plain text to `find`.
const SPECIALS: &[u8] = b"^$*+?.([%-";

/// Lua reads a pattern as C does a string: up to its first zero byte.
fn up_to_zero<'a>(pattern: &'a [u8], watch: &Watch) -> Result<&'a [u8]> {
    watch.spend(pattern.len())?;
    Ok(pattern.split(|&byte| byte == 0).next().unwrap_or_default())
}

/// The offset of a position, which counts from 1, or from the end if it is negative.
fn offset(position: Option<f64>, length: usize) -> usize {
    let position = position.map_or(1, to_long);
    let from_start = if position < 0 { position + length as i64 } else { position - 1 };
    from_start.clamp(0, length as i64) as usize
}

impl Matcher<'_> {
    /// The first match from `start` on, or just there if the pattern begins with `^`.
    fn first(&mut self, pattern: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        match pattern {
            [b'^', rest @ ..] => self.search(rest, start..start + 1),
            _ => self.search(pattern, start..self.text.len() + 1),
        }
    }

    fn value(&self, lua: &Lua, capture: &Capture) -> Result<Value> {
        match capture {
            Capture::Position(at) => Ok(Value::Number((at + 1) as f64)),
            Capture::Text(range) => {
                self.watch.spend_on_a_value().and(self.watch.spend(range.len()))?;
                lua.create_string(&self.text[range.clone()]).map(Value::String)
            }
            Capture::Open(_) => Err(Error::runtime("unfinished capture")),
        }
    }

    /// The captures of the last match, or else the `whole` of it.
    fn values(&self, lua: &Lua, whole: Option<Range<usize>>) -> Result<MultiValue> {
        let whole = whole.filter(|_| self.captures.is_empty()).map(Capture::Text);
        self.captures.iter().chain(&whole).map(|capture| self.value(lua, capture)).collect()
    }
}

pub fn find(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, from, is_plain): (Text, Text, Option<f64>, bool),
) -> Result<MultiValue> {
    let (text, whole_pattern) = (text.as_bytes(), pattern.as_bytes());
    let (mut matcher, start) = (Matcher::new(&text, watch), offset(from, text.len()));
    let pattern = up_to_zero(&whole_pattern, watch)?;
    let found = if is_plain || !pattern.iter().any(|byte| SPECIALS.contains(byte)) {
        let at = |at| Some(matcher.literal(at, &whole_pattern).transpose()?.map(|end| at..end));
        (start..=text.len()).find_map(at).transpose()?
    } else {
        matcher.first(pattern, start)?
    };
    match found {
        Some(found) => (found.start + 1, found.end, matcher.values(lua, None)?).into_lua_multi(lua),
        None => Value::Nil.into_lua_multi(lua),
    }
}

/// `string.match`.
pub fn first_match(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, from): (Text, Text, Option<f64>),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, watch);
    match matcher.first(up_to_zero(&pattern, watch)?, offset(from, text.len()))? {
        Some(found) => matcher.values(lua, Some(found)),
        None => Value::Nil.into_lua_multi(lua),
    }
}

/// One step of `string.gmatch`: the offset to go on from, and the captures.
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
    (found.end.max(found.start + 1), matcher.values(lua, Some(found))?).into_lua_multi(lua)
}

/// `string.gsub`. A function in `with` answers as `pcall` does. If it fails, this gives nil and
/// its error.
pub fn substitute(
    lua: &Lua,
    watch: &Watch,
    (text, pattern, with, most): (Text, Text, Value, Option<f64>),
) -> Result<(Option<Text>, Value)> {
    let (text, pattern, function) =
        (text.as_bytes(), pattern.as_bytes(), with.as_function().cloned());
    let (pattern, template) = (up_to_zero(&pattern, watch)?, lua.coerce_string(with)?);
    if function.is_none() && template.is_none() {
        return Err(Error::runtime("bad argument #3 to 'gsub' (string/function/table expected)"));
    }
    let (template, most) = (template.map(|text| text.as_bytes().to_vec()), most.map(to_int));
    let (mut matcher, mut result) = (Matcher::new(&text, watch), Vec::new());
    // What comes before `copied` is in the result. After an empty match, the search is past that.
    let (mut copied, mut from, mut count) = (0, 0, 0);
    while most.is_none_or(|most| count < most)
        && (count == 0 || !pattern.starts_with(b"^"))
        && let Some(found) = matcher.first(pattern, from)?
    {
        result.extend(&text[copied..found.start]);
        (copied, from, count) = (found.end, found.end.max(found.start + 1), count + 1);
        let Some(function) = &function else {
            expand(template.as_deref().unwrap_or_default(), &matcher, found, &mut result)?;
            continue;
        };
        match function.call(matcher.values(lua, Some(found.clone()))?)? {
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

/// Adds `template` to `result`, with `%0` to `%9` filled in from the last match.
fn expand(
    template: &[u8],
    matcher: &Matcher,
    whole: Range<usize>,
    result: &mut Vec<u8>,
) -> Result<()> {
    let (mut bytes, before) = (template.iter().copied(), result.len());
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            Some(b'0') => result.extend(&matcher.text[whole.clone()]),
            Some(b'1') if matcher.captures.is_empty() => {
                result.extend(&matcher.text[whole.clone()])
            }
            Some(digit @ b'1'..=b'9') => match matcher.captures.get(usize::from(digit - b'1')) {
                Some(Capture::Text(range)) => result.extend(&matcher.text[range.clone()]),
                Some(Capture::Position(at)) => result.extend((at + 1).to_string().bytes()),
                Some(Capture::Open(_)) => return Err(Error::runtime("unfinished capture")),
                None => return Err(Error::runtime("invalid capture index")),
            },
            escaped => result.push(escaped.unwrap_or(byte)),
        }
        matcher.watch.allow(result.len())?;
    }
    matcher.watch.spend(template.len() + result.len() - before)
}
