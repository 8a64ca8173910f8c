//! Converts replies to Lua values, and Lua values to replies, by the rules of Redis.

use super::numbers;
use super::watch::Watch;
use crate::doors::redis::collections::Grouping;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Refusal, Reply, Resp};
use bytes::Bytes;
use mlua::{Lua, Table, Value};
use ringcache_common::budget::{Budget, SMALL};
use std::iter::from_fn;

/// The deepest nesting of tables in a script's result. A deeper result, such as a table that
/// contains itself, is an error.
const MAX_DEPTH: usize = 100;
/// Roughly how much memory one converted value takes, besides the bytes of a string.
const VALUE_BYTES: usize = 48;
/// A status or an error from a script is cut off after this many bytes.
const MAX_LINE: usize = 4096;

/// Converts the reply of a `redis.call` to a Lua value. `resp` is the protocol version that the
/// script has chosen with `redis.setresp`.
pub fn to_lua(lua: &Lua, reply: Reply, resp: Resp, watch: &Watch) -> mlua::Result<Value> {
    let field = |name, value: Value| lua.create_table_from([(name, value)]).map(Value::Table);
    let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let list = |items: &mut dyn Iterator<Item = Reply>| {
        let table = lua.create_table()?;
        for (index, item) in (1..).zip(items) {
            watch.spend_on_a_value()?;
            table.raw_set(index, to_lua(lua, item, resp, watch)?)?;
        }
        Ok(Value::Table(table))
    };
    let map = |pairs: &mut dyn Iterator<Item = (Reply, Reply)>| {
        let table = lua.create_table()?;
        let convert = |reply| to_lua(lua, reply, resp, watch);
        for (key, value) in pairs {
            watch.spend_on_a_value()?;
            table.raw_set(convert(key)?, convert(value)?)?;
        }
        mlua::Result::Ok(Value::Table(table))
    };
    match reply {
        Reply::Status(line) => field("ok", string(&line)?),
        Reply::Error(refusal) => field("err", string(refusal.text.as_bytes())?),
        Reply::Integer(number) => Ok(Value::Number(number as f64)),
        Reply::Bulk(bytes) => string(&bytes),
        Reply::Array(items) => list(&mut items.into_iter()),
        Reply::Double(text) if resp == Resp::Two => string(text.as_bytes()),
        Reply::Double(text) => field("double", Value::Number(text.parse().unwrap_or(f64::NAN))),
        Reply::Members(members) => {
            let mut items = members.items();
            let next_pair = || items.next().zip(items.next());
            match (members.grouping(), resp) {
                (Grouping::Array, _) | (_, Resp::Two) => list(&mut members.items()),
                (Grouping::Pairs, _) => list(
                    &mut from_fn(next_pair).map(|(name, value)| Reply::Array(vec![name, value])),
                ),
                (Grouping::Map, _) => field("map", map(&mut from_fn(next_pair))?),
                (Grouping::Set, _) => field(
                    "set",
                    map(&mut members.items().map(|name| (name, Reply::Boolean(true))))?,
                ),
            }
        }
        Reply::Boolean(yes) => Ok(Value::Boolean(yes)),
        Reply::Null | Reply::NullArray if resp == Resp::Three => Ok(Value::Nil),
        // A null is `false` in RESP2. No command that a script may call gives any of the remaining
        // kinds of reply.
        _ => Ok(Value::Boolean(false)),
    }
}

/// Converts a script's result to a reply.
///
/// One table or string can appear in the result any number of times, so the reply can be far larger
/// than the script's own memory. The conversion therefore counts against the script's limits.
pub struct ReplyBuilder<'a> {
    pub resp: Resp,
    pub watch: &'a Watch,
    /// The budget to which the reply's long strings are charged.
    pub budget: &'a Budget,
    /// Roughly how many bytes the reply takes so far.
    pub bytes: usize,
}

impl ReplyBuilder<'_> {
    /// Converts `value`, which is nested in `depth` tables.
    pub fn reply(&mut self, value: &Value, depth: usize) -> mlua::Result<Reply> {
        self.grow(VALUE_BYTES)?;
        Ok(match value {
            Value::Boolean(yes) if self.resp == Resp::Three => Reply::Boolean(*yes),
            Value::Boolean(true) => Reply::Integer(1),
            Value::String(text) => Reply::Bulk(self.copy(&text.as_bytes())?),
            Value::Table(_) if depth == MAX_DEPTH => {
                return Err(mlua::Error::runtime(format!(
                    "tables are nested over {MAX_DEPTH} deep"
                )));
            }
            Value::Table(table) => self.table(table, depth + 1)?,
            other => numbers::of(other)
                .map_or(Reply::Null, |number| Reply::Integer(numbers::to_long(number))),
        })
    }

    /// Adds `bytes` to the size of the reply. Fails if the script passes its limit of time or
    /// memory.
    fn grow(&mut self, bytes: usize) -> mlua::Result<()> {
        self.bytes += bytes;
        self.watch.spend(bytes)?;
        self.watch.allow(self.bytes)
    }

    /// Copies a string out of Lua's memory. Stops the script if a long string does not fit in the
    /// budget.
    fn copy(&mut self, bytes: &[u8]) -> mlua::Result<Bytes> {
        self.grow(bytes.len())?;
        if bytes.len() as u64 <= SMALL {
            // Short strings are charged later, as part of `Reply::weight`.
            return Ok(Bytes::copy_from_slice(bytes));
        }
        let reservation = self.budget.reserve(bytes.len() as u64);
        let reservation = reservation.map_err(|error| self.watch.refuse(error))?;
        Ok(reservation.attach(bytes.to_vec()))
    }

    /// Copies the text of a status or an error. Redis treats it as a C string, so it ends at the
    /// first zero byte.
    fn line(&mut self, text: &mlua::String) -> mlua::Result<Bytes> {
        let text = text.as_bytes();
        let length = text.iter().take(MAX_LINE).take_while(|&&byte| byte != 0).count();
        self.grow(length).map(|()| Bytes::copy_from_slice(&text[..length]))
    }

    /// Converts a table. A field such as `err`, `ok` or `map` selects a type of reply. A table with
    /// no such field becomes an array, which ends at the first `nil`.
    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<Reply> {
        if let Value::String(text) = table.raw_get("err")? {
            let line = self.line(&text)?;
            let text = String::from_utf8_lossy(&line);
            return Ok(Reply::Error(Refusal::coded(text.trim_matches(['\r', '\n']))));
        } else if let Value::String(text) = table.raw_get("ok")? {
            return self.line(&text).map(Reply::Status);
        } else if let Some(number) = numbers::of(&table.raw_get("double")?) {
            return Ok(Reply::Double(float::print(number, 17)));
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            let on_one_line = |&byte: &u8| if b"\r\n".contains(&byte) { b' ' } else { byte };
            let digits = Vec::from_iter(digits.as_bytes().iter().map(on_one_line));
            return self.copy(&digits).map(Reply::BigNumber);
        } else if let Value::Table(parts) = table.raw_get("verbatim_string")?
            && let Value::String(format) = parts.raw_get("format")?
            && let Value::String(text) = parts.raw_get("string")?
        {
            let format = self.line(&format)?;
            let format = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
            return Ok(Reply::Verbatim(format, self.copy(&text.as_bytes())?));
        } else if let Value::Table(map) = table.raw_get("map")? {
            let pair = |pair: mlua::Result<(Value, Value)>| {
                let (key, value) = pair?;
                Ok((self.reply(&key, depth)?, self.reply(&value, depth)?))
            };
            return map.pairs().map(pair).collect::<Result<_, _>>().map(Reply::Map);
        } else if let Value::Table(set) = table.raw_get("set")? {
            let members = set.pairs::<Value, Value>().map(|pair| self.reply(&pair?.0, depth));
            return members.collect::<Result<_, _>>().map(Reply::Set);
        }
        let items = table.sequence_values().map(|item| self.reply(&item?, depth));
        items.collect::<Result<_, _>>().map(Reply::Array)
    }
}
