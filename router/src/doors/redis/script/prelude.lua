-- Builds the sandbox. Returns the globals that scripts see, and the function that runs a script.
local host = ... -- The functions written in Rust, from `library/mod.rs` and `interpreter.rs`.
local error, select, type, tostring, tonumber, ipairs = error, select, type, tostring, tonumber, ipairs
local raw_pcall, raw_unpack, raw_next, raw_pairs = pcall, unpack, next, pairs
local raw_get, raw_set, raw_setmetatable = rawget, rawset, setmetatable
local globals = _G

-- Every table that scripts share is read-only: a script sees an empty proxy, whose metatable reads
-- from the real table. Each function that bypasses metatables is wrapped to check for a proxy.

local real_of = {} -- Maps each proxy to its real table.
local function refuse_write() error("Attempt to modify a readonly table", 2) end

local function read_only(real)
  local stand_in = raw_setmetatable({}, { __index = real, __newindex = refuse_write, __metatable = false })
  real_of[stand_in] = real
  return stand_in
end

local function writing(write) -- Wraps `write` so that it refuses a read-only table.
  return function(list, ...)
    if real_of[list] then refuse_write() end
    return write(list, ...)
  end
end

local function next_in(list, key) return raw_next(real_of[list] or list, key) end
next, rawset, setmetatable = next_in, writing(raw_set), writing(raw_setmetatable)
function rawget(list, ...) return raw_get(real_of[list] or list, ...) end
function pairs(list)
  if real_of[list] then return next_in, list, nil end
  return raw_pairs(list)
end

-- Errors. A script can catch its own errors, but `caught` rethrows an error that stops the script.

local caught, unsupported = host.caught, host.unsupported

local function after_pcall(succeeded, ...)
  if succeeded then return true, ... end
  local problem = caught((...))
  local text = type(problem) == "table" and raw_get(problem, "err")
  return false, type(text) == "string" and text or problem
end

local function safely(...) return after_pcall(raw_pcall(...)) end
pcall = safely

-- Lua's own `xpcall` could run the handler inside the hook, where the deadline is not checked.
function xpcall(body, handler)
  local function handle(succeeded, ...)
    if succeeded then return true, ... end
    return false, (select(2, safely(handler, caught((...)))))
  end
  return handle(raw_pcall(body))
end

-- Wrappers for functions whose loops in C could run for long without a check of the deadline.

local raw_rep, raw_insert, raw_remove, raw_sort = string.rep, table.insert, table.remove, table.sort

-- Stops the script if `index` is NaN or so large that Lua's own range checks could overflow.
local function within(index, what) -- It must call nothing that a script could replace.
  local number = index + 0
  if type(number) == "number" and number >= -2 ^ 24 and number <= 2 ^ 24 then return number end
  unsupported(what .. " is out of range")
end

function string.rep(text, times) return raw_rep(text, text == "" and times and 0 or times) end

function table.insert(list, ...)
  if real_of[list] then refuse_write() end
  within(#list, "the table's length")
  if select("#", ...) ~= 2 then return raw_insert(list, ...) end
  raw_insert(list, within((...), "the position"), (select(2, ...)))
end

table.remove = writing(function(list, ...)
  within(#list, "the table's length")
  return raw_remove(list, ...)
end)

-- Each comparison runs some Lua, even if `before` is native, so that the hook checks the deadline.
table.sort = writing(function(list, before)
  raw_sort(list, function(a, b)
    if before then return (before(a, b)) end
    return a < b
  end)
end)

local function unpack_within(list, first, last)
  return raw_unpack(list, within(first or 1, "the start"), within(last or #list, "the end"))
end
unpack = unpack_within

local function first_result(visit, iterator, ...)
  for key, value in iterator, ... do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end
function table.foreach(list, visit) return first_result(visit, next_in, list) end
function table.foreachi(list, visit) return first_result(visit, ipairs(list)) end

-- Rust can refer to only a limited number of Lua values at once, so `bounded` limits the arguments.
local MAX_ARGUMENTS = 4000
local function bounded(native)
  return function(...)
    if select("#", ...) > MAX_ARGUMENTS then
      unsupported("a function of bit, struct or cmsgpack takes " .. MAX_ARGUMENTS .. " arguments at most")
    end
    return native(...)
  end
end

-- Under that limit, Rust returns many results as a list and a count, which `listing` unpacks.
local function spread(list, count) return raw_unpack(list, 1, count) end
local function listing(native)
  return function(...) return spread(native(...)) end
end

-- Patterns. The matcher is written in Rust, because Lua's own matcher cannot be interrupted.

local find_next, substitute = host.find_next, host.substitute
string.find, string.match = host.find, host.match

function string.gmatch(text, pattern)
  text, pattern = raw_rep(text, 1), raw_rep(pattern, 1)
  local from = 0
  local function advance(after, ...)
    from = after or from
    return ...
  end
  return function() return advance(find_next(text, pattern, from)) end
end
string.gfind = string.gmatch

-- An error in `with` passes through Rust as a return value. If thrown, it would become a string.
function string.gsub(text, pattern, with, most)
  local replace = with
  if type(with) == "function" then
    replace = function(...) return raw_pcall(with, ...) end
  elseif type(with) == "table" then
    local function look_up(key) return with[key] end
    replace = function(key) return raw_pcall(look_up, key) end
  end
  local result, count = substitute(text, pattern, replace, most)
  if not result then error(caught(count), 0) end
  return result, count
end

-- The functions and libraries that Redis adds to Lua, or replaces.

math.random, math.randomseed = bounded(host.random), host.randomseed

local raw_collect, needs_its_own = collectgarbage, host.needs_its_own
function collectgarbage(option)
  -- The memory left by earlier scripts must not show, so this needs a dedicated interpreter.
  needs_its_own()
  if option == "count" then return raw_collect("count") end
  if option == nil or option == "collect" or option == "step" then raw_collect("collect") end
  return option == "step" or 0
end
function gcinfo() return math.floor(collectgarbage("count")) end

local run_command, find = host.command, host.find
local function command(...) return run_command({ ... }, select("#", ...)) end

local function one_string(make) -- Wraps `make`, which takes exactly one string.
  return function(...)
    if select("#", ...) == 1 and type((...)) == "string" then return make(...) end
    return { err = "ERR wrong number or type of arguments" }
  end
end

local function one_of(what, allowed, act) -- Makes a setter. `what` is the error for a bad choice.
  return function(choice)
    if not allowed[tonumber(choice) or false] then error({ err = "ERR " .. what }) end
    if act then act(tonumber(choice)) end
  end
end

redis = {
  pcall = function(...) return (select(2, command(...))) end,
  call = function(...)
    local has_failed, reply = command(...)
    if has_failed then error(reply) end
    return reply
  end,
  status_reply = one_string(function(text) return { ok = text } end),
  error_reply = one_string(function(text)
    if text:sub(1, 1) == "-" then text = text:sub(2) end
    return { err = find(text, " ", 1, true) and text or "ERR " .. text }
  end),
  sha1hex = host.sha1,
  setresp = one_of("RESP version must be 2 or 3.", { [2] = true, [3] = true }, host.set_resp),
  set_repl = one_of("Invalid replication flags.", { [0] = true, true, true, true }),
  replicate_commands = function() return true end,
  acl_check_cmd = function() return true end,
  breakpoint = function() return false end,
  debug = function() end,
  log = function() end,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  REDIS_VERSION = "7.0.0", REDIS_VERSION_NUM = 0x070000,
}

local function of_one(native) -- Wraps `native`, which takes exactly one argument.
  return function(...)
    if select("#", ...) ~= 1 then error("expected 1 argument", 2) end
    return native(...)
  end
end
cjson = { encode = of_one(host.json_encode), decode = of_one(host.json_decode), null = host.null }

local msgpack_unpack = listing(host.msgpack_unpack)
cmsgpack = {
  pack = bounded(host.msgpack_pack),
  unpack = function(text) return msgpack_unpack(text, 0, 0) end,
  unpack_one = function(text, offset) return msgpack_unpack(text, 1, offset or 0) end,
  unpack_limit = function(text, limit, offset) return msgpack_unpack(text, limit, offset or 0) end,
}
struct = { pack = bounded(host.struct_pack), unpack = listing(host.struct_unpack), size = host.struct_size }
bit = host.bit
bit.band, bit.bor, bit.bxor = bounded(bit.band), bounded(bit.bor), bounded(bit.bxor)

-- Scripts may not use files, bytecode or coroutines, or have the garbage collector run their code.
for _, name in ipairs {
  "coroutine", "dofile", "getfenv", "load", "loadfile", "loadstring", "module", "newproxy", "print",
  "require", "setfenv",
} do globals[name] = nil end
string.dump, table.setn = nil, nil

for _, name in ipairs { "bit", "cjson", "cmsgpack", "math", "redis", "string", "struct", "table" } do
  globals[name] = read_only(globals[name])
end
getmetatable("").__metatable = read_only({ __index = string })
local environment = read_only(globals)
globals._G, globals.KEYS, globals.ARGV = environment, false, false
local only_in_redis = { coroutine = true, load = true, loadstring = true }
raw_setmetatable(globals, {
  __index = function(_, name)
    if only_in_redis[name] then unsupported("scripts have no '" .. name .. "'") end
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})

-- Runs a script. Returns true and its result, or false and its error as an error reply.
local function run(script, keys, arguments)
  globals.KEYS, globals.ARGV = keys, arguments
  local succeeded, result = raw_pcall(script)
  if succeeded then return true, result end
  local problem = caught(result)
  local text = type(problem) == "table" and raw_get(problem, "err")
  return false, { err = type(text) == "string" and text or "ERR " .. tostring(problem) }
end

return environment, run
