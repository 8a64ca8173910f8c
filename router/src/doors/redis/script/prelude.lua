-- Sets up what a script may use, runs it, and returns its result or its error as a reply.
local host, script, sha = ...
local raw_pcall, raw_unpack, error, select, type = pcall, unpack, error, select, type
local format, sub, concat = string.format, string.sub, table.concat

-- Errors. A script can catch its own, and not those that stop it at a limit.

local function after_pcall(succeeded, ...)
  if succeeded then return true, ... end
  local problem = host.caught((...))
  return false, type(problem) == "table" and rawget(problem, "err") or problem
end

function pcall(...) return after_pcall(raw_pcall(...)) end

-- Lua's own would run the handler where the time is not looked at.
function xpcall(body, handler)
  local function handle(succeeded, ...)
    if succeeded then return true, ... end
    return false, (select(2, pcall(handler, ...)))
  end
  return handle(pcall(body))
end

-- Functions whose loops in C could otherwise run for long.

local raw_rep, raw_insert, raw_sort = string.rep, table.insert, table.sort

-- Lua's own checks overflow. This calls nothing that a script could replace, and refuses NaN.
local function within(index, what)
  local number = index + 0
  if type(number) == "number" and number >= -2 ^ 24 and number <= 2 ^ 24 then return number end
  error(what .. " is out of range", 3)
end

function string.rep(text, times) return text == "" and "" or raw_rep(text, times) end

function table.insert(list, ...)
  within(#list, "the table's length")
  if select("#", ...) ~= 2 then return raw_insert(list, ...) end
  raw_insert(list, within((...), "the position"), (select(2, ...)))
end

local raw_remove = table.remove
function table.remove(list, ...)
  within(#list, "the table's length")
  return raw_remove(list, ...)
end

-- Each comparison runs some Lua, even with a native function, so that the time is looked at.
function table.sort(list, before)
  raw_sort(list, function(a, b)
    if before then return (before(a, b)) end
    return a < b
  end)
end

function unpack(list, first, last)
  return raw_unpack(list, within(first or 1, "the start"), within(last or #list, "the end"))
end

-- Patterns. `host.find` gives the start and the end of a match, and then its captures.

local function captures(text, first, last, ...)
  if not first then return nil end
  if select("#", ...) > 0 then return ... end
  return sub(text, first, last)
end

function string.find(text, pattern, from, is_plain)
  return host.find(text, pattern, from or 1, is_plain and true or false)
end

function string.match(text, pattern, from)
  return captures(text, host.find(text, pattern, from or 1, false))
end

function string.gmatch(text, pattern)
  local from = 1
  if sub(pattern, 1, 1) == "^" then pattern = "%" .. pattern end
  local function advance(first, last, ...)
    from = first and math.max(first, last) + 1 or math.huge
    return captures(text, first, last, ...)
  end
  return function()
    if from <= #text + 1 then return advance(host.find(text, pattern, from, false)) end
  end
end

local function replacement(with, whole, ...)
  if type(with) == "function" then return with(...) or whole end
  if type(with) == "table" then return with[(...)] or whole end
  local parts, from = {}, 1
  while true do
    local at = host.find(with, "%", from, true)
    if not at then return concat(parts) .. sub(with, from) end
    local mark = sub(with, at + 1, at + 1)
    local number = tonumber(mark)
    if number and number > select("#", ...) then error("invalid capture index", 3) end
    parts[#parts + 1] = sub(with, from, at - 1) .. (number and select(number + 1, whole, ...) or mark)
    from = at + 2
  end
end

function string.gsub(text, pattern, with, most)
  text = text .. ""
  local parts, from, count = {}, 1, 0
  local function replace(first, last, ...)
    if not first then return end
    local new = replacement(with, sub(text, first, last), captures(text, first, last, ...))
    -- After an empty match, one byte is passed over.
    parts[#parts + 1] = sub(text, from, first - 1) .. new .. (last < first and sub(text, first, first) or "")
    from, count = math.max(first, last) + 1, count + 1
    return sub(pattern, 1, 1) ~= "^"
  end
  while count < (most or math.huge) and from <= #text + 1
    and replace(host.find(text, pattern, from, false)) do end
  return concat(parts) .. sub(text, from), count
end

-- What Redis adds.

local function command(...)
  local words, count = { ... }, select("#", ...)
  if count == 0 then return { err = "ERR Please specify at least one argument for this redis lib call" } end
  for n = 1, count do
    if type(words[n]) == "number" then
      words[n] = format("%.17g", words[n])
    elseif type(words[n]) ~= "string" then
      return { err = "ERR Lua redis lib command arguments must be strings or integers" }
    end
  end
  return host.command(raw_unpack(words, 1, count))
end

redis = {
  pcall = command,
  call = function(...)
    local reply = command(...)
    if type(reply) == "table" and reply.err then error(reply) end
    return reply
  end,
  status_reply = function(text) return { ok = text } end,
  error_reply = function(text)
    if sub(text, 1, 1) == "-" then text = sub(text, 2) end
    return { err = host.find(text, " ", 1, true) and text or "ERR " .. text }
  end,
  sha1hex = host.sha1,
  setresp = function(version)
    if version ~= 2 then error("a script gets its replies in RESP2 only", 2) end
  end,
  replicate_commands = function() return true end,
  log = function() end,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REDIS_VERSION = "7.0.0", REDIS_VERSION_NUM = 0x070000,
}
cjson = { encode = host.encode, decode = host.decode, null = host.null }

-- No files, no bytecode, no other threads of control, and no code that runs in the collector.
for _, name in ipairs {
  "collectgarbage", "coroutine", "dofile", "gcinfo", "getfenv", "load", "loadfile", "loadstring",
  "module", "newproxy", "print", "require", "setfenv",
} do _G[name] = nil end
string.dump, string.gfind, table.foreach, table.foreachi = nil, nil, nil, nil

setmetatable(_G, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
  end,
  __newindex = function() error("Attempt to modify a readonly table", 2) end,
})

local succeeded, result = raw_pcall(script)
if succeeded then return result end
local problem = host.caught(result)
local text = type(problem) == "table" and rawget(problem, "err") or "ERR " .. tostring(problem)
return { err = tostring(text) .. " script: " .. sha }
