//! A Lua state, which can run one script after another.
//!
//! A run leaves nothing that the next could see, since `prelude.lua` makes all that they share
//! read-only. The time is looked at every few instructions, and in every library function that
//! could run for long.

use super::calls::{Keys, Scope};
use super::convert::{Replier, to_lua};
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

const INSTRUCTIONS_BETWEEN_LOOKS: u32 = 32;
/// All garbage is collected whenever Lua's memory has grown to this percentage of what is in use.
const COLLECT_AT: i32 = 150;
/// Lua may take this percentage of what a script may use: for that garbage, and for a string that is
/// being put together and is then copied.
const LUA_MAY_TAKE: u64 = 250;
/// With more compiled scripts or memory than this, a state is not used again.
const MAX_COMPILED: usize = 1000;
const MAX_RESIDENT: usize = 4 << 20;

/// Whether an interpreter runs other scripts too.
#[derive(Clone, Copy, PartialEq)]
pub enum Tenancy {
    Shared,
    Own,
}

/// Why a script has no reply.
pub enum Failure {
    DoesNotCompile(Refusal),
    Stopped(Stop),
}

/// The words that a script is called with.
#[derive(Clone)]
pub struct Words {
    pub all: Vec<Bytes>,
    /// So many of them are keys, and the rest arguments.
    pub keys: usize,
}

pub struct Interpreter {
    lua: Lua,
    watch: Rc<Watch>,
    random: Rc<Random>,
    /// That of the run that is under way.
    scope: Rc<RefCell<Option<Scope>>>,
    /// The globals as scripts see them, and the function that runs one.
    environment: Table,
    run: Function,
    compiled: AHashMap<Sha, Function>,
}

impl Interpreter {
    pub fn new(tenancy: Tenancy, bounds: Bounds) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let (watch, random, scope) = (Rc::new(Watch::new(bounds)), Rc::default(), Rc::default());
        let host = library::functions(&lua, &watch, &random)?;
        add_calls(&lua, &host, &watch, &scope)?;
        let own = watch.clone();
        let needs_its_own = move |_: &Lua, ()| match tenancy {
            Tenancy::Shared => Err(own.stop(Stop::NeedsItsOwn)),
            Tenancy::Own => Ok(()),
        };
        host.set("needs_its_own", lua.create_function(needs_its_own)?)?;
        let (environment, run) = prelude(&lua)?.call(host)?;

        lua.gc_set_pause(COLLECT_AT);
        // That makes each step a whole collection.
        lua.gc_set_step_multiplier(0);
        // With much memory, one call of Lua's own library can take a tenth of a second.
        let triggers = HookTriggers { on_calls: tenancy == Tenancy::Own, ..HookTriggers::new() };
        let own = watch.clone();
        let triggers = triggers.every_nth_instruction(INSTRUCTIONS_BETWEEN_LOOKS);
        lua.set_hook(triggers, move |_, _| own.check().map(|()| VmState::Continue))?;
        Ok(Self { lua, watch, random, scope, environment, run, compiled: AHashMap::new() })
    }

    /// Whether it holds so much that a new one should take its place.
    pub fn is_worn_out(&self) -> bool {
        self.compiled.len() > MAX_COMPILED || self.lua.used_memory() > MAX_RESIDENT
    }

    /// Sets the limits of what follows, and compiles `script` unless that has been done.
    pub fn prepare(&mut self, script: &Script, bounds: Bounds) -> Result<Function, Failure> {
        self.watch.reset(bounds);
        let limit = self.lua.used_memory() + (bounds.memory / 100 * LUA_MAY_TAKE) as usize;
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

    /// Returns the script's reply, and what it has made of the keys in `scope`, also if it has failed.
    pub fn run(
        &mut self,
        script: &Script,
        words: &Words,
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
        let Some(Scope { keys, resp, limits, .. }) = self.scope.take() else {
            return (Err(Failure::Stopped(Stop::NeedsItsOwn)), Keys::None);
        };
        let reply = returned.and_then(|(has_ended_well, value)| {
            let mut replier =
                Replier { resp, watch: &self.watch, budget: &limits.budget, bytes: 0 };
            Ok(match replier.reply(&value, 0)? {
                Reply::Error(Refusal { text, .. }) if !has_ended_well => {
                    let sha = String::from_utf8_lossy(&script.sha);
                    Reply::Error(Refusal::coded(format!("{text} script: {sha}")))
                }
                reply => reply,
            })
        });
        let result = match self.watch.stopped_by() {
            Some(stop) => Err(Failure::Stopped(stop)),
            None => reply.map_err(|error| self.failure(&error)),
        };
        (result, keys)
    }

    fn call(&self, function: Function, words: &Words) -> mlua::Result<(bool, Value)> {
        let list = |words: &[Bytes]| {
            let table = self.lua.create_table_with_capacity(words.len(), 0)?;
            for (at, word) in (1..).zip(words) {
                self.watch.spend_on_a_value()?;
                table.raw_set(at, self.lua.create_string(word)?)?;
            }
            mlua::Result::Ok(table)
        };
        let (keys, arguments) = words.all.split_at(words.keys);
        self.run.call((function, list(keys)?, list(arguments)?))
    }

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

/// Adds what the `redis` library needs of the run that is under way.
fn add_calls(
    lua: &Lua,
    host: &Table,
    watch: &Rc<Watch>,
    scope: &Rc<RefCell<Option<Scope>>>,
) -> mlua::Result<()> {
    let (watch, own) = (watch.clone(), scope.clone());
    // It also says whether the reply is an error.
    let command = move |lua: &Lua, (list, count): (Table, usize)| {
        let mut scope = own.borrow_mut();
        let scope = scope.as_mut().ok_or_else(|| watch.stop(Stop::NeedsItsOwn))?;
        let answer = scope.call(&list, count, &watch)?;
        Ok((answer.is_err(), to_lua(lua, answer.into(), scope.resp, &watch)?))
    };
    host.set("command", lua.create_function(command)?)?;
    let scope = scope.clone();
    let set_resp = move |_: &Lua, version: u8| {
        let resp = if version == 3 { Resp::Three } else { Resp::Two };
        scope.borrow_mut().iter_mut().for_each(|scope| scope.resp = resp);
        Ok(())
    };
    host.set("set_resp", lua.create_function(set_resp)?)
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
