-- wrk's requests. Arguments: the path before a key, what follows it, the number of keys, the
-- share of writes, the size of their values, the Zipf exponent (0 for uniform), and the share of
-- reads that ask for one of the keys large-0 to large-19.
local reads, writes, bounds = {}, {}, {}
local prefix, suffix, keys, write_share, exponent, large_share, read_tail, write_tail

local function tail(method, body)
    return wrk.format(method, "@", nil, body):match("@(.*)")
end

function init(args)
    prefix, suffix, keys, write_share = args[1], args[2], tonumber(args[3]), tonumber(args[4])
    exponent, large_share = tonumber(args[6]), tonumber(args[7])
    read_tail, write_tail = suffix .. tail("GET"), suffix .. tail("PUT", ("x"):rep(tonumber(args[5])))
    local sum = 0
    for n = 1, math.min(keys, 20000) do
        reads[n] = "GET " .. prefix .. "key-" .. (n - 1) .. read_tail
        writes[n] = write_share > 0 and "PUT " .. prefix .. "key-" .. (n - 1) .. write_tail
        sum = sum + n ^ -exponent
        bounds[n] = sum
    end
    math.randomseed(os.time())
end

local function zipf()
    local target, low, high = math.random() * bounds[keys], 1, keys
    while low < high do
        local middle = math.floor((low + high) / 2)
        if bounds[middle] < target then low = middle + 1 else high = middle end
    end
    return low
end

function request()
    local n = exponent > 0 and zipf() or math.random(keys)
    if math.random() < write_share then
        return writes[n]
    elseif math.random() < large_share then
        return "GET " .. prefix .. "large-" .. n % 20 .. read_tail
    end
    return reads[n] or "GET " .. prefix .. "key-" .. (n - 1) .. read_tail
end

function done(summary, latency)
    local e = summary.errors
    local errors = e.connect + e.read + e.write + e.status + e.timeout
    io.write(("result %d %d %d %d %d\n"):format(
        summary.requests, errors, summary.duration, latency:percentile(50), latency:percentile(99)))
end
