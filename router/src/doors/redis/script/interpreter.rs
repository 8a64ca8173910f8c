//! A Lua state, which can run one script after another.
//!
//! A run leaves nothing behind that the next run could see, because `prelude.lua` makes everything
//! that scripts share read-only. The deadline is checked every few instructions, and within every
//! library function that could run for long.

use super::calls::{Keys, Scope};
use super::convert::{ReplyBuilder, to_lua};
use super::library::{self, Random};
use super::source::{Script, Sha};
use super::watch::{Bounds, Stop, Watch};
use crate::doors::redis::reply::{Refusal, Reply, Resp};
use ahash::AHashMap;
use bytes::Bytes;
use mlua::{ChunkMode, Function, HookTriggers, Lua, LuaOptions, StdLib, Table, Value, VmState};
use ringcache_common::text::printable;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::OnceLock;

/// The script's deadline is checked each time that Lua has run this many instructions.
const INSTRUCTIONS_BETWEEN_CHECKS: u32 = 32;
/// All garbage is collected whenever Lua's memory has grown to this percentage of what was in use
/// after the last collection.
const GC_PAUSE_PERCENT: i32 = 150;
/// Lua's allocator fails at this percentage of the script's memory limit. The margin is for garbage
/// that has not been collected yet, and for a string that exists twice while it is built and then
/// copied.
const LUA_MEMORY_PERCENT: u64 = 250;
/// An interpreter that has more compiled scripts than this is replaced.
const MAX_COMPILED: usize = 1000;
/// An interpreter that still takes more bytes than this after a run is replaced.
const MAX_RESIDENT: usize = 4 << 20;

/// Whether an interpreter is used for more than one run.
#[derive(Clone, Copy, PartialEq)]
pub enum Tenancy {
    /// A thread's interpreter for all the scripts that run in place.
    Shared,
    /// An interpreter for one run in the background.
    Dedicated,
}

/// Why a script has no reply.
pub enum Failure {
    DoesNotCompile(Refusal),
    Stopped(Stop),
}

/// The words that a script is called with.
#[derive(Clone)]
pub struct ScriptArgs {
    /// The script's `KEYS`, followed by its `ARGV`.
    pub all: Vec<Bytes>,
    /// How many of the words are keys.
    pub key_count: usize,
}

/// A sandboxed Lua state, with the scripts that it has compiled.
pub struct Interpreter {
    lua: Lua,
    watch: Rc<Watch>,
    random: Rc<Random>,
    /// The state of the current run, which the `redis` library works on. It is `None` between runs.
    scope: Rc<RefCell<Option<Scope>>>,
    /// The read-only globals that scripts see.
    environment: Table,
    /// The prelude's `run` function, which sets `KEYS` and `ARGV` and calls a script.
    run: Function,
    compiled: AHashMap<Sha, Function>,
}

impl Interpreter {
    /// Creates a Lua state, and runs the prelude in it. `bounds` limits the time that this may
    /// take.
    pub fn new(tenancy: Tenancy, bounds: Bounds) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let watch = Rc::new(Watch::new(bounds));
        let random = Rc::default();
        let scope = Rc::default();
        let host = library::functions(&lua, &watch, &random)?;
        add_calls(&lua, &host, &watch, &scope)?;
        // The prelude calls this before it shows a script anything that earlier scripts could have
        // influenced.
        let tenancy_watch = watch.clone();
        let require_dedicated = move |_: &Lua, ()| match tenancy {
            Tenancy::Shared => Err(tenancy_watch.stop(Stop::NeedsDedicatedInterpreter)),
            Tenancy::Dedicated => Ok(()),
        };
        host.set("needs_its_own", lua.create_function(require_dedicated)?)?;
        let (environment, run) = prelude(&lua)?.call(host)?;

        lua.gc_set_pause(GC_PAUSE_PERCENT);
        // A multiplier of 0 makes each step of the collector a whole collection.
        lua.gc_set_step_multiplier(0);
        // A dedicated interpreter may have so much data that one call of Lua's own library takes a
        // tenth of a second. It therefore checks the deadline at every call too.
        let triggers =
            HookTriggers { on_calls: tenancy == Tenancy::Dedicated, ..HookTriggers::new() };
        let hook_watch = watch.clone();
        let triggers = triggers.every_nth_instruction(INSTRUCTIONS_BETWEEN_CHECKS);
        lua.set_hook(triggers, move |_, _| hook_watch.check().map(|()| VmState::Continue))?;
        Ok(Self { lua, watch, random, scope, environment, run, compiled: AHashMap::new() })
    }

    /// Whether the interpreter has gathered so much that it should be dropped, and not used again.
    pub fn should_be_replaced(&self) -> bool {
        self.compiled.len() > MAX_COMPILED || self.lua.used_memory() > MAX_RESIDENT
    }

    /// Sets the limits for the next run, and returns the compiled `script`. A script is compiled
    /// only once in each interpreter.
    pub fn prepare(&mut self, script: &Script, bounds: Bounds) -> Result<Function, Failure> {
        self.watch.reset(bounds);
        let limit = self.lua.used_memory() + (bounds.memory / 100 * LUA_MEMORY_PERCENT) as usize;
        self.lua.set_memory_limit(limit).map_err(|error| self.failure(&error))?;
        if let Some(function) = self.compiled.get(&script.sha) {
            return Ok(function.clone());
        }
        let chunk = self.lua.load(&script.code[..]).set_name("@user_script");
        let chunk = chunk.set_mode(ChunkMode::Text).set_environment(self.environment.clone());
        let function = chunk.into_function().map_err(|error| self.failure(&error))?;
        self.compiled.insert(script.sha, function.clone());
        Ok(function)
    }

    /// Runs `script`. Returns its reply or its failure, and in either case the keys of `scope` as
    /// the script has left them. An error that the script raises is an error reply, and not a
    /// failure.
    pub fn run(
        &mut self,
        script: &Script,
        words: &ScriptArgs,
        scope: Scope,
        bounds: Bounds,
    ) -> (Result<Reply, Failure>, Keys) {
        let function = match self.prepare(script, bounds) {
            Ok(function) => function,
            Err(failure) => return (Err(failure), scope.keys),
        };
        self.random.reset();
        self.scope.replace(Some(scope));
        let returned = self.call(function, words);
        // Nothing else takes the scope, so it is always there.
        let Some(Scope { keys, resp, limits, .. }) = self.scope.take() else {
            return (Err(Failure::Stopped(Stop::NeedsDedicatedInterpreter)), Keys::None);
        };
        let reply = returned.and_then(|(has_succeeded, value)| {
            let mut builder =
                ReplyBuilder { resp, watch: &self.watch, budget: &limits.budget, bytes: 0 };
            Ok(match builder.reply(&value, 0)? {
                Reply::Error(Refusal { text, .. }) if !has_succeeded => {
                    let sha = String::from_utf8_lossy(&script.sha);
                    Reply::Error(Refusal::coded(format!("{text} script: {sha}")))
                }
                reply => reply,
            })
        });
        // A limit that was passed takes precedence over whatever the script has returned.
        let result = match self.watch.stopped_by() {
            Some(stop) => Err(Failure::Stopped(stop)),
            None => reply.map_err(|error| self.failure(&error)),
        };
        (result, keys)
    }

    /// Calls the compiled script through the prelude. Returns whether the script ended without
    /// raising an error, and its result or its error as a Lua value.
    fn call(&self, function: Function, words: &ScriptArgs) -> mlua::Result<(bool, Value)> {
        let list = |words: &[Bytes]| {
            let table = self.lua.create_table_with_capacity(words.len(), 0)?;
            for (index, word) in (1..).zip(words) {
                self.watch.spend_on_a_value()?;
                table.raw_set(index, self.lua.create_string(word)?)?;
            }
            mlua::Result::Ok(table)
        };
        let (keys, arguments) = words.all.split_at(words.key_count);
        self.run.call((function, list(keys)?, list(arguments)?))
    }

    /// Classifies an error from Lua. If the script was stopped, the reason for the stop takes
    /// precedence.
    fn failure(&self, error: &mlua::Error) -> Failure {
        if let Some(stop) = self.watch.stopped_by() {
            return Failure::Stopped(stop);
        }
        match error {
            mlua::Error::SyntaxError { message, .. } => {
                let cause = format!("Error compiling script: {}", printable(message));
                Failure::DoesNotCompile(Refusal::new(cause))
            }
            mlua::Error::MemoryError(_) => Failure::Stopped(Stop::OutOfMemory),
            mlua::Error::CallbackError { cause, .. } => self.failure(cause),
            other => {
                Failure::Stopped(Stop::Refused(Refusal::unsupported(printable(other.to_string()))))
            }
        }
    }
}

/// Adds the two functions to `host` from which the prelude builds `redis.call`, `redis.pcall` and
/// `redis.setresp`. Both work on the `scope` of the current run.
fn add_calls(
    lua: &Lua,
    host: &Table,
    watch: &Rc<Watch>,
    scope: &Rc<RefCell<Option<Scope>>>,
) -> mlua::Result<()> {
    let watch = watch.clone();
    let command_scope = scope.clone();
    // This returns two values to Lua: whether the command has failed, and its reply.
    let command = move |lua: &Lua, (list, count): (Table, usize)| {
        let mut scope = command_scope.borrow_mut();
        let scope = scope.as_mut().ok_or_else(|| watch.stop(Stop::NeedsDedicatedInterpreter))?;
        let answer = scope.call(&list, count, &watch)?;
        Ok((answer.is_err(), to_lua(lua, answer.into(), scope.resp, &watch)?))
    };
    host.set("command", lua.create_function(command)?)?;
    let scope = scope.clone();
    let set_resp = move |_: &Lua, version: u8| {
        let resp = if version == 3 { Resp::Three } else { Resp::Two };
        if let Some(scope) = scope.borrow_mut().as_mut() {
            scope.resp = resp;
        }
        Ok(())
    };
    host.set("set_resp", lua.create_function(set_resp)?)
}

/// Loads `prelude.lua` as a function. Its bytecode is kept for all later interpreters, since
/// compiling the prelude takes longer than most scripts run.
fn prelude(lua: &Lua) -> mlua::Result<Function> {
    static COMPILED: OnceLock<Vec<u8>> = OnceLock::new();
    if let Some(compiled) = COMPILED.get() {
        return lua.load(compiled).set_mode(ChunkMode::Binary).into_function();
    }
    let function = lua.load(include_str!("prelude.lua")).set_name("=ringcache").into_function()?;
    COMPILED.get_or_init(|| function.dump(false));
    Ok(function)
}
