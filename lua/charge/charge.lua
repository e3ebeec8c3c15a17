-- Runs one batch of charges at one moment of Redis's clock. Each key is read once and written once.
-- server/store/redis/counting/batch.h describes the arguments and the reply.
--
-- This folder is the twin of server/store/meter.c, whose header explains `used`, `at` and `detail`.
-- It leaves out waits and remainders: the node works those out from the values that were read.
-- An algorithm's module takes a quota and gives two functions:
--
--     open(value)  ->  used, at, detail, kept, older
--     write(used, at, detail, kept, older)  ->  value, the time until which it must be kept
--
-- `used` is nil if the value is absent or another algorithm's. `kept` is the time until which the
-- key is known to last, or 0. Only a sliding window has `older`.
--
-- Redis runs a script from its top for every call, and allocations are most of what Lua costs
-- there. So modules are required where they are needed, and no counter gets a table.
local call, keys = redis.call, KEYS
local time = call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local values = call("MGET", unpack(keys))

local function algorithm_for(number, period, count, aligned)
  if number == 0 then
    return require("bucket")(now, period, count)
  elseif number == 1 then
    return require("window")(now, period, aligned)
  end
  return require("sliding")(now, period)
end

local last_life, last_life_text

-- Overwriting a value in place costs Redis half of what setting an expiry does.
local function save(place, kept, value, ends)
  if ends <= kept and #value == #values[place] then
    call("SETRANGE", keys[place], "0", value)
    return
  end
  local life, century = (ends - now + 2) / 1000, 36500 * 86400
  life = life < century and life - life % 1 + 1 or century
  -- Redis is slow to turn a number into text, and most keys share a lifetime.
  if life ~= last_life then
    last_life, last_life_text = life, string.format("%d", life)
  end
  call("SETEX", keys[place], last_life_text, value)
end

for i = 2, #ARGV do
  local group, byte = ARGV[i], string.byte
  local number, aligned, period, count, burst, cost, first = struct.unpack("<BBI5I5I5I5", group)
  local open, write = algorithm_for(number, period, count, aligned == 1)
  for pair = first, #group, 2 do
    local place, times = byte(group, pair, pair + 1)
    local value = values[place]
    local used, at, detail, kept, older = open(value)
    used = used or value and math.min(require("carry_over")(value, now), burst) or 0
    if used + times * cost > burst then
      times = math.max(math.floor((burst - used) / cost), 0)
    end
    save(place, kept, write(used + times * cost, at, detail, kept, older))
  end
end

if ARGV[1] ~= "" then
  local run_steps = require("steps")
  run_steps(ARGV[1], keys, values, now, algorithm_for, save)
end
values[#keys + 1] = now
return values
