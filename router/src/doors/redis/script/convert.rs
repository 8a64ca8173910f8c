//! Replies as Lua values, and Lua values as replies, by the rules of Redis.

use crate::doors::redis::reply::{Refusal, Reply};
use bytes::Bytes;
use mlua::{Lua, Table, Value};
use ringcache_common::budget::Budget;

const MAX_DEPTH: usize = 100;
/// Roughly what any converted value takes.
const VALUE_BYTES: u64 = 48;
/// The longest status or error.
const MAX_LINE: usize = 4096;

/// Bounds the copy of a Lua value, in which one table or string can appear any number of times.
pub struct Allowance {
    bytes: u64,
    depth: usize,
}

impl Allowance {
    pub fn new(bytes: u64) -> Self {
        Self { bytes, depth: 0 }
    }

    pub fn spend(&mut self, bytes: u64) -> mlua::Result<()> {
        let left = self.bytes.checked_sub(bytes);
        self.bytes = left.ok_or_else(|| mlua::Error::MemoryError("not enough memory".into()))?;
        Ok(())
    }

    /// Runs `convert` on what is inside a table.
    pub fn inside<T>(
        &mut self,
        convert: impl FnOnce(&mut Self) -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(mlua::Error::runtime(format!("tables are nested over {MAX_DEPTH} deep")));
        }
        self.depth += 1;
        let converted = convert(self)?;
        self.depth -= 1;
        Ok(converted)
    }
}

pub fn to_lua(lua: &Lua, reply: Reply) -> mlua::Result<Value> {
    let field = |name, text: &[u8]| {
        lua.create_table_from([(name, lua.create_string(text)?)]).map(Value::Table)
    };
    match reply {
        Reply::Status(line) => field("ok", &line),
        Reply::Error(refusal) => field("err", refusal.text.as_bytes()),
        Reply::Integer(number) => Ok(Value::Number(number as f64)),
        Reply::Bulk(bytes) => lua.create_string(bytes).map(Value::String),
        Reply::Array(items) => {
            let table = lua.create_table()?;
            for item in items {
                table.raw_push(to_lua(lua, item)?)?;
            }
            Ok(Value::Table(table))
        }
        // No command that a script may call gives the others.
        Reply::Null | Reply::NullArray | Reply::Text(_) | Reply::Set(_) | Reply::Map(_) => {
            Ok(Value::Boolean(false))
        }
    }
}

/// Its strings are charged to `budget`.
pub fn to_reply(value: &Value, allowance: &mut Allowance, budget: &Budget) -> mlua::Result<Reply> {
    allowance.spend(VALUE_BYTES)?;
    Ok(match value {
        Value::Boolean(true) => Reply::Integer(1),
        Value::Integer(number) => Reply::Integer(*number),
        Value::Number(number) => Reply::Integer(*number as i64),
        Value::String(text) => {
            let text = text.as_bytes();
            allowance.spend(text.len() as u64)?;
            let reservation = budget.reserve(text.len() as u64).map_err(mlua::Error::external)?;
            Reply::Bulk(reservation.attach(text.to_vec()))
        }
        Value::Table(table) => {
            allowance.inside(|allowance| table_to_reply(table, allowance, budget))?
        }
        _ => Reply::Null,
    })
}

fn table_to_reply(
    table: &Table,
    allowance: &mut Allowance,
    budget: &Budget,
) -> mlua::Result<Reply> {
    for field in ["err", "ok"] {
        let Value::String(line) = table.raw_get(field)? else { continue };
        let line = line.as_bytes();
        let line = &line[..line.len().min(MAX_LINE)];
        allowance.spend(line.len() as u64)?;
        return Ok(match field {
            "err" => Reply::Error(Refusal::coded(String::from_utf8_lossy(line))),
            _ => Reply::Status(Bytes::copy_from_slice(line)),
        });
    }
    let items = table.sequence_values().map(|item| to_reply(&item?, allowance, budget));
    items.collect::<Result<_, _>>().map(Reply::Array)
}
