//! An interpreter for one run of one script, with limits on its time and memory.
//!
//! The time is looked at every few instructions. Library functions that could run for long between
//! two instructions are replaced in `prelude.lua`.

use super::convert::{Allowance, to_lua, to_reply};
use super::{Invocation, json, patterns, sha1};
use crate::commands::Draft;
use crate::data::Limits;
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use crate::doors::redis::table::{Call, Kind};
use bytes::Bytes;
use mlua::{ChunkMode, Function, HookTriggers, Lua, LuaOptions, StdLib, Value, Variadic, VmState};
use ringcache_common::error::Error;
use ringcache_common::text::printable;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

const TIME_LIMIT: Duration = Duration::from_millis(750);
const INSTRUCTIONS_BETWEEN_LOOKS: u32 = 50;

pub struct Sandbox {
    lua: Lua,
    script: Function,
    memory: u64,
    watch: Rc<Watch>,
}

/// Knows whether the script must stop. Nothing in the script can catch that.
pub struct Watch {
    deadline: Instant,
    stopped_by: OnceCell<Refusal>,
}

impl Watch {
    pub fn check(&self) -> mlua::Result<()> {
        if Instant::now() >= self.deadline {
            return self.stop(Refusal::unsupported(format!(
                "the script was stopped at its limit of {TIME_LIMIT:?}"
            )));
        }
        self.stopped_by.get().map_or(Ok(()), |refusal| Err(mlua::Error::runtime(&refusal.text)))
    }

    fn stop<T>(&self, refusal: Refusal) -> mlua::Result<T> {
        Err(mlua::Error::runtime(&self.stopped_by.get_or_init(|| refusal).text))
    }
}

fn out_of_memory(limit: u64) -> Refusal {
    Error::too_large("the memory of this script", limit).into()
}

impl Sandbox {
    /// Compiles a script, which may then take `memory` bytes.
    pub fn new(text: &[u8], memory: u64) -> Result<Self, Refusal> {
        let watch =
            Rc::new(Watch { deadline: Instant::now() + TIME_LIMIT, stopped_by: OnceCell::new() });
        // The line in which Redis 7 takes flags. Its end stays, so that lines keep their numbers.
        let flags = if text.starts_with(b"#!lua") {
            text.iter().take_while(|&&byte| byte != b'\n').count()
        } else {
            0
        };
        let compile = || {
            let lua =
                Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
            lua.set_memory_limit(memory as usize)?;
            let script = lua
                .load(&text[flags..])
                .set_name("@user_script")
                .set_mode(ChunkMode::Text)
                .into_function()?;
            Ok(Self { lua, script, memory, watch })
        };
        compile().map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => {
                Refusal::new(format!("Error compiling script: {}", printable(message)))
            }
            _ => out_of_memory(memory),
        })
    }

    /// Returns the script's reply and what it made of `draft`, unless it had to be stopped.
    pub fn run(
        self,
        invocation: &Invocation,
        mut draft: Draft,
        limits: &Limits,
    ) -> Result<(Reply, Draft), Refusal> {
        let lua = &self.lua;
        let result = lua.scope(|scope| {
            let command = scope.create_function_mut(|lua, words: Variadic<mlua::String>| {
                to_lua(lua, self.command(&words, invocation, &mut draft, limits)?.into())
            })?;
            let (keys, arguments) = invocation.words.split_at(invocation.keys);
            for (name, words) in [("KEYS", keys), ("ARGV", arguments)] {
                lua.globals().set(
                    name,
                    to_lua(lua, Reply::Array(words.iter().cloned().map(Reply::Bulk).collect()))?,
                )?;
            }
            let (host, watch) = (self.host(command)?, self.watch.clone());
            let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_BETWEEN_LOOKS);
            lua.set_hook(triggers, move |_, _| watch.check().map(|()| VmState::Continue))?;
            prelude(lua)?.call::<Value>((host, &self.script, &*invocation.script.sha))
        });
        if let Some(refusal) = self.watch.stopped_by.get() {
            return Err(refusal.clone());
        }
        let mut allowance = Allowance::new(self.memory);
        let reply = result.and_then(|value| to_reply(&value, &mut allowance, &limits.budget));
        Ok((reply.map_err(|error| self.refusal(&error))?, draft))
    }

    fn refusal(&self, error: &mlua::Error) -> Refusal {
        match error {
            mlua::Error::MemoryError(_) => out_of_memory(self.memory),
            mlua::Error::CallbackError { cause, .. } => self.refusal(cause),
            other => Refusal::new(printable(other.to_string())),
        }
    }

    /// What the prelude gets from Rust.
    fn host(&self, command: Function) -> mlua::Result<mlua::Table> {
        let (lua, memory, host) = (&self.lua, self.memory, self.lua.create_table()?);
        host.set("command", command)?;
        host.set("sha1", lua.create_function(|_, text: mlua::String| Ok(sha1(&text.as_bytes())))?)?;
        host.set("null", Value::NULL)?;
        host.set(
            "encode",
            lua.create_function(move |lua, value: Value| json::encode(lua, &value, memory))?,
        )?;
        host.set(
            "decode",
            lua.create_function(|lua, text: mlua::String| json::decode(lua, &text.as_bytes()))?,
        )?;
        let watch = self.watch.clone();
        host.set(
            "find",
            lua.create_function(move |lua, search| patterns::find(lua, search, &watch))?,
        )?;
        // Turns what `pcall` caught into a plain value, or throws it on if it is a limit.
        let watch = self.watch.clone();
        let caught = move |lua: &Lua, error: Value| {
            watch.check()?;
            let text = match &error {
                Value::Error(error) => {
                    error.chain().last().map(ToString::to_string).unwrap_or_default()
                }
                Value::String(text) if *text == "not enough memory" => text.to_string_lossy(),
                _ => return Ok(error),
            };
            if text.contains("not enough memory") {
                return watch.stop(out_of_memory(memory));
            }
            lua.create_string(text.trim_start_matches("runtime error: ")).map(Value::String)
        };
        host.set("caught", lua.create_function(caught)?)?;
        Ok(host)
    }

    /// `redis.pcall`.
    fn command(
        &self,
        words: &[mlua::String],
        invocation: &Invocation,
        draft: &mut Draft,
        limits: &Limits,
    ) -> mlua::Result<Answer> {
        let bytes = words.iter().map(|word| word.as_bytes().len() as u64).sum::<u64>();
        if bytes > self.memory {
            return self.watch.stop(out_of_memory(self.memory));
        }
        let words = words.iter().map(|word| {
            let word = word.as_bytes();
            limits.budget.charge(word.len() as u64).attach(Bytes::copy_from_slice(&word))
        });
        let (keys, mut args) = match Call::new(words.collect()) {
            Ok(Call { kind: Kind::Reads(keys) | Kind::Writes(keys), args }) => (keys, args),
            Ok(Call { kind: Kind::Plain(run), mut args }) => return Ok(run(&mut args)),
            Ok(Call { args, .. }) => {
                return Ok(Err(Refusal::unsupported(format!(
                    "'{}' is not allowed from a script",
                    args.name
                ))));
            }
            Err(refusal) => return Ok(Err(refusal)),
        };
        let steps = match keys.steps(&mut args, limits) {
            Ok(steps) => steps,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if steps.iter().any(|(key, _)| Some(key) != invocation.key.as_ref()) {
            return self
                .watch
                .stop(Refusal::not_atomic("a script that uses a key which it does not declare"));
        }
        Ok(keys.combine(steps.iter().map(|(_, step)| step.apply(draft, limits))))
    }
}

/// The prelude is compiled only once, since that takes longer than most scripts run.
fn prelude(lua: &Lua) -> mlua::Result<Function> {
    static COMPILED: OnceLock<Vec<u8>> = OnceLock::new();
    if let Some(compiled) = COMPILED.get() {
        return lua.load(compiled).set_mode(ChunkMode::Binary).into_function();
    }
    let function = lua.load(include_str!("prelude.lua")).set_name("=ringcache").into_function()?;
    COMPILED.get_or_init(|| function.dump(false));
    Ok(function)
}
