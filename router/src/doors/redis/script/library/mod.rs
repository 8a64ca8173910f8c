//! The functions of a script's library that are written in Rust. `prelude.lua` puts them under the
//! names that scripts use.
//!
//! Each function gives the same results as its counterpart in Redis, but keeps to the script's
//! limits on any input. For that it reports its work to the run's [`Watch`] with `spend`, which
//! fails once the time is up. It checks the size of its buffers with `allow`, since Lua's own
//! memory limit does not cover those.
//!
//! | module | provides |
//! |---|---|
//! | `patterns` | a matcher for Lua's patterns that can be stopped |
//! | `strings` | `string.find`, `match`, `gmatch` and `gsub`, on that matcher |
//! | `json_read`, `json_write` | `cjson` |
//! | `msgpack` | `cmsgpack` |
//! | `structs` | `struct` |
//! | `bits` | `bit` |
//! | `random` | `math.random` and `math.randomseed` |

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

/// Returns a table of all the functions by name, which `prelude.lua` receives as `host`.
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
    let (for_next, for_seed) = (random.clone(), random.clone());
    host.add("random", move |_, _, bounds| for_next.next(bounds))?;
    host.add("randomseed", move |_, _, seed| for_seed.seed(seed))?;
    host.table.set("bit", bits::library(lua)?)?;
    host.table.set("null", Value::NULL)?;
    Ok(host.table)
}

/// The table of functions while it is being filled.
struct Host<'a> {
    lua: &'a Lua,
    watch: &'a Rc<Watch>,
    table: Table,
}

impl Host<'_> {
    /// Adds `function` to the table. It is given the watch at each call, besides its arguments from
    /// Lua.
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

/// Decides what a script gets to see of an error that `pcall` has caught.
///
/// An error from Rust becomes a string, and an error of the script's own stays as it is. If the
/// script has run into one of its limits, this function fails instead, so that no script can catch
/// that error and go on.
fn caught(lua: &Lua, watch: &Watch, error: Value) -> Result<Value> {
    watch.check()?;
    let text = match &error {
        Value::Error(error) => error.chain().last().map(ToString::to_string).unwrap_or_default(),
        Value::String(text) if *text == "not enough memory" => text.to_string_lossy(),
        // Lua gives one call 8,000 stack slots, and the hook that checks the time needs a few of
        // those. So a call that nearly fills them overflows here, although it would work in Redis.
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
