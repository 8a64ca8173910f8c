//! Replies as Lua values, and Lua values as replies, by the rules of Redis.

use super::numbers;
use super::watch::Watch;
use crate::doors::redis::collections::Grouping;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Refusal, Reply, Resp};
use bytes::Bytes;
use mlua::{Lua, Table, Value};
use ringcache_common::budget::{Budget, SMALL};
use std::iter::from_fn;

const MAX_DEPTH: usize = 100;
/// Roughly what any converted value takes.
const VALUE_BYTES: usize = 48;
/// The longest status or error.
const MAX_LINE: usize = 4096;

/// `resp` is what the script has asked for with `redis.setresp`.
pub fn to_lua(lua: &Lua, reply: Reply, resp: Resp, watch: &Watch) -> mlua::Result<Value> {
    let field = |name, value: Value| lua.create_table_from([(name, value)]).map(Value::Table);
    let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let list = |items: &mut dyn Iterator<Item = Reply>| {
        let table = lua.create_table()?;
        for (at, item) in (1..).zip(items) {
            watch.spend_on_a_value()?;
            table.raw_set(at, to_lua(lua, item, resp, watch)?)?;
        }
        Ok(Value::Table(table))
    };
    let map = |pairs: &mut dyn Iterator<Item = (Reply, Reply)>| {
        let (table, convert) = (lua.create_table()?, |reply| to_lua(lua, reply, resp, watch));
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
        // No command that a script may call gives the others.
        _ => Ok(Value::Boolean(false)),
    }
}

/// Copies what a script returns. In that, one table or string can appear any number of times.
pub struct Replier<'a> {
    pub resp: Resp,
    pub watch: &'a Watch,
    /// The reply's long strings are charged to this.
    pub budget: &'a Budget,
    /// Roughly the size of the copy so far.
    pub bytes: usize,
}

impl Replier<'_> {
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
            other => {
                numbers::of(other).map_or(Reply::Null, |it| Reply::Integer(numbers::to_long(it)))
            }
        })
    }

    fn grow(&mut self, bytes: usize) -> mlua::Result<()> {
        self.bytes += bytes;
        self.watch.spend(bytes)?;
        self.watch.allow(self.bytes)
    }

    fn copy(&mut self, bytes: &[u8]) -> mlua::Result<Bytes> {
        self.grow(bytes.len())?;
        if bytes.len() as u64 <= SMALL {
            // These are charged with the reply as a whole.
            return Ok(Bytes::copy_from_slice(bytes));
        }
        let reservation = self.budget.reserve(bytes.len() as u64);
        let reservation = reservation.map_err(|error| self.watch.refuse(error))?;
        Ok(reservation.attach(bytes.to_vec()))
    }

    /// As C reads a string: up to its first zero byte.
    fn line(&mut self, text: &mlua::String) -> mlua::Result<Bytes> {
        let text = text.as_bytes();
        let length = text.iter().take(MAX_LINE).take_while(|&&byte| byte != 0).count();
        self.grow(length).map(|()| Bytes::copy_from_slice(&text[..length]))
    }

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
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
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
