//! The library functions that are written in Rust. Each answers as that of Redis does, and keeps to
//! the script's limits on any input. `prelude.lua` gives them their names.
//!
//! | module | is |
//! |---|---|
//! | `patterns`, `strings` | a matcher that can be stopped; `find`, `match`, `gmatch` and `gsub` |
//! | `json_read`, `json_write` | `cjson` |
//! | `msgpack` | `cmsgpack` |
//! | `structs` | `struct` |
//! | `bits`, `random` | `bit`; `math.random` |

mod bits;
mod json_read;
mod json_write;
mod msgpack;
mod patterns;
mod random;
mod strings;
mod structs;

pub use random::Random;

use super::source::sha1;
use super::watch::{Stop, Watch};
use mlua::{FromLuaMulti, IntoLuaMulti, Lua, Result, Table, Value};
use std::rc::Rc;

/// All of them, by name.
pub fn functions(lua: &Lua, watch: &Rc<Watch>, random: &Rc<Random>) -> Result<Table> {
    let host = Host { lua, watch, table: lua.create_table()? };
    host.add("find", strings::find)?;
    host.add("match", strings::first_match)?;
    host.add("find_next", strings::find_next)?;
    host.add("substitute", strings::substitute)?;
    host.add("json_decode", json_read::decode)?;
    host.add("json_encode", json_write::encode)?;
    host.add("msgpack_pack", msgpack::pack)?;
    host.add("msgpack_unpack", msgpack::unpack)?;
    host.add("struct_pack", structs::pack)?;
    host.add("struct_unpack", structs::unpack)?;
    host.add("struct_size", structs::size)?;
    host.add("caught", caught)?;
    host.add("unsupported", |_, watch, cause: String| Err::<(), _>(watch.unsupported(cause)))?;
    host.add("sha1", |lua, watch, text: mlua::String| {
        watch.spend(text.as_bytes().len())?;
        lua.create_string(sha1(&text.as_bytes()))
    })?;
    let (one, other) = (random.clone(), random.clone());
    host.add("random", move |_, _, bounds| one.next(bounds))?;
    host.add("randomseed", move |_, _, seed| other.seed(seed))?;
    host.table.set("bit", bits::library(lua)?)?;
    host.table.set("null", Value::NULL)?;
    Ok(host.table)
}

struct Host<'a> {
    lua: &'a Lua,
    watch: &'a Rc<Watch>,
    table: Table,
}

impl Host<'_> {
    fn add<A: FromLuaMulti, R: IntoLuaMulti>(
        &self,
        name: &str,
        function: impl Fn(&Lua, &Watch, A) -> Result<R> + 'static,
    ) -> Result<()> {
        let watch = self.watch.clone();
        let with_watch = move |lua: &Lua, arguments| function(lua, &watch, arguments);
        self.table.set(name, self.lua.create_function(with_watch)?)
    }
}

/// Turns what `pcall` has caught into a plain value, or throws it on if it is a limit.
fn caught(lua: &Lua, watch: &Watch, error: Value) -> Result<Value> {
    watch.check()?;
    let text = match &error {
        Value::Error(error) => error.chain().last().map(ToString::to_string).unwrap_or_default(),
        Value::String(text) if *text == "not enough memory" => text.to_string_lossy(),
        // The look at the time needs a few of the 8,000 places that Lua gives to one call.
        Value::String(text) if *text == "stack overflow" => {
            return Err(watch.unsupported("a call has too many arguments or results"));
        }
        _ => return Ok(error),
    };
    if text.contains("not enough memory") {
        return Err(watch.stop(Stop::OutOfMemory));
    }
    lua.create_string(text.trim_start_matches("runtime error: ")).map(Value::String)
}
